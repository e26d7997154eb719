//! The neighbour state machine (§10.3) and the choice of whom to become adjacent with (§10.4).

use super::interface::{Interface, InterfaceState};
use super::neighbor::{NeighborEvent as Event, NeighborState as State};
use crate::net::{RouterId, Time};
use std::net::Ipv4Addr;

/// One transition, for the log.
#[derive(Clone, Debug)]
pub struct NeighborChange {
    pub at: Time,
    pub interface: String,
    pub router_id: RouterId,
    pub address: Ipv4Addr,
    pub from: State,
    pub to: State,
    pub cause: &'static str,
}

impl Interface {
    /// Runs `event` for the neighbour at `index`.
    pub(super) fn neighbor_event(&mut self, now: Time, index: usize, event: Event) {
        let adjacent = self.should_be_adjacent(index);
        let dead = self.config().dead();
        let neighbor = &mut self.neighbors[index];
        let from = neighbor.state;
        if matches!((from, event), (_, Event::HelloReceived) | (State::Down, Event::Start)) {
            neighbor.inactivity = Some(now + dead);
        }
        let to = match (from, event) {
            (State::Down, Event::Start) => State::Attempt,
            (State::Down | State::Attempt, Event::HelloReceived) => State::Init,
            (State::Init, Event::TwoWayReceived) | (State::TwoWay, Event::AdjOk) if adjacent => State::ExStart,
            (State::Init, Event::TwoWayReceived) => State::TwoWay,
            (State::ExStart, Event::NegotiationDone) => State::Exchange,
            (State::Exchange, Event::ExchangeDone) if !neighbor.requests.is_empty() => State::Loading,
            (State::Exchange, Event::ExchangeDone) | (State::Loading, Event::LoadingDone) => State::Full,
            (_, Event::AdjOk) if from >= State::ExStart && !adjacent => State::TwoWay,
            (_, Event::Restart(_)) if from >= State::Exchange => State::ExStart,
            (_, Event::OneWayReceived) if from >= State::TwoWay => State::Init,
            (_, Event::Kill(_)) if from != State::Down => State::Down,
            _ => return,
        };
        (neighbor.state, neighbor.since) = (to, now);
        if to <= State::ExStart {
            neighbor.clear_lists();
        } else if to == State::Full {
            // The last request may have been answered before the exchange ended, with its timer still running.
            neighbor.requests = Default::default();
        }
        if to == State::Down {
            self.links_changed |= neighbor.helped_until.take().is_some();
            (neighbor.inactivity, neighbor.crypto_sequence) = (None, 0);
            (neighbor.designated, neighbor.backup) = (None, None);
        }
        let (router_id, address) = (neighbor.router_id, neighbor.address);
        // §9.2: gaining or losing two-way communication is a NeighborChange.
        self.election_due |= (from >= State::TwoWay) != (to >= State::TwoWay);
        // §12.4 (4).
        self.links_changed |= from == State::Full || to == State::Full;
        self.changes.push(NeighborChange {
            at: now,
            interface: self.name().to_owned(),
            router_id,
            address,
            from,
            to,
            cause: event.cause(),
        });
        match to {
            // Answering a newcomer at once saves it a hello interval.
            State::Attempt | State::Init => self.hurry_hello(now),
            State::ExStart => self.start_exchange(now, index),
            State::Full => self.problems.forget(address),
            _ => {}
        }
    }

    pub(super) fn every_neighbor_event(&mut self, now: Time, event: Event) {
        (0..self.neighbors.len()).for_each(|index| self.neighbor_event(now, index, event));
    }

    fn should_be_adjacent(&self, index: usize) -> bool {
        matches!(self.state, InterfaceState::PointToPoint | InterfaceState::Designated | InterfaceState::Backup)
            || self.is_designated_or_backup(self.neighbors[index].address)
    }
}
