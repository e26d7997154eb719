//! The chains of iptables-legacy and ip6tables-legacy.

#![allow(unsafe_code)]

use crate::host::netlink::word;
use crate::kernel_path::{Cause, Hook, Point};
use crate::net::Family;
use nix::errno::Errno;
use socket2::{Domain, Socket, Type};
use std::io;
use std::os::fd::AsRawFd;
use std::path::Path;

const HOOKS: [(usize, &str, Point); 5] = [
    (0, "PREROUTING", Point::Prerouting),
    (1, "INPUT", Point::Input),
    (2, "FORWARD", Point::Forward),
    (3, "OUTPUT", Point::Output),
    (4, "POSTROUTING", Point::Postrouting),
];
const GET_INFO: i32 = 64;
const GET_ENTRIES: i32 = 65;
/// Where the fields of `struct ipt_getinfo` lie, and its size. The second and third have a word for each hook.
const VALID_HOOKS: usize = 32;
const FIRST_RULES: usize = 36;
const POLICIES: usize = 56;
const SIZE: usize = 80;
const INFO_BYTES: usize = 84;
/// In `struct ipt_get_entries`, where the entries start.
const ENTRIES: usize = 40;

/// What differs between the two families. Their requests and the layouts above are the same.
struct Dialect {
    /// What the names of its command, modules and files start with.
    start: &'static str,
    domain: Domain,
    level: i32,
    /// Where the verdict lies in an entry without matches.
    verdict: usize,
}

const IPV4: Dialect = Dialect { start: "ip", domain: Domain::IPV4, level: libc::SOL_IP, verdict: 144 };
const IPV6: Dialect = Dialect { start: "ip6", domain: Domain::IPV6, level: libc::SOL_IPV6, verdict: 200 };

/// Asking for a table makes it and may load a module, so only those that can be in use are asked for.
fn tables(Dialect { start, .. }: &Dialect) -> Vec<String> {
    match std::fs::read_to_string(format!("/proc/thread-self/net/{start}_tables_names")) {
        Err(error) if error.kind() == io::ErrorKind::PermissionDenied => {
            let is_module = |name: &str| Path::new(&format!("/sys/module/{name}/initstate")).exists();
            let may_exist =
                |table: &String| !is_module(&format!("{start}_tables")) || is_module(&format!("{start}table_{table}"));
            ["filter", "nat", "mangle", "raw", "security"].map(str::to_owned).into_iter().filter(may_exist).collect()
        }
        listed => listed.unwrap_or_default().lines().filter(|table| table.len() < 32).map(str::to_owned).collect(),
    }
}

fn ask((socket, level): (&Socket, i32), table: &str, question: i32, length: usize, size: u32) -> nix::Result<Vec<u8>> {
    let (mut bytes, mut length) = (vec![0; length], length as u32);
    bytes[..table.len()].copy_from_slice(table.as_bytes());
    bytes[32..36].copy_from_slice(&size.to_ne_bytes());
    // SAFETY: the kernel reads and writes at most `length` bytes.
    let result =
        unsafe { libc::getsockopt(socket.as_raw_fd(), level, question, bytes.as_mut_ptr().cast(), &mut length) };
    Errno::result(result).map(|_| bytes)
}

fn read_table(dialect: &Dialect, socket: &Socket, table: &str) -> nix::Result<Vec<Hook>> {
    let info = ask((socket, dialect.level), table, GET_INFO, INFO_BYTES, 0)?;
    let entries =
        ask((socket, dialect.level), table, GET_ENTRIES, ENTRIES + word(&info, SIZE) as usize, word(&info, SIZE))?;
    let is_in_use = |(hook, ..): &(usize, &str, Point)| {
        let (first, policy) = (word(&info, FIRST_RULES + 4 * hook), word(&info, POLICIES + 4 * hook));
        let drops = word(&entries, ENTRIES + policy as usize + dialect.verdict) as i32 == -libc::NF_DROP - 1;
        word(&info, VALID_HOOKS) >> hook & 1 == 1 && (first != policy || drops)
    };
    let hook = |(_, chain, point)| {
        let name = format!("{}tables-legacy chain {chain} of table {table}", dialect.start);
        Hook { cause: Cause::Firewall, name, point, translates: table == "nat" }
    };
    Ok(HOOKS.into_iter().filter(is_in_use).map(hook).collect())
}

/// With rules or without. The kernel lists it only to root.
pub fn has_nat_table(family: Family) -> bool {
    let Dialect { start, .. } = if family == Family::Ipv4 { &IPV4 } else { &IPV6 };
    match std::fs::read_to_string(format!("/proc/thread-self/net/{start}_tables_names")) {
        Ok(names) => names.lines().any(|name| name == "nat"),
        Err(_) => Path::new(&format!("/sys/module/{start}table_nat")).exists(),
    }
}

/// Those that have a rule, or drop by their policy.
pub fn read(family: Family) -> io::Result<Vec<Hook>> {
    let (dialect, mut hooks) = (if family == Family::Ipv4 { &IPV4 } else { &IPV6 }, Vec::new());
    for table in tables(dialect) {
        let socket = Socket::new(dialect.domain, Type::DGRAM, None)?;
        // The table may be replaced between the two questions.
        let attempts = std::iter::repeat_with(|| read_table(dialect, &socket, &table)).take(20);
        match attempts.into_iter().find(|read| *read != Err(Errno::EAGAIN)).unwrap_or(Err(Errno::EAGAIN)) {
            Err(Errno::ENOENT) => {}
            read => hooks.extend(read?),
        }
    }
    Ok(hooks)
}
