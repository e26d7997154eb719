//! What origination may read of the rest of the router. It can change none of it.

use crate::config::{OspfConfig, Version};
use crate::net::{AreaId, RouterId, Time};
use crate::ospf::calc::{Calculation, Root};
use crate::ospf::database::{Database, Scope};
use crate::ospf::lifecycle::Phase;
use crate::ospf::link::Interfaces;
use crate::ospf::wire::Options;
use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

#[derive(Clone, Copy)]
pub struct View<'a> {
    pub now: Time,
    pub router_id: RouterId,
    pub config: &'a OspfConfig,
    pub phase: Phase,
    pub is_restarting: bool,
    /// The whole router, by the operator or because it is stopping.
    pub is_drained: bool,
    /// By area, an NSSA's forwarding address or the end of the virtual links that cross it.
    pub own_addresses: &'a BTreeMap<AreaId, IpAddr>,
    pub interfaces: &'a Interfaces,
    pub database: &'a Database,
    /// Our links as they are now. `calculation` may have used older ones.
    pub root: &'a Root,
    pub calculation: &'a Calculation,
}

impl View<'_> {
    /// The areas that are attached, or that the database still has LSAs of.
    pub(super) fn known_areas(&self) -> BTreeSet<AreaId> {
        let stored = self
            .database
            .scopes()
            .into_iter()
            .filter_map(|scope| if let Scope::Area(area) = scope { Some(area) } else { None });
        stored.chain(self.root.areas.keys().copied()).collect()
    }

    pub(super) fn area_options(&self, area: AreaId) -> Options {
        let options = Options::in_area(self.version(), self.config.area(area).r#type);
        // In an OSPFv2 LSA, the N bit is the P bit.
        if self.version() == Version::Two { options.with(Options::NSSA, false) } else { options }
    }

    pub(super) fn version(&self) -> Version {
        self.config.version()
    }
}
