//! The `ospf` and `ospf3` sections.

use super::auth::{Authentication, SecretReader};
use super::interface::{NetworkType, OspfInterface};
use super::policies::{Library, Policy};
use super::redistribute::{DefaultRoute, Redistribute, SET_IN_EXTERNALS};
use super::topologies::Topologies;
use super::values::{MAX_METRIC, Prefix};
use super::version::Version;
use super::yaml::{Error, KeyPath, Ordered};
use crate::net::{AreaId, Family, NextHops, RouterId};
use ipnet::IpNet;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

const MOST_STUB_NETWORKS: usize = 1000;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "kebab-case", default)]
pub struct OspfConfig {
    /// Only in OSPFv3: the routes that it carries, `ipv6` by default. Once the file is read, every OSPFv3 instance has one.
    pub family: Option<Family>,
    /// For a named instance; by default, the router's.
    pub router_id: Option<RouterId>,
    /// For a named instance; by default, `distances.ospf`.
    pub distance: Option<u8>,
    /// In Mbit/s.
    pub reference_bandwidth: u32,
    pub areas: Ordered<AreaId, AreaConfig>,
    /// The policy that chooses which learned routes are used.
    pub install: Option<Policy>,
    /// Prefixes that are advertised as this router's own, although no interface has them.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub stub_networks: Vec<StubNetwork>,
    /// The most next hops that a route uses.
    #[serde(alias = "maximum-paths")]
    pub max_paths: u8,
    pub redistribute: Redistribute,
    pub summaries: Vec<Range>,
    #[serde(deserialize_with = "super::yaml::section")]
    pub default_route: Option<DefaultRoute>,
    /// The gateway of an external route is its forwarding address on any OSPF interface, as in FRR and BIRD.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub advertise_gateways: bool,
    pub rfc1583_compatibility: bool,
    pub stub_router: StubRouter,
    pub max_lsas: u32,
    pub min_ls_interval_ms: u32,
    pub min_ls_arrival_ms: u32,
    pub spf: SpfDelays,
    /// Precomputes loop-free alternates.
    pub fast_reroute: bool,
    /// Shares load over paths that cost up to this many times the shortest.
    pub variance: Option<f64>,
    pub graceful_restart: GracefulRestart,
    pub topologies: Topologies,
    /// The router's.
    #[serde(skip)]
    pub hostname: Option<String>,
}

impl Default for OspfConfig {
    fn default() -> Self {
        Self {
            family: None,
            hostname: None,
            router_id: None,
            distance: None,
            reference_bandwidth: 100_000,
            areas: Ordered::default(),
            install: None,
            stub_networks: Vec::new(),
            max_paths: NextHops::LIMIT as u8,
            redistribute: Redistribute::default(),
            summaries: Vec::new(),
            default_route: None,
            advertise_gateways: false,
            rfc1583_compatibility: false,
            stub_router: StubRouter::default(),
            max_lsas: 2_500_000,
            // The RFC's 5 s would hold back a second change; this still clears the peers' MinLSArrival.
            min_ls_interval_ms: 1200,
            min_ls_arrival_ms: 1000,
            spf: SpfDelays::default(),
            fast_reroute: true,
            variance: None,
            graceful_restart: GracefulRestart::default(),
            topologies: Topologies::default(),
        }
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "kebab-case", default)]
pub struct StubRouter {
    pub always: bool,
    /// Seconds.
    pub on_startup: u16,
    /// Seconds.
    pub on_shutdown: u16,
}

impl Default for StubRouter {
    fn default() -> Self {
        // Long enough for peers that calculate once a second.
        Self { always: false, on_startup: 0, on_shutdown: 3 }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "kebab-case", default)]
pub struct GracefulRestart {
    /// Seconds.
    pub grace_period: u16,
    /// Also restarts gracefully after a crash.
    pub unplanned: bool,
    pub helper: bool,
}

impl Default for GracefulRestart {
    fn default() -> Self {
        Self { grace_period: 120, unplanned: false, helper: true }
    }
}

/// The parameters of RFC 8405, and the local delay of RFC 8333.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "kebab-case", default)]
pub struct SpfDelays {
    pub initial_delay_ms: u32,
    pub short_delay_ms: u32,
    pub long_delay_ms: u32,
    pub time_to_learn_ms: u32,
    pub hold_down_ms: u32,
    /// How long routes stay on their backups after a link of ours has failed. 0 turns that off.
    pub local_delay_ms: u32,
    /// Routes without a backup wait too, and lose their packets meanwhile.
    pub local_delay_unprotected: bool,
}

impl Default for SpfDelays {
    fn default() -> Self {
        Self {
            initial_delay_ms: 0,
            short_delay_ms: 20,
            long_delay_ms: 200,
            time_to_learn_ms: 500,
            hold_down_ms: 2000,
            local_delay_ms: 2000,
            local_delay_unprotected: false,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
pub enum AreaType {
    Normal,
    Stub,
    Nssa,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
pub enum TranslatorRole {
    Candidate,
    Always,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "kebab-case", default)]
pub struct AreaConfig {
    /// A remark for people.
    pub description: Option<String>,
    pub r#type: AreaType,
    pub no_summary: bool,
    pub default_cost: u32,
    /// Sends an NSSA its default as a summary, in place of a type-7 route.
    pub default_summary: bool,
    /// Sends an NSSA no default.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub no_default: bool,
    /// The policies for the summaries that go into this area, and for those of its routes that go into others.
    pub summaries_in: Option<Policy>,
    pub summaries_out: Option<Policy>,
    pub ranges: Vec<Range>,
    pub nssa_ranges: Vec<Range>,
    pub translator: TranslatorRole,
    pub virtual_links: Vec<VirtualLink>,
}

static NORMAL_AREA: AreaConfig = AreaConfig {
    description: None,
    r#type: AreaType::Normal,
    no_summary: false,
    default_cost: 1,
    default_summary: false,
    no_default: false,
    summaries_in: None,
    summaries_out: None,
    ranges: Vec::new(),
    nssa_ranges: Vec::new(),
    translator: TranslatorRole::Candidate,
    virtual_links: Vec::new(),
};

impl AreaConfig {
    /// Whether a border router gives it its default in a summary-LSA.
    pub fn has_summary_default(&self) -> bool {
        self.r#type == AreaType::Stub || self.no_summary || self.default_summary
    }
}

impl Default for AreaConfig {
    fn default() -> Self {
        NORMAL_AREA.clone()
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct StubNetwork {
    pub prefix: Prefix,
    #[serde(default = "backbone")]
    pub area: AreaId,
    #[serde(default = "ten")]
    pub cost: u16,
    /// It is not advertised, and neither is an interface's network with this prefix.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub hidden: bool,
    /// The interfaces' networks inside it are not advertised.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub summary: bool,
}

impl StubNetwork {
    /// Whether one of the interfaces' stub networks is left out because of it.
    pub fn replaces(&self, area: AreaId, network: IpNet) -> bool {
        self.area == area
            && if self.summary { self.prefix.0.contains(&network) } else { self.hidden && self.prefix.0 == network }
    }
}

fn backbone() -> AreaId {
    AreaId::BACKBONE
}

fn ten() -> u16 {
    10
}

/// A prefix that is advertised in place of the routes inside it.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Range {
    pub prefix: Prefix,
    #[serde(default = "yes")]
    pub advertise: bool,
    pub cost: Option<u32>,
    pub tag: Option<u32>,
}

fn yes() -> bool {
    true
}

impl Range {
    /// The most specific of `ranges` that holds `prefix`.
    pub fn covering(ranges: &[Self], prefix: IpNet) -> Option<&Self> {
        ranges.iter().filter(|range| range.prefix.0.contains(&prefix)).max_by_key(|range| range.prefix.0.prefix_len())
    }

    fn check_all(ranges: &mut [Self], family: Family, place: &KeyPath<'_>) -> Result<(), Error> {
        let mut seen = std::collections::BTreeSet::new();
        ranges.iter_mut().enumerate().try_for_each(|(index, range)| {
            range.prefix.complete(family, &place.at(index).at("prefix"))?;
            place.at(index).require(seen.insert(range.prefix), "this prefix is listed twice")?;
            place.at(index).at("cost").within(range.cost.unwrap_or(0), 0, MAX_METRIC)
        })
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
pub struct VirtualLink {
    pub router_id: RouterId,
    /// By default 0, whatever those of the transit area's links are.
    pub instance_id: Option<u8>,
    pub hello_interval: Option<u16>,
    pub dead_interval: Option<u32>,
    pub retransmit_interval: Option<u16>,
    pub authentication: Option<Authentication>,
}

impl VirtualLink {
    /// The backbone interface that this link stands for.
    pub fn as_interface(&self) -> OspfInterface {
        let defaults = OspfInterface::default();
        OspfInterface {
            network: NetworkType::PointToPoint,
            instance_id: self.instance_id,
            hello_interval: self.hello_interval.unwrap_or(defaults.hello_interval),
            dead_interval: self.dead_interval,
            retransmit_interval: self.retransmit_interval.unwrap_or(defaults.retransmit_interval),
            authentication: self.authentication.clone(),
            ..defaults
        }
    }

    fn complete(&mut self, version: Version, place: &KeyPath<'_>, secrets: SecretReader<'_>) -> Result<(), Error> {
        place.require(
            version != Version::Three(Family::Ipv4),
            "an instance with `family: ipv4` has no virtual links (RFC 5838)",
        )?;
        let mut interface = self.as_interface();
        interface.complete(place, secrets)?;
        interface.complete_for(version, place)?;
        self.hello_interval = Some(interface.hello_interval);
        self.dead_interval = interface.dead_interval;
        self.retransmit_interval = Some(interface.retransmit_interval);
        self.authentication = interface.authentication;
        Ok(())
    }
}

impl OspfConfig {
    pub fn version(&self) -> Version {
        self.family.map_or(Version::Two, Version::Three)
    }

    /// The prefix of the default route, in the family of this instance's routes.
    pub fn default_prefix(&self) -> IpNet {
        self.version().family().default_prefix()
    }

    pub fn area(&self, id: AreaId) -> &AreaConfig {
        self.areas.get(&id).unwrap_or(&NORMAL_AREA)
    }

    /// Whether `stub-networks` leave other routers without a route to this network of ours.
    pub fn hides(&self, area: AreaId, network: IpNet) -> bool {
        self.stub_networks.iter().any(|stub| stub.hidden && stub.replaces(area, network))
    }

    /// Whether some of the routes that it brings in are to leave an NSSA.
    pub fn propagates(&self) -> bool {
        self.redistribute.rules().any(|rule| !rule.nssa_only)
            || self.default_route.as_ref().is_some_and(|it| !it.nssa_only)
    }

    /// Whether the router is configured to bring in routes from outside.
    pub fn is_boundary(&self) -> bool {
        !self.redistribute.is_empty() || self.default_route.is_some()
    }

    pub(super) fn complete(
        &mut self,
        router_id: Option<RouterId>,
        policies: &Library<'_>,
        place: &KeyPath<'_>,
        secrets: SecretReader<'_>,
    ) -> Result<(), Error> {
        place.at("max-paths").within(self.max_paths, 1, NextHops::LIMIT as u8)?;
        place.at("reference-bandwidth").within(self.reference_bandwidth, 1, u32::MAX)?;
        place.at("max-lsas").within(self.max_lsas, 100, u32::MAX)?;
        place.at("min-ls-interval-ms").within(self.min_ls_interval_ms, 10, 60_000)?;
        place.at("min-ls-arrival-ms").within(self.min_ls_arrival_ms, 0, 60_000)?;
        let spf = self.spf;
        for (key, delay) in [
            ("initial-delay-ms", spf.initial_delay_ms),
            ("short-delay-ms", spf.short_delay_ms),
            ("long-delay-ms", spf.long_delay_ms),
            ("local-delay-ms", spf.local_delay_ms),
        ] {
            place.at("spf").at(key).within(delay, 0, 60_000)?;
        }
        place
            .at("spf")
            .at("hold-down-ms")
            .require(spf.hold_down_ms > spf.time_to_learn_ms, "it must be longer than `time-to-learn-ms`")?;
        place.at("variance").within(self.variance.unwrap_or(1.0), 1.0, 128.0)?;
        place.at("graceful-restart").at("grace-period").within(self.graceful_restart.grace_period, 1, 1800)?;
        place.at("stub-router").at("on-shutdown").within(self.stub_router.on_shutdown, 0, 60)?;
        let version = self.version();
        if version != Version::Two {
            place.at("topologies").require(self.topologies.0.is_empty(), "only OSPFv2 has topologies")?;
            place.at("rfc1583-compatibility").require(!self.rfc1583_compatibility, "only OSPFv2 has this")?;
        }
        self.topologies.check(&place.at("topologies"))?;
        self.redistribute.complete(version.family(), policies, &place.at("redistribute"))?;
        Range::check_all(&mut self.summaries, version.family(), &place.at("summaries"))?;
        policies.resolve(&mut self.install, &["tag", "distance", "preferred-source"], &place.at("install"))?;
        let stubs = place.at("stub-networks");
        stubs.require(
            self.stub_networks.len() <= MOST_STUB_NETWORKS,
            &format!("more than the limit of {MOST_STUB_NETWORKS}, which fit in one LSA"),
        )?;
        for (index, stub) in self.stub_networks.iter_mut().enumerate() {
            stub.prefix.complete(version.family(), &stubs.at(index).at("prefix"))?;
        }
        for (id, area) in &mut self.areas.0 {
            policies.resolve(&mut area.summaries_in, &[], &place.at("areas").at(*id).at("summaries-in"))?;
            policies.resolve(&mut area.summaries_out, &[], &place.at("areas").at(*id).at("summaries-out"))?;
        }
        if let Some(default) = &mut self.default_route {
            policies.resolve(&mut default.policy, SET_IN_EXTERNALS, &place.at("default-route").at("policy"))?;
            place.at("default-route").at("metric").within(default.metric, 0, MAX_METRIC)?;
        }
        self.areas
            .0
            .iter_mut()
            .try_for_each(|(id, area)| area.complete(*id, version, router_id, &place.at("areas").at(*id), secrets))
    }
}

impl AreaConfig {
    fn complete(
        &mut self,
        id: AreaId,
        version: Version,
        router_id: Option<RouterId>,
        place: &KeyPath<'_>,
        secrets: SecretReader<'_>,
    ) -> Result<(), Error> {
        let (normal, nssa) = (self.r#type == AreaType::Normal, self.r#type == AreaType::Nssa);
        place.at("type").require(normal || id != AreaId::BACKBONE, "the backbone cannot be a stub area or an NSSA")?;
        place.at("no-summary").require(!(normal && self.no_summary), "it needs `type: stub` or `type: nssa`")?;
        place.at("default-summary").require(nssa || !self.default_summary, "it needs `type: nssa`")?;
        place.at("no-default").require(nssa || !self.no_default, "it needs `type: nssa`")?;
        place.at("no-default").require(
            !(self.no_default && self.has_summary_default()),
            "`no-summary` and `default-summary` send a default",
        )?;
        place.at("nssa-ranges").require(nssa || self.nssa_ranges.is_empty(), "it needs `type: nssa`")?;
        place
            .at("translator")
            .require(nssa || self.translator == TranslatorRole::Candidate, "it needs `type: nssa`")?;
        place.at("default-cost").within(self.default_cost, 0, MAX_METRIC)?;
        Range::check_all(&mut self.ranges, version.family(), &place.at("ranges"))?;
        Range::check_all(&mut self.nssa_ranges, version.family(), &place.at("nssa-ranges"))?;
        if let Some(index) = self.ranges.iter().position(|range| range.tag.is_some()) {
            return Err(place.at("ranges").at(index).at("tag").error("only external routes carry a tag"));
        }
        let place = place.at("virtual-links");
        place.require(
            self.virtual_links.is_empty() || (normal && id != AreaId::BACKBONE),
            "a virtual link crosses a normal area other than the backbone",
        )?;
        let mut ends: std::collections::BTreeSet<_> = router_id.into_iter().collect();
        self.virtual_links.iter_mut().enumerate().try_for_each(|(index, link)| {
            place.at(index).require(ends.insert(link.router_id), "this router ID is our own, or is listed twice")?;
            link.complete(version, &place.at(index), secrets)
        })
    }
}
