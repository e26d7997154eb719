//! Static routes, with an item for each next hop. crowfly shares a route among the items of one prefix and distance.

use super::document::Node;
use super::notes::Notes;
use super::policy::Budget;
use super::source::{Origin, Outcome};
use ipnet::IpNet;
use serde_json::json;
use std::collections::HashSet;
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

/// `networks` are the connected ones that are known, and `is_complete` if there are no others.
pub fn nodes(
    routes: &[StaticRoute],
    (networks, is_complete): (&[IpNet], bool),
    notes: &Notes,
    budget: &Budget,
) -> Outcome<Vec<Node>> {
    let is_remote = |route: &&StaticRoute| matches!(route.target, Target::Via { gateway: Some(gateway), .. } if !route.prefix.contains(&gateway));
    let remote = HashSet::<_>::from_iter(routes.iter().filter(is_remote).map(|route| route.prefix));
    let is_doubtful = |gateway: IpAddr| {
        let mut covering = std::iter::successors(Some(IpNet::from(gateway)), IpNet::supernet);
        (is_complete && !networks.is_empty()) || covering.any(|prefix| remote.contains(&prefix))
    };
    for route in routes {
        if let (Target::Via { .. }, Some(source)) = (&route.target, route.preferred_source) {
            notes.add(
                &route.origin,
                format!("it loses its source address {source}, which only `kernel.preferred-source` can give"),
            );
        }
        if let Target::Via { gateway: Some(gateway), interface: None } = &route.target
            && is_doubtful(*gateway)
        {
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
