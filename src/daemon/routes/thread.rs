//! The thread that serves the kernel's tables of one family, and the control thread's handle on it.

use super::imports::Import;
use super::tables::Tables;
use crate::config::{KernelConfig, Topologies};
use crate::daemon::threads::mailbox::{self, Mailbox};
use crate::net::{Failures, Family, Route};
use crossbeam::channel::{Receiver, Sender, bounded};
use ipnet::IpNet;
use std::io;
use std::os::fd::AsFd;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;
use std::thread::JoinHandle;
use std::time::{Duration, Instant};
use tokio::sync::Notify;

/// The slices of imports that may wait for the control thread. An urgent change waits behind them.
const IN_FLIGHT: usize = 4;
/// How soon to look again whether the control thread has taken one.
const BACKLOG_PAUSE: Duration = Duration::from_millis(1);
/// With more imports than this unsent, the thread waits for the control thread and reads no notifications.
const MOST_UNSENT: usize = 1 << 21;

#[derive(Clone)]
pub enum Order {
    /// What to mirror for each prefix.
    Routes(Vec<(IpNet, Option<Arc<Route>>)>),
    Topologies(Topologies),
    Failures(Failures),
    Configure(KernelConfig),
    Finish {
        keep_routes: bool,
    },
}

#[derive(Default)]
struct Progress {
    /// The number of orders that have been carried out in full; `u64::MAX` while there is work.
    settled_after: AtomicU64,
    /// The number of orders whose routes have been written.
    written: AtomicU64,
    mirrored: AtomicU64,
    errors: AtomicU64,
}

/// The control thread's handle on the thread.
pub struct Thread {
    orders: Arc<Mailbox<Order>>,
    sent: u64,
    failures: Failures,
    imports: Receiver<Vec<Import>>,
    progress: Arc<Progress>,
    thread: JoinHandle<()>,
}

impl Thread {
    /// The next slice of other programs' routes that have come, changed or gone.
    pub fn take_imports(&self) -> Vec<Import> {
        self.imports.try_recv().unwrap_or_default()
    }

    pub fn has_imports(&self) -> bool {
        !self.imports.is_empty()
    }

    /// How many of our routes the kernel holds, and how many it has refused.
    pub fn mirrored_and_refused(&self) -> (u64, u64) {
        (self.progress.mirrored.load(SeqCst), self.progress.errors.load(SeqCst))
    }

    pub fn send(&mut self, order: Order) {
        self.sent += 1;
        self.orders.send(order);
    }

    /// Has the kernel's routes steer around what the FIB does, without waiting for SPF.
    pub fn follow(&mut self, failures: Failures) {
        if std::mem::replace(&mut self.failures, failures) != self.failures {
            self.send(Order::Failures(self.failures.clone()));
        }
    }

    pub fn has_written_all(&self) -> bool {
        self.progress.written.load(SeqCst) == self.sent
    }

    pub fn is_settled(&self) -> bool {
        self.progress.settled_after.load(SeqCst) == self.sent && self.imports.is_empty()
    }

    pub fn finish(mut self, keep_routes: bool) {
        self.send(Order::Finish { keep_routes });
        drop(self.imports);
        let _ = self.thread.join();
    }
}

impl Tables {
    /// Starts the thread. It removes any route of an earlier run that the `first` orders do not ask for.
    pub(super) fn start(self, first: Vec<Order>, wake_control: Arc<Notify>) -> io::Result<Thread> {
        let (orders, (sender, imports), sent) = (Mailbox::new()?, bounded(IN_FLIGHT), first.len() as u64);
        let progress = Arc::new(Progress { settled_after: u64::MAX.into(), ..Default::default() });
        first.into_iter().for_each(|order| orders.send(order));
        let (mailbox, report) = (orders.clone(), progress.clone());
        let name = if self.family() == Family::Ipv4 { "kernel-routes" } else { "kernel-routes6" };
        let thread = mailbox::spawn(name, move || run(self, &mailbox, &sender, &wake_control, &report))?;
        Ok(Thread { orders, sent, failures: Failures::default(), imports, progress, thread })
    }
}

fn run(
    mut tables: Tables,
    orders: &Mailbox<Order>,
    imports: &Sender<Vec<Import>>,
    wake_control: &Notify,
    report: &Progress,
) {
    let mut taken = 0;
    loop {
        for order in orders.take() {
            taken += 1;
            match order {
                Order::Routes(routes) => {
                    routes.into_iter().for_each(|(prefix, route)| tables.mirror().want(prefix, route))
                }
                Order::Topologies(topologies) => tables.set_topologies(&topologies),
                Order::Failures(failures) => tables.mirror().set_failures(failures),
                Order::Configure(config) => tables.configure(&config),
                Order::Finish { keep_routes } => return tables.finish(keep_routes),
            }
        }
        let has_notifications = tables.follow_notifications();
        if tables.has_imports() || tables.next_dump().is_some() || !tables.mirror().is_settled() {
            report.settled_after.store(u64::MAX, SeqCst);
        }
        // Imports go first, because writing routes may have to wait for the kernel.
        while tables.has_imports() && (!imports.is_full() || tables.unsent_imports() > MOST_UNSENT) {
            let _ = imports.send(tables.take_imports());
            wake_control.notify_one();
            if tables.unsent_imports() == 0 {
                break;
            }
        }
        tables.work();
        report.mirrored.store(tables.mirror().count() as u64, SeqCst);
        report.errors.store(tables.mirror().errors(), SeqCst);
        if tables.mirror().is_settled() {
            report.written.store(taken, SeqCst);
        }
        let is_idle = tables.mirror().is_settled() && !has_notifications && !tables.holds_notifications();
        let is_done = is_idle && !tables.has_imports() && tables.next_dump().is_none();
        report.settled_after.store(if is_done { taken } else { u64::MAX }, SeqCst);
        let pause = match tables.has_imports() {
            true => Some(if imports.is_full() { BACKLOG_PAUSE } else { Duration::ZERO }),
            false => tables.next_dump().map(|at| at.saturating_duration_since(Instant::now())),
        };
        if is_idle {
            mailbox::wait([tables.notification_socket(), orders.as_fd()], pause);
        }
    }
}
