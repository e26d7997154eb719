//! The thread itself: it sets the rate, and hands each sample to those who want it. It starts when somebody first does.

use super::collection::{Collected, Collection};
use super::exporter::Exporter;
use super::lines::Lines;
use super::watcher::Watcher;
use super::{translation, whereabouts};
use crate::config::Config;
use crate::daemon::fib_writer::FibWriter;
use crate::daemon::links::Links;
use crate::daemon::threads::mailbox::{self, Mailbox};
use crate::daemon::traffic::Meter;
use crate::dataplane::observe::Observer;
use crate::dataplane::observe::course::Course;
use crate::dataplane::observe::samples::{Sampled, Samples};
use crate::forward::Outcome;
use crate::host::link::Interfaces;
use crate::host::netfilter::conntrack;
use crate::host::netlink::Netlink;
use crate::host::nftables::logged::Logs;
use crate::host::sockets::sampled::{Arrived, KernelSamples};
use crate::host::table::Table;
use crate::net::{LinkKind, MacAddr, RouterId};
use crate::status::request::Watching;
use anyhow::{Context, Result};
use std::cell::OnceCell;
use std::os::fd::AsFd;
use std::os::unix::net::UnixStream;
use std::sync::Arc;
use std::time::{Duration, Instant};
use tokio::sync::oneshot;

const TICK: Duration = Duration::from_millis(20);
const MOST_WATCHERS: usize = 16;
/// Without `sflow` the rate follows the traffic, so as to give about so many samples in each such time.
const AIM: (u64, Duration) = (400, Duration::from_millis(200));
/// A flood that starts meets this rate until the next adjustment.
const DENSEST: u32 = 16;

enum Order {
    Configure(Arc<Config>, RouterId),
    Watch(UnixStream, Watching),
    Collect(Duration, oneshot::Sender<Collected>),
}

#[derive(Clone)]
struct Surroundings {
    table: Table,
    links: Links,
    meter: Meter,
    observer: Observer,
    fib: Arc<FibWriter>,
}

/// The control thread's end.
pub struct Sampler {
    around: Surroundings,
    orders: OnceCell<Arc<Mailbox<Order>>>,
}

fn logs_packets(config: &Config) -> bool {
    config.filters.iter().flat_map(|(_, rules)| rules).any(|rule| rule.log)
}

impl Sampler {
    pub fn new(table: Table, links: Links, meter: Meter, observer: Observer, fib: Arc<FibWriter>) -> Self {
        Self { around: Surroundings { table, links, meter, observer, fib }, orders: OnceCell::new() }
    }

    fn send(&self, order: Order) {
        if self.orders.get().is_none() {
            let (around, warn) = (self.around.clone(), |error: &dyn std::fmt::Display| {
                tracing::warn!("cannot sample the traffic: {error:#}")
            });
            let start = || {
                let orders = Mailbox::new()?;
                let own = orders.clone();
                mailbox::spawn("sampler", move || {
                    Thread::new(around).map(|it| it.run(&own)).inspect_err(|error| warn(error)).is_ok()
                })?;
                anyhow::Ok(orders)
            };
            let _ = start().inspect_err(|error| warn(error)).map(|orders| self.orders.set(orders));
        }
        self.orders.get().into_iter().zip([order]).for_each(|(orders, order)| orders.send(order));
    }

    pub fn configure(&self, config: &Arc<Config>, router_id: RouterId) {
        if self.orders.get().is_some() || config.sflow.is_some() || logs_packets(config) {
            self.send(Order::Configure(config.clone(), router_id));
        }
    }

    pub async fn collect(&self, length: Duration) -> Result<Collected> {
        let (sender, receiver) = oneshot::channel();
        self.send(Order::Collect(length, sender));
        tokio::time::timeout(length * 2 + Duration::from_secs(10), receiver)
            .await
            .ok()
            .and_then(Result::ok)
            .context("cannot sample the traffic")
    }

    /// The `stream` must not block.
    pub fn watch(&self, stream: UnixStream, watching: Watching) {
        self.send(Order::Watch(stream, watching));
    }
}

struct Thread {
    around: Surroundings,
    /// `None` until a file has asked for anything.
    config: Option<Arc<Config>>,
    rate: u32,
    engines: Samples,
    kernel: Option<KernelSamples>,
    netlink: Netlink,
    exporter: Exporter,
    polled_at: Option<Instant>,
    watchers: Vec<Watcher>,
    collections: Vec<Collection>,
    /// When the rate was last adjusted, and the packets that the samples since then stand for.
    adjusted: (Instant, u64),
    lines: Lines,
    has_logs: bool,
    kernel_logs: Option<Logs>,
}

impl Thread {
    fn new(around: Surroundings) -> Result<Self> {
        Ok(Self {
            config: None,
            rate: 0,
            engines: Samples::open(around.observer.tables.clone())?,
            kernel: None,
            netlink: Netlink::route()?,
            exporter: Exporter::new(if around.table.is_main() { 0 } else { around.table.id }),
            polled_at: None,
            watchers: Vec::new(),
            collections: Vec::new(),
            adjusted: (Instant::now(), 0),
            lines: Lines::default(),
            has_logs: false,
            kernel_logs: None,
            around,
        })
    }

    fn run(mut self, orders: &Mailbox<Order>) {
        for turn in (0..50).cycle() {
            mailbox::wait([orders.as_fd()], (self.rate != 0 || self.has_logs).then_some(TICK));
            let all = self.around.links.latest();
            self.take_samples(&all);
            orders.take().into_iter().for_each(|order| self.carry_out(order, &all));
            self.watchers.retain_mut(|watcher| watcher.serve(self.rate));
            self.collections.extract_if(.., |it| it.is_complete()).for_each(Collection::finish);
            self.poll_counters();
            self.exporter.flush_if_due();
            self.adjust_rate();
            if turn == 0 {
                self.around.observer.totals.keep_off_workers();
                self.exporter.forget_unless(|index| all.links.contains_key(index));
            }
        }
    }

    fn sflow(&self) -> Option<&crate::config::SflowConfig> {
        self.config.as_ref()?.sflow.as_ref()
    }

    fn carry_out(&mut self, order: Order, all: &Interfaces) {
        match order {
            Order::Configure(config, router_id) => {
                self.exporter.configure(config.sflow.as_ref(), std::net::Ipv4Addr::from(router_id).into());
                (self.has_logs, self.config) = (logs_packets(&config), Some(config));
                let warn = |error: &_| {
                    tracing::warn!("the packets that the kernel filters are not logged, as nflog refuses: {error}")
                };
                let open = || Logs::open(&self.around.table).inspect_err(warn).ok();
                self.kernel_logs = if self.has_logs { self.kernel_logs.take().or_else(open) } else { None };
            }
            Order::Collect(length, answer) => self.collections.push(Collection::new(length, answer)),
            Order::Watch(stream, watching) => {
                let only = all
                    .links
                    .values()
                    .find(|link| Some(&link.name) == watching.interface.as_ref())
                    .map(|link| link.index);
                let watcher = Watcher::new(stream, &watching, only);
                match watching.interface {
                    Some(name) if only.is_none() => watcher.refuse(format!("there is no interface {name:?}")),
                    _ if self.watchers.len() == MOST_WATCHERS => {
                        watcher.refuse(format!("{MOST_WATCHERS} clients already watch the flows, which is the limit"))
                    }
                    _ => self.watchers.push(watcher),
                }
            }
        }
    }

    fn take_samples(&mut self, all: &Interfaces) {
        let of_kernel = |Arrived { ingress, length, mut frame }| {
            let link =
                all.links.get(&ingress).filter(|link| link.kind != LinkKind::Loopback && link.outside.is_none())?;
            frame[..6].copy_from_slice(&link.mac.0);
            let course = Course { ingress, egress: None, outcome: Outcome::KernelPath, rule: None };
            Some(Sampled { rate: self.rate, course, next_hop: MacAddr::default(), length, frame })
        };
        let mut samples = self.engines.take();
        samples.extend(self.kernel.iter().flat_map(|kernel| kernel.take(4096)).filter_map(of_kernel));
        let may_be_translated = !self.collections.is_empty() && conntrack::has_connections();
        for sampled in &mut samples {
            if sampled.rate == 0 {
                self.lines.of_engine(all, sampled);
                continue;
            }
            self.adjusted.1 += u64::from(sampled.rate);
            self.watchers.iter_mut().for_each(|watcher| watcher.add(sampled));
            if !self.collections.is_empty() {
                let frame = may_be_translated.then(|| translation::redirected(&sampled.frame)).flatten();
                let judged = Sampled { frame: frame.unwrap_or_else(|| sampled.frame.clone()), ..sampled.clone() };
                let egress = whereabouts::egress(&mut self.netlink, &self.around.fib, &judged);
                self.collections.iter_mut().for_each(|collection| collection.add(all, &judged, egress));
            }
            // Collectors get their own rate, also while a dry run has a denser one.
            if let Some(sflow) = self.sflow().filter(|sflow| fastrand::u32(..sflow.sampling) < sampled.rate) {
                sampled.rate = sampled.rate.max(sflow.sampling);
                self.exporter.add_flow(
                    sampled,
                    whereabouts::of(&mut self.netlink, &self.around.fib, sampled),
                    self.engines.lost(),
                );
            }
        }
        self.kernel_logs.iter_mut().flat_map(Logs::take).for_each(|logged| self.lines.of_kernel(all, &logged));
    }

    fn poll_counters(&mut self) {
        let interval = Duration::from_secs(self.sflow().map_or(0, |it| it.polling_interval).into());
        if let Some(config) = &self.config
            && !interval.is_zero()
            && self.polled_at.is_none_or(|at| at.elapsed() >= interval)
        {
            self.polled_at = Some(Instant::now());
            self.exporter.add_counters(&self.around.meter.read(config).1);
        }
    }

    fn adjust_rate(&mut self) {
        let (elapsed, packets) = (self.adjusted.0.elapsed(), self.adjusted.1);
        let is_due = elapsed >= AIM.1 || packets > 4 * AIM.0 * u64::from(self.rate);
        let fitting = (packets as f64 / AIM.0 as f64 * AIM.1.div_duration_f64(elapsed.max(TICK))) as u32;
        let (exported, is_collecting) = (self.sflow().map(|sflow| sflow.sampling), !self.collections.is_empty());
        let following = match self.rate {
            0 => DENSEST,
            rate if is_due && !(rate / 2..=rate * 2).contains(&fitting) => fitting.max(rate / 8).min(1 << 24),
            rate => rate,
        };
        let rate = match exported {
            _ if is_collecting => following.clamp(1, exported.unwrap_or(u32::MAX)),
            Some(rate) => rate,
            None if self.watchers.is_empty() => 0,
            None => following.max(DENSEST),
        };
        if is_due || self.rate == 0 {
            self.adjusted = (Instant::now(), 0);
        }
        if std::mem::replace(&mut self.rate, rate) != rate {
            self.engines.set_rate(rate);
            let changed = self.kernel.take().filter(|kernel| rate != 0 && kernel.set_rate(rate).is_ok());
            let warn = |error: &_| tracing::warn!("what the kernel forwards is not sampled: {error}");
            self.kernel = changed.or_else(|| (rate != 0).then(|| KernelSamples::open(rate).inspect_err(warn).ok())?);
        }
    }
}
