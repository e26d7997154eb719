//! The router that a file describes, as each language's reader fills it in.

use super::document::{Node, Settings, Why};
use super::interface::{Interface, Placement};
use super::notes::Notes;
use super::policy::{Budget, Changes, Condition, Field, Policies, Rule, within};
use super::source::{Origin, Outcome};
use super::statics::{StaticRoute, Target};
use crate::config::{DEFAULT_INSTANCE, DEFAULT_OSPF3_INSTANCE, Version};
use crate::net::{AreaId, Family, RouterId};
use ipnet::IpNet;
use serde_json::json;
use std::collections::BTreeSet;
use std::rc::Rc;

pub const MOST_INSTANCES: usize = 64;
pub const OSPF_DISTANCE: u8 = 110;

pub struct Instance {
    /// As `redistribute` refers to it.
    pub name: String,
    pub version: Version,
    pub settings: Settings,
    pub placement: Box<dyn Placement>,
    pub origin: Origin,
    /// Those of the entries so far.
    pub areas: BTreeSet<AreaId>,
    /// The stub networks for addresses that were in another area than their interface is.
    pub strays: Vec<(IpNet, AreaId, Origin)>,
}

impl Instance {
    /// Unless it is the one under `ospf` or `ospf3`.
    pub fn own_name(&self) -> Option<&str> {
        Some(self.name.as_str()).filter(|name| ![DEFAULT_INSTANCE, DEFAULT_OSPF3_INSTANCE].contains(name))
    }
}

/// What decides whether an instance needs a name.
pub struct Identity {
    pub wanted_name: String,
    pub version: Version,
    pub router_id: Option<(RouterId, Why)>,
    pub distance: u8,
    pub origin: Origin,
}

#[derive(Default)]
pub struct Router {
    /// `router-id`, `kernel` and `distances`.
    pub top: Settings,
    /// Those that the file has a block for.
    pub interfaces: Vec<Interface>,
    /// No interface can appear that the file does not list, as in IOS.
    pub lists_every_interface: bool,
    /// A gateway on any OSPF interface becomes the forwarding address. IOS does that only on a LAN, as crowfly does.
    pub advertises_gateways: bool,
    pub instances: Vec<Instance>,
    pub statics: Vec<StaticRoute>,
    pub policies: Policies,
    pub filters: Policies,
    pub notes: Rc<Notes>,
    pub budget: Rc<Budget>,
    /// Ends the refusal of a file without OSPF.
    pub why_no_ospf: String,
}

impl Router {
    /// Returns its place in `instances`. The first instance gives the router its ID and OSPF's distance.
    pub fn add_instance(&mut self, identity: Identity, placement: Box<dyn Placement>) -> Outcome<usize> {
        let Identity { wanted_name, version, router_id, distance, origin } = identity;
        origin.admit(self.instances.len(), MOST_INSTANCES, "OSPF instances")?;
        let mut settings = Settings::default();
        if let Some((id, why)) = router_id {
            self.top.default_to("router-id", id.to_string(), why.clone());
            if !self.top.is("router-id", id.to_string()) {
                settings.set("router-id", id.to_string(), why);
            }
        }
        let distances = self.top.section("distances");
        if self.instances.is_empty() && distance != OSPF_DISTANCE {
            distances.set("ospf", distance, &origin);
        }
        if distances.number("ospf").unwrap_or(OSPF_DISTANCE.into()) != u64::from(distance) {
            settings.set("distance", distance, &origin);
        }
        let is_taken = |name: &str| self.instances.iter().any(|other| other.name == name);
        let usual = if version == Version::Two { DEFAULT_INSTANCE } else { DEFAULT_OSPF3_INSTANCE };
        let mut name = usual.to_owned();
        if is_taken(usual) || !settings.is_empty() {
            name = wanted_name.chars().map(|c| if c.is_ascii_alphanumeric() { c } else { '-' }).take(26).collect();
            while is_taken(&name) || ["", DEFAULT_INSTANCE, DEFAULT_OSPF3_INSTANCE].contains(&&*name) {
                name += &format!("-{}", self.instances.len() + 1);
            }
        }
        if version == Version::Three(Family::Ipv4) {
            settings.set("family", "ipv4", Why::Unsaid);
        }
        let (areas, strays) = Default::default();
        self.instances.push(Instance { name, version, settings, placement, origin, areas, strays });
        Ok(self.instances.len() - 1)
    }

    /// Sets an instance's `install`, or `kernel.preferred-source` where that says the same.
    pub fn install(
        &mut self,
        instance: usize,
        name: &str,
        rules: &[Rule],
        origin: &Origin,
        is_border: bool,
    ) -> Outcome<()> {
        let family = self.instances[instance].version.family();
        let is_alone = self.instances.iter().filter(|other| other.version.family() == family).count() == 1;
        let is_forwarding = |route: &&mut StaticRoute| {
            Family::of_prefix(route.prefix) == family && matches!(route.target, Target::Via { .. })
        };
        if let [Rule { when, permit: Some(changes @ Changes { preferred_source: Some(source), .. }), origin: at }] =
            rules
            && when.0.is_empty()
            && is_alone
            && *changes == (Changes { preferred_source: Some(*source), ..Changes::default() })
            && self.statics.iter_mut().filter(is_forwarding).all(|route| route.preferred_source == Some(*source))
        {
            self.statics.iter_mut().filter(is_forwarding).for_each(|route| route.preferred_source = None);
            let sources = self.top.section("kernel").list("preferred-source");
            sources.push(Node::leaf(json!(source), at.as_ref().unwrap_or(origin)));
            return Ok(());
        }
        let summarized = Condition::names(Field::RouteType, ["intra-area", "inter-area"]);
        if is_border && within(&summarized, rules, &self.budget)?.iter().any(|rule| rule.permit.is_none()) {
            self.notes.add(origin, "as a border router, crowfly also sends no summary for a route that this refuses");
        }
        self.policies.attach(&mut self.instances[instance].settings, "install", name, rules, origin);
        Ok(())
    }
}
