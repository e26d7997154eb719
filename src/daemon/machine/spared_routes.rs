//! Putting back the routes that were added by hand, and that the kernel deletes when the router takes an address away.

use crate::host::routes::by_hand::{self, SavedRoute};

/// What the last reload has cost them, for its rollback.
#[derive(Default)]
pub struct SparedRoutes {
    /// These are back, but without the source address that they preferred.
    without_source: Vec<SavedRoute>,
    /// The kernel would not have these back, as nothing leads to their gateways.
    lost: Vec<SavedRoute>,
}

impl SparedRoutes {
    /// `before` are the routes from before the addresses changed.
    pub fn put_back(&mut self, mut before: Vec<SavedRoute>) {
        let stripped = by_hand::stripped(&mut before).into_iter().filter(|route| route.prefix().addr().is_ipv6());
        for route in stripped.filter(|route| !route.restore_source()) {
            tracing::warn!("the route to {} preferred an address that is gone, and has lost its `src`", route.prefix());
            self.without_source.push(route);
        }
        for route in by_hand::lost(before).into_iter().filter(|route| !route.restore()) {
            let prefix = route.prefix();
            if route.restore_without_source() {
                tracing::warn!(
                    "the route to {prefix} preferred an address that is gone: put it back without its `src`"
                );
                self.without_source.push(route);
            } else {
                tracing::warn!(
                    "the kernel has deleted the route to {prefix}, with the address or the link that it needed"
                );
                self.lost.push(route);
            }
        }
    }

    /// When the addresses are back.
    pub fn roll_back(self) {
        self.lost.iter().for_each(|route| _ = route.restore() || route.restore_without_source());
        self.without_source.iter().for_each(|route| _ = route.restore_source());
    }
}
