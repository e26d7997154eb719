//! Addressing and packing of outgoing packets (§8.1).

use super::{Interface, InterfaceState};
use crate::config::NetworkType;
use crate::net::Time;
use crate::ospf::auth::{self, AuthClock};
use crate::ospf::database::Database;
use crate::ospf::link::packets::Transmit;
use crate::ospf::wire::{Lsa, LsaKey, Origin, Packet, Version, all_d_routers};
use crate::ospf::{auth_extended, auth_trailer};
use std::collections::VecDeque;

impl Interface {
    /// Encodes and authenticates all that is ready to be sent, and appends it to `out`.
    pub(in crate::ospf::link) fn transmit(
        &mut self,
        now: Time,
        database: &mut Database,
        clock: AuthClock,
        last_sequence: &mut u64,
        out: &mut VecDeque<Transmit>,
    ) {
        self.send_updates(now, database);
        let (version, instance_id) = (self.version(), self.config().instance_id());
        let origin = Origin { version, router_id: self.router_id, area: self.area(), instance_id };
        while let Some((destination, packet)) = self.outbox.pop_front() {
            let (interface, source, routed) = (self.settings.egress, self.address(), self.is_virtual());
            let auth = self.config().authentication.as_ref();
            let receivers = self
                .neighbors
                .iter()
                .filter(|neighbor| destination.is_multicast() || routed || neighbor.address() == destination);
            for keying in auth::keyings_for(version, auth, clock.date, receivers.map(|neighbor| neighbor.keying())) {
                let mut payload = packet.encode(origin);
                let key = auth.and_then(|auth| auth::sending_key(&auth.keys, clock.date));
                *last_sequence += 1;
                match (version, key.filter(|_| auth.is_some_and(|auth| auth.extended_sequence))) {
                    (Version::Two, None) => auth::seal_with(&mut payload, auth, clock, keying),
                    (Version::Two, Some(key)) => auth_extended::seal(&mut payload, source, key, *last_sequence),
                    _ => auth_trailer::seal(&mut payload, (source, destination), key, keying, *last_sequence),
                }
                out.push_back(Transmit { interface, source, destination, routed, payload });
            }
        }
    }

    /// Sends directly to one neighbor.
    pub(super) fn send_to(&mut self, index: usize, packet: Packet) {
        let on_link = if self.is_point_to_point() { self.all_spf_routers() } else { self.neighbors[index].address() };
        self.outbox.push_back((self.settings.remote.unwrap_or(on_link), packet));
    }

    /// Sends to everybody who takes part in flooding (§13.3, §13.5).
    pub(super) fn send_to_all(&mut self, packet: Packet) {
        if self.config().network == NetworkType::Broadcast {
            let leading = matches!(self.state, InterfaceState::Designated | InterfaceState::Backup);
            return self.outbox.push_back((
                if leading { self.all_spf_routers() } else { all_d_routers(self.version().transport()) },
                packet,
            ));
        }
        for index in 0..self.neighbors.len() {
            if self.neighbors[index].floods() {
                self.send_to(index, packet.clone());
            }
        }
    }

    pub(super) fn send_lsas_to(&mut self, index: usize, lsas: Vec<Lsa>) {
        for update in self.pack(lsas) {
            self.send_to(index, update);
        }
    }

    /// Fills updates up to the MTU. An LSA that is too long for one goes alone, to be fragmented.
    pub(super) fn pack(&self, lsas: Vec<Lsa>) -> Vec<Packet> {
        let room = self.room().saturating_sub(Packet::UPDATE_FIXED_LEN);
        let mut updates: Vec<Vec<Lsa>> = Vec::new();
        let mut used = 0;
        for lsa in lsas {
            used += lsa.size();
            match updates.last_mut() {
                Some(update) if used <= room => update.push(lsa),
                _ => {
                    used = lsa.size();
                    updates.push(vec![lsa]);
                }
            }
        }
        updates.into_iter().map(Packet::Update).collect()
    }

    /// The database's copy, aged by InfTransDelay and noted as sent.
    pub(super) fn copy_for_sending(&self, now: Time, key: LsaKey, database: &mut Database) -> Option<Lsa> {
        database.copy_for_sending(now, self.scope_of(key.ls_type)?, key, self.config().transmit_delay.into())
    }
}
