//! The kernel's own counts of each interface. Unlike netlink, `/proc` gives them while a driver holds the RTNL lock.

use std::collections::BTreeMap;

/// Each is packets and bytes.
#[derive(Clone, Copy, Default)]
pub struct Statistics {
    pub received: [u64; 2],
    pub sent: [u64; 2],
}

/// By name.
pub fn read() -> BTreeMap<String, Statistics> {
    let parse = |line: &str| {
        let (name, rest) = line.split_once(':')?;
        let numbers = Vec::from_iter(rest.split_whitespace().map_while(|word| word.parse().ok()));
        let pair = |at: usize| Some([*numbers.get(at + 1)?, numbers[at]]);
        Some((name.trim().to_owned(), Statistics { received: pair(0)?, sent: pair(8)? }))
    };
    String::from_utf8_lossy(&std::fs::read("/proc/thread-self/net/dev").unwrap_or_default())
        .lines()
        .filter_map(parse)
        .collect()
}

/// The packets of both families that the kernel itself has forwarded in this namespace.
pub fn forwarded() -> u64 {
    let read = |file: &str| std::fs::read_to_string(format!("/proc/thread-self/net/{file}")).unwrap_or_default();
    let (ipv4, ipv6) = (read("snmp"), read("snmp6"));
    let mut rows = ipv4.lines().filter(|line| line.starts_with("Ip:")).map(str::split_whitespace);
    let of_ipv4 =
        rows.next().zip(rows.next()).and_then(|(names, values)| names.zip(values).find(|it| it.0 == "ForwDatagrams"));
    let of_ipv6 = ipv6.lines().find_map(|line| line.strip_prefix("Ip6OutForwDatagrams"));
    of_ipv4.map(|it| it.1).into_iter().chain(of_ipv6).filter_map(|count| count.trim().parse::<u64>().ok()).sum()
}
