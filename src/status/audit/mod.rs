//! The weak points of a network, as one router's database shows them.
//!
//! `areas` reads the graphs, and `routes` walks the routing table. `cut_off` asks the same of one drain.

mod areas;
mod cut_off;
mod cuts;
mod routes;

pub use cut_off::CutOff;

use super::filter::{Filter, label};
use super::table::{Row, span, text};
use super::{Host, Picture};
use crate::net::{AreaId, RouterId};
use crate::routing::Router;
use ipnet::IpNet;
use serde::{Deserialize, Serialize};

/// Of the routers or the prefixes of one finding.
const MOST_LISTED: usize = 1000;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Weakness {
    Drain,
    SinglePointOfFailure,
    AsymmetricCost,
    NoBackup,
    /// These two are only for a drain that is about to be made.
    CutOff,
    NotMoved,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Finding {
    pub kind: Weakness,
    pub text: String,
    pub area: Option<AreaId>,
    /// Those at the weak point.
    pub routers: Vec<RouterId>,
    /// What depends on it.
    pub cut_off: Vec<RouterId>,
    pub prefixes: Vec<IpNet>,
    pub instance: Option<String>,
}

impl Finding {
    fn new(kind: Weakness, text: String) -> Self {
        let (area, routers, cut_off, prefixes, instance) = Default::default();
        Self { kind, text, area, routers, cut_off, prefixes, instance }
    }
}

/// Some prefixes, of which only the first are kept.
#[derive(Default)]
struct Tally {
    first: Vec<IpNet>,
    count: usize,
}

impl Tally {
    fn add(&mut self, prefix: IpNet) {
        self.first.extend((self.count < MOST_LISTED).then_some(prefix));
        self.count += 1;
    }

    /// Nothing, if it is empty. The text is followed by the prefixes.
    fn finding(self, kind: Weakness, text: impl FnOnce(usize) -> String) -> Option<Finding> {
        let text = format!("{}: {}", text(self.count), super::table::some_of(&self.first, self.count));
        (self.count > 0).then(|| Finding { prefixes: self.first, ..Finding::new(kind, text) })
    }
}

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

impl Row for Finding {
    fn headings() -> &'static [&'static str] {
        &["KIND", "AREA", "INSTANCE", "FINDING"]
    }

    fn cells(&self) -> Vec<String> {
        let kind = serde_json::json!(self.kind).as_str().unwrap_or_default().replace('-', " ");
        vec![kind, text(&self.area), text(&self.instance), self.text.clone()]
    }
}
