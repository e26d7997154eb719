//! What has happened to the routes, the links and the configuration, and why, in bounded memory.
//!
//! Each kind of entry has its own room, so that the churn of a BGP table does not push out a lost adjacency.

use crate::net::{Family, IfIndex, Link, Links, Time};
use crate::ospf::News;
use crate::ospf::calc::Trigger;
use crate::rib::{Candidate, Source};
use ipnet::IpNet;
use serde::{Deserialize, Serialize};
use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::time::Duration;

const MOST_ORDERS: usize = 1000;
const MOST_EVENTS: usize = 4000;
const MOST_OWN_ROUTES: usize = 20_000;
const MOST_KERNEL_ROUTES: usize = 5000;
/// Two events that are so close are taken for cause and effect.
const MOMENT: Duration = Duration::from_millis(200);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Kind {
    Start,
    Config,
    Drain,
    Block,
    Link,
    Neighbor,
    /// What an SPF run has taken in.
    Network,
    Route,
}

#[derive(Clone, Debug)]
pub struct Event {
    pub at: Time,
    pub kind: Kind,
    pub text: Arc<str>,
    /// That of the routes which it concerns, unless it concerns both.
    pub family: Option<Family>,
    pub interface: Option<IfIndex>,
    pub prefix: Option<IpNet>,
}

impl Event {
    pub fn new(at: Time, kind: Kind, text: &str) -> Self {
        Self { at, kind, text: text.into(), family: None, interface: None, prefix: None }
    }
}

/// What has brought a route to the RIB.
#[derive(Clone, Copy)]
pub(super) enum Why {
    /// Its source has changed it.
    Source,
    Ospf(Trigger),
    /// A new policy, distance or drain applies.
    Review,
}

#[derive(Clone, Debug)]
pub enum Cause {
    Told(Arc<str>),
    Lsa(Trigger),
    /// The kernel's table has changed. The news of a link that caused it may come later.
    Kernel,
}

#[derive(Clone, Debug)]
pub struct RouteEvent {
    pub at: Time,
    pub prefix: IpNet,
    pub before: Option<Candidate>,
    pub after: Option<Candidate>,
    pub cause: Cause,
}

struct Ring<T, const MOST: usize> {
    entries: VecDeque<T>,
    has_lost: bool,
}

impl<T, const MOST: usize> Default for Ring<T, MOST> {
    fn default() -> Self {
        Self { entries: VecDeque::new(), has_lost: false }
    }
}

impl<T, const MOST: usize> Ring<T, MOST> {
    fn push(&mut self, entry: T) {
        if self.entries.len() == MOST {
            self.entries.pop_front();
            self.has_lost = true;
        }
        self.entries.push_back(entry);
    }

    /// The oldest entry, if there have been older ones.
    fn horizon(&self) -> Option<&T> {
        self.entries.front().filter(|_| self.has_lost)
    }
}

/// It keeps nothing until it is told of a [`Kind::Start`].
#[derive(Default)]
pub struct History {
    is_kept: bool,
    now: Time,
    orders: Ring<Event, MOST_ORDERS>,
    events: Ring<Event, MOST_EVENTS>,
    own_routes: Ring<RouteEvent, MOST_OWN_ROUTES>,
    kernel_routes: Ring<RouteEvent, MOST_KERNEL_ROUTES>,
    /// By an instance's slot, why its SPF last ran.
    spf_reasons: BTreeMap<u8, Arc<str>>,
    /// The last change of a link, of the file or of a drain.
    last_change: Option<Arc<str>>,
}

fn differences(old: Option<&Link>, new: Option<&Link>) -> Vec<String> {
    let (Some(old), Some(new)) = (old, new) else {
        return vec![if new.is_some() { "has appeared" } else { "is gone" }.to_owned()];
    };
    let lacking = |one: &Link, other: &Link, verb: &str| {
        let only = one.addresses.iter().filter(|it| !it.is_link_local() && !other.addresses.contains(it));
        Vec::from_iter(only.map(|address| format!("has {verb} the address {address}")))
    };
    let state = match (new.enabled, new.running) {
        _ if (old.enabled, old.running) == (new.enabled, new.running) => None,
        (_, true) => Some("is up"),
        (true, _) if old.running => Some("has lost its carrier"),
        (true, _) => None,
        (false, _) => Some("has been set down"),
    };
    let renamed = (old.name != new.name).then(|| format!("is the new name of {}", old.name));
    let mtu = (old.mtu != new.mtu).then(|| format!("has an MTU of {}", new.mtu));
    let addresses = [lacking(old, new, "lost"), lacking(new, old, "got")].into_iter().flatten();
    state.map(str::to_owned).into_iter().chain(renamed).chain(mtu).chain(addresses).collect()
}

impl History {
    pub(super) fn set_time(&mut self, now: Time) {
        self.now = now;
    }

    pub fn note(&mut self, event: Event) {
        self.is_kept |= event.kind == Kind::Start;
        if matches!(event.kind, Kind::Start | Kind::Config | Kind::Drain | Kind::Link) {
            self.last_change = Some(event.text.clone());
        }
        match event.kind {
            _ if !self.is_kept => {}
            Kind::Start | Kind::Config | Kind::Drain => self.orders.push(event),
            _ => self.events.push(event),
        }
    }

    /// Of those that the router `uses`.
    pub(super) fn note_links(&mut self, old: &Links, new: &Links, uses: impl Fn(&Link) -> bool) {
        let gone = old.values().filter(|link| self.is_kept && !new.contains_key(&link.index));
        let changed = new.values().filter(|link| self.is_kept && old.get(&link.index) != Some(link));
        for link in Vec::from_iter(gone.chain(changed)) {
            let (before, after) = (old.get(&link.index), new.get(&link.index));
            let found = differences(before, after);
            if before.into_iter().chain(after).any(&uses) && !found.is_empty() {
                let event = Event::new(self.now, Kind::Link, &format!("{} {}", link.name, found.join(", and ")));
                self.note(Event { interface: Some(link.index), ..event });
            }
        }
    }

    /// What happened on this router in the moment before a time: a change by the operator or of a link, or else of a neighbor.
    fn local_cause(&self, at: Time, family: Family) -> Option<&Event> {
        let recent = [&self.orders.entries, &self.events.entries]
            .into_iter()
            .flat_map(|ring| ring.iter().rev().take_while(|it| at - it.at <= MOMENT));
        let is_own =
            |it: &&Event| !matches!(it.kind, Kind::Network | Kind::Block) && it.family.is_none_or(|it| it == family);
        recent.filter(|it| it.at <= at).filter(is_own).max_by_key(|it| (it.kind != Kind::Neighbor, it.at))
    }

    pub(super) fn note_ospf(&mut self, (slot, family): (u8, Family), news: News) {
        let event = match news {
            _ if !self.is_kept => return,
            News::Adjacency(it) => {
                let text = format!("{}: neighbor {} is {}: {}", it.interface, it.router_id, it.to, it.cause);
                Event::new(it.at, Kind::Neighbor, &text)
            }
            News::Spf(reasons) => {
                let event = Event::new(self.now, Kind::Network, &reasons.to_string());
                let local = reasons.own_change.and_then(|at| self.local_cause(at, family));
                let whole = local.map_or(event.text.clone(), |local| format!("{}; {reasons}", local.text).into());
                self.spf_reasons.insert(slot, whole);
                event
            }
        };
        self.note(Event { family: Some(family), ..event });
    }

    /// `source` has changed the choice for a prefix.
    pub(super) fn note_route(
        &mut self,
        prefix: IpNet,
        [before, after]: [Option<&Candidate>; 2],
        source: Source,
        why: Why,
    ) {
        let is_alike = before.zip(after).is_some_and(|(old, new)| {
            let (old, new) = (&old.route, &new.route);
            (old.route_type, old.kernel_protocol, &old.path.target, old.path.cost)
                == (new.route_type, new.kernel_protocol, &new.path.target, new.path.cost)
        });
        if !self.is_kept || is_alike || before.into_iter().chain(after).any(|it| it.source == Source::Local) {
            return;
        }
        let told = |text: Option<&Arc<str>>| Cause::Told(text.cloned().unwrap_or_default());
        let cause = match (source, why) {
            (Source::Inherited, Why::Review) => {
                Cause::Told("it was left by an earlier run, and has not been learned again".into())
            }
            (Source::Ospf(slot), Why::Ospf(Trigger::Spf)) => told(self.spf_reasons.get(&slot)),
            (_, Why::Ospf(trigger)) => Cause::Lsa(trigger),
            (Source::Static(_) | Source::Network, _) | (_, Why::Review) => told(self.last_change.as_ref()),
            _ => Cause::Kernel,
        };
        let event = RouteEvent { at: self.now, prefix, before: before.cloned(), after: after.cloned(), cause };
        if source == Source::Kernel { self.kernel_routes.push(event) } else { self.own_routes.push(event) }
    }

    /// In no order.
    pub fn events(&self) -> impl Iterator<Item = &Event> {
        self.orders.entries.iter().chain(&self.events.entries)
    }

    pub fn routes(&self) -> impl Iterator<Item = &RouteEvent> {
        self.kernel_routes.entries.iter().chain(&self.own_routes.entries)
    }

    /// For each kind of entry of which some have been forgotten, its name and the time of the oldest that is kept.
    pub fn horizons(&self) -> impl Iterator<Item = (&'static str, Time)> {
        let all = [
            ("reloads and drains", self.orders.horizon().map(|it| it.at)),
            ("changes of links, neighbors, the network and blocks", self.events.horizon().map(|it| it.at)),
            ("changes of this router's routes", self.own_routes.horizon().map(|it| it.at)),
            ("changes of the kernel's routes", self.kernel_routes.horizon().map(|it| it.at)),
        ];
        all.into_iter().filter_map(|(name, at)| Some((name, at?)))
    }
}
