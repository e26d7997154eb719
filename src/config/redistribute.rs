//! Which routes from outside OSPF are advertised into it, and how.

use super::policies::{Changes, Library, Policy};
use super::values::{MAX_METRIC, MetricType, Prefix};
use super::yaml::{Error, KeyPath, Ordered};
use crate::net::Family;
use ipnet::IpNet;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

pub(super) const SET_IN_EXTERNALS: &[&str] = &["metric", "metric-type", "tag"];
const SET_IN_REDISTRIBUTED: &[&str] = &["metric", "keep-metric", "add-metric", "metric-type", "tag"];

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default)]
pub struct Redistribute {
    #[serde(deserialize_with = "super::yaml::section")]
    pub connected: Option<Redistribution>,
    #[serde(deserialize_with = "super::yaml::section")]
    pub r#static: Option<Redistribution>,
    #[serde(deserialize_with = "super::yaml::section")]
    pub kernel: Option<Redistribution>,
    /// The routes of other OSPF instances, by name.
    pub instances: Ordered<String, Redistribution>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "kebab-case", default)]
pub struct Redistribution {
    pub metric: u32,
    /// The route's own metric takes the place of `metric`.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub keep_metric: bool,
    pub add_metric: Option<u32>,
    pub metric_type: MetricType,
    pub tag: u32,
    #[serde(deserialize_with = "everything_unless_listed")]
    pub permit: Vec<Prefix>,
    pub deny: Vec<Prefix>,
    pub deny_tags: Vec<u32>,
    /// It judges the routes that the three lists above let through.
    pub policy: Option<Policy>,
    /// Routes beyond this many wait for room.
    pub max_prefixes: Option<u32>,
    /// They go only into NSSAs, and are not translated there.
    pub nssa_only: bool,
}

fn everything() -> Vec<Prefix> {
    vec![Prefix(crate::net::DEFAULT_PREFIX)]
}

/// `null` and a bare key leave the list out, which is not the same as an empty one.
fn everything_unless_listed<'de, D: serde::Deserializer<'de>>(deserializer: D) -> Result<Vec<Prefix>, D::Error> {
    Ok(Option::deserialize(deserializer)?.unwrap_or_else(everything))
}

impl Default for Redistribution {
    fn default() -> Self {
        Self {
            metric: 20,
            keep_metric: false,
            add_metric: None,
            metric_type: MetricType::Two,
            tag: 0,
            permit: everything(),
            deny: Vec::new(),
            deny_tags: Vec::new(),
            policy: None,
            max_prefixes: None,
            nssa_only: false,
        }
    }
}

impl Redistribution {
    fn complete(&mut self, family: Family, policies: &Library<'_>, place: &KeyPath<'_>) -> Result<(), Error> {
        for (key, prefixes) in [("permit", &mut self.permit), ("deny", &mut self.deny)] {
            let place = place.at(key);
            prefixes
                .iter_mut()
                .enumerate()
                .try_for_each(|(index, prefix)| prefix.complete(family, &place.at(index)))?;
        }
        policies.resolve(&mut self.policy, SET_IN_REDISTRIBUTED, &place.at("policy"))?;
        place.at("add-metric").within(self.add_metric.unwrap_or(0), 0, MAX_METRIC)?;
        place.at("metric").within(self.metric, 0, MAX_METRIC)
    }

    /// For a route with the metric `own`. A policy's `metric` is final, unless the policy adds to it itself.
    pub fn metric_of(&self, own: u32, set: &Changes) -> u32 {
        let usual = if set.keep_metric.unwrap_or(self.keep_metric) { own } else { self.metric };
        let added = set.add_metric.or(self.add_metric.filter(|_| set.metric.is_none()));
        set.metric.unwrap_or(usual).saturating_add(added.unwrap_or(0)).min(MAX_METRIC)
    }

    /// Whether nothing limits the routes that it takes.
    pub fn takes_all(&self) -> bool {
        self.policy.is_none() && self.max_prefixes.is_none() && self.permit.iter().any(|it| it.0.prefix_len() == 0)
    }

    /// The longest listed prefix that covers the route decides, and `deny` wins a tie.
    pub fn allows(&self, route: IpNet) -> bool {
        let longest = |list: &[Prefix]| {
            list.iter().filter(|listed| listed.0.contains(&route)).map(|listed| listed.0.prefix_len()).max()
        };
        longest(&self.permit) > longest(&self.deny)
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "kebab-case", default)]
pub struct DefaultRoute {
    /// False advertises it only while a default from outside OSPF is in use.
    pub always: bool,
    pub metric: u32,
    pub metric_type: MetricType,
    pub tag: u32,
    /// The default is advertised while this permits a route that is in use.
    pub policy: Option<Policy>,
    pub nssa_only: bool,
}

impl Default for DefaultRoute {
    fn default() -> Self {
        Self { always: false, metric: 1, metric_type: MetricType::Two, tag: 0, policy: None, nssa_only: false }
    }
}

impl Redistribute {
    pub fn rules(&self) -> impl Iterator<Item = &Redistribution> {
        [&self.connected, &self.r#static, &self.kernel]
            .into_iter()
            .flatten()
            .chain(self.instances.iter().map(|it| it.1))
    }

    pub fn is_empty(&self) -> bool {
        *self == Self::default()
    }

    pub(super) fn complete(
        &mut self,
        family: Family,
        policies: &Library<'_>,
        place: &KeyPath<'_>,
    ) -> Result<(), Error> {
        for (key, source) in
            [("connected", &mut self.connected), ("static", &mut self.r#static), ("kernel", &mut self.kernel)]
        {
            source.as_mut().map_or(Ok(()), |source| source.complete(family, policies, &place.at(key)))?;
        }
        for (name, source) in &mut self.instances.0 {
            source.complete(family, policies, &place.at("instances").at(&*name))?;
            if source.tag == 0 {
                source.tag = default_tag(name);
            }
        }
        Ok(())
    }
}

/// The FNV-1a hash of an instance's name, so that border routers agree on a tag without being told.
fn default_tag(instance: &str) -> u32 {
    instance.bytes().fold(0x811c_9dc5_u32, |hash, byte| (hash ^ u32::from(byte)).wrapping_mul(0x0100_0193)).max(1)
}
