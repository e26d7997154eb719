//! Putting filters in force on both engines at once, and adding up their hits.
//!
//! The XDP programs read one array of lines. It starts with each interface's filters, and each filter is followed by
//! its counts for every CPU. A new array goes into the idle one of two banks, and the banks then change places.
//!
//! The kernel finds an element without a call only in a map of fixed size. So the array's first window is a map of its own,
//! which holds the smaller filters with their tries, and a second map has any further windows.

use super::capture::Capture;
use super::clocks::Pacing;
use crate::dataplane::bpf::Banks;
use crate::dataplane::bpf::maps::{LazilyMapped, Mapped, Named, create_array_of_maps};
use crate::fib::INTERFACES;
use crate::filter::{CLOCKS, FILTER_LINE_BYTES, Filter, FilterBinding, FilterTries, HAS_CLASSES, Ledger, WINDOW_LINES};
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
            let lines = 1 + filter.lines().len() + cpus * filter.count_words() / LINE_WORDS;
            let end = if near + lines <= WINDOW_LINES { &mut near } else { &mut far };
            starts.push(*end + 1);
            counts.push((filter.clone(), (*end + 1 + filter.lines().len()) * LINE_WORDS..(*end + lines) * LINE_WORDS));
            *end += lines;
        }
        let further = (far > WINDOW_LINES).then(|| further_windows(far.div_ceil(WINDOW_LINES) - 1)).transpose()?;
        let array = Self { first: first_window()?, further, counts };
        let flags = |place: usize| if array.counts[place].0.has_classes { HAS_CLASSES } else { 0 };
        let line =
            |place: Option<u16>| place.map_or(0, |place| starts[usize::from(place)] as u32 | flags(place.into()));
        array.write(0, &Vec::from_iter(filtering.bound.iter().map(|it| FilterBinding { lines: it.map(line) })));
        for ((start, (filter, _)), first_clock) in starts.into_iter().zip(&array.counts).zip(&filtering.first_clocks) {
            let tries = (start < WINDOW_LINES).then(|| filter.tries(start, near, WINDOW_LINES)).flatten();
            let (mut roots, nodes): (FilterTries, _) = tries.unwrap_or_default();
            roots.first_clock = *first_clock as u32;
            array.write(start - 1, &[roots]);
            array.write(start, filter.lines());
            if !nodes.is_empty() {
                array.write(near, &nodes);
            }
            near += size_of_val(&*nodes) / FILTER_LINE_BYTES;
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
}

/// Where the hits are. It is replaced as a whole, so a reader counts each of them once.
#[derive(Clone, Default)]
struct Tally {
    /// Of the programs, and of the workers. There are two versions while they change places.
    arrays: Vec<Arc<InDriver>>,
    by_workers: Vec<Arc<Counted>>,
    /// What those that are gone had counted.
    earlier: Ledger,
}

impl Tally {
    fn hits(&self) -> Ledger {
        let mut ledger = self.earlier.clone();
        for array in &self.arrays {
            for (filter, words) in &array.counts {
                ledger.add(filter, array.words(words.start)[..words.len()].iter().map(|count| count.load(Relaxed)));
            }
        }
        self.by_workers.iter().for_each(|counted| ledger.add(&counted.filter, counted.words()));
        ledger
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
    pacing: Arc<Pacing>,
}

pub struct FilterWriter {
    filters: Arc<Filters>,
    bindings: Bindings,
    workers: usize,
}

/// The workers give the packets that rules log to `capture`.
pub fn create(workers: usize, capture: Arc<Capture>) -> Result<(Arc<Filters>, FilterWriter)> {
    let filters = Arc::new(Filters {
        for_workers: ArcSwapOption::default(),
        banks: Mapped::new("crowfly_banks", 1)?,
        first_windows: create_array_of_maps("crowfly_filter", &first_window()?.map, 2)?,
        further_windows: create_array_of_maps("crowfly_filter", &further_windows(1)?.map, 2)?,
        tally: ArcSwap::default(),
        pacing: Pacing { clocks: LazilyMapped::new("crowfly_clocks")?, capture }.into(),
    });
    Ok((filters.clone(), FilterWriter { filters, bindings: Bindings::new(), workers }))
}

impl Filters {
    pub fn maps(&self) -> [Named<'_>; 4] {
        [
            (".bss.clocks", &self.pacing.clocks.map),
            (".bss.filtering", &self.banks.map),
            ("filters", &self.first_windows),
            ("more_filters", &self.further_windows),
        ]
    }

    #[inline(always)]
    pub fn in_force(&self) -> Guard<Option<Arc<Filtering>>> {
        self.for_workers.load()
    }

    /// On both engines, and also of the filters that are no longer in force.
    pub fn hits(&self) -> Ledger {
        self.tally.load().hits()
    }
}

impl FilterWriter {
    fn filtering_for(&self, bindings: &Bindings) -> Filtering {
        let (mut new, mut places) = (Filtering::default(), BTreeMap::new());
        for (number, filters) in bindings {
            let mut place = |filter: &Arc<Filter>| {
                *places.entry(Arc::as_ptr(filter)).or_insert_with(|| {
                    new.filters.push(Counted::new(filter.clone(), self.workers).into());
                    new.filters.len() as u16 - 1
                })
            };
            let bound = filters.each_ref().map(|filter| filter.as_ref().map(&mut place));
            new.bound.resize(usize::from(*number), [None; 2]);
            new.bound.push(bound);
        }
        self.give_clocks(&mut new);
        new
    }

    /// From the half that the filters in force do not use.
    fn give_clocks(&self, new: &mut Filtering) {
        let first = (self.filters.banks.in_use() ^ 1) * CLOCKS / 2;
        let next = |next: &mut usize, it: &Arc<Counted>| Some(std::mem::replace(next, *next + it.filter.acts.len()));
        new.first_clocks = new.filters.iter().scan(first, next).collect();
        if new.filters.iter().any(|it| !it.filter.acts.is_empty()) {
            let warn =
                |error: &_| tracing::warn!("the policers have no memory, so workers drop their packets: {error:#}");
            let clocks = self.filters.pacing.clocks.get_or_map().inspect_err(warn).into_iter();
            clocks
                .flat_map(|it| &it.acts[first..][..CLOCKS / 2])
                .flat_map(|it| &it.paid_until)
                .for_each(|it| it.store(0, Relaxed));
            new.enforcer = Some(self.filters.pacing.clone());
        }
    }

    /// Putting an array into a bank, or taking one out, waits for the programs that are running.
    fn replace(&self, new: &Arc<Filtering>) {
        let (filters, old) = (&self.filters, self.filters.tally.load_full());
        let mut both = Tally { by_workers: [&old.by_workers[..], &new.filters].concat(), ..Tally::clone(&old) };
        let array = filters.banks.publish(|bank| {
            let array = Arc::new(InDriver::new(new)?);
            // A program reads the first window first, so the others must be there by then.
            let further = array.further.as_ref().map(|windows| (&filters.further_windows, windows));
            for (banks, windows) in further.into_iter().chain([(&filters.first_windows, &array.first)]) {
                let descriptor = windows.map.as_fd().as_raw_fd();
                banks.update(&(bank as u32).to_ne_bytes(), &descriptor.to_ne_bytes(), MapFlags::ANY)?;
            }
            both.arrays.push(array.clone());
            filters.tally.store(both.clone().into());
            anyhow::Ok(array)
        });
        filters.tally.store(both.into());
        let replaced = filters.for_workers.swap((!new.filters.is_empty()).then(|| new.clone()));
        let idle = (filters.banks.in_use() as u32 ^ 1).to_ne_bytes();
        [&filters.first_windows, &filters.further_windows].into_iter().for_each(|banks| _ = banks.delete(&idle));
        let warn = |error: &_| {
            tracing::warn!("the xdp engine has no memory for the filters, so workers apply them: {error:#}")
        };
        // A worker may be in the middle of a batch.
        for _ in (0..100).take_while(|_| replaced.as_ref().is_some_and(|it| Arc::strong_count(it) > 1)) {
            std::thread::sleep(std::time::Duration::from_micros(100));
        }
        let (arrays, earlier) = (Vec::from_iter(array.inspect_err(warn)), old.hits().beyond(&Ledger::default()));
        filters.tally.store(Tally { arrays, by_workers: new.filters.clone(), earlier }.into());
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
        self.replace(&new.into());
        self.bindings.keys().for_each(|number| mark(number, true));
        self.bindings = bindings;
    }
}
