//! What a router is to do, in words that every implementation can be given.

use crate::support::Namespace;
use std::collections::BTreeMap;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Crowfly,
    Frr,
    Bird,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Medium {
    Broadcast,
    PointToPoint,
    Nbma,
    PointToMultipoint,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Auth {
    None,
    Password,
    Md5,
    /// With this number in its name: 1, 256, 384 or 512.
    HmacSha(u16),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Addressing {
    Subnet,
    Slash31,
    /// Both ends borrow their router ID.
    Unnumbered,
}

/// What the ends of a link agree on. Hellos are a second apart.
#[derive(Clone, Copy, Debug)]
pub struct Link {
    pub medium: Medium,
    pub addressing: Addressing,
    pub area: u32,
    pub cost: u16,
    pub hello: u16,
    pub dead: u16,
    pub retransmit: u16,
    pub auth: Auth,
    /// The interval in milliseconds, with a multiplier of 3.
    pub bfd: Option<u32>,
}

pub const P2P: Link = Link {
    medium: Medium::PointToPoint,
    addressing: Addressing::Subnet,
    area: 0,
    cost: 10,
    hello: 1,
    dead: 4,
    retransmit: 2,
    auth: Auth::None,
    bfd: None,
};
pub const LAN: Link = Link { medium: Medium::Broadcast, ..P2P };

/// One router's end of a link.
#[derive(Clone, Debug)]
pub struct Port {
    pub name: String,
    pub link: Link,
    pub priority: u8,
    /// The other ends' addresses. A port without any is passive.
    pub neighbors: Vec<String>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum AreaType {
    #[default]
    Normal,
    Stub,
    Nssa,
}

#[derive(Clone, Debug, Default)]
pub struct Area {
    pub kind: AreaType,
    pub no_summary: bool,
    pub range: Option<String>,
    /// The router at the other end of a virtual link through this area.
    pub virtual_link: Option<String>,
}

/// Static routes that are redistributed.
#[derive(Clone, Debug)]
pub struct Externals {
    /// For FRR and crowfly. Without one, the routes are blackholes.
    pub gateway: Option<String>,
    pub prefixes: Vec<String>,
    pub metric_type: u8,
    pub metric: u32,
}

#[derive(Clone, Debug)]
pub struct Plan {
    pub kind: Kind,
    pub id: String,
    pub namespace: Namespace,
    pub ports: Vec<Port>,
    pub areas: BTreeMap<u32, Area>,
    pub externals: Option<Externals>,
    /// Restarts gracefully, and helps others to.
    pub graceful: bool,
    /// A peer's timers are as quick as it allows.
    pub tuned: bool,
    /// False keeps BIRD's routes out of the kernel.
    pub installs: bool,
    /// Merged into crowfly's configuration.
    pub extra: serde_json::Value,
    /// Texts in the configuration of FRR or BIRD, each with what replaces it.
    pub edits: Vec<(&'static str, &'static str)>,
}

impl Plan {
    pub fn area(&mut self, id: u32) -> &mut Area {
        self.areas.entry(id).or_default()
    }

    pub fn redistribute(&mut self, prefix: &str, metric_type: u8, metric: u32) {
        self.externals = Some(Externals { prefixes: vec![prefix.to_owned()], metric_type, metric, gateway: None });
    }
}
