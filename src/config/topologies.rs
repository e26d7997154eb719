//! The `ospf.topologies` section, and each interface's part in it.

use super::interface::OspfInterface;
use super::names::{check_name, unknown_name};
use super::yaml::{Error, KeyPath, Ordered};
use crate::net::TopologyId;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use std::collections::BTreeSet;

/// The most topologies there can be, not counting the default one.
pub const MOST_TOPOLOGIES: usize = 7;

pub type Topologies = Ordered<String, TopologyConfig>;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct TopologyConfig {
    /// The MT-ID, the same on every router. 32 to 127 are free for local use.
    pub id: u8,
    /// The packets that follow this topology, the same on every router.
    pub dscp: Vec<u8>,
}

impl Topologies {
    pub fn ids(&self) -> Vec<TopologyId> {
        let ids: BTreeSet<_> = self.iter().map(|(_, topology)| TopologyId(topology.id)).collect();
        ids.into_iter().collect()
    }

    pub fn named(&self, name: &str) -> Result<TopologyId, String> {
        match self.get(&name.to_owned()) {
            Some(topology) => Ok(TopologyId(topology.id)),
            None if name == "default" => Ok(TopologyId::DEFAULT),
            None => Err(unknown_name("topology", name, self.iter().map(|(name, _)| name.as_str()))),
        }
    }

    pub fn of_dscp(&self, dscp: u8) -> Option<(&String, &TopologyConfig)> {
        self.iter().find(|(_, topology)| topology.dscp.contains(&dscp))
    }

    /// The interface's cost in each topology that it takes part in, by rising MT-ID.
    pub fn costs(&self, interface: &OspfInterface, ordinary: u16) -> Vec<(u8, u16)> {
        let included = self.iter().filter(|(name, _)| !interface.exclude_topologies.contains(name));
        let cost = |name| interface.topology_costs.get(name).copied().unwrap_or(ordinary);
        let mut costs: Vec<_> = included.map(|(name, topology)| (topology.id, cost(name))).collect();
        costs.sort_unstable();
        costs
    }

    pub(super) fn check(&self, place: &KeyPath<'_>) -> Result<(), Error> {
        place.require(
            self.0.len() <= MOST_TOPOLOGIES,
            &format!("more than the limit of {MOST_TOPOLOGIES} topologies"),
        )?;
        let (mut ids, mut markings) = (BTreeSet::new(), BTreeSet::new());
        for (name, topology) in self.iter() {
            let place = place.at(name);
            check_name(name, &place)?;
            place.at("id").within(topology.id, 1, 127)?;
            place.at("id").require(ids.insert(topology.id), "another topology has this ID")?;
            for (index, dscp) in topology.dscp.iter().enumerate() {
                place.at("dscp").at(index).within(*dscp, 0, 63)?;
                place.at("dscp").at(index).require(markings.insert(*dscp), "this DSCP value is listed twice")?;
            }
        }
        Ok(())
    }

    pub(super) fn check_interface(&self, interface: &OspfInterface, place: &KeyPath<'_>) -> Result<(), Error> {
        let known = |name: &String, place: KeyPath<'_>| {
            place.require(name != "default", "every interface is in the default topology, at its `cost`")?;
            self.named(name).map(drop).map_err(|cause| place.error(cause))
        };
        for (name, cost) in interface.topology_costs.iter() {
            let place = place.at("topology-costs").at(name);
            place.within(*cost, 1, u16::MAX)?;
            place.require(!interface.exclude_topologies.contains(name), "this topology is also excluded")?;
            known(name, place)?;
        }
        interface.exclude_topologies.iter().try_for_each(|name| known(name, place.at("exclude-topologies")))
    }
}
