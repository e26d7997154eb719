//! Having the kernel confirm its neighbors. Forwarded packets never touch its entries, so nothing else keeps them fresh.

use crate::daemon::fib_writer::FibWriter;
use crate::host::link::neighbors;
use crate::host::netlink::Netlink;
use crate::net::IfIndex;
use std::collections::BTreeMap;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

/// The kernel waits this long before it asks a stale neighbor, and says nothing meanwhile.
const STALE_GAP: Duration = Duration::from_secs(5);
const UNKNOWN_GAP: Duration = Duration::from_millis(500);

pub struct Probes {
    fib: Arc<FibWriter>,
    netlink: Netlink,
    sent: BTreeMap<(IfIndex, IpAddr), Instant>,
}

impl Probes {
    pub fn new(fib: Arc<FibWriter>) -> std::io::Result<Self> {
        Ok(Self { fib, netlink: Netlink::route()?, sent: BTreeMap::new() })
    }

    pub fn send_due(&mut self) {
        let (now, unconfirmed) = (Instant::now(), self.fib.unconfirmed());
        let gap = |(interface, address): (IfIndex, IpAddr)| {
            self.fib.read(|compiler| compiler.neighbor(interface, address)).map_or(UNKNOWN_GAP, |_| STALE_GAP)
        };
        self.sent.retain(|key, at| unconfirmed.contains(key) && now - *at < gap(*key));
        for (interface, address) in unconfirmed {
            self.sent.entry((interface, address)).or_insert_with(|| {
                let _ = neighbors::confirm(&mut self.netlink, interface, address);
                now
            });
        }
    }
}
