//! The nftables chains that packets pass through by themselves.

use crate::host::netfilter::chains;
use crate::host::table::Table;
use crate::kernel_path::{Cause, Hook};
use crate::net::Family;
use std::io;

/// Those that have a rule, or drop by their policy.
pub fn read(served: &Table, family: Family) -> io::Result<Vec<Hook>> {
    let Some(mut netlink) = super::socket::open(libc::NETLINK_NETFILTER)? else { return Ok(Vec::new()) };
    let mut hooks = Vec::new();
    for chain in chains::list(&mut netlink, served, family)? {
        if !chain.points.is_empty() && chain.is_in_use(&mut netlink)? {
            let name = format!("{}, on the {} hook", chain.description, chain.hook_name);
            let hook = |point| Hook { cause: Cause::Firewall, name: name.clone(), point, translates: chain.is_nat };
            hooks.extend(chain.points.into_iter().map(hook));
        }
    }
    Ok(hooks)
}

/// While there is a NAT chain, with rules or without, the kernel translates the connections that it has translated.
pub fn has_nat_chain(served: &Table, family: Family) -> io::Result<bool> {
    let Some(mut netlink) = super::socket::open(libc::NETLINK_NETFILTER)? else { return Ok(false) };
    Ok(chains::list(&mut netlink, served, family)?.iter().any(|chain| chain.is_nat))
}
