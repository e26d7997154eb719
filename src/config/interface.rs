//! The `interfaces` section.

use super::auth::{Authentication, SecretReader};
use super::bfd::BfdSection;
use super::filters::InterfaceFilters;
use super::values::{InterfaceAddress, Prefix, is_unicast};
use super::version::Version;
use super::yaml::{Error, KeyPath, Ordered};
use crate::net::{Address, AreaId, Family, Link, is_link_local, serde_as_text};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use std::fmt;
use std::net::IpAddr;
use std::str::FromStr;
use std::time::Duration;

/// The name of the instance under `ospf`, which an interface is in unless it names another.
pub const DEFAULT_INSTANCE: &str = "default";
/// The name of the instance under `ospf3`.
pub const DEFAULT_OSPF3_INSTANCE: &str = "ospf3";

/// A key under `interfaces`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Selector {
    Name(String),
    /// Every interface with an address, or a peer's address, inside the prefix.
    Prefix(Prefix),
    /// A name with `*` or `?` in it.
    Pattern(String),
}

impl Selector {
    pub fn matches(&self, link: &Link) -> bool {
        match self {
            Self::Name(name) => *name == link.name,
            Self::Prefix(Prefix(prefix)) => {
                link.routable_addresses(Family::of_prefix(*prefix)).any(|address| self.admits(address))
            }
            Self::Pattern(pattern) => wildmatch::WildMatch::new(pattern).matches(&link.name),
        }
    }

    /// Whether the entry is about this address of an interface that it matches. A prefix narrows only its own family.
    pub fn admits(&self, address: &Address) -> bool {
        let Self::Prefix(Prefix(prefix)) = self else { return true };
        Family::of_prefix(*prefix) != Family::of(address.local)
            || prefix.contains(&address.local)
            || address.peer().is_some_and(|peer| prefix.contains(&peer))
    }

    /// Among the entries that match `link`, the lowest wins.
    pub(super) fn precedence(&self, link: &Link) -> (u8, u8) {
        match self {
            Self::Name(_) => (0, 0),
            Self::Prefix(Prefix(prefix)) => {
                let is_own =
                    link.routable_addresses(Family::of_prefix(*prefix)).any(|address| prefix.contains(&address.local));
                (if is_own { 1 } else { 2 }, prefix.max_prefix_len() - prefix.prefix_len())
            }
            Self::Pattern(_) => (3, 0),
        }
    }
}

/// Where the entries stand in `interfaces`, so that thousands of names are not searched for each link.
#[derive(Clone, Debug, Default, PartialEq)]
pub(super) struct Places {
    by_name: std::collections::BTreeMap<String, usize>,
    others: Vec<usize>,
}

impl Places {
    pub fn of(entries: &Ordered<Selector, InterfaceConfig>) -> Self {
        let mut places = Self::default();
        for (place, (selector, _)) in entries.iter().enumerate() {
            match selector {
                Selector::Name(name) => _ = places.by_name.insert(name.clone(), place),
                _ => places.others.push(place),
            }
        }
        places
    }

    /// Those of the entries that may match a link.
    pub fn candidates(&self, link: &Link) -> impl Iterator<Item = usize> {
        self.by_name.get(&link.name).into_iter().chain(&self.others).copied()
    }
}

impl FromStr for Selector {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        if text.contains('/') {
            return text.parse().map(Self::Prefix);
        }
        let forbidden = |c: char| c.is_whitespace() || c.is_control() || c == ':';
        if !(1..=15).contains(&text.len()) || text.contains(forbidden) || text == "." || text == ".." {
            return Err(format!("{text:?} cannot be an interface's name: use 1 to 15 bytes without spaces or colons"));
        }
        Ok(if text.contains(['*', '?']) { Self::Pattern(text.to_owned()) } else { Self::Name(text.to_owned()) })
    }
}

impl fmt::Display for Selector {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Name(text) | Self::Pattern(text) => f.write_str(text),
            Self::Prefix(prefix) => prefix.fmt(f),
        }
    }
}

serde_as_text!(Selector);

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "kebab-case", default)]
pub struct InterfaceConfig {
    /// A remark for people, which `show interfaces` prints.
    pub description: Option<String>,
    #[serde(serialize_with = "lone_or_list")]
    pub address: Vec<InterfaceAddress>,
    /// False leaves an Ethernet interface to the kernel.
    pub port: bool,
    /// `None` follows the kernel's `rp_filter`.
    pub rp_filter: Option<RpFilter>,
    /// Whether the kernel takes routes and addresses from router advertisements, although it forwards.
    pub accept_ra: Option<bool>,
    #[serde(skip_serializing_if = "InterfaceFilters::is_empty")]
    pub filter: InterfaceFilters,
    #[serde(deserialize_with = "super::yaml::section")]
    pub ospf: Option<OspfInterface>,
    /// One section, or a list with one for each OSPFv3 instance that runs on the link.
    #[serde(
        deserialize_with = "super::yaml::sections",
        serialize_with = "lone_or_list",
        skip_serializing_if = "Vec::is_empty"
    )]
    pub ospf3: Vec<OspfInterface>,
}

impl Default for InterfaceConfig {
    fn default() -> Self {
        Self {
            description: None,
            address: Vec::new(),
            port: true,
            rp_filter: None,
            accept_ra: None,
            filter: InterfaceFilters::default(),
            ospf: None,
            ospf3: Vec::new(),
        }
    }
}

/// Writes a list of one the way it is usually typed.
pub(super) fn lone_or_list<T: Serialize, S: serde::Serializer>(items: &[T], serializer: S) -> Result<S::Ok, S::Error> {
    match items {
        [lone] => lone.serialize(serializer),
        _ => items.serialize(serializer),
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
pub enum RpFilter {
    #[default]
    Off,
    Strict,
    Loose,
}

impl RpFilter {
    /// The one that a value of the kernel's `rp_filter` stands for.
    pub fn of_sysctl(value: i8) -> Self {
        match value {
            1 => Self::Strict,
            2.. => Self::Loose,
            _ => Self::Off,
        }
    }

    /// The one that lets fewer sources pass.
    pub fn stricter(self, other: Self) -> Self {
        if self == Self::Strict || other == Self::Off { self } else { other }
    }
}

impl fmt::Display for RpFilter {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.serialize(f)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
pub enum NetworkType {
    Broadcast,
    #[serde(alias = "p2p", alias = "ptp")]
    PointToPoint,
    #[serde(alias = "non-broadcast")]
    Nbma,
    #[serde(alias = "p2mp", alias = "ptmp")]
    PointToMultipoint,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "kebab-case", default)]
pub struct OspfInterface {
    /// One of `instances`; by default, the one under `ospf` or `ospf3`.
    pub instance: String,
    /// By default 0, or 64 for IPv4 routes in OSPFv3.
    pub instance_id: Option<u8>,
    pub area: AreaId,
    pub network: NetworkType,
    /// `None` derives it from the link's speed.
    pub cost: Option<u16>,
    pub priority: u8,
    pub passive: bool,
    pub hello_interval: u16,
    pub dead_interval: Option<u32>,
    /// This many hellos a second, with a dead interval of 1 s.
    pub hello_multiplier: Option<u8>,
    pub retransmit_interval: u16,
    pub transmit_delay: u16,
    pub poll_interval: u16,
    pub mtu_ignore: bool,
    /// Leaves the link's own prefixes out of the LSAs (RFC 6860).
    pub prefix_suppression: bool,
    /// OSPF does not run here, and the other keys wait for it.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub shutdown: bool,
    #[serde(alias = "neighbours")]
    pub neighbors: Vec<StaticNeighbor>,
    pub authentication: Option<Authentication>,
    #[serde(deserialize_with = "super::yaml::section")]
    pub bfd: Option<BfdSection>,
    pub topology_costs: Ordered<String, u16>,
    pub exclude_topologies: Vec<String>,
}

/// A neighbor that multicast cannot find.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct StaticNeighbor {
    pub address: IpAddr,
    /// Whether it may become the designated router is all that is read from this.
    #[serde(default = "default_priority")]
    pub priority: u8,
}

fn default_priority() -> u8 {
    1
}

impl Default for OspfInterface {
    fn default() -> Self {
        Self {
            instance: DEFAULT_INSTANCE.to_owned(),
            instance_id: None,
            area: AreaId::BACKBONE,
            network: NetworkType::Broadcast,
            cost: None,
            priority: default_priority(),
            passive: false,
            hello_interval: 10,
            dead_interval: None,
            retransmit_interval: 5,
            transmit_delay: 1,
            poll_interval: 60,
            mtu_ignore: false,
            prefix_suppression: false,
            shutdown: false,
            neighbors: Vec::new(),
            authentication: None,
            hello_multiplier: None,
            bfd: None,
            topology_costs: Ordered::default(),
            exclude_topologies: Vec::new(),
        }
    }
}

impl InterfaceConfig {
    pub(super) fn complete(
        &mut self,
        selector: &Selector,
        place: &KeyPath<'_>,
        secrets: SecretReader<'_>,
    ) -> Result<(), Error> {
        place.at("address").require(
            self.address.is_empty() || matches!(selector, Selector::Name(_)),
            "an address needs an interface named in full, not a pattern or a prefix",
        )?;
        let count = self.ospf3.len();
        for (index, ospf) in self.ospf3.iter_mut().enumerate() {
            if ospf.instance == DEFAULT_INSTANCE {
                DEFAULT_OSPF3_INSTANCE.clone_into(&mut ospf.instance);
            }
            ospf.complete(&ospf3_place(place, index, count), secrets)?;
        }
        self.ospf.as_mut().map_or(Ok(()), |ospf| ospf.complete(&place.at("ospf"), secrets))
    }

    /// Its `ospf` section and its `ospf3` sections.
    pub fn ospf_sections(&self) -> impl Iterator<Item = &OspfInterface> {
        self.ospf.iter().chain(&self.ospf3)
    }
}

/// Where one of an interface's `count` `ospf3` sections stands in the file.
pub(super) fn ospf3_place<'a>(interface: &KeyPath<'a>, index: usize, count: usize) -> KeyPath<'a> {
    if count == 1 { interface.at("ospf3") } else { interface.at("ospf3").at(index) }
}

impl OspfInterface {
    /// Checks the keys that only one version of OSPF has, and fills in the Instance ID.
    pub(super) fn complete_for(&mut self, version: Version, place: &KeyPath<'_>) -> Result<(), Error> {
        for (index, neighbor) in self.neighbors.iter().enumerate() {
            let (fits, cause) = match version {
                Version::Two => (neighbor.address.is_ipv4(), "an OSPFv2 neighbor has an IPv4 address"),
                Version::Three(_) => (
                    neighbor.address.is_ipv6() && is_link_local(neighbor.address),
                    "an OSPFv3 neighbor is named by its link-local address, such as fe80::2",
                ),
            };
            place.at("neighbors").at(index).require(fits, cause)?;
        }
        self.authentication.iter().try_for_each(|auth| auth.check_for(version, &place.at("authentication")))?;
        let Version::Three(family) = version else { return Ok(()) };
        place.at("dead-interval").within(self.dead_seconds(), 1, u16::MAX.into())?;
        let id = *self.instance_id.get_or_insert(if family == Family::Ipv4 {
            *Version::IPV4_INSTANCE_IDS.start()
        } else {
            0
        });
        place.at("instance-id").require(
            Version::of_instance_id(id) == version,
            "64 to 95 are for an instance with `family: ipv4`, and all others for IPv6 (RFC 5838)",
        )
    }

    pub fn instance_id(&self) -> u8 {
        self.instance_id.unwrap_or(0)
    }

    pub fn hello(&self) -> Duration {
        self.hello_multiplier
            .map_or(Duration::from_secs(self.hello_interval.into()), |count| Duration::from_secs(1) / u32::from(count))
    }

    /// The hello interval as packets state it: zero when it is under a second.
    pub fn hello_seconds(&self) -> u16 {
        self.hello().as_secs() as u16
    }

    pub fn dead_seconds(&self) -> u32 {
        self.dead_interval.unwrap_or((4 * u32::from(self.hello_seconds())).max(1))
    }

    pub fn dead(&self) -> Duration {
        Duration::from_secs(self.dead_seconds().into())
    }

    pub fn retransmit(&self) -> Duration {
        Duration::from_secs(self.retransmit_interval.into())
    }

    pub(super) fn complete(&mut self, place: &KeyPath<'_>, secrets: SecretReader<'_>) -> Result<(), Error> {
        place.at("cost").within(self.cost.unwrap_or(1), 1, u16::MAX)?;
        place.at("hello-interval").within(self.hello_interval, 1, u16::MAX)?;
        place.at("poll-interval").within(self.poll_interval, 1, u16::MAX)?;
        place.at("retransmit-interval").within(self.retransmit_interval, 1, 1800)?;
        place.at("transmit-delay").within(self.transmit_delay, 1, 900)?;
        place.at("hello-multiplier").within(self.hello_multiplier.unwrap_or(2), 2, 20)?;
        self.bfd.iter_mut().try_for_each(|bfd| bfd.complete(&place.at("bfd"), secrets))?;
        self.dead_interval = Some(self.dead_seconds());
        let too_short = format!("it must be longer than the hello interval of {} s", self.hello_interval);
        place.at("dead-interval").require(self.dead() > self.hello(), &too_short)?;
        place.at("neighbors").require(
            self.neighbors.is_empty() || matches!(self.network, NetworkType::Nbma | NetworkType::PointToMultipoint),
            "only `nbma` and `point-to-multipoint` networks list their neighbors",
        )?;
        place.at("neighbors").require(self.neighbors.len() <= 512, "more than the limit of 512 neighbors")?;
        for (index, neighbor) in self.neighbors.iter().enumerate() {
            let place = place.at("neighbors").at(index);
            place.require(is_unicast(neighbor.address), "a neighbor needs a unicast address")?;
            place.require(
                self.neighbors[..index].iter().all(|other| other.address != neighbor.address),
                "this neighbor is listed twice",
            )?;
        }
        self.authentication.as_mut().map_or(Ok(()), |auth| auth.complete(&place.at("authentication"), secrets))
    }
}
