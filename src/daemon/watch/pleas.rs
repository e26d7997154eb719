//! The thread that loosens conntrack's checks of the TCP connections which are about to skip it.
//!
//! Conntrack then misses their packets, so its windows go stale, and it would drop their FINs and resets as invalid.

use crate::daemon::threads::mailbox;
use crate::dataplane::tables::firewall::Firewall;
use crate::host::netfilter::conntrack;
use crate::host::netlink::Netlink;
use anyhow::Result;
use std::cell::RefCell;
use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

/// So that the refusals of one batch fit the socket.
const BATCH: usize = 256;

fn serve(firewall: &Firewall) -> Result<()> {
    let (tuples, mut netlink) = (RefCell::new(BTreeSet::new()), Netlink::open(libc::NETLINK_NETFILTER)?);
    let (ring, mut has_warned) = (firewall.pleas(|tuple| _ = tuples.borrow_mut().insert(tuple))?, false);
    loop {
        ring.poll_raw(Duration::MAX);
        for batch in Vec::from_iter(tuples.take().into_iter().map(conntrack::loosening)).chunks(BATCH) {
            let failures = netlink.execute_all(batch).unwrap_or_default();
            // A connection may have ended meanwhile.
            let failure = failures.into_iter().find(|(_, error)| error.raw_os_error() != Some(libc::ENOENT));
            if let Some((_, error)) = failure.filter(|_| !has_warned) {
                tracing::warn!("TCP flows stay with the kernel, as conntrack cannot be told of them: {error}");
                has_warned = true;
            }
        }
    }
}

pub fn start(firewall: Arc<Firewall>) {
    let warn = |error: anyhow::Error| tracing::warn!("TCP flows stay with the kernel: {error:#}");
    if let Err(error) = mailbox::spawn("flows", move || serve(&firewall).unwrap_or_else(warn)) {
        warn(error.into());
    }
}
