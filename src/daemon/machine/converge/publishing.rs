//! What follows each change: the report for other threads, the log, and the state file.

use super::{Machine, Survey};
use crate::daemon::machine::report::Report;
use crate::plan::{Need, Problem};
use crate::status::PortView;
use anyhow::Result;
use std::collections::BTreeSet;

impl Machine {
    pub(super) fn publish(&mut self, survey: Survey) {
        let explain = |(need, problem): (Need, Problem)| match need {
            Need::Port(_) | Need::Member(_) => {
                Problem { cause: format!("the kernel forwards for it, as {}", problem.cause), ..problem }
            }
            _ => problem,
        };
        let mut problems = BTreeSet::from_iter(self.refusals(&survey).into_iter().map(explain));
        let Survey { inventory, wanted, .. } = survey;
        problems.extend(wanted.problems);
        if let Some(cause) = self.filtering.refusal.as_deref().or(self.filtering.table.shortfall()) {
            let checked = wanted.policy.checked_interfaces();
            problems.extend(checked.map(|name| Problem { interface: name.to_owned(), cause: cause.to_owned() }));
        }
        let restored =
            self.fast_path.ports.restore_programs(&inventory.all.devices).into_iter().map(|(name, outcome)| {
                match outcome {
                    Ok(()) => {
                        format!("{name}: its XDP program was removed: put it back; `port: false` frees the interface")
                    }
                    Err(error) => format!("{name}: its XDP program is gone, so the kernel forwards for it: {error:#}"),
                }
            });
        let mut remarks =
            BTreeSet::from_iter(restored.chain(wanted.remarks).chain(problems.iter().map(Problem::to_string)));
        let unsaved = self.save_changes().err().map(|error| format!("{error:#}"));
        let state_fault = unsaved.or(self.state.fault.clone());
        remarks.extend(state_fault.clone());
        remarks.difference(&self.said).for_each(|remark| tracing::warn!("{}", crate::status::printable(remark)));
        self.said = remarks;
        let view = |(index, why)| (index, PortView { port_reason: Some(why), ..PortView::default() });
        let views = wanted.left_to_kernel.into_iter().map(view).chain(self.fast_path.ports.views()).collect();
        self.report.store(Report { views, screenings: wanted.screenings, problems, state_fault }.into());
    }

    pub(super) fn save_changes(&mut self) -> Result<()> {
        self.state.update(|state| {
            self.journal.changes().clone_into(&mut state.changes);
            state.selected_by.clone_from(&self.selected_by);
        })
    }
}
