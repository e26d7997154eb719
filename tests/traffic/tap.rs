//! Packet sockets: whole frames onto an interface, and off it.

use super::{Frame, Mac};
use anyhow::{Context, Result};
use nix::errno::Errno;
use nix::sys::socket::{self, ControlMessageOwned, LinkAddr, MsgFlags, MultiHeaders, sockopt};
use socket2::{Domain, Protocol, Socket, Type};
use std::io::{IoSlice, IoSliceMut};
use std::os::fd::AsRawFd;
use std::time::{Duration, Instant};

fn open(interface: &str, protocol: u16) -> Result<(Socket, LinkAddr)> {
    let address = nix::ifaddrs::getifaddrs()?
        .filter(|entry| entry.interface_name == interface)
        .find_map(|entry| entry.address?.as_link_addr().copied())
        .with_context(|| format!("there is no interface {interface}"))?;
    let socket = Socket::new(Domain::PACKET, Type::RAW, Some(Protocol::from(i32::from(protocol.to_be()))))?;
    socket::bind(socket.as_raw_fd(), &address)?;
    Ok((socket, address))
}

pub struct Sender {
    socket: Socket,
    pub mac: Mac,
    pub index: u32,
}

impl Sender {
    pub fn open(interface: &str) -> Result<Self> {
        let (socket, address) = open(interface, 0)?;
        Ok(Self { socket, mac: address.addr().context("not an Ethernet interface")?, index: address.ifindex() as u32 })
    }

    /// Returns how many frames the link took: it stops at the first that finds no room or no carrier.
    pub fn offer(&self, frames: &[Frame]) -> usize {
        let slices: Vec<_> = frames.iter().map(|frame| [IoSlice::new(&frame.0)]).collect();
        let mut headers = MultiHeaders::<()>::preallocate(frames.len(), None);
        let nowhere = vec![None; frames.len()];
        match socket::sendmmsg(self.socket.as_raw_fd(), &mut headers, &slices, nowhere, [], MsgFlags::empty()) {
            Ok(sent) => sent.count(),
            Err(Errno::ENOBUFS | Errno::ENETDOWN) => 0,
            Err(error) => panic!("sending frames: {error}"),
        }
    }

    /// Sends every frame, waiting for room on the link.
    pub fn send(&self, mut frames: &[Frame]) {
        let deadline = Instant::now() + Duration::from_secs(30);
        while !frames.is_empty() {
            assert!(Instant::now() < deadline, "the link does not take {:?}", frames[0]);
            let taken = self.offer(frames);
            if taken == 0 {
                std::thread::sleep(Duration::from_millis(1));
            }
            frames = &frames[taken..];
        }
    }

    /// Repeats `frames` as fast as one thread can, and returns how many the link took.
    pub fn flood(&self, frames: &[Frame], time: Duration, most: u64) -> u64 {
        let deadline = Instant::now() + time;
        let batches = frames.chunks(64).cycle().take(most as usize / 64);
        batches.take_while(|_| Instant::now() < deadline).map(|batch| self.offer(batch) as u64).sum()
    }
}

/// Keeps the frames that arrive on an interface, from when it is opened.
pub struct Tap {
    socket: Socket,
    index: usize,
}

impl Tap {
    pub fn open(interface: &str) -> Result<Self> {
        let (socket, address) = open(interface, libc::ETH_P_ALL as u16)?;
        socket::setsockopt(&socket, sockopt::RcvBufForce, &(64 << 20))?;
        socket.set_nonblocking(true)?;
        Ok(Self { socket, index: address.ifindex() })
    }

    /// Like [`Self::drain`], but each has the outer tag again that the kernel takes out of a frame.
    #[allow(unsafe_code)]
    pub fn drain_tagged(&self) -> Vec<Frame> {
        const AUXILIARY_DATA: i32 = 8;
        let (socket, on) = (self.socket.as_raw_fd(), 1);
        // SAFETY: the option is one integer.
        assert_eq!(unsafe { libc::setsockopt(socket, libc::SOL_PACKET, AUXILIARY_DATA, (&raw const on).cast(), 4) }, 0);
        let (mut frames, mut buffer) = (Vec::new(), vec![0; 1 << 16]);
        loop {
            let (mut control, mut parts) = ([0; 64], [IoSliceMut::new(&mut buffer)]);
            let message = match socket::recvmsg::<LinkAddr>(socket, &mut parts, Some(&mut control), MsgFlags::empty()) {
                Err(Errno::ENETDOWN) => continue,
                Err(Errno::EAGAIN) => return frames,
                message => message.expect("a frame"),
            };
            let Some(ControlMessageOwned::Unknown(data)) = message.cmsgs().unwrap().next() else { panic!("no tag") };
            let [id, protocol] = [16, 18].map(|at| u16::from_ne_bytes([data.data_bytes[at], data.data_bytes[at + 1]]));
            let (length, is_incoming) = (message.bytes, message.address.unwrap().pkttype() != libc::PACKET_OUTGOING);
            let frame = Frame(buffer[..length].to_vec());
            frames.extend(is_incoming.then(|| if protocol == 0 { frame } else { frame.tagged(protocol, id) }));
        }
    }

    /// The frames that have arrived since the last call.
    pub fn drain(&self) -> Vec<Frame> {
        let (mut frames, mut buffer) = (Vec::new(), vec![0; 1 << 16]);
        loop {
            match socket::recvfrom::<LinkAddr>(self.socket.as_raw_fd(), &mut buffer) {
                Ok((length, Some(from))) if from.pkttype() != libc::PACKET_OUTGOING && from.ifindex() == self.index => {
                    frames.push(Frame(buffer[..length].to_vec()));
                }
                Ok(_) | Err(Errno::ENETDOWN) => (),
                Err(Errno::EAGAIN) => return frames,
                Err(error) => panic!("receiving frames: {error}"),
            }
        }
    }
}
