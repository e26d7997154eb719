//! The kernel's ARP table.

use super::netlink::{self, INET, Message, Netlink, Request};
use crate::fib::Neighbor;
use crate::net::{IfIndex, MacAddr};
use std::io;
use std::net::Ipv4Addr;

const USABLE: u16 =
    libc::NUD_PERMANENT | libc::NUD_NOARP | libc::NUD_REACHABLE | libc::NUD_STALE | libc::NUD_DELAY | libc::NUD_PROBE;

/// An entry that is deleted or unresolved has no neighbour.
pub fn parse(message: Message<'_>) -> Option<((IfIndex, Ipv4Addr), Option<Neighbor>)> {
    let (fixed, attributes) = message.split::<12>()?;
    let is_proxy = fixed[10] & libc::NTF_PROXY != 0;
    if ![libc::RTM_NEWNEIGH, libc::RTM_DELNEIGH].contains(&message.kind) || fixed[0] != INET || is_proxy {
        return None;
    }
    let address = attributes.address(libc::NDA_DST).filter(|address| !address.is_multicast())?;
    let state = u16::from_ne_bytes([fixed[8], fixed[9]]);
    let mac = attributes.array(libc::NDA_LLADDR).filter(|_| message.kind == libc::RTM_NEWNEIGH && state & USABLE != 0);
    let neighbor = mac.map(|mac| Neighbor { mac: MacAddr(mac), stale: state == libc::NUD_STALE });
    Some(((IfIndex(netlink::word(fixed, 4)), address), neighbor))
}

pub fn read(netlink: &mut Netlink) -> io::Result<Vec<((IfIndex, Ipv4Addr), Neighbor)>> {
    let usable = |message: Message<'_>| parse(message).and_then(|(key, neighbor)| Some((key, neighbor?)));
    netlink.dump(&Request::new(libc::RTM_GETNEIGH, 0, &[&[INET], &[0; 11]]), usable)
}

/// Has the kernel resolve or confirm the entry, as a packet of its own would.
pub fn confirm(netlink: &mut Netlink, interface: IfIndex, address: Ipv4Addr) -> io::Result<()> {
    let request = |kind, flags, entry_flags| {
        let fixed: [&[u8]; 3] = [&[INET, 0, 0, 0], &interface.0.to_ne_bytes(), &[0, 0, entry_flags, 0]];
        Request::new(kind, flags, &fixed).with(libc::NDA_DST, &address.octets())
    };
    // The flag would turn a permanent entry into an ordinary one, and one may just have been made.
    let mut is_confirmed = false;
    let _ = netlink.ask(&request(libc::RTM_GETNEIGH, 0, 0), |message| {
        is_confirmed = parse(message).is_some_and(|(_, neighbor)| neighbor.is_some_and(|neighbor| !neighbor.stale));
    });
    if is_confirmed { Ok(()) } else { netlink.execute(&request(libc::RTM_NEWNEIGH, netlink::CREATE, libc::NTF_USE)) }
}
