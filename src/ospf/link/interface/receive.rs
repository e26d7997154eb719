//! The checks that every incoming packet passes (§8.2), and its dispatch by type.

use super::Interface;
use crate::net::{RouterId, Time};
use crate::ospf::link::packets::{Context, Received, Sender, Source};
use crate::ospf::rejection::Rejection;
use crate::ospf::wire::{Envelope, Lsa, Packet, Version, all_d_routers};
use crate::ospf::{auth, auth_extended, auth_trailer};
use std::net::IpAddr;
use std::time::Duration;

impl Interface {
    /// Handles a packet. The LSAs of an update concern the whole router, so they are handed back.
    pub fn receive(
        &mut self,
        now: Time,
        received: &Received<'_>,
        envelope: &Envelope<'_>,
        context: Context<'_>,
    ) -> Result<Option<(Source, Vec<Lsa>)>, Rejection> {
        let sender = self.check_packet(received, envelope, context.date)?;
        let packet = envelope.packet()?;
        if let Packet::Hello(hello) = &packet {
            self.receive_hello(now, &sender, hello)?;
            if context.is_restarting {
                self.resume_role(now, hello);
            }
            self.run_election_if_due(now);
            return Ok(None);
        }
        let index = self.find_neighbor(&sender).ok_or(Rejection::UnknownNeighbor)?;
        self.neighbors[index].note_packet(&sender);
        match packet {
            Packet::Description(description) => {
                // On a point-to-point link, the neighbor's address is the one that it exchanges databases from.
                self.links_changed |= self.neighbors[index].move_to(sender.address);
                self.receive_description(now, index, &description, &context)?;
            }
            _ if !self.neighbors[index].floods() => return Err(Rejection::NeighborState),
            Packet::Request(keys) => self.receive_request(now, index, keys, context.database),
            Packet::Update(lsas) => return Ok(Some((Source { interface: self.id, neighbor: index }, lsas))),
            Packet::Acknowledgment(headers) => self.receive_acknowledgment(now, index, &headers, context.database),
            Packet::Hello(_) => {}
        }
        Ok(None)
    }

    /// Keeps a refusal for `show`, and logs it if it is new.
    pub fn note_problem(&mut self, now: Time, sender: IpAddr, hello_from: Option<RouterId>, rejection: &Rejection) {
        // A neighbor may run further instances on the link, which is no fault.
        let is_neighbor = self.neighbors.iter().any(|neighbor| neighbor.address() == sender);
        if is_neighbor && matches!(rejection, Rejection::InstanceId { .. }) {
            return;
        }
        // Long enough to last from one Hello to the next, even if the sender is on the default timers and we are not.
        let keep = self.config().dead().max(self.config().retransmit() * 2).max(Duration::from_secs(15));
        if self.problems.note(now, keep, sender, hello_from, rejection) {
            tracing::warn!(reason = rejection.reason(), "{}: refused a packet from {sender}: {rejection}", self.name());
        }
    }

    /// Whether a packet would be accepted here if it were another router's.
    pub(in crate::ospf::link) fn shares_link_with(
        &self,
        received: &Received<'_>,
        envelope: &Envelope<'_>,
        date: u64,
    ) -> bool {
        matches!(self.check_packet(received, envelope, date), Err(Rejection::DuplicateRouterId(_)))
    }

    fn check_packet(&self, received: &Received<'_>, envelope: &Envelope<'_>, date: u64) -> Result<Sender, Rejection> {
        let (theirs, ours) = (envelope.instance_id, self.config().instance_id());
        if theirs != ours {
            return Err(Rejection::InstanceId { theirs, ours });
        }
        let for_us = match received.destination {
            group if group == self.all_spf_routers() => !self.is_virtual(),
            group if group == all_d_routers(self.version().transport()) => {
                self.is_designated_or_backup(self.election_name())
            }
            // The far end of a virtual link may know us by any of our addresses.
            destination => {
                destination == self.address() || self.is_virtual() || self.settings.also_receives.contains(&destination)
            }
        };
        if !for_us {
            return Err(Rejection::Destination(received.destination));
        }
        let auth = self.config().authentication.as_ref();
        let verified = match self.version() {
            Version::Two => match auth.filter(|auth| auth.extended_sequence) {
                Some(auth) => auth_extended::verify(envelope, received.source, &auth.keys, date)?,
                None => auth::verify(envelope, auth, date)?,
            },
            Version::Three(_) => auth_trailer::verify(envelope, (received.source, received.destination), auth, date)?,
        };
        let subnet = self.settings.address.subnet;
        if envelope.area != self.area() {
            return Err(Rejection::Area { theirs: envelope.area, ours: self.area() });
        } else if self.shares_subnet() && !subnet.contains(&received.source) {
            return Err(Rejection::Subnet { theirs: received.source, ours: subnet });
        } else if envelope.router_id == self.router_id {
            return Err(Rejection::DuplicateRouterId(self.router_id));
        }
        let sender = Sender {
            address: received.source,
            router_id: envelope.router_id,
            packet_type: envelope.packet_type,
            verified,
            unicast: !received.destination.is_multicast(),
        };
        // By address too, or a recorded Hello with an earlier router ID would evict the neighbor.
        let mut known = self.neighbors.iter().filter(|neighbor| {
            neighbor.address() == sender.address
                || (self.knows_neighbors_by_id() && neighbor.router_id() == sender.router_id)
        });
        match known.find_map(|neighbor| neighbor.replayed_after(&sender)) {
            Some(last) => Err(Rejection::Replay { theirs: verified.sequence.unwrap_or(0), last }),
            None => Ok(sender),
        }
    }

    fn knows_neighbors_by_id(&self) -> bool {
        self.is_point_to_point() || self.version() != Version::Two
    }

    pub(super) fn find_neighbor(&self, sender: &Sender) -> Option<usize> {
        let by_id_alone = self.knows_neighbors_by_id();
        self.neighbors.iter().position(|neighbor| {
            neighbor.router_id() == sender.router_id && (by_id_alone || neighbor.address() == sender.address)
        })
    }
}
