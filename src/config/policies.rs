//! The `policies` section: ordered lists of rules for routes, and the keys that name one. `docs/policy.md` describes them.

use super::filters::{Action, not_empty};
use super::interface_rules::RulesByInterface;
use super::names::{check_name, unknown_name};
use super::prefix_ranges::{Base, PrefixRange, RulesByPrefix};
use super::prefix_sets::{PrefixSets, SetItem};
use super::routes::MAX_DISTANCE;
use super::rule_values::{KernelProtocol, Number};
use super::values::{MAX_METRIC, MetricType, PreferredSources, prefix_or_address};
use super::yaml::{Error, KeyPath, Ordered};
use crate::net::{Family, IfIndex, Route, RouteType, RouterId, serde_as_text};
use ipnet::IpNet;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;
use std::sync::Arc;

const MOST_RULES: usize = 10_000;
/// In all policies, with those of the sets that they name.
const MOST_PREFIXES: usize = 4 << 20;
/// For a list that is searched item by item.
const MOST_LISTED: usize = 1000;

pub type Policies = Ordered<String, Vec<PolicyRule>>;

/// A gateway, or a prefix that holds some.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Gateways(IpNet);

impl std::str::FromStr for Gateways {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        prefix_or_address(text).map(Self)
    }
}

impl std::fmt::Display for Gateways {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.0.fmt(f)
    }
}

serde_as_text!(Gateways);

/// A list that is left out matches anything. Of one that is given, a route must match an item.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
pub struct PolicyRule {
    pub action: Action,
    pub description: Option<String>,
    #[serde(default, deserialize_with = "not_empty", skip_serializing_if = "Vec::is_empty")]
    pub prefix: Vec<PrefixRange>,
    #[serde(default, alias = "type", deserialize_with = "not_empty", skip_serializing_if = "Vec::is_empty")]
    pub route_type: Vec<RouteType>,
    #[serde(default, deserialize_with = "not_empty", skip_serializing_if = "Vec::is_empty")]
    pub tag: Vec<Number>,
    #[serde(default, deserialize_with = "not_empty", skip_serializing_if = "Vec::is_empty")]
    pub metric: Vec<Number>,
    /// Names, which may have `*` and `?`.
    #[serde(default, deserialize_with = "not_empty", skip_serializing_if = "Vec::is_empty")]
    pub interface: Vec<String>,
    #[serde(default, deserialize_with = "not_empty", skip_serializing_if = "Vec::is_empty")]
    pub next_hop: Vec<Gateways>,
    #[serde(default, deserialize_with = "not_empty", skip_serializing_if = "Vec::is_empty")]
    pub advertising_router: Vec<RouterId>,
    #[serde(default, deserialize_with = "not_empty", skip_serializing_if = "Vec::is_empty")]
    pub kernel_protocol: Vec<KernelProtocol>,
    #[serde(default, skip_serializing_if = "Changes::is_empty")]
    pub set: Changes,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "kebab-case", default)]
pub struct Changes {
    pub metric: Option<u32>,
    pub keep_metric: Option<bool>,
    pub add_metric: Option<u32>,
    pub metric_type: Option<MetricType>,
    pub tag: Option<u32>,
    pub distance: Option<u8>,
    #[serde(skip_serializing_if = "PreferredSources::is_empty")]
    pub preferred_source: PreferredSources,
}

impl Changes {
    pub fn is_empty(&self) -> bool {
        *self == Self::default()
    }

    fn keys(&self) -> impl Iterator<Item = &'static str> {
        let given = [
            ("metric", self.metric.is_some()),
            ("keep-metric", self.keep_metric.is_some()),
            ("add-metric", self.add_metric.is_some()),
            ("metric-type", self.metric_type.is_some()),
            ("tag", self.tag.is_some()),
            ("distance", self.distance.is_some()),
            ("preferred-source", !self.preferred_source.is_empty()),
        ];
        given.into_iter().filter_map(|(key, is_given)| is_given.then_some(key))
    }
}

impl PolicyRule {
    /// Whether it has no condition.
    pub fn matches_all(&self) -> bool {
        self.prefix.is_empty() && self.listed_beside_prefixes() == 0
    }

    fn listed_beside_prefixes(&self) -> usize {
        let listed =
            [self.route_type.len(), self.tag.len(), self.metric.len(), self.interface.len(), self.next_hop.len()];
        listed.into_iter().chain([self.advertising_router.len(), self.kernel_protocol.len()]).sum()
    }

    /// With only those of its prefixes that can hold this one, as there may be 100,000.
    pub fn abridged(&self, route: IpNet) -> Self {
        let holds = |range: &&PrefixRange| !matches!(range.base, Base::Prefix(prefix) if !prefix.contains(&route));
        Self { prefix: self.prefix.iter().filter(holds).cloned().collect(), ..self.clone() }
    }

    /// In all but the prefix and the interface. A route with several next hops or advertisers matches by any of them.
    fn matches(&self, route: &Route) -> bool {
        fn any<T>(list: &[T], matches: impl FnMut(&T) -> bool) -> bool {
            list.is_empty() || list.iter().any(matches)
        }
        let hops = route.path.target.next_hops();
        any(&self.route_type, |kind| *kind == route.route_type)
            && any(&self.tag, |it| (it.0..=it.1).contains(&route.tag))
            && any(&self.metric, |it| (it.0..=it.1).contains(&route.path.cost))
            && any(&self.next_hop, |it| hops.iter().filter_map(|hop| hop.via).any(|via| it.0.contains(&via)))
            && any(&self.advertising_router, |router| route.advertisers.contains(router))
            && any(&self.kernel_protocol, |it| {
                route.kernel_protocol.is_some_and(|own| (it.0..=it.1).contains(&own.into()))
            })
    }

    fn check(&self, place: &KeyPath<'_>) -> Result<(), Error> {
        let set = place.at("set");
        set.require(self.action == Action::Permit || self.set.is_empty(), "a rule that denies can set nothing")?;
        set.at("metric").within(self.set.metric.unwrap_or(0), 0, MAX_METRIC)?;
        set.at("add-metric").within(self.set.add_metric.unwrap_or(0), 0, MAX_METRIC)?;
        set.require(self.set.metric.is_none() || self.set.keep_metric != Some(true), "give `metric` or `keep-metric`")?;
        set.at("distance").within(self.set.distance.unwrap_or(1), 1, MAX_DISTANCE)?;
        self.set.preferred_source.check(&set.at("preferred-source"))?;
        let listed = self.listed_beside_prefixes();
        place
            .require(listed <= MOST_LISTED, &format!("more than the limit of {MOST_LISTED} values beside the prefixes"))
    }
}

#[derive(Default, PartialEq)]
struct Compiled {
    rules: Vec<PolicyRule>,
    by_prefix: RulesByPrefix,
    by_interface: RulesByInterface,
    /// The places of the rules that list no prefix.
    for_any_prefix: Vec<u16>,
}

/// A key that names a policy. Once the file is read it holds the policy too, and is equal only to one with the same rules.
#[derive(Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(transparent)]
pub struct Policy {
    pub name: String,
    #[serde(skip)]
    compiled: Arc<Compiled>,
}

impl Eq for Compiled {}

impl std::fmt::Debug for Policy {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.name.fmt(f)
    }
}

/// The first rule that a route matches, with its place. A route that matches none is denied.
#[derive(Clone, Copy)]
pub struct Ruling<'a>(pub Option<(usize, &'a PolicyRule)>);

impl<'a> Ruling<'a> {
    /// What is to be set, if the route is permitted.
    pub fn permit(self) -> Option<&'a Changes> {
        self.0.filter(|(_, rule)| rule.action == Action::Permit).map(|(_, rule)| &rule.set)
    }
}

impl Policy {
    pub fn judge<'a>(&self, prefix: IpNet, route: &Route, name_of: impl Fn(IfIndex) -> Option<&'a str>) -> Ruling<'_> {
        let Compiled { rules, by_prefix, by_interface, for_any_prefix } = &*self.compiled;
        let naming =
            by_interface.rules_of(route.path.target.next_hops().iter().filter_map(|hop| name_of(hop.interface)));
        let matches = |place: &u16| {
            let rule = &rules[usize::from(*place)];
            (rule.interface.is_empty() || naming.has(*place)) && rule.matches(route)
        };
        let mut listing = by_prefix.rules_of(prefix);
        listing.sort_unstable();
        let listed = listing.into_iter().find(matches);
        let earlier =
            for_any_prefix.iter().copied().take_while(|place| listed.is_none_or(|it| *place < it)).find(matches);
        Ruling(earlier.or(listed).map(|place| (place.into(), &rules[usize::from(place)])))
    }
}

/// The policies of a file, ready for the keys that name them.
pub(super) struct Library<'a> {
    compiled: BTreeMap<&'a str, Arc<Compiled>>,
    place: KeyPath<'a>,
}

impl<'a> Library<'a> {
    pub fn new(policies: &'a Policies, sets: &PrefixSets, place: KeyPath<'a>) -> Result<Self, Error> {
        let (mut library, mut prefixes) = (BTreeMap::new(), 0);
        let sets = BTreeMap::from_iter(sets.iter().map(|(name, items)| (name.as_str(), items)));
        for (name, rules) in policies.iter() {
            let (place, mut compiled) = (place.at(name), Compiled { rules: rules.clone(), ..Compiled::default() });
            check_name(name, &place)?;
            place.require(!rules.is_empty(), "this has no rule: write `{action: deny}` to deny every route")?;
            place.require(rules.len() <= MOST_RULES, &format!("more than the limit of {MOST_RULES} rules"))?;
            for (rule, number) in rules.iter().zip(0..) {
                rule.check(&place.at(number))?;
                compiled.for_any_prefix.extend(rule.prefix.is_empty().then_some(number));
                rule.interface.iter().for_each(|pattern| compiled.by_interface.add(pattern, number));
                let error = |cause: String| place.at(number).at("prefix").error(cause);
                for range in &rule.prefix {
                    let listed: Vec<IpNet> = match &range.base {
                        Base::Default => [Family::Ipv4, Family::Ipv6].map(Family::default_prefix).into(),
                        Base::Prefix(prefix) => vec![*prefix],
                        Base::Set(name) => {
                            let set = sets
                                .get(&**name)
                                .ok_or_else(|| error(unknown_name("prefix set", name, sets.keys().copied())))?;
                            set.iter().flat_map(SetItem::prefixes).copied().collect()
                        }
                    };
                    prefixes += listed.len();
                    if prefixes > MOST_PREFIXES {
                        return Err(error(format!(
                            "the policies together list more than the limit of {MOST_PREFIXES} prefixes"
                        )));
                    }
                    listed.into_iter().for_each(|prefix| compiled.by_prefix.add(prefix, range.lengths(prefix), number));
                }
            }
            library.insert(name.as_str(), Arc::new(compiled));
        }
        Ok(Self { compiled: library, place })
    }

    /// Gives a key its policy, which may set only these things there.
    pub fn resolve(&self, policy: &mut Option<Policy>, may_set: &[&str], place: &KeyPath<'_>) -> Result<(), Error> {
        let Some(Policy { name, compiled }) = policy else { return Ok(()) };
        let unknown = || place.error(unknown_name("policy", name, self.compiled.keys().copied()));
        *compiled = self.compiled.get(&**name).ok_or_else(unknown)?.clone();
        for (number, rule) in compiled.rules.iter().enumerate() {
            if let Some(key) = rule.set.keys().find(|key| !may_set.contains(key)) {
                let may =
                    if may_set.is_empty() { "nothing".to_owned() } else { format!("only {}", may_set.join(", ")) };
                let cause = format!("`{}` uses this policy, and can set {may}", place.error("").path);
                return Err(self.place.at(&*name).at(number).at("set").at(key).error(cause));
            }
        }
        Ok(())
    }
}
