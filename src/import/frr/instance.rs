//! Makes an instance of crowfly's from a process, with all that needs no list or route map.

use super::areas::Daemon;
use super::exchange::default_metric;
use super::placement::{Members, OLD_REFERENCE, Shared};
use super::ports::Port;
use super::process::Process;
use crate::config::Version;
use crate::import::document::{Node, Settings, Value, Why};
use crate::import::interface::area_name;
use crate::import::language::Language;
use crate::import::router::{Identity, OSPF_DISTANCE, Router};
use crate::import::source::{Origin, Outcome};
use crate::net::{AreaId, RouterId};
use std::rc::Rc;

/// Returns whether it is a border router.
pub fn add(
    process: &Process<'_>,
    shared: &Rc<Shared>,
    router_id: Option<&(RouterId, Origin)>,
    router: &mut Router,
) -> Outcome<bool> {
    let (language, notes) = (shared.language, router.notes.clone());
    let area_methods =
        process.areas.iter().filter_map(|(id, area)| Some((*id, area.authentication.clone()?))).collect();
    let members = Members {
        shared: shared.clone(),
        version: process.version,
        process: process.id.clone(),
        choices: process.choices.clone(),
        area_methods,
    };
    let is_border = members.areas().len() > 1;
    let has_own_area = |port: &Port| port.link(process.version).area.is_some();
    if language != Language::Ios && shared.ports.all.values().any(has_own_area) {
        for (_, origin) in process.choices.networks.values() {
            notes.add(
                origin,
                "FRR takes either these lines or `ip ospf area`, and crowfly gets both: check which were in use",
            );
        }
    }
    let mut settings = Settings::default();
    match &process.choices.reference_bandwidth {
        Some((speed, origin)) => settings.set("reference-bandwidth", *speed, origin),
        None if language == Language::Ios => settings.set("reference-bandwidth", OLD_REFERENCE, "IOS's default"),
        None => {}
    }
    settings.extend(process.settings.clone());
    settings.drop_empty_lists();
    if language != Language::Ios && settings.has("summaries") {
        for summary in settings.list("summaries") {
            if let Value::Leaf(keys) = &mut summary.value
                && keys.get("cost").or(keys.get("advertise")).is_none()
            {
                // FRR does not go by the routes inside.
                keys["cost"] = process.default_metric.unwrap_or(20).into();
            }
        }
    }
    let daemon = match (language, process.version, &process.default_information) {
        (Language::Ios, ..) => Daemon::Ios,
        (_, Version::Two, _) => Daemon::Ospfd,
        (.., Some(line)) => Daemon::Ospf6d(Some((default_metric(line, false)?, &line.origin))),
        (.., None) => Daemon::Ospf6d(None),
    };
    for (id, area) in &process.areas {
        if let Some(default) = area.default_from_inside().filter(|_| language == Language::Ios && !is_border) {
            settings.put("default-route", default);
        }
        let section =
            area.section(is_border, daemon, members.area_methods.get(&AreaId::BACKBONE), &shared.chains, &notes);
        if !section.is_empty() {
            settings.section("areas").put(&area_name(*id), Node::section(section, Why::Unsaid));
        }
    }
    let takes_neighbors = |port: &Port| {
        let settings = &port.link(process.version).settings;
        let by_default = port.usual_network() == Some("nbma") && !settings.has("network");
        by_default || ["nbma", "point-to-multipoint"].iter().any(|it| settings.is("network", *it))
    };
    if !shared.ports.all.values().any(takes_neighbors) {
        let unused = process.choices.neighbors.values();
        unused.for_each(|(_, origin)| {
            notes.add(origin, "left out, as no interface is non-broadcast or point-to-multipoint")
        });
    }
    let identity = Identity {
        wanted_name: format!(
            "{}-{}",
            if process.version == Version::Two { "ospf" } else { "ospf3" },
            process.id.as_deref().unwrap_or("1")
        ),
        version: process.version,
        router_id: process.router_id.as_ref().or(router_id).map(|(id, origin)| (*id, origin.into())),
        distance: process.distance.unwrap_or(OSPF_DISTANCE),
        origin: process.origin.clone(),
    };
    let place = router.add_instance(identity, Box::new(members))?;
    router.instances[place].settings.extend(settings);
    Ok(is_border)
}
