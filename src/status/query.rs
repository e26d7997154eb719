//! Questions for a running router, answered a slice at a time so that none stalls it.

use crate::bfd;
use crate::net::{IfIndex, MacAddr, NextHop, Time};
use crate::routing::Router;
use serde::{Deserialize, Serialize};
use serde_json::Value;
use std::net::Ipv4Addr;

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Query {
    Neighbors,
}

/// What only a real host knows.
pub trait Host {
    /// How the interface is attached, such as `native, copy`; `None` if it is not a port.
    fn port_mode(&self, interface: IfIndex) -> Option<String>;
    fn bfd_state(&self, interface: IfIndex, neighbor: Ipv4Addr) -> Option<bfd::State>;
    fn mac_of(&self, interface: IfIndex, neighbor: Ipv4Addr) -> Option<MacAddr>;
    /// Whether forwarding already avoids this next hop, ahead of the routes.
    fn has_failed(&self, hop: &NextHop) -> bool;
}

pub enum Step {
    /// Items of the answer; call again.
    More(Vec<Value>),
    Done(Vec<Value>),
    /// The rest is a long job that needs the router no more, for another thread.
    Detach(Box<dyn FnOnce() -> Result<Vec<Value>, String> + Send>),
}

pub struct Answer(Query);

impl Answer {
    pub fn new(query: Query) -> Self {
        Self(query)
    }

    pub fn step(&mut self, _router: &Router, _host: &dyn Host, _now: Time) -> Result<Step, String> {
        Err(format!("{:?} is not available yet", self.0))
    }
}
