//! The notes for commands that have nothing to do with OSPF, so that those which the importer does not know stand out.

use super::lines::Line;
use crate::import::notes::Notes;

const ONLY_THE_OLD: &str = "left out, as it sets the old router's hardware or own services";

/// Its note also stands for the lines that are indented under it.
pub fn leave_out(line: &Line, notes: &Notes) {
    const OF_THE_MACHINE: [&str; 18] = [
        "ntp",
        "snmp-server",
        "aaa",
        "username",
        "crypto",
        "license",
        "clock",
        "spanning-tree",
        "vlan",
        "vtp",
        "control-plane",
        "redundancy",
        "class-map",
        "policy-map",
        "track",
        "tacacs-server",
        "radius-server",
        "archive",
    ];
    const OF_ITS_STACK: [&str; 9] =
        ["nat", "dhcp", "ssh", "http", "domain", "domain-name", "name-server", "sla", "flow-export"];
    #[rustfmt::skip]
    const OF_ITS_HARDWARE: [&str; 20] = [
        "boot", "call-home", "card", "cdp", "cts", "diagnostic", "hw-module", "lldp", "login", "memory", "memory-size", "mmi",
        "multilink", "platform", "resource", "scheduler", "subscriber", "system", "upgrade", "voice-card",
    ];
    match line.words()[..] {
        [word, ..] if OF_ITS_HARDWARE.contains(&word) => notes.add(&line.origin, ONLY_THE_OLD),
        ["ip", "forward-protocol" | "tcp" | "source-route", ..] => notes.add(&line.origin, ONLY_THE_OLD),
        ["bgp", ..] | ["ip", "as-path" | "community-list" | "extcommunity-list" | "bgp-community" | "nht", ..] => {
            notes.add(&line.origin, "left out, as only BGP needs it");
        }
        ["ip", word, ..] if OF_ITS_STACK.contains(&word) => {
            notes.add(&line.origin, "left out: set it up in Linux if you need it")
        }
        [word, ..] if OF_THE_MACHINE.contains(&word) => {
            notes.add(&line.origin, "left out: set it up in Linux if you need it")
        }
        _ => notes.unknown(&line.origin),
    }
}
