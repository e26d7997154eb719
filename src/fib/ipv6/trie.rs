//! The IPv6 trie, as readers see it. `ipv6_leaf_of` in `ebpf/tables/routes.h` reads the same words.
//!
//! A *slot* is a word with a leaf in its low bits, and the place of a node in its high ones. Either may be zero, for
//! none. A lookup follows slots until one names no node, and its answer is the last leaf that it met. So a node holds
//! only the prefixes that end in its own byte, and a change to a short prefix leaves the nodes below it alone.
//!
//! A node has a slot for each value of one byte of the address, and stores each run of equal slots once. Its first
//! line has a word for every 32 values: a bit for each at which a run starts, and where the run before them lies.
//!
//! A *shortcut* stands for a chain of nodes without a prefix or a fork, such as the one that leads to a host. It holds
//! a prefix, its mask, and the slot for the addresses inside: that of a node, or just a leaf.

use super::index::{DEPTHS, Index, tag};
use crate::fib::entry::{
    DEPTH_SHIFT, INDEXED_DEPTHS, INLINE_LEAVES, IndexLine, LINE_SHIFT, LINE_WORDS, LINES, SHORTCUT_SHIFT, TAG_BITS,
};
use crate::fib::leaf::{Leaf, NO_ROUTE};
use crate::fib::prefetch::prefetch;
use std::hint::select_unpredictable;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

const WORDS: usize = LINES * LINE_WORDS;
const _: () = assert!(NO_ROUTE == 0 && LINES <= 1 << (64 - TAG_BITS));

/// For an address that has no node in the index: one run, with no leaf.
static NO_LINE: IndexLine =
    IndexLine { starts: [1, 0, 0, 0], head: 0, earlier: [0, 1, 1, 1], leaves: [0; INLINE_LEAVES] };

/// Zeroed pages cost nothing until they are written, so this is as large as it can ever need to be.
pub struct Words(pub Box<[AtomicU64; WORDS]>);

pub struct Trie {
    /// The first slot of every lookup.
    pub root: u64,
    pub words: Arc<Words>,
    pub index: Arc<Index>,
}

pub fn has_node(slot: u64) -> bool {
    slot >> LINE_SHIFT != 0
}

pub fn is_shortcut(slot: u64) -> bool {
    slot >> SHORTCUT_SHIFT != 0
}

/// Where the node that a slot names starts. That of no node is line 0, which is empty.
#[inline(always)]
pub fn line_of(slot: u64) -> usize {
    (slot >> LINE_SHIFT) as usize % LINES
}

/// Of a node that is no shortcut.
#[inline(always)]
pub fn depth_of(slot: u64) -> usize {
    (slot >> DEPTH_SHIFT) as usize % 16
}

/// An address as two words, in the byte order of the machine.
pub fn halves(address: [u8; 16]) -> [u64; 2] {
    bytemuck::cast(address)
}

#[inline(always)]
fn last_leaf(earlier: Leaf, slot: u64) -> Leaf {
    select_unpredictable(slot as Leaf == NO_ROUTE, earlier, slot as Leaf)
}

type AllWords = [AtomicU64; WORDS];

#[inline(always)]
fn read(words: &AllWords, index: u32) -> u64 {
    words[index as usize % WORDS].load(Relaxed)
}

/// The index of the first word of the node that `slot` names.
#[inline(always)]
fn node_of(slot: u64) -> u32 {
    (line_of(slot) * LINE_WORDS) as u32
}

/// Where the slot for `address` lies in the node that `slot` names.
#[inline(always)]
fn locate(words: &AllWords, slot: u64, address: &[u8; 16]) -> u32 {
    let node = node_of(slot);
    if is_shortcut(slot) {
        let ([first, second], word) = (halves(*address), |offset| read(words, node + offset));
        return if first & word(2) == word(0) && second & word(3) == word(1) { node + 4 } else { 0 };
    }
    let byte = u32::from(address[depth_of(slot)]);
    let group = read(words, node + byte / 32);
    (group >> 32) as u32 + ((group as u32) << (31 - byte % 32)).count_ones()
}

#[inline(always)]
fn is_for(line: &IndexLine, address: &[u8; 16], depth: usize) -> bool {
    line.tag() == tag(halves(*address)[0], depth)
}

impl Trie {
    pub fn leaf(&self, address: &[u8; 16]) -> Leaf {
        let (words, mut slot, mut leaf) = (&*self.words.0, self.root, self.root as Leaf);
        while has_node(slot) {
            slot = read(words, locate(words, slot, address));
            leaf = last_leaf(leaf, slot);
        }
        leaf
    }

    /// The leaves of up to `N` addresses.
    #[expect(unsafe_code)]
    pub fn leaves<const N: usize>(&self, addresses: &[[u8; 16]]) -> [Leaf; N] {
        #[target_feature(enable = "popcnt,bmi2")]
        fn with_newer_instructions<const N: usize>(trie: &Trie, addresses: &[[u8; 16]]) -> [Leaf; N] {
            trie.by_index(addresses)
        }
        if is_x86_feature_detected!("popcnt") && is_x86_feature_detected!("bmi2") {
            // SAFETY: the processor has both.
            return unsafe { with_newer_instructions(self, addresses) };
        }
        self.by_index(addresses)
    }

    /// Each loop prefetches for the next, and has no branch that depends on an address.
    #[inline(always)]
    fn by_index<const N: usize>(&self, addresses: &[[u8; 16]]) -> [Leaf; N] {
        let (index, words, addresses) = (&*self.index, &*self.words.0, &addresses[..addresses.len().min(N)]);
        let mut lines = [[&index.lines[0]; INDEXED_DEPTHS]; N];
        for (lines, address) in lines.iter_mut().zip(addresses) {
            for (line, depth) in lines.iter_mut().zip(DEPTHS) {
                *line = &index.lines[index.place(tag(halves(*address)[0], depth))];
                prefetch(*line);
            }
        }
        // Of a leaf and a slot only one counts. The other is zero, or word 0.
        let (mut leaves, mut slots) = ([NO_ROUTE; N], [0; N]);
        for (((leaf, slot), lines), address) in leaves.iter_mut().zip(&mut slots).zip(&lines).zip(addresses) {
            let mut deepest = &NO_LINE;
            for (line, depth) in lines.iter().zip(DEPTHS) {
                deepest = select_unpredictable(is_for(line, address, depth), line, deepest);
            }
            (*leaf, *slot) = deepest.answer(address);
            prefetch(&words[*slot as usize % WORDS]);
        }
        let (mut open, mut count) = ([0; N], 0);
        for (place, (leaf, slot)) in leaves.iter_mut().zip(&slots).enumerate().take(addresses.len()) {
            let slot = read(words, *slot);
            *leaf |= slot as Leaf;
            open[count % N] = place;
            count += usize::from(has_node(slot) | (*leaf == NO_ROUTE));
        }
        // A shorter prefix is often in a line that has been fetched already.
        for at in 0..std::mem::take(&mut count) {
            let (place, address) = (open[at], &addresses[open[at]]);
            let own = lines[place].iter().zip(DEPTHS).filter(|(line, depth)| is_for(line, address, *depth));
            let slots =
                own.map(|(line, _)| line.answer(address)).map(|(leaf, slot)| u64::from(leaf) | read(words, slot));
            let slot = slots.fold(0, |shorter, slot| select_unpredictable(slot == 0, shorter, slot));
            (leaves[place], open[count]) = (slot as Leaf, place);
            count += usize::from(has_node(slot) | (slot == 0));
        }
        if count > 0 {
            let mut others = [[0; 16]; N];
            others.iter_mut().zip(&open[..count]).for_each(|(other, place)| *other = addresses[*place]);
            open[..count]
                .iter()
                .zip(self.in_step::<N>(&others[..count]))
                .for_each(|(place, leaf)| leaves[*place] = leaf);
        }
        leaves
    }

    /// All addresses take each step, and prefetch for the next, before any takes that, so the cache misses overlap.
    /// One that has arrived goes on reading line 0, as a branch would cost more.
    #[inline(always)]
    fn in_step<const N: usize>(&self, addresses: &[[u8; 16]]) -> [Leaf; N] {
        let (words, mut leaves, mut slots, mut indices) =
            (&*self.words.0, [self.root as Leaf; N], [self.root; N], [0; N]);
        let (count, mut any) = (addresses.len().min(N), self.root);
        while has_node(std::mem::take(&mut any)) {
            for ((index, slot), address) in indices.iter_mut().zip(&slots).zip(&addresses[..count]) {
                *index = locate(words, *slot, address);
                prefetch(&words[*index as usize % WORDS]);
            }
            for ((slot, leaf), index) in slots.iter_mut().zip(&mut leaves).zip(&indices[..count]) {
                *slot = read(words, *index);
                prefetch(&words[node_of(*slot) as usize]);
                *leaf = last_leaf(*leaf, *slot);
                any |= *slot;
            }
        }
        leaves
    }
}
