//! Finding the first rule that each packet matches. `ebpf/tables/filters.h` does the same.
//!
//! The searches of a batch advance together, a level or a block at a time, so that their cache misses overlap and no
//! branch depends on a packet.

use super::compile::Filter;
use super::image::{
    BLOCK_WORDS, DSCP_SHIFT, FANOUT, FIELDS, FilterHeader, FilterLine, LENGTH_CLASSES_AT, LENGTH_SHIFT, TTL_CLASSES_AT,
    TTL_SHIFT,
};
use super::key::Key;
use std::arch::x86_64::*;
use std::ops::BitAndAssign;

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

/// A byte for each block of the longest filter.
type Summary = [u8; 32];
const _: () = assert!(crate::config::MOST_RULES < size_of::<Summary>() * BLOCK_WORDS * 64);
type Block = [u64; BLOCK_WORDS];

/// A bit for each item that is not zero.
fn occupied<T: Default + PartialEq>(items: &[T]) -> u32 {
    items.iter().rfold(0, |bits, item| bits << 1 | u32::from(*item != T::default()))
}

#[target_feature(enable = "avx2")]
fn blocks_by_avx2(summary: Summary) -> u32 {
    !_mm256_movemask_epi8(_mm256_cmpeq_epi8(bytemuck::cast(summary), _mm256_setzero_si256())) as u32
}

#[target_feature(enable = "avx2")]
fn words_by_avx2(block: Block) -> u32 {
    let empty = |half| _mm256_movemask_pd(_mm256_castsi256_pd(_mm256_cmpeq_epi64(half, _mm256_setzero_si256())));
    let [low, high] = bytemuck::cast::<_, [__m256i; 2]>(block);
    (empty(low) | empty(high) << 4) as u32 ^ 0xff
}

#[inline(always)]
fn common<T: Copy + BitAndAssign, const N: usize>([first, others @ ..]: [&[T; N]; FIELDS]) -> [T; N] {
    let mut all = *first;
    others.iter().for_each(|other| all.iter_mut().zip(*other).for_each(|(all, other)| *all &= *other));
    all
}

impl Filter {
    /// The place of the rule that one packet meets.
    pub fn rule_for(&self, key: Key) -> usize {
        let mut place = [0];
        self.classify(&[key], &mut place);
        place[0].into()
    }

    #[inline(always)]
    pub(super) fn header(&self) -> &FilterHeader {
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
        for (place, key) in keys.iter().enumerate().take(if self.has_classes { BATCH } else { 0 }) {
            let class = |at: usize| i32::from(bytemuck::cast_slice::<_, u8>(self.lines())[at]);
            values[3][place] |= class(LENGTH_CLASSES_AT + usize::from(key.length)) << LENGTH_SHIFT;
            values[4][place] |= class(TTL_CLASSES_AT + usize::from(key.ttl)) << TTL_SHIFT;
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

    /// The blocks in which these rows may have a rule in common. A search tree follows the last row, to read on into.
    #[inline(always)]
    fn candidates(&self, rows: [u32; FIELDS], occupied: impl Fn(Summary) -> u32) -> u32 {
        let bytes = bytemuck::cast_slice::<_, u8>(self.lines());
        let summaries = rows.map(|row| bytes[row as usize * 4..].first_chunk().unwrap_or(&[0; _]));
        occupied(common(summaries)) & u32::MAX >> (32 - 8 * self.header().summary_words)
    }

    /// The rules of a block that all these rows allow.
    #[inline(always)]
    fn allowed(&self, rows: [u32; FIELDS], block: usize) -> Block {
        let words = bytemuck::cast_slice::<_, u32>(self.lines());
        let place = 2 * usize::from(self.header().summary_words) + block;
        common(rows.map(|row| bytemuck::cast_ref(&self.lines()[words[row as usize + place] as usize])))
    }

    #[inline(always)]
    fn classify_with(
        &self,
        (keys, rules): (&[Key], &mut [u16]),
        below: impl Fn(&FilterLine, i32) -> u32,
        blocks: impl Fn(Summary) -> u32,
        words: impl Fn(Block) -> u32,
    ) {
        for (keys, rules) in keys.chunks(BATCH).zip(rules.chunks_mut(BATCH)) {
            let (rows, mut count) = (self.rows(keys, &below), keys.len());
            let rows = |place: usize| std::array::from_fn(|field| rows[field][place % BATCH]);
            // With so few blocks, reading them all takes less than asking which to read.
            if let last @ 0..2 = (usize::from(self.header().rules) - 1) / (BLOCK_WORDS * 64) {
                for (place, rule) in rules[..count].iter_mut().enumerate() {
                    let both = [self.allowed(rows(place), 0), self.allowed(rows(place), last)];
                    let word =
                        (words(both[0]) | words(both[1]) << BLOCK_WORDS).trailing_zeros() as usize % (2 * BLOCK_WORDS);
                    *rule = (word * 64) as u16 + both.as_flattened()[word].trailing_zeros() as u16;
                }
                continue;
            }
            let (mut open, mut found) = ([(0, 0); BATCH], [0; BATCH]);
            for (open, place) in open[..count].iter_mut().zip(0u32..) {
                *open = (place, self.candidates(rows(place as usize), &blocks));
            }
            // The last rule matches every key, so none runs out of candidates.
            while count > 0 {
                for at in 0..std::mem::take(&mut count) {
                    let (place, candidates) = open[at % BATCH];
                    let block = candidates.trailing_zeros() as usize;
                    let allowed = self.allowed(rows(place as usize), block);
                    let words = words(allowed);
                    let word = words.trailing_zeros() as usize % BLOCK_WORDS;
                    let rule = (block * BLOCK_WORDS + word) * 64 + allowed[word].trailing_zeros() as usize;
                    found[place as usize % BATCH] = rule as u16;
                    open[count % BATCH] = (place, candidates & (candidates - 1));
                    count += usize::from(words == 0);
                }
            }
            rules.iter_mut().zip(&found[..keys.len()]).for_each(|(rule, found)| *rule = *found);
        }
    }

    #[target_feature(enable = "avx2,popcnt,bmi1")]
    fn classify_by_avx2(&self, keys: &[Key], rules: &mut [u16]) {
        let below = |line: &_, value| below_by_avx2(line, value);
        self.classify_with((keys, rules), below, |it| blocks_by_avx2(it), |it| words_by_avx2(it));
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
        self.classify_with((keys, rules), below, |it| occupied(&it), |it| occupied(&it));
    }

    /// The first of the rules that a key matches which `is_wanted` too.
    pub(super) fn first_match(&self, key: Key, mut is_wanted: impl FnMut(usize) -> bool) -> Option<usize> {
        let rows = self.rows(&[key], below).map(|rows| rows[0]);
        let bits = |word: u64| {
            let rests = std::iter::successors(Some(word), |rest| Some(rest & rest.wrapping_sub(1)));
            rests.take_while(|rest| *rest != 0).map(|rest| rest.trailing_zeros() as usize)
        };
        let blocks = bits(self.candidates(rows, |it| occupied(&it)).into());
        let words = blocks.flat_map(|block| (block * BLOCK_WORDS..).zip(self.allowed(rows, block)));
        words.flat_map(|(place, word)| bits(word).map(move |bit| place * 64 + bit)).find(|rule| is_wanted(*rule))
    }
}
