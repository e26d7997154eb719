//! BFD sessions.

use super::Host;
use super::table::{Row, text};
use crate::bfd::{Peer, State, Status, Watch};
use crate::net::Family;
use crate::routing::Router;
use serde::{Deserialize, Serialize};
use std::net::IpAddr;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct BfdView {
    /// The neighbor's.
    pub address: IpAddr,
    pub interface: String,
    pub local_address: IpAddr,
    pub state: State,
    /// Absent while nothing is heard from the neighbor, like the next two.
    pub remote_state: Option<State>,
    pub remote_discriminator: Option<u32>,
    /// The silence after which this router takes the path to have failed.
    pub detection_time_ms: Option<u64>,
    pub discriminator: u32,
    /// As agreed with the neighbor, before jitter.
    pub transmit_interval_ms: u64,
    /// Why the session is not up.
    pub problem: Option<String>,
}

pub fn list(router: &Router, host: &dyn Host, family: Family) -> Vec<BfdView> {
    let view = |((interface, address), watch, status): (Peer, Watch, Status)| {
        let silent = "no packet has come from it: is BFD on at its end?";
        let problem = status.refusal.or(status.diagnostic).or(status.remote_state.is_none().then_some(silent));
        BfdView {
            address,
            interface: router.link_name(interface),
            local_address: watch.source,
            state: status.state,
            remote_state: status.remote_state,
            remote_discriminator: status.remote_discriminator,
            detection_time_ms: status.detection_time.map(|time| time.as_millis() as u64),
            discriminator: status.discriminator,
            transmit_interval_ms: status.transmit_interval.as_millis() as u64,
            problem: problem.filter(|_| status.state != State::Up).map(str::to_owned),
        }
    };
    host.bfd_sessions().into_iter().filter(|((_, address), ..)| Family::of(*address) == family).map(view).collect()
}

impl Row for BfdView {
    fn headings() -> &'static [&'static str] {
        &["NEIGHBOR", "INTERFACE", "STATE", "REMOTE", "SENDS EVERY", "DETECTS IN", "NOTE"]
    }

    fn cells(&self) -> Vec<String> {
        vec![
            self.address.to_string(),
            self.interface.clone(),
            format!("{:?}", self.state),
            text(&self.remote_state.map(|state| format!("{state:?}"))),
            format!("{} ms", self.transmit_interval_ms),
            text(&self.detection_time_ms.map(|time| format!("{time} ms"))),
            text(&self.problem),
        ]
    }
}
