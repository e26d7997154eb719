//! One weak point, as it is reported.

use crate::net::{AreaId, RouterId};
use crate::status::table::{Row, some_of, text};
use ipnet::IpNet;
use serde::{Deserialize, Serialize};

/// Of the routers or the prefixes of one finding.
pub(super) const MOST_LISTED: usize = 1000;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Weakness {
    Drain,
    SinglePointOfFailure,
    AsymmetricCost,
    NoBackup,
    /// The rest are only for a drain that is about to be made.
    CutOff,
    NotMoved,
    /// It has another way, which may lead nowhere.
    Unproven,
    DesignatedRouter,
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
    pub(super) fn new(kind: Weakness, text: String) -> Self {
        let (area, routers, cut_off, prefixes, instance) = Default::default();
        Self { kind, text, area, routers, cut_off, prefixes, instance }
    }
}

/// Some prefixes, of which only the first are kept.
#[derive(Default)]
pub(super) struct Tally {
    first: Vec<IpNet>,
    pub(super) count: usize,
}

impl Tally {
    pub(super) fn add(&mut self, prefix: IpNet) {
        self.first.extend((self.count < MOST_LISTED).then_some(prefix));
        self.count += 1;
    }

    /// Nothing, if it is empty. The text is followed by the prefixes.
    pub(super) fn finding(self, kind: Weakness, text: impl FnOnce(usize) -> String) -> Option<Finding> {
        let text = format!("{}: {}", text(self.count), some_of(&self.first, self.count));
        (self.count > 0).then(|| Finding { prefixes: self.first, ..Finding::new(kind, text) })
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
