//! What the operator has drained.

use crate::net::{IfIndex, Links};
use std::collections::BTreeSet;

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Drains {
    pub router: bool,
    /// By name, so that one which is made again stays drained.
    pub interfaces: BTreeSet<String>,
}

impl Drains {
    pub(super) fn among(&self, links: &Links) -> BTreeSet<IfIndex> {
        links.values().filter(|link| self.interfaces.contains(&link.name)).map(|link| link.index).collect()
    }
}
