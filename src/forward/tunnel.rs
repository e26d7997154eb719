//! A tunnel as Linux has it, and the headers that follow from that for one of its endpoints.

use super::headers::{ETHERNET, UDP, field, ipv6_field};
use super::stations::{self, Endpoint, Receipt};
use crate::net::datagram::{IPV4_HEADER_LEN, IPV6_HEADER_LEN};
use crate::net::{IfIndex, MacAddr, octets};
use std::net::IpAddr;

pub const IPIP: u8 = 4;
pub const IPV6_IN_IP: u8 = 41;
pub const GRE: u8 = 47;
pub const DESTINATION_OPTIONS: u8 = 60;
pub const GRE_CHECKSUM: u16 = 0x8000;
pub const GRE_KEY: u16 = 0x2000;
/// The destination options that limit further encapsulation (RFC 2473 §5.1).
pub const LIMIT_BYTES: usize = 8;
pub const PPPOE_BYTES: usize = 8;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Encapsulation {
    /// IPIP, SIT and their kin over IPv6.
    #[default]
    Ip,
    /// Each is for what comes in, and then for what goes out.
    Gre {
        flags: [u16; 2],
        keys: [u32; 2],
    },
    /// The source ports run from the first to before the last. Without any, they are the machine's.
    Vxlan {
        id: u32,
        port: u16,
        source_ports: [u16; 2],
        ageing: u32,
    },
    Pppoe,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Tunnel {
    pub encapsulation: Encapsulation,
    pub local: Option<IpAddr>,
    /// VXLAN has this one in its table, with any others.
    pub remote: Option<IpAddr>,
    /// The only interface that its packets may take.
    pub device: Option<IfIndex>,
    /// Zero if it is inherited, or else the route's.
    pub ttl: u8,
    pub class: u8,
    pub label: u32,
    pub sets_df: bool,
    pub encapsulation_limit: Option<u8>,
    /// Those of an endpoint.
    pub flags: u32,
    /// Why only the kernel can serve it. The words follow "as".
    pub obstacle: Option<String>,
}

/// What the machine decides for the packets to one remote.
#[derive(Clone, Copy, Debug)]
pub struct Outward {
    /// The source and the destination.
    pub addresses: [IpAddr; 2],
    pub ttl: u8,
    pub source_ports: [u16; 2],
    pub makes_labels: bool,
}

fn words<const N: usize>(bytes: &[u8]) -> [u32; N] {
    let mut words = [0; N];
    bytemuck::cast_slice_mut(&mut words)[..bytes.len()].copy_from_slice(bytes);
    words
}

impl Tunnel {
    /// What the outer IP header names, or an option behind it. Over IPv6, IPIP stands for both families.
    pub fn protocol(&self) -> u8 {
        match self.encapsulation {
            Encapsulation::Gre { .. } => GRE,
            Encapsulation::Vxlan { .. } => UDP,
            _ if self.flags & stations::ENDPOINT_CARRIES_IPV4 == 0 => IPV6_IN_IP,
            _ => IPIP,
        }
    }

    pub fn is_over_ipv6(&self) -> bool {
        self.local.or(self.remote).is_some_and(|address| address.is_ipv6())
    }

    /// Whether an outer packet may be one that no router fragments.
    pub fn needs_path_mtu(&self) -> bool {
        self.is_over_ipv6() || self.sets_df || self.flags & stations::ENDPOINT_INHERITS_DF != 0
    }

    /// Whether the kernel might give another the packets that this one takes for its own.
    pub fn is_rival_of(&self, other: &Self) -> bool {
        let shares_ends =
            self.remote == other.remote && self.local.zip(other.local).is_none_or(|(one, other)| one == other);
        let has_ethernet = |it: &Self| it.flags & stations::ENDPOINT_ETHERNET != 0;
        match (self.encapsulation, other.encapsulation) {
            (Encapsulation::Vxlan { id, port, .. }, Encapsulation::Vxlan { id: other_id, port: other_port, .. }) => {
                (id, port, self.is_over_ipv6()) == (other_id, other_port, other.is_over_ipv6())
            }
            (Encapsulation::Gre { keys: [key, _], .. }, Encapsulation::Gre { keys: [other_key, _], .. }) => {
                shares_ends && key == other_key && has_ethernet(self) == has_ethernet(other)
            }
            (Encapsulation::Ip, Encapsulation::Ip) => {
                shares_ends && (self.is_over_ipv6() || self.protocol() == other.protocol())
            }
            _ => false,
        }
    }

    fn ip_header(&self, outward: &Outward) -> Vec<u8> {
        let (addresses, ttl) =
            (outward.addresses.map(octets).concat(), if self.ttl == 0 { outward.ttl } else { self.ttl });
        if outward.addresses[0].is_ipv4() {
            let mut header = [&[0x45; 1][..], &[0; field::SOURCE - 1], &addresses].concat();
            (header[field::TTL], header[field::PROTOCOL]) = (ttl, self.protocol());
            header[field::FRAGMENT] = u8::from(self.sets_df) << 6;
            return header;
        }
        // Without a shim, the protocol goes by the packet.
        let next = if self.encapsulation == Encapsulation::Ip { 0 } else { self.protocol() };
        let mut header = [&(6 << 28 | self.label).to_be_bytes()[..], &[0; 4], &addresses].concat();
        header[ipv6_field::NEXT_HEADER] = self.encapsulation_limit.map_or(next, |_| DESTINATION_OPTIONS);
        header[ipv6_field::HOP_LIMIT] = ttl;
        header.extend(self.encapsulation_limit.iter().flat_map(|limit| [next, 0, 4, 1, *limit, 1, 1, 0]));
        header
    }

    /// What follows the outer IP header, and what tells a packet that comes in beside its addresses.
    fn shim(&self, is_ipv6: bool) -> (Vec<u8>, u32, [u8; 4]) {
        const TYPE_ETHERNET: u16 = 0x6558;
        let detail = |value: u16| u32::from(value.swap_bytes()) << stations::RECEIPT_DETAIL_SHIFT;
        match self.encapsulation {
            Encapsulation::Gre { flags, keys } => {
                let mut shim = [flags[1], TYPE_ETHERNET].map(u16::to_be_bytes).concat();
                shim.extend((flags[1] & GRE_CHECKSUM != 0).then_some([0; 4]).iter().flatten());
                shim.extend((flags[1] & GRE_KEY != 0).then_some(keys[1].to_be_bytes()).iter().flatten());
                (
                    shim,
                    u32::from(GRE) | detail(flags[0]),
                    if flags[0] & GRE_KEY != 0 { keys[0] } else { 0 }.to_be_bytes(),
                )
            }
            Encapsulation::Vxlan { id, port, .. } => {
                let shim = [u32::from(port), 0, 0x0800_0000, id << 8].map(u32::to_be_bytes).concat();
                (shim, u32::from(UDP) | detail(port), (id << 8).to_be_bytes())
            }
            _ => (Vec::new(), if is_ipv6 { IPV6_IN_IP } else { self.protocol() }.into(), [0; 4]),
        }
    }

    /// But for its interfaces and its limit.
    pub fn endpoint(&self, outward: &Outward) -> Endpoint {
        let ([local, remote], has_ethernet) = (outward.addresses, self.flags & stations::ENDPOINT_ETHERNET != 0);
        let (ip, (shim, kind, id)) = (self.ip_header(outward), self.shim(remote.is_ipv6()));
        let more =
            [(has_ethernet, stations::RECEIPT_ETHERNET), (ip.len() > IPV6_HEADER_LEN, stations::RECEIPT_LIMITED)];
        let [first, end] = match self.encapsulation {
            Encapsulation::Vxlan { source_ports: own @ [first, end], .. } if first < end => own,
            _ => outward.source_ports,
        };
        Endpoint {
            receipt: Receipt {
                addresses: words(&[remote, local].map(octets).concat()),
                kind: more.into_iter().filter(|(holds, _)| *holds).fold(kind, |all, (_, flag)| all | flag),
                id: u32::from_le_bytes(id),
            },
            ip: words(&ip),
            shim: words(&shim),
            flags: if outward.makes_labels { self.flags } else { self.flags & !stations::ENDPOINT_HASHES_LABEL },
            ports: [first, end.saturating_sub(first)],
            ip_bytes: ip.len() as u8,
            shim_bytes: shim.len() as u8,
            wrapping_bytes: (ip.len() + shim.len() + usize::from(has_ethernet) * ETHERNET) as u8,
            class: self.class,
            ..Endpoint::default()
        }
    }

    /// The same for a PPPoE session, on the interface with the number `underlay`.
    pub fn session(&self, id: u16, peer: MacAddr, underlay: u16) -> Endpoint {
        let [high, low] = id.to_be_bytes();
        let mut addresses = words(&peer.0);
        addresses[2] = underlay.into();
        Endpoint {
            receipt: Receipt { addresses, kind: stations::RECEIPT_PPPOE, id: id.swap_bytes().into() },
            shim: words(&[0x11, 0, high, low]),
            flags: self.flags,
            underlay,
            shim_bytes: PPPOE_BYTES as u8,
            wrapping_bytes: PPPOE_BYTES as u8,
            ..Endpoint::default()
        }
    }
}

impl Endpoint {
    pub fn has(&self, flag: u32) -> bool {
        self.flags & flag != 0
    }

    pub fn is_over_ipv6(&self) -> bool {
        usize::from(self.ip_bytes) > IPV4_HEADER_LEN
    }
}
