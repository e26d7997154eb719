//! How a table that takes more than one write is changed as a whole. `begin_reading` in `ebpf/lib/base.h` is the reader.

use bytemuck::{Pod, Zeroable};
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Acquire, Release};

include!("layout.rs");

impl Banks {
    pub fn generation(&self) -> u64 {
        self.generation.load(Acquire)
    }

    pub fn in_use(&self) -> usize {
        self.generation() as usize & 1
    }

    /// Has `fill` write the idle bank, and then puts that in use. Only the table's one writer may call it.
    pub fn publish<T>(&self, fill: impl FnOnce(usize) -> T) -> T {
        let filled = fill(self.in_use() ^ 1);
        self.generation.fetch_add(1, Release);
        filled
    }
}
