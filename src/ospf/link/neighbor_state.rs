//! The states and events of a neighbor, and the transitions between them (§10.1 to §10.3).

use crate::net::{RouterId, Time};
use serde::{Deserialize, Serialize};
use std::net::IpAddr;

/// §10.1.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum NeighborState {
    Down,
    Attempt,
    Init,
    #[serde(rename = "2-Way")]
    TwoWay,
    ExStart,
    Exchange,
    Loading,
    Full,
}

impl NeighborState {
    /// The state that `event` leads to, or `None` if it changes nothing. `adjacent` says whether the two routers
    /// should be adjacent (§10.4), and `has_requests` whether LSAs are still to be fetched from the neighbor.
    pub(super) fn after(self, event: NeighborEvent, adjacent: bool, has_requests: bool) -> Option<Self> {
        use NeighborEvent as Event;
        Some(match (self, event) {
            (Self::Down, Event::Start) => Self::Attempt,
            (Self::Down | Self::Attempt, Event::HelloReceived) => Self::Init,
            (Self::Init, Event::TwoWayReceived) | (Self::TwoWay, Event::AdjOk) if adjacent => Self::ExStart,
            (Self::Init, Event::TwoWayReceived) => Self::TwoWay,
            (Self::ExStart, Event::NegotiationDone) => Self::Exchange,
            (Self::Exchange, Event::ExchangeDone) if has_requests => Self::Loading,
            (Self::Exchange, Event::ExchangeDone) | (Self::Loading, Event::LoadingDone) => Self::Full,
            (_, Event::AdjOk) if self >= Self::ExStart && !adjacent => Self::TwoWay,
            (_, Event::Restart(_)) if self >= Self::Exchange => Self::ExStart,
            (_, Event::OneWayReceived | Event::HeldBack) if self >= Self::TwoWay => Self::Init,
            (_, Event::Kill(_)) if self != Self::Down => Self::Down,
            _ => return None,
        })
    }
}

impl std::fmt::Display for NeighborState {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.serialize(f)
    }
}

/// §10.2. The events that tear an adjacency down carry their cause, for the log.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum NeighborEvent {
    Start,
    HelloReceived,
    TwoWayReceived,
    NegotiationDone,
    ExchangeDone,
    LoadingDone,
    AdjOk,
    /// SeqNumberMismatch and BadLSReq, which have the same effect.
    Restart(&'static str),
    OneWayReceived,
    /// Not of the RFC: our hellos stop listing it.
    HeldBack,
    /// KillNbr, LLDown and InactivityTimer, which have the same effect.
    Kill(&'static str),
}

impl NeighborEvent {
    pub fn cause(self) -> &'static str {
        match self {
            Self::Start => "started",
            Self::HelloReceived => "hello received",
            Self::TwoWayReceived => "it hears us",
            Self::NegotiationDone => "negotiation done",
            Self::ExchangeDone => "exchange done",
            Self::LoadingDone => "loading done",
            Self::AdjOk => "the designated routers changed",
            Self::HeldBack => "the link is drained, and another leads to it",
            Self::OneWayReceived => "its hello no longer lists us",
            Self::Restart(cause) | Self::Kill(cause) => cause,
        }
    }
}

/// One transition, for the log.
#[derive(Clone, Debug)]
pub struct NeighborChange {
    pub at: Time,
    pub interface: String,
    pub router_id: RouterId,
    pub address: IpAddr,
    pub from: NeighborState,
    pub to: NeighborState,
    pub cause: &'static str,
}
