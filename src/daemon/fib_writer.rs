//! The one way to change the FIB, for both engines.
//!
//! The threads that learn of a failure repair it here themselves, so a repair waits for at most one
//! slice of the control thread's routes, and never for a calculation.

use super::threads::mailbox::lock;
use crate::dataplane::tables::routes::RouteWriter;
use crate::fib::{Commit, Compiler, RuleStep};
use crate::net::IfIndex;
use std::collections::BTreeSet;
use std::net::IpAddr;
use std::sync::{Arc, Mutex};

pub struct FibWriter(Mutex<(Compiler, Option<RouteWriter>)>);

impl FibWriter {
    pub fn new(compiler: Compiler, driver: Option<RouteWriter>) -> Self {
        Self(Mutex::new((compiler, driver)))
    }

    pub fn read<T>(&self, read: impl FnOnce(&Compiler) -> T) -> T {
        read(&lock(&self.0).0)
    }

    fn publish(&self, change: impl FnOnce(&mut Compiler) -> Option<Commit>) -> bool {
        let (compiler, driver) = &mut *lock(&self.0);
        let commit = change(compiler);
        if let (Some(commit), Some(driver)) = (&commit, driver) {
            driver.apply(commit);
        }
        if compiler.take_overflow() {
            tracing::warn!(
                "the FIB is full, so the kernel forwards for some prefixes: see the limits in docs/forwarding.md"
            );
        }
        commit.is_some_and(|commit| commit.groups.is_some())
    }

    /// Publishes the change, or a slice of it. Returns whether any next-hop group changed.
    pub fn change(&self, change: impl FnOnce(&mut Compiler)) -> bool {
        self.publish(|compiler| {
            change(compiler);
            compiler.commit()
        })
    }

    /// One swap moves every prefix that uses this interface, or this gateway on it.
    pub fn set_failed(&self, interface: IfIndex, via: Option<IpAddr>, failed: bool) {
        self.publish(|compiler| {
            compiler.set_failed(interface, via, failed);
            compiler.commit_groups()
        });
    }

    pub fn set_kernel_exits(&self, ports: BTreeSet<IfIndex>, has_later_tables: bool) {
        self.publish(|compiler| {
            compiler.set_kernel_exits(ports, has_later_tables);
            compiler.commit_groups()
        });
    }

    pub fn set_rules(&self, rules: [Arc<[RuleStep]>; 2]) {
        self.publish(|compiler| {
            compiler.set_rules(rules);
            compiler.commit_groups()
        });
    }

    pub fn unconfirmed(&self) -> BTreeSet<(IfIndex, IpAddr)> {
        let (compiler, driver) = &*lock(&self.0);
        compiler.unconfirmed(|leaf| driver.as_ref().is_some_and(|driver| driver.take_used(leaf)))
    }
}
