//! Changing a link: its state and its addresses.

use crate::host::netlink::{self, Netlink, Request};
use crate::net::{Family, IfIndex, octets};
use ipnet::IpNet;
use std::io;

fn set_flags(netlink: &mut Netlink, index: IfIndex, flags: i32, mask: i32) -> io::Result<()> {
    let fixed: [&[u8]; 4] = [&[0; 4], &index.0.to_ne_bytes(), &flags.to_ne_bytes(), &mask.to_ne_bytes()];
    netlink.execute(&Request::new(libc::RTM_SETLINK, 0, &fixed))
}

pub fn set_enabled(index: IfIndex, enabled: bool) -> io::Result<()> {
    set_flags(&mut Netlink::route()?, index, if enabled { libc::IFF_UP } else { 0 }, libc::IFF_UP)
}

/// The kernel announces a change of a link before it has removed the routes through it, and holds a
/// lock over both. This changes nothing on the loopback interface, but takes that lock.
pub fn await_changes_in_progress(netlink: &mut Netlink) -> io::Result<()> {
    set_flags(netlink, IfIndex(1), 0, 0)
}

/// Returns whether that changed anything.
pub fn set_address(index: IfIndex, address: IpNet, present: bool) -> io::Result<bool> {
    let (kind, flags) =
        if present { (libc::RTM_NEWADDR, netlink::CREATE | netlink::EXCLUSIVE) } else { (libc::RTM_DELADDR, 0) };
    let family = netlink::family_number(Family::of_prefix(address));
    let request = Request::new(kind, flags, &[&[family, address.prefix_len(), 0, 0], &index.0.to_ne_bytes()]);
    let octets = octets(address.addr());
    match Netlink::route()?.execute(&request.with(libc::IFA_LOCAL, &octets).with(libc::IFA_ADDRESS, &octets)) {
        Err(error) if error.raw_os_error() == Some(if present { libc::EEXIST } else { libc::EADDRNOTAVAIL }) => {
            Ok(false)
        }
        outcome => outcome.map(|()| true),
    }
}
