//! Whose XDP program each interface has, and which interfaces lie on top of which.

use super::kinds::Traits;
use super::parse::parse;
use crate::host::netlink::{Netlink, Request};
use crate::host::nic::marks::Kind;
use crate::host::table;
use crate::net::IfIndex;
use std::collections::{BTreeMap, BTreeSet};
use std::io;

/// The kernel lets no stack of devices grow taller.
const MOST_LEVELS: usize = 8;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Program {
    pub native: bool,
    /// This run of crowfly attached it, or one that has ended.
    pub is_ours: bool,
    /// The table of the other crowfly that is using it.
    pub other_router: Option<u32>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Device {
    pub program: Option<Program>,
    /// Whether a router for this table has left anything on it, and no other has taken it since.
    pub is_marked: bool,
    /// Zero for a NIC, one for a VLAN or a bridge on top of that, and so on.
    pub level: usize,
}

/// As the router of the table `own` sees it. `is_served` says whether a router runs for another.
fn device(traits: &Traits, own: u32, is_served: impl Fn(u32) -> bool) -> Device {
    let id = traits.program.and_then(|program| program.id);
    let mark = traits.marks.iter().find(|mark| mark.kind == Kind::Program && Some(mark.value) == id);
    let other_router = mark.map(|mark| mark.table).filter(|table| *table != own && is_served(*table));
    let is_ours = mark.is_some() && other_router.is_none();
    Device {
        program: traits.program.map(|program| Program { native: program.native, is_ours, other_router }),
        is_marked: other_router.is_none() && traits.marks.iter().any(|mark| mark.table == own),
        level: 0,
    }
}

/// Asks about one interface, for the moment at which its program is to be changed.
pub fn program(interface: IfIndex, own: u32) -> io::Result<Option<Program>> {
    let mut found = None;
    let request = Request::new(libc::RTM_GETLINK, 0, &[&[0; 4], &interface.0.to_ne_bytes(), &[0; 8]]);
    Netlink::route()?.ask(&request, |message| found = parse(message))?;
    Ok(found.and_then(|(_, traits)| device(&traits, own, table::has_router).program))
}

/// `routers` are the tables for which one runs.
pub(super) fn devices(all: &BTreeMap<IfIndex, Traits>, own: u32, routers: &BTreeSet<u32>) -> BTreeMap<IfIndex, Device> {
    let lower_and_upper = |(index, traits): (&IfIndex, &Traits)| {
        [traits.parent.map(|parent| (parent, *index)), traits.master.map(|master| (*index, master))]
    };
    let pairs = Vec::from_iter(all.iter().flat_map(lower_and_upper).flatten());
    let mut devices =
        BTreeMap::from_iter(all.iter().map(|(index, it)| (*index, device(it, own, |id| routers.contains(&id)))));
    for (lower, upper) in pairs.iter().cycle().take(MOST_LEVELS * pairs.len()) {
        let above = devices.get(lower).map_or(0, |device| device.level + 1);
        devices.entry(*upper).and_modify(|device| device.level = device.level.max(above));
    }
    devices
}
