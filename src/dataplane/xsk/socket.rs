//! An AF_XDP socket on one queue, as its receiving and its transmitting half.

use super::ring::{Descriptor, Ring};
use super::umem::Umem;
use crate::net::IfIndex;
use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags};
use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, FromRawFd, OwnedFd};
use std::sync::Arc;
use std::time::{Duration, Instant};

/// Linux 6.17 and later: how many descriptors one call sends in copy mode.
const XDP_MAX_TX_SKB_BUDGET: i32 = 9;
/// The kernel lets go of a closed socket's queue in the background.
const REBIND_PATIENCE: Duration = Duration::from_secs(5);

#[derive(Clone, Copy, Debug)]
pub struct Options {
    pub zero_copy: bool,
    pub multi_buffer: bool,
    /// Of the receive ring, a power of two. The transmitting rings are half as large.
    pub ring_size: u32,
}

pub struct Receiver {
    pub socket: Arc<OwnedFd>,
    pub ring: Ring<Descriptor>,
    pub fill: Ring<u64>,
}

pub struct Transmitter {
    socket: Arc<OwnedFd>,
    pub ring: Ring<Descriptor>,
    pub completions: Ring<u64>,
}

fn set_option<T>(socket: BorrowedFd<'_>, level: i32, name: i32, value: &T) -> io::Result<()> {
    let (value, size) = (std::ptr::from_ref(value).cast(), size_of::<T>() as u32);
    // SAFETY: the kernel reads `size` bytes of `value`.
    Errno::result(unsafe { libc::setsockopt(socket.as_raw_fd(), level, name, value, size) })?;
    Ok(())
}

fn option<const WORDS: usize>(socket: BorrowedFd<'_>, name: i32) -> io::Result<[u64; WORDS]> {
    let (mut words, mut size) = ([0; WORDS], 8 * WORDS as u32);
    // SAFETY: the kernel writes at most `size` bytes of `words`.
    let result =
        unsafe { libc::getsockopt(socket.as_raw_fd(), libc::SOL_XDP, name, words.as_mut_ptr().cast(), &mut size) };
    Ok(Errno::result(result).map(|_| words)?)
}

/// The packets that the socket lost for want of a frame or of room in its ring.
pub fn ring_drops(socket: BorrowedFd<'_>) -> u64 {
    option::<6>(socket, libc::XDP_STATISTICS).map_or(0, |[no_frame, _, _, no_room, ..]| no_frame + no_room)
}

fn new_socket() -> io::Result<OwnedFd> {
    Ok(socket2::Socket::new(libc::AF_XDP.into(), socket2::Type::RAW, None)?.into())
}

/// A socket that receives nothing. The kernel takes it out of every map when this process ends, however it does.
pub fn lifeline() -> io::Result<OwnedFd> {
    /// A process's descriptors are released from the highest down, and each bound socket takes milliseconds.
    const ABOVE_THE_OTHERS: i32 = 4000;
    let socket = new_socket()?;
    set_option(socket.as_fd(), libc::SOL_XDP, libc::XDP_RX_RING, &1u32)?;
    let higher = nix::fcntl::fcntl(&socket, nix::fcntl::FcntlArg::F_DUPFD_CLOEXEC(ABOVE_THE_OTHERS));
    // SAFETY: the descriptor is new, and nothing else owns it.
    Ok(higher.map_or(socket, |higher| unsafe { OwnedFd::from_raw_fd(higher) }))
}

/// `frames` go on the fill ring. Each socket registers the memory for itself: one that shared another's
/// registration would inherit its mode.
pub fn open(
    interface: IfIndex,
    queue: u32,
    umem: &Umem,
    options: Options,
    frames: &[u64],
) -> io::Result<(Receiver, Transmitter)> {
    let socket = Arc::new(new_socket()?);
    let fd = socket.as_fd();
    let address = libc::sockaddr_xdp {
        sxdp_family: libc::AF_XDP as u16,
        sxdp_flags: libc::XDP_USE_NEED_WAKEUP
            | if options.zero_copy { libc::XDP_ZEROCOPY } else { libc::XDP_COPY }
            | if options.multi_buffer { libc::XDP_USE_SG } else { 0 },
        sxdp_ifindex: interface.0,
        sxdp_queue_id: queue,
        sxdp_shared_umem_fd: 0,
    };
    let ((addr, len), chunk_size) = (umem.span(), umem.frame_size as u32);
    let region = libc::xdp_umem_reg { addr, len, chunk_size, headroom: 0, flags: 0, tx_metadata_len: 0 };
    set_option(fd, libc::SOL_XDP, libc::XDP_UMEM_REG, &region)?;
    let (receiving, transmitting) = (options.ring_size, options.ring_size / 2);
    let filling = frames.len().next_power_of_two() as u32;
    set_option(fd, libc::SOL_XDP, libc::XDP_RX_RING, &receiving)?;
    set_option(fd, libc::SOL_XDP, libc::XDP_UMEM_FILL_RING, &filling)?;
    set_option(fd, libc::SOL_XDP, libc::XDP_TX_RING, &transmitting)?;
    set_option(fd, libc::SOL_XDP, libc::XDP_UMEM_COMPLETION_RING, &transmitting)?;
    let offsets = option::<16>(fd, libc::XDP_MMAP_OFFSETS)?;
    let [rx, tx, fill, completion] = [0, 4, 8, 12].map(|at| libc::xdp_ring_offset {
        producer: offsets[at],
        consumer: offsets[at + 1],
        desc: offsets[at + 2],
        flags: offsets[at + 3],
    });
    // SAFETY: the rings were just made with these sizes, and the kernel gave their layouts in this order.
    let (mut receiver, transmitter) = unsafe {
        let ring = Ring::map(fd, libc::XDP_PGOFF_RX_RING as u64, rx, receiving)?;
        let fill = Ring::map(fd, libc::XDP_UMEM_PGOFF_FILL_RING, fill, filling)?;
        let receiver = Receiver { socket: socket.clone(), ring, fill };
        let ring = Ring::map(fd, libc::XDP_PGOFF_TX_RING as u64, tx, transmitting)?;
        let completions = Ring::map(fd, libc::XDP_UMEM_PGOFF_COMPLETION_RING, completion, transmitting)?;
        (receiver, Transmitter { socket: socket.clone(), ring, completions })
    };
    receiver.fill.push(frames);
    bind(fd, &address)?;
    // Both only make copy mode faster.
    let _ = set_option(fd, libc::SOL_XDP, XDP_MAX_TX_SKB_BUDGET, &transmitting);
    let _ = set_option(fd, libc::SOL_SOCKET, libc::SO_SNDBUFFORCE, &(transmitting * 2 * chunk_size));
    Ok((receiver, transmitter))
}

fn bind(socket: BorrowedFd<'_>, address: &libc::sockaddr_xdp) -> io::Result<()> {
    let (started, size) = (Instant::now(), size_of_val(address) as u32);
    loop {
        // SAFETY: the kernel reads `size` bytes of `address`.
        match Errno::result(unsafe { libc::bind(socket.as_raw_fd(), std::ptr::from_ref(address).cast(), size) }) {
            Err(Errno::EBUSY) if started.elapsed() < REBIND_PATIENCE => std::thread::sleep(Duration::from_millis(5)),
            result => return Ok(result.map(drop)?),
        }
    }
}

impl Receiver {
    pub fn prefer_busy_polling(&self, budget: i32) -> io::Result<()> {
        let options = [(libc::SO_PREFER_BUSY_POLL, 1), (libc::SO_BUSY_POLL, 20), (libc::SO_BUSY_POLL_BUDGET, budget)];
        options.iter().try_for_each(|(name, value)| set_option(self.socket.as_fd(), libc::SOL_SOCKET, *name, value))
    }

    /// The frames that went on the fill ring and have not come back.
    pub fn held(&self) -> usize {
        self.fill.position().wrapping_sub(self.ring.position()) as usize
    }

    /// Runs the driver's receive loop.
    pub fn wake(&self) {
        let _ = nix::sys::socket::recv(self.socket.as_raw_fd(), &mut [], nix::sys::socket::MsgFlags::MSG_DONTWAIT);
    }
}

impl Transmitter {
    /// The frames that went on the ring and have not come back.
    pub fn held(&self) -> usize {
        self.ring.position().wrapping_sub(self.completions.position()) as usize
    }

    /// Has the kernel send what is on the ring. In copy mode a call may send only a part and fail with `EAGAIN`,
    /// or stop with `EBUSY` after a frame that the driver dropped.
    pub fn kick(&self) -> nix::Result<()> {
        nix::sys::socket::send(self.socket.as_raw_fd(), &[], nix::sys::socket::MsgFlags::MSG_DONTWAIT).map(drop)
    }

    /// With busy polling, a kick runs only the driver's receive loop, and some NICs transmit in another. This
    /// wakes both.
    pub fn wake(&self) {
        let _ = nix::poll::poll(&mut [PollFd::new(self.socket.as_fd(), PollFlags::POLLOUT)], 0u8);
    }
}
