//! Noticing a lost carrier before the kernel announces it.
//!
//! Linux walks all its IPv6 routes first (`rt6_sync_down_dev`), which takes about 20 ms for 100,000. Netlink and
//! ethtool wait for the lock that it holds meanwhile, but the count of losses in sysfs does not.

use crate::net::Link;
use std::fs::File;
use std::os::unix::fs::FileExt;

pub struct CarrierLosses {
    file: File,
    /// As text.
    count: [u8; 16],
}

fn read(file: &File) -> Option<[u8; 16]> {
    let mut count = [0; 16];
    file.read_at(&mut count, 0).ok().map(|_| count)
}

impl CarrierLosses {
    /// None if /sys shows another network namespace than ours.
    pub fn open(link: &Link) -> Option<Self> {
        let path = |name| format!("/sys/class/net/{}/{name}", link.name);
        let holds = |name, value: String| std::fs::read_to_string(path(name)).is_ok_and(|text| text.trim() == value);
        let is_ours = holds("ifindex", link.index.0.to_string()) && holds("address", link.mac.to_string());
        let file = File::open(path("carrier_down_count")).ok().filter(|_| is_ours)?;
        Some(Self { count: read(&file)?, file })
    }

    /// Whether there has been one since this was opened.
    pub fn has_grown(&self) -> bool {
        read(&self.file).is_some_and(|count| count != self.count)
    }
}
