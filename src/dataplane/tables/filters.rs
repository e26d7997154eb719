//! Putting filters in force on both engines at once, and adding up their hits.
//!
//! The XDP programs read one array of lines. It starts with each interface's filters, and each filter is followed by
//! its counts for every CPU. A new array goes into the idle one of two banks, and the banks then change places.
//!
//! The kernel finds an element without a call only in a map of fixed size. So the array's first window is a map of its own,
//! which holds the smaller filters with their tries, and a second map has any further windows.

use crate::dataplane::bpf::Banks;
use crate::dataplane::bpf::maps::{Mapped, Named, create_array_of_maps};
use crate::fib::INTERFACES;
use crate::filter::{FILTER_LINE_BYTES, Filter, FilterBinding, WINDOW_LINES};
use crate::forward::filtering::{Counted, Filtering};
use crate::forward::interfaces::Interfaces;
use anyhow::Result;
use arc_swap::{ArcSwap, ArcSwapOption, Guard};
use bytemuck::Pod;
use libbpf_rs::{MapCore, MapFlags, MapHandle, libbpf_sys};
use std::collections::BTreeMap;
use std::ops::Range;
use std::os::fd::{AsFd, AsRawFd};
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

const LINE_WORDS: usize = FILTER_LINE_BYTES / size_of::<u64>();

/// By the number of an interface, its filters in and out.
pub type Bindings = BTreeMap<u16, [Option<Arc<Filter>>; 2]>;

type Windows = Mapped<[AtomicU64; WINDOW_LINES * LINE_WORDS]>;

fn first_window() -> Result<Windows> {
    Windows::new("crowfly_filters", 1)
}

fn further_windows(count: usize) -> Result<Windows> {
    Windows::with_flags("crowfly_filters", count, libbpf_sys::BPF_F_INNER_MAP)
}

/// One version of the array.
struct InDriver {
    first: Windows,
    further: Option<Windows>,
    /// Each filter with the words that hold its counts.
    counts: Vec<(Arc<Filter>, Range<usize>)>,
}

impl InDriver {
    fn new(filtering: &Filtering) -> Result<Self> {
        let cpus = libbpf_rs::num_possible_cpus()?;
        let (mut near, mut far) = (INTERFACES * size_of::<FilterBinding>() / FILTER_LINE_BYTES, WINDOW_LINES);
        let (mut starts, mut counts) = (Vec::new(), Vec::new());
        for Counted { filter, .. } in filtering.filters.iter().map(Arc::as_ref) {
            // The line of its tries' roots comes first.
            let lines = 1 + filter.lines().len() + cpus * Counted::run(filter) / LINE_WORDS;
            let end = if near + lines <= WINDOW_LINES { &mut near } else { &mut far };
            starts.push(*end + 1);
            counts.push((filter.clone(), (*end + 1 + filter.lines().len()) * LINE_WORDS..(*end + lines) * LINE_WORDS));
            *end += lines;
        }
        let further = (far > WINDOW_LINES).then(|| further_windows(far.div_ceil(WINDOW_LINES) - 1)).transpose()?;
        let array = Self { first: first_window()?, further, counts };
        let line = |place: Option<u16>| place.map_or(0, |place| starts[usize::from(place)] as u32);
        array.write(0, &Vec::from_iter(filtering.bound.iter().map(|it| FilterBinding { lines: it.map(line) })));
        for (start, (filter, _)) in starts.into_iter().zip(&array.counts) {
            array.write(start, filter.lines());
            if start < WINDOW_LINES
                && let Some((roots, nodes)) = filter.tries(start, near, WINDOW_LINES)
            {
                array.write(start - 1, &[roots]);
                array.write(near, &nodes);
                near += size_of_val(&*nodes) / FILTER_LINE_BYTES;
            }
        }
        Ok(array)
    }

    /// From this one to the end of its map.
    fn words(&self, first: usize) -> &[AtomicU64] {
        match first.checked_sub(WINDOW_LINES * LINE_WORDS).zip(self.further.as_ref()) {
            Some((first, further)) => &further.elements().as_flattened()[first..],
            None => &self.first[first..],
        }
    }

    fn write(&self, line: usize, items: &[impl Pod]) {
        let words = bytemuck::cast_slice::<_, u8>(items).as_chunks().0;
        self.words(line * LINE_WORDS)
            .iter()
            .zip(words)
            .for_each(|(to, word)| to.store(u64::from_ne_bytes(*word), Relaxed));
    }

    fn add_hits(&self, filter: &Arc<Filter>, hits: &mut [u64]) {
        let Some((_, words)) = self.counts.iter().find(|(other, _)| other == filter) else { return };
        for of_cpu in self.words(words.start)[..words.len()].chunks(Counted::run(filter)) {
            hits.iter_mut().zip(of_cpu).for_each(|(sum, count)| *sum += count.load(Relaxed));
        }
    }
}

/// Where the programs' hits are. It is replaced as a whole, so a reader counts each of them once.
#[derive(Clone, Default)]
struct Tally {
    /// The one in use comes last. There are two while they change places.
    arrays: Vec<Arc<InDriver>>,
    /// What arrays that are gone had counted.
    earlier: Vec<(Arc<Filter>, Vec<u64>)>,
}

impl Tally {
    fn hits(&self, filter: &Arc<Filter>) -> Vec<u64> {
        let earlier = self.earlier.iter().find(|(other, _)| other == filter);
        let mut hits = earlier.map_or_else(|| vec![0; filter.malformed() + 1], |(_, hits)| hits.clone());
        self.arrays.iter().for_each(|array| array.add_hits(filter, &mut hits));
        hits
    }
}

pub struct Filters {
    /// `None` while no interface has a filter.
    for_workers: ArcSwapOption<Filtering>,
    banks: Mapped<Banks>,
    /// By bank, the two maps of its array.
    first_windows: MapHandle,
    further_windows: MapHandle,
    tally: ArcSwap<Tally>,
}

pub struct FilterWriter {
    filters: Arc<Filters>,
    bindings: Bindings,
    workers: usize,
}

pub fn create(workers: usize) -> Result<(Arc<Filters>, FilterWriter)> {
    let filters = Arc::new(Filters {
        for_workers: ArcSwapOption::default(),
        banks: Mapped::new("crowfly_banks", 1)?,
        first_windows: create_array_of_maps("crowfly_filter", &first_window()?.map, 2)?,
        further_windows: create_array_of_maps("crowfly_filter", &further_windows(1)?.map, 2)?,
        tally: ArcSwap::default(),
    });
    Ok((filters.clone(), FilterWriter { filters, bindings: Bindings::new(), workers }))
}

impl Filters {
    pub fn maps(&self) -> [Named<'_>; 3] {
        [(".bss.filtering", &self.banks.map), ("filters", &self.first_windows), ("more_filters", &self.further_windows)]
    }

    #[inline(always)]
    pub fn in_force(&self) -> Guard<Option<Arc<Filtering>>> {
        self.for_workers.load()
    }

    /// On both engines: by rule, and then for malformed packets.
    pub fn hits(&self, filter: &Arc<Filter>) -> Vec<u64> {
        let (mut hits, filtering) = (self.tally.load().hits(filter), self.for_workers.load_full().unwrap_or_default());
        if let Some(counted) = filtering.filters.iter().find(|it| it.filter == *filter) {
            hits.iter_mut().enumerate().for_each(|(rule, sum)| *sum += counted.hits(rule));
        }
        hits
    }
}

impl FilterWriter {
    fn filtering_for(&self, bindings: &Bindings) -> Filtering {
        let old = self.filters.for_workers.load_full().unwrap_or_default();
        let (mut new, mut places) = (Filtering::default(), BTreeMap::new());
        for (number, filters) in bindings {
            let mut place = |filter: &Arc<Filter>| {
                *places.entry(Arc::as_ptr(filter)).or_insert_with(|| {
                    let known = old.filters.iter().find(|it| it.filter == *filter).cloned();
                    new.filters.push(known.unwrap_or_else(|| Counted::new(filter.clone(), self.workers).into()));
                    new.filters.len() as u16 - 1
                })
            };
            let bound = filters.each_ref().map(|filter| filter.as_ref().map(&mut place));
            new.bound.resize(usize::from(*number), [None; 2]);
            new.bound.push(bound);
        }
        new
    }

    /// Putting an array into a bank, or taking one out, waits for the programs that are running.
    fn replace_array(&self, new: &Filtering) {
        let (filters, old) = (&self.filters, self.filters.tally.load_full());
        let array = filters.banks.publish(|bank| {
            let array = Arc::new(InDriver::new(new)?);
            // A program reads the first window first, so the others must be there by then.
            let further = array.further.as_ref().map(|windows| (&filters.further_windows, windows));
            for (banks, windows) in further.into_iter().chain([(&filters.first_windows, &array.first)]) {
                let descriptor = windows.map.as_fd().as_raw_fd();
                banks.update(&(bank as u32).to_ne_bytes(), &descriptor.to_ne_bytes(), MapFlags::ANY)?;
            }
            let mut both = Tally::clone(&old);
            both.arrays.push(array.clone());
            filters.tally.store(both.into());
            anyhow::Ok(array)
        });
        let idle = (filters.banks.in_use() as u32 ^ 1).to_ne_bytes();
        [&filters.first_windows, &filters.further_windows].into_iter().for_each(|banks| _ = banks.delete(&idle));
        let warn = |error: &_| {
            tracing::warn!("the xdp engine has no memory for the filters, so workers apply them: {error:#}")
        };
        let earlier = new.filters.iter().map(|it| (it.filter.clone(), old.hits(&it.filter))).collect();
        filters.tally.store(Tally { arrays: Vec::from_iter(array.inspect_err(warn)), earlier }.into());
    }

    /// A filter that stays keeps its hits.
    pub fn set(&mut self, mut bindings: Bindings, table: &Interfaces) {
        bindings.retain(|_, filters| *filters != [None, None]);
        if bindings == self.bindings {
            return;
        }
        let new = self.filtering_for(&bindings);
        let mark = |number: &u16, unmarks| {
            let filters = bindings.get(number).map_or([false; 2], |it| it.each_ref().map(Option::is_some));
            table.row(*number).mark_filtered(filters, unmarks);
        };
        // A program looks into the array only for a marked interface.
        bindings.keys().for_each(|number| mark(number, false));
        self.replace_array(&new);
        self.filters.for_workers.store((!bindings.is_empty()).then(|| new.into()));
        self.bindings.keys().for_each(|number| mark(number, true));
        self.bindings = bindings;
    }
}
