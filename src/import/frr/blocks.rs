//! Sorts the commands of a file into its blocks, such as `interface` and `router ospf`.
//!
//! The daemons ignore indentation, and files that people type have none. So a block ends at `exit`, or at a command
//! that belongs outside it. Indentation decides only where a command could be either.

use super::lines::Line;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Kind {
    Interface,
    Ospf,
    RouteMap,
    AccessList,
    KeyChain,
    Bfd,
    Vrf,
    /// Another routing protocol.
    Foreign,
    /// It says how the old router logs or is managed.
    Housekeeping,
    /// A single command, with any that are indented under it.
    Other,
}

pub struct Block {
    pub kind: Kind,
    pub head: Line,
    pub lines: Vec<Line>,
}

/// The kind of block that a command opens, if it is known to belong at the top level.
fn opens(words: &[&str]) -> Option<Kind> {
    Some(match words {
        ["interface", _, "area", ..] => return None,
        ["interface", _, ..] => Kind::Interface,
        ["router", "ospf" | "ospf6" | "ospfv3", ..] | ["ipv6", "router", "ospf", ..] => Kind::Ospf,
        ["router", ..]
        | ["ipv6", "router", "rip" | "eigrp", _]
        | ["mpls", "ldp"]
        | ["pbr-map" | "nexthop-group" | "l2vpn", ..] => Kind::Foreign,
        ["route-map", _] | ["route-map", _, "permit" | "deny" | "optimization", ..] => Kind::RouteMap,
        ["ip", "access-list", "standard" | "extended", _] | ["ipv6", "access-list", _] => Kind::AccessList,
        ["key", "chain", _] => Kind::KeyChain,
        ["bfd"] => Kind::Bfd,
        ["vrf", _] => Kind::Vrf,
        [
            "line" | "log" | "debug" | "hostname" | "password" | "enable" | "service" | "frr" | "version" | "configure"
            | "write",
            ..,
        ]
        | [
            "show" | "boot-start-marker" | "boot-end-marker" | "agentx" | "domainname" | "do" | "copy" | "terminal"
            | "vtysh" | "end",
            ..,
        ]
        | ["username", _, "nopassword"]
        | ["ip" | "ipv6", "cef" | "classless" | "subnet-zero"] => Kind::Housekeeping,
        ["access-list" | "ntp" | "snmp-server" | "username" | "aaa", ..]
        | [
            "ip" | "ipv6",
            "route" | "prefix-list" | "access-list" | "protocol" | "forwarding" | "routing" | "unicast-routing",
            ..,
        ] => Kind::Other,
        _ => return None,
    })
}

/// Whether a command opens a block inside another.
fn nests(outer: Kind, words: &[&str]) -> bool {
    matches!(
        (outer, words),
        (Kind::Ospf | Kind::Foreign, ["address-family", ..])
            | (Kind::KeyChain, ["key", _])
            | (Kind::Bfd, ["peer" | "profile", _, ..])
    )
}

pub fn blocks(lines: Vec<Line>) -> Vec<Block> {
    let (mut blocks, mut is_open, mut is_nested): (Vec<Block>, _, _) = (Vec::new(), false, false);
    for line in lines {
        let words = line.words();
        let open = blocks.last_mut().filter(|_| is_open);
        if let [word @ ("exit" | "exit-vrf" | "quit" | "end")] = words[..] {
            // In a block with blocks of its own it leaves only the inner one, if that is known or the line is indented.
            let leaves_inner = std::mem::take(&mut is_nested) && word != "end";
            let is_inner = |block: &&mut Block| {
                let may_nest = matches!(block.kind, Kind::Bfd | Kind::KeyChain | Kind::Foreign | Kind::Other);
                leaves_inner || (may_nest && line.indent > block.head.indent)
            };
            let outer = open.filter(is_inner);
            is_open = outer.is_some();
            outer.filter(|block| block.kind == Kind::Ospf).into_iter().for_each(|block| block.lines.push(line.clone()));
            continue;
        }
        let kind = opens(&words);
        match open.filter(|block| takes(block, &line, kind)) {
            Some(block) => {
                is_nested = nests(block.kind, &words) || (is_nested && words != ["exit-address-family"]);
                block.lines.push(line);
            }
            None => {
                let kind =
                    kind.unwrap_or(if words.first() == Some(&"logging") { Kind::Housekeeping } else { Kind::Other });
                blocks.push(Block { kind, head: line, lines: Vec::new() });
                (is_open, is_nested) = (true, false);
            }
        }
    }
    blocks
}

/// `opens` is the kind of block that the line would open at the top level.
fn takes(block: &Block, line: &Line, opens: Option<Kind>) -> bool {
    let is_indented = line.indent > block.head.indent;
    let has_indentation = block.lines.first().is_some_and(|first| first.indent > block.head.indent);
    match (block.kind, opens) {
        (Kind::Other, None) => is_indented,
        (Kind::Housekeeping, None) => block.head.words()[0] == "line" && (is_indented || is_of_vty(line)),
        (Kind::RouteMap, None) => {
            is_indented || matches!(line.words()[0], "match" | "set" | "on-match" | "continue" | "call" | "description")
        }
        (Kind::Vrf, Some(Kind::Other)) => is_indented || !has_indentation,
        (Kind::Foreign, Some(Kind::Interface | Kind::Housekeeping)) => is_indented && has_indentation,
        // A stray space must not hide a route or a list under the line before it.
        (Kind::Other | Kind::Housekeeping, Some(kind)) => is_indented && kind == Kind::Housekeeping,
        (Kind::Interface, Some(Kind::Other)) => is_indented && matches!(line.words()[0], "ntp"),
        (Kind::Interface | Kind::Ospf, Some(Kind::Housekeeping)) => is_indented || line.words()[0] == "do",
        (_, Some(_)) => false,
        (_, None) => is_indented || !has_indentation || belongs_to_ospf(line),
    }
}

fn is_of_vty(line: &Line) -> bool {
    matches!(line.words()[0], "login" | "exec-timeout" | "transport" | "access-class" | "privilege" | "stopbits")
}

/// For a line that someone has added to a block without indenting it.
fn belongs_to_ospf(line: &Line) -> bool {
    matches!(
        line.words()[..],
        [
            "network"
                | "area"
                | "redistribute"
                | "passive-interface"
                | "default-information"
                | "ospf"
                | "ospf6"
                | "match"
                | "set",
            ..
        ] | ["address-family" | "distribute-list" | "auto-cost" | "permit" | "deny" | "description", ..]
            | ["ip" | "ipv6", "ospf" | "ospf6" | "address" | "access-group", ..]
    )
}
