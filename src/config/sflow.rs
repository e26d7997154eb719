//! The `sflow` section.

use super::yaml::{Error, KeyPath};
use crate::net::serde_as_text;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use std::net::{IpAddr, SocketAddr};

const USUAL_PORT: u16 = 6343;
const MOST_COLLECTORS: usize = 16;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "kebab-case", default)]
pub struct SflowConfig {
    /// Each is an address, with port 6343 unless it has another.
    pub collectors: Vec<Collector>,
    /// One packet in so many.
    pub sampling: u32,
    /// Seconds between the counters of an interface. With 0 none are sent.
    pub polling_interval: u32,
    /// What the collectors know this router by; by default, its router ID.
    pub agent_address: Option<IpAddr>,
}

impl Default for SflowConfig {
    fn default() -> Self {
        Self { collectors: Vec::new(), sampling: 1000, polling_interval: 20, agent_address: None }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Collector(pub SocketAddr);

impl std::str::FromStr for Collector {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let found = text.parse().or(text.parse().map(|address: IpAddr| SocketAddr::new(address, USUAL_PORT))).ok();
        let remedy = || {
            format!(
                "{:?} is not a collector: write such as 192.0.2.9, 192.0.2.9:6343 or \"[2001:db8::9]:6343\"",
                format!("{text:.64}")
            )
        };
        found.filter(|it| it.port() != 0 && !it.ip().is_unspecified()).map(Self).ok_or_else(remedy)
    }
}

impl std::fmt::Display for Collector {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.0.fmt(f)
    }
}

serde_as_text!(Collector);

impl SflowConfig {
    pub(super) fn check(&self, place: &KeyPath<'_>) -> Result<(), Error> {
        let are_few = (1..=MOST_COLLECTORS).contains(&self.collectors.len());
        place.at("collectors").require(are_few, &format!("name from 1 to {MOST_COLLECTORS} collectors"))?;
        for (index, collector) in self.collectors.iter().enumerate() {
            place
                .at("collectors")
                .at(index)
                .require(!self.collectors[..index].contains(collector), "this collector is listed twice")?;
        }
        place.at("sampling").within(self.sampling, 1, 1 << 24)?;
        place.at("polling-interval").within(self.polling_interval, 0, 86_400)
    }
}
