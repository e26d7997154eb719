//! What the router's machine must look like.

use super::file::File;
use crate::support::Namespace;
use anyhow::{Result, ensure};
use std::collections::BTreeSet;

/// What other programs have done to the machine.
#[derive(Clone, Debug, Default)]
pub struct Others {
    pub forwards_ipv4: bool,
    pub forwards_ipv6: bool,
    pub has_vrrp: bool,
    pub has_spare: bool,
    pub has_rule: bool,
    pub has_firewall: bool,
    pub has_route: bool,
}

/// Without the numbers that tell one writing of crowfly's table from another.
pub fn without_versions(text: &str) -> String {
    let is_versioned = |word: &str| {
        word.trim_start_matches('@').strip_prefix('v').is_some_and(|it| it.starts_with(|c: char| c.is_ascii_digit()))
    };
    let plain = |word: &str| {
        if is_versioned(word) { word.split_once('.').map_or(word, |it| it.1).to_owned() } else { word.to_owned() }
    };
    Vec::from_iter(text.split(' ').map(plain)).join(" ")
}

/// All that a router might change, as lines that are the same for any run that has changed it in the same way.
pub fn snapshot(router: &Namespace) -> Result<BTreeSet<String>> {
    let text = router.sh(
        "cd /proc/sys/net
         grep -s . ipv4/conf/*/forwarding ipv4/conf/*/rp_filter ipv4/conf/*/promote_secondaries ipv[46]/conf/*/ignore_routes_with_linkdown \
             ipv6/conf/all/forwarding ipv6/conf/*/keep_addr_on_down
         ip -oneline address | awk '{ print $2, $4 }'
         ip -oneline link | awk '{ sub(/[@:].*/, \"\", $2); print $2, ($3 ~ /[<,]UP/ ? \"up\" : \"down\"), (/ xdp/ ? \"xdp\" : \"plain\") }'
         ip route show table main; ip rule; nft --stateless list ruleset",
    )?;
    Ok(text.lines().map(|line| without_versions(line.trim())).collect())
}

pub fn same(one: &BTreeSet<String>, other: &BTreeSet<String>) -> Result<()> {
    let only_in = |one: &BTreeSet<String>, other| Vec::from_iter(one.difference(other).take(20).cloned());
    ensure!(one == other, "only before: {:#?}\nonly after: {:#?}", only_in(one, other), only_in(other, one));
    Ok(())
}

/// Checks a [`snapshot`] against what the file and the others ask for.
pub fn matches(lines: &BTreeSet<String>, file: &File, others: &Others) -> Result<()> {
    let mut expected = Vec::new();
    let mut has = |line: String, is_there: bool| expected.push((line, is_there));
    let is_listed = [true, true, file.lists_p2];
    for (number, is_listed) in is_listed.into_iter().enumerate() {
        has(format!("ipv4/conf/p{number}/forwarding:1"), is_listed || others.forwards_ipv4);
        has(format!("p{number} up xdp"), file.are_ports[number]);
    }
    has(
        format!(
            "ipv4/conf/p0/rp_filter:{}",
            [None, Some("strict"), Some("loose")].iter().position(|it| *it == file.rp_filter).unwrap()
        ),
        true,
    );
    has("ipv4/conf/vrrp7/forwarding:1".to_owned(), others.has_vrrp);
    has("ipv6/conf/all/forwarding:1".to_owned(), file.routes_ipv6 || others.forwards_ipv6);
    has("p1 fe80::7/64".to_owned(), file.routes_ipv6);
    for address in ["10.0.1.1/24", "10.0.1.1/25", "10.0.1.3/24"] {
        has(format!("p1 {address}"), address == file.p1_address);
    }
    for address in ["10.0.8.1/24", "10.0.9.1/24"] {
        has(format!("spare {address}"), others.has_spare && file.spare_address == Some(address));
    }
    has("spare up".to_owned(), others.has_spare && file.spare_address.is_some());
    has("awkward 10.9.9.2".to_owned(), false);
    has("ipv4/conf/awkward/promote_secondaries:1".to_owned(), false);
    has("blackhole 244.0.0.0/8".to_owned(), file.host_of_route.is_none());
    [1, 2].into_iter().for_each(|host| has(format!("244.0.0.0/8 via 10.0.{host}.2"), file.host_of_route == Some(host)));
    has("245.0.0.0/8 via 10.0.1.2".to_owned(), others.has_route);
    has("100:".to_owned(), others.has_rule);
    has("table inet wall".to_owned(), others.has_firewall);
    for (start, is_there) in expected {
        ensure!(lines.iter().any(|line| line.starts_with(&start)) == is_there, "{start:?} should be there: {is_there}");
    }
    Ok(())
}
