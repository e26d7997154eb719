//! Turns the flow of BIRD's routes into `install`, `redistribute` and `default-route`.

use super::flows::{Flows, KERNEL_PREFERENCE, OSPF_PREFERENCE, Speaker, distance};
use super::protocol::{Channel, Filter, Protocol};
use super::selection::Selection;
use super::statics::{self, Exports};
use super::walk::Path;
use crate::import::policy::{
    Changes, Condition, Field, Item, Metric, Rule, both, either, permits_any, simplify, within,
};
use crate::import::router::Router;
use crate::import::source::{Origin, Outcome};
use crate::net::Family;

const MAIN_TABLE: u32 = 254;
/// The `proto` of BIRD's routes in the kernel.
const BIRD: u32 = 12;
const BIRD_2_METRIC: u32 = 32;
/// The protocols that stay with BIRD, each with its default preference.
const FOREIGN: [(&str, u32); 3] = [("bgp", 100), ("rip", 120), ("babel", 130)];
const OSPF_TYPES: [&str; 4] = ["intra-area", "inter-area", "external-1", "external-2"];

struct Kernel<'f, 'a> {
    protocol: &'f Protocol<'a>,
    channel: &'f Channel<'a>,
    table: u32,
    table_origin: Origin,
    learns: bool,
    /// That of its routes in the kernel.
    metric: u32,
}

impl<'f, 'a> Kernel<'f, 'a> {
    fn read(protocol: &'f Protocol<'a>, channel: &'f Channel<'a>, flows: &Flows<'f, 'a>) -> Outcome<Self> {
        let (table_origin, metric) = (protocol.origin.clone(), if flows.is_bird_1 { 0 } else { BIRD_2_METRIC });
        let mut kernel = Self { protocol, channel, table: MAIN_TABLE, table_origin, learns: false, metric };
        for mut option in protocol.statements.iter().copied() {
            let origin = option.origin();
            match option.eat_any(&[
                "kernel table",
                "learn",
                "scan time",
                "metric",
                "persist",
                "graceful restart",
                "device routes",
                "merge paths",
                "netlink",
            ]) {
                Some("kernel table") => {
                    (kernel.table, kernel.table_origin) = (flows.symbols.last_number(&mut option)?, origin)
                }
                Some("learn") => kernel.learns = option.eat("all") || flows.symbols.switch(&mut option)?,
                Some("scan time") => _ = flows.symbols.last_number(&mut option)?,
                Some("metric") => {
                    kernel.metric = flows.symbols.last_number(&mut option)?;
                    flows.notes.add(
                        &origin,
                        "crowfly's routes have metric 24 in the kernel, but beat and lose to the same ones",
                    );
                }
                // crowfly does these by itself.
                Some("persist" | "graceful restart" | "device routes") => _ = flows.symbols.switch(&mut option)?,
                Some(_) => {}
                None => flows.notes.unknown(&origin),
            }
        }
        Ok(kernel)
    }
}

pub fn translate<'f, 'a>(
    flows: &Flows<'f, 'a>,
    speakers: &[Speaker<'f, 'a>],
    is_vrf: bool,
    router: &mut Router,
) -> Outcome<()> {
    let of_family = |family| flows.channels(family, |kind| kind == "kernel");
    let kernels = of_family(Family::Ipv4)
        .chain(of_family(Family::Ipv6))
        .map(|(protocol, channel)| Kernel::read(protocol, channel, flows));
    let mut kernels = kernels.collect::<Outcome<Vec<_>>>()?;
    let mut installs = Vec::new();
    for speaker in speakers {
        let source = flows.source(speaker.protocol, speaker.channel)?;
        for kernel in kernels.iter().filter(|kernel| kernel.channel.family == speaker.channel.family) {
            let rules =
                flows.deliver(&source, kernel.channel, |path| flows.installed(path, &speaker.protocol.origin))?;
            if permits_any(&rules) {
                installs.push((speaker.place, kernel.table, rules, kernel.channel, kernel.table_origin.clone()));
            }
        }
    }
    let chosen = installs.iter().min_by_key(|(_, table, ..)| *table != MAIN_TABLE);
    let table = chosen.map_or(MAIN_TABLE, |(_, table, ..)| *table);
    if let Some((.., origin)) = chosen.filter(|_| table != MAIN_TABLE && !is_vrf) {
        router.top.section("kernel").set("table", table, origin);
    }
    for (.., origin) in installs.iter().filter(|(_, other, ..)| *other != table) {
        flows.notes.add(origin, format!("this table gets no routes, as crowfly serves only table {table}"));
    }
    let others = Vec::from_iter(kernels.extract_if(.., |kernel| kernel.table != table));
    speakers.first().into_iter().for_each(|first| set_distances(flows, first, &kernels, router));
    let exports = statics::translate(flows, speakers, &Vec::from_iter(kernels.iter().map(|it| it.channel)), router)?;
    for (speaker, exports) in speakers.iter().zip(exports) {
        match installs.iter().find(|(place, other, ..)| (*place, *other) == (speaker.place, table)) {
            Some((_, _, rules, kernel, _)) => {
                let filters = [&speaker.channel.import, &kernel.export];
                let (filter, origin) =
                    filters.into_iter().find(|it| !matches!(it.0, Filter::All)).unwrap_or(&kernel.export);
                router.install(speaker.place, name_of(filter, "learned"), rules, origin, speaker.is_border)?;
            }
            None => {
                let origin = &speaker.protocol.origin;
                let mut own = kernels.iter().filter(|it| it.channel.family == speaker.channel.family);
                // Otherwise it is the filters that let nothing through.
                if !own.any(|it| flows.leads(speaker.channel, it.channel)) {
                    flows.notes.add(origin, "no kernel protocol puts its routes in crowfly's table, so crowfly uses none: remove `install` to use them");
                }
                router.install(speaker.place, "nothing", &[], origin, speaker.is_border)?;
            }
        }
        if !speaker.is_in_stub && !matches!(speaker.channel.export.0, Filter::None) {
            let mut export = Export { flows, speaker, router, defaults: Vec::new() };
            export.connected()?;
            let is_always = export.statics(exports)?;
            export.kernel(&kernels, &others)?;
            export.instances(speakers)?;
            export.default_route(is_always)?;
            if let Some(nssa) =
                speaker.nssa.as_ref().filter(|_| router.instances[speaker.place].settings.has("redistribute"))
            {
                flows
                    .notes
                    .add(nssa, "crowfly also sends the routes that it redistributes into the NSSA, which BIRD did not");
            }
        }
    }
    Ok(())
}

/// BIRD chooses among its own routes by preference. Linux then chooses between that route and another program's, by metric.
fn set_distances(flows: &Flows<'_, '_>, ospf: &Speaker<'_, '_>, kernels: &[Kernel<'_, '_>], router: &mut Router) {
    let learner = kernels.iter().find(|kernel| kernel.learns);
    let learned = learner.and_then(|kernel| kernel.channel.preference).unwrap_or(KERNEL_PREFERENCE);
    let mut foreign = Vec::new();
    for (kind, usual) in FOREIGN {
        let channels = flows.channels(ospf.channel.family, move |other| other == kind);
        foreign.extend(channels.map(|(protocol, channel)| (channel.preference.unwrap_or(usual), &protocol.origin)));
    }
    let (distances, own) = (router.top.section("distances"), ospf.channel.preference.unwrap_or(OSPF_PREFERENCE));
    if let Some((preference, origin)) = foreign.iter().filter(|(preference, _)| *preference > own).max() {
        flows.notes.add(origin, "as its routes beat OSPF's, so does every other route in the kernel, such as DHCP's");
        return distances.set("kernel", distance(*preference, origin, flows.notes), *origin);
    }
    let origin = learner.map_or(&ospf.protocol.origin, |it| &it.protocol.origin);
    distances.set("kernel", distance(learned, origin, flows.notes), "in BIRD, OSPF beats the routes of DHCP and BGP");
    // At metric 0 BIRD cannot add its route beside another, but its BGP's routes would then beat OSPF's too.
    let limit = kernels.iter().map(|kernel| kernel.metric.max(foreign.is_empty().into())).min();
    if let Some(limit) = limit.filter(|limit| *limit > 0) {
        distances.set("kernel-wins-below-metric", limit, "but Linux prefers these to BIRD's");
    }
}

fn name_of<'n>(filter: &Filter<'n>, otherwise: &'n str) -> &'n str {
    if let Filter::Rules(_, Some(name)) = filter { name } else { otherwise }
}

/// What one OSPF protocol advertises.
struct Export<'e, 'f, 'a> {
    flows: &'e Flows<'f, 'a>,
    speaker: &'e Speaker<'f, 'a>,
    router: &'e mut Router,
    /// For the default routes of the sources so far.
    defaults: Vec<Rule>,
}

impl<'f, 'a> Export<'_, 'f, 'a> {
    fn family(&self) -> Family {
        self.speaker.channel.family
    }

    fn rules_of(&self, protocol: &Protocol<'a>, channel: &Channel<'a>) -> Outcome<Vec<Rule>> {
        self.flows
            .deliver(&self.flows.source(protocol, channel)?, self.speaker.channel, |path| self.flows.external(path))
    }

    /// `keys` lead to the source's section under `redistribute`.
    fn write(&mut self, keys: &[&str], rules: Vec<Rule>) -> Outcome<()> {
        let [parents @ .., key] = keys else { return Ok(()) };
        let (filter, origin) = &self.speaker.channel.export;
        let name = format!("{:.16}-{key}", name_of(filter, "from"));
        if let Some(node) =
            self.router.policies.redistribution(&name, rules, self.family(), origin, self.flows.symbols.budget)?
        {
            let redistribute = self.router.instances[self.speaker.place].settings.section("redistribute");
            parents.iter().fold(redistribute, |section, parent| section.section(parent)).put(key, node);
        }
        Ok(())
    }

    fn add_defaults(&mut self, types: &[&str], rules: &[Rule]) -> Outcome<()> {
        let budget = self.flows.symbols.budget;
        let of_type = Condition::names(Field::RouteType, types.iter().copied());
        self.defaults.extend(within(&of_type, &Rule::for_default(rules, self.family(), budget)?, budget)?);
        Ok(())
    }

    fn connected(&mut self) -> Outcome<()> {
        let (flows, mut all) = (self.flows, Vec::new());
        for (protocol, channel) in flows.channels(self.family(), |kind| kind == "direct") {
            let mut selected: Option<Vec<Rule>> = None;
            for mut option in protocol.statements.iter().copied() {
                if option.eat("interface") {
                    let rules = Selection::read(&mut option, flows.symbols, flows.notes)?.rules(self.family());
                    selected = Some(either(&selected.unwrap_or_default(), &rules, flows.symbols.budget)?);
                    option.end()?;
                } else if !option.eat("check link") {
                    flows.notes.unknown(&option.origin());
                }
            }
            let selected = selected.unwrap_or_else(|| vec![Rule::permit_all(Changes::default())]);
            let own = both(&selected, &self.rules_of(protocol, channel)?, flows.symbols.budget)?;
            all = either(&all, &own, flows.symbols.budget)?;
        }
        if self.speaker.has_ranges && permits_any(&all) {
            let cause = "crowfly does not also redistribute an OSPF interface's network, so other areas get only the range that holds it";
            flows.notes.add(&self.speaker.channel.export.1, cause);
        }
        self.write(&["connected"], all)
    }

    /// Returns whether a default is advertised that the router does not use.
    fn statics(&mut self, mut exports: Exports) -> Outcome<bool> {
        let (default, is_always) = exports.default.take().unwrap_or_default();
        if is_always {
            self.defaults =
                vec![Rule::permit_all(default.into_iter().find_map(|rule| rule.permit).unwrap_or_default())];
        } else {
            self.add_defaults(&["static"], &default)?;
        }
        self.write(&["static"], exports.rules(self.flows.symbols.budget)?).map(|()| is_always)
    }

    /// The routes that BIRD learned from the kernel, and those of the protocols that stay with BIRD.
    fn kernel(&mut self, kernels: &[Kernel<'f, 'a>], other_tables: &[Kernel<'f, 'a>]) -> Outcome<()> {
        let (flows, family) = (self.flows, self.family());
        let budget = flows.symbols.budget;
        let is_foreign = |kind: &str| FOREIGN.iter().any(|it| it.0 == kind);
        let mut of_bird: Option<Vec<Rule>> = None;
        for (protocol, channel) in
            flows.channels(family, is_foreign).filter(|(_, channel)| !matches!(channel.import.0, Filter::None))
        {
            let own = self.rules_of(protocol, channel)?;
            let is_same = |earlier: &[Rule]| {
                earlier.iter().map(|it| (&it.when, &it.permit)).eq(own.iter().map(|it| (&it.when, &it.permit)))
            };
            of_bird = Some(match of_bird {
                Some(earlier) if is_same(&earlier) => earlier,
                Some(earlier) => {
                    let cause = "in the kernel BIRD's protocols look alike, so of their routes only those are advertised that this permits for all";
                    flows.notes.add(&self.speaker.channel.export.1, cause);
                    both(&own, &earlier, budget)?
                }
                None => own,
            });
        }
        let by_bird = Condition::of(Field::KernelProtocol, [Item::Numbers(BIRD, BIRD)]);
        let mut rules = within(&by_bird, &of_bird.unwrap_or_default(), budget)?;
        let learns = |kernel: &&Kernel<'_, '_>| kernel.learns && kernel.channel.family == family;
        if let Some(kernel) = kernels.iter().find(learns) {
            rules.extend(self.rules_of(kernel.protocol, kernel.channel)?);
        }
        for kernel in other_tables.iter().filter(learns) {
            if permits_any(&self.rules_of(kernel.protocol, kernel.channel)?) {
                flows.notes.add(
                    &kernel.table_origin,
                    "its routes are not advertised, as crowfly reads only the table that it serves",
                );
            }
        }
        self.add_defaults(&["kernel"], &rules)?;
        self.write(&["kernel"], rules)
    }

    fn instances(&mut self, speakers: &[Speaker<'f, 'a>]) -> Outcome<()> {
        let (flows, own) = (self.flows, self.speaker);
        for other in
            speakers.iter().filter(|other| other.place != own.place && other.channel.family == own.channel.family)
        {
            // Such a route has metrics already, which count unless a filter sets them.
            let kept = |path: &Path| match path.assigned.keys().any(|name| name.starts_with("ospf_metric")) {
                true => flows.external(path),
                false => Changes { metric: Some(Metric::Own(0)), metric_type: None, ..flows.external(path) },
            };
            let rules = flows.deliver(&flows.source(other.protocol, other.channel)?, own.channel, kept)?;
            if !permits_any(&rules) {
                continue;
            }
            flows.notes.add(
                &own.channel.export.1,
                "routes from another OSPF protocol get crowfly's own tag, and their metrics may differ: compare them",
            );
            let of_type = |kind| Rule::permit_all(Changes { metric_type: Some(kind), ..Changes::default() });
            let by_type = [Rule { when: Condition::names(Field::RouteType, ["external-2"]), ..of_type(2) }, of_type(1)];
            let rules = both(&by_type, &rules, flows.symbols.budget)?;
            self.add_defaults(&OSPF_TYPES, &rules)?;
            self.write(&["instances", &self.router.instances[other.place].name.clone()], rules)?;
        }
        Ok(())
    }

    fn default_route(self, is_always: bool) -> Outcome<()> {
        let rules = simplify(self.defaults, self.flows.symbols.budget)?;
        if permits_any(&rules) {
            let node =
                self.router.policies.default_route("has-default", rules, is_always, &self.speaker.channel.export.1);
            self.router.instances[self.speaker.place].settings.put("default-route", node);
        }
        Ok(())
    }
}
