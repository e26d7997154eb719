//! Counting the transit traffic that a drain or a stop waits for.

use super::drain::is_announced;
use crate::daemon::control::tasks::Daemon;
use crate::host::link::statistics;
use crate::net::{IfIndex, Link};
use crate::status::drain::Transit;
use crate::status::underlay;
use anyhow::Result;
use std::collections::BTreeSet;
use tokio::task::spawn_blocking;

/// Of the whole router, or of an interface and those on top of it.
pub async fn read(daemon: &Daemon, interface: Option<String>) -> Result<Transit> {
    let (meter, config) = (daemon.meter.clone(), daemon.control.borrow().router.config.clone());
    let all = daemon.links.latest();
    let names = interface.map(|name| all.stacked_on([name].into()));
    let named = all.links.values().filter(|link| names.as_ref().is_some_and(|names| names.contains(&link.name)));
    let named = BTreeSet::from_iter(named.map(|link| link.index));
    let tunnels =
        underlay::crossing(&daemon.control.borrow().router, &named).map(|it| it.name.clone()).collect::<BTreeSet<_>>();
    let read = move || {
        let (ports, totals) = meter.read(&config);
        let known = BTreeSet::from_iter(totals.iter().map(|it| IfIndex(it.index)));
        // The totals of a NIC or a bond hold those of its VLANs. A trunk may also carry the VLANs of other routers.
        let holds_its_vlans = |index: IfIndex| {
            named.contains(&index)
                && known.contains(&index)
                && all.traits.get(&index).is_some_and(|it| it.bridge.is_none())
        };
        let is_counted = |link: &Link| match names {
            Some(_) => named.contains(&link.index) && !link.footing.parent.is_some_and(holds_its_vlans),
            None => link.outside.is_none() && config.interface(link).is_some(),
        };
        let counted = totals.iter().filter(|it| all.links.get(&IfIndex(it.index)).is_some_and(is_counted));
        let fast = ports.iter().filter(|it| names.as_ref().is_none_or(|names| names.contains(&it.name)));
        let tunneled = ports.iter().filter(|it| tunnels.contains(&it.name)).map(|it| it.forwarded + it.transmitted);
        let add = |sum: [u64; 2], more: [u64; 2]| [sum[0] + more[0], sum[1] + more[1]];
        Transit {
            fast: fast.map(|it| [it.forwarded, it.transmitted]).fold([0; 2], add),
            all: counted.map(|it| [it.received, it.sent]).fold([0; 2], add),
            unplaced: statistics::forwarded() + tunneled.sum::<u64>(),
            is_announced: false,
        }
    };
    let transit = spawn_blocking(read).await?;
    Ok(Transit { is_announced: is_announced(&daemon.control.borrow().router), ..transit })
}
