//! Addressing and packing of outgoing packets (§8.1).

use super::database::Database;
use super::interface::{Interface, InterfaceState};
use super::wire::{ALL_D_ROUTERS, ALL_SPF_ROUTERS, Lsa, LsaKey, Packet};
use crate::config::NetworkType;
use crate::net::{IfIndex, Time};
use std::net::Ipv4Addr;
use std::time::Duration;

/// A packet for the caller to send, without its IP header.
#[derive(Clone, Debug)]
pub struct Transmit {
    pub interface: IfIndex,
    pub source: Ipv4Addr,
    pub destination: Ipv4Addr,
    /// It crosses routers, on a virtual link. Everything else stays on the link, with TTL 1.
    pub routed: bool,
    pub payload: Vec<u8>,
}

impl Interface {
    /// Sends directly to one neighbour.
    pub(super) fn send_to(&mut self, index: usize, packet: Packet) {
        let on_link = if self.is_point_to_point() { ALL_SPF_ROUTERS } else { self.neighbors[index].address };
        self.outbox.push_back((self.settings.remote.unwrap_or(on_link), packet));
    }

    /// Sends to everybody who takes part in flooding (§13.3, §13.5).
    pub(super) fn send_to_all(&mut self, packet: Packet) {
        if self.config().network == NetworkType::Broadcast {
            let leading = matches!(self.state, InterfaceState::Designated | InterfaceState::Backup);
            return self.outbox.push_back((if leading { ALL_SPF_ROUTERS } else { ALL_D_ROUTERS }, packet));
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
        let entry = database.get_mut(self.scope_of(key.ls_type)?, key)?;
        entry.last_sent = now.max(Time::START + Duration::from_micros(1));
        Some(entry.lsa.at_age(entry.age(now).plus(self.config().transmit_delay.into())))
    }
}
