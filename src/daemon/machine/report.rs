//! What the supervisor tells the others after each change, so that they never wait for it.

use crate::net::IfIndex;
use crate::plan::{Problem, Screening};
use crate::status::PortView;
use std::collections::{BTreeMap, BTreeSet};

#[derive(Default)]
pub struct Report {
    pub views: BTreeMap<IfIndex, PortView>,
    /// By the name of an interface.
    pub screenings: BTreeMap<String, Screening>,
    /// All that the file asks for and the machine does not have.
    pub problems: BTreeSet<Problem>,
    /// Why the state file is not where it should be.
    pub state_fault: Option<String>,
}

impl Report {
    pub fn problems_of(&self, interface: &str) -> Vec<String> {
        let first = Problem { interface: interface.to_owned(), cause: String::new() };
        self.problems.range(first..).take_while(|it| it.interface == interface).map(|it| it.cause.clone()).collect()
    }

    /// The interfaces that have a filter in, and those that have it out.
    pub fn users_of(&self, filter: &str) -> [Vec<String>; 2] {
        [0, 1].map(|direction| {
            let has_it =
                |screening: &Screening| screening.filters[direction].as_ref().is_some_and(|it| it.name == filter);
            self.screenings.iter().filter(|(_, screening)| has_it(screening)).map(|(name, _)| name.clone()).collect()
        })
    }
}
