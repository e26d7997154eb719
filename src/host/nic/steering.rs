//! Giving OSPF a receive queue of its own, by a flow rule in the NIC.
//!
//! When a port gets more than its driver can take, the NIC drops packets before any program sees them. Hellos
//! survive that only on a queue that other traffic does not use.

use super::device::{self, Offload, ioctl};
use super::marks::{self, Kind};
use crate::net::IfIndex;
use anyhow::{Context, Result, ensure};
use std::io;

const COUNT_RULES: u32 = 0x2e;
const GET_RULE: u32 = 0x2f;
const LIST_RULES: u32 = 0x30;
const DELETE_RULE: u32 = 0x31;
const INSERT_RULE: u32 = 0x32;
const GET_TABLE: u32 = 0x38;
const SET_TABLE: u32 = 0x39;

/// Where the fields of `struct ethtool_rxnfc` lie, in words.
const DATA: usize = 2;
const FLOW_TYPE: usize = 4;
const VALUES: usize = 5;
const MASKS: usize = 23;
const QUEUE: usize = 42;
const PLACE: usize = 44;
const COUNT: usize = 46;
const PLACES: usize = 47;
type Command = [u32; 48];

/// In `DATA`: the driver chooses a rule's place itself.
const CHOOSES_PLACE: u32 = 1 << 31;

/// What a NIC can pick OSPF out by. The last two catch only what is sent to AllSPFRouters, which hellos are.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Match {
    Protocol,
    GroupAddress,
    GroupMac,
}

impl Match {
    /// The flow type, and the first words of its values and of its masks.
    fn words(self) -> (u32, [u32; 4], [u32; 4]) {
        const IPV4_FLOW: u32 = 0x0d;
        const ETHERNET_FLOW: u32 = 0x12;
        let word = u32::from_ne_bytes;
        // After the addresses and four bytes of payload come the type of service, 1 for IPv4, and the protocol.
        match self {
            Self::Protocol => (IPV4_FLOW, [0, 0, 0, word([0, 1, 89, 0])], [0, 0, 0, word([0, 0, 255, 0])]),
            Self::GroupAddress => (IPV4_FLOW, [0, word([224, 0, 0, 5]), 0, word([0, 1, 0, 0])], [0, u32::MAX, 0, 0]),
            Self::GroupMac => (
                ETHERNET_FLOW,
                [word([1, 0, 0x5e, 0]), word([0, 5, 0, 0]), 0, 0],
                [u32::MAX, word([255, 255, 0, 0]), 0, 0],
            ),
        }
    }

    fn fill(self, rule: &mut Command, queue: u32, place: u32) {
        let (flow_type, values, masks) = self.words();
        (rule[FLOW_TYPE], rule[QUEUE], rule[PLACE]) = (flow_type, queue, place);
        rule[VALUES..][..4].copy_from_slice(&values);
        rule[MASKS..][..4].copy_from_slice(&masks);
    }

    fn is_in(self, rule: &Command) -> bool {
        let (flow_type, values, masks) = self.words();
        let agrees =
            |at: usize| rule[MASKS + at] & masks[at] == masks[at] && (rule[VALUES + at] ^ values[at]) & masks[at] == 0;
        rule[FLOW_TYPE] == flow_type && (0..4).all(agrees)
    }
}

fn ask(name: &str, command: u32, fill: impl FnOnce(&mut Command)) -> io::Result<Command> {
    let mut words = [0; 48];
    words[0] = command;
    fill(&mut words);
    ioctl(name, &mut words).map(|()| words)
}

fn places(name: &str) -> io::Result<Vec<u32>> {
    let count = ask(name, COUNT_RULES, |_| {})?[COUNT];
    let mut words = vec![0; size_of::<Command>() / 4 + count as usize];
    (words[0], words[COUNT]) = (LIST_RULES, count);
    ioctl(name, &mut words)?;
    Ok(words[PLACES..][..words[COUNT].min(count) as usize].to_vec())
}

/// The queue for each value of a packet's hash.
fn rss_table(name: &str) -> io::Result<Vec<u32>> {
    let mut size = [GET_TABLE, 0];
    ioctl(name, &mut size)?;
    let mut words = [&size[..], &vec![0; size[1] as usize]].concat();
    ioctl(name, &mut words)?;
    Ok(words.split_off(2))
}

/// An empty table restores the default.
fn set_rss_table(name: &str, table: &[u32]) -> io::Result<()> {
    ioctl(name, &mut [&[SET_TABLE, table.len() as u32], table].concat())
}

/// The queue that OSPF already has to itself, by our rule or by the operator's.
pub fn own_queue(name: &str) -> Option<u32> {
    let rules = places(name).ok()?.into_iter().filter_map(|place| ask(name, GET_RULE, |it| it[PLACE] = place).ok());
    let is_for_ospf =
        |rule: &Command| [Match::Protocol, Match::GroupAddress, Match::GroupMac].iter().any(|it| it.is_in(rule));
    let table = rss_table(name).ok()?;
    rules.filter(is_for_ospf).map(|rule| rule[QUEUE]).find(|queue| !table.contains(queue))
}

/// Gives OSPF the last of the queues, by the first of `matches` that the driver takes. [`undo`] takes it back.
/// `own_table` is the number of the table that the router serves.
pub fn reserve_queue(name: &str, interface: IfIndex, own_table: u32, queues: u32, matches: &[Match]) -> Result<u32> {
    if let Some(queue) = own_queue(name) {
        return Ok(queue);
    }
    remove_rule(name, interface)?;
    let (last, table) = (queues - 1, rss_table(name).context("its RSS table cannot be read")?);
    let is_even =
        (0..queues).all(|queue| table.iter().filter(|it| **it == queue).count() >= table.len() / queues as usize);
    ensure!(is_even || !table.contains(&last), "its RSS table has been tuned, and uses the last queue");
    // This resets some NICs, so it stays on even if no rule is taken. A restart then does not do it again.
    if !device::has(name, Offload::FlowRules) {
        marks::add(interface, own_table, Kind::FlowRules, 0)?;
        device::set(name, Offload::FlowRules, true).context("its flow rules cannot be turned on")?;
    }
    let place = match ask(name, COUNT_RULES, |_| {})?[DATA] & CHOOSES_PLACE {
        0 => places(name).map(|taken| (0..).find(|place| !taken.contains(place)).unwrap_or(0))?,
        _ => u32::MAX,
    };
    let insert = |how: &Match| ask(name, INSERT_RULE, |rule| how.fill(rule, last, place));
    let inserted =
        matches.iter().find_map(|how| insert(how).ok()).context("its driver refuses a flow rule for OSPF")?;
    marks::add(interface, own_table, Kind::OspfRule, inserted[PLACE])?;
    if table.contains(&last) {
        marks::add(interface, own_table, Kind::RssTable, 0)?;
        let others: Vec<u32> = (0..last).cycle().take(table.len()).collect();
        set_rss_table(name, &others).context("its RSS table cannot be changed")?;
    }
    Ok(last)
}

fn unmark(interface: IfIndex, kind: Kind, put_back: impl Fn(u32) -> io::Result<()>) -> io::Result<()> {
    marks::read(interface, kind)?.iter().try_for_each(|mark| {
        // The operator may have been first.
        let _ = put_back(mark.value);
        mark.remove(interface)
    })
}

fn remove_rule(name: &str, interface: IfIndex) -> io::Result<()> {
    unmark(interface, Kind::RssTable, |_| set_rss_table(name, &[]))?;
    unmark(interface, Kind::OspfRule, |place| ask(name, DELETE_RULE, |rule| rule[PLACE] = place).map(drop))
}

/// Puts back whatever this run or an earlier one changed.
pub fn undo(name: &str, interface: IfIndex) -> io::Result<()> {
    remove_rule(name, interface)?;
    // Turning flow rules off would delete any that the operator has added since.
    let are_unused = || places(name).is_ok_and(|places| places.is_empty());
    unmark(
        interface,
        Kind::FlowRules,
        |_| if are_unused() { device::set(name, Offload::FlowRules, false) } else { Ok(()) },
    )
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The same three rules, made with the kernel's own header.
    const PEER: &str = r#"
        #include <arpa/inet.h>
        #include <linux/ethtool.h>
        #include <stdio.h>
        int main(void) {
            struct ethtool_rx_flow_spec specs[] = {
                { IP_USER_FLOW, .h_u.usr_ip4_spec = { .ip_ver = ETH_RX_NFC_IP4, .proto = 89 }, .m_u.usr_ip4_spec.proto = 255 },
                { IP_USER_FLOW, .h_u.usr_ip4_spec = { .ip_ver = ETH_RX_NFC_IP4, .ip4dst = inet_addr("224.0.0.5") },
                  .m_u.usr_ip4_spec.ip4dst = ~0u },
                { ETHER_FLOW, .h_u.ether_spec.h_dest = { 1, 0, 0x5e, 0, 0, 5 },
                  .m_u.ether_spec.h_dest = { 255, 255, 255, 255, 255, 255 } },
            };
            static struct ethtool_rxnfc rule = { ETHTOOL_SRXCLSRLINS, .data = 3, .rule_cnt = 4 };
            for (int i = 0; i < 3; i++) {
                rule.fs.flow_type = specs[i].flow_type, rule.fs.h_u = specs[i].h_u, rule.fs.m_u = specs[i].m_u;
                rule.fs.ring_cookie = 7, rule.fs.location = 9;
                fwrite(&rule, sizeof(rule), 1, stdout);
            }
        }"#;

    #[test]
    fn rules_are_laid_out_as_the_kernels_header_says_and_each_is_known_again() {
        let folder = tempfile::tempdir().unwrap();
        std::fs::write(folder.path().join("peer.c"), PEER).unwrap();
        let mut shell = std::process::Command::new("sh");
        let printed = shell.args(["-c", "cc peer.c && ./a.out"]).current_dir(&folder).output().unwrap().stdout;
        let all = [Match::Protocol, Match::GroupAddress, Match::GroupMac];
        let rules = all.map(|how| {
            let mut rule: Command = [0; 48];
            (rule[0], rule[DATA], rule[COUNT]) = (INSERT_RULE, 3, 4);
            how.fill(&mut rule, 7, 9);
            assert_eq!(all.map(|other| other.is_in(&rule)), all.map(|other| other == how));
            rule
        });
        assert_eq!(bytemuck::cast_slice::<_, u8>(rules.as_flattened()), printed);
    }
}
