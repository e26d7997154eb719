//! The sockets of OSPF and BFD, which name the interface of every packet in and out.

use super::netlink;
use crate::net::IfIndex;
use crate::net::ipv4::PROTOCOL_OSPF;
use nix::sys::socket::{self as sys, ControlMessage, ControlMessageOwned, MsgFlags, SockaddrIn, setsockopt, sockopt};
use socket2::{Domain, InterfaceIndexOrAddress, Socket, Type};
use std::io::{self, IoSlice, IoSliceMut};
use std::net::{Ipv4Addr, SocketAddrV4};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, RawFd};
use std::time::Duration;

/// The precedence of routing protocols (RFC 2328 A.1).
const INTERNETWORK_CONTROL: u32 = 0xc0;
const BUFFER_BYTES: usize = 4 << 20;

pub struct DatagramSocket(Socket);

pub struct Arrival<'a> {
    pub interface: IfIndex,
    pub source: Ipv4Addr,
    pub ttl: u8,
    /// From a raw socket, with the IP header.
    pub bytes: &'a [u8],
}

pub struct Departure<'a> {
    pub interface: IfIndex,
    pub source: Ipv4Addr,
    pub destination: SocketAddrV4,
    pub ttl: u8,
    /// The destination is beyond the link.
    pub routed: bool,
    pub bytes: &'a [u8],
}

impl DatagramSocket {
    fn new(kind: Type, protocol: i32) -> io::Result<Self> {
        let socket = Socket::new(Domain::IPV4, kind.nonblocking(), Some(protocol.into()))?;
        socket.set_tos_v4(INTERNETWORK_CONTROL)?;
        socket.set_multicast_loop_v4(false)?;
        setsockopt(&socket, sockopt::Ipv4PacketInfo, &true)?;
        setsockopt(&socket, sockopt::Ipv4RecvTtl, &true)?;
        setsockopt(&socket, sockopt::RcvBufForce, &BUFFER_BYTES)
            .or_else(|_| socket.set_recv_buffer_size(BUFFER_BYTES))?;
        setsockopt(&socket, sockopt::SndBufForce, &BUFFER_BYTES)
            .or_else(|_| socket.set_send_buffer_size(BUFFER_BYTES))?;
        Ok(Self(socket))
    }

    pub fn ospf() -> io::Result<Self> {
        Self::new(Type::RAW, PROTOCOL_OSPF.into())
    }

    pub fn udp(port: u16) -> io::Result<Self> {
        let socket = Self::new(Type::DGRAM, libc::IPPROTO_UDP)?;
        socket.0.bind(&SocketAddrV4::new(Ipv4Addr::UNSPECIFIED, port).into())?;
        Ok(socket)
    }

    /// `None` when nothing is waiting.
    pub fn receive<'a>(&self, buffer: &'a mut [u8]) -> Option<Arrival<'a>> {
        let (mut control, mut parts) = ([0; 128], [IoSliceMut::new(buffer)]);
        let message =
            sys::recvmsg::<SockaddrIn>(self.as_raw_fd(), &mut parts, Some(&mut control), MsgFlags::empty()).ok()?;
        let (mut interface, mut ttl) = (IfIndex(0), 0);
        for control in message.cmsgs().ok()? {
            match control {
                ControlMessageOwned::Ipv4PacketInfo(info) => interface = IfIndex(info.ipi_ifindex as u32),
                ControlMessageOwned::Ipv4Ttl(value) => ttl = value as u8,
                _ => {}
            }
        }
        let (source, length) = (message.address?.ip(), message.bytes);
        Some(Arrival { interface, source, ttl, bytes: buffer.get(..length)? })
    }

    pub fn send(&self, departure: &Departure<'_>) -> io::Result<()> {
        let in_addr = |address: Ipv4Addr| libc::in_addr { s_addr: u32::from(address).to_be() };
        let info = libc::in_pktinfo {
            ipi_ifindex: if departure.routed { 0 } else { departure.interface.0 as i32 },
            ipi_spec_dst: in_addr(departure.source),
            ipi_addr: in_addr(Ipv4Addr::UNSPECIFIED),
        };
        let control = [ControlMessage::Ipv4PacketInfo(&info), ControlMessage::Ipv4Ttl(&departure.ttl.into())];
        let flags = MsgFlags::from_bits_retain(if departure.routed { 0 } else { libc::MSG_DONTROUTE });
        let destination = SockaddrIn::from(departure.destination);
        sys::sendmsg(self.as_raw_fd(), &[IoSlice::new(departure.bytes)], &control, flags, Some(&destination))?;
        Ok(())
    }
}

impl AsRawFd for DatagramSocket {
    fn as_raw_fd(&self) -> RawFd {
        self.0.as_raw_fd()
    }
}

impl AsFd for DatagramSocket {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

/// Keeps an interface in multicast groups. One socket can join only 20, so each interface has its own.
pub fn join(interface: IfIndex, groups: &[Ipv4Addr]) -> io::Result<Socket> {
    let socket = Socket::new(Domain::IPV4, Type::DGRAM, None)?;
    groups
        .iter()
        .try_for_each(|group| socket.join_multicast_v4_n(group, &InterfaceIndexOrAddress::Index(interface.0)))?;
    Ok(socket)
}

/// Hears the frames that the kernel sends.
pub struct Sent(Socket);

impl Sent {
    pub fn open() -> io::Result<Self> {
        let every_protocol = i32::from((libc::ETH_P_ALL as u16).to_be());
        let socket = Socket::new(Domain::PACKET, Type::RAW.nonblocking(), Some(every_protocol.into()))?;
        let packet_type = (libc::SKF_AD_OFF + libc::SKF_AD_PKTTYPE) as u32;
        socket.attach_filter(&netlink::word_filter(packet_type, libc::PACKET_OUTGOING.into(), true))?;
        setsockopt(&socket, sockopt::ReceiveTimestampns, &true)?;
        let _ = setsockopt(&socket, sockopt::RcvBufForce, &BUFFER_BYTES);
        Ok(Self(socket))
    }

    /// The next frame's interface, whole length and date.
    pub fn receive(&self, buffer: &mut [u8]) -> Option<(IfIndex, usize, Duration)> {
        let (mut control, mut parts) = ([0; 64], [IoSliceMut::new(buffer)]);
        let message =
            sys::recvmsg::<sys::LinkAddr>(self.0.as_raw_fd(), &mut parts, Some(&mut control), MsgFlags::MSG_TRUNC)
                .ok()?;
        let ControlMessageOwned::ScmTimestampns(time) = message.cmsgs().ok()?.next()? else { return None };
        Some((IfIndex(message.address?.ifindex() as u32), message.bytes, time.into()))
    }
}
