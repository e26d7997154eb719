//! The weak points of a network, as one router's database shows them.
//!
//! `areas` reads the graphs, and `routes` walks the routing table. `cut_off` asks the same of one drain.

mod areas;
mod cut_off;
mod cuts;
mod finding;
mod routes;

pub use cut_off::CutOff;
pub use finding::Finding;

use super::filter::{Filter, label};
use super::table::span;
use super::{Host, Picture};
use crate::routing::Router;
use finding::Weakness;

/// How far an audit has come.
#[derive(Default)]
pub(super) struct Audit {
    has_begun: bool,
    routes: routes::Walk,
}

impl Audit {
    pub fn is_done(&self) -> bool {
        self.routes.is_done()
    }

    pub fn slice(&mut self, router: &Router, host: &dyn Host, filter: &Filter) -> Result<Vec<Finding>, String> {
        if std::mem::replace(&mut self.has_begun, true) {
            return self.routes.slice(router, filter);
        }
        filter.one_instance(router)?;
        let own =
            host.drains().into_iter().map(|it| format!("{} has been drained for {}", it.name(), span(it.seconds)));
        let mut found = Vec::from_iter(own.map(|text| Finding::new(Weakness::Drain, text)));
        for (_, named) in filter.instances(router)? {
            let picture = Picture::new(router, &Filter { instance: Some(named.name.clone()), ..Filter::default() })?;
            found.extend(
                areas::findings(&named.ospf, &picture).into_iter().map(|it| Finding { instance: label(named), ..it }),
            );
        }
        Ok(found)
    }
}
