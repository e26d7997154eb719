//! Logs each of the router's hindrances when it appears.

use super::tasks::Daemon;
use crate::status::printable;
use std::collections::BTreeSet;
use std::rc::Rc;
use std::time::Duration;

const GAP: Duration = Duration::from_secs(1);

pub async fn run(daemon: Rc<Daemon>) {
    let mut known = BTreeSet::new();
    loop {
        let current = {
            let control = daemon.control.borrow();
            BTreeSet::from_iter(control.router.hindrances(control.clock.now()))
        };
        current.difference(&known).for_each(|hindrance| tracing::warn!("{}", printable(hindrance)));
        known = current;
        tokio::time::sleep(GAP).await;
    }
}
