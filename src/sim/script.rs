//! Running a network until it converges, and through the events of its topology.

use super::loops::Loops;
use super::{Network, Outcome};
use crate::net::{Time, TopologyId};
use std::time::Duration;

/// Is shown the network every few thousand steps.
pub type Progress<'a> = &'a mut dyn FnMut(&Network);

const STEPS_PER_REPORT: u32 = 2000;
const LOOK_EVERY: Duration = Duration::from_millis(500);
/// A network that has not converged in this long, on top of its own timers, never will.
const PATIENCE: Duration = Duration::from_secs(600);

impl Network {
    /// Runs until the network has converged. Returns false if it does not.
    #[cfg(feature = "internals")]
    pub fn converge(&mut self) -> bool {
        self.converge_showing(&mut |_| ())
    }

    fn converge_showing(&mut self, progress: Progress<'_>) -> bool {
        let configs = || self.nodes.iter().map(|node| &node.config);
        let interfaces =
            configs().flat_map(|config| config.interfaces.iter()).flat_map(|(_, entry)| entry.ospf_sections());
        let instances = || configs().flat_map(|config| config.all_instances()).map(|(_, ospf)| ospf);
        let areas = instances().flat_map(|ospf| ospf.areas.iter());
        let virtual_links: Vec<_> =
            areas.flat_map(|(_, area)| &area.virtual_links).map(|link| link.as_interface()).collect();
        // Silence for less than this proves nothing: a neighbor may be about to expire.
        let timers = interfaces
            .chain(&virtual_links)
            .filter(|ospf| !ospf.passive)
            .map(|ospf| ospf.dead().max(ospf.retransmit()));
        let calm = timers.max().unwrap_or_default() + Duration::from_secs(1);
        let start_up = instances().map(|ospf| ospf.stub_router.on_startup).max().unwrap_or(0);
        let give_up = self.now + PATIENCE + calm.saturating_mul(4) + Duration::from_secs(start_up.into());
        while self.now < give_up {
            self.run_showing((self.now + LOOK_EVERY).max(self.last_activity + calm), progress);
            if self.now - self.last_activity >= calm && self.is_at_rest() {
                return true;
            }
        }
        false
    }

    fn run_showing(&mut self, end: Time, progress: Progress<'_>) {
        while (0..STEPS_PER_REPORT).all(|_| self.step(end)) {
            progress(self);
        }
        progress(self);
    }

    fn is_at_rest(&self) -> bool {
        self.nodes.iter().all(super::Node::is_at_rest)
    }

    /// Lets the network start, then plays its events. Returns the outcome of the start, and that of each
    /// moment with events. Changes are those that packets of `topology` see.
    pub fn play(&mut self, topology: Option<&str>, progress: Progress<'_>) -> (Outcome, Vec<Outcome>) {
        let converged = self.converge_showing(progress);
        let start = Outcome::new(Duration::ZERO, "start".to_owned(), converged, self.last_route_change.since_start());
        let (origin, events) = (self.now, self.topology.events.clone());
        let mut moments = events.chunk_by(|a, b| a.at == b.at).peekable();
        let mut outcomes = Vec::new();
        while let Some(events) = moments.next() {
            self.run_showing(origin + events[0].at, progress);
            let (began, before) = (self.now, self.snapshot());
            let local = events.iter().flat_map(|event| self.routers_at(&event.action)).collect();
            self.loops = Some((Loops::new(local), topology.map(str::to_owned)));
            events.iter().for_each(|event| self.apply(&event.action));
            let converged = match moments.peek() {
                Some(next) => {
                    self.run_showing(origin + next[0].at, progress);
                    self.is_at_rest()
                }
                None => self.converge_showing(progress),
            };
            let what = Vec::from_iter(events.iter().map(|event| event.action.describe(&self.topology))).join("; ");
            let outcome = Outcome::new(events[0].at, what, converged, self.last_route_change - began);
            // Packets for a prefix that has gone are lost whether they loop or not.
            let remains =
                |prefix| self.nodes.iter().flat_map(|node| &node.router).any(|it| it.rib.selected(prefix).is_some());
            let looped = self.loops.take().map(|(loops, _)| loops.finish(self.now, remains)).unwrap_or_default();
            outcomes.push(Outcome { looped, changed_routes: self.changes_since(&before, topology), ..outcome });
        }
        (start, outcomes)
    }

    /// What a node calls `name`. One that lacks the topology forwards by the default one.
    pub fn topology_id(&self, node: usize, name: Option<&str>) -> TopologyId {
        name.and_then(|name| self.nodes[node].config.ospf.topologies.named(name).ok()).unwrap_or_default()
    }
}
