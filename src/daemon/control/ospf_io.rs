//! OSPF packets in and out: from the workers and the raw sockets, and to the raw sockets.

use crate::dataplane::punt::diverted::{Diverted, datagram_of};
use crate::host::sockets::datagram::{self, Arrival, DatagramSocket, Departure};
use crate::net::datagram::Datagram;
use crate::net::{Family, IfIndex, Time};
use crate::ospf::wire::{all_d_routers, all_spf_routers};
use crate::ospf::{InterfaceId, Received};
use crate::routing::Router;
use std::collections::{BTreeMap, BTreeSet};
use std::net::SocketAddr;
use std::os::fd::AsFd;
use std::sync::Arc;
use std::task::Poll;

/// From each source, between two looks at the timers.
const SLICE: usize = 32;
const VIRTUAL_LINK_TTL: u8 = 64;

pub struct OspfIo {
    /// A kernel without IPv6 has only the one for IPv4.
    sockets: BTreeMap<Family, DatagramSocket>,
    diverted: Arc<Diverted>,
    /// By interface and incarnation, as an interface that is made again is in no group.
    memberships: BTreeMap<(IfIndex, u64, Family), socket2::Socket>,
    buffer: Vec<u8>,
}

/// Second handles on the raw sockets, to wait on between turns.
pub struct Watcher(Vec<tokio::net::UdpSocket>);

impl Watcher {
    /// Returns when a packet has come since the last call. The turn that follows reads it.
    pub async fn news(&self) {
        let is_ready = |context: &mut std::task::Context<'_>| {
            self.0.iter().any(|socket| socket.poll_recv_ready(context).is_ready())
        };
        std::future::poll_fn(|context| if is_ready(context) { Poll::Ready(()) } else { Poll::Pending }).await;
        for socket in &self.0 {
            let _ =
                socket.try_io(tokio::io::Interest::READABLE, || Err::<(), _>(std::io::ErrorKind::WouldBlock.into()));
        }
    }
}

fn deliver(router: &mut Router, now: Time, interface: IfIndex, packet: &[u8]) {
    if let Some(Datagram { source, destination, payload, .. }) = datagram_of(packet) {
        router.receive(now, Received { interface, source, destination, payload });
    }
}

impl OspfIo {
    pub fn new(diverted: Arc<Diverted>, vrf: Option<IfIndex>) -> std::io::Result<Self> {
        let mut sockets = BTreeMap::from([(Family::Ipv4, DatagramSocket::ospf(Family::Ipv4, vrf)?)]);
        sockets.extend(DatagramSocket::ospf(Family::Ipv6, vrf).map(|socket| (Family::Ipv6, socket)));
        Ok(Self { sockets, diverted, memberships: BTreeMap::new(), buffer: vec![0; 1 << 16] })
    }

    pub fn watcher(&self) -> std::io::Result<Watcher> {
        let watch =
            |socket: &DatagramSocket| tokio::net::UdpSocket::from_std(socket.as_fd().try_clone_to_owned()?.into());
        self.sockets.values().map(watch).collect::<Result<_, _>>().map(Watcher)
    }

    /// Returns whether more may be waiting.
    pub fn receive(&mut self, router: &mut Router, now: Time) -> bool {
        for (interface, packet) in std::iter::from_fn(|| self.diverted.pop()).take(SLICE) {
            deliver(router, now, interface, &packet);
        }
        let mut has_more = false;
        for socket in self.sockets.values() {
            has_more |= (0..SLICE).all(|_| {
                let Some(Arrival { interface, source, destination, bytes, .. }) = socket.receive(&mut self.buffer)
                else {
                    return false;
                };
                match Family::of(source) {
                    Family::Ipv4 => deliver(router, now, interface, bytes),
                    Family::Ipv6 => router.receive(now, Received { interface, source, destination, payload: bytes }),
                }
                true
            });
        }
        has_more || !self.diverted.is_empty()
    }

    pub fn transmit(&self, router: &mut Router) {
        while let Some(packet) = router.poll_transmit() {
            let Some(socket) = self.sockets.get(&Family::of(packet.source)) else { continue };
            let sent = socket.send(&Departure {
                interface: packet.interface,
                source: packet.source,
                destination: SocketAddr::new(packet.destination, 0),
                ttl: if packet.routed { VIRTUAL_LINK_TTL } else { 1 },
                routed: packet.routed,
                bytes: &packet.payload,
            });
            // Any other failure is a lost packet, or a link that we are about to hear of.
            if let Some(error) = sent.err().filter(|error| error.raw_os_error() == Some(libc::EPERM)) {
                tracing::warn!(
                    "{}: the firewall refuses OSPF packets that we send: {error}",
                    router.link_name(packet.interface)
                );
            }
        }
    }

    /// Both groups on every interface that speaks: the protocol ignores what is not meant for it.
    pub fn join_groups(&mut self, router: &Router) {
        let speaking = router.ospf().flat_map(|ospf| ospf.interfaces()).filter(|interface| interface.listens());
        let link = |id| if let InterfaceId::Link(index) = id { router.links.get(&index) } else { None };
        let wanted = BTreeSet::from_iter(
            speaking
                .filter_map(|it| link(it.id()).map(|link| (link.index, link.incarnation, it.version().transport()))),
        );
        // Old sockets go first: closing one leaves the groups on whatever interface now has its index.
        self.memberships.retain(|key, _| wanted.contains(key));
        for key @ (index, _, family) in wanted {
            if !self.memberships.contains_key(&key) {
                let joined = datagram::join(index, [all_spf_routers(family), all_d_routers(family)]);
                let warn =
                    |error: &_| tracing::warn!("{}: cannot join the OSPF groups: {error}", router.link_name(index));
                self.memberships.extend(joined.inspect_err(warn).map(|socket| (key, socket)));
            }
        }
    }
}
