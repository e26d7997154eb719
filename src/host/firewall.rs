//! Finding the firewall and policy rules that packets forwarded by crowfly would not meet.

#![allow(unsafe_code)]

use super::netlink::{self, Attributes, Message, Netlink, Request};
use nix::errno::Errno;
use std::io;
use std::os::fd::AsRawFd;

/// The hooks on a forwarded packet's way, by number.
const HOOKS: [(usize, &str); 3] = [(0, "prerouting"), (2, "forward"), (4, "postrouting")];

/// A line for each.
pub fn bypassed() -> io::Result<Vec<String>> {
    Ok([nftables()?, legacy_iptables()?, super::rules::foreign()?].concat())
}

fn nftables() -> io::Result<Vec<String>> {
    const GET_CHAINS: u16 = 10 << 8 | 4;
    const GET_RULES: u16 = 10 << 8 | 7;
    const TABLE: u16 = 1;
    const CHAIN_NAME: u16 = 3;
    const CHAIN_HOOK: u16 = 4;
    const CHAIN_POLICY: u16 = 5;
    const HOOK_NUMBER: u16 = 1;
    const RULE_CHAIN: u16 = 2;
    let Ok(mut netlink) = Netlink::open(libc::NETLINK_NETFILTER) else { return Ok(Vec::new()) };
    let chain = |message: Message<'_>| {
        let (&[family, ..], attributes) = message.split::<4>()?;
        let number = |attributes: Attributes<'_>, kind| attributes.array(kind).map(u32::from_be_bytes);
        let hook = number(attributes.nested(CHAIN_HOOK), HOOK_NUMBER)?;
        let (_, hook) = HOOKS.into_iter().find(|(number, _)| *number == hook as usize)?;
        let drops = number(attributes, CHAIN_POLICY) == Some(libc::NF_DROP as u32);
        Some((family, attributes.text(TABLE)?, attributes.text(CHAIN_NAME)?, hook, drops))
    };
    let chains = match netlink.dump(&Request::new(GET_CHAINS, 0, &[&[0; 4]]), chain) {
        // A kernel without nftables.
        Err(error) if matches!(error.raw_os_error(), Some(libc::EINVAL | libc::EOPNOTSUPP)) => Vec::new(),
        chains => chains?,
    };
    let mut found = Vec::new();
    for (family, table, name, hook, drops) in chains {
        let family_name = match family.into() {
            libc::NFPROTO_INET => "inet",
            libc::NFPROTO_IPV4 => "ip",
            _ => continue,
        };
        let request = Request::new(GET_RULES, 0, &[&[family, 0, 0, 0]])
            .with(TABLE, format!("{table}\0").as_bytes())
            .with(RULE_CHAIN, format!("{name}\0").as_bytes());
        if drops || !netlink.dump(&request, |_| Some(()))?.is_empty() {
            found.push(format!("nftables chain {name:?} of table {family_name} {table:?}, on the {hook} hook"));
        }
    }
    Ok(found)
}

fn legacy_iptables() -> io::Result<Vec<String>> {
    const GET_INFO: i32 = 64;
    const GET_ENTRIES: i32 = 65;
    /// In `struct ipt_get_entries`, where the entries start; in an entry without matches, its verdict.
    const ENTRIES: usize = 40;
    const VERDICT: usize = 144;
    // Asking for a table makes it, so only those that the kernel lists are asked for, if the list can be read.
    let tables = match std::fs::read_to_string("/proc/thread-self/net/ip_tables_names") {
        Err(error) if error.kind() == io::ErrorKind::PermissionDenied => "filter\nnat\nmangle\nraw".to_owned(),
        tables => tables.unwrap_or_default(),
    };
    let mut found = Vec::new();
    for table in tables.lines().filter(|table| table.len() < 32) {
        let socket = socket2::Socket::new(socket2::Domain::IPV4, socket2::Type::RAW, Some(libc::IPPROTO_RAW.into()))?;
        let ask = |question, length: usize, size: u32| {
            let (mut bytes, mut length) = (vec![0; length], length as u32);
            bytes[..table.len()].copy_from_slice(table.as_bytes());
            bytes[32..36].copy_from_slice(&size.to_ne_bytes());
            // SAFETY: the kernel reads and writes at most `length` bytes.
            let result = unsafe {
                libc::getsockopt(socket.as_raw_fd(), libc::SOL_IP, question, bytes.as_mut_ptr().cast(), &mut length)
            };
            Errno::result(result).map(|_| bytes)
        };
        // `struct ipt_getinfo`: a name, the valid hooks, each one's first rule and its policy, a count, a size.
        let Ok(info) = ask(GET_INFO, 84, 0) else { continue };
        let size = netlink::word(&info, 80);
        let entries = ask(GET_ENTRIES, ENTRIES + size as usize, size).unwrap_or_default();
        for (hook, name) in HOOKS.into_iter().filter(|(hook, _)| netlink::word(&info, 32) >> hook & 1 == 1) {
            let (first, policy) = (netlink::word(&info, 36 + 4 * hook), netlink::word(&info, 56 + 4 * hook));
            if first != policy
                || netlink::word(&entries, ENTRIES + policy as usize + VERDICT) as i32 == -libc::NF_DROP - 1
            {
                found.push(format!(
                    "iptables-legacy chain {} of table {table}, on the {name} hook",
                    name.to_uppercase()
                ));
            }
        }
    }
    Ok(found)
}
