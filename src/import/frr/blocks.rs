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

pub fn blocks(lines: Vec<Line>) -> Vec<Block> {
    let (mut blocks, mut is_open): (Vec<Block>, _) = (Vec::new(), false);
    for line in lines {
        let words = line.words();
        let open = blocks.last_mut().filter(|_| is_open);
        if let ["exit" | "exit-vrf" | "quit" | "end"] = words[..] {
            // One that is indented under a block with blocks of its own leaves only the inner one.
            let is_inner = |block: &Block| {
                matches!(block.kind, Kind::Bfd | Kind::KeyChain | Kind::Foreign | Kind::Other)
                    && line.indent > block.head.indent
            };
            is_open = open.is_some_and(|block| is_inner(block));
            continue;
        }
        let kind = opens(&words);
        match open.filter(|block| takes(block, &line, kind)) {
            Some(block) => block.lines.push(line),
            None => {
                let kind =
                    kind.unwrap_or(if words.first() == Some(&"logging") { Kind::Housekeeping } else { Kind::Other });
                blocks.push(Block { kind, head: line, lines: Vec::new() });
                is_open = true;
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
        ] | ["distribute-list" | "auto-cost" | "permit" | "deny" | "description", ..]
            | ["ip" | "ipv6", "ospf" | "ospf6" | "address" | "access-group", ..]
    )
}
