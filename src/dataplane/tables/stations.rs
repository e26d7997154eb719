//! The table of stations, which `forward::stations` lays out. Only a router with a bridge or a tunnel maps it.

use crate::dataplane::bpf::maps::{Mapped, Named, create_map};
use crate::forward::interfaces::Lower;
use crate::forward::stations::Stations;
use crate::net::IfIndex;
use anyhow::Result;
use libbpf_rs::{MapHandle, MapType, libbpf_sys};
use std::collections::BTreeMap;
use std::sync::{Arc, OnceLock};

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

pub struct StationTable {
    map: MapHandle,
    mapped: OnceLock<Mapped<Stations>>,
}

pub struct StationWriter(Arc<StationTable>);

pub fn create() -> Result<(Arc<StationTable>, StationWriter)> {
    let map = create_map(MapType::Array, "crowfly_station", 4, size_of::<Stations>(), 1, libbpf_sys::BPF_F_MMAPABLE)?;
    let table = Arc::new(StationTable { map, mapped: OnceLock::new() });
    Ok((table.clone(), StationWriter(table)))
}

impl StationTable {
    pub fn map(&self) -> Named<'_> {
        (".bss.stations", &self.map)
    }

    /// `None` while it has never been written.
    #[inline(always)]
    pub fn get(&self) -> Option<&Stations> {
        self.mapped.get().map(|mapped| &**mapped)
    }
}

impl StationWriter {
    pub fn table(&self) -> Result<&Stations> {
        if let Some(stations) = self.0.get() {
            return Ok(stations);
        }
        let mapped = Mapped::of(MapHandle::try_from(&self.0.map)?, 1)?;
        Ok(self.0.mapped.get_or_init(|| mapped))
    }
}
