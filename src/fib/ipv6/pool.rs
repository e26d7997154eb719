//! Writing the nodes of the IPv6 trie. A node never changes: its successor goes elsewhere, and its lines are used again
//! once no reader holds a version that names it.

use super::trie::{Words, halves, is_shortcut, line_of};
use crate::fib::entry::{DEPTH_SHIFT, LINE_SHIFT, LINE_WORDS, PAGE_LINES, SHORTCUT_SHIFT};
use ipnet::Ipv6Net;
use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

/// A node in which every slot differs from the one before.
const MOST_LINES: usize = 1 + 256 / LINE_WORDS;
/// This share of the lines is kept for the successors of the nodes that exist.
const RESERVE: usize = 8;

pub type Slots = [u64; 256];

pub struct Pool {
    pub words: Arc<Words>,
    size: usize,
    /// By size, the first lines of the blocks that are free.
    free: [Vec<u32>; MOST_LINES + 1],
    /// The lines from here on have never been touched. Line 0 never is, as a slot cannot name it.
    fresh: usize,
    /// The lines that are not free.
    used: usize,
    /// Since the free blocks were last joined.
    freed: usize,
    /// Since the last version.
    written: Vec<Range<usize>>,
    retired: Vec<u64>,
    /// For each version that readers may still hold, the oldest first: the nodes that its successor retired.
    superseded: VecDeque<Vec<u64>>,
}

impl Pool {
    /// It uses so many lines at most.
    pub fn new(size: usize) -> Self {
        let (words, free) = (Arc::new(Words(bytemuck::zeroed_box())), std::array::from_fn(|_| Vec::new()));
        let (written, retired, superseded) = Default::default();
        Self { words, size, free, fresh: 1, used: 0, freed: 0, written, retired, superseded }
    }

    /// The lines that have ever been used.
    pub fn bytes(&self) -> usize {
        (self.fresh - 1) * LINE_WORDS * size_of::<u64>()
    }

    #[cfg(test)]
    pub fn used(&self) -> usize {
        self.used
    }

    fn is_in_reserve(&self) -> bool {
        self.fresh > self.size - self.size / RESERVE
    }

    /// Whether no new branch should be started.
    pub fn is_nearly_full(&self) -> bool {
        self.is_in_reserve() && self.used > self.size - 2 * self.size / RESERVE
    }

    /// Whether half of the reserve has gone too.
    pub fn is_full(&self) -> bool {
        self.is_nearly_full() && self.fresh > self.size - self.size / RESERVE / 2
    }

    /// The smallest free block that has from `lines` to `most` lines. The rest of it stays free.
    fn take_free(&mut self, lines: usize, most: usize) -> Option<usize> {
        let (size, line) = (lines..=most).find_map(|size| Some((size, self.free[size].pop()?)))?;
        self.free[size - lines].extend((size > lines).then_some(line + lines as u32));
        Some(line as usize)
    }

    fn take_fresh(&mut self, lines: usize) -> Option<usize> {
        let crosses_page = self.fresh % PAGE_LINES + lines > PAGE_LINES;
        let line = if crosses_page { self.fresh.next_multiple_of(PAGE_LINES) } else { self.fresh };
        self.fresh = Some(line + lines).filter(|end| *end <= self.size)?;
        Some(line)
    }

    /// Makes larger blocks of those that are neighbors. That sorts them all, so it waits until many have been freed.
    fn join_free(&mut self) -> Option<()> {
        (self.freed > self.size / 64).then(|| self.freed = 0)?;
        let by_size = self.free.iter_mut().zip(0..);
        let mut blocks =
            Vec::from_iter(by_size.flat_map(|(lines, size)| lines.drain(..).map(move |line| (line, size))));
        blocks.sort_unstable();
        blocks.dedup_by(|(line, size), (first, joined)| {
            let fits = *first + *joined == *line && *joined + *size <= MOST_LINES as u32;
            let joins = fits && !line.is_multiple_of(PAGE_LINES as u32);
            *joined += if joins { *size } else { 0 };
            joins
        });
        blocks.into_iter().for_each(|(line, size)| self.free[size as usize].push(line));
        Some(())
    }

    fn allocate(&mut self, lines: usize) -> Option<usize> {
        // The large blocks are for the nodes near the root, whose failure would leave the most to the kernel.
        let is_tight = self.is_nearly_full();
        let line = self
            .take_free(lines, if is_tight { lines } else { MOST_LINES })
            .or_else(|| self.take_fresh(lines))
            .or_else(|| self.take_free(lines, MOST_LINES.min(2 * lines)))
            .or_else(|| {
                (!is_tight).then(|| self.join_free())??;
                self.take_free(lines, MOST_LINES)
            })?;
        self.used += lines;
        Some(line)
    }

    /// `content` gets the index of the node's first word. Returns the slot that names it, or `None` if there is no room.
    fn store(&mut self, length: usize, kind: u64, content: impl FnOnce(usize) -> Vec<u64>) -> Option<u64> {
        let line = self.allocate(length.div_ceil(LINE_WORDS))?;
        let range = line * LINE_WORDS..line * LINE_WORDS + length;
        self.words.0[range.clone()].iter().zip(content(range.start)).for_each(|(to, word)| to.store(word, Relaxed));
        self.written.push(range);
        Some(kind | (line as u64) << LINE_SHIFT)
    }

    /// A node that chooses among `slots` by byte number `depth` of the address.
    pub fn store_node(&mut self, depth: usize, slots: &Slots) -> Option<u64> {
        let (mut words, mut runs) = (vec![0; LINE_WORDS], 0);
        for (byte, slot) in slots.iter().enumerate() {
            if byte % 32 == 0 {
                words[byte / 32] = runs << 32;
            }
            if byte == 0 || slots[byte - 1] != *slot {
                words[byte / 32] |= 1 << (byte % 32);
                words.push(*slot);
                runs += 1;
            }
        }
        self.store(words.len(), (depth as u64) << DEPTH_SHIFT, |start| {
            let before_first_run = (start + LINE_WORDS - 1) as u64;
            words[..LINE_WORDS].iter_mut().for_each(|group| *group += before_first_run << 32);
            words
        })
    }

    pub fn store_shortcut(&mut self, prefix: Ipv6Net, inside: u64) -> Option<u64> {
        let words = [&halves(prefix.network().octets())[..], &halves(prefix.netmask().octets()), &[inside]].concat();
        self.store(words.len(), 1 << SHORTCUT_SHIFT, |_| words)
    }

    fn word(&self, node: u64, place: usize) -> u64 {
        self.words.0[line_of(node) * LINE_WORDS + place].load(Relaxed)
    }

    /// Its prefix, and the slot for the addresses inside.
    pub fn shortcut(&self, shortcut: u64) -> (Ipv6Net, u64) {
        let [first, second, first_mask, second_mask, inside] = std::array::from_fn(|place| self.word(shortcut, place));
        let length = first_mask.count_ones() + second_mask.count_ones();
        (Ipv6Net::new_assert(bytemuck::cast::<_, [u8; 16]>([first, second]).into(), length as u8), inside)
    }

    /// A bit for each value of the byte at which a run starts, and the slot of each run.
    pub fn runs(&self, node: u64) -> ([u64; 4], impl ExactSizeIterator<Item = u64>) {
        let starts =
            std::array::from_fn(|it| self.word(node, 2 * it) & 0xffff_ffff | self.word(node, 2 * it + 1) << 32);
        let count = starts.iter().map(|word: &u64| word.count_ones() as usize).sum();
        (starts, (0..count).map(move |run| self.word(node, LINE_WORDS + run)))
    }

    pub fn slots(&self, node: u64) -> Slots {
        let ((starts, mut runs), mut slot) = (self.runs(node), 0);
        std::array::from_fn(|byte| {
            if starts[byte / 64] >> (byte % 64) & 1 == 1 {
                slot = runs.next().unwrap_or(0);
            }
            slot
        })
    }

    pub fn retire(&mut self, node: u64) {
        self.retired.push(node);
    }

    /// Ends a version. Returns the words that have been written since the last.
    pub fn publish(&mut self) -> Vec<Range<usize>> {
        self.superseded.push_back(std::mem::take(&mut self.retired));
        std::mem::take(&mut self.written)
    }

    /// Frees the nodes that only the oldest version named. No reader may hold it.
    pub fn recycle(&mut self) {
        for node in self.superseded.pop_front().unwrap_or_default() {
            let lines = 1 + if is_shortcut(node) { 0 } else { self.runs(node).1.len().div_ceil(LINE_WORDS) };
            self.free[lines].push(line_of(node) as u32);
            (self.used, self.freed) = (self.used - lines, self.freed + lines);
        }
    }
}
