//! How routes of ours are told from those of others: by their table, their metric and their protocol.
//!
//! A run that uses another protocol than `ospf` records it in the kernel, as a `throw` route in a table
//! that no rule looks up. The next run finds that record for as long as the routes themselves last, and
//! so takes them over whatever its own protocol is.

use crate::config::KernelTable;
use crate::host::netlink::Netlink;
use crate::host::routes::{self, Properties, RouteKey};
use crate::host::table::Table;
use crate::net::{Family, Target, TopologyId};
use ipnet::IpNet;
use std::collections::BTreeSet;
use std::io;
use std::net::IpAddr;

/// It differs from FRR's 20 and BIRD's 32, so that no daemon takes another's routes for its own.
pub const METRIC: u32 = 24;
/// For a route that must beat one of somebody else's with a metric as low as ours.
/// It is the lowest there is: IPv6 takes 0 to mean 1024.
pub fn contested(family: Family) -> u32 {
    (family == Family::Ipv6).into()
}

/// The records are in this table. A topology's table is this plus its ID.
pub const RECORDS: u32 = *KernelTable::RESERVED.start();

/// For a topology other than the default one.
pub fn table_of(topology: TopologyId) -> u32 {
    RECORDS + u32::from(topology.0)
}

pub struct Ownership {
    served: Table,
    family: Family,
    /// For the routes that are written from now on.
    protocol: u8,
    recorded: BTreeSet<u8>,
}

impl Ownership {
    pub fn new(served: &Table, family: Family, protocol: u8) -> Self {
        Self { served: served.clone(), family, protocol, recorded: BTreeSet::new() }
    }

    pub fn table_of(&self, topology: TopologyId) -> u32 {
        if topology == TopologyId::DEFAULT { self.served.id } else { table_of(topology) }
    }

    /// The main table's records are default routes, and another's are for the address that its number makes.
    fn record_prefix(&self) -> IpNet {
        match self.family {
            _ if self.served.is_main() => self.family.default_prefix(),
            Family::Ipv4 => IpAddr::V4(self.served.id.into()).into(),
            Family::Ipv6 => IpAddr::V6(u128::from(self.served.id).into()).into(),
        }
    }

    fn record(&self, protocol: u8) -> RouteKey {
        RouteKey { table: RECORDS, prefix: self.record_prefix(), metric: METRIC, protocol }
    }

    pub fn protocol(&self) -> u8 {
        self.protocol
    }

    pub fn set_protocol(&mut self, protocol: u8) {
        self.protocol = protocol;
    }

    pub fn read_records(&mut self) -> io::Result<()> {
        let routes = routes::read_table(self.family, RECORDS)?.into_iter();
        let routes = routes.filter(|route| route.prefix == self.record_prefix()).map(|route| route.properties);
        let records = routes.filter(|properties| properties.kind == libc::RTN_THROW && properties.metric == METRIC);
        self.recorded = records.map(|properties| properties.protocol).collect();
        Ok(())
    }

    /// Whether an earlier run has left routes or a record, found without reading the routes of others.
    pub fn finds_leftovers(mut self) -> io::Result<bool> {
        self.read_records()?;
        let routes = routes::read_protocol(self.family, routes::PROTOCOL)?;
        Ok(!self.recorded.is_empty() || routes.iter().any(|route| self.topology_of(&route.properties).is_some()))
    }

    /// The topology of a route whose table, metric and protocol are ours.
    pub fn topology_of(&self, properties: &Properties) -> Option<TopologyId> {
        let id = match properties.table {
            id if id == self.served.id => 0,
            id => id.checked_sub(RECORDS).filter(|id| (1..128).contains(id) && self.served.is_main())?,
        };
        let is_ours = [routes::PROTOCOL, self.protocol].contains(&properties.protocol)
            || self.recorded.contains(&properties.protocol);
        (is_ours && [METRIC, contested(self.family)].contains(&properties.metric)).then_some(TopologyId(id as u8))
    }

    /// Call it before a route is written.
    pub fn record_protocol(&mut self, netlink: &mut Netlink) -> io::Result<()> {
        if self.protocol != routes::PROTOCOL && !self.recorded.contains(&self.protocol) {
            netlink.execute(&self.record(self.protocol).add(&Target::Kernel, false))?;
            self.recorded.insert(self.protocol);
        }
        Ok(())
    }

    /// Call it once no route has an earlier protocol.
    pub fn erase_old_records(&mut self, netlink: &mut Netlink) -> io::Result<()> {
        let record = self.record(0);
        let mut old = self.recorded.extract_if(.., |protocol| *protocol != self.protocol);
        old.try_for_each(|protocol| netlink.execute(&RouteKey { protocol, ..record }.delete()))
    }
}
