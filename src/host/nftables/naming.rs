//! The names in the ruleset, and telling crowfly's tables from anybody else's.
//!
//! Operators save the ruleset with `nft list ruleset` and load it with `nft -f`, which fails whole if it cannot read one
//! name. So no name that a user chose goes in as it is.

use super::messages;
use crate::host::netlink::Message;
use crate::host::table::Table;

/// What follows the usual name of the table where somebody else has that.
const SECOND_CHOICE: &str = "-filters";
/// The space is part of the name. `nft` prints it and does not read it back, so a saved ruleset names another table
/// than this one, which no other process may touch. That other table goes again when `nft` exits.
const GUARD: &str = "-guard ";

const BLOCKS: &str = "-blocks";

fn usual_name(served: &Table) -> String {
    match served {
        served if served.is_main() => "crowfly".to_owned(),
        served => format!("crowfly-{}-{}", if served.vrf.is_some() { "vrf" } else { "table" }, served.id),
    }
}

/// Those that this router's table may have, the first choice first.
pub(super) fn table_names(served: &Table) -> [String; 2] {
    [usual_name(served), usual_name(served) + SECOND_CHOICE]
}

pub(super) fn guard_name(served: &Table) -> String {
    usual_name(served) + GUARD
}

/// That of the blocks which outlasts the process, and that of its guard.
pub(super) fn block_table_names(served: &Table) -> [String; 2] {
    [usual_name(served) + BLOCKS, usual_name(served) + BLOCKS + GUARD]
}

/// The number in a name such as `v1.edge`. A table is crowfly's if it has a chain with such a name.
pub(super) fn version_of(name: &str) -> Option<u32> {
    name.strip_prefix('v')?.split_once('.')?.0.parse().ok()
}

pub(super) fn versioned(version: u32, name: &str) -> String {
    format!("v{version}.{name}")
}

/// The chain that a filter starts with. A letter outside ASCII becomes `/` and its number.
pub(super) fn filter_chain(version: u32, filter: &str) -> String {
    let spelled = |c: char| if c.is_ascii() { c.to_string() } else { format!("/{:04x}", u32::from(c)) };
    versioned(version, &String::from_iter(filter.chars().map(spelled)))
}

/// As much of an interface's name, or of a pattern, as `nft` can print and read back as the same name.
pub(super) fn plain_start(name: &str) -> &str {
    name.split(|c: char| !c.is_ascii_graphic() || "\"\\*?$".contains(c)).next().unwrap_or_default()
}

pub fn is_plain_name(interface: &str) -> bool {
    plain_start(interface) == interface
}

/// Given the message about a chain: its table, if the chain shows that the table does nothing to this router's packets
/// that the fast path does not. That is a guard, the router's own tables, or those of a router for another VRF.
pub fn harmless_table(served: &Table, chain: Message<'_>) -> Option<String> {
    let (_, attributes) = chain.split::<4>().filter(|(fixed, _)| i32::from(fixed[0]) == libc::NFPROTO_INET)?;
    version_of(&attributes.text(messages::CHAIN_NAME)?)?;
    let table = attributes.text(messages::TABLE)?;
    let name = table.strip_suffix(SECOND_CHOICE).or(table.strip_suffix(BLOCKS)).unwrap_or(&table);
    let is_of = |kind: &str| name.strip_prefix(kind).is_some_and(|id| id.parse::<u32>().is_ok());
    let is_harmless = name == usual_name(served)
        || (name.starts_with("crowfly") && name.trim_end().ends_with(GUARD.trim_end()))
        || is_of("crowfly-vrf-")
        || (served.vrf.is_some() && (name == "crowfly" || is_of("crowfly-table-")));
    is_harmless.then_some(table)
}
