//! The sockets of OSPF and BFD, which name the interface of every packet in and out.

use crate::host::netlink;
use crate::net::datagram::PROTOCOL_OSPF;
use crate::net::{Family, IfIndex, is_link_local};
use nix::sys::socket::{
    self as sys, ControlMessage, ControlMessageOwned, MsgFlags, SockaddrStorage, setsockopt, sockopt,
};
use socket2::{Domain, InterfaceIndexOrAddress, Socket, Type};
use std::io::{self, IoSlice, IoSliceMut};
use std::net::{IpAddr, SocketAddr, SocketAddrV6};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, RawFd};
use std::time::Duration;

/// The precedence of routing protocols (RFC 2328 A.1).
const INTERNETWORK_CONTROL: u32 = 0xc0;
const BUFFER_BYTES: usize = 4 << 20;

pub struct DatagramSocket(Socket);

pub struct Arrival<'a> {
    pub interface: IfIndex,
    pub source: IpAddr,
    pub destination: IpAddr,
    pub ttl: u8,
    /// From a raw IPv4 socket, with the IP header.
    pub bytes: &'a [u8],
}

pub struct Departure<'a> {
    pub interface: IfIndex,
    pub source: IpAddr,
    pub destination: SocketAddr,
    pub ttl: u8,
    /// The destination is beyond the link.
    pub routed: bool,
    pub bytes: &'a [u8],
}

impl DatagramSocket {
    /// It speaks only in the `vrf`, if there is one.
    fn new(family: Family, vrf: Option<IfIndex>, kind: Type, protocol: i32) -> io::Result<Self> {
        let socket = Socket::new(domain(family), kind.nonblocking(), Some(protocol.into()))?;
        if let Some(vrf) = vrf {
            socket.bind_device_by_index_v4(std::num::NonZero::new(vrf.0))?;
        }
        if family == Family::Ipv4 {
            socket.set_tos_v4(INTERNETWORK_CONTROL)?;
            socket.set_multicast_loop_v4(false)?;
            setsockopt(&socket, sockopt::Ipv4PacketInfo, &true)?;
            setsockopt(&socket, sockopt::Ipv4RecvTtl, &true)?;
        } else {
            socket.set_tclass_v6(INTERNETWORK_CONTROL)?;
            socket.set_multicast_loop_v6(false)?;
            setsockopt(&socket, sockopt::Ipv6RecvPacketInfo, &true)?;
            setsockopt(&socket, sockopt::Ipv6RecvHopLimit, &true)?;
        }
        setsockopt(&socket, sockopt::RcvBufForce, &BUFFER_BYTES)
            .or_else(|_| socket.set_recv_buffer_size(BUFFER_BYTES))?;
        setsockopt(&socket, sockopt::SndBufForce, &BUFFER_BYTES)
            .or_else(|_| socket.set_send_buffer_size(BUFFER_BYTES))?;
        Ok(Self(socket))
    }

    pub fn ospf(family: Family, vrf: Option<IfIndex>) -> io::Result<Self> {
        Self::new(family, vrf, Type::RAW, PROTOCOL_OSPF.into())
    }

    /// A port `is_shared` if the routers of other VRFs may listen on it too. Each gets the packets of its own.
    pub fn udp(family: Family, vrf: Option<IfIndex>, port: u16, is_shared: bool) -> io::Result<Self> {
        let socket = Self::new(family, vrf, Type::DGRAM, libc::IPPROTO_UDP)?;
        socket.0.set_reuse_address(is_shared)?;
        if family == Family::Ipv6 {
            socket.0.set_only_v6(true)?;
        }
        socket.0.bind(&SocketAddr::new(family.unspecified(), port).into())?;
        Ok(socket)
    }

    /// `None` when nothing is waiting.
    pub fn receive<'a>(&self, buffer: &'a mut [u8]) -> Option<Arrival<'a>> {
        let (mut control, mut parts) = ([0; 128], [IoSliceMut::new(buffer)]);
        let message =
            sys::recvmsg::<SockaddrStorage>(self.as_raw_fd(), &mut parts, Some(&mut control), MsgFlags::empty())
                .ok()?;
        let (sender, length) = (message.address?, message.bytes);
        let source = sender
            .as_sockaddr_in()
            .map(|it| IpAddr::V4(it.ip()))
            .or(sender.as_sockaddr_in6().map(|it| it.ip().into()))?;
        let (mut interface, mut destination, mut ttl) = (0, Family::of(source).unspecified(), 0);
        for control in message.cmsgs().ok()? {
            match control {
                ControlMessageOwned::Ipv4PacketInfo(info) => {
                    (interface, destination) = (info.ipi_ifindex as u32, info.ipi_addr.s_addr.to_ne_bytes().into())
                }
                ControlMessageOwned::Ipv6PacketInfo(info) => {
                    (interface, destination) = (info.ipi6_ifindex, info.ipi6_addr.s6_addr.into())
                }
                ControlMessageOwned::Ipv4Ttl(value) | ControlMessageOwned::Ipv6HopLimit(value) => ttl = value as u8,
                _ => {}
            }
        }
        Some(Arrival { interface: IfIndex(interface), source, destination, ttl, bytes: buffer.get(..length)? })
    }

    pub fn send(&self, departure: &Departure<'_>) -> io::Result<()> {
        let (interface, ttl) = (if departure.routed { 0 } else { departure.interface.0 }, departure.ttl.into());
        let destination = SockaddrStorage::from(match departure.destination {
            SocketAddr::V6(to) if is_link_local((*to.ip()).into()) => {
                SocketAddrV6::new(*to.ip(), to.port(), 0, interface).into()
            }
            other => other,
        });
        let send = |control: [ControlMessage<'_>; 2], flags| {
            let flags = MsgFlags::from_bits_retain(flags);
            sys::sendmsg(self.as_raw_fd(), &[IoSlice::new(departure.bytes)], &control, flags, Some(&destination))
        };
        match departure.source {
            IpAddr::V4(source) => {
                let [ipi_spec_dst, ipi_addr] = [source.to_bits().to_be(), 0].map(|s_addr| libc::in_addr { s_addr });
                let info = libc::in_pktinfo { ipi_ifindex: interface as i32, ipi_spec_dst, ipi_addr };
                let flags = if departure.routed { 0 } else { libc::MSG_DONTROUTE };
                send([ControlMessage::Ipv4PacketInfo(&info), ControlMessage::Ipv4Ttl(&ttl)], flags)?
            }
            IpAddr::V6(source) => {
                let info = libc::in6_pktinfo {
                    ipi6_addr: libc::in6_addr { s6_addr: source.octets() },
                    ipi6_ifindex: interface,
                };
                send([ControlMessage::Ipv6PacketInfo(&info), ControlMessage::Ipv6HopLimit(&ttl)], 0)?
            }
        };
        Ok(())
    }
}

fn domain(family: Family) -> Domain {
    if family == Family::Ipv4 { Domain::IPV4 } else { Domain::IPV6 }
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
pub fn join(interface: IfIndex, groups: [IpAddr; 2]) -> io::Result<Socket> {
    let socket = Socket::new(domain(Family::of(groups[0])), Type::DGRAM, None)?;
    groups.iter().try_for_each(|group| match group {
        IpAddr::V4(group) => socket.join_multicast_v4_n(group, &InterfaceIndexOrAddress::Index(interface.0)),
        IpAddr::V6(group) => socket.join_multicast_v6(group, interface.0),
    })?;
    Ok(socket)
}

/// Asks for router advertisements, which may otherwise be minutes away (RFC 4861 §4.1).
pub fn solicit_routers(interface: IfIndex) -> io::Result<()> {
    const SOLICITATION: [u8; 8] = [133, 0, 0, 0, 0, 0, 0, 0];
    let all_routers = SocketAddrV6::new(std::net::Ipv6Addr::new(0xff02, 0, 0, 0, 0, 0, 0, 2), 0, 0, interface.0);
    let socket = Socket::new(Domain::IPV6, Type::RAW.nonblocking(), Some(socket2::Protocol::ICMPV6))?;
    socket.set_multicast_hops_v6(255)?;
    socket.send_to(&SOLICITATION, &all_routers.into()).map(drop)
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
