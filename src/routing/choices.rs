//! The addresses that have been given a job. Each keeps it for as long as the host has it, also across a restart.

use crate::net::{AreaId, IfIndex, Links};
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;
use std::net::IpAddr;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Choices {
    /// By interface index, the one that OSPFv3 speaks from.
    pub(super) link_local: BTreeMap<u32, IpAddr>,
    /// By instance, the one that its unnumbered interfaces borrow.
    pub(super) borrowed: BTreeMap<String, IpAddr>,
    /// By instance and area, the forwarding address or the end of the virtual links.
    pub(super) in_areas: BTreeMap<String, BTreeMap<AreaId, IpAddr>>,
}

impl Choices {
    /// Those of a release that kept no record of them, and spoke from the lowest link-local address.
    pub fn unrecorded(links: &Links) -> Self {
        let lowest = |link: &crate::net::Link| {
            let link_local = link.addresses.iter().filter(|it| it.local.is_ipv6() && it.is_link_local());
            Some((link.index.0, link_local.map(|it| it.local).min()?))
        };
        Self { link_local: links.values().filter_map(lowest).collect(), ..Self::default() }
    }

    pub(super) fn link_local(&self, index: IfIndex) -> Option<IpAddr> {
        self.link_local.get(&index.0).copied()
    }
}
