//! Taking up IPv6 while the router runs. Until then it holds none of the kernel's IPv6 routes.

use super::tasks::Daemon;
use crate::daemon::routes::Tables;
use crate::net::Family;
use anyhow::{Context, Result};
use std::rc::Rc;

/// Starts to follow the kernel's IPv6 routes, unless the router does so already. The caller holds the daemon's tasks.
pub async fn follow_routes(daemon: &Daemon) -> Result<()> {
    if daemon.control.borrow().kernel.serves(Family::Ipv6) {
        return Ok(());
    }
    let (config, listener) =
        (daemon.control.borrow().router.config.kernel.clone(), daemon.supervision().watch.route_listener());
    let (table, links) = (daemon.table.clone(), daemon.links.clone());
    let read = tokio::task::spawn_blocking(move || Tables::read(&table, Family::Ipv6, &config, links, listener));
    let (tables, imports) = read.await?.context("cannot read the kernel's IPv6 routes")?;
    for slice in imports.chunks(1024) {
        daemon.change(|control| {
            let now = control.clock.now();
            for (prefix, source, route) in slice {
                control.router.set_host_route(now, *prefix, *source, route.clone());
            }
        });
        tokio::task::yield_now().await;
    }
    Ok(daemon.change(|control| control.kernel.start(tables, &[], daemon.wakeup.clone()))?)
}

/// Does that whenever somebody turns on the kernel's forwarding of IPv6.
pub async fn await_forwarding(daemon: Rc<Daemon>) {
    let watch = daemon.supervision().watch;
    loop {
        watch.ipv6_is_on.notified().await;
        let _no_reload = daemon.tasks.lock().await;
        if let Err(error) = follow_routes(&daemon).await {
            tracing::warn!("{error:#}; the kernel forwards IPv6");
        }
    }
}
