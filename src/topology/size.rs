//! How much memory a topology needs, estimated from its file before anything is copied for each router.
//!
//! The estimate is low: it leaves out routes between areas, and externals that may be filtered.

use crate::config::yaml::{Node, Value};
use crate::net::AreaId;
use std::collections::{BTreeMap, BTreeSet};

/// As measured in the simulator: a value of a router's configuration, an external route that a router
/// holds, and a router or a link in one of its areas.
const VALUE_BYTES: u64 = 90;
const EXTERNAL_BYTES: u64 = 210;
const INTERNAL_BYTES: u64 = 440;

fn find<'a>(node: &'a Node, path: &[&str]) -> Option<&'a Node> {
    path.iter().try_fold(node, |node, key| Some(node.child(key)?.1))
}

/// Refuses `bytes` if they are more than this process can have.
pub fn check(bytes: u64) -> Result<(), String> {
    let available = crate::host::system::memory::available_memory();
    if bytes <= available {
        return Ok(());
    }
    let [needed, available] = [bytes, available].map(|bytes| bytes as f64 / f64::from(1 << 30));
    Err(format!(
        "this network needs about {needed:.1} GiB of memory, and {available:.1} GiB are available: use fewer routers, fewer routes or smaller areas"
    ))
}

/// For `copies` of a section of `defaults`.
pub fn of_defaults(defaults: Option<&Node>, copies: usize) -> u64 {
    defaults.map_or(0, Node::size) as u64 * copies as u64 * VALUE_BYTES
}

/// For the databases and the routing tables. Each link is given as its `ospf` section and the names at its ends.
pub fn of_routes<'a>(
    routers: &[(Node, Node)],
    defaults: Option<&Node>,
    links: impl Iterator<Item = (&'a Node, &'a [String])>,
) -> u64 {
    let names = BTreeSet::from_iter(routers.iter().filter_map(|(name, _)| name.text()));
    let mut areas: BTreeMap<AreaId, (BTreeSet<&str>, u64)> = BTreeMap::new();
    for (ospf, ends) in links {
        let area = find(ospf, &["area"]).and_then(|area| area.text()?.parse().ok()).unwrap_or_default();
        let (members, links) = areas.entry(area).or_default();
        members.extend(ends.iter().filter_map(|end| names.get(end.as_str())));
        *links += 1;
    }
    let internal: u64 =
        areas.values().map(|(members, links)| members.len() as u64 * (members.len() as u64 + links)).sum();
    let redistributed = |(_, own): &(Node, Node)| {
        let setting = |path: &[&str]| find(own, path).or_else(|| find(defaults?, path));
        // A rule that filters may let nothing through.
        let is_whole = |rule: &&Node| {
            matches!(rule.value, Value::Empty | Value::Map(_))
                && ["permit", "deny"].iter().all(|key| rule.child(key).is_none())
        };
        setting(&["ospf", "redistribute", "static"]).filter(is_whole)?;
        Some(setting(&["static-routes"])?.items().len() as u64).filter(|_| setting(&["ospf", "summaries"]).is_none())
    };
    let externals: u64 = routers.iter().filter_map(redistributed).sum();
    // Any other area may be a stub, which externals do not enter.
    let holders = areas.get(&AreaId::BACKBONE).map_or(0, |(members, _)| members.len() as u64);
    internal * INTERNAL_BYTES + holders.saturating_mul(externals).saturating_mul(EXTERNAL_BYTES)
}
