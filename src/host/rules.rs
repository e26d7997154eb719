//! Policy-routing rules: those of others, which workers do not obey, and ours for the topologies.

use super::netlink::{self, INET, Message, Netlink, Request};
use super::routes::{LOCAL, MAIN, PROTOCOL};
use std::collections::BTreeSet;
use std::io;

const FRA_IIFNAME: u16 = 3;
const FRA_PRIORITY: u16 = 6;
const FRA_SUPPRESS_PREFIXLEN: u16 = 14;
const FRA_TABLE: u16 = 15;
const FRA_PROTOCOL: u16 = 21;
/// Linux 6.12 and later.
const FRA_DSCP: u16 = 25;
const TO_TABLE: u8 = 1;
/// Shortly before the rule for the main table.
const PRIORITY: u32 = 32_700;

struct Rule {
    priority: u32,
    table: u32,
    is_ours: bool,
    dscp: Option<u8>,
    /// It looks every packet up in its table.
    is_plain: bool,
    is_for_own_traffic: bool,
}

fn parse(message: Message<'_>) -> Option<Rule> {
    let (fixed, attributes) = message.split::<12>()?;
    let selects = |(kind, value): (u16, &[u8])| match kind {
        FRA_PRIORITY | FRA_TABLE | FRA_PROTOCOL => false,
        FRA_SUPPRESS_PREFIXLEN => value != [0xff; 4],
        _ => true,
    };
    let is_inverted = netlink::word(fixed, 8) & 2 != 0;
    Some(Rule {
        priority: attributes.word(FRA_PRIORITY).unwrap_or(0),
        table: attributes.word(FRA_TABLE).unwrap_or(fixed[4].into()),
        is_ours: attributes.array(FRA_PROTOCOL) == Some([PROTOCOL]),
        dscp: attributes.array(FRA_DSCP).map(|[dscp]| dscp),
        is_plain: fixed[1..4] == [0; 3] && fixed[7] == TO_TABLE && !is_inverted && !attributes.iter().any(selects),
        is_for_own_traffic: !is_inverted && attributes.text(FRA_IIFNAME).is_some_and(|name| name == "lo"),
    })
}

fn read(netlink: &mut Netlink) -> io::Result<Vec<Rule>> {
    match netlink.dump(&Request::new(libc::RTM_GETRULE, 0, &[&[INET], &[0; 11]]), parse) {
        // A kernel without policy routing.
        Err(error) if matches!(error.raw_os_error(), Some(libc::EOPNOTSUPP | libc::EAFNOSUPPORT)) => Ok(Vec::new()),
        rules => rules,
    }
}

/// The rules that could send a forwarded packet elsewhere than the main table does.
pub fn foreign() -> io::Result<Vec<String>> {
    let is_standard = |rule: &Rule| {
        rule.is_plain
            && ([LOCAL, MAIN].contains(&rule.table)
                || (rule.priority, rule.table) == (32_767, libc::RT_TABLE_DEFAULT.into()))
    };
    let rules = read(&mut Netlink::route()?)?
        .into_iter()
        .filter(|rule| !(rule.is_ours || rule.is_for_own_traffic || is_standard(rule)));
    Ok(rules.map(|rule| format!("ip rule {} (table {})", rule.priority, rule.table)).collect())
}

/// Makes our rules these, each a DSCP value and its table. Returns false, with no rule left, if the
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
        read(netlink).map(|rules| Vec::from_iter(rules.into_iter().filter(|rule| rule.is_ours)))
    };
    let before: Vec<_> = ours(netlink)?.iter().map(|rule| (rule.dscp, rule.table)).collect();
    for (dscp, table) in wanted.iter().filter(|(dscp, table)| !before.contains(&(Some(*dscp), *table))) {
        netlink.execute(&request(libc::RTM_NEWRULE, netlink::CREATE, Some(*dscp), *table))?;
    }
    // An older kernel ignores the selector, and keeps a rule that would match every packet.
    let after = ours(netlink)?;
    for rule in after.iter().filter(|rule| rule.dscp.is_none_or(|dscp| !wanted.contains(&(dscp, rule.table)))) {
        netlink.execute(&request(libc::RTM_DELRULE, 0, rule.dscp, rule.table))?;
    }
    Ok(after.iter().all(|rule| rule.dscp.is_some()))
}
