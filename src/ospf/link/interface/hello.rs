//! Sending (§9.5) and receiving (§10.5) Hello packets.

use super::{Interface, InterfaceState};
use crate::config::NetworkType;
use crate::net::{Family, Time, ipv4};
use crate::ospf::link::election::name_of;
use crate::ospf::link::neighbor::Neighbor;
use crate::ospf::link::neighbor_state::{NeighborEvent, NeighborState};
use crate::ospf::link::packets::Sender;
use crate::ospf::rejection::Rejection;
use crate::ospf::wire::{Hello, Options, Packet, Version};
use std::net::{IpAddr, Ipv4Addr};
use std::time::Duration;

const MOST_NEIGHBORS: usize = 1024;

fn area_type_name(options: Options) -> &'static str {
    match (options.has(Options::EXTERNAL), options.has(Options::NSSA)) {
        (true, false) => "normal",
        (false, false) => "stub",
        (false, true) => "nssa",
        (true, true) => "invalid",
    }
}

impl Interface {
    pub(super) fn send_hellos(&mut self, now: Time) {
        self.hello_timer.schedule(now + self.config().hello());
        let hello = self.hello();
        for destination in self.hello_destinations(now) {
            self.outbox.push_front((destination, Packet::Hello(hello.clone())));
        }
    }

    /// A Hello that lists nobody, which makes neighbors drop the adjacency without waiting.
    pub(super) fn send_goodbye(&mut self, now: Time) {
        let hello = Hello { neighbors: Vec::new(), designated: None, backup: None, ..self.hello() };
        for destination in self.hello_destinations(now) {
            self.outbox.push_back((destination, Packet::Hello(hello.clone())));
        }
    }

    fn mask(&self) -> Ipv4Addr {
        ipv4(self.settings.address.subnet.netmask())
            .filter(|_| !self.settings.unnumbered)
            .unwrap_or(Ipv4Addr::UNSPECIFIED)
    }

    fn hello(&self) -> Hello {
        let heard =
            self.neighbors.iter().filter(|neighbor| neighbor.state() >= NeighborState::Init && !self.holds_back);
        Hello {
            mask: self.mask(),
            interface_id: if self.version() == Version::Two { 0 } else { self.settings.interface_id },
            hello_interval: self.config().hello_seconds(),
            options: self.packet_options(),
            priority: self.config().priority,
            dead_interval: self.config().dead_seconds(),
            designated: self.elected.designated,
            backup: self.elected.backup,
            neighbors: heard.map(|neighbor| neighbor.router_id()).collect(),
        }
    }

    fn hello_destinations(&mut self, now: Time) -> Vec<IpAddr> {
        let network = self.config().network;
        if matches!(network, NetworkType::Broadcast | NetworkType::PointToPoint) {
            return vec![self.settings.remote.unwrap_or(self.all_spf_routers())];
        }
        // Without a list of neighbors, a point-to-multipoint network finds them by multicast.
        let multicast = network == NetworkType::PointToMultipoint && self.config().neighbors.is_empty();
        let mut destinations = Vec::from_iter(multicast.then_some(self.all_spf_routers()));
        let poll_interval = Duration::from_secs(self.config().poll_interval.into());
        for index in 0..self.neighbors.len() {
            let neighbor = &self.neighbors[index];
            let wanted = if network == NetworkType::Nbma {
                self.sends_nbma_hello_to(neighbor)
            } else {
                !multicast || neighbor.unicast()
            };
            if wanted && self.neighbors[index].take_hello_turn(now, poll_interval) {
                destinations.push(self.neighbors[index].address());
            }
        }
        destinations
    }

    /// §9.5.1.
    fn sends_nbma_hello_to(&self, neighbor: &Neighbor) -> bool {
        match self.config().priority {
            0 => self.is_designated_or_backup(neighbor.election_name()),
            _ => neighbor.priority() > 0 || self.is_designated_or_backup(self.election_name()),
        }
    }

    fn check_hello(&self, hello: &Hello) -> Result<(), Rejection> {
        let (config, mask) = (self.config(), self.mask());
        let (theirs, ours) = (area_type_name(hello.options), area_type_name(self.options()));
        if self.shares_subnet() && hello.mask != mask {
            Err(Rejection::Mask { theirs: hello.mask, ours: mask })
        } else if hello.hello_interval != config.hello_seconds() {
            Err(Rejection::HelloInterval { theirs: hello.hello_interval, ours: config.hello_seconds() })
        } else if hello.dead_interval != config.dead_seconds() {
            Err(Rejection::DeadInterval { theirs: hello.dead_interval, ours: config.dead_seconds() })
        } else if theirs != ours {
            Err(Rejection::AreaType { theirs, ours })
        } else if self.version() == Version::Three(Family::Ipv4) && !hello.options.has(Options::ADDRESS_FAMILIES) {
            Err(Rejection::NoAddressFamilies)
        } else {
            Ok(())
        }
    }

    /// Finds or makes the entry for the sender of a Hello.
    fn admit(&mut self, now: Time, sender: &Sender) -> Result<usize, Rejection> {
        let at_address = self.neighbors.iter().position(|neighbor| neighbor.address() == sender.address);
        let index = match (self.find_neighbor(sender).or(at_address), self.neighbors.first()) {
            (Some(index), _) => index,
            (None, Some(other)) if self.is_point_to_point() => {
                return Err(Rejection::SecondNeighbor(other.router_id()));
            }
            (None, _) if self.neighbors.len() >= MOST_NEIGHBORS => {
                return Err(Rejection::NeighborLimit(MOST_NEIGHBORS));
            }
            (None, _) => self.add_neighbor(now, sender.address, 0),
        };
        if self.neighbors[index].router_id() != sender.router_id {
            self.neighbor_event(now, index, NeighborEvent::Kill("its address came back with another router ID"));
        }
        Ok(index)
    }

    /// Whether a Hello comes from a further address of the neighbor on a point-to-point link, as FRR sends
    /// them. The adjacency moves to that address only if the Hello lists us, and the old one has missed a Hello.
    fn is_from_further_address(&self, now: Time, neighbor: &Neighbor, sender: &Sender, hello: &Hello) -> bool {
        let silence = neighbor.inactivity().map(|end| self.config().dead().saturating_sub(end - now));
        let has_moved = hello.neighbors.contains(&self.router_id)
            && silence.is_none_or(|silence| silence > self.config().hello() * 3 / 2);
        neighbor.address() != sender.address
            && neighbor.state() >= NeighborState::TwoWay
            && !has_moved
            && !self.is_virtual()
    }

    pub(super) fn receive_hello(&mut self, now: Time, sender: &Sender, hello: &Hello) -> Result<(), Rejection> {
        self.check_hello(hello)?;
        let index = self.admit(now, sender)?;
        if self.is_from_further_address(now, &self.neighbors[index], sender, hello) {
            return Ok(());
        }
        let neighbor = &mut self.neighbors[index];
        let (old_end, was_heard) =
            ((neighbor.address(), neighbor.interface_id()), neighbor.state() >= NeighborState::Init);
        let claims_changed = neighbor.note_hello(sender, hello);
        // RFC 3623 §3: the adjacency with a restarting router stands even if its Hello does not list us.
        if neighbor.helped_until().is_some() {
            self.neighbor_event(now, index, NeighborEvent::HelloReceived);
            if !hello.neighbors.contains(&self.router_id) {
                self.hello_timer.hurry(now);
            }
            return Ok(());
        }
        let name = name_of(sender.address, sender.router_id);
        let own = Some(name);
        self.links_changed |= old_end != (sender.address, hello.interface_id);
        if !was_heard {
            self.problems.forget(sender.address);
        }

        self.neighbor_event(now, index, NeighborEvent::HelloReceived);
        // §9.5.1: an ineligible router answers the eligible ones that it sends no periodic Hello to.
        let ineligible_on_nbma = self.config().network == NetworkType::Nbma && self.config().priority == 0;
        if ineligible_on_nbma && hello.priority > 0 && !self.is_designated_or_backup(name) {
            self.outbox.push_back((sender.address, Packet::Hello(self.hello())));
        }
        // A new neighbor on a drained cable waits for the next hello, by when it is known whether to hold it back.
        if self.holds_back || (!was_heard && self.settings.is_drained && self.is_point_to_point()) {
            return Ok(());
        }
        if !hello.neighbors.contains(&self.router_id) {
            self.neighbor_event(now, index, NeighborEvent::OneWayReceived);
            // It may have started anew since the Hello with which it took its leave.
            self.hello_timer.hurry(now);
            return Ok(());
        }
        self.neighbor_event(now, index, NeighborEvent::TwoWayReceived);
        self.election_due |= claims_changed;
        let backup_seen = hello.backup == own || (hello.designated == own && hello.backup.is_none());
        if self.state == InterfaceState::Waiting && backup_seen {
            self.wait_timer = Some(now);
        }
        Ok(())
    }
}
