//! The configuration file: its types, defaults and rules. `docs/configuration.md` is the reference.

mod auth;
mod bfd;
mod dataplane;
mod doubts;
mod filters;
mod interface;
mod interface_rules;
mod kernel;
mod names;
mod operation;
mod ospf;
mod police;
mod policies;
mod prefix_ranges;
mod prefix_sets;
mod redistribute;
mod routes;
mod rule_values;
mod schema;
mod set_file;
mod sflow;
mod topologies;
mod values;
mod version;
mod warnings;
pub mod yaml;

pub use auth::{Algorithm, Authentication, Key, SecretReader};
pub use bfd::{BfdAlgorithm, BfdAuthentication, BfdConfig, BfdKey};
pub use dataplane::{DataplaneConfig, Engine, XdpMode};
pub(crate) use doubts::{about_rule, doubts};
pub use filters::{Action, FilterRule, Fragments, InterfaceFilters, MOST_ACTING_RULES, MOST_CLASSES, MOST_RULES};
pub use interface::{
    DEFAULT_INSTANCE, DEFAULT_OSPF3_INSTANCE, InterfaceConfig, NetworkType, OspfInterface, RpFilter, Selector,
};
pub use kernel::{KernelConfig, KernelTable, RouteProtocol};
pub use names::unknown_name;
pub use operation::{ControlConfig, DrainConfig};
pub use ospf::{AreaType, OspfConfig, Range, SpfDelays, TranslatorRole};
pub use police::Police;
pub use policies::{Changes, Policy, Ruling};
pub use prefix_ranges::{Base, PrefixRange};
pub use prefix_sets::SetItem;
pub use redistribute::Redistribution;
pub use routes::{Distances, StaticRoute};
pub use rule_values::{Addresses, IcmpCode, IcmpType, KernelProtocol, Port, Protocol, TcpFlag};
pub use schema::schema;
pub use set_file::parse as parse_prefixes;
pub use sflow::SflowConfig;
pub use topologies::Topologies;
pub use values::{InterfaceAddress, MetricType, Prefix};
pub use version::Version;
pub use warnings::warnings;

use crate::net::{Address, Family, Link, RouterId};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use yaml::{Error, KeyPath, Node, Ordered};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
pub struct Config {
    pub router_id: Option<RouterId>,
    /// The name that OSPF tells the other routers (RFC 5642).
    pub hostname: Option<String>,
    #[serde(default)]
    pub dataplane: DataplaneConfig,
    #[serde(default)]
    pub kernel: KernelConfig,
    #[serde(default)]
    pub metrics: MetricsConfig,
    #[serde(default, deserialize_with = "yaml::section")]
    pub sflow: Option<SflowConfig>,
    #[serde(default, skip_serializing_if = "DrainConfig::is_default")]
    pub drain: DrainConfig,
    #[serde(default, skip_serializing_if = "ControlConfig::is_default")]
    pub control: ControlConfig,
    pub interfaces: Ordered<Selector, InterfaceConfig>,
    #[serde(default)]
    pub static_routes: Vec<StaticRoute>,
    #[serde(default)]
    pub distances: Distances,
    #[serde(default)]
    pub ospf: OspfConfig,
    /// OSPFv3. It takes the keys of `ospf`, and is there whenever an interface asks for it.
    #[serde(default, deserialize_with = "yaml::section")]
    pub ospf3: Option<OspfConfig>,
    /// Further OSPF instances, by name. Each takes the keys of `ospf`. One that an `ospf3` section names speaks OSPFv3.
    #[serde(default)]
    pub instances: Ordered<String, OspfConfig>,
    /// Named lists of prefixes, for the rules of filters and policies.
    #[serde(default, skip_serializing_if = "Ordered::is_empty")]
    pub prefix_sets: prefix_sets::PrefixSets,
    /// Packet filters by name. The first rule that matches decides, and what none matches is denied.
    #[serde(default, skip_serializing_if = "Ordered::is_empty")]
    pub filters: filters::Filters,
    /// Route policies by name. The first rule that matches decides, and what none matches is denied.
    #[serde(default, skip_serializing_if = "Ordered::is_empty")]
    pub policies: policies::Policies,
    #[serde(skip)]
    places: interface::Places,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct MetricsConfig {
    /// An address and port for Prometheus, such as 127.0.0.1:9489.
    pub listen: Option<std::net::SocketAddr>,
}

/// The file that commands read unless they are given another.
pub const DEFAULT_CONFIG: &str = "/etc/crowfly/crowfly.yaml";
const MOST_INSTANCES: usize = 64;

impl Config {
    /// Reads and checks a parsed file, and fills in the defaults that depend on other values.
    pub fn from_node(node: &Node, secrets: SecretReader<'_>) -> Result<Self, Error> {
        let mut config: Self = yaml::from_node(node)?;
        let root = KeyPath::root(node);
        root.at("router-id").require(config.router_id != Some(RouterId(0)), "0.0.0.0 cannot be a router ID")?;
        config.dataplane.check(&root.at("dataplane"))?;
        config.sflow.iter().try_for_each(|sflow| sflow.check(&root.at("sflow")))?;
        let is_plain = |name: &String| (1..=255).contains(&name.len()) && name.chars().all(|c| c.is_ascii_graphic());
        root.at("hostname")
            .require(config.hostname.iter().all(is_plain), "a name has 1 to 255 ASCII characters, and no space")?;
        config.drain.check(&root.at("drain"))?;
        config.kernel.check(&root.at("kernel"))?;
        root.at("interfaces").require(!config.interfaces.0.is_empty(), "name at least one interface")?;
        prefix_sets::complete(&mut config.prefix_sets, &root.at("prefix-sets"), secrets)?;
        filters::check(&config.filters, &config.prefix_sets, &root.at("filters"))?;
        for (selector, interface) in &mut config.interfaces.0 {
            interface.filter.check(&config.filters, &root.at("interfaces").at(&*selector).at("filter"))?;
            interface.complete(selector, &root.at("interfaces").at(&*selector), secrets)?;
        }
        config.places = interface::Places::of(&config.interfaces);
        let has_own_tables = config.kernel.table == KernelTable::MAIN || config.ospf.topologies.0.is_empty();
        root.at("kernel").at("table").require(has_own_tables, "`ospf.topologies` work only with the main table")?;
        routes::check_statics(&mut config.static_routes, &root.at("static-routes"))?;
        config.distances.check(&root.at("distances"))?;
        config.find_ospf3_instances(&root)?;
        let policies = policies::Library::new(&config.policies, &config.prefix_sets, root.at("policies"))?;
        for (key, ospf) in [("ospf", Some(&mut config.ospf)), ("ospf3", config.ospf3.as_mut())] {
            let (Some(ospf), place) = (ospf, root.at(key)) else { continue };
            ospf.complete(config.router_id, &policies, &place, secrets)?;
            place.at("router-id").require(ospf.router_id.is_none(), "put `router-id` at the top of the file")?;
            place.at("distance").require(ospf.distance.is_none(), "use `distances.ospf`")?;
        }
        root.at("instances").require(
            config.instances.0.len() <= MOST_INSTANCES,
            &format!("more than the limit of {MOST_INSTANCES} instances"),
        )?;
        for (name, instance) in &mut config.instances.0 {
            let place = root.at("instances").at(&*name);
            names::check_name(name, &place)?;
            place.at("router-id").require(instance.router_id != Some(RouterId(0)), "0.0.0.0 cannot be a router ID")?;
            place.at("distance").within(instance.distance.unwrap_or(1), 1, routes::MAX_DISTANCE)?;
            place
                .at("topologies")
                .require(instance.topologies.0.is_empty(), "only the instance under `ospf` has topologies")?;
            instance.complete(instance.router_id.or(config.router_id), &policies, &place, secrets)?;
        }
        config.check_references(&root)?;
        config.number_virtual_links();
        let named = config.instances.0.iter_mut().map(|(_, ospf)| ospf);
        named
            .chain([&mut config.ospf])
            .chain(&mut config.ospf3)
            .for_each(|ospf| ospf.hostname.clone_from(&config.hostname));
        Ok(config)
    }

    pub fn with_static_routes(&self, static_routes: Vec<StaticRoute>) -> Self {
        Self { static_routes, ..self.clone() }
    }

    /// With defaults filled in, secrets masked, and what is unset left out.
    pub fn to_json(&self) -> serde_json::Value {
        fn drop_unset(json: &mut serde_json::Value) {
            if let Some(fields) = json.as_object_mut() {
                fields.retain(|_, value| !value.is_null());
                fields.values_mut().for_each(drop_unset);
            }
            json.as_array_mut().into_iter().flatten().for_each(drop_unset);
        }
        let mut json = serde_json::json!(self);
        drop_unset(&mut json);
        json
    }

    /// Every OSPF instance with its name, the default one first.
    pub fn all_instances(&self) -> impl Iterator<Item = (&str, &OspfConfig)> {
        [(DEFAULT_INSTANCE, &self.ospf)]
            .into_iter()
            .chain(self.ospf3.iter().map(|ospf3| (DEFAULT_OSPF3_INSTANCE, ospf3)))
            .chain(self.instances.iter().map(|(name, config)| (name.as_str(), config)))
    }

    pub fn instance(&self, name: &str) -> Result<&OspfConfig, String> {
        let found = self.all_instances().find(|(other, _)| *other == name).map(|(_, config)| config);
        found.ok_or_else(|| unknown_name("instance", name, self.all_instances().map(|(name, _)| name)))
    }

    /// Whether the file asks for IPv6 to be routed: by an address, a static route or an interface in OSPFv3.
    pub fn routes_ipv6(&self) -> bool {
        let is_ipv6 =
            |ospf: &OspfInterface| self.instance(&ospf.instance).is_ok_and(|it| it.family == Some(Family::Ipv6));
        let asks = |interface: &InterfaceConfig| {
            interface.address.iter().any(|address| address.0.addr().is_ipv6()) || interface.ospf3.iter().any(is_ipv6)
        };
        self.interfaces.iter().any(|(_, interface)| asks(interface))
            || self.static_routes.iter().any(|route| route.prefix.0.addr().is_ipv6())
    }

    /// Gives a family to each instance that speaks OSPFv3, and makes the default one if an interface is in it.
    fn find_ospf3_instances(&mut self, root: &KeyPath<'_>) -> Result<(), Error> {
        root.at("ospf").at("family").require(self.ospf.family.is_none(), "only OSPFv3 has a family: use `ospf3`")?;
        for section in self.interfaces.iter().flat_map(|(_, interface)| &interface.ospf3) {
            if section.instance == DEFAULT_OSPF3_INSTANCE {
                self.ospf3.get_or_insert_default();
            } else if let Some((_, named)) = self.instances.0.iter_mut().find(|(name, _)| *name == section.instance) {
                named.family.get_or_insert(Family::Ipv6);
            }
        }
        let Some(ospf3) = &mut self.ospf3 else { return Ok(()) };
        ospf3.family.get_or_insert(Family::Ipv6);
        let is_free = self.instances.iter().all(|(name, _)| name != DEFAULT_OSPF3_INSTANCE);
        root.at("instances").at(DEFAULT_OSPF3_INSTANCE).require(is_free, "the instance under `ospf3` has this name")
    }

    /// Gives them Instance ID 0. Where several instances have one to the same router, only their transit links' IDs tell
    /// them apart, so those are left to have these.
    fn number_virtual_links(&mut self) {
        let links = |ospf: &OspfConfig| {
            let peers = ospf.areas.iter().flat_map(|(_, area)| &area.virtual_links).map(|link| link.router_id);
            std::collections::BTreeSet::from_iter(peers.map(|peer| (ospf.version().transport(), peer)))
        };
        let all = Vec::from_iter(self.all_instances().flat_map(|(_, ospf)| links(ospf)));
        for ospf in self.ospf3.iter_mut().chain(self.instances.0.iter_mut().map(|(_, ospf)| ospf)) {
            let is_lone = |peer| all.iter().filter(|other| **other == (Family::Ipv6, peer)).count() == 1;
            for link in ospf.areas.0.iter_mut().flat_map(|(_, area)| &mut area.virtual_links) {
                link.instance_id = link.instance_id.or(is_lone(link.router_id).then_some(0));
            }
        }
    }

    /// Checks the names by which one section refers to another.
    fn check_references(&mut self, root: &KeyPath<'_>) -> Result<(), Error> {
        let mut interfaces = std::mem::take(&mut self.interfaces);
        for (selector, interface) in &mut interfaces.0 {
            self.complete_sections(interface, &root.at("interfaces").at(&*selector))?;
        }
        self.interfaces = interfaces;
        for (name, instance) in self.all_instances() {
            let place = match name {
                DEFAULT_INSTANCE => root.at("ospf"),
                DEFAULT_OSPF3_INSTANCE if self.ospf3.is_some() => root.at("ospf3"),
                _ => root.at("instances").at(name),
            };
            for (index, stub) in instance.stub_networks.iter().enumerate() {
                let mut sections = self.interfaces.iter().flat_map(|(_, interface)| interface.ospf_sections());
                let is_attached = sections.any(|section| section.instance == name && section.area == stub.area);
                place.at("stub-networks").at(index).at("area").require(is_attached, "no interface is in this area")?;
            }
            for (source, _) in instance.redistribute.instances.iter() {
                let place = place.at("redistribute").at("instances").at(source);
                place.require(source != name, "an instance cannot redistribute itself")?;
                let family = self.instance(source).map_err(|cause| place.error(cause))?.version().family();
                place.require(
                    family == instance.version().family(),
                    &format!("its routes are {family} ones, and this instance's are not"),
                )?;
            }
        }
        Ok(())
    }

    /// Checks an interface's OSPF sections against the instances that they name.
    fn complete_sections(&self, interface: &mut InterfaceConfig, place: &KeyPath<'_>) -> Result<(), Error> {
        let complete = |section: &mut OspfInterface, transport: Family, place: &KeyPath<'_>| {
            let instance = self.instance(&section.instance).map_err(|cause| place.at("instance").error(cause))?;
            let fits = instance.version().transport() == transport;
            place.at("instance").require(fits, "this instance speaks OSPFv3, so name it only under `ospf3`")?;
            section.complete_for(instance.version(), place)?;
            instance.topologies.check_interface(section, place)
        };
        interface.ospf.iter_mut().try_for_each(|section| complete(section, Family::Ipv4, &place.at("ospf")))?;
        let count = interface.ospf3.len();
        for index in 0..count {
            let place = interface::ospf3_place(place, index, count);
            complete(&mut interface.ospf3[index], Family::Ipv6, &place)?;
            let (earlier, section) = (&interface.ospf3[..index], &interface.ospf3[index]);
            let differs =
                |other: &OspfInterface| other.instance != section.instance && other.instance_id != section.instance_id;
            place.require(
                earlier.iter().all(differs),
                "each section of a link needs its own `instance` and `instance-id`",
            )?;
        }
        Ok(())
    }

    /// The entry that governs `link`: by its name, else by the longest prefix, else by the first pattern.
    pub fn interface(&self, link: &Link) -> Option<(&Selector, &InterfaceConfig)> {
        self.selecting(link).filter(|_| link.outside.is_none())
    }

    fn selecting(&self, link: &Link) -> Option<(&Selector, &InterfaceConfig)> {
        let entries = self.places.candidates(link).filter_map(|place| self.interfaces.0.get(place));
        let matching = entries.filter(|(selector, _)| selector.matches(link));
        matching
            .min_by_key(|(selector, _)| selector.precedence(link))
            .map(|(selector, interface)| (selector, interface))
    }

    /// The entry with the longest prefix that holds this address or its peer's.
    pub fn entry_of_address(&self, address: &Address) -> Option<(&Selector, &InterfaceConfig)> {
        self.selecting(&Link { addresses: vec![*address], ..Link::default() })
            .filter(|(selector, _)| matches!(selector, Selector::Prefix(_)))
    }

    /// Why an interface that an entry selects is left out all the same.
    pub fn leaves_out(&self, link: &Link) -> Option<String> {
        link.outside.as_ref().filter(|_| self.selecting(link).is_some()).map(|why| format!("it is left out, as {why}"))
    }
}
