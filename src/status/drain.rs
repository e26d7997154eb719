//! Drains, and the transit traffic that is left.

use super::table::span;
use serde::{Deserialize, Serialize};
use std::fmt;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct DrainView {
    /// Absent for the whole router.
    pub interface: Option<String>,
    pub since: String,
    pub seconds: u64,
}

impl DrainView {
    pub fn name(&self) -> &str {
        self.interface.as_deref().unwrap_or("the router")
    }
}

impl fmt::Display for DrainView {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}, for {} (since {})", self.name(), span(self.seconds), self.since)
    }
}

/// What `drain` or `undrain` has done.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Drained {
    /// The one that was named, and those on top of it.
    pub interfaces: Vec<String>,
    /// The command line of `drain.command`, and why it has failed.
    pub command: Option<String>,
    pub command_error: Option<String>,
    pub warnings: Vec<String>,
    /// All that is drained now.
    pub drains: Vec<DrainView>,
}

/// Packets so far, in and out, of the router or of some interfaces.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Transit {
    pub fast: [u64; 2],
    /// Those too, and the router's own.
    pub all: [u64; 2],
    /// Forwarded by the kernel between any two interfaces, or through the tunnels that cross these.
    pub unplaced: u64,
    /// Every neighbor has acknowledged what this router advertises.
    pub is_announced: bool,
}

impl Transit {
    /// The kernel does not count transit by interface. So while it forwards elsewhere, the router's own packets count too.
    pub fn since(&self, then: &Self) -> [u64; 2] {
        [0, 1].map(|way| {
            let fast = self.fast[way].saturating_sub(then.fast[way]);
            let others = self.all[way].saturating_sub(then.all[way]).saturating_sub(fast);
            fast + others.min(self.unplaced.saturating_sub(then.unplaced))
        })
    }
}

#[cfg(test)]
mod tests {
    use super::Transit;

    #[test]
    fn hellos_are_no_transit_while_the_kernel_forwards_nothing() {
        let now = |unplaced| Transit { fast: [100, 0], all: [130, 4], unplaced, is_announced: true };
        assert_eq!([0, 20, 900].map(|it| now(it).since(&Transit::default())), [[100, 0], [120, 4], [130, 4]]);
    }
}
