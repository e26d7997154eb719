//! TCP and UDP packets of either family, as a host sends them and as another reads them.

use crate::network::Host;
use crate::traffic::{Datagram, Frame, Ipv6Packet, checksum};
use std::net::{IpAddr, SocketAddr};

pub const TCP: u8 = 6;
pub const UDP: u8 = 17;
pub const FIN: u8 = 0x01;
pub const SYN: u8 = 0x02;
pub const RESET: u8 = 0x04;
pub const ACK: u8 = 0x10;

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Packet {
    pub source: SocketAddr,
    pub destination: SocketAddr,
    pub protocol: u8,
    pub flags: u8,
    /// Its sequence number, and the one that it acknowledges.
    pub numbers: [u32; 2],
    pub data: usize,
}

fn octets(address: IpAddr) -> Vec<u8> {
    match address {
        IpAddr::V4(address) => address.octets().to_vec(),
        IpAddr::V6(address) => address.octets().to_vec(),
    }
}

impl Packet {
    pub fn new(protocol: u8, source: SocketAddr, destination: SocketAddr) -> Self {
        Self { source, destination, protocol, flags: ACK, numbers: [1, 1], data: 0 }
    }

    fn transport(&self) -> Vec<u8> {
        let (ports, numbers) =
            ([self.source.port(), self.destination.port()].map(u16::to_be_bytes), self.numbers.map(u32::to_be_bytes));
        let (rest, field) = match self.protocol {
            TCP => ([numbers.as_flattened(), &[0x50, self.flags, 0xff, 0xff, 0, 0, 0, 0]].concat(), 16),
            _ => ([&(8 + self.data as u16).to_be_bytes()[..], &[0, 0]].concat(), 6),
        };
        let mut bytes = [ports.as_flattened(), &rest, &Vec::from_iter((0..self.data).map(|at| at as u8))].concat();
        let addresses = [octets(self.source.ip()), octets(self.destination.ip())].concat();
        let sum =
            checksum(&[&addresses[..], &[0, self.protocol], &(bytes.len() as u16).to_be_bytes(), &bytes].concat());
        bytes[field..field + 2]
            .copy_from_slice(&if sum == 0 && self.protocol == UDP { 0xffff } else { sum }.to_be_bytes());
        bytes
    }

    /// `piece` is the most that one of its fragments holds.
    pub fn in_pieces(&self, host: &Host, piece: Option<usize>) -> Vec<Frame> {
        let (payload, id) = (self.transport(), self.numbers[0]);
        match (self.source.ip(), self.destination.ip()) {
            (IpAddr::V4(source), IpAddr::V4(destination)) => {
                let whole = Datagram { id: id as u16, ..Datagram::new(source, destination, self.protocol, payload) };
                host.frames(&piece.map_or(vec![whole.clone()], |piece| whole.fragments(piece)))
            }
            (IpAddr::V6(source), IpAddr::V6(destination)) => {
                let size = piece.unwrap_or(payload.len());
                let part = |(place, bytes): (usize, &[u8])| {
                    let packet = Ipv6Packet::new(source, destination, self.protocol, bytes.to_vec());
                    let [high, low] =
                        ((place * size) as u16 | u16::from((place + 1) * size < payload.len())).to_be_bytes();
                    let packet = if piece.is_some() {
                        packet.behind(44, [high, low, 0, 0, (id >> 8) as u8, id as u8])
                    } else {
                        packet
                    };
                    packet.frame(host.gateway, host.sender.mac)
                };
                payload.chunks(size).enumerate().map(part).collect()
            }
            _ => panic!("{self:?} has two families"),
        }
    }

    /// The source and the destination of an untagged frame of TCP or UDP.
    pub fn ends_of(frame: &Frame) -> [SocketAddr; 2] {
        let bytes = &frame.0[14..];
        let (addresses, ports): ([IpAddr; 2], _) = match bytes[0] >> 4 {
            4 => ([12, 16].map(|at| (*bytes[at..].first_chunk::<4>().unwrap()).into()), 20),
            _ => ([8, 24].map(|at| (*bytes[at..].first_chunk::<16>().unwrap()).into()), 40),
        };
        [0, 1].map(|side| {
            SocketAddr::new(addresses[side], u16::from_be_bytes(*bytes[ports + 2 * side..].first_chunk().unwrap()))
        })
    }
}

/// The address with a number behind a host, with a port.
pub fn at(is_ipv6: bool, host: usize, number: u8, port: u16) -> SocketAddr {
    let (ipv4, ipv6) = (crate::network::behind(host, number.into()), crate::ipv6::behind(host as u16, number.into()));
    SocketAddr::new(if is_ipv6 { ipv6.into() } else { ipv4.into() }, port)
}

/// The router's own address on its first port.
pub fn of_router(is_ipv6: bool, port: u16) -> SocketAddr {
    SocketAddr::new(if is_ipv6 { "2001:db8::1" } else { "10.0.0.1" }.parse().unwrap(), port)
}
