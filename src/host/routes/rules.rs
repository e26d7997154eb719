//! Policy-routing rules: reading those of others, and keeping ours for the topologies.

use super::PROTOCOL;
use crate::host::netlink::{self, Attributes, INET, Message, Netlink, Request};
use crate::host::table::Table;
use crate::kernel_path::{Action, Conditions, Rule};
use crate::net::Family;
use ipnet::IpNet;
use std::collections::BTreeSet;
use std::io;

const FRA_DST: u16 = 1;
const FRA_SRC: u16 = 2;
const FRA_IIFNAME: u16 = 3;
const FRA_GOTO: u16 = 4;
const FRA_PRIORITY: u16 = 6;
const FRA_FWMARK: u16 = 10;
const FRA_FLOW: u16 = 11;
const FRA_SUPPRESS_IFGROUP: u16 = 13;
const FRA_SUPPRESS_PREFIXLEN: u16 = 14;
const FRA_TABLE: u16 = 15;
const FRA_FWMASK: u16 = 16;
const FRA_OIFNAME: u16 = 17;
const FRA_L3MDEV: u16 = 19;
const FRA_UID_RANGE: u16 = 20;
const FRA_PROTOCOL: u16 = 21;
const FRA_IP_PROTO: u16 = 22;
/// For the source and for the destination.
const FRA_PORT_RANGES: [u16; 2] = [23, 24];
/// Linux 6.12 and later.
const FRA_DSCP: u16 = 25;
/// Linux 6.15 and later.
const FRA_PORT_MASKS: [u16; 2] = [28, 29];
const FRA_DSCP_MASK: u16 = 30;
const TO_TABLE: u8 = 1;
const GO_TO: u8 = 2;
const NO_OPERATION: u8 = 3;
const BLACKHOLE: u8 = 6;
const UNREACHABLE: u8 = 7;
const PROHIBIT: u8 = 8;
const INVERTED: u32 = 2;
const INGRESS_DETACHED: u32 = 8;
/// Shortly before the rule for the main table.
const PRIORITY: u32 = 32_700;

/// The attributes that are read, or that say nothing of which packets match. Any other is an unknown condition.
const UNDERSTOOD: [u16; 22] = [
    FRA_DST,
    FRA_SRC,
    FRA_IIFNAME,
    FRA_GOTO,
    FRA_PRIORITY,
    FRA_FWMARK,
    FRA_FLOW,
    FRA_SUPPRESS_IFGROUP,
    FRA_SUPPRESS_PREFIXLEN,
    FRA_TABLE,
    FRA_FWMASK,
    FRA_OIFNAME,
    FRA_L3MDEV,
    FRA_UID_RANGE,
    FRA_PROTOCOL,
    FRA_IP_PROTO,
    FRA_PORT_RANGES[0],
    FRA_PORT_RANGES[1],
    FRA_DSCP,
    FRA_PORT_MASKS[0],
    FRA_PORT_MASKS[1],
    FRA_DSCP_MASK,
];

fn conditions(family: Family, type_of_service: u8, attributes: Attributes<'_>) -> Conditions {
    let class = match (attributes.array(FRA_DSCP), family) {
        (Some([dscp]), _) => [dscp << 2, attributes.array(FRA_DSCP_MASK).map_or(0xfc, |[mask]| mask << 2)],
        _ if type_of_service == 0 => [0, 0],
        // The older selector has only the three bits of RFC 791 in IPv4 (`fib_dscp_masked_match`).
        (None, Family::Ipv4) => [type_of_service, 0x1c],
        (None, Family::Ipv6) => [type_of_service, 0xfc],
    };
    let masks_port = FRA_PORT_MASKS.iter().any(|kind| attributes.get(*kind).is_some_and(|mask| mask != [u8::MAX; 2]));
    Conditions {
        class,
        protocol: attributes.array(FRA_IP_PROTO).map_or(0, |[protocol]| protocol),
        ports: FRA_PORT_RANGES.map(|kind| attributes.array::<4>(kind).map(bytemuck::cast)),
        has_unknown: masks_port || attributes.iter().any(|(kind, _)| !UNDERSTOOD.contains(&kind)),
    }
}

/// The rule, with its DSCP value and its table.
fn parse(served: &Table, family: Family, message: Message<'_>) -> Option<(Rule, Option<u8>, u32)> {
    let (fixed, attributes) = message.split::<12>().filter(|(fixed, _)| fixed[0] == netlink::family_number(family))?;
    let [_, destination_length, source_length, type_of_service, table, _, _, action, ..] = *fixed;
    let prefix = |kind, length| IpNet::new(attributes.ip(kind).unwrap_or(family.unspecified()), length).ok();
    let (table, mask) = (attributes.word(FRA_TABLE).unwrap_or(table.into()), attributes.word(FRA_FWMASK).unwrap_or(0));
    let [by_length, by_group] =
        [FRA_SUPPRESS_PREFIXLEN, FRA_SUPPRESS_IFGROUP].map(|kind| attributes.word(kind).filter(|it| *it != u32::MAX));
    let conditions = conditions(family, type_of_service, attributes);
    let (vrf, ingress) = (served.vrf.as_ref(), attributes.text(FRA_IIFNAME));
    let is_for_vrfs = attributes.get(FRA_L3MDEV).is_some();
    let table = if is_for_vrfs { served.id } else { table };
    // Only some kernels take a packet to have come in by its VRF's own device.
    let names_vrf = vrf.is_some_and(|vrf| Some(&vrf.name) == ingress.as_ref());
    let rule = Rule {
        priority: attributes.word(FRA_PRIORITY).unwrap_or(0),
        action: match action {
            _ if action == NO_OPERATION || (is_for_vrfs && vrf.is_none()) => Action::Nothing,
            TO_TABLE if by_group.is_some() => Action::LookupSuppressing(table, None),
            TO_TABLE if let Some(length) = by_length => Action::LookupSuppressing(table, length.try_into().ok()),
            TO_TABLE => Action::Lookup(table),
            GO_TO => attributes.word(FRA_GOTO).map_or(Action::Other, Action::Jump),
            BLACKHOLE => Action::Blackhole,
            UNREACHABLE | PROHIBIT => Action::Refuse,
            _ => Action::Other,
        },
        is_ours: family == Family::Ipv4 && served.is_main() && attributes.array(FRA_PROTOCOL) == Some([PROTOCOL]),
        is_inverted: netlink::word(fixed, 8) & INVERTED != 0,
        source: prefix(FRA_SRC, source_length)?.trunc(),
        destination: prefix(FRA_DST, destination_length)?.trunc(),
        ingress: ingress.filter(|_| !names_vrf),
        is_for_sockets: attributes.get(FRA_OIFNAME).is_some()
            || attributes.get(FRA_UID_RANGE).is_some_and(|range| netlink::word(range, 0) > 0),
        takes_unmarked: (mask != 0).then(|| attributes.word(FRA_FWMARK).unwrap_or(0) & mask == 0),
        is_detached: netlink::word(fixed, 8) & INGRESS_DETACHED != 0,
        conditions: Conditions { has_unknown: conditions.has_unknown || names_vrf, ..conditions },
    };
    Some((rule, attributes.array(FRA_DSCP).map(|[dscp]| dscp), table))
}

fn dump(netlink: &mut Netlink, served: &Table, family: Family) -> io::Result<Vec<(Rule, Option<u8>, u32)>> {
    match netlink.dump(&Request::new(libc::RTM_GETRULE, 0, &[&[netlink::family_number(family)], &[0; 11]]), |message| {
        parse(served, family, message)
    }) {
        // A kernel without policy routing.
        Err(error) if matches!(error.raw_os_error(), Some(libc::EOPNOTSUPP | libc::EAFNOSUPPORT)) => Ok(Vec::new()),
        rules => rules,
    }
}

pub fn read(served: &Table, family: Family) -> io::Result<Vec<Rule>> {
    Ok(dump(&mut Netlink::route()?, served, family)?.into_iter().map(|(rule, ..)| rule).collect())
}

/// Makes the rules of the main table's router these, each a DSCP value and its table. Returns false, with no rule left, if the
/// kernel cannot match a DSCP.
pub fn set_ours(netlink: &mut Netlink, wanted: &BTreeSet<(u8, u32)>) -> io::Result<bool> {
    let request = |kind, flags, dscp: Option<u8>, table: u32| {
        let request = Request::new(kind, flags, &[&[INET, 0, 0, 0, 0, 0, 0, TO_TABLE, 0, 0, 0, 0]])
            .with(FRA_PRIORITY, &PRIORITY.to_ne_bytes())
            .with(FRA_TABLE, &table.to_ne_bytes())
            .with(FRA_PROTOCOL, &[PROTOCOL]);
        dscp.into_iter().fold(request, |request, dscp| request.with(FRA_DSCP, &[dscp]))
    };
    let ours = |netlink: &mut Netlink| {
        dump(netlink, &Table::MAIN, Family::Ipv4).map(|rules| {
            Vec::from_iter(rules.into_iter().filter(|it| it.0.is_ours).map(|(_, dscp, table)| (dscp, table)))
        })
    };
    let before = ours(netlink)?;
    for (dscp, table) in wanted.iter().filter(|(dscp, table)| !before.contains(&(Some(*dscp), *table))) {
        netlink.execute(&request(libc::RTM_NEWRULE, netlink::CREATE, Some(*dscp), *table))?;
    }
    // An older kernel ignores the selector, and keeps a rule that would match every packet.
    let after = ours(netlink)?;
    for (dscp, table) in after.iter().filter(|(dscp, table)| dscp.is_none_or(|dscp| !wanted.contains(&(dscp, *table))))
    {
        netlink.execute(&request(libc::RTM_DELRULE, 0, *dscp, *table))?;
    }
    Ok(after.iter().all(|(dscp, _)| dscp.is_some()))
}
