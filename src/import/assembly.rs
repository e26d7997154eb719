//! Puts the parts of a router together into one document, in the order of the manual.

use super::document::{Node, Settings, Value, Why};
use super::interface::MachineInterface;
use super::router::Router;
use super::source::Outcome;
use super::{interfaces, statics};
use crate::config::{DEFAULT_INSTANCE, DEFAULT_OSPF3_INSTANCE};

pub fn document(mut router: Router, machine: Option<&[MachineInterface]>) -> Outcome<Settings> {
    let declared = router.interfaces.iter().flat_map(|interface| &interface.addresses);
    let seen = machine.into_iter().flatten().flat_map(|interface| &interface.link.addresses);
    let networks = Vec::from_iter(declared.chain(seen).map(|address| address.subnet));
    let is_complete = machine.is_some() || router.lists_every_interface;
    let statics = statics::nodes(&router.statics, (&networks, is_complete), &router.notes, &router.budget)?;
    let interfaces = interfaces::entries(&mut router, machine)?;

    let mut document = Settings::default();
    for key in ["router-id", "kernel", "distances"] {
        document.0.extend(router.top.remove(key).map(|node| (key.to_owned(), node)));
    }
    document.put("interfaces", Node::section(interfaces, Why::Unsaid));
    document.put("static-routes", Node::list(statics));
    let has_gateways = router.statics.iter().any(|route| matches!(route.target, statics::Target::Via { .. }));
    for mut instance in router.instances {
        let sources = instance.settings.0.get("redistribute");
        let has = |source| matches!(sources, Some(Node { value: Value::Section(all), .. }) if all.has(source));
        let has_externals = has("kernel") || (has("static") && has_gateways) || instance.settings.has("default-route");
        if has_externals && router.advertises_gateways {
            instance.settings.set(
                "advertise-gateways",
                true,
                "an external's cost counts the link to its gateway, as before",
            );
        }
        let node = Node::section(instance.settings, &instance.origin);
        match instance.name.as_str() {
            DEFAULT_INSTANCE => document.put("ospf", node),
            DEFAULT_OSPF3_INSTANCE => document.put("ospf3", node),
            name => document.section("instances").put(name, node),
        }
    }
    document.put("policies", Node::section(router.policies.0, Why::Unsaid));
    document.put("filters", Node::section(router.filters.0, Why::Unsaid));
    document.0.retain(|key, node| match &node.value {
        Value::Section(settings) => !settings.is_empty() || key == "interfaces",
        Value::List(items) => !items.is_empty(),
        Value::Leaf(_) => true,
    });
    Ok(document)
}
