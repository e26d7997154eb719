//! The supervisor thread: it carries out orders, looks at the machine when that may have changed, and keeps the state file.

use super::converge::Target;
use super::converge::{Demands, Machine, Switched};
use super::orders::{Order, Supervision};
use super::probes::Probes;
use crate::daemon::threads::clock::Clock;
use crate::daemon::threads::mailbox::{self, Mailbox};
use crate::dataplane::observe::totals::Totals;
use crate::host::store::state::{Ending, Handover};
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
    /// They tell where the workers run.
    totals: Arc<Totals>,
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
    pub fn spawn(
        self,
        clock: Clock,
        totals: Arc<Totals>,
        handover: Handover,
        digest: String,
    ) -> std::io::Result<Supervision> {
        let supervision = Supervision {
            orders: Mailbox::new()?,
            watch: self.watch.clone(),
            report: self.report.clone(),
            hits: self.hits.clone(),
        };
        let (poked, orders, probes) = (supervision.clone(), supervision.orders.clone(), Probes::new(self.fib.clone())?);
        self.links.notify(move || poked.look());
        let (next_look, ending) = (Instant::now(), Ending::Running);
        let mut thread =
            Thread { machine: self, clock, totals, next_look, is_changing: false, ending, handover, digest };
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
        self.totals.keep_off_workers();
        self.machine.fast_path.ports.repair_hand_back();
        self.machine.look();
        self.save_or_warn();
        self.next_look = Instant::now() + TICK.max(TICK_FOR_EACH * self.machine.links.latest().links.len() as u32);
    }

    fn change(&mut self, target: Target, demands: Demands) -> Result<Switched> {
        if demands != Demands::None {
            self.machine.spared = Default::default();
        }
        let outcome = self.machine.prepare(target, demands).and_then(|prepared| self.machine.switch(prepared));
        self.is_changing = outcome.is_ok();
        outcome.inspect_err(|_| self.machine.take_back())
    }

    /// An answer is dropped if nobody waits for it any more.
    fn carry_out(&mut self, order: Order) {
        let machine = &mut self.machine;
        match order {
            Order::Look => self.next_look = Instant::now(),
            Order::Probe => {}
            Order::GiveMemoryBack => crate::host::system::memory::give_back(),
            Order::Remember(choices) => {
                self.handover.addresses = Some(choices);
                self.save_or_warn();
            }
            Order::Check(config, answer) => _ = answer.send(machine.check(&config, Demands::New).map(drop)),
            Order::Screenings(target, answer) => _ = answer.send(machine.screenings(target)),
            Order::Change(target, demands, answer) => _ = answer.send(self.change(target, demands)),
            Order::FinishChange { digest, is_rollback, done } => {
                let spared = is_rollback.then(|| std::mem::take(&mut machine.spared));
                machine.finish_change();
                spared.into_iter().for_each(|spared| spared.roll_back());
                (self.is_changing, self.digest) = (false, digest);
                self.save_or_warn();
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
