//! The `static-routes` and `distances` sections.

use super::values::{Prefix, is_unicast};
use super::yaml::{Error, KeyPath};
use crate::net::{Family, NextHops, is_link_local};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use std::net::IpAddr;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
pub struct StaticRoute {
    pub prefix: Prefix,
    #[serde(default, serialize_with = "super::interface::lone_or_list")]
    pub via: Vec<IpAddr>,
    pub interface: Option<String>,
    #[serde(default)]
    pub blackhole: bool,
    #[serde(default)]
    pub unreachable: bool,
    pub distance: Option<u8>,
    pub tag: Option<u32>,
    /// A remark for people.
    pub description: Option<Box<str>>,
}

/// Among routes to one prefix the lowest distance wins. Connected routes have 0.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "kebab-case", default)]
pub struct Distances {
    pub r#static: u8,
    pub kernel: u8,
    pub ospf: u8,
    /// A route in the kernel with a metric below this beats static routes and OSPF's, whatever the distances.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub kernel_wins_below_metric: Option<u32>,
}

impl Default for Distances {
    fn default() -> Self {
        Self { r#static: 1, kernel: 10, ospf: 110, kernel_wins_below_metric: None }
    }
}

/// 254 is kept for routes that come back from another instance, and 255 for those of an earlier run.
pub(super) const MAX_DISTANCE: u8 = 253;

impl Distances {
    pub(super) fn check(&self, place: &KeyPath<'_>) -> Result<(), Error> {
        let distances = [("static", self.r#static), ("kernel", self.kernel), ("ospf", self.ospf)];
        distances.into_iter().try_for_each(|(key, distance)| place.at(key).within(distance, 1, MAX_DISTANCE))
    }
}

pub(super) fn check_statics(routes: &mut [StaticRoute], place: &KeyPath<'_>) -> Result<(), Error> {
    routes.iter_mut().enumerate().try_for_each(|(index, route)| {
        let place = place.at(index);
        let forwards = !route.via.is_empty() || route.interface.is_some();
        place.require(
            [forwards, route.blackhole, route.unreachable].iter().filter(|&&given| given).count() == 1,
            "give a next hop (`via`, `interface` or both), or `blackhole: true`, or `unreachable: true`",
        )?;
        if !route.via.iter().all(|via| is_unicast(*via) && !via.is_loopback()) {
            return Err(place.at("via").error("a next hop needs another host's unicast address"));
        }
        let is_default = || place.at("prefix").text().is_some_and(|text| !text.contains('/'));
        if route.via.first().is_some_and(IpAddr::is_ipv6) && is_default() {
            route.prefix.0 = Family::Ipv6.default_prefix();
        }
        if route.prefix.0.addr().is_ipv6() && route.via.iter().any(IpAddr::is_ipv4) {
            return Err(place.at("via").error("an IPv6 prefix needs a next hop of the same family"));
        }
        if route.interface.is_none() && route.via.iter().any(|via| via.is_ipv6() && is_link_local(*via)) {
            return Err(place.at("via").error("a link-local next hop needs an `interface`"));
        }
        if route.via.len() > NextHops::LIMIT {
            return Err(place.at("via").error(format!("more than the limit of {} next hops", NextHops::LIMIT)));
        }
        route.distance.map_or(Ok(()), |distance| place.at("distance").within(distance, 1, MAX_DISTANCE))
    })
}
