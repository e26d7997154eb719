//! `protocol static`. Its routes are known, so each goes through the filters by itself.

use super::flows::{Flows, STATIC_PREFERENCE, Source, Speaker, distance, number};
use super::protocol::{Channel, Protocol};
use super::syntax;
use super::tree::Cursor;
use super::value::Value;
use super::walk::Path;
use crate::import::policy::{Budget, Changes, Condition, Field, Item, Rule, permits_any};
use crate::import::router::Router;
use crate::import::source::{Origin, Outcome};
use crate::import::statics::{StaticRoute, Target};
use crate::net::Family;
use ipnet::IpNet;
use std::collections::HashSet;

/// What one OSPF instance advertises of the static routes.
#[derive(Default)]
pub struct Exports {
    /// The rules for each route that crowfly gets, with its distance.
    routes: Vec<(u8, IpNet, Vec<Rule>)>,
    /// Those for the default route, and whether it is there only to be advertised.
    pub default: Option<(Vec<Rule>, bool)>,
}

impl Exports {
    /// With a rule for each group of routes that are advertised alike.
    pub fn rules(mut self, budget: &Budget) -> Outcome<Vec<Rule>> {
        self.routes.sort_by_key(|(distance, ..)| *distance);
        let (mut seen, mut rules, mut is_all) = (HashSet::new(), Vec::new(), true);
        let mut groups: Vec<(Rule, Vec<Item>)> = Vec::new();
        for (_, prefix, own) in self.routes.into_iter().filter(|(_, prefix, _)| seen.insert(*prefix)) {
            budget.spend(groups.len())?;
            match &own[..] {
                [rule] if rule.when.0.len() == 1 => {
                    match groups.iter_mut().find(|(group, _)| group.permit == rule.permit) {
                        Some((_, prefixes)) => prefixes.push(Item::exactly(prefix)),
                        None => groups.push((rule.clone(), vec![Item::exactly(prefix)])),
                    }
                }
                _ => {
                    is_all = false;
                    rules.extend(own);
                }
            }
        }
        is_all &= groups.len() == 1;
        let group = |(rule, prefixes)| Rule {
            when: if is_all { Condition::default() } else { Condition::of(Field::Prefix, prefixes) },
            ..rule
        };
        rules.extend(groups.into_iter().map(group));
        Ok(rules)
    }
}

struct Route<'a> {
    prefix: IpNet,
    targets: Vec<Target>,
    source: Source<'a>,
    origin: Origin,
}

/// `kernels` are the channels that lead to crowfly's table. Returns the exports of each speaker.
pub fn translate<'a>(
    flows: &Flows<'_, 'a>,
    speakers: &[Speaker<'_, 'a>],
    kernels: &[&Channel<'a>],
    router: &mut Router,
) -> Outcome<Vec<Exports>> {
    let mut exports = Vec::from_iter(speakers.iter().map(|_| Exports::default()));
    for protocol in flows.protocols.iter().filter(|protocol| protocol.kind == "static") {
        let Some(channel) = protocol.channels.first() else {
            if protocol.statements.iter().any(|statement| statement.sees("route")) {
                flows.notes.add(&protocol.origin, "left out, as it has no `ipv4` or `ipv6` channel");
            }
            continue;
        };
        let mut unused = 0;
        for mut statement in protocol.statements.iter().copied() {
            if !statement.eat("route") {
                if !statement.eat("check link") || !flows.symbols.switch(&mut statement)? {
                    flows.notes.add(
                        &statement.origin(),
                        "left out: a static route of crowfly's counts while its next hop's link is up",
                    );
                }
            } else if let Some(route) = read(statement, protocol, channel, flows)? {
                flows.symbols.budget.allow(50 * Budget::STEP);
                unused += usize::from(!place(&route, channel, flows, speakers, kernels, &mut exports, router)?);
            }
        }
        if unused > 0 {
            let routes = if unused == 1 { "1 route is".to_owned() } else { format!("{unused} routes are") };
            flows.notes.add(
                &protocol.origin,
                format!(
                    "{routes} left out, which BIRD neither gives to OSPF nor puts in the table that crowfly serves"
                ),
            );
        }
    }
    Ok(exports)
}

/// Returns whether the route has any effect.
fn place<'a>(
    route: &Route<'a>,
    channel: &Channel<'a>,
    flows: &Flows<'_, 'a>,
    speakers: &[Speaker<'_, 'a>],
    kernels: &[&Channel<'a>],
    exports: &mut [Exports],
    router: &mut Router,
) -> Outcome<bool> {
    let Route { prefix, targets, source, origin } = route;
    let mut installed: Option<Changes> = None;
    for kernel in kernels.iter().filter(|kernel| kernel.family == channel.family) {
        let rules = flows.deliver(source, kernel, |path| flows.installed(path, origin))?;
        installed = installed.or_else(|| rules.into_iter().find_map(|rule| rule.permit));
    }
    let mut advertised = Vec::new();
    for (speaker, exports) in
        speakers.iter().zip(exports).filter(|(it, _)| it.channel.family == channel.family && !it.is_in_stub)
    {
        advertised.push((flows.deliver(source, speaker.channel, |path| flows.external(path))?, exports));
    }
    if installed.is_none() && !advertised.iter().any(|(rules, _)| permits_any(rules)) {
        return Ok(false);
    }
    let preference = source.paths.iter().find_map(|path| number(path, "preference")).or(channel.preference);
    let own_distance = preference.filter(|it| *it != STATIC_PREFERENCE).map(|it| distance(it, origin, flows.notes));
    let usual_distance = distance(STATIC_PREFERENCE, origin, flows.notes);
    let is_default = prefix.prefix_len() == 0;
    for (rules, exports) in advertised {
        if !is_default {
            exports.routes.push((own_distance.unwrap_or(usual_distance), *prefix, rules));
        } else if permits_any(&rules) {
            exports.default.get_or_insert((rules, installed.is_none()));
        }
    }
    if installed.is_none() && is_default {
        if targets.iter().any(|target| matches!(target, Target::Via { .. })) {
            flows
                .notes
                .add(origin, "BIRD advertises this default without installing it, so crowfly advertises it always");
        }
        return Ok(true);
    }
    if installed.is_none() {
        flows.notes.add(origin, "BIRD advertises this route without installing it, and crowfly installs it too");
    }
    if preference.is_some() || router.top.section("distances").has("ospf") {
        router.top.section("distances").set("static", usual_distance, "BIRD's preference of 200");
    }
    router.statics.extend(targets.iter().map(|target| StaticRoute {
        prefix: *prefix,
        target: target.clone(),
        distance: own_distance,
        tag: None,
        preferred_source: installed.as_ref().and_then(|changes| changes.preferred_source),
        origin: origin.clone(),
    }));
    Ok(true)
}

/// After `route`.
fn read<'a>(
    mut cursor: Cursor<'a>,
    protocol: &Protocol<'a>,
    channel: &Channel<'a>,
    flows: &Flows<'_, 'a>,
) -> Outcome<Option<Route<'a>>> {
    let (prefix, origin) = (flows.symbols.prefix(&mut cursor)?, cursor.origin());
    if Family::of_prefix(prefix) != channel.family {
        return Err(cursor.refuse(format!("this protocol takes only {} routes", channel.family)));
    }
    let (targets, destination) =
        match cursor.eat_any(&["blackhole", "drop", "unreachable", "reject", "prohibit", "recursive"]) {
            Some("blackhole" | "drop") => (vec![Target::Blackhole], "RTD_BLACKHOLE"),
            Some("unreachable" | "reject") => (vec![Target::Unreachable], "RTD_UNREACHABLE"),
            Some("prohibit") => {
                flows.notes.add(&origin, "crowfly answers with `unreachable` in place of `prohibited`");
                (vec![Target::Unreachable], "RTD_PROHIBIT")
            }
            Some(_) => {
                flows.notes.add(&origin, "the route is used only while its gateway is on a connected network");
                (
                    vec![Target::Via { gateway: Some(flows.symbols.address(&mut cursor)?), interface: None }],
                    "RTD_UNICAST",
                )
            }
            None => (next_hops(&mut cursor, flows)?, "RTD_UNICAST"),
        };
    let mut routes = flows.routes(protocol, channel);
    routes.attributes.extend([("net", Value::Prefix(prefix)), ("dest", Value::Constant(destination.into()))]);
    match targets.first() {
        Some(Target::Via { gateway, interface }) => {
            routes.attributes.insert("gw", Value::Ip(gateway.unwrap_or(channel.family.unspecified())));
            routes.attributes.extend(interface.iter().map(|name| ("ifname", Value::Text(name.as_str().into()))));
            if flows.is_bird_1 && gateway.is_none() {
                routes.attributes.insert("source", Value::Constant("RTS_STATIC_DEVICE".into()));
            }
        }
        Some(_) => routes
            .attributes
            .extend([("gw", Value::Ip(channel.family.unspecified())), ("ifname", Value::Text("".into()))]),
        None => {
            flows.notes.add(&origin, "left out, as it has no next hop that crowfly can use");
            return Ok(None);
        }
    }
    let own = syntax::body(cursor.group("{").unwrap_or_default())?;
    cursor.end()?;
    let start = Path::new(Condition::of(Field::Prefix, [Item::exactly(prefix)]));
    let paths = flows.walker(&routes).block(&own, vec![start])?;
    Ok(Some(Route { prefix, targets, source: flows.import(routes, paths, channel)?, origin }))
}

fn next_hops<'a>(cursor: &mut Cursor<'a>, flows: &Flows<'_, 'a>) -> Outcome<Vec<Target>> {
    let (mut targets, symbols) = (Vec::new(), flows.symbols);
    cursor.eat("multipath");
    while cursor.eat("via") {
        let (gateway, mut interface) = match symbols.value(cursor)? {
            Value::Ip(gateway) => (Some(gateway), None),
            Value::Text(name) => (None, Some(name.to_string())),
            _ => return Err(cursor.refuse("`via` needs an address, or an interface in quotes")),
        };
        while let Some(word) = cursor.eat_any(&["%", "dev", "weight", "onlink", "bfd", "mpls"]) {
            match word {
                "%" | "dev" => {
                    interface = Some(
                        cursor.next().ok_or_else(|| cursor.refuse("an interface is missing"))?.token.text.to_string(),
                    )
                }
                "weight" if symbols.number(cursor)? == 1 => {}
                "weight" => {
                    flows.notes.add(&cursor.origin(), "the weights are left out: crowfly shares the route equally")
                }
                "mpls" => return Ok(Vec::new()),
                _ => {
                    if cursor.eat_any(&["yes", "on", "no", "off"]).is_none_or(|it| matches!(it, "yes" | "on"))
                        && word == "bfd"
                    {
                        flows.notes.add(&cursor.origin(), "BFD is left out: the route counts while its link is up");
                    }
                }
            }
        }
        targets.push(Target::Via { gateway, interface });
    }
    if targets.is_empty() { cursor.end().map(|()| targets) } else { Ok(targets) }
}
