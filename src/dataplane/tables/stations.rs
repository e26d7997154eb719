//! The table of stations, which `forward::stations` lays out. Only a router with a bridge or a tunnel maps it.

use crate::dataplane::bpf::maps::LazilyMapped;
use crate::forward::interfaces::Lower;
use crate::forward::stations::Stations;
use crate::net::IfIndex;
use anyhow::Result;
use std::collections::BTreeMap;
use std::sync::Arc;

/// A member of a bridge that the fast path serves.
#[derive(Clone, Debug, PartialEq)]
pub struct Seat {
    pub index: IfIndex,
    pub lower: Lower,
    /// Its ID, if it is a VLAN on that.
    pub vlan: Option<u16>,
}

/// An interface that is a bridge, or a VLAN on one.
#[derive(Clone, Debug, PartialEq)]
pub struct Bridged {
    pub number: u16,
    pub mtu: u16,
    pub bridge: IfIndex,
    pub vlan: Option<u16>,
    pub seats: Vec<Seat>,
}

/// The interfaces that need the table.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Switching {
    pub bridged: Vec<Bridged>,
    /// Each with its number.
    pub tunnels: BTreeMap<IfIndex, u16>,
    /// Those of all interfaces, if there is a tunnel.
    pub numbers: BTreeMap<IfIndex, u16>,
}

pub type StationTable = LazilyMapped<Stations>;

pub struct StationWriter(Arc<StationTable>);

pub fn create() -> Result<(Arc<StationTable>, StationWriter)> {
    let table = Arc::new(StationTable::new("crowfly_station")?);
    Ok((table.clone(), StationWriter(table)))
}

impl StationWriter {
    pub fn table(&self) -> Result<&Stations> {
        self.0.get_or_map()
    }
}
