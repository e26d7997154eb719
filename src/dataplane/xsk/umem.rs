//! The memory that holds the packets of one lane.

use super::ring::Descriptor;
use crate::forward::ROOM;
use memmap2::{Advice, MmapOptions, MmapRaw};

const HUGE_PAGE: usize = 2 << 20;

pub struct Umem {
    memory: MmapRaw,
    frames: usize,
    pub frame_size: usize,
}

impl Umem {
    /// On reserved huge pages if there are enough, else on transparent ones if the kernel has them.
    pub fn new(frames: usize, frame_size: usize) -> std::io::Result<Self> {
        let length = frames.max(1) * frame_size;
        let memory =
            MmapOptions::new().len(length.next_multiple_of(HUGE_PAGE)).huge(Some(21)).map_anon().or_else(|_| {
                let memory = MmapOptions::new().len(length).map_anon()?;
                let _ = memory.advise(Advice::HugePage);
                std::io::Result::Ok(memory)
            })?;
        Ok(Self { memory: memory.into(), frames, frame_size })
    }

    /// Asks for its pages to come from one NUMA node. It has none until a socket registers it.
    pub fn prefer_node(&self, node: u32) {
        let (nodes, bits) = (1u64.checked_shl(node).unwrap_or(0), u64::BITS + 1);
        // SAFETY: the kernel reads one word of nodes, and the policy changes no byte of the mapping.
        unsafe {
            libc::syscall(
                libc::SYS_mbind,
                self.memory.as_ptr(),
                self.memory.len(),
                libc::MPOL_PREFERRED,
                &nodes,
                u64::from(bits),
                0u64,
            )
        };
    }

    /// The address of every frame.
    pub fn frames(&self) -> impl ExactSizeIterator<Item = u64> + use<> {
        (0..self.frames * self.frame_size).step_by(self.frame_size).map(|address| address as u64)
    }

    pub(super) fn span(&self) -> (u64, u64) {
        (self.memory.as_ptr() as u64, (self.frames * self.frame_size) as u64)
    }

    /// # Safety
    /// `descriptor` lies within a frame of this memory that is on no ring, and until the frame goes
    /// back on one the caller makes no other use of it.
    #[inline(always)]
    #[expect(clippy::mut_from_ref, reason = "frames are owned one by one, as the rings hand them over")]
    pub unsafe fn bytes(&self, descriptor: &Descriptor) -> &mut [u8] {
        // SAFETY: the descriptor is within its frame, which the caller owns.
        unsafe {
            let start = self.memory.as_mut_ptr().add(descriptor.address as usize);
            std::arch::x86_64::_mm_prefetch::<{ std::arch::x86_64::_MM_HINT_ET0 }>(start.cast());
            std::slice::from_raw_parts_mut(start, descriptor.length as usize)
        }
    }

    /// Like [`Self::bytes`], with the pipeline's room before them.
    ///
    /// # Safety
    /// As for that, and `descriptor` is from a receive ring, where the kernel leaves more room than that.
    #[inline(always)]
    #[expect(clippy::mut_from_ref, reason = "frames are owned one by one, as the rings hand them over")]
    pub unsafe fn with_room(&self, descriptor: &Descriptor) -> &mut [u8] {
        // SAFETY: the room is within the same frame.
        unsafe {
            let length = self.bytes(descriptor).len();
            std::slice::from_raw_parts_mut(
                self.memory.as_mut_ptr().add(descriptor.address as usize - ROOM),
                ROOM + length,
            )
        }
    }
}

/// Asks for transparent huge pages under a large table. Without them it only misses the TLB more.
pub fn prefer_huge_pages<T: ?Sized>(table: &T) {
    let start = std::ptr::from_ref(table).addr();
    let first_page = start & !4095;
    // SAFETY: the advice changes no byte, and every page in the range is mapped.
    unsafe { libc::madvise(first_page as *mut _, start + size_of_val(table) - first_page, libc::MADV_HUGEPAGE) };
}

/// The frames that are on no ring.
pub struct Frames {
    pub free: Vec<u64>,
    mask: u64,
}

impl Frames {
    /// None at first, with room for all those of `umem`.
    pub fn of(umem: &Umem) -> Self {
        Self { free: Vec::with_capacity(umem.frames().len()), mask: !(umem.frame_size as u64 - 1) }
    }

    /// Takes addresses anywhere within the frames.
    #[inline]
    pub fn recycle(&mut self, addresses: impl IntoIterator<Item = u64>) {
        let mask = self.mask;
        self.free.extend(addresses.into_iter().map(|address| address & mask));
    }
}
