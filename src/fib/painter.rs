//! Writing the trie: a changed /16 gets a fresh copy of its chunk, and the old one is retired.

use super::groups::OVERFLOW;
use super::trie::{Chunk, Leaf, MIDDLES, Pools, Root, TAIL, TAILS};
use ipnet::Ipv4Net;
use rustc_hash::FxHashMap;
use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

type Slots = [u16; 256];

fn read(chunk: &Chunk) -> Slots {
    std::array::from_fn(|index| chunk[index].load(Relaxed))
}

fn write(chunk: &Chunk, slots: &Slots) {
    chunk.iter().zip(slots).for_each(|(cell, slot)| cell.store(*slot, Relaxed));
}

fn uniform(slots: &Slots) -> Option<Leaf> {
    (*slots == [slots[0]; 256]).then_some(slots[0])
}

/// The slots that `prefix` covers in a chunk whose slots are `/depth`.
fn span(prefix: Ipv4Net, depth: u8) -> std::ops::Range<usize> {
    let first = usize::from((u32::from(prefix.network()) >> (32 - depth)) as u8);
    first..first + (1 << (depth - prefix.prefix_len()))
}

/// One /16 while it is being painted.
pub struct Canvas {
    slots: Slots,
    /// By the third byte of the address. These stand in for their slots.
    tails: BTreeMap<usize, Slots>,
}

impl Canvas {
    /// Shorter prefixes go first. `prefix` lies within the /16.
    pub fn fill(&mut self, prefix: Ipv4Net, leaf: Leaf) {
        if prefix.prefix_len() <= 24 {
            self.slots[span(prefix, 24)].fill(leaf);
            self.tails.retain(|third, _| !span(prefix, 24).contains(third));
        } else {
            let third = usize::from(prefix.network().octets()[2]);
            self.tails.entry(third).or_insert([self.slots[third]; 256])[span(prefix, 32)].fill(leaf);
        }
    }

    /// What was last painted at `address`.
    pub fn at(&self, address: std::net::Ipv4Addr) -> Leaf {
        let [.., third, fourth] = address.octets().map(usize::from);
        self.tails.get(&third).map_or(self.slots[third], |tail| tail[fourth])
    }
}

/// Numbers of chunks.
#[derive(Debug, Default)]
pub struct Chunks {
    pub middles: Vec<u16>,
    pub tails: Vec<u16>,
}

struct Allocator {
    free: Vec<u16>,
    /// Chunks from here on have never been touched.
    fresh: usize,
    size: usize,
}

impl Allocator {
    fn available(&self) -> usize {
        self.free.len() + self.size - self.fresh
    }

    fn take(&mut self) -> Option<u16> {
        self.free.pop().or_else(|| {
            (self.fresh < self.size).then(|| {
                self.fresh += 1;
                (self.fresh - 1) as u16
            })
        })
    }
}

/// What painting has done since the last version.
#[derive(Debug, Default)]
pub struct Strokes {
    pub roots: Vec<u16>,
    pub written: Chunks,
    pub retired: Chunks,
    /// The /24s that got no tail, as the pool was empty.
    pub overflowed: Vec<Ipv4Net>,
}

pub struct Painter {
    pub root: Box<Root>,
    pub pools: Arc<Pools>,
    pub strokes: Strokes,
    middles: Allocator,
    tails: Allocator,
    /// All /16s with one leaf throughout share a chunk: its number, and how many use it.
    shared: FxHashMap<Leaf, (u16, u32)>,
}

impl Default for Painter {
    /// Everything leads to leaf 0.
    fn default() -> Self {
        Self {
            root: bytemuck::zeroed_box(),
            pools: Arc::default(),
            strokes: Strokes::default(),
            middles: Allocator { free: Vec::new(), fresh: 1, size: MIDDLES },
            tails: Allocator { free: Vec::new(), fresh: 0, size: TAILS },
            shared: [(0, (0, 1 << 16))].into_iter().collect(),
        }
    }
}

impl Painter {
    /// False only while readers hold on to old versions: loopback and multicast space is never split,
    /// which leaves more than 4,000 chunks spare.
    pub fn has_room(&self) -> bool {
        self.middles.available() > 0
    }

    pub fn spare_tails(&self) -> usize {
        self.tails.available()
    }

    pub fn bytes(&self) -> usize {
        (self.middles.fresh + self.tails.fresh) * size_of::<Chunk>()
    }

    pub fn release(&mut self, chunks: Chunks) {
        self.middles.free.extend(chunks.middles);
        self.tails.free.extend(chunks.tails);
    }

    /// Lets `paint` change the /16 numbered `high`. It must cover a /24 before it paints within it.
    pub fn repaint(&mut self, high: u16, paint: impl FnOnce(&mut Canvas)) {
        let old_chunk = self.root[usize::from(high)];
        let old = read(&self.pools.middles[usize::from(old_chunk)]);
        let mut canvas = Canvas { slots: old, tails: BTreeMap::new() };
        paint(&mut canvas);
        let Canvas { mut slots, tails } = canvas;
        for (third, tail) in tails {
            slots[third] = self.store_tail(&tail, old[third]).unwrap_or_else(|| {
                let network = (u32::from(high) << 16 | (third as u32) << 8).into();
                self.strokes.overflowed.push(Ipv4Net::new_assert(network, 24));
                OVERFLOW
            });
        }
        if slots == old {
            return;
        }
        let Some(chunk) = self.store_middle(&slots) else { return };
        self.root[usize::from(high)] = chunk;
        self.strokes.roots.push(high);
        self.retire(old_chunk, &old, &slots);
    }

    fn store_tail(&mut self, tail: &Slots, old: u16) -> Option<u16> {
        if old & TAIL != 0 && read(&self.pools.tails[usize::from(old & !TAIL)]) == *tail {
            return Some(old);
        }
        uniform(tail).or_else(|| {
            let chunk = self.tails.take()?;
            write(&self.pools.tails[usize::from(chunk)], tail);
            self.strokes.written.tails.push(chunk);
            Some(chunk | TAIL)
        })
    }

    fn store_middle(&mut self, slots: &Slots) -> Option<u16> {
        let leaf = uniform(slots);
        if let Some((chunk, users)) = leaf.and_then(|leaf| self.shared.get_mut(&leaf)) {
            *users += 1;
            return Some(*chunk);
        }
        let chunk = self.middles.take()?;
        write(&self.pools.middles[usize::from(chunk)], slots);
        self.strokes.written.middles.push(chunk);
        self.shared.extend(leaf.map(|leaf| (leaf, (chunk, 1))));
        Some(chunk)
    }

    fn retire(&mut self, chunk: u16, old: &Slots, new: &Slots) {
        if old.iter().fold(0, |all, slot| all | slot) & TAIL != 0 {
            let gone = old.iter().zip(new).filter(|(old, new)| **old & TAIL != 0 && old != new);
            self.strokes.retired.tails.extend(gone.map(|(old, _)| old & !TAIL));
        }
        if let Some(leaf) = uniform(old)
            && let Some((_, users)) = self.shared.get_mut(&leaf)
        {
            *users -= 1;
            if *users > 0 {
                return;
            }
            self.shared.remove(&leaf);
        }
        self.strokes.retired.middles.push(chunk);
    }
}
