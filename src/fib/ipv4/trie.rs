//! The 16-8-8 trie, as readers see it.
//!
//! It has three levels. The root names a middle chunk for every /16, with a slot for each /24, so a
//! lookup takes two reads and no branch up to /24. A /24 with longer prefixes in it has a tail chunk,
//! with a slot for each address. Each version owns its root; the chunks are shared, and none is
//! rewritten while a version that names it lives.

use crate::fib::leaf::Leaf;
use crate::fib::prefetch::prefetch;
use std::sync::Arc;
use std::sync::atomic::{AtomicU16, Ordering::Relaxed};

pub type Chunk = [AtomicU16; 256];
pub type Root = [u16; 1 << 16];

pub const MIDDLES: usize = 1 << 16;
pub const TAILS: usize = 1 << 15;
/// Set in a slot of a middle chunk that names a tail instead of a leaf.
pub const TAIL: u16 = 0x8000;

/// Zeroed pages cost nothing until they are written, so these are as large as they can ever need to be.
pub struct Pools {
    pub middles: Box<[Chunk; MIDDLES]>,
    pub tails: Box<[Chunk; TAILS]>,
}

impl Default for Pools {
    fn default() -> Self {
        Self { middles: bytemuck::zeroed_box(), tails: bytemuck::zeroed_box() }
    }
}

pub struct Trie {
    pub root: Box<Root>,
    pub pools: Arc<Pools>,
}

/// Where in the pool of middle chunks an address's slot lies.
#[derive(Clone, Copy, Debug, Default)]
pub struct SlotIndex(pub u32);

/// The value of a slot in a middle chunk: a leaf, or the number of a tail.
#[derive(Clone, Copy, Debug, Default)]
pub struct Slot(u16);

impl From<Leaf> for Slot {
    fn from(leaf: Leaf) -> Self {
        Self(leaf)
    }
}

/// A lookup has three steps: `locate`, `fetch` and `read`. A batch takes each step for all its addresses
/// before the next, so that the cache misses overlap. That beats gather instructions, which
/// `bench/memory/gather.rs` keeps for comparison.
impl Trie {
    #[inline(always)]
    pub fn locate(&self, address: u32) -> SlotIndex {
        let index = SlotIndex(u32::from(self.root[(address >> 16) as usize]) << 8 | address >> 8 & 0xff);
        self.prefetch(index);
        index
    }

    #[inline(always)]
    pub fn prefetch(&self, index: SlotIndex) {
        prefetch(self.slot(index));
    }

    #[inline(always)]
    fn slot(&self, index: SlotIndex) -> &AtomicU16 {
        &self.pools.middles.as_flattened()[index.0 as usize % (MIDDLES << 8)]
    }

    #[inline(always)]
    pub fn fetch(&self, index: SlotIndex) -> Slot {
        Slot(self.slot(index).load(Relaxed))
    }

    /// The leaf of the address whose slot was fetched, given its last byte.
    #[inline(always)]
    pub fn read(&self, Slot(slot): Slot, last_byte: u8) -> Leaf {
        if slot & TAIL == 0 {
            return slot;
        }
        std::hint::cold_path();
        self.pools.tails[usize::from(slot & !TAIL)][usize::from(last_byte)].load(Relaxed)
    }

    #[inline]
    pub fn leaf(&self, address: u32) -> Leaf {
        self.read(self.fetch(self.locate(address)), address as u8)
    }
}
