//! The preferred sources of our routes. The kernel refuses one that is not an address of the host's at the time.

use super::imports::Imports;
use crate::net::{Route, Target};
use std::net::IpAddr;
use std::num::NonZeroU16;

/// Stands for an address in each of up to a million routes.
pub type SourceId = NonZeroU16;

#[derive(Default)]
pub struct Sources {
    /// `kernel.preferred-source`.
    configured: Option<IpAddr>,
    known: Vec<IpAddr>,
}

impl Sources {
    pub fn id(&self, address: IpAddr) -> Option<SourceId> {
        SourceId::new(u16::try_from(self.known.iter().position(|known| *known == address)? + 1).ok()?)
    }

    pub fn learn(&mut self, address: Option<IpAddr>) -> Option<SourceId> {
        let address = address?;
        self.known.extend(self.id(address).is_none().then_some(address));
        self.id(address)
    }

    pub fn configure(&mut self, address: Option<IpAddr>) {
        self.learn(address);
        self.configured = address;
    }

    pub fn address(&self, id: Option<SourceId>) -> Option<IpAddr> {
        self.known.get(usize::from(id?.get()) - 1).copied()
    }

    /// The route's own while the host has that, and otherwise the configured one while it has that.
    pub fn due(&self, route: &Route, imports: &Imports) -> Option<SourceId> {
        let wanted = [route.preferred_source, self.configured].into_iter().flatten();
        self.id(wanted
            .filter(|_| matches!(route.path.target, Target::Forward(_)))
            .find(|it| imports.is_own_address(*it))?)
    }
}
