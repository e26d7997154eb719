//! The values that pass between an interface and the instance when a packet arrives or leaves.

use crate::net::{IfIndex, RouterId};
use crate::ospf::auth::Verified;
use crate::ospf::database::{Database, InterfaceId, Position, Scope};
use crate::ospf::wire::{Lsa, LsaHeader};
use std::collections::BTreeSet;
use std::net::IpAddr;

/// The payload of a whole IP datagram of protocol 89.
#[derive(Clone, Copy, Debug)]
pub struct Received<'a> {
    pub interface: IfIndex,
    pub source: IpAddr,
    pub destination: IpAddr,
    pub payload: &'a [u8],
}

/// A packet for the caller to send, without its IP header.
#[derive(Clone, Debug)]
pub struct Transmit {
    pub interface: IfIndex,
    pub source: IpAddr,
    pub destination: IpAddr,
    /// It crosses routers, on a virtual link. Everything else stays on the link, with TTL 1.
    pub routed: bool,
    pub payload: Vec<u8>,
}

/// The authenticated sender of a packet.
pub struct Sender {
    pub address: IpAddr,
    pub router_id: RouterId,
    pub packet_type: u8,
    pub verified: Verified,
    pub unicast: bool,
}

/// What an interface needs from the rest of the router to handle a packet.
pub struct Context<'a> {
    pub database: &'a mut Database,
    /// The LSAs at MaxAge.
    pub flushing: &'a BTreeSet<Position>,
    pub most_requests: usize,
    /// Seconds since 1970, for the lifetimes of keys.
    pub date: u64,
    pub is_restarting: bool,
}

/// The neighbor that an update came from. It is valid only while that update is being handled.
#[derive(Clone, Copy, Debug)]
pub struct Source {
    pub interface: InterfaceId,
    pub(super) neighbor: usize,
}

/// What an interface makes of one LSA of an update (§13).
pub enum Verdict {
    /// It is to be installed and flooded. `flooded` is false if it answers a request of ours.
    Newer { scope: Scope, flooded: bool },
    /// It is no newer than the database's copy, and the interface has dealt with it.
    Handled,
    /// The adjacency has been restarted, so the rest of the update is dropped.
    BadRequest,
}

/// What the sender of an update is sent once the whole update has been handled.
#[derive(Default)]
pub struct Replies {
    pub(super) acknowledgments: Vec<LsaHeader>,
    pub(super) newer_copies: Vec<Lsa>,
}
