//! Samples of the IP packets that reach the kernel's own stack, by whichever interface.

use crate::net::IfIndex;
use nix::sys::socket::{self as sys, LinkAddr, MsgFlags, setsockopt, sockopt};
use socket2::{Domain, SockFilter, Socket, Type};
use std::io::{self, IoSliceMut};
use std::os::fd::AsRawFd;

const TYPES: [u16; 2] = [libc::ETH_P_IP as u16, libc::ETH_P_IPV6 as u16];
const BUFFER_BYTES: usize = 4 << 20;
/// Of an IP packet.
const KEPT: usize = 114;

pub struct Arrived {
    pub ingress: IfIndex,
    /// Both are with an Ethernet header, which has the source that the packet came from, if any.
    pub length: usize,
    pub frame: Vec<u8>,
}

/// A socket for one protocol hears a packet once, on the VLAN, bond or bridge that it is routed from.
pub struct KernelSamples([Socket; 2]);

impl KernelSamples {
    /// Of one packet in `rate`.
    pub fn open(rate: u32) -> io::Result<Self> {
        let open = |ether_type: u16| {
            let socket =
                Socket::new(Domain::PACKET, Type::DGRAM.nonblocking(), Some(i32::from(ether_type.to_be()).into()))?;
            let _ = setsockopt(&socket, sockopt::RcvBufForce, &BUFFER_BYTES);
            io::Result::Ok(socket)
        };
        let samples = Self([open(TYPES[0])?, open(TYPES[1])?]);
        samples.set_rate(rate)?;
        // Until now they have heard every packet.
        samples.take(BUFFER_BYTES / 256);
        Ok(samples)
    }

    pub fn set_rate(&self, rate: u32) -> io::Result<()> {
        let step = |code: u32, skips: u8, value: u32| SockFilter::new(code as u16, skips, 0, value);
        let program = [
            step(libc::BPF_LD | libc::BPF_W | libc::BPF_ABS, 0, (libc::SKF_AD_OFF + libc::SKF_AD_RANDOM) as u32),
            step(libc::BPF_JMP | libc::BPF_JGT, 1, u32::MAX / rate),
            step(libc::BPF_RET, 0, u32::MAX),
            step(libc::BPF_RET, 0, 0),
        ];
        self.0.iter().try_for_each(|socket| socket.attach_filter(&program))
    }

    /// Up to `most` of each family.
    pub fn take(&self, most: usize) -> Vec<Arrived> {
        let receive = |socket: &Socket, ether_type: u16| {
            let mut packet = [0; KEPT];
            let mut parts = [IoSliceMut::new(&mut packet)];
            let message = sys::recvmsg::<LinkAddr>(socket.as_raw_fd(), &mut parts, None, MsgFlags::MSG_TRUNC).ok()?;
            let (from, length) = (message.address?, message.bytes);
            let source = from.addr().filter(|_| from.halen() == 6).unwrap_or_default();
            let frame = [&[0; 6][..], &source, &ether_type.to_be_bytes(), &packet[..length.min(KEPT)]].concat();
            Some(Arrived { ingress: IfIndex(from.ifindex() as u32), length: length + libc::ETH_HLEN as usize, frame })
        };
        self.0
            .iter()
            .zip(TYPES)
            .flat_map(|(socket, kind)| std::iter::from_fn(move || receive(socket, kind)).take(most))
            .collect()
    }
}
