//! The tables of MAC addresses that bridges and VXLAN devices keep.

use crate::host::netlink::{self, Message, Netlink, Request};
use crate::net::{IfIndex, MacAddr, octets};
use std::io;
use std::net::IpAddr;

const FAMILY: u8 = libc::AF_BRIDGE as u8;
const NDA_MASTER: u16 = 9;
const NDA_FLAGS_EXT: u16 = 15;
/// It waits to be authenticated.
const LOCKED: u32 = 2;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Key {
    /// The bridge, or the VXLAN device.
    pub owner: IfIndex,
    /// Zero for none.
    pub vlan: u16,
    pub mac: MacAddr,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Target {
    Member(IfIndex),
    /// With the interface that it must be reached by.
    Remote(IpAddr, Option<IfIndex>),
    /// The bridge itself, or a remote with another port, another VNI or a next-hop object.
    Other,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Entry {
    pub target: Target,
    pub ages: bool,
}

/// For one that is new or deleted alike.
pub fn parse(message: Message<'_>) -> Option<(Key, Entry)> {
    let is_entry = [libc::RTM_NEWNEIGH, libc::RTM_DELNEIGH].contains(&message.kind);
    let (fixed, attributes) = message.split::<12>().filter(|(fixed, _)| is_entry && fixed[0] == FAMILY)?;
    let (device, state) = (IfIndex(netlink::word(fixed, 4)), u16::from_ne_bytes([fixed[8], fixed[9]]));
    let (master, remote) = (attributes.word(NDA_MASTER).map(IfIndex), attributes.ip(libc::NDA_DST));
    let is_locked = attributes.word(NDA_FLAGS_EXT).is_some_and(|flags| flags & LOCKED != 0);
    let overrides = [libc::NDA_PORT, libc::NDA_VNI].into_iter().any(|kind| attributes.get(kind).is_some());
    let target = match (master, remote) {
        (Some(_), _) if state & libc::NUD_PERMANENT == 0 && !is_locked => Target::Member(device),
        (None, Some(remote)) if !overrides => Target::Remote(remote, attributes.word(libc::NDA_IFINDEX).map(IfIndex)),
        _ => Target::Other,
    };
    let (vlan, mac) =
        (attributes.array(libc::NDA_VLAN).map_or(0, u16::from_ne_bytes), attributes.array(libc::NDA_LLADDR)?);
    let ages = state & (libc::NUD_PERMANENT | libc::NUD_NOARP) == 0 && fixed[10] & libc::NTF_EXT_LEARNED == 0;
    Some((Key { owner: master.unwrap_or(device), vlan, mac: MacAddr(mac) }, Entry { target, ages }))
}

/// An address that is sent to several remotes is listed once for each.
pub fn read(netlink: &mut Netlink, is_wanted: impl Fn(IfIndex) -> bool) -> io::Result<Vec<(Key, Entry)>> {
    let request = Request::new(libc::RTM_GETNEIGH, 0, &[&[FAMILY], &[0; 11]]);
    netlink.dump(&request, |message| parse(message).filter(|(key, _)| is_wanted(key.owner)))
}

/// Makes an entry as young as a frame from its address would.
pub fn refresh(key: Key, target: Target) -> Option<Request> {
    let request = |device: IfIndex, flags: u8| {
        let state = libc::NUD_REACHABLE.to_ne_bytes();
        let fixed: [&[u8]; 4] = [&[FAMILY, 0, 0, 0], &device.0.to_ne_bytes(), &state, &[flags | libc::NTF_USE, 0]];
        Request::new(libc::RTM_NEWNEIGH, 0, &fixed).with(libc::NDA_LLADDR, &key.mac.0)
    };
    match target {
        Target::Member(member) if key.vlan == 0 => Some(request(member, libc::NTF_MASTER)),
        Target::Member(member) => Some(request(member, libc::NTF_MASTER).with(libc::NDA_VLAN, &key.vlan.to_ne_bytes())),
        Target::Remote(remote, _) => Some(request(key.owner, libc::NTF_SELF).with(libc::NDA_DST, &octets(remote))),
        Target::Other => None,
    }
}
