//! Which packets a capture wants, and a copy of one.

use super::shared::{ANY, CaptureFilter, as_read};
use crate::forward::{Outcome, headers};
use crate::net::{DEFAULT_PREFIX, Family, IfIndex};
use ipnet::IpNet;
use std::net::IpAddr;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

pub(super) const QUEUE_LENGTH: usize = 4096;

/// A packet must meet every condition. Addresses and ports match in either direction.
#[derive(Clone, Copy, Debug, Default)]
pub struct Filter {
    pub net: Option<IpNet>,
    pub protocol: Option<u8>,
    pub port: Option<u16>,
}

/// A packet's addresses and protocol, and its transport header if that starts with ports.
fn flow_of(frame: &[u8]) -> Option<([IpAddr; 2], u8, &[u8])> {
    let frame = headers::past_tags(frame);
    if let Some((ip, payload)) = headers::parse_ipv6(frame) {
        return Some((
            ip.addresses().map(|it| (*it).into()),
            ip.next_header(),
            if ip.has_ports() { payload } else { &[] },
        ));
    }
    let (ip, payload) = headers::parse(frame)?;
    let addresses = [ip.source(), ip.destination()].map(|address| address.to_be_bytes().into());
    Some((addresses, ip.protocol(), if ip.has_ports() && !ip.is_later_fragment() { payload } else { &[] }))
}

impl Filter {
    /// IPv4's default route stands for every frame.
    fn narrowing_net(&self) -> Option<IpNet> {
        self.net.filter(|net| *net != DEFAULT_PREFIX)
    }

    /// The same rule as `filter_matches` in `ebpf/capture.h`.
    pub fn matches(&self, frame: &[u8]) -> bool {
        let net = self.narrowing_net();
        if (net, self.protocol, self.port) == (None, None, None) {
            return true;
        }
        let Some((addresses, protocol, transport)) = flow_of(frame) else { return false };
        let ports = transport.first_chunk::<4>();
        net.is_none_or(|net| addresses.iter().any(|address| net.contains(address)))
            && self.protocol.is_none_or(|wanted| wanted == protocol)
            && self.port.is_none_or(|port| ports.is_some_and(|ports| ports.as_chunks().0.contains(&port.to_be_bytes())))
    }

    pub(super) fn store(self, shared: &CaptureFilter, slots: u64, interface: Option<u16>) {
        let net = self.net.unwrap_or(DEFAULT_PREFIX);
        for (words, address) in [(&shared.network, net.network()), (&shared.mask, net.netmask())] {
            words.iter().zip(as_read(address)).for_each(|(to, word)| to.store(word, Relaxed));
        }
        shared.slots.store(slots, Relaxed);
        shared.interface.store(interface.map_or(ANY, u32::from), Relaxed);
        shared.version.store(self.narrowing_net().map_or(0, |net| if net.addr().is_ipv4() { 4 } else { 6 }), Relaxed);
        shared.protocol.store(self.protocol.map_or(ANY, u32::from), Relaxed);
        shared.port.store(self.port.map_or(ANY, u32::from), Relaxed);
    }

    /// The one that is stored, if it applies to the port in this slot.
    pub(super) fn load(shared: &CaptureFilter, slot: u8) -> Option<Self> {
        let family = if shared.version.load(Relaxed) == 6 { Family::Ipv6 } else { Family::Ipv4 };
        let [network, mask] = [&shared.network, &shared.mask]
            .map(|words| family.address(words.each_ref().map(|word| word.load(Relaxed).to_le_bytes()).as_flattened()));
        (shared.slots.load(Relaxed) >> slot & 1 == 1).then(|| Self {
            net: IpNet::with_netmask(network, mask).ok(),
            protocol: shared.protocol.load(Relaxed).try_into().ok(),
            port: shared.port.load(Relaxed).try_into().ok(),
        })
    }
}

/// A frame as it arrived.
pub struct Captured {
    /// By the monotonic clock.
    pub time: Duration,
    pub interface: IfIndex,
    pub outcome: Outcome,
    pub length: usize,
    pub frame: Vec<u8>,
}

pub fn monotonic_time() -> Duration {
    nix::time::ClockId::CLOCK_MONOTONIC.now().map(Duration::from).unwrap_or_default()
}
