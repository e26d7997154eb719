//! The nftables chains that forwarded packets pass through. `iptables-nft` makes such chains too.
//!
//! Those of the bridge family are left out: a packet meets them before a bridge's program, or after its socket.

use crate::host::netlink::{Attributes, Message, Request};
use crate::host::nftables;
use crate::host::table::Table;
use crate::kernel_path::{Cause, Devices, Hook, Point};
use crate::net::Family;
use std::collections::BTreeSet;
use std::io;

const GET_TABLES: u16 = 10 << 8 | 1;
const GET_CHAINS: u16 = 10 << 8 | 4;
const GET_RULES: u16 = 10 << 8 | 7;
const TABLE: u16 = 1;
const TABLE_FLAGS: u16 = 2;
const DORMANT: u32 = 1;
const CHAIN_NAME: u16 = 3;
const CHAIN_HOOK: u16 = 4;
const CHAIN_POLICY: u16 = 5;
const CHAIN_TYPE: u16 = 7;
const HOOK_NUMBER: u16 = 1;
const HOOK_DEVICES: u16 = 4;
const DEVICE_PREFIX: u16 = 2;
const RULE_CHAIN: u16 = 2;
const INET_INGRESS: i32 = 5;

struct Chain {
    family: u8,
    table: String,
    name: String,
    /// Such as `on the forward hook`.
    description: String,
    points: Vec<Point>,
    drops: bool,
    translates: bool,
}

fn number(attributes: Attributes<'_>, kind: u16) -> Option<u32> {
    attributes.array(kind).map(u32::from_be_bytes)
}

fn devices(hook: Attributes<'_>) -> impl Iterator<Item = Devices> {
    hook.nested(HOOK_DEVICES).iter().map(|(kind, name)| {
        let name = String::from_utf8_lossy(name).trim_end_matches('\0').to_owned();
        if kind == DEVICE_PREFIX { Devices::StartingWith(name) } else { Devices::Named(name) }
    })
}

fn parse_chain(wanted: Family, message: Message<'_>) -> Option<Chain> {
    let (&[family, ..], attributes) = message.split::<4>()?;
    let hook = attributes.nested(CHAIN_HOOK);
    let family_name = match family.into() {
        libc::NFPROTO_INET => "inet",
        libc::NFPROTO_IPV4 if wanted == Family::Ipv4 => "ip",
        libc::NFPROTO_IPV6 if wanted == Family::Ipv6 => "ip6",
        libc::NFPROTO_NETDEV => "netdev",
        _ => return None,
    };
    let (hook_name, points) = match (family_name, number(hook, HOOK_NUMBER)? as i32) {
        ("netdev", libc::NF_NETDEV_INGRESS) | ("inet", INET_INGRESS) => {
            ("ingress", devices(hook).map(Point::Ingress).collect())
        }
        ("netdev", _) => ("egress", devices(hook).map(Point::Egress).collect()),
        (_, libc::NF_INET_PRE_ROUTING) => ("prerouting", vec![Point::Prerouting]),
        (_, libc::NF_INET_FORWARD) => ("forward", vec![Point::Forward]),
        (_, libc::NF_INET_POST_ROUTING) => ("postrouting", vec![Point::Postrouting]),
        _ => return None,
    };
    let (table, name) = (attributes.text(TABLE)?, attributes.text(CHAIN_NAME)?);
    Some(Chain {
        description: format!("nftables chain {name:?} of table {family_name} {table:?}, on the {hook_name} hook"),
        family,
        table,
        name,
        points,
        drops: number(attributes, CHAIN_POLICY) == Some(libc::NF_DROP as u32),
        translates: attributes.text(CHAIN_TYPE).is_some_and(|kind| kind == "nat"),
    })
}

fn parse_dormant_table(message: Message<'_>) -> Option<(u8, String)> {
    let (&[family, ..], attributes) = message.split::<4>()?;
    (number(attributes, TABLE_FLAGS)? & DORMANT != 0).then_some((family, attributes.text(TABLE)?))
}

/// Those that have a rule, or drop by their policy.
pub fn read(served: &Table, family: Family) -> io::Result<Vec<Hook>> {
    let Some(mut netlink) = super::socket::open(libc::NETLINK_NETFILTER)? else { return Ok(Vec::new()) };
    let parse = |message: Message<'_>| Some((nftables::harmless_table(served, message), parse_chain(family, message)));
    let (harmless, chains): (BTreeSet<_>, Vec<_>) = match netlink.dump(&Request::new(GET_CHAINS, 0, &[&[0; 4]]), parse)
    {
        // A kernel without nftables.
        Err(error) if matches!(error.raw_os_error(), Some(libc::EINVAL | libc::EOPNOTSUPP)) => return Ok(Vec::new()),
        chains => chains?.into_iter().unzip(),
    };
    let is_harmless =
        |chain: &Chain| i32::from(chain.family) == libc::NFPROTO_INET && harmless.contains(&Some(chain.table.clone()));
    let chains = chains.into_iter().flatten().filter(|chain| !is_harmless(chain));
    let (dormant, mut hooks) =
        (netlink.dump(&Request::new(GET_TABLES, 0, &[&[0; 4]]), parse_dormant_table)?, Vec::new());
    for chain in chains.filter(|chain| !dormant.contains(&(chain.family, chain.table.clone()))) {
        let rules = Request::new(GET_RULES, 0, &[&[chain.family, 0, 0, 0]])
            .with(TABLE, format!("{}\0", chain.table).as_bytes())
            .with(RULE_CHAIN, format!("{}\0", chain.name).as_bytes());
        if chain.drops || !netlink.dump(&rules, |_| Some(()))?.is_empty() {
            let hook = |point| Hook {
                cause: Cause::Firewall,
                name: chain.description.clone(),
                point,
                translates: chain.translates,
            };
            hooks.extend(chain.points.into_iter().map(hook));
        }
    }
    Ok(hooks)
}
