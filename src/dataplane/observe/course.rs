//! What has become of a packet, with the numbers of the tables turned into what they stand for.

use crate::dataplane::tables::Tables;
use crate::filter::Filter;
use crate::forward::{NO_EGRESS, Outcome, Way};
use crate::net::IfIndex;
use std::sync::Arc;

#[derive(Clone)]
pub struct Course {
    pub ingress: IfIndex,
    pub egress: Option<IfIndex>,
    pub outcome: Outcome,
    /// The filter that has dropped or logged it, with the place of the rule.
    pub rule: Option<(Arc<Filter>, usize)>,
}

impl Course {
    pub fn of(tables: &Tables, way: Way) -> Option<Self> {
        let rule = |(direction, place): (usize, usize)| {
            let filtering = tables.filters.in_force();
            let filter = filtering.as_ref()?.on([way.ingress, way.egress][direction], direction)?;
            (place <= filter.malformed()).then(|| (filter.clone(), place))
        };
        Some(Self {
            ingress: tables.index_of(way.ingress),
            egress: (way.egress != NO_EGRESS).then(|| tables.index_of(way.egress)),
            outcome: way.outcome()?,
            rule: way.rule().and_then(rule),
        })
    }
}
