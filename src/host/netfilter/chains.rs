//! The chains of nftables that packets of a family can meet. `iptables-nft` makes such chains too.

use crate::firewall::{Base, Hook};
use crate::host::netlink::{Attributes, Message, Netlink, Request};
use crate::host::nftables;
use crate::host::table::Table;
use crate::kernel_path::{Devices, Point};
use crate::net::Family;
use std::collections::BTreeSet;
use std::io;

const GET_TABLES: u16 = 1;
const GET_CHAINS: u16 = 4;
pub(super) const GET_RULES: u16 = 7;
const TABLE: u16 = 1;
const TABLE_FLAGS: u16 = 2;
const DORMANT: u32 = 1;
const CHAIN_NAME: u16 = 3;
const CHAIN_HOOK: u16 = 4;
const CHAIN_POLICY: u16 = 5;
const CHAIN_TYPE: u16 = 7;
const CHAIN_COUNTERS: u16 = 8;
const HOOK_NUMBER: u16 = 1;
const HOOK_PRIORITY: u16 = 2;
const HOOK_DEVICES: u16 = 4;
const DEVICE_PREFIX: u16 = 2;
pub(super) const RULE_CHAIN: u16 = 2;
const INET_INGRESS: i32 = 5;

/// A table by its family and its name, which ends in a zero as the kernel's does.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) struct TableName(u8, Vec<u8>);

impl TableName {
    fn of(message: Message<'_>) -> Option<Self> {
        let (&[family, ..], attributes) = message.split::<4>()?;
        Some(Self(family, attributes.get(TABLE)?.to_vec()))
    }

    /// A request about something in it.
    pub fn request(&self, kind: u16) -> Request {
        request(kind, self.0).with(TABLE, &self.1)
    }
}

pub struct Chain {
    pub(super) table: TableName,
    pub(super) name: Vec<u8>,
    /// Such as `nftables chain "forward" of table inet "filter"`.
    pub description: String,
    /// Where packets meet it, and the name of that hook.
    pub points: Vec<Point>,
    pub hook_name: &'static str,
    pub(super) base: Option<Base>,
    pub drops: bool,
    /// On any hook.
    pub is_nat: bool,
}

pub(super) fn request(kind: u16, family: u8) -> Request {
    Request::new((libc::NFNL_SUBSYS_NFTABLES as u16) << 8 | kind, 0, &[&[family, 0, 0, 0]])
}

pub(super) fn number(attributes: Attributes<'_>, kind: u16) -> Option<u32> {
    attributes.array(kind).map(u32::from_be_bytes)
}

fn devices(hook: Attributes<'_>) -> impl Iterator<Item = Devices> {
    hook.nested(HOOK_DEVICES).iter().map(|(kind, name)| {
        let name = String::from_utf8_lossy(name).trim_end_matches('\0').to_owned();
        if kind == DEVICE_PREFIX { Devices::StartingWith(name) } else { Devices::Named(name) }
    })
}

fn parse(wanted: Family, message: Message<'_>) -> Option<Chain> {
    let (&[family, ..], attributes) = message.split::<4>()?;
    let on = attributes.nested(CHAIN_HOOK);
    let family_name = match family.into() {
        libc::NFPROTO_INET => "inet",
        libc::NFPROTO_IPV4 if wanted == Family::Ipv4 => "ip",
        libc::NFPROTO_IPV6 if wanted == Family::Ipv6 => "ip6",
        libc::NFPROTO_NETDEV => "netdev",
        libc::NFPROTO_BRIDGE => "bridge",
        _ => return None,
    };
    let (hook_name, points, hook) = match (family_name, number(on, HOOK_NUMBER).map(|it| it as i32)) {
        ("netdev", Some(libc::NF_NETDEV_INGRESS)) | ("inet", Some(INET_INGRESS)) => {
            ("ingress", devices(on).map(Point::Ingress).collect(), None)
        }
        ("netdev", Some(_)) => ("egress", devices(on).map(Point::Egress).collect(), None),
        ("bridge", Some(libc::NF_BR_PRE_ROUTING)) => ("prerouting", vec![Point::Ingress(Devices::Bridges)], None),
        ("bridge", Some(libc::NF_BR_LOCAL_IN)) => ("input", vec![Point::Ingress(Devices::Bridges)], None),
        ("bridge", Some(libc::NF_BR_LOCAL_OUT)) => ("output", vec![Point::Egress(Devices::Bridges)], None),
        ("bridge", Some(libc::NF_BR_POST_ROUTING)) => ("postrouting", vec![Point::Egress(Devices::Bridges)], None),
        // Only frames that go from one member to another meet its forward hook.
        ("bridge", _) => return None,
        (_, Some(libc::NF_INET_LOCAL_IN)) => ("input", vec![Point::Input], Some(Hook::Input)),
        (_, Some(libc::NF_INET_LOCAL_OUT)) => ("output", vec![Point::Output], Some(Hook::Output)),
        (_, Some(libc::NF_INET_PRE_ROUTING)) => ("prerouting", vec![Point::Prerouting], Some(Hook::Prerouting)),
        (_, Some(libc::NF_INET_FORWARD)) => ("forward", vec![Point::Forward], Some(Hook::Forward)),
        (_, Some(libc::NF_INET_POST_ROUTING)) => ("postrouting", vec![Point::Postrouting], Some(Hook::Postrouting)),
        _ => ("", Vec::new(), None),
    };
    let (table, name) = (attributes.text(TABLE)?, attributes.text(CHAIN_NAME)?);
    let (drops, counts) =
        (number(attributes, CHAIN_POLICY) == Some(libc::NF_DROP as u32), attributes.get(CHAIN_COUNTERS).is_some());
    let (is_nat, priority) =
        (attributes.text(CHAIN_TYPE).is_some_and(|it| it == "nat"), number(on, HOOK_PRIORITY).unwrap_or(0) as i32);
    Some(Chain {
        table: TableName::of(message)?,
        name: attributes.get(CHAIN_NAME)?.to_vec(),
        description: format!("nftables chain {name:?} of table {family_name} {table:?}"),
        points,
        hook_name,
        base: hook.map(|hook| Base { hook, priority, is_nat, drops, counts }),
        drops,
        is_nat,
    })
}

/// But for those of tables that are dormant, or that hold crowfly's own filters.
pub fn list(netlink: &mut Netlink, served: &Table, family: Family) -> io::Result<Vec<Chain>> {
    let parse = |message: Message<'_>| {
        Some((nftables::harmless_table(served, message).and_then(|_| TableName::of(message)), parse(family, message)))
    };
    let (mut idle, chains): (BTreeSet<_>, Vec<_>) = match netlink.dump(&request(GET_CHAINS, 0), parse) {
        // A kernel without nftables.
        Err(error) if matches!(error.raw_os_error(), Some(libc::EINVAL | libc::EOPNOTSUPP)) => return Ok(Vec::new()),
        chains => chains?.into_iter().unzip(),
    };
    let if_dormant = |message: Message<'_>| {
        (number(message.split::<4>()?.1, TABLE_FLAGS)? & DORMANT != 0).then(|| TableName::of(message))
    };
    idle.extend(netlink.dump(&request(GET_TABLES, 0), if_dormant)?);
    Ok(chains.into_iter().flatten().filter(|chain| !idle.contains(&Some(chain.table.clone()))).collect())
}

impl Chain {
    /// Whether it has a rule, or drops by its policy.
    pub fn is_in_use(&self, netlink: &mut Netlink) -> io::Result<bool> {
        let rules = self.table.request(GET_RULES).with(RULE_CHAIN, &self.name);
        Ok(self.drops || !netlink.dump(&rules, |_| Some(()))?.is_empty())
    }
}
