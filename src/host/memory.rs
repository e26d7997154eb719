//! Giving freed memory back to the kernel.

#![allow(unsafe_code)]

/// The allocator keeps what is freed amid what is still in use, such as the queues of a large database exchange.
pub fn give_back() {
    #[cfg(target_env = "gnu")]
    // SAFETY: it only releases pages that hold no allocation.
    unsafe {
        libc::malloc_trim(0)
    };
}
