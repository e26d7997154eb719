//! Static routes, with an item for each next hop. crowfly shares a route among the items of one prefix and distance.

use super::document::Node;
use super::notes::Notes;
use super::policy::Budget;
use super::source::{Origin, Outcome};
use ipnet::IpNet;
use serde_json::json;
use std::net::IpAddr;

#[derive(Clone, Debug, PartialEq)]
pub enum Target {
    Via { gateway: Option<IpAddr>, interface: Option<String> },
    Blackhole,
    Unreachable,
}

#[derive(Clone, Debug)]
pub struct StaticRoute {
    pub prefix: IpNet,
    pub target: Target,
    /// Unless it is that of `distances.static`.
    pub distance: Option<u8>,
    pub tag: Option<u32>,
    /// The source address that it had in the kernel, unless `kernel.preferred-source` gives it that.
    pub preferred_source: Option<IpAddr>,
    pub origin: Origin,
}

/// `networks` are the connected ones, if all are known.
pub fn nodes(
    routes: &[StaticRoute],
    networks: Option<&Vec<IpNet>>,
    notes: &Notes,
    budget: &Budget,
) -> Outcome<Vec<Node>> {
    let networks = networks.filter(|networks| !networks.is_empty());
    for route in routes {
        if let (Target::Via { .. }, Some(source)) = (&route.target, route.preferred_source) {
            notes.add(
                &route.origin,
                format!("it loses its source address {source}, which only `kernel.preferred-source` can give"),
            );
        }
        if let (Target::Via { gateway: Some(gateway), interface: None }, Some(networks)) = (&route.target, networks) {
            budget.spend(networks.len())?;
            if !networks.iter().any(|network| network.contains(gateway)) {
                notes.add(
                    &route.origin,
                    format!("unused while {gateway} is on no connected network, as crowfly looks no further"),
                );
            }
        }
    }
    Ok(routes.iter().map(node).collect())
}

fn node(route: &StaticRoute) -> Node {
    let (gateway, interface) = match &route.target {
        Target::Via { gateway, interface } => (*gateway, interface.as_ref()),
        _ => (None, None),
    };
    let mut keys = json!({
        "prefix": route.prefix,
        "via": gateway,
        "interface": interface,
        "blackhole": (route.target == Target::Blackhole).then_some(true),
        "unreachable": (route.target == Target::Unreachable).then_some(true),
        "distance": route.distance,
        "tag": route.tag,
    });
    keys.as_object_mut().into_iter().for_each(|keys| keys.retain(|_, value| !value.is_null()));
    Node::leaf(keys, &route.origin)
}
