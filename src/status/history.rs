//! The router's history with clock times, oldest first.

use super::filter::{Filter, admits};
use super::routes::protocol_of;
use super::table::{Row, clock_time, text};
use super::{Host, RouteView};
use crate::net::{Family, Time, TopologyId};
use crate::rib::Candidate;
use crate::routing::Router;
use crate::routing::history::{Cause, Event, Kind, RouteEvent};
use ipnet::IpNet;
use serde::{Deserialize, Serialize};
use std::collections::VecDeque;
use std::time::Duration;

const SLICE: usize = 256;
/// The kernel tells of a link and of its routes on different sockets, so either may come first.
const SLACK: Duration = Duration::from_secs(1);

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Span {
    /// Only so many of the latest.
    pub last: Option<usize>,
    pub seconds: Option<u64>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct HistoryView {
    pub time: String,
    pub seconds_ago: f64,
    /// Absent from a note that earlier entries have been forgotten.
    pub kind: Option<Kind>,
    pub event: String,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub cause: Option<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub prefix: Option<IpNet>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub before: Option<RouteView>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub after: Option<RouteView>,
}

enum Entry {
    Horizon(&'static str),
    Event(Event),
    Route(RouteEvent),
}

/// The entries that were there when the question came, and have yet to be sent.
#[derive(Default)]
pub(super) struct Reading {
    left: Option<VecDeque<(Time, Entry)>>,
    links: Vec<Event>,
}

fn chosen(router: &Router, now: Time, filter: &Filter, span: &Span) -> VecDeque<(Time, Entry)> {
    let (history, family) = (&router.history, filter.family(router));
    let subject = filter.prefix.or(filter.address.map(IpNet::from));
    let is_asked = |prefix: IpNet| match (filter.prefix, filter.address) {
        (Some(wanted), _) => wanted.contains(&prefix),
        (_, Some(address)) => prefix.contains(&address),
        _ => Family::of_prefix(prefix) == family,
    };
    let concerns = |event: &&Event| match (subject, event.prefix) {
        (Some(subject), Some(prefix)) => subject.contains(&prefix) || prefix.contains(&subject),
        (Some(_), None) => event.kind == Kind::Start,
        (None, _) => admits(event.family, family),
    };
    let events = history.events().filter(concerns).map(|it| (it.at, Entry::Event(it.clone())));
    let routes = history.routes().filter(|it| is_asked(it.prefix)).map(|it| (it.at, Entry::Route(it.clone())));
    let horizons = history.horizons().map(|(name, at)| (at, Entry::Horizon(name)));
    let is_recent = |(at, _): &(Time, Entry)| span.seconds.is_none_or(|seconds| (now - *at).as_secs() < seconds);
    let mut all = Vec::from_iter(horizons.chain(events).chain(routes).filter(is_recent));
    all.sort_by_key(|(at, _)| *at);
    all.drain(all.len().saturating_sub(span.last.unwrap_or(usize::MAX))..).collect()
}

fn way(route: &RouteView) -> String {
    format!("{} {} by {}", route.r#type, route.cost_text(), route.hops_text())
}

impl Reading {
    pub fn is_done(&self) -> bool {
        self.left.as_ref().is_some_and(VecDeque::is_empty)
    }

    fn kernel_cause(&self, event: &RouteEvent) -> String {
        let routes = || event.before.iter().chain(&event.after);
        let hops = || routes().flat_map(|it| it.route.path.target.next_hops());
        let near = self.links[self.links.partition_point(|link| event.at - link.at > SLACK)..].iter();
        let mut near = near.take_while(|link| link.at - event.at <= SLACK);
        match (
            near.find(|link| hops().any(|hop| Some(hop.interface) == link.interface)),
            routes().rev().find_map(protocol_of),
        ) {
            (Some(link), _) => link.text.to_string(),
            (None, Some(protocol)) => format!("the kernel's route of proto {protocol} has changed"),
            (None, None) => "the kernel's table has changed".to_owned(),
        }
    }

    fn of_route(&self, router: &Router, event: &RouteEvent, blank: HistoryView) -> HistoryView {
        let view = |route: &Option<Candidate>| {
            Some(RouteView::new(router, event.prefix, route.as_ref()?, TopologyId::DEFAULT))
        };
        let (prefix, before, after) = (event.prefix, view(&event.before), view(&event.after));
        let what = match (&before, &after) {
            (Some(before), None) => format!("{prefix} is lost, and was {}", way(before)),
            (None, Some(after)) => format!("{prefix} is new, {}", way(after)),
            (_, after) => format!("{prefix} is now {}", text(&after.as_ref().map(way))),
        };
        let cause = match &event.cause {
            Cause::Told(text) => text.to_string(),
            Cause::Lsa(trigger) => trigger.to_string(),
            Cause::Kernel => self.kernel_cause(event),
        };
        HistoryView {
            kind: Some(Kind::Route),
            event: what,
            cause: Some(cause),
            prefix: Some(prefix),
            before,
            after,
            ..blank
        }
    }

    pub fn slice(
        &mut self,
        router: &Router,
        host: &dyn Host,
        now: Time,
        (filter, span): (&Filter, &Span),
    ) -> Vec<HistoryView> {
        if self.left.is_none() {
            self.links = router.history.events().filter(|it| it.kind == Kind::Link).cloned().collect();
        }
        let left = self.left.get_or_insert_with(|| chosen(router, now, filter, span));
        let (entries, date) = (Vec::from_iter(left.drain(..left.len().min(SLICE))), host.date());
        let view = |(at, entry): (Time, Entry)| {
            let (time, seconds_ago) = (clock_time(date.saturating_sub(now - at), true), (now - at).as_secs_f64());
            let (kind, event, cause, prefix, before, after) = Default::default();
            let blank = HistoryView { time, seconds_ago, kind, event, cause, prefix, before, after };
            match entry {
                Entry::Horizon(name) => HistoryView { event: format!("earlier {name} are forgotten"), ..blank },
                Entry::Event(it) => {
                    HistoryView { kind: Some(it.kind), event: it.text.to_string(), prefix: it.prefix, ..blank }
                }
                Entry::Route(it) => self.of_route(router, &it, blank),
            }
        };
        entries.into_iter().map(view).collect()
    }
}

impl Row for HistoryView {
    fn headings() -> &'static [&'static str] {
        &["TIME", "KIND", "EVENT"]
    }

    fn cells(&self) -> Vec<String> {
        let kind = text(&self.kind.map(|kind| format!("{kind:?}").to_lowercase()));
        let cause = text(&self.cause.as_ref().map(|cause| format!(" ({cause})")));
        vec![self.time.clone(), kind, format!("{}{cause}", self.event)]
    }
}
