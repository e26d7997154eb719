//! The 16-8-8 trie, as readers see it.
//!
//! The root names a middle chunk for every /16, so a lookup takes two reads and no branch up to /24.
//! Only a /24 with longer prefixes in it has a tail. Each version owns its root; the chunks are
//! shared, and none is rewritten while a version that names it lives.

use super::vector;
use std::sync::Arc;
use std::sync::atomic::{AtomicU16, Ordering::Relaxed};

/// A next-hop group's number.
pub type Leaf = u16;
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

/// The instructions that look up a batch.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Lookup {
    Portable,
    Avx2,
    Avx512,
}

impl Lookup {
    /// Those that this processor has, the preferred one last.
    pub fn available() -> Vec<Self> {
        let all = [
            (Self::Portable, true),
            (Self::Avx2, is_x86_feature_detected!("avx2")),
            (Self::Avx512, is_x86_feature_detected!("avx512f")),
        ];
        all.into_iter().filter_map(|(lookup, present)| present.then_some(lookup)).collect()
    }

    pub fn best() -> Self {
        Self::available().pop().unwrap_or(Self::Portable)
    }
}

impl Trie {
    #[inline(always)]
    fn middle(&self, address: u32) -> u16 {
        let chunk = self.root[(address >> 16) as usize];
        self.pools.middles[usize::from(chunk)][usize::from((address >> 8) as u8)].load(Relaxed)
    }

    #[inline(always)]
    fn finish(&self, slot: u16, address: u32) -> Leaf {
        if slot & TAIL == 0 {
            return slot;
        }
        self.pools.tails[usize::from(slot & !TAIL)][usize::from(address as u8)].load(Relaxed)
    }

    #[inline]
    pub fn leaf(&self, address: u32) -> Leaf {
        self.finish(self.middle(address), address)
    }

    /// No read depends on another address's and no branch on a read, so the cache misses overlap.
    #[inline]
    pub fn leaves(&self, lookup: Lookup, addresses: &[u32], leaves: &mut [Leaf]) {
        let (done, mut seen) = vector::middles(self, lookup, addresses, leaves);
        let (root, middles) = (&*self.root, &*self.pools.middles);
        for (leaf, &address) in leaves.iter_mut().zip(addresses).skip(done) {
            let chunk = &middles[usize::from(root[(address >> 16) as usize])];
            *leaf = chunk[usize::from((address >> 8) as u8)].load(Relaxed);
            seen |= *leaf;
        }
        if seen & TAIL != 0 {
            leaves.iter_mut().zip(addresses).for_each(|(leaf, &address)| *leaf = self.finish(*leaf, address));
        }
    }
}
