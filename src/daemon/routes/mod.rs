//! Keeping the RIB and the kernel's tables in agreement, in both directions, on a thread for each family.
//!
//! `tables` reads the kernel, and passes what it finds to two parts. `imports` holds the routes of other
//! programs, with the help of `route_sets`, `objects` and `links`. `mirror` writes our own routes, with
//! the help of `group_plan`, `groups`, `installed`, `ownership` and `sources`. `overriding` notes the routes that
//! the FIB cannot express. `named` follows the other tables that rules name.

mod group_plan;
mod groups;
mod imports;
mod installed;
mod links;
mod mirror;
mod named;
mod objects;
mod overriding;
mod ownership;
mod route_sets;
mod sources;
mod tables;
mod thread;

pub use imports::Import;
pub use named::NamedTables;
pub use tables::Tables;
pub use thread::Order;

use crate::net::{Failures, Family};
use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;
use thread::Thread;
use tokio::sync::Notify;

/// How long a change waits for the kernel to take its routes. A million take a few seconds.
pub const LONGEST_WRITING: std::time::Duration = std::time::Duration::from_secs(20);

/// The control thread's handle on those threads. IPv6 has none until it is needed.
#[derive(Default)]
pub struct Kernel(BTreeMap<Family, Thread>);

/// The part of an order that concerns one family.
fn part(order: &Order, family: Family) -> Order {
    let Order::Routes(routes) = order else { return order.clone() };
    Order::Routes(routes.iter().filter(|(prefix, _)| Family::of_prefix(*prefix) == family).cloned().collect())
}

impl Kernel {
    /// Starts the thread for `tables`. It removes any route of an earlier run that the `first` orders do not ask for.
    pub fn start(&mut self, tables: Tables, first: &[Order], wake_control: Arc<Notify>) -> io::Result<()> {
        let family = tables.family();
        self.0.insert(family, tables.start(first.iter().map(|order| part(order, family)).collect(), wake_control)?);
        Ok(())
    }

    pub fn serves(&self, family: Family) -> bool {
        self.0.contains_key(&family)
    }

    pub fn send(&mut self, order: &Order) {
        self.0.iter_mut().for_each(|(family, thread)| thread.send(part(order, *family)));
    }

    /// Has the kernel's routes steer around what the FIB does, without waiting for SPF.
    pub fn follow(&mut self, failures: &Failures) {
        self.0.values_mut().for_each(|thread| thread.follow(failures.clone()));
    }

    /// The next slice of other programs' routes that have come, changed or gone.
    pub fn take_imports(&self) -> impl Iterator<Item = Import> {
        self.0.values().flat_map(Thread::take_imports)
    }

    pub fn has_imports(&self) -> bool {
        self.0.values().any(Thread::has_imports)
    }

    /// How many of our routes the kernel holds, and how many it has refused.
    pub fn mirrored_and_refused(&self, family: Family) -> (u64, u64) {
        self.0.get(&family).map_or((0, 0), Thread::mirrored_and_refused)
    }

    /// Whether the kernel has been given every route that was sent, whatever other programs are doing.
    pub fn has_written_all(&self) -> bool {
        self.0.values().all(Thread::has_written_all)
    }

    pub fn is_settled(&self) -> bool {
        self.0.values().all(Thread::is_settled)
    }

    pub fn finish(self, keep_routes: bool) {
        self.0.into_values().for_each(|thread| thread.finish(keep_routes));
    }
}
