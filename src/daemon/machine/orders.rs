//! What the other threads can ask of the supervisor, and their end of its mailbox.

use super::converge::Target;
use super::converge::{Demands, Switched};
use super::hits::Hits;
use super::report::Report;
use crate::config::Config;
use crate::daemon::threads::mailbox::Mailbox;
use crate::daemon::watch::Watch;
use crate::dataplane::OnClose;
use crate::host::store::state::{Ending, Handover};
use crate::kernel_path::{self, Decision};
use crate::net::IfIndex;
use crate::plan::Screening;
use crate::routing::Choices;
use crate::status::PortView;
use anyhow::{Context, Result};
use arc_swap::ArcSwap;
use arc_swap::ArcSwapOption;
use std::collections::BTreeMap;
use std::sync::Arc;
use tokio::sync::oneshot::{self, Sender};

pub(super) enum Order {
    Look,
    Probe,
    GiveMemoryBack,
    Remember(Choices),
    Check(Arc<Config>, Sender<Result<()>>),
    Screenings(Target, Sender<Result<BTreeMap<String, Screening>>>),
    Change(Target, Demands, Sender<Result<Switched>>),
    FinishChange { digest: String, is_rollback: bool, done: Sender<()> },
    HandOver(Ending, Handover, Sender<Result<()>>),
    ClosePorts(OnClose, Sender<()>),
    StopForwarding(Sender<()>),
    End { keeps_settings: bool, done: Sender<()> },
}

#[derive(Clone)]
pub struct Supervision {
    pub(super) orders: Arc<Mailbox<Order>>,
    pub watch: Watch,
    pub report: Arc<ArcSwap<Report>>,
    pub(super) hits: Arc<ArcSwapOption<Hits>>,
}

impl Supervision {
    /// An interface has changed.
    pub fn look(&self) {
        self.orders.send(Order::Look);
    }

    /// There may be a new gateway.
    pub fn probe(&self) {
        self.orders.send(Order::Probe);
    }

    /// Writes them down, so that they outlast a crash.
    pub fn remember(&self, choices: Choices) {
        self.orders.send(Order::Remember(choices));
    }

    pub fn give_memory_back(&self) {
        self.orders.send(Order::GiveMemoryBack);
    }

    async fn ask<T>(&self, order: impl FnOnce(Sender<T>) -> Order) -> Result<T> {
        let (sender, receiver) = oneshot::channel();
        self.orders.send(order(sender));
        receiver.await.context("the router is stopping")
    }

    /// Refuses a file for what a reload would, as far as that is known without changing anything.
    pub async fn check(&self, config: Arc<Config>) -> Result<()> {
        self.ask(|answer| Order::Check(config, answer)).await?
    }

    /// By interface, what would judge its packets with this file.
    pub async fn screenings(&self, target: Target) -> Result<BTreeMap<String, Screening>> {
        self.ask(|answer| Order::Screenings(target, answer)).await?
    }

    /// All or nothing. Unless it fails, [`Self::finish_change`] must follow.
    pub async fn change(&self, target: Target, demands: Demands) -> Result<Switched> {
        self.ask(|answer| Order::Change(target, demands, answer)).await?
    }

    /// `digest` is that of the file which now runs.
    pub async fn finish_change(&self, digest: String, is_rollback: bool) -> Result<()> {
        self.ask(|done| Order::FinishChange { digest, is_rollback, done }).await
    }

    /// Of the filters that are in force. This never waits.
    pub fn hits(&self) -> Result<Arc<Hits>> {
        self.hits.load_full().context("the router is starting")
    }

    /// Writes down what the next run needs. From then on the machine is left as it is.
    pub async fn hand_over(&self, ending: Ending, handover: Handover) -> Result<()> {
        self.ask(|answer| Order::HandOver(ending, handover, answer)).await?
    }

    /// From here on the kernel forwards.
    pub async fn close_ports(&self, on_close: OnClose) -> Result<()> {
        self.ask(|done| Order::ClosePorts(on_close, done)).await
    }

    /// Turns off the forwarding that the router has turned on.
    pub async fn stop_forwarding(&self) -> Result<()> {
        self.ask(Order::StopForwarding).await
    }

    /// The last thing that a run does. No OSPF packet may follow.
    pub async fn end(&self, keeps_settings: bool) -> Result<()> {
        self.ask(|done| Order::End { keeps_settings, done }).await
    }

    pub fn port_view(&self, interface: IfIndex) -> PortView {
        let view = self.report.load().views.get(&interface).cloned().unwrap_or_default();
        if view.port.is_none() {
            return view;
        }
        let decision = self.decision();
        PortView {
            kernel_path: kernel_path::lines(decision.detours.iter().filter(|it| it.concerns(interface))),
            firewall_notes: decision.notes.iter().cloned().collect(),
            ruleset_generation: decision.generation,
            ..view
        }
    }

    /// Which traffic takes the kernel's path.
    pub fn decision(&self) -> Arc<Decision> {
        self.watch.decision()
    }
}
