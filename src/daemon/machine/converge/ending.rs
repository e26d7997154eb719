//! Giving the machine back, after a clean stop or a failed start.

use super::Machine;
use crate::config::Config;
use crate::daemon::machine::filtering::Overlap;
use crate::daemon::machine::journal::{self, Step};
use crate::dataplane::OnClose;
use crate::host::features;

impl Machine {
    /// Puts back all the settings but those that are `kept`.
    fn put_back(&mut self, config: &Config, kept: &journal::Wanted) {
        self.journal.refusals.clear();
        match self.read(config) {
            Ok(inventory) => {
                self.journal.undo(Step::Close, kept, &inventory.all);
                self.undo(kept, &inventory, |_| {});
            }
            Err(error) => tracing::warn!("{error:#}"),
        }
        self.journal.refusals.values().for_each(|cause| tracing::warn!("{cause}"));
        let _ = self.save_changes().inspect_err(|error| tracing::warn!("{error:#}"));
    }

    /// After a failed start: leaves the machine as this run found it.
    pub fn abandon(mut self, config: &Config) {
        self.fast_path.close(OnClose::AsFound);
        let inherited = std::mem::take(&mut self.inherited);
        self.put_back(config, &inherited);
        let earlier = self.filtering.policy().clone();
        if !earlier.is_empty() {
            let _ = self.filtering.enforce(&earlier, &Overlap::default());
        }
        self.filtering.table.tidy();
    }

    /// In a clean stop, between closing the ports and removing the routes, so that no packet follows others instead.
    pub fn stop_forwarding(&mut self) {
        if let Some(Ok(inventory)) = self.running.clone().map(|target| self.read(&target.config)) {
            self.journal.undo(Step::Close, &journal::Wanted::new(), &inventory.all);
        }
    }

    /// After a clean stop, when the ports are closed.
    pub fn leave(&mut self) {
        let Some(target) = self.running.take() else { return };
        self.put_back(&target.config, &journal::Wanted::new());
        self.filtering.leave(self.links.afresh().ok().is_none_or(|all| features::forwards_anything(&all)));
    }
}
