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
    pub(super) length: u16,
    pub(super) ttl: u8,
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

/// Where TCP has its flags.
pub const TCP_FLAGS: usize = 13;

impl Key {
    /// `start` is the first bytes of the transport header. Neither they nor the flags count where a packet has none.
    #[inline(always)]
    pub fn of(
        is_ipv6: bool,
        addresses: [u128; 2],
        dscp: u8,
        (protocol, fragment): (u8, Fragment),
        start: [u8; 4],
        tcp_flags: u8,
    ) -> Self {
        let [a, b, c, d] = start;
        let ports = match protocol {
            _ if fragment == Fragment::Later || transport_bytes(protocol) == 0 => [NO_PORTS; 2],
            1 | 58 => [a, b].map(u32::from),
            _ => [[a, b], [c, d]].map(|port| u16::from_be_bytes(port).into()),
        };
        Self { addresses, ports, kind: kind(protocol, tcp_flags, fragment), length: 0, ttl: 0, dscp, is_ipv6 }
    }

    /// `length` is that of the IP packet.
    #[inline(always)]
    pub fn with_extents(self, length: u16, ttl: u8) -> Self {
        Self { length, ttl, ..self }
    }

    #[inline(always)]
    pub fn length(&self) -> u16 {
        self.length
    }

    /// For a test that has no packet. `None` if the transport header is too short.
    #[cfg(feature = "internals")]
    pub fn new(
        is_ipv6: bool,
        addresses: [u128; 2],
        protocol: u8,
        dscp: u8,
        fragment: Fragment,
        transport: &[u8],
    ) -> Option<Self> {
        let (start, flags) =
            (transport.first_chunk().copied().unwrap_or_default(), transport.get(TCP_FLAGS).map_or(0, |it| *it));
        let is_whole = fragment == Fragment::Later || transport.len() >= transport_bytes(protocol);
        is_whole.then(|| Self::of(is_ipv6, addresses, dscp, (protocol, fragment), start, flags))
    }
}
