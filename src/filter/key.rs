//! What a filter knows of a packet.

pub use super::image::{Fragment, TRANSPORT_BYTES};

use super::image::{FRAGMENT_SHIFT, NO_PORTS, PORT_BYTES, TCP_KINDS};

pub const TCP: u8 = 6;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Key {
    /// The source and the destination.
    pub(super) addresses: [u128; 2],
    pub(super) ports: [u32; 2],
    pub(super) kind: u32,
    pub(super) dscp: u8,
    pub(super) is_ipv6: bool,
}

/// How much of its transport header a packet must have, unless it is a later fragment.
pub const fn transport_bytes(protocol: u8) -> usize {
    match protocol {
        TCP => TRANSPORT_BYTES,
        1 | 17 | 58 | 132 => PORT_BYTES,
        _ => 0,
    }
}

pub(super) fn kind(protocol: u8, tcp_flags: u8, fragment: Fragment) -> u32 {
    let is_tcp = protocol == TCP && fragment != Fragment::Later;
    (fragment as u32) << FRAGMENT_SHIFT | if is_tcp { TCP_KINDS + u32::from(tcp_flags) } else { protocol.into() }
}

impl Key {
    /// `None` if the transport header is too short.
    #[inline(always)]
    pub fn new(
        is_ipv6: bool,
        addresses: [u128; 2],
        protocol: u8,
        dscp: u8,
        fragment: Fragment,
        transport: &[u8],
    ) -> Option<Self> {
        let needed = if fragment == Fragment::Later { 0 } else { transport_bytes(protocol) };
        let (ports, tcp_flags) = match *transport.get(..needed)? {
            [kind, code, ..] if [1, 58].contains(&protocol) => ([kind, code].map(u32::from), 0),
            [a, b, c, d, ref rest @ ..] => {
                ([[a, b], [c, d]].map(|it| u16::from_be_bytes(it).into()), *rest.get(9).unwrap_or(&0))
            }
            _ => ([NO_PORTS; 2], 0),
        };
        Some(Self { addresses, ports, kind: kind(protocol, tcp_flags, fragment), dscp, is_ipv6 })
    }
}
