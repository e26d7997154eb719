//! The way of an LSA: from a packet through its interface into the database (§13), and out again at MaxAge (§14).

use super::Instance;
use crate::net::{RouterId, Time};
use crate::ospf::backlog::Subject;
use crate::ospf::database::{Entry, InterfaceId, Scope};
use crate::ospf::link::{Context, Received, Replies, Source, Verdict};
use crate::ospf::rejection::Rejection;
use crate::ospf::wire::{Envelope, Grace, LsAge, LsType, Lsa, LsaKey};
use std::net::IpAddr;
use std::time::Duration;

impl Instance {
    /// Takes a packet. Call [`Self::advance`] after one or several.
    pub fn receive(&mut self, now: Time, received: Received<'_>) {
        self.counters.received += 1;
        if self.restart.is_some_and(|restart| restart.is_silent(now)) {
            return;
        }
        let envelope = Envelope::parse(self.version().transport(), received.payload);
        let id = envelope.as_ref().ok().and_then(|envelope| self.interfaces.virtual_link_for(&received, envelope));
        let id = id.unwrap_or(InterfaceId::Link(received.interface));
        let hello_from =
            envelope.as_ref().ok().filter(|envelope| envelope.is_hello()).map(|envelope| envelope.router_id);
        let outcome =
            envelope.map_err(Rejection::from).and_then(|envelope| self.process(now, id, &received, &envelope));
        if let Err(rejection) = outcome {
            let names_a_router = !matches!(rejection, Rejection::Malformed(_) | Rejection::Checksum);
            self.reject(now, id, received.source, hello_from.filter(|_| names_a_router), &rejection);
        }
    }

    /// Counts a refusal, and keeps it for `show` if it needs somebody's attention.
    fn reject(
        &mut self,
        now: Time,
        id: InterfaceId,
        sender: IpAddr,
        hello_from: Option<RouterId>,
        rejection: &Rejection,
    ) {
        *self.counters.dropped.entry(rejection.reason()).or_default() += 1;
        if let Some(interface) = self.interfaces.get_mut(id).filter(|_| rejection.needs_attention()) {
            interface.note_problem(now, sender, hello_from, rejection);
        }
    }

    fn process(
        &mut self,
        now: Time,
        id: InterfaceId,
        received: &Received<'_>,
        envelope: &Envelope<'_>,
    ) -> Result<(), Rejection> {
        if self.interfaces.is_own_packet(received.source, envelope.router_id) {
            if let Some(standby) = self.interfaces.hear_own(now, id, received, envelope, self.clock.date) {
                self.forget_scope(Scope::Link(standby));
            }
            return Err(Rejection::Destination(received.destination));
        }
        let interface =
            self.interfaces.get_mut(id).filter(|interface| interface.speaks()).ok_or(Rejection::NotRunning)?;
        let context = Context {
            database: &mut self.database,
            flushing: self.ageing.flushing(),
            most_requests: self.config.max_lsas as usize,
            date: self.clock.date,
            is_restarting: self.restart.is_some(),
        };
        if let Some((source, lsas)) = interface.receive(now, received, envelope, context)? {
            self.receive_update(now, source, lsas);
        }
        Ok(())
    }

    fn receive_update(&mut self, now: Time, source: Source, lsas: Vec<Lsa>) {
        let timing = (now, Duration::from_millis(self.config.min_ls_arrival_ms.into()));
        let mut replies = Replies::default();
        for lsa in lsas {
            let (key, any_exchange) = (lsa.key(), lsa.age == LsAge::MAX && self.is_exchanging());
            let Some(interface) = self.interfaces.get_mut(source.interface) else { return };
            let outcome =
                match interface.examine_lsa(timing, source, &lsa, any_exchange, &mut self.database, &mut replies) {
                    Ok(Verdict::Newer { scope, flooded }) => self.accept_newer(now, scope, lsa, source, flooded),
                    Ok(Verdict::Handled) => Ok(()),
                    Ok(Verdict::BadRequest) => return,
                    Err(rejection) => Err(rejection),
                };
            if let Err(rejection) = outcome
                && let Some(interface) = self.interfaces.get_mut(source.interface)
            {
                let sender = interface.refuse_lsa(source, key, &rejection);
                self.reject(now, source.interface, sender, None, &rejection);
            }
        }
        if let Some(interface) = self.interfaces.get_mut(source.interface) {
            interface.send_replies(source, replies);
        }
    }

    /// §13 (5b) to (5f), if the database has room.
    fn accept_newer(
        &mut self,
        now: Time,
        scope: Scope,
        lsa: Lsa,
        source: Source,
        flooded: bool,
    ) -> Result<(), Rejection> {
        self.check_room(scope, &lsa)?;
        let header = lsa.header();
        let position = (scope, header.key);
        let flooded_back = self.interfaces.flood(now, &self.database, scope, &header, Some(source));
        let replaced = self.install(now, scope, lsa, flooded);
        if let Some(interface) = self.interfaces.get_mut(source.interface).filter(|_| !flooded_back) {
            interface.acknowledge_later(now, source, header, true);
        }
        if self.is_self_originated(header.key) {
            self.originate(now, |originator, view, backlog| originator.receive_own(view, backlog, position, replaced));
        } else if Grace::is_named_by(header.key) {
            let (is_enabled, is_restarting) = (self.config.graceful_restart.helper, self.is_restarting());
            self.helper.receive_grace(now, position, &mut self.interfaces, &self.database, is_enabled, is_restarting);
        }
        Ok(())
    }

    /// §13.4.
    fn is_self_originated(&self, key: LsaKey) -> bool {
        key.advertising_router == self.router_id
            || (key.ls_type == LsType::NETWORK && self.interfaces.owns_address(key.address().into()))
    }

    /// Floods and installs an instance that this router made, or aged.
    pub(super) fn publish(&mut self, now: Time, scope: Scope, lsa: Lsa) {
        self.interfaces.flood(now, &self.database, scope, &lsa.header(), None);
        self.install(now, scope, lsa, false);
    }

    /// §13.2. Returns when the instance that it replaces was installed.
    fn install(&mut self, now: Time, scope: Scope, lsa: Lsa, flooded: bool) -> Option<Time> {
        let entry = Entry::succeeding(self.database.get(scope, lsa.key()), lsa.clone(), now, flooded);
        let is_change = entry.is_change();
        self.ageing.note(now, scope, &entry, self.router_id);
        let old = self.database.insert(scope, entry);
        if is_change {
            self.helper.stop_helping_for(scope, lsa.key(), &mut self.interfaces);
            let change = (scope, old.as_ref().map(|old| &old.lsa), &lsa);
            self.calculator.lsa_changed(now, &self.config, &self.database, &mut self.backlog, change);
        }
        old.map(|old| old.installed)
    }

    /// An overflow makes this a stub router, so its start changes our router-LSAs.
    fn check_room(&mut self, scope: Scope, lsa: &Lsa) -> Result<(), Rejection> {
        let was_active = self.overflow.is_active();
        let outcome = self.overflow.admit(&self.database, self.config.max_lsas, scope, lsa);
        if self.overflow.is_active() != was_active {
            self.backlog.note(Subject::Links);
        }
        outcome
    }

    /// Once there is room again, fetches what was refused.
    pub(super) fn recover_from_overflow(&mut self, now: Time) {
        if self.overflow.recover(&self.database, self.config.max_lsas) {
            self.interfaces.restart_exchanges(now, "fetching the LSAs that were refused");
            self.backlog.note(Subject::Links);
        }
    }

    /// Refreshes our LSAs that are due, flushes the others that have reached MaxAge, and removes the flushed ones.
    pub(super) fn age_database(&mut self, now: Time) {
        for (scope, key) in self.ageing.take_expired(now, &self.database, self.router_id) {
            if key.advertising_router == self.router_id {
                self.originate(now, |originator, view, backlog| originator.refresh(view, backlog, (scope, key)));
            } else if let Some(lsa) = self.database.copy_for_flushing(scope, key) {
                self.publish(now, scope, lsa);
            }
        }
        if self.ageing.is_removal_due(now) {
            self.remove_flushed(now);
        }
    }

    fn remove_flushed(&mut self, now: Time) {
        let is_finished = self.ageing.remove_flushed(now, self.interfaces.is_exchanging(), |(scope, key)| {
            if self.interfaces.awaits_acknowledgment((scope, key)) {
                return false;
            }
            if let Some(entry) = self.database.remove(scope, key).filter(|_| key.advertising_router == self.router_id) {
                self.originator.retire(now, (scope, key), entry.lsa.header().sequence);
            }
            true
        });
        if is_finished {
            self.recover_from_overflow(now);
        }
    }
}
