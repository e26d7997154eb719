//! Which PPPoE session each PPP interface has.

use crate::host::link::Interfaces;
use crate::host::link::pppoe::{self, Lookout, Session};
use crate::net::IfIndex;
use std::collections::BTreeMap;

#[derive(Default)]
pub struct Sessions {
    /// By interface, with its incarnation.
    known: BTreeMap<IfIndex, (u64, Session)>,
    pub lookout: Option<Lookout>,
}

impl Sessions {
    pub fn of(&self, interface: IfIndex) -> Option<&Session> {
        self.known.get(&interface).map(|(_, session)| session)
    }

    /// Forgets those that have ended, and looks for those of the `wanted` interfaces.
    pub fn review(&mut self, wanted: &[IfIndex], all: &Interfaces) {
        let present = if wanted.is_empty() { Vec::new() } else { pppoe::sessions() };
        let incarnation =
            |index: &IfIndex| all.links.get(index).filter(|link| link.running).map(|link| link.incarnation);
        self.known.retain(|index, (old, session)| incarnation(index) == Some(*old) && present.contains(session));
        for sighting in self.lookout.as_mut().map(Lookout::take).unwrap_or_default() {
            let parent = all.links.get(&sighting.parent).map(|link| &link.name);
            let mut found = present.iter().filter(|it| it.id == sighting.id && Some(&it.parent) == parent);
            if let (Some(session), None, Some(incarnation)) =
                (found.next(), found.next(), incarnation(&sighting.interface))
            {
                self.known.insert(sighting.interface, (incarnation, session.clone()));
            }
        }
        let is_unknown = |index: &IfIndex| incarnation(index).is_some() && !self.known.contains_key(index);
        let is_needed = present.len() > self.known.len() && wanted.iter().any(is_unknown);
        self.lookout = if is_needed { self.lookout.take().or_else(|| Lookout::open().ok()) } else { None };
    }
}
