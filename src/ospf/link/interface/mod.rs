//! The interface data structure (§9), its state machine (§9.3) and its timers.
//!
//! The other files of this folder hold the procedures for each type of packet.

mod adjacency;
mod description;
mod flooding;
mod hello;
mod parallel;
mod receive;
mod restart;
mod send;
mod standby;
mod update;

use super::delayed_acks::DelayedAcks;
use super::election::{Elected, name_of};
use super::flood_queue::FloodQueue;
use super::hello_timer::HelloTimer;
use super::neighbor::Neighbor;
use super::neighbor_state::{NeighborChange, NeighborEvent, NeighborState};
use super::problems::Problems;
use super::settings::InterfaceSettings;
use crate::config::{AreaType, NetworkType, OspfInterface};
use crate::net::datagram::{IPV4_HEADER_LEN, IPV6_HEADER_LEN};
use crate::net::{Address, AreaId, RouterId, Time, earliest};
use crate::ospf::database::{Database, InterfaceId, Scope};
use crate::ospf::wire::{Envelope, Flooding, LinkType, LsType, Options, Packet, RouterLink, Version, all_spf_routers};
use crate::ospf::{auth, auth_trailer};
use serde::{Deserialize, Serialize};
use std::collections::VecDeque;
use std::net::{IpAddr, Ipv4Addr};

/// §9.1.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum InterfaceState {
    Down,
    Loopback,
    /// Its network is advertised, but it sends and receives no packets.
    Passive,
    /// Another interface of this router speaks for it on the same link.
    Standby,
    Waiting,
    #[serde(rename = "Point-to-Point")]
    PointToPoint,
    #[serde(rename = "DROther")]
    Other,
    Backup,
    #[serde(rename = "DR")]
    Designated,
}

impl std::fmt::Display for InterfaceState {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.serialize(f)
    }
}

#[derive(Clone, Debug)]
pub struct Interface {
    id: InterfaceId,
    settings: InterfaceSettings,
    state: InterfaceState,
    elected: Elected,
    neighbors: Vec<Neighbor>,
    problems: Problems,
    router_id: RouterId,
    area_type: AreaType,
    hello_timer: HelloTimer,
    wait_timer: Option<Time>,
    /// The active interface, and when its silence ends the standing by.
    standby: Option<(InterfaceId, Time)>,
    holds_back: bool,
    delayed_acks: DelayedAcks,
    flood_queue: FloodQueue,
    /// A NeighborChange is scheduled, so that the two state machines never nest.
    election_due: bool,
    /// What the router's own LSAs say about this interface may be out of date.
    links_changed: bool,
    next_dd_sequence: u32,
    changes: Vec<NeighborChange>,
    outbox: VecDeque<(IpAddr, Packet)>,
}

impl Interface {
    pub(in crate::ospf::link) fn new(
        now: Time,
        id: InterfaceId,
        settings: InterfaceSettings,
        router_id: RouterId,
        area_type: AreaType,
        dd_sequence: u32,
    ) -> Self {
        let mut interface = Self {
            id,
            settings,
            state: InterfaceState::Down,
            elected: Elected::default(),
            neighbors: Vec::new(),
            problems: Problems::default(),
            router_id,
            area_type,
            hello_timer: HelloTimer::default(),
            wait_timer: None,
            standby: None,
            holds_back: false,
            delayed_acks: DelayedAcks::default(),
            flood_queue: FloodQueue::default(),
            election_due: false,
            links_changed: true,
            next_dd_sequence: dd_sequence,
            changes: Vec::new(),
            outbox: VecDeque::new(),
        };
        if interface.settings.running {
            interface.come_up(now);
        }
        interface
    }

    /// InterfaceUp.
    fn come_up(&mut self, now: Time) {
        self.state = match self.config() {
            _ if self.settings.loopback => InterfaceState::Loopback,
            config if config.passive || self.is_silenced_by_host_address() => InterfaceState::Passive,
            _ if !self.is_multi_access() => InterfaceState::PointToPoint,
            config if config.priority == 0 => InterfaceState::Other,
            _ => InterfaceState::Waiting,
        };
        if self.speaks() {
            self.hello_timer.schedule(now);
        }
        self.wait_timer = (self.state == InterfaceState::Waiting).then(|| now + self.config().dead());
        self.add_configured_neighbors(now);
    }

    fn add_configured_neighbors(&mut self, now: Time) {
        for configured in self.config().neighbors.clone() {
            if self.speaks() && self.neighbors.iter().all(|neighbor| neighbor.address() != configured.address) {
                let index = self.add_neighbor(now, configured.address, configured.priority);
                if !self.is_multi_access() || (self.config().priority > 0 && configured.priority > 0) {
                    self.neighbor_event(now, index, NeighborEvent::Start);
                }
            }
        }
    }

    fn add_neighbor(&mut self, now: Time, address: IpAddr, priority: u8) -> usize {
        // A large step, so that a neighbor which returns is not sent sequence numbers of its last adjacency.
        self.next_dd_sequence = self.next_dd_sequence.wrapping_add(1 << 17);
        self.neighbors.push(Neighbor::new(now, address, priority, self.next_dd_sequence));
        self.neighbors.len() - 1
    }

    /// Takes on settings that can change without dropping an adjacency.
    pub fn adjust(&mut self, now: Time, settings: InterfaceSettings) {
        self.election_due |= settings.config.priority != self.config().priority;
        self.settings = settings;
        self.links_changed = true;
        self.add_configured_neighbors(now);
        self.hello_timer.hurry(now);
    }

    pub fn id(&self) -> InterfaceId {
        self.id
    }

    pub fn settings(&self) -> &InterfaceSettings {
        &self.settings
    }

    pub fn state(&self) -> InterfaceState {
        self.state
    }

    pub fn neighbors(&self) -> &[Neighbor] {
        &self.neighbors
    }

    pub fn problems(&self) -> &Problems {
        &self.problems
    }

    pub fn area_type(&self) -> AreaType {
        self.area_type
    }

    pub fn designated(&self) -> Option<Ipv4Addr> {
        self.elected.designated
    }

    pub fn backup(&self) -> Option<Ipv4Addr> {
        self.elected.backup
    }

    /// Why these settings would take the adjacencies down, if they would.
    pub fn reset_by(&self, settings: &InterfaceSettings, area_type: AreaType) -> Option<&'static str> {
        self.settings.reset_by(settings).or((self.area_type != area_type).then_some("the area's type changed"))
    }

    /// InterfaceDown. If the link still `has_carrier`, a last Hello tells the neighbors.
    pub fn shut_down(&mut self, now: Time, cause: &'static str, has_carrier: bool) {
        self.every_neighbor_event(now, NeighborEvent::Kill(cause));
        self.outbox.clear();
        if self.speaks() && self.settings.running && has_carrier {
            self.send_goodbye(now);
        }
    }

    /// Hands over the transitions of neighbors since the last call. Returns whether our LSAs need a review.
    pub(in crate::ospf::link) fn take_changes(&mut self, each: impl FnMut(NeighborChange)) -> bool {
        self.changes.drain(..).for_each(each);
        std::mem::take(&mut self.links_changed)
    }

    pub fn name(&self) -> &str {
        &self.settings.name
    }

    pub fn config(&self) -> &OspfInterface {
        &self.settings.config
    }

    pub fn area(&self) -> AreaId {
        self.config().area
    }

    pub fn address(&self) -> IpAddr {
        self.settings.address.local
    }

    pub fn version(&self) -> Version {
        self.settings.version
    }

    /// What the election knows this router by.
    pub fn election_name(&self) -> Ipv4Addr {
        name_of(self.address(), self.router_id)
    }

    /// What our router-LSA names the interface by: its address, or its index where that would not do.
    pub fn link_data(&self) -> Ipv4Addr {
        let is_numbered = !self.settings.unnumbered || self.is_virtual();
        crate::net::ipv4(self.address()).filter(|_| is_numbered).unwrap_or(self.settings.interface_id.into())
    }

    fn all_spf_routers(&self) -> IpAddr {
        all_spf_routers(self.version().transport())
    }

    pub fn is_up(&self) -> bool {
        self.state != InterfaceState::Down
    }

    /// Whether it sends and receives packets.
    pub fn speaks(&self) -> bool {
        self.listens() && self.state != InterfaceState::Standby
    }

    /// Whether it receives at least Hellos.
    pub fn listens(&self) -> bool {
        !matches!(self.state, InterfaceState::Down | InterfaceState::Loopback | InterfaceState::Passive)
    }

    /// Whether its network is to be left out of the LSAs (RFC 6860).
    pub fn is_hidden(&self) -> bool {
        self.config().prefix_suppression && self.listens()
    }

    /// The advertised addresses in whose networks the other routers are too. In OSPFv2 that is only the first.
    pub fn shared_addresses(&self) -> impl Iterator<Item = &Address> {
        let count = if self.version() == Version::Two { usize::from(!self.settings.unnumbered) } else { usize::MAX };
        self.settings.advertised().take(count)
    }

    /// Whether it is passive only because its /32 address leaves no room for a neighbor.
    pub fn is_silenced_by_host_address(&self) -> bool {
        let settings = &self.settings;
        self.shares_subnet() && settings.address.is_host() && !settings.loopback && !settings.config.passive
    }

    /// Whether the neighbors must have addresses in our subnet, and the same mask (§8.2, §10.5).
    fn shares_subnet(&self) -> bool {
        let is_host_route = self.settings.address.subnet.prefix_len() == 32;
        self.version() == Version::Two && !self.is_point_to_point() && (self.is_multi_access() || !is_host_route)
    }

    /// Hellos do not state the network type. A mismatch shows only in whether the neighbor names a designated router.
    pub fn network_type_mismatch(&self, now: Time, neighbor: &Neighbor, database: &Database) -> Option<&'static str> {
        if !self.is_multi_access() {
            let cause = match self.is_point_to_point() {
                true => "its network type is broadcast or NBMA, ours point-to-point: no route will use the link",
                false => "its network type is broadcast or NBMA, ours point-to-multipoint: no route will use the link",
            };
            // FRR also names one on a point-to-point link, once it has helped a restart. Its router-LSA tells.
            let is_to_us = |link: &RouterLink| {
                let is_here = self.version() == Version::Two || link.neighbor_interface == self.settings.interface_id;
                link.link_type == LinkType::POINT_TO_POINT && RouterId::from(link.id) == self.router_id && is_here
            };
            let theirs = || database.router(Scope::Area(self.area()), self.version(), neighbor.router_id());
            let links_back = || theirs().is_some_and(|lsa| lsa.links.iter().any(is_to_us));
            let has_had_time = now - neighbor.since() > self.config().retransmit().min(self.config().dead());
            return neighbor.designated().filter(|_| has_had_time && !links_back()).map(|_| cause);
        }
        // On a broadcast network the election precedes the adjacency, so by now its hellos would name the winner.
        let has_had_time = neighbor.is_full() && now - neighbor.since() > self.config().dead();
        (has_had_time && neighbor.designated().is_none()).then_some(
"its network type is point-to-point or point-to-multipoint, ours broadcast or NBMA: no route will use the link",
)
    }

    pub fn is_virtual(&self) -> bool {
        matches!(self.id, InterfaceId::Virtual { .. })
    }

    /// Whether the network elects a designated router.
    pub fn is_multi_access(&self) -> bool {
        matches!(self.config().network, NetworkType::Broadcast | NetworkType::Nbma)
    }

    /// A virtual link counts as point-to-point.
    pub fn is_point_to_point(&self) -> bool {
        self.config().network == NetworkType::PointToPoint
    }

    fn is_designated_or_backup(&self, election_name: Ipv4Addr) -> bool {
        [self.elected.designated, self.elected.backup].contains(&Some(election_name))
    }

    pub fn options(&self) -> Options {
        Options::in_area(self.version(), self.area_type)
    }

    /// The options of Hellos and Database Descriptions.
    fn packet_options(&self) -> Options {
        self.options()
            .with(Options::AUTH_TRAILER, self.version() != Version::Two && self.config().authentication.is_some())
    }

    /// Where an LSA of this type is kept, unless it has no business on this interface.
    pub fn scope_of(&self, ls_type: LsType) -> Option<Scope> {
        match ls_type.flooding()? {
            Flooding::Link => Some(Scope::Link(self.id)),
            Flooding::Area => {
                (ls_type != LsType::NSSA || self.area_type == AreaType::Nssa).then_some(Scope::Area(self.area()))
            }
            Flooding::As => (self.area_type == AreaType::Normal).then_some(Scope::As),
        }
    }

    /// §13.3: whether it is eligible for flooding in `scope`.
    pub fn carries(&self, scope: Scope) -> bool {
        match scope {
            Scope::Link(id) => id == self.id,
            Scope::Area(area) => area == self.area(),
            Scope::As => self.area_type == AreaType::Normal && !self.is_virtual(),
        }
    }

    /// The bytes of packet body that fit without fragmentation.
    fn room(&self) -> usize {
        let auth = self.config().authentication.as_ref();
        let around = match self.version() {
            Version::Two => IPV4_HEADER_LEN + auth::trailer_len(auth),
            Version::Three(_) => IPV6_HEADER_LEN + auth_trailer::len(auth),
        };
        let overhead = around + Envelope::header_len(self.version());
        (self.settings.mtu.min(u16::MAX.into()) as usize).saturating_sub(overhead)
    }

    /// Does what is due, and forgets the neighbors that are gone.
    pub(in crate::ospf::link) fn run_timers(&mut self, now: Time, database: &mut Database) {
        let due = |timer: Option<Time>| timer.is_some_and(|at| at <= now);
        if due(self.standby.map(|(_, until)| until)) {
            self.take_over(now);
        }
        for index in 0..self.neighbors.len() {
            if due(self.neighbors[index].expiry()) {
                self.neighbor_event(now, index, NeighborEvent::Kill("the dead interval passed without a hello"));
            }
        }
        let configured = &self.settings.config.neighbors;
        self.neighbors.retain(|neighbor| {
            neighbor.state() != NeighborState::Down
                || configured.iter().any(|listed| listed.address == neighbor.address())
        });
        self.run_election_if_due(now);
        if due(self.hello_timer.deadline()) {
            self.send_hellos(now);
        }
        for index in 0..self.neighbors.len() {
            if due(self.neighbors[index].exchange().deadline()) {
                self.exchange_timed_out(now, index);
            }
            self.send_requests(now, index);
        }
        self.send_updates(now, database);
        if due(self.delayed_acks.deadline()) {
            self.send_delayed_acks();
        }
    }

    pub(in crate::ospf::link) fn deadline(&self) -> Option<Time> {
        let unhandled = (self.links_changed || self.election_due).then_some(Time::START);
        let own = [
            unhandled,
            self.hello_timer.deadline(),
            self.wait_timer,
            self.standby.map(|(_, until)| until),
            self.delayed_acks.deadline(),
            self.update_deadline(),
        ];
        earliest(own.into_iter().chain(self.neighbors.iter().map(Neighbor::deadline)))
    }
}
