//! The calls by which the instance drives origination.

use super::duplicate_id::DuplicateId;
use super::externals::Externals;
use super::import::Import;
use super::issuer::Issuer;
use super::translation::Translator;
use super::view::View;
use super::{links, summaries};
use crate::net::{AreaId, Route, Time, earliest};
use crate::ospf::backlog::{Backlog, Subject};
use crate::ospf::calc::External;
use crate::ospf::database::{Position, Scope};
use crate::ospf::wire::{LsType, Lsa, SequenceNumber};
use ipnet::IpNet;
use std::sync::Arc;

#[derive(Debug, Default)]
pub struct Originator {
    issuer: Issuer,
    externals: Externals,
    /// As the summaries last had them.
    drained_areas: std::collections::BTreeSet<AreaId>,
    translator: Translator,
    duplicate_id: DuplicateId,
}

impl Originator {
    /// The next LSA to flood and install.
    pub fn poll_issued(&mut self) -> Option<(Scope, Lsa)> {
        self.issuer.poll_issued()
    }

    pub fn deadline(&self) -> Option<Time> {
        earliest([self.issuer.deadline(), self.translator.deadline()])
    }

    /// Whether no LSA is being held back.
    pub fn is_idle(&self) -> bool {
        self.issuer.is_idle()
    }

    /// Whether we still translate for an NSSA that has elected another router.
    pub fn is_handing_over(&self) -> bool {
        self.translator.deadline().is_some()
    }

    #[cfg(feature = "internals")]
    pub fn suspects_duplicate_id(&self, now: Time) -> bool {
        self.duplicate_id.is_suspected(now)
    }

    /// The ranges that stand for external routes.
    pub fn ranges(&self) -> impl Iterator<Item = IpNet> {
        self.externals.ranges().chain(self.translator.ranges())
    }

    pub fn set_import(&mut self, backlog: &mut Backlog, prefix: IpNet, import: Option<Import>) {
        if self.externals.set_import(prefix, import) {
            backlog.note(Subject::Prefix(prefix));
        }
    }

    pub fn imports(&self, prefix: IpNet) -> bool {
        self.externals.imports(prefix)
    }

    pub fn imports_after(&self, position: Option<IpNet>) -> impl Iterator<Item = IpNet> {
        self.externals.imports_after(position)
    }

    pub fn nssas_without_forwarding_address(&self) -> impl Iterator<Item = AreaId> {
        self.externals.nssas_without_forwarding_address()
    }

    /// Adds to the backlog the work whose wait is over.
    pub fn release(&mut self, now: Time, backlog: &mut Backlog) {
        self.issuer.release(now, backlog);
        if self.translator.deadline().is_some_and(|end| end <= now) {
            backlog.note(Subject::Boundaries);
        }
    }

    /// Brings our router- and network-LSAs up to date.
    pub fn describe_links(&mut self, view: View<'_>, backlog: &mut Backlog) {
        if self.drained_areas != view.root.drained_areas {
            self.drained_areas = view.root.drained_areas.clone();
            backlog.sweep_all(view.database);
            backlog.note(Subject::Boundaries);
            backlog.note_prefixes(self.ranges().chain([view.config.default_prefix()]));
        }
        if self.externals.review_context(view) {
            backlog.sweep_imports();
            backlog.note_prefixes(self.ranges().chain([view.config.default_prefix()]));
        }
        if !view.is_restarting {
            view.known_areas().into_iter().for_each(|area| links::describe_area(&mut self.issuer, view, area));
        }
    }

    /// Elects the translator of each NSSA, and brings our type 4 summaries up to date.
    pub fn review_boundaries(&mut self, view: View<'_>, backlog: &mut Backlog) {
        self.translator.elect(view, backlog);
        summaries::summarize_boundaries(&mut self.issuer, view);
    }

    /// Brings our summaries and externals for a prefix up to date, given the routes that the calculation found.
    /// Returns a discard route if the prefix is a range of externals that we advertise.
    pub fn advertise(
        &mut self,
        view: View<'_>,
        backlog: &mut Backlog,
        prefix: IpNet,
        internal: Option<&Route>,
        external: Option<&External>,
    ) -> Option<Arc<Route>> {
        summaries::summarize(&mut self.issuer, view, prefix, internal);
        self.externals.advertise(view, &mut self.issuer, &mut self.translator, backlog, prefix, external)
    }

    /// One of our LSAs has reached LSRefreshTime.
    pub fn refresh(&mut self, view: View<'_>, backlog: &mut Backlog, (scope, key): Position) {
        self.issuer.refresh(view, backlog, scope, key);
    }

    /// §13.4: a neighbor has sent a newer instance of one of our LSAs. It replaced one installed at `replaced`.
    pub fn receive_own(
        &mut self,
        view: View<'_>,
        backlog: &mut Backlog,
        (scope, key): Position,
        replaced: Option<Time>,
    ) {
        self.issuer.receive_own(view, backlog, scope, key, replaced);
        if key.ls_type == LsType::ROUTER && self.duplicate_id.note_clash(view.now) {
            tracing::warn!("duplicate router ID: another router keeps replacing the router-LSA of {}", view.router_id);
        }
    }

    /// One of our LSAs has been flushed and removed from the database.
    pub fn retire(&mut self, now: Time, position: Position, sequence: SequenceNumber) {
        self.issuer.retire(now, position, sequence);
    }
}
