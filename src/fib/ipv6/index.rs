//! The way round most of the IPv6 trie. `indexed_slot` in `ebpf/tables/routes.h` reads the same lines.
//!
//! A walk to a /48 waits for memory at each of six nodes. So the nodes under an address's /24, /32 and /40 are also found by
//! hashing those prefixes, all at once. Each has one line here. Its tag chooses a bucket, and that bucket's seed the line, which
//! no other node has. The deepest of the three that has a leaf for the address is right. If none has, the trie is walked.

use crate::fib::entry::{
    FIRST_INDEXED, INDEXED_DEPTHS, IndexLine, LINE_WORDS, MULTIPLIER, READ_SLOT, TAG_BITS, TAG_DEPTH_SHIFT,
};
use crate::fib::leaf::Leaf;
use crate::fib::versions::Revised;
use std::ops::Range;

pub const DEPTHS: Range<usize> = FIRST_INDEXED..FIRST_INDEXED + INDEXED_DEPTHS;

/// It has either every node at those depths, or none.
#[derive(Clone)]
pub struct Index {
    /// At least one.
    pub lines: Box<[IndexLine]>,
    /// By bucket. Their number is a power of two.
    pub seeds: Box<[u16]>,
    /// Nobody who lacks it can choose prefixes that share a bucket.
    pub secret: u64,
}

#[derive(Clone, Copy, Debug)]
pub enum IndexPart {
    Line(u32),
    Seed(u16),
}

/// `first_half` is that of an address, in the byte order of the machine.
#[inline(always)]
pub fn tag(first_half: u64, depth: usize) -> u64 {
    first_half & ((1 << (8 * depth)) - 1) | (depth as u64) << TAG_DEPTH_SHIFT
}

impl Index {
    #[inline(always)]
    pub(super) fn hash(&self, tag: u64) -> u64 {
        let product = (tag ^ self.secret).wrapping_mul(MULTIPLIER);
        product ^ product >> 32
    }

    #[inline(always)]
    pub(super) fn bucket(&self, hash: u64) -> usize {
        (hash >> 48) as usize & (self.seeds.len() - 1)
    }

    #[inline(always)]
    pub(super) fn place_by(&self, hash: u64, seed: u16) -> usize {
        let spread = (hash as u32).wrapping_mul(2 * u32::from(seed) + 1);
        ((u64::from(spread) * self.lines.len() as u64) >> 32) as usize
    }

    /// Where the node with this tag has its line, if there is one.
    #[inline(always)]
    pub(super) fn place(&self, tag: u64) -> usize {
        let hash = self.hash(tag);
        self.place_by(hash, self.seeds[self.bucket(hash)])
    }
}

impl IndexLine {
    #[inline(always)]
    pub(super) fn tag(&self) -> u64 {
        self.head & ((1 << TAG_BITS) - 1)
    }

    /// For an address inside the node: either its leaf and zero, or no leaf and the word of the trie that holds its slot.
    #[inline(always)]
    pub(super) fn answer(&self, address: &[u8; 16]) -> (Leaf, u32) {
        let byte = address[(self.head >> TAG_DEPTH_SHIFT) as usize % 8];
        let (word, last) = (usize::from(byte / 64), self.leaves.len() as u32 - 1);
        let run =
            (u32::from(self.earlier[word]) + (self.starts[word] << (63 - byte % 64)).count_ones()).wrapping_sub(1);
        let (inline, slot) =
            (self.leaves[run.min(last) as usize], ((self.head >> TAG_BITS) as u32 + 1) * LINE_WORDS as u32);
        // In one word, as the compiler would choose between two pairs by a branch.
        let is_inline = (run <= last) & (inline != READ_SLOT);
        let both = std::hint::select_unpredictable(is_inline, inline.into(), u64::from(slot.wrapping_add(run)) << 32);
        (both as Leaf, (both >> 32) as u32)
    }
}

impl Revised for Index {
    type Part = IndexPart;

    fn parts(&self) -> usize {
        self.lines.len()
    }

    fn catch_up(&mut self, newest: &Self, missed: &[IndexPart]) {
        for part in missed {
            match *part {
                IndexPart::Line(place) => self.lines[place as usize] = newest.lines[place as usize],
                IndexPart::Seed(bucket) => self.seeds[usize::from(bucket)] = newest.seeds[usize::from(bucket)],
            }
        }
    }
}
