//! The XDP program on each interface, and which interfaces lie on top of which.

use super::link_kinds::{self, Traits};
use super::marks::{self, Kind};
use super::netlink::{self, Message, Netlink, Request};
use super::table;
use crate::net::IfIndex;
use std::collections::BTreeMap;
use std::io;

const ATTACHED: u16 = 2;
const PROGRAM_ID: u16 = 4;
const IN_DRIVER: u8 = 1;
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

#[derive(Clone, Debug, Default)]
pub struct Device {
    pub name: String,
    pub program: Option<Program>,
    /// Whether a router for this table has left anything on it, and no other has taken it since.
    pub is_marked: bool,
    /// Zero for a NIC, one for a VLAN or a bridge on top of that, and so on.
    pub level: usize,
    parent: Option<IfIndex>,
    master: Option<IfIndex>,
}

fn parse(message: Message<'_>) -> Option<(IfIndex, Device)> {
    let (fixed, link) = message.split::<16>()?;
    let (xdp, marks) = (link.nested(libc::IFLA_XDP), marks::parse(link));
    let (index, own) = (IfIndex(netlink::word(fixed, 4)), table::served().id);
    let mark = marks.iter().find(|mark| mark.kind == Kind::Program && Some(mark.value) == xdp.word(PROGRAM_ID));
    let other_router = mark.map(|mark| mark.table).filter(|id| *id != own && table::has_router(*id));
    let is_ours = mark.is_some() && other_router.is_none();
    let mode = xdp.array(ATTACHED).filter(|[mode]| *mode != 0);
    let Traits { parent, master, .. } = Traits::parse(index, link);
    let device = Device {
        name: link.text(libc::IFLA_IFNAME)?,
        program: mode.map(|[mode]| Program { native: mode == IN_DRIVER, is_ours, other_router }),
        is_marked: other_router.is_none() && marks.iter().any(|mark| mark.table == own),
        level: 0,
        parent,
        master,
    };
    Some((index, device))
}

pub fn program(interface: IfIndex) -> io::Result<Option<Program>> {
    let mut program = None;
    let request = Request::new(libc::RTM_GETLINK, 0, &[&[0; 4], &interface.0.to_ne_bytes(), &[0; 8]]);
    Netlink::route()?.ask(&request, |message| program = parse(message).and_then(|(_, device)| device.program))?;
    Ok(program)
}

pub fn devices() -> io::Result<BTreeMap<IfIndex, Device>> {
    let all = Netlink::route()?.dump(&link_kinds::dump_request(), parse)?;
    let lower_and_upper = |(index, device): &(IfIndex, Device)| {
        let parent = device.parent;
        [parent.map(|parent| (parent, *index)), device.master.map(|master| (*index, master))]
    };
    let pairs: Vec<_> = all.iter().flat_map(lower_and_upper).flatten().collect();
    let mut devices: BTreeMap<_, _> = all.into_iter().collect();
    for (lower, upper) in pairs.iter().cycle().take(MOST_LEVELS * pairs.len()) {
        let above = devices.get(lower).map_or(0, |device| device.level + 1);
        devices.entry(*upper).and_modify(|device| device.level = device.level.max(above));
    }
    Ok(devices)
}
