//! Putting filters in force on both engines at once, and adding up their hits.
//!
//! The XDP programs read one array of lines. It starts with each interface's filters, and each filter is followed by
//! its counts for every CPU. A new array goes into the idle one of two banks, and the banks then change places.

use super::mapped::{Mapped, create_array_of_maps};
use crate::fib::INTERFACES;
use crate::filter::{FILTER_LINE_BYTES, Filter, FilterBinding, WINDOW_LINES};
use crate::forward::filtering::{Counted, Filtering};
use crate::forward::interfaces::Interfaces;
use anyhow::Result;
use arc_swap::ArcSwapOption;
use libbpf_rs::{MapCore, MapFlags, MapHandle, libbpf_sys};
use std::collections::BTreeMap;
use std::os::fd::{AsFd, AsRawFd};
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Relaxed, Release};
use std::sync::{Arc, Mutex, PoisonError};

const LINE_WORDS: usize = FILTER_LINE_BYTES / size_of::<u64>();

/// By the number of an interface, its filters in and out.
pub type Bindings = BTreeMap<u16, [Option<Arc<Filter>>; 2]>;

type Lines = Mapped<[AtomicU64; WINDOW_LINES * LINE_WORDS]>;

fn new_lines(count: usize) -> Result<Lines> {
    Lines::with_flags("crowfly_filters", count.div_ceil(WINDOW_LINES), libbpf_sys::BPF_F_INNER_MAP)
}

/// The array, and for each filter the words that hold its counts.
struct InDriver(Lines, Vec<std::ops::Range<usize>>);

impl InDriver {
    fn new(filtering: &Filtering) -> Result<Self> {
        let (cpus, mut end) =
            (libbpf_rs::num_possible_cpus()?, INTERFACES * size_of::<FilterBinding>() / size_of::<u64>());
        let (mut starts, mut counts) = (Vec::new(), Vec::new());
        for Counted { filter, .. } in filtering.filters.iter().map(Arc::as_ref) {
            let first_count = end + filter.lines().len() * LINE_WORDS;
            starts.push(std::mem::replace(&mut end, first_count + cpus * Counted::run(filter)));
            counts.push(first_count..end);
        }
        let lines = new_lines(end / LINE_WORDS)?;
        let write = |start: usize, words: &[u64]| {
            lines.elements().as_flattened()[start..].iter().zip(words).for_each(|(to, word)| to.store(*word, Relaxed));
        };
        let line = |place: Option<u16>| place.map_or(0, |place| (starts[usize::from(place)] / LINE_WORDS) as u32);
        write(
            0,
            &Vec::from_iter(filtering.bound.iter().map(|it| bytemuck::cast(FilterBinding { lines: it.map(line) }))),
        );
        starts
            .iter()
            .zip(&filtering.filters)
            .for_each(|(start, it)| write(*start, bytemuck::cast_slice(it.filter.lines())));
        Ok(Self(lines, counts))
    }

    fn hits(&self, place: usize, filter: &Filter, rule: usize) -> u64 {
        let counts = &self.0.elements().as_flattened()[self.1[place].clone()];
        counts.iter().skip(rule).step_by(Counted::run(filter)).map(|count| count.load(Relaxed)).sum()
    }
}

pub struct Filters {
    /// For the workers. `None` while no interface has a filter.
    pub current: ArcSwapOption<Filtering>,
    /// The two banks.
    pub holder: MapHandle,
    state: Mutex<(Bindings, Option<InDriver>)>,
}

impl Filters {
    pub fn new() -> Result<Self> {
        let holder = create_array_of_maps("crowfly_filter", &new_lines(1)?.map, 2)?;
        Ok(Self { current: ArcSwapOption::default(), holder, state: Mutex::default() })
    }

    /// A filter that stays keeps its hits. The workers count as the threads below `workers`.
    pub fn set(&self, mut bindings: Bindings, table: &Interfaces, workers: usize) {
        let (old_bindings, in_driver) = &mut *self.state.lock().unwrap_or_else(PoisonError::into_inner);
        bindings.retain(|_, filters| *filters != [None, None]);
        if bindings == *old_bindings {
            return;
        }
        let old = self.current.load_full().unwrap_or_default();
        let (mut new, mut places) = (Filtering::default(), BTreeMap::new());
        for (number, filters) in &bindings {
            let mut place = |filter: &Arc<Filter>| {
                *places.entry(Arc::as_ptr(filter)).or_insert_with(|| {
                    let known = old.filters.iter().find(|it| it.filter == *filter).cloned();
                    new.filters.push(known.unwrap_or_else(|| Counted::new(filter.clone(), workers + 1).into()));
                    new.filters.len() as u16 - 1
                })
            };
            let bound = filters.each_ref().map(|filter| filter.as_ref().map(&mut place));
            new.bound.resize(usize::from(*number), [None; 2]);
            new.bound.push(bound);
        }
        let mark = |number: &u16, unmarks| {
            let filters = bindings.get(number).map_or([false; 2], |it| it.each_ref().map(Option::is_some));
            table.row(*number).mark_filtered(filters, unmarks);
        };
        // A program looks into the array only for a marked interface. Changing a bank waits for those that are running.
        bindings.keys().for_each(|number| mark(number, false));
        let bank = table.filter_bank.load(Relaxed) as u32 ^ 1;
        let replace = |it: InDriver| {
            self.holder.update(&bank.to_ne_bytes(), &it.0.map.as_fd().as_raw_fd().to_ne_bytes(), MapFlags::ANY)?;
            Ok(it)
        };
        let replacement = InDriver::new(&new).and_then(replace).inspect_err(|error: &anyhow::Error| {
            tracing::warn!("the xdp engine has no memory for the filters, so workers apply them: {error:#}");
        });
        table.filter_bank.store(bank.into(), Release);
        let _ = self.holder.delete(&(bank ^ 1).to_ne_bytes());
        self.current.store((!bindings.is_empty()).then(|| new.into()));
        old_bindings.keys().for_each(|number| mark(number, true));
        if let Some(retired) = std::mem::replace(in_driver, replacement.ok()) {
            for (place, counted) in old.filters.iter().enumerate() {
                (0..=counted.filter.malformed())
                    .for_each(|rule| counted.add(workers, rule, retired.hits(place, &counted.filter, rule)));
            }
        }
        *old_bindings = bindings;
    }

    /// By rule, and then for malformed packets.
    pub fn hits(&self, filter: &Arc<Filter>) -> Vec<u64> {
        let (_, in_driver) = &*self.state.lock().unwrap_or_else(PoisonError::into_inner);
        let current = self.current.load_full().unwrap_or_default();
        let found = current.filters.iter().enumerate().find(|(_, it)| it.filter == *filter);
        let hits = |rule| {
            found.map_or(0, |(place, it)| {
                it.hits(rule) + in_driver.as_ref().map_or(0, |it| it.hits(place, filter, rule))
            })
        };
        (0..=filter.malformed()).map(hits).collect()
    }
}
