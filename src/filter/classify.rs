//! Finding the first rule that each packet matches. `ebpf/filter.h` does the same.
//!
//! The searches of a batch advance together, a level at a time, so that their cache misses overlap.

use super::compile::Filter;
use super::image::{BLOCK_WORDS, DSCP_SHIFT, FANOUT, FIELDS, FilterHeader, FilterLine};
use super::key::Key;
use std::arch::x86_64::*;

const BATCH: usize = 64;

/// How many of a line's keys are below a value. Both have their top bit turned over.
fn below(line: &FilterLine, value: i32) -> u32 {
    line.0.iter().map(|key| u32::from((*key as i32) < value)).sum()
}

#[target_feature(enable = "avx2,popcnt")]
fn below_by_avx2(line: &FilterLine, value: i32) -> u32 {
    let [low, high] =
        bytemuck::cast::<_, [__m256i; 2]>(*line).map(|keys| _mm256_cmpgt_epi32(_mm256_set1_epi32(value), keys));
    _mm256_movemask_epi8(_mm256_packs_epi32(low, high)).count_ones() / 2
}

impl Filter {
    #[inline(always)]
    fn header(&self) -> &FilterHeader {
        bytemuck::from_bytes(bytemuck::cast_slice(&self.lines()[..2]))
    }

    /// By field and by key, the word at which its row starts.
    #[inline(always)]
    fn rows(&self, keys: &[Key], below: impl Fn(&FilterLine, i32) -> u32) -> [[u32; BATCH]; FIELDS] {
        let (header, words) = (self.header(), bytemuck::cast_slice::<_, u32>(self.lines()));
        let (mut values, mut rows, mut has_ipv6) = ([[0; BATCH]; FIELDS], [[0; BATCH]; FIELDS], false);
        for (place, key) in keys.iter().enumerate().take(BATCH) {
            let first_port = (u32::from(key.dscp) << DSCP_SHIFT | key.ports[0]) & header.searches[2].mask;
            let fields = [key.addresses[0] as u32, key.addresses[1] as u32, first_port, key.ports[1], key.kind];
            values.iter_mut().zip(fields).for_each(|(values, value)| values[place] = (value ^ 1 << 31) as i32);
            has_ipv6 |= key.is_ipv6;
        }
        for ((search, values), nodes) in header.searches.iter().zip(&values).zip(&mut rows) {
            let (tree, nodes) = (&self.lines()[search.line as usize..], &mut nodes[..keys.len()]);
            let step = |node: u32, value: i32| node * FANOUT as u32 + 1 + below(&tree[node as usize], value);
            for _ in 1..search.size {
                nodes.iter_mut().zip(values).for_each(|(node, value)| *node = step(*node, *value));
            }
            let row = |node: u32| words[search.rows.wrapping_add(node) as usize];
            nodes.iter_mut().zip(values).for_each(|(node, value)| *node = row(step(*node, *value)));
        }
        for (place, key) in
            keys.iter().enumerate().take(if has_ipv6 { BATCH } else { 0 }).filter(|(_, key)| key.is_ipv6)
        {
            for (side, search) in header.ipv6_searches.iter().enumerate() {
                let lasts =
                    &bytemuck::cast_slice::<_, u128>(&self.lines()[search.line as usize..])[..search.size as usize];
                rows[side][place] =
                    words[search.rows as usize + lasts.partition_point(|last| *last < key.addresses[side])];
            }
        }
        rows
    }

    /// Offers `pick` the words of rules that all these rows allow, each with the number of its first rule.
    #[inline(always)]
    fn find<T>(&self, rows: [u32; FIELDS], mut pick: impl FnMut(usize, u64) -> Option<T>) -> Option<T> {
        let (words, long) =
            (bytemuck::cast_slice::<_, u32>(self.lines()), bytemuck::cast_slice::<_, u64>(self.lines()));
        let summary_words = usize::from(self.header().summary_words);
        for part in 0..summary_words {
            let mut candidates = rows.iter().fold(u64::MAX, |all, row| all & long[*row as usize / 2 + part]);
            while candidates != 0 {
                let word = part * 64 + candidates.trailing_zeros() as usize;
                let line = |row: &u32| words[*row as usize + 2 * summary_words + word / BLOCK_WORDS] as usize;
                let rules =
                    rows.iter().fold(u64::MAX, |all, row| all & long[line(row) * BLOCK_WORDS + word % BLOCK_WORDS]);
                if let Some(picked) = pick(word * 64, rules) {
                    return Some(picked);
                }
                candidates &= candidates - 1;
            }
        }
        None
    }

    #[inline(always)]
    fn classify_with(&self, keys: &[Key], rules: &mut [u16], below: impl Fn(&FilterLine, i32) -> u32) {
        for (keys, rules) in keys.chunks(BATCH).zip(rules.chunks_mut(BATCH)) {
            let rows = self.rows(keys, &below);
            for (place, rule) in rules.iter_mut().enumerate().take(keys.len()) {
                let first = |start: usize, rules: u64| (rules != 0).then(|| start + rules.trailing_zeros() as usize);
                *rule = self.find(std::array::from_fn(|field| rows[field][place]), first).unwrap_or(self.malformed())
                    as u16;
            }
        }
    }

    #[target_feature(enable = "avx2,popcnt,bmi1")]
    fn classify_by_avx2(&self, keys: &[Key], rules: &mut [u16]) {
        self.classify_with(keys, rules, |line, value| below_by_avx2(line, value));
    }

    /// Gives each key the place of its rule.
    #[allow(unsafe_code)]
    pub fn classify(&self, keys: &[Key], rules: &mut [u16]) {
        if is_x86_feature_detected!("avx2") && is_x86_feature_detected!("popcnt") && is_x86_feature_detected!("bmi1") {
            // SAFETY: the processor has these instructions.
            unsafe { self.classify_by_avx2(keys, rules) }
        } else {
            self.classify_portably(keys, rules);
        }
    }

    pub fn classify_portably(&self, keys: &[Key], rules: &mut [u16]) {
        self.classify_with(keys, rules, below);
    }

    /// The first of the rules that a key matches which `is_wanted` too.
    pub(super) fn first_match(&self, key: Key, mut is_wanted: impl FnMut(usize) -> bool) -> Option<usize> {
        let rows = self.rows(&[key], below).map(|rows| rows[0]);
        let bits = |rules: u64| {
            std::iter::successors(Some(rules), |rest| Some(rest & rest.wrapping_sub(1))).take_while(|rest| *rest != 0)
        };
        self.find(rows, |start, rules| {
            bits(rules).map(|rest| start + rest.trailing_zeros() as usize).find(|rule| is_wanted(*rule))
        })
    }
}
