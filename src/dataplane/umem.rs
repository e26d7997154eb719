//! The memory that holds the packets of every port.

use super::ring::Descriptor;
use memmap2::{Advice, MmapOptions, MmapRaw};

pub const FRAME_SIZE: usize = 2048;
/// What a frame holds after the kernel's headroom.
pub const FRAME_ROOM: usize = FRAME_SIZE - 256;
const HUGE_PAGE: usize = 2 << 20;

pub struct Umem {
    memory: MmapRaw,
}

impl Umem {
    /// On reserved huge pages if there are enough, else on transparent ones if the kernel has them.
    pub fn new(frames: usize) -> std::io::Result<Self> {
        let length = (frames.max(1) * FRAME_SIZE).next_multiple_of(HUGE_PAGE);
        let memory = MmapOptions::new().len(length).huge(Some(21)).map_anon().or_else(|_| {
            let memory = MmapOptions::new().len(length).map_anon()?;
            let _ = memory.advise(Advice::HugePage);
            std::io::Result::Ok(memory)
        })?;
        Ok(Self { memory: memory.into() })
    }

    /// The address of every frame.
    pub fn frames(&self) -> impl ExactSizeIterator<Item = u64> + use<> {
        (0..self.memory.len()).step_by(FRAME_SIZE).map(|address| address as u64)
    }

    pub(super) fn span(&self) -> (u64, u64) {
        (self.memory.as_ptr() as u64, self.memory.len() as u64)
    }

    /// The frame that an address from a ring lies in.
    pub fn frame_of(address: u64) -> u64 {
        address & !(FRAME_SIZE as u64 - 1)
    }

    /// # Safety
    /// The kernel gave `descriptor` on a receive ring of this memory, and until the frame goes back
    /// on a ring the caller makes no other use of it.
    #[inline(always)]
    #[expect(clippy::mut_from_ref, reason = "frames are owned one by one, as the rings hand them over")]
    pub unsafe fn bytes(&self, descriptor: &Descriptor) -> &mut [u8] {
        // SAFETY: the kernel keeps a descriptor within its frame, which the caller owns.
        unsafe {
            let start = self.memory.as_mut_ptr().add(descriptor.address as usize);
            std::arch::x86_64::_mm_prefetch::<{ std::arch::x86_64::_MM_HINT_ET0 }>(start.cast());
            std::slice::from_raw_parts_mut(start, descriptor.length as usize)
        }
    }
}

/// Asks for transparent huge pages under a large table. Without them it only misses the TLB more.
pub fn prefer_huge_pages<T>(table: &T) {
    let start = std::ptr::from_ref(table).addr();
    let first_page = start & !4095;
    // SAFETY: the advice changes no byte, and every page in the range is mapped.
    unsafe { libc::madvise(first_page as *mut _, start + size_of::<T>() - first_page, libc::MADV_HUGEPAGE) };
}
