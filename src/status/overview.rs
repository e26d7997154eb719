//! The one screen of `show status`, with every problem of both families.

use super::drain::DrainView;
use super::table::{Row, printable, span, table, text};
use super::{Filter, Host, bfd_sessions, interfaces};
use crate::config::Version;
use crate::net::{Family, RouterId, Time};
use crate::ospf::{Instance, Interface, NeighborState};
use crate::routing::Router;
use serde::{Deserialize, Serialize};
use std::collections::{BTreeMap, BTreeSet};
use std::fmt;
use std::path::PathBuf;
use std::time::Duration;

/// For so long a neighbor that has gone from a LAN is a problem. After that it may have been retired.
const MISSED_FOR: Duration = Duration::from_secs(3600);
const MOST_PRINTED: usize = 30;

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct ProblemView {
    pub interface: Option<String>,
    /// Absent if it is not of one alone.
    pub family: Option<Family>,
    pub text: String,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct NeighborCounts {
    pub full: usize,
    pub all: usize,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct StatusView {
    pub version: String,
    pub router_id: RouterId,
    pub hostname: Option<String>,
    pub started: String,
    pub uptime_seconds: u64,
    pub stopping: bool,
    pub config_file: PathBuf,
    /// Whether a reload would change anything, or be refused for `file_error`.
    pub file_differs: bool,
    pub file_error: Option<String>,
    /// Until a reload that is not confirmed is rolled back.
    pub confirm_seconds_left: Option<u64>,
    /// Why the last change of the configuration was a rollback, if it was.
    pub rolled_back: Option<String>,
    pub drains: Vec<DrainView>,
    pub blocks: usize,
    pub ospf_neighbors: NeighborCounts,
    pub ospf3_neighbors: Option<NeighborCounts>,
    pub routes: u64,
    pub ipv6_routes: Option<u64>,
    pub problems: Vec<ProblemView>,
    /// The traffic that the kernel forwards in crowfly's place, which costs only speed.
    pub kernel_path: Vec<String>,
}

/// `None` if no instance speaks that version.
pub fn neighbor_counts(router: &Router, transport: Family) -> Option<NeighborCounts> {
    let mut instances = router.ospf().filter(|ospf| ospf.version().transport() == transport).peekable();
    instances.peek()?;
    let states = Vec::from_iter(instances.flat_map(Instance::neighbors).map(|(_, neighbor)| neighbor.is_full()));
    Some(NeighborCounts { full: states.iter().filter(|is_full| **is_full).count(), all: states.len() })
}

/// The neighbors that were lost lately and have not come back, and then the absence of any where one is expected.
fn absences(router: &Router, ospf: &Instance, interface: &Interface, now: Time) -> Vec<String> {
    let name = if ospf.version() == Version::Two { "OSPF" } else { "OSPFv3" };
    let changes =
        ospf.neighbor_log().iter().filter(|it| it.interface == interface.name() && it.from == NeighborState::Full);
    let mut lost = BTreeMap::from_iter(changes.filter(|it| now - it.at < MISSED_FOR).map(|it| (it.router_id, it)));
    lost.retain(|id, _| interface.neighbors().iter().all(|it| it.router_id() != *id));
    let lost = lost.values().map(|it| {
        format!("the {name} neighbor {} was lost {} ago: {}", it.router_id, span((now - it.at).as_secs()), it.cause)
    });
    let mut twins = router.ospf().filter_map(|other| other.interface(interface.id()));
    let is_expected = interface.is_point_to_point() || twins.any(|twin| twin.neighbors().iter().any(|it| it.is_full()));
    let is_explained = interface.problems().current(now).next().is_some() || interface.stands_by_for().is_some();
    let is_silent = interface.neighbors().is_empty() && is_expected && !is_explained && !ospf.is_restarting();
    let lost = Vec::from_iter(lost);
    if lost.is_empty() && is_silent { vec![format!("no {name} neighbor is heard")] } else { lost }
}

fn of_family(router: &Router, host: &dyn Host, now: Time, family: Family) -> BTreeSet<(Option<String>, String)> {
    let filter = Filter { ipv6: family == Family::Ipv6, ..Filter::default() };
    let views = interfaces::list(router, host, now, &filter).unwrap_or_default();
    let of_view =
        |view: interfaces::InterfaceView| view.problems.into_iter().map(move |text| (Some(view.name.clone()), text));
    let mut found = BTreeSet::from_iter(views.into_iter().flat_map(of_view));
    for ospf in router.ospf().filter(|ospf| ospf.version().transport() == family) {
        for interface in ospf.interfaces().filter(|interface| interface.speaks()) {
            found.extend(
                absences(router, ospf, interface, now).into_iter().map(|it| (Some(interface.name().to_owned()), it)),
            );
        }
        found.extend(ospf.is_overflowing().then(|| (None, "the database is full: raise `max-lsas`".to_owned())));
    }
    for session in bfd_sessions(router, host, family) {
        found
            .extend(session.problem.map(|it| (Some(session.interface), format!("BFD with {}: {it}", session.address))));
    }
    found
}

/// Those that the router and its interfaces have.
pub fn problems(router: &Router, host: &dyn Host, now: Time) -> Vec<ProblemView> {
    let has_ipv6 = router.config.routes_ipv6() || neighbor_counts(router, Family::Ipv6).is_some();
    let ipv4 = of_family(router, host, now, Family::Ipv4);
    let ipv6 = if has_ipv6 { of_family(router, host, now, Family::Ipv6) } else { ipv4.clone() };
    let view = |problem @ (interface, text): &(Option<String>, String)| {
        let family =
            [(Family::Ipv6, &ipv4), (Family::Ipv4, &ipv6)].into_iter().find(|(_, other)| !other.contains(problem));
        ProblemView { interface: interface.clone(), family: family.map(|it| it.0), text: text.clone() }
    };
    let mut all = Vec::from_iter(ipv4.union(&ipv6).map(view));
    let down = router.links.values().filter(|link| !link.running && router.config.interface(link).is_some());
    all.extend(down.map(|link| {
        let text = if link.enabled { "it has no carrier" } else { "it is set down" }.to_owned();
        ProblemView { interface: Some(link.name.clone()), family: None, text }
    }));
    let is_said = |text: &String| {
        all.iter().any(|said| text.ends_with(said.text.split_once(": ").map_or(&*said.text, |it| it.1)))
    };
    let others = Vec::from_iter(router.hindrances(now).into_iter().filter(|text| !is_said(text)));
    all.extend(others.into_iter().map(ProblemView::general));
    all.sort();
    all
}

impl ProblemView {
    pub fn general(text: String) -> Self {
        Self { interface: None, family: None, text }
    }
}

impl Row for ProblemView {
    fn headings() -> &'static [&'static str] {
        &["INTERFACE", "FAMILY", "PROBLEM"]
    }

    fn cells(&self) -> Vec<String> {
        vec![text(&self.interface), text(&self.family), self.text.clone()]
    }
}

impl StatusView {
    fn configuration(&self) -> String {
        let file = self.config_file.display();
        match (&self.file_error, self.file_differs) {
            (Some(error), _) => format!("a reload would be refused: {error}"),
            (None, true) => format!("{file} differs from what runs: see `crowfly reload --dry-run`"),
            (None, false) => format!("{file} is what runs"),
        }
    }

    fn lines(&self) -> Vec<(&'static str, String)> {
        let name = text(&self.hostname.as_ref().map(|name| format!("{name}, ")));
        let state = if self.stopping { ", and stopping" } else { "" };
        let neighbors = |counts: NeighborCounts| format!("{} of {} Full", counts.full, counts.all);
        let ospf3 = text(&self.ospf3_neighbors.map(|counts| format!(" in OSPFv2, {} in OSPFv3", neighbors(counts))));
        let ipv6 = text(&self.ipv6_routes.map(|count| format!(" IPv4, {count} IPv6")));
        let mut lines = vec![
            ("router", format!("{name}{}, crowfly {}", self.router_id, self.version)),
            ("up", format!("{} (since {}){state}", span(self.uptime_seconds), self.started)),
            ("file", self.configuration()),
        ];
        let confirm = |left| format!("run `crowfly confirm` within {}, or the last reload is rolled back", span(left));
        lines.extend(self.confirm_seconds_left.map(|left| ("confirm", confirm(left))));
        lines.extend(self.rolled_back.clone().map(|cause| ("rolled back", format!("as {cause}"))));
        lines.extend(self.drains.iter().map(|drain| ("drained", drain.to_string())));
        lines.extend((self.blocks > 0).then(|| ("blocks", self.blocks.to_string())));
        lines.push(("neighbors", neighbors(self.ospf_neighbors) + &ospf3));
        lines.push(("routes", format!("{}{ipv6}", self.routes)));
        lines.extend(self.kernel_path.iter().take(3).map(|line| ("kernel", format!("it handles {line}"))));
        lines.extend(
            (self.kernel_path.len() > 3).then(|| ("kernel", "and more: see `crowfly show interfaces`".to_owned())),
        );
        lines.push((
            "problems",
            if self.problems.is_empty() { "none".to_owned() } else { self.problems.len().to_string() },
        ));
        lines
    }
}

impl fmt::Display for StatusView {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.lines().iter().try_for_each(|(label, line)| writeln!(f, "{label:11} {}", printable(line)))?;
        match self.problems.split_at(self.problems.len().min(MOST_PRINTED)) {
            ([], _) => Ok(()),
            (first, []) => write!(f, "\n{}", table(first)),
            (first, others) => writeln!(f, "\n{}and {} more, which --json lists", table(first), others.len()),
        }
    }
}
