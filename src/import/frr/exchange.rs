//! Turns `redistribute`, `default-information`, distribute lists and the filters of areas into crowfly's keys.

use super::lines::{Line, after};
use super::lists::{ListKind, Lists};
use super::ports::Ports;
use super::process::Process;
use super::route_maps::{Context, Purpose, RouteMaps};
use crate::config::Version;
use crate::import::document::Settings;
use crate::import::interface::area_name;
use crate::import::notes::Notes;
use crate::import::policy::{
    Budget, Changes, Condition, Field, Item, Metric, Rule, both, permits_any, simplify, within,
};
use crate::import::router::Router;
use crate::import::source::{Origin, Outcome};
use crate::net::Family;

const EXTERNAL_METRIC: u32 = 20;
/// The protocols whose routes crowfly finds in the kernel, with their `proto` there.
const OTHER_PROTOCOLS: [(&str, u32); 5] = [("bgp", 186), ("isis", 187), ("rip", 189), ("eigrp", 192), ("babel", 42)];

pub struct Exchange<'e, 'a> {
    pub process: &'e Process<'a>,
    /// Among the router's instances, which are in the order of `processes`.
    pub place: usize,
    pub processes: &'e [Process<'a>],
    pub lists: &'e Lists<'a>,
    pub maps: &'e RouteMaps<'a>,
    pub ports: &'e Ports,
    pub is_ios: bool,
    /// IOS 16 and later redistribute subnets without being told.
    pub implies_subnets: bool,
    pub notes: &'e Notes,
    pub budget: &'e Budget,
}

fn all(changes: Changes) -> Vec<Rule> {
    vec![Rule::permit_all(changes)]
}

/// A line's words without the name of its route map, which may be a keyword such as `TAG`.
fn options(line: &Line) -> Vec<&str> {
    let mut words = line.words();
    let name = words.iter().position(|word| *word == "route-map").map(|at| at + 1).filter(|at| *at < words.len());
    name.map(|at| words.remove(at));
    words
}

fn is_always(line: &Line) -> bool {
    options(line).iter().any(|word| word.len() > 1 && "always".starts_with(word))
}

/// That of a `default-information` line, before any route map.
pub fn default_metric(line: &Line, is_ios: bool) -> Outcome<u32> {
    after(&options(line), "metric").map_or(Ok(if is_ios || is_always(line) { 1 } else { 10 }), |it| line.number(it))
}

impl<'a> Exchange<'_, 'a> {
    fn family(&self) -> Family {
        self.process.version.family()
    }

    fn route_map(&self, name: &str, line: &Line, purpose: Purpose) -> Outcome<Vec<Rule>> {
        let Self { lists, ports, is_ios, notes, budget, .. } = *self;
        self.maps.rules(
            line.typed(name),
            &line.origin,
            &Context { lists, family: self.family(), purpose, is_ios, ports, notes, budget },
        )
    }

    fn list(&self, kind: ListKind, name: &str, origin: &Origin) -> Outcome<Vec<Rule>> {
        simplify(self.lists.rules((kind, self.family(), name), origin, self.notes)?.unwrap_or_default(), self.budget)
    }

    /// The rules of the distribute lists of one direction. `source` is that of the routes that go out.
    fn distributed(&self, direction: &str, source: &'static str) -> Outcome<Vec<Rule>> {
        let mut rules = all(Changes::default());
        for line in &self.process.distribute_lists {
            let words = line.words();
            let Some(at) = words.iter().rposition(|word| ["in", "out"].contains(word)) else {
                return Err(line.origin.refuse("this needs `in` or `out`"));
            };
            let (filter, scope) = (&words[1..at], &words[at + 1..]);
            let is_source = |word: &str| {
                ["connected", "static", "kernel", "ospf"].contains(&word)
                    || OTHER_PROTOCOLS.iter().any(|it| word.starts_with(it.0))
            };
            if words[at] != direction
                || (direction == "out"
                    && scope.first().is_some_and(|word| is_source(word) && !word.starts_with(source)))
            {
                continue;
            }
            let mut own = match filter {
                ["prefix" | "prefix-list", name] => self.list(ListKind::Prefixes, line.typed(name), &line.origin)?,
                ["route-map", name] => self.route_map(
                    name,
                    line,
                    if direction == "in" { Purpose::Install } else { Purpose::Advertise(source) },
                )?,
                [name] => self.list(ListKind::Access, line.typed(name), &line.origin)?,
                _ => {
                    self.notes.add(&line.origin, "crowfly cannot match this, so the routes that reach it are denied");
                    Vec::new()
                }
            };
            if direction == "in" && !scope.is_empty() {
                let by_it = Condition::names(Field::Interface, [&*self.ports.linux_name(&line.typed_all(scope, ""))]);
                own = [within(&by_it, &own, self.budget)?, all(Changes::default())].concat();
            }
            rules = both(&rules, &own, self.budget)?;
        }
        Ok(rules)
    }

    /// The values that a line gives its externals.
    fn values(&self, line: &Line, metric: Metric) -> Outcome<Changes> {
        let words = options(line);
        let number = |keyword| match (words.contains(&keyword), after(&words, keyword)) {
            (false, _) => Ok(None),
            (true, word) => line.number(word.unwrap_or_default()).map(Some),
        };
        let metric_type = match number("metric-type")? {
            kind @ (None | Some(1 | 2)) => kind.map(|kind| kind as u8),
            _ => return Err(line.origin.refuse("the metric's type is 1 or 2")),
        };
        Ok(Changes {
            metric: Some(number("metric")?.map_or(metric, Metric::Fixed)),
            metric_type,
            tag: number("tag")?,
            ..Changes::default()
        })
    }

    fn redistributed(&self, line: &Line, source: &'static str) -> Outcome<Vec<Rule>> {
        let words = options(line);
        let metric = match (self.is_ios, source, self.process.default_metric) {
            (true, "connected", _) => Metric::Fixed(EXTERNAL_METRIC),
            (.., Some(metric)) => Metric::Fixed(metric),
            (true, "bgp", _) => Metric::Fixed(1),
            (true, "ospf", _) => Metric::Own(0),
            _ => Metric::Fixed(EXTERNAL_METRIC),
        };
        let mut first = Rule::permit_all(self.values(line, metric)?);
        let has_subnets = words.iter().any(|word| word.len() > 2 && "subnets".starts_with(word));
        if self.is_ios && self.process.version == Version::Two && !self.implies_subnets && !has_subnets {
            let class = |(prefix, longest): (&str, u8)| Item::prefixes(prefix.parse().ok()?, 0, longest);
            first.when = Condition::of(
                Field::Prefix,
                [("0.0.0.0/1", 8), ("128.0.0.0/2", 16), ("192.0.0.0/3", 24)].into_iter().filter_map(class),
            );
            self.notes.add(&line.origin, "without `subnets` only classful networks are advertised, as before IOS XE 16: add it if your router had no such limit");
        }
        if let Some(at) = words.iter().position(|word| *word == "match") {
            let has = |number| words[at..].windows(2).any(|pair| pair[0].ends_with("external") && pair[1] == number);
            let is_bare = words[at..].contains(&"external") && !has("1") && !has("2");
            let wanted = [
                ("intra-area", words.contains(&"internal")),
                ("inter-area", words.contains(&"internal")),
                ("external-1", has("1") || is_bare),
                ("external-2", has("2") || is_bare),
            ];
            first
                .when
                .0
                .extend(Condition::names(Field::RouteType, wanted.into_iter().filter(|it| it.1).map(|it| it.0)).0);
        }
        if words.contains(&"nssa-only") {
            self.notes.add(
                &line.origin,
                "left out, so that these routes stay in the NSSA: add the source with `nssa-only: true`",
            );
            return Ok(Vec::new());
        }
        let rules = both(&[first], &self.distributed("out", source)?, self.budget)?;
        match (words.contains(&"route-map"), after(&line.words(), "route-map")) {
            (false, _) => Ok(rules),
            (true, Some(name)) => both(&rules, &self.route_map(name, line, Purpose::Advertise(source))?, self.budget),
            (true, None) => Err(line.origin.refuse("this needs the name of a route map")),
        }
    }

    pub fn redistribute(&self, router: &mut Router) -> Outcome<()> {
        let (mut section, mut by_protocol, mut of_kernel, mut kernel_line) =
            (Settings::default(), Vec::new(), None, None);
        let mut write = |section: &mut Settings, key: &str, rules, line: &Line| -> Outcome<()> {
            let name =
                after(&line.words(), "route-map").map_or(format!("from-{key}"), |name| line.typed(name).to_owned());
            let node = router.policies.redistribution(&name, rules, self.family(), &line.origin, self.budget)?;
            section.0.extend(node.map(|node| (key.to_owned(), node)));
            Ok(())
        };
        let of_protocols =
            |numbers: &[u32]| Condition::of(Field::KernelProtocol, numbers.iter().map(|it| Item::Numbers(*it, *it)));
        for line in self.process.redistributions.values() {
            let words = line.words();
            let other = self.processes.iter().position(|other| {
                other.version.family() == self.family() && other.id.as_deref() == words.get(2).copied()
            });
            match (words[1], OTHER_PROTOCOLS.iter().find(|it| words[1].starts_with(it.0)), other) {
                ("connected", ..) => write(&mut section, "connected", self.redistributed(line, "connected")?, line)?,
                ("static", ..) => write(&mut section, "static", self.redistributed(line, "static")?, line)?,
                ("kernel", ..) => {
                    (of_kernel, kernel_line) = (Some(self.redistributed(line, "kernel")?), kernel_line.or(Some(line)))
                }
                (_, Some((name, number)), _) => {
                    by_protocol.extend(within(
                        &of_protocols(&[*number]),
                        &self.redistributed(line, name)?,
                        self.budget,
                    )?);
                    kernel_line = kernel_line.or(Some(line));
                }
                ("ospf" | "ospfv3", _, Some(other)) if other != self.place => {
                    self.notes.add(&line.origin, "routes from another process get crowfly's own tag unless one is set, and their metrics may differ: compare them");
                    write(
                        section.section("instances"),
                        &router.instances[other].name,
                        self.redistributed(line, "ospf")?,
                        line,
                    )?;
                }
                _ => self.notes.add(&line.origin, "left out, as crowfly has no such source of routes"),
            }
        }
        if let Some(rules) = of_kernel {
            // FRR's `kernel` does not cover what its own daemons put there.
            by_protocol.push(Rule { when: of_protocols(&OTHER_PROTOCOLS.map(|it| it.1)), ..Rule::deny_all(None) });
            by_protocol.extend(rules);
        }
        kernel_line.map_or(Ok(()), |line| write(&mut section, "kernel", by_protocol, line))?;
        if !section.is_empty() {
            router.instances[self.place].settings.section("redistribute").extend(section);
        }
        Ok(())
    }

    pub fn default_route(&self, router: &mut Router) -> Outcome<()> {
        let Some(line) = &self.process.default_information else { return Ok(()) };
        let words = line.words();
        let always = is_always(line);
        let mut values = self.values(line, Metric::Fixed(default_metric(line, self.is_ios)?))?;
        // IOS tags its default with the number of the process.
        values.tag = self.process.id.as_ref().filter(|_| self.is_ios).and_then(|id| id.parse().ok());
        let (mut rules, name) = (all(values), after(&words, "route-map"));
        if let Some(name) = name {
            rules = both(&rules, &self.route_map(name, line, Purpose::Advertise("default"))?, self.budget)?;
        }
        let is_conditional = rules.iter().any(|rule| !rule.when.0.is_empty());
        if is_conditional {
            self.notes.add(&line.origin, "the default is advertised while crowfly uses any route that the route map permits: check that this is the condition that you want");
        }
        if permits_any(&rules) {
            let node = router.policies.default_route(
                name.map_or("", |name| line.typed(name)),
                rules,
                always && !is_conditional,
                &line.origin,
            );
            router.instances[self.place].settings.put("default-route", node);
        }
        Ok(())
    }

    /// `zebra` is the line `ip protocol ospf route-map …`.
    pub fn install(&self, zebra: Option<&'a Line>, is_border: bool, router: &mut Router) -> Outcome<()> {
        let inward = self.process.distribute_lists.iter().copied().find(|line| line.words().contains(&"in"));
        let mut rules = self.distributed("in", "")?;
        let name = zebra.and_then(|line| after(&line.words(), "route-map").map(|name| (line.typed(name), line)));
        if let Some((name, line)) = name {
            rules = both(&rules, &self.route_map(name, line, Purpose::Install)?, self.budget)?;
        }
        if let Some(line) = self.process.distances {
            let mut by_type = Vec::new();
            for (keyword, types) in [
                ("intra-area", &["intra-area"][..]),
                ("inter-area", &["inter-area"]),
                ("external", &["external-1", "external-2"]),
            ] {
                let Some(distance) = after(&line.words(), keyword) else { continue };
                let changes = Changes {
                    distance: Some(line.parse::<u8>(distance, "a distance from 1 to 255")?.clamp(1, 253)),
                    ..Changes::default()
                };
                let permit = Some(changes).filter(|_| distance != "255");
                by_type.push(Rule {
                    when: Condition::names(Field::RouteType, types.iter().copied()),
                    permit,
                    origin: Some(line.origin.clone()),
                });
            }
            rules = both(&rules, &[by_type, all(Changes::default())].concat(), self.budget)?;
        }
        if let Some(line) = zebra.or(inward).or(self.process.distances) {
            router.install(self.place, name.map_or("learned", |it| it.0), &rules, &line.origin, is_border)?;
        }
        Ok(())
    }

    pub fn area_filters(&self, router: &mut Router) -> Outcome<()> {
        for (id, area) in &self.process.areas {
            for key in ["summaries-in", "summaries-out"] {
                let (mut rules, mut named) = (all(Changes::default()), None);
                for ((_, kind), (name, origin)) in area.filters.iter().filter(|((own, _), _)| *own == key) {
                    (rules, named) =
                        (both(&rules, &self.list(*kind, name, origin)?, self.budget)?, Some((name, origin)));
                }
                if let Some((name, origin)) = named {
                    let section = router.instances[self.place].settings.section("areas").section(&area_name(*id));
                    router.policies.attach(section, key, name, &rules, origin);
                }
            }
        }
        Ok(())
    }
}
