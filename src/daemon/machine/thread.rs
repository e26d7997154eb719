//! The supervisor thread: it carries out orders, looks at the machine when that may have changed, and keeps the state file.

use super::converge::{Demands, Machine, Switched};
use super::orders::{Order, Supervision};
use super::probes::Probes;
use crate::config::Config;
use crate::daemon::clock::Clock;
use crate::daemon::kernel_watch::News;
use crate::daemon::mailbox::{self, Mailbox};
use crate::host::state::{Ending, Handover};
use crate::host::table;
use crate::status::FilterHits;
use crate::status::counters::Counters;
use anyhow::Result;
use std::os::fd::AsFd;
use std::sync::Arc;
use std::time::{Duration, Instant};

/// For what no notification tells: queue counts, stale neighbors in use, and whether a refusal still holds.
const TICK: Duration = Duration::from_secs(1);
/// With more than 500 interfaces, it comes less often.
const TICK_FOR_EACH: Duration = Duration::from_millis(2);
/// The cryptographic sequence numbers that each write of the state sets aside.
const RESERVED_SECONDS: u32 = 3600;

struct Thread {
    machine: Machine,
    clock: Clock,
    next_look: Instant,
    /// A change waits for the routes. A look would end it early.
    is_changing: bool,
    /// After any but `Running`, the machine is left as it is.
    ending: Ending,
    handover: Handover,
    /// That of the file which runs.
    digest: String,
}

impl Machine {
    pub fn spawn(self, clock: Clock, news: News, handover: Handover, digest: String) -> std::io::Result<Supervision> {
        let supervision =
            Supervision { orders: Mailbox::new()?, watch: self.watch.clone(), report: self.report.clone() };
        let (poked, orders, probes) = (supervision.clone(), supervision.orders.clone(), Probes::new(self.fib.clone())?);
        mailbox::spawn("kernel-path", move || poked.watch.run(news, || poked.look()))?;
        let (next_look, ending) = (Instant::now(), Ending::Running);
        let mut thread = Thread { machine: self, clock, next_look, is_changing: false, ending, handover, digest };
        thread.save_or_warn();
        mailbox::spawn("supervisor", move || thread.run(&orders, probes))?;
        Ok(supervision)
    }
}

impl Thread {
    fn run(mut self, orders: &Mailbox<Order>, mut probes: Probes) {
        loop {
            orders.take().into_iter().for_each(|order| self.carry_out(order));
            if self.machine.filtering.notice_tampering() {
                self.next_look = Instant::now();
            }
            let is_free = self.ending == Ending::Running && !self.is_changing;
            if is_free && self.next_look <= Instant::now() {
                self.look();
            }
            probes.send_due();
            let pause = if is_free { self.next_look.saturating_duration_since(Instant::now()) } else { TICK };
            mailbox::wait([orders.as_fd()].into_iter().chain(self.machine.filtering.table.news()), Some(pause));
        }
    }

    fn look(&mut self) {
        self.machine.context.keep_off_workers();
        let hand_back = table::hand_back(table::served().id);
        match self.machine.context.repair_hand_back() {
            Ok(None) => {}
            Ok(Some(fault)) => {
                tracing::warn!("{hand_back} {fault}, so workers could not reach the kernel: repaired it")
            }
            Err(error) => {
                tracing::error!("{hand_back} cannot be repaired, so workers cannot reach the kernel: {error:#}")
            }
        }
        self.machine.look();
        self.save_or_warn();
        self.next_look = Instant::now() + TICK.max(TICK_FOR_EACH * self.machine.links.len() as u32);
    }

    fn change(&mut self, config: Arc<Config>, demands: Demands) -> Result<Switched> {
        if demands != Demands::None {
            self.machine.spared = Default::default();
        }
        let outcome = self.machine.prepare(config, demands).and_then(|prepared| self.machine.switch(prepared));
        self.is_changing = outcome.is_ok();
        outcome.inspect_err(|_| self.machine.take_back())
    }

    /// An answer is dropped if nobody waits for it any more.
    fn carry_out(&mut self, order: Order) {
        let machine = &mut self.machine;
        match order {
            Order::Look => self.next_look = Instant::now(),
            Order::Probe => {}
            Order::GiveMemoryBack => crate::host::memory::give_back(),
            Order::Remember(choices) => {
                self.handover.addresses = Some(choices);
                self.save_or_warn();
            }
            Order::Check(config, answer) => _ = answer.send(machine.check(&config, Demands::New).map(drop)),
            Order::Change(config, demands, answer) => _ = answer.send(self.change(config, demands)),
            Order::FinishChange { digest, is_rollback, done } => {
                let spared = is_rollback.then(|| std::mem::take(&mut machine.spared));
                machine.finish_change();
                spared.into_iter().for_each(|spared| spared.roll_back());
                (self.is_changing, self.digest) = (false, digest);
                self.save_or_warn();
                let _ = done.send(());
            }
            Order::Counters(answer) => {
                let all = &mut machine.fast_path.ports;
                let (ports, workers, frames) = (all.port_counters(), all.worker_counters(), all.frame_counters());
                let _ = answer.send(Counters { ports, workers, frames, ..Counters::default() });
            }
            Order::Hits { since_start, answer } => {
                let report = machine.report.load();
                let _ = answer.send(machine.running.as_ref().map(|running| {
                    let hits = machine.filtering.hits(&running.filters, &machine.context, since_start).into_iter();
                    let with_users = |(name, hits): (String, _)| {
                        let interfaces = report.users_of(&name);
                        (name, FilterHits { hits, interfaces })
                    };
                    (running.config.clone(), hits.map(with_users).collect())
                }));
            }
            Order::ClearHits(done) => {
                machine.running.iter().for_each(|running| machine.filtering.clear(&running.filters, &machine.context));
                let _ = done.send(());
            }
            Order::HandOver(ending, handover, answer) => {
                let before = (self.ending, std::mem::replace(&mut self.handover, handover));
                self.ending = ending;
                let _ = answer.send(self.save(false).inspect_err(|_| (self.ending, self.handover) = before));
            }
            Order::ClosePorts(on_close, done) => {
                self.ending = if self.ending == Ending::Running { Ending::Stopped } else { self.ending };
                machine.fast_path.close(on_close);
                let _ = done.send(());
            }
            Order::StopForwarding(done) => {
                machine.stop_forwarding();
                let _ = done.send(());
            }
            Order::End { keeps_settings, done } => {
                if !keeps_settings {
                    machine.leave();
                    self.handover = Handover::default();
                }
                let _ = self.save(true);
                let _ = done.send(());
            }
        }
    }

    /// The last write of a run gives back the sequence numbers that it has not used.
    fn save(&mut self, is_last: bool) -> Result<()> {
        let (sequence, is_in_force) = (self.clock.sequence(), self.machine.running.is_some());
        self.machine.state.update(|state| {
            if is_last {
                state.sequence = sequence;
            } else if sequence.saturating_add(RESERVED_SECONDS / 2) > state.sequence {
                state.sequence = sequence.saturating_add(RESERVED_SECONDS);
            }
            (state.ending, state.handover) = (self.ending, self.handover.clone());
            state.running = is_in_force.then(|| self.digest.clone());
        })
    }

    fn save_or_warn(&mut self) {
        let _ = self.save(false).inspect_err(|error| tracing::warn!("{error:#}"));
    }
}
