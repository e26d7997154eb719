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
