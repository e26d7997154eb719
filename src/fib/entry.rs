//! What a lookup ends in. The BPF program gets the same layout from `layout.rs`.

use crate::net::MacAddr;

include!("layout.rs");

impl Action {
    /// In the order of their codes.
    const ALL: [Self; 12] = [
        Self::Forward,
        Self::Spread,
        Self::Stale,
        Self::NotAPort,
        Self::KernelRoute,
        Self::KernelPath,
        Self::NoRoute,
        Self::Unresolved,
        Self::Local,
        Self::Unreachable,
        Self::Blackhole,
        Self::Martian,
    ];
}

impl Sources {
    const ANY: u64 = 1 << (SLOTS - 1);

    /// Adds a way. One by an interface that the kernel serves has no number.
    pub fn add(&mut self, interface: Option<u16>) {
        self.ports |= Self::ANY;
        match interface {
            Some(number) if usize::from(number) < SLOTS => self.ports |= 1 << number,
            Some(number) => match self.stacked.iter_mut().find(|place| [0, number].contains(place)) {
                Some(place) => *place = number,
                None => self.stacked[LISTED_SOURCES - 1] = MORE_SOURCES,
            },
            None => {}
        }
    }

    pub fn has_any(&self) -> bool {
        self.ports & Self::ANY != 0
    }

    #[inline(always)]
    pub fn has(&self, interface: u16) -> bool {
        if usize::from(interface) < SLOTS {
            self.ports >> interface & 1 == 1
        } else {
            self.stacked.contains(&interface)
        }
    }

    /// Whether it may have this interface without listing it.
    pub fn may_hide(&self, interface: u16) -> bool {
        usize::from(interface) >= SLOTS && self.stacked[LISTED_SOURCES - 1] == MORE_SOURCES
    }
}

impl Entry {
    pub const fn of(action: Action) -> Self {
        Self { macs: [0; 12], limit: action as u16, interface: 0 }
    }

    pub fn forward(to: MacAddr, from: MacAddr, interface: u16, limit: u16) -> Self {
        let mut macs = [0; 12];
        macs[..6].copy_from_slice(&to.0);
        macs[6..].copy_from_slice(&from.0);
        Self { macs, limit: limit.max(LEAST_LIMIT), interface }
    }

    #[inline(always)]
    pub fn action(&self) -> Action {
        Action::ALL.get(usize::from(self.limit)).copied().unwrap_or(Action::Forward)
    }

    pub fn spread(index: u16) -> Self {
        let mut entry = Self::of(Action::Spread);
        entry.macs[..2].copy_from_slice(&index.to_le_bytes());
        entry
    }

    pub fn spread_index(&self) -> usize {
        u16::from_le_bytes([self.macs[0], self.macs[1]]).into()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_action_is_read_back_from_the_limit() {
        assert!(Action::ALL.into_iter().all(|action| Entry::of(action).action() == action));
        assert_eq!(Action::ALL.last(), Some(&Action::Martian));
        assert_eq!(Entry::forward(MacAddr::default(), MacAddr::default(), 0, 3).action(), Action::Forward);
    }

    #[test]
    fn sources_say_when_they_cannot_list_every_interface() {
        let mut sources = Sources::default();
        [3, 100, 100, 200, 300, 400].into_iter().for_each(|number| sources.add(Some(number)));
        assert_eq!([3, 4, 400, 500].map(|number| sources.has(number)), [true, false, true, false]);
        assert!(!sources.may_hide(500));
        sources.add(Some(500));
        assert_eq!([4, 400, 500].map(|number| sources.may_hide(number)), [false, true, true]);
    }
}
