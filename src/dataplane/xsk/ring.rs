//! The rings of an AF_XDP socket. Each has one producer and one consumer, and the kernel is one of them.

use memmap2::{MmapOptions, MmapRaw};
use std::marker::PhantomData;
use std::os::fd::{AsRawFd, BorrowedFd};
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

/// A frame, or part of one, in the UMEM.
#[derive(Clone, Copy, Debug, Default, bytemuck::Pod, bytemuck::Zeroable)]
#[repr(C)]
pub struct Descriptor {
    pub address: u64,
    pub length: u32,
    pub options: u32,
}

impl Descriptor {
    /// In `options`: the frame goes on in the next descriptor.
    pub const CONTINUED: u32 = 1;

    pub fn is_continued(&self) -> bool {
        self.options & Self::CONTINUED != 0
    }
}

pub struct Ring<T> {
    memory: MmapRaw,
    offsets: libc::xdp_ring_offset,
    size: u32,
    /// How many items this side has pushed or popped, modulo 2³².
    position: u32,
    /// The same for the other side, as last read. Reading it costs a cache miss whenever it has moved.
    peer: u32,
    items: PhantomData<T>,
}

impl<T: bytemuck::Pod> Ring<T> {
    /// # Safety
    /// The socket has a ring of `size` items of `T` at `page`, laid out as `offsets` says.
    pub(super) unsafe fn map(
        socket: BorrowedFd<'_>,
        page: u64,
        offsets: libc::xdp_ring_offset,
        size: u32,
    ) -> std::io::Result<Self> {
        let length = offsets.desc as usize + size as usize * size_of::<T>();
        let memory = MmapOptions::new().offset(page).len(length).populate().map_raw(socket.as_raw_fd())?;
        Ok(Self { memory, offsets, size, position: 0, peer: 0, items: PhantomData })
    }

    #[inline(always)]
    fn word(&self, offset: u64) -> &AtomicU32 {
        // SAFETY: the kernel gave the offset of an aligned word in the mapping, which lives as long as `self`.
        unsafe { AtomicU32::from_ptr(self.memory.as_mut_ptr().add(offset as usize).cast()) }
    }

    /// The items from our position on, as the parts before and after the ring's end.
    #[inline(always)]
    fn window(&self, count: usize) -> [(*mut T, usize); 2] {
        let start = (self.position & (self.size - 1)) as usize;
        let first = count.min(self.size as usize - start);
        let items = self.memory.as_mut_ptr().wrapping_add(self.offsets.desc as usize).cast::<T>();
        [(items.wrapping_add(start), first), (items, count - first)]
    }

    pub fn position(&self) -> u32 {
        self.position
    }

    /// For a producer: how many items the consumer has taken, modulo 2³².
    #[inline]
    pub fn consumed(&mut self) -> u32 {
        self.peer = self.word(self.offsets.consumer).load(Acquire);
        self.peer
    }

    /// For a consumer: how many items there are to take.
    #[inline]
    pub fn waiting(&mut self) -> usize {
        self.peer = self.word(self.offsets.producer).load(Acquire);
        self.lead(self.peer, self.position)
    }

    fn lead(&self, producer: u32, consumer: u32) -> usize {
        producer.wrapping_sub(consumer).min(self.size) as usize
    }

    /// Whether the kernel looks at this ring only after a system call.
    pub fn needs_wakeup(&self) -> bool {
        self.word(self.offsets.flags).load(Relaxed) & libc::XDP_RING_NEED_WAKEUP != 0
    }

    /// For a producer: adds as many of `items` as fit, and says how many that was.
    #[inline]
    pub fn push(&mut self, items: &[T]) -> usize {
        if self.lead(self.position, self.peer) + items.len() > self.size as usize {
            self.consumed();
        }
        let count = items.len().min(self.size as usize - self.lead(self.position, self.peer));
        let [(first, before), (second, after)] = self.window(count);
        // SAFETY: both parts lie in the mapping, and the consumer has released them.
        unsafe {
            first.copy_from_nonoverlapping(items.as_ptr(), before);
            second.copy_from_nonoverlapping(items.as_ptr().add(before), after);
        }
        self.position = self.position.wrapping_add(count as u32);
        self.word(self.offsets.producer).store(self.position, Release);
        count
    }

    /// For a consumer: copies the oldest items into `items`, and says how many. They stay in the ring.
    #[inline]
    pub fn peek(&mut self, items: &mut [T]) -> usize {
        let count = if self.lead(self.peer, self.position) < items.len() { self.waiting() } else { items.len() };
        let count = count.min(items.len());
        let [(first, before), (second, after)] = self.window(count);
        // SAFETY: both parts lie in the mapping, the producer has published them, and any bytes are a `T`.
        unsafe {
            first.copy_to_nonoverlapping(items.as_mut_ptr(), before);
            second.copy_to_nonoverlapping(items.as_mut_ptr().add(before), after);
        }
        count
    }

    /// For a consumer: takes out items that it has seen with [`Self::peek`].
    #[inline]
    pub fn release(&mut self, count: usize) {
        self.position = self.position.wrapping_add(count as u32);
        self.word(self.offsets.consumer).store(self.position, Release);
    }
}
