//! A filter's fields as tries, for the XDP program.
//!
//! A program has no vector instructions, so a search tree costs it six comparisons at each level. A trie is indexed by the
//! value's own bits, and compares nothing. It takes more memory, so only the filters that fit in the first window of the
//! program's array have tries. Places count from the start of that window.
//!
//! Every lookup in a field takes the same number of steps, so it has no branch. A slot whose values all have one row
//! leads to a *leaf*: a node of one slot that leads to itself. The row follows it, two words on.

use super::compile::Filter;
use super::image::{BLOCK_WORDS, DSCP_SHIFT, FANOUT, FIELDS, FilterTries, NARROW_STRIDE, NODE_SHIFT};
use rustc_hash::FxHashMap;

/// By field, the bits that each level takes, from the top. `ebpf/tables/filter_tries.h` has the same.
const STRIDES: [&[u32]; FIELDS] = {
    const ADDRESS: &[u32] = &[8, 8, NARROW_STRIDE, NARROW_STRIDE, NARROW_STRIDE, NARROW_STRIDE];
    [ADDRESS, ADDRESS, &[8, 8, 8], &[8, 8, 8], &[8, 8]]
};
const _: () = assert!(64 << DSCP_SHIFT <= 1 << 24);

struct Writer<'a> {
    filter: &'a Filter,
    /// The line at which the filter lies, and the word at which `words` will.
    filter_line: usize,
    start: usize,
    most_words: usize,
    words: Vec<u32>,
    /// By row.
    leaves: FxHashMap<u32, u32>,
}

impl Writer<'_> {
    /// Returns the word at which they start.
    fn append(&mut self, alignment: usize, words: &[u32]) -> Option<u32> {
        let at = self.words.len().next_multiple_of(alignment);
        self.words.resize(at, 0);
        self.words.extend(words);
        (self.words.len() <= self.most_words).then_some((self.start + at) as u32)
    }

    fn leaf(&mut self, row: u32) -> Option<u32> {
        if let Some(slot) = self.leaves.get(&row) {
            return Some(*slot);
        }
        let header = self.filter.header();
        let row_words = &bytemuck::cast_slice::<_, u32>(self.filter.lines())[row as usize..];
        let (summary, blocks) = row_words.split_at(2 * usize::from(header.summary_words));
        let blocks = &blocks[..usize::from(header.rules).div_ceil(BLOCK_WORDS * 64)];
        let slot = ((self.start + self.words.len().next_multiple_of(2)) as u32) << NODE_SHIFT;
        let mut leaf = [&[slot, 0], summary].concat();
        leaf.extend(blocks.iter().map(|line| (line + self.filter_line as u32) * size_of::<[u32; FANOUT]>() as u32));
        self.append(2, &leaf)?;
        self.leaves.insert(row, slot);
        Some(slot)
    }

    /// The slot for the values from `first` on that these strides tell apart. `intervals` start with that of `first`.
    fn slot(&mut self, mut intervals: &[(u32, u32)], first: u64, strides: &[u32]) -> Option<u32> {
        let (bits, (last, row)) = (strides.iter().sum::<u32>(), intervals[0]);
        let Some((stride, deeper)) = strides.split_first().filter(|_| u64::from(last) + 1 < first + (1 << bits)) else {
            return self.leaf(row);
        };
        let mut node = Vec::new();
        for first in (0..1 << stride).map(|place| first + (place << (bits - stride))) {
            intervals = &intervals[intervals.iter().take_while(|(last, _)| u64::from(*last) < first).count()..];
            node.push(self.slot(intervals, first, deeper)?);
        }
        Some(self.append(FANOUT, &node)? << NODE_SHIFT | (node.len() as u32 - 1))
    }
}

impl Filter {
    /// For a copy of this filter at `filter_line`: its tries, whose words are to lie from line `start` on. `None` if they
    /// would reach beyond line `end`.
    pub fn tries(&self, filter_line: usize, start: usize, end: usize) -> Option<(FilterTries, Vec<u32>)> {
        let (most_words, (words, leaves)) = (end.checked_sub(start)? * FANOUT, Default::default());
        let mut writer = Writer { filter: self, filter_line, start: start * FANOUT, most_words, words, leaves };
        let mut tries = FilterTries::default();
        for (field, root) in tries.roots.iter_mut().enumerate() {
            *root = writer.slot(&self.intervals(field), 0, STRIDES[field])?;
        }
        writer.words.resize(writer.words.len().next_multiple_of(FANOUT), 0);
        Some((tries, writer.words))
    }

    /// The last value and the row of each, as the lowest level of the field's search tree has them.
    fn intervals(&self, field: usize) -> Vec<(u32, u32)> {
        let (search, words) = (self.header().searches[field], bytemuck::cast_slice::<_, u32>(self.lines()));
        let above = (1..search.size).fold(0, |nodes, _| nodes * FANOUT + 1);
        let lasts = words[(search.line as usize + above) * FANOUT..].iter().map(|key| key ^ 1 << 31);
        let rows = &words[search.rows.wrapping_add((above * FANOUT + 1) as u32) as usize..];
        let count = lasts.clone().take_while(|last| *last != u32::MAX).count() + 1;
        lasts.zip(rows.iter().copied()).take(count).collect()
    }
}
