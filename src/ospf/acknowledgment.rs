//! Link State Acknowledgment packets: sending (§13.5) and receiving (§13.7).

use super::database::Database;
use super::interface::{Interface, InterfaceState};
use super::wire::{LsaHeader, Packet};
use crate::net::Time;
use std::time::Duration;

/// Well under the shortest RxmtInterval.
const DELAY: Duration = Duration::from_millis(200);

impl Interface {
    fn acks_per_packet(&self) -> usize {
        (self.room() / LsaHeader::LEN).max(1)
    }

    /// Table 19, for an LSA that is new, or is a duplicate that served as an implied acknowledgment.
    pub(super) fn acknowledge_later(&mut self, now: Time, index: usize, header: LsaHeader, is_new: bool) {
        let from_designated = self.designated == Some(self.neighbors[index].address);
        if if self.state == InterfaceState::Backup { from_designated } else { is_new } {
            self.delayed_acks.push(header);
            self.ack_timer.get_or_insert(now + DELAY);
            if self.delayed_acks.len() >= self.acks_per_packet() {
                self.send_delayed_acks();
            }
        }
    }

    pub(super) fn send_delayed_acks(&mut self) {
        self.ack_timer = None;
        let headers = std::mem::take(&mut self.delayed_acks);
        self.send_to_all(Packet::Acknowledgment(headers));
    }

    pub(super) fn acknowledge_directly(&mut self, index: usize, headers: &[LsaHeader]) {
        for headers in headers.chunks(self.acks_per_packet()) {
            self.send_to(index, Packet::Acknowledgment(headers.to_vec()));
        }
    }

    pub(super) fn receive_acknowledgment(
        &mut self,
        now: Time,
        index: usize,
        headers: &[LsaHeader],
        database: &Database,
    ) {
        for header in headers {
            let held = self.scope_of(header.key.ls_type).and_then(|scope| database.get(scope, header.key));
            if held.is_some_and(|entry| header.recency(&entry.header(now)).is_eq()) {
                self.neighbors[index].retransmissions.remove(header.key);
            }
        }
    }
}
