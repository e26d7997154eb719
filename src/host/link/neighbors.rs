//! The kernel's tables of neighbors, from ARP and from neighbor discovery.

use crate::fib::Neighbor;
use crate::host::netlink::{self, Message, Netlink, Request};
use crate::net::{Family, IfIndex, MacAddr, octets};
use std::io;
use std::net::IpAddr;

/// It holds `managed` and `extern_valid`.
const NDA_FLAGS_EXT: u16 = 15;
const USABLE: u16 =
    libc::NUD_PERMANENT | libc::NUD_NOARP | libc::NUD_REACHABLE | libc::NUD_STALE | libc::NUD_DELAY | libc::NUD_PROBE;

/// An entry that is deleted or unresolved has no neighbour.
pub fn parse(message: Message<'_>) -> Option<((IfIndex, IpAddr), Option<Neighbor>)> {
    let (fixed, attributes) = message.split::<12>()?;
    let is_proxy = fixed[10] & libc::NTF_PROXY != 0;
    if ![libc::RTM_NEWNEIGH, libc::RTM_DELNEIGH].contains(&message.kind)
        || netlink::family_of(fixed[0]).is_none()
        || is_proxy
    {
        return None;
    }
    let address = attributes.ip(libc::NDA_DST).filter(|address| !address.is_multicast())?;
    let state = u16::from_ne_bytes([fixed[8], fixed[9]]);
    let mac = attributes.array(libc::NDA_LLADDR).filter(|_| message.kind == libc::RTM_NEWNEIGH && state & USABLE != 0);
    let neighbor = mac.map(|mac| Neighbor { mac: MacAddr(mac), stale: state == libc::NUD_STALE });
    Some(((IfIndex(netlink::word(fixed, 4)), address), neighbor))
}

pub fn read(netlink: &mut Netlink) -> io::Result<Vec<((IfIndex, IpAddr), Neighbor)>> {
    let usable = |message: Message<'_>| parse(message).and_then(|(key, neighbor)| Some((key, neighbor?)));
    netlink.dump(&Request::new(libc::RTM_GETNEIGH, 0, &[&[0; 12]]), usable)
}

/// Has the kernel resolve or confirm the entry, as a packet of its own would.
pub fn confirm(netlink: &mut Netlink, interface: IfIndex, address: IpAddr) -> io::Result<()> {
    let family = netlink::family_number(Family::of(address));
    let request = |kind, flags, entry_flags| {
        let fixed: [&[u8]; 3] = [&[family, 0, 0, 0], &interface.0.to_ne_bytes(), &[0, 0, entry_flags, 0]];
        Request::new(kind, flags, &fixed).with(libc::NDA_DST, &octets(address))
    };
    // The flag would turn a permanent entry into an ordinary one, and one may just have been made.
    let (mut is_confirmed, mut flags, mut more_flags) = (false, 0, 0);
    let _ = netlink.ask(&request(libc::RTM_GETNEIGH, 0, 0), |message| {
        is_confirmed = parse(message).is_some_and(|(_, neighbor)| neighbor.is_some_and(|neighbor| !neighbor.stale));
        if let Some((fixed, attributes)) = message.split::<12>() {
            (flags, more_flags) = (fixed[10] & libc::NTF_EXT_LEARNED, attributes.word(NDA_FLAGS_EXT).unwrap_or(0));
        }
    });
    if is_confirmed {
        return Ok(());
    }
    // The kernel clears the flags that a request does not repeat (`neigh_update_flags`).
    let probe = request(libc::RTM_NEWNEIGH, netlink::CREATE, libc::NTF_USE | flags);
    netlink.execute(&if more_flags == 0 { probe } else { probe.with(NDA_FLAGS_EXT, &more_flags.to_ne_bytes()) })
}
