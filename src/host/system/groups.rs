//! Groups of users, and those of the process at the other end of a socket.

#![allow(unsafe_code)]

use anyhow::{Context, Result};
use std::os::fd::{AsRawFd, BorrowedFd};

/// By its name or its number.
pub fn find(name: &str) -> Result<u32> {
    let by_name = nix::unistd::Group::from_name(name).ok().flatten().map(|group| group.gid.as_raw());
    by_name.or(name.parse().ok().filter(|id| *id != u32::MAX)).with_context(|| format!("there is no group {name:?}"))
}

/// The supplementary groups that it had when it connected.
pub fn of_peer(socket: BorrowedFd<'_>) -> Vec<u32> {
    const MOST: usize = 1 << 16;
    let mut groups = vec![0; MOST];
    let mut bytes = size_of_val(&groups[..]) as libc::socklen_t;
    // SAFETY: `bytes` is the length of the buffer, and the kernel writes no more than that.
    let status = unsafe {
        libc::getsockopt(
            socket.as_raw_fd(),
            libc::SOL_SOCKET,
            libc::SO_PEERGROUPS,
            groups.as_mut_ptr().cast(),
            &raw mut bytes,
        )
    };
    groups.truncate(if status == 0 { bytes as usize / size_of::<u32>() } else { 0 });
    groups
}
