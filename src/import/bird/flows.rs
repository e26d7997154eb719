//! Follows a protocol's routes through its import filter, any pipes, and another protocol's export filter.

use super::protocol::{Channel, Filter, Protocol};
use super::symbols::Symbols;
use super::value::Value;
use super::walk::{Flow, Path, Routes, Walker};
use crate::import::notes::Notes;
use crate::import::policy::{Budget, Changes, Condition, Field, Metric, Rule, either, simplify};
use crate::import::source::{Origin, Outcome};
use crate::net::Family;
use std::cell::RefCell;
use std::collections::{BTreeMap, HashMap};
use std::rc::Rc;

pub const OSPF_PREFERENCE: u32 = 150;
pub const STATIC_PREFERENCE: u32 = 200;
pub const KERNEL_PREFERENCE: u32 = 10;
const EXTERNAL_METRIC: u32 = 10_000;
/// In a row, from one table to another.
const MOST_PIPES: usize = 8;

/// The highest preference wins, and the lowest distance. OSPF's 150 becomes its usual 110.
pub fn distance(preference: u32, origin: &Origin, notes: &Notes) -> u8 {
    let within = preference.clamp(7, 259);
    if within != preference {
        notes.add(
            origin,
            format!("its preference of {preference} counts as {within}, since distances go from 1 to 253"),
        );
    }
    (260 - within) as u8
}

/// An OSPF protocol.
pub struct Speaker<'f, 'a> {
    /// Among the router's instances.
    pub place: usize,
    pub protocol: &'f Protocol<'a>,
    pub channel: &'f Channel<'a>,
    pub is_border: bool,
    pub is_in_stub: bool,
    pub has_ranges: bool,
    pub nssa: Option<Origin>,
}

/// One direction of a pipe.
struct Pipe<'f, 'a> {
    from: &'a str,
    to: &'a str,
    filter: &'f Filter<'a>,
}

/// Each is the pipes, by their places, that lead from one table to another.
type Ways = Rc<Vec<Vec<usize>>>;

pub struct Flows<'f, 'a> {
    pub protocols: &'f [Protocol<'a>],
    pub symbols: &'f Symbols<'a>,
    pub notes: &'f Notes,
    pub is_bird_1: bool,
    pipes: Vec<Pipe<'f, 'a>>,
    ways: RefCell<HashMap<(&'a str, &'a str), Ways>>,
}

/// A protocol's routes of one family, as they stand in its table.
pub struct Source<'a> {
    routes: Routes,
    table: &'a str,
    pub paths: Vec<Path>,
}

impl<'f, 'a> Flows<'f, 'a> {
    pub fn new(
        protocols: &'f [Protocol<'a>],
        symbols: &'f Symbols<'a>,
        notes: &'f Notes,
        is_bird_1: bool,
    ) -> Outcome<Self> {
        let mut pipes = Vec::new();
        for pipe in protocols.iter().filter(|protocol| protocol.kind == "pipe") {
            let mut peer = None;
            for mut statement in pipe.statements.iter().copied() {
                if statement.eat("peer table") {
                    peer = Some(statement.name()?);
                    statement.end()?;
                } else if !statement.eat("mode transparent") {
                    notes.unknown(&statement.origin());
                }
            }
            let (Some(peer), Some(own)) = (peer, pipe.channels.first()) else {
                return Err(pipe.origin.refuse("a pipe needs a `peer table`"));
            };
            pipes.push(Pipe { from: own.table, to: peer, filter: &own.export.0 });
            pipes.push(Pipe { from: peer, to: own.table, filter: &own.import.0 });
        }
        pipes.retain(|pipe| !matches!(pipe.filter, Filter::None));
        Ok(Self { protocols, symbols, notes, is_bird_1, pipes, ways: RefCell::default() })
    }

    /// The protocols of some kinds, each with its channel of a family.
    pub fn channels(
        &self,
        family: Family,
        is_wanted: impl Fn(&str) -> bool,
    ) -> impl Iterator<Item = (&'f Protocol<'a>, &'f Channel<'a>)> {
        let protocols = self.protocols.iter().filter(move |protocol| is_wanted(&protocol.kind));
        protocols.filter_map(move |protocol| Some((protocol, protocol.channels.iter().find(|it| it.family == family)?)))
    }

    pub fn walker<'w>(&'w self, routes: &'w Routes) -> Walker<'w, 'a> {
        Walker { symbols: self.symbols, notes: self.notes, routes, depth: 0.into() }
    }

    /// What a filter can see of a protocol's routes.
    pub fn routes(&self, protocol: &Protocol<'a>, channel: &Channel<'a>) -> Routes {
        let constant = |name: &str| Value::Constant(name.into());
        let mut attributes = BTreeMap::from([
            ("net", Value::Field(Field::Prefix)),
            ("ifname", Value::Field(Field::Interface)),
            ("gw", Value::Field(Field::NextHop)),
            ("proto", Value::Text(protocol.name.as_str().into())),
            ("scope", constant("SCOPE_UNIVERSE")),
        ]);
        let (source, preference) = match protocol.kind.as_str() {
            "ospf" => {
                attributes.extend([
                    ("dest", constant("RTD_UNICAST")),
                    ("ospf_tag", Value::Field(Field::Tag)),
                    ("ospf_router_id", Value::Field(Field::AdvertisingRouter)),
                    ("ospf_metric1", Value::Unknown),
                    ("ospf_metric2", Value::Unknown),
                ]);
                (Value::Field(Field::RouteType), Some(OSPF_PREFERENCE))
            }
            "kernel" => {
                attributes
                    .extend([("krt_source", Value::Field(Field::KernelProtocol)), ("krt_metric", Value::OwnMetric(0))]);
                attributes
                    .extend(["krt_prefsrc", "krt_realm", "krt_scope", "krt_mtu"].map(|name| (name, Value::Unknown)));
                (constant("RTS_INHERIT"), Some(KERNEL_PREFERENCE))
            }
            "direct" => {
                attributes.insert("dest", constant(if self.is_bird_1 { "RTD_DEVICE" } else { "RTD_UNICAST" }));
                (constant("RTS_DEVICE"), Some(240))
            }
            "static" => (constant("RTS_STATIC"), Some(STATIC_PREFERENCE)),
            other => (constant(&format!("RTS_{}", other.to_ascii_uppercase())), None),
        };
        attributes.extend([
            ("source", source),
            ("preference", channel.preference.or(preference).map_or(Value::Unknown, Value::Int)),
        ]);
        Routes { family: channel.family, attributes, are_foreign: preference.is_none() }
    }

    pub fn import(&self, routes: Routes, paths: Vec<Path>, channel: &Channel<'a>) -> Outcome<Source<'a>> {
        Ok(Source { paths: self.pass(&routes, paths, &channel.import.0)?, routes, table: channel.table })
    }

    /// All the routes of a protocol that has any.
    pub fn source(&self, protocol: &Protocol<'a>, channel: &Channel<'a>) -> Outcome<Source<'a>> {
        self.import(self.routes(protocol, channel), vec![Path::new(Condition::default())], channel)
    }

    fn pass(&self, routes: &Routes, paths: Vec<Path>, filter: &Filter<'a>) -> Outcome<Vec<Path>> {
        match filter {
            Filter::All => Ok(paths),
            Filter::None => Ok(paths.into_iter().map(|path| Path { flow: Flow::Rejected, ..path }).collect()),
            Filter::Rules(filter, _) => self.walker(routes).filter(filter, paths),
        }
    }

    /// Which routes of a source reach a channel's protocol. `changes` reads what the filters have set.
    pub fn deliver(
        &self,
        source: &Source<'a>,
        to: &Channel<'a>,
        changes: impl Fn(&Path) -> Changes,
    ) -> Outcome<Vec<Rule>> {
        let mut delivered: Option<Vec<Rule>> = None;
        for way in self.ways(source.table, to.table)?.iter() {
            self.symbols.budget.spend(source.paths.len() * Budget::STEP)?;
            let mut filters = way.iter().map(|pipe| self.pipes[*pipe].filter).chain([&to.export.0]);
            let paths =
                filters.try_fold(source.paths.clone(), |paths, filter| self.pass(&source.routes, paths, filter))?;
            let rule = |path: Path| Rule {
                permit: (path.flow == Flow::Running).then(|| changes(&path)),
                when: path.when,
                origin: path.origin,
            };
            let rules = simplify(paths.into_iter().map(rule).collect(), self.symbols.budget)?;
            delivered = Some(match delivered {
                Some(earlier) => either(&earlier, &rules, self.symbols.budget)?,
                None => rules,
            });
        }
        Ok(delivered.unwrap_or_default())
    }

    /// Whether routes get from one protocol to another, if the filters let them.
    pub fn leads(&self, from: &Channel<'a>, to: &Channel<'a>) -> bool {
        !matches!(to.export.0, Filter::None) && self.ways(from.table, to.table).is_ok_and(|ways| !ways.is_empty())
    }

    fn ways(&self, from: &'a str, to: &'a str) -> Outcome<Ways> {
        if let Some(known) = self.ways.borrow().get(&(from, to)) {
            return Ok(known.clone());
        }
        let (mut found, mut open) = (Vec::new(), std::collections::VecDeque::from([Vec::<usize>::new()]));
        while let Some(way) = open.pop_front() {
            let at = way.last().map_or(from, |pipe| self.pipes[*pipe].to);
            if at == to {
                found.push(way);
                continue;
            }
            let is_new = |table| table != from && way.iter().all(|pipe| self.pipes[*pipe].to != table);
            let onward = self
                .pipes
                .iter()
                .enumerate()
                .filter(|(_, pipe)| way.len() < MOST_PIPES && pipe.from == at && is_new(pipe.to));
            let before = open.len();
            open.extend(onward.map(|(place, _)| [&way[..], &[place]].concat()));
            self.symbols.budget.spend(self.pipes.len() + (open.len() - before) * 10 * Budget::STEP)?;
        }
        Ok(self.ways.borrow_mut().entry((from, to)).or_insert(found.into()).clone())
    }

    /// The external that OSPF makes of a route.
    pub fn external(&self, path: &Path) -> Changes {
        let metric = |name: &str| match path.assigned.get(name)? {
            Value::Int(metric) => Some(Metric::Fixed(*metric)),
            Value::OwnMetric(added) => Some(Metric::Own(*added)),
            _ => None,
        };
        let (metric, metric_type) = match (metric("ospf_metric1"), metric("ospf_metric2")) {
            (Some(first), second) if second.is_none() || self.is_bird_1 => (first, 1),
            // With both, BIRD 2 takes the route for one that has come through another OSPF, and adds 1.
            (Some(first), Some(Metric::Fixed(second))) if first != Metric::Fixed(0) => {
                (Metric::Fixed(second.saturating_add(1)), 2)
            }
            (_, second) => (second.unwrap_or(Metric::Fixed(EXTERNAL_METRIC)), 2),
        };
        let tag = number(path, "ospf_tag").filter(|tag| *tag != 0);
        Changes { metric: Some(metric), metric_type: Some(metric_type), tag, ..Changes::default() }
    }

    /// The route that the kernel gets.
    pub fn installed(&self, path: &Path, origin: &Origin) -> Changes {
        Changes {
            distance: number(path, "preference")
                .map(|it| distance(it, path.origin.as_ref().unwrap_or(origin), self.notes)),
            preferred_source: path.assigned.get("krt_prefsrc").and_then(Value::address),
            ..Changes::default()
        }
    }
}

pub fn number(path: &Path, attribute: &str) -> Option<u32> {
    if let Value::Int(number) = path.assigned.get(attribute)? { Some(*number) } else { None }
}
