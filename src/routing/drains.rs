//! What the operator has drained.

use crate::net::{IfIndex, Links, footing};
use std::collections::BTreeSet;

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Drains {
    pub router: bool,
    /// By name, so that one which is made again stays drained.
    pub interfaces: BTreeSet<String>,
}

impl Drains {
    /// With any that has just been made on top of one.
    pub(super) fn among(&self, links: &Links) -> BTreeSet<IfIndex> {
        let names = footing::stacked_on(links, self.interfaces.clone());
        links.values().filter(|link| names.contains(&link.name)).map(|link| link.index).collect()
    }
}
