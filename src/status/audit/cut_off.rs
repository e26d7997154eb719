//! What has no other way than this router, or than some of its interfaces. A drain leaves that where it is.

use super::cuts::{Cuts, neighbors_in};
use super::finding::{Finding, Tally, Weakness};
use super::routes::advertisers;
use crate::net::{AreaId, IfIndex, Link, RouteType, Time, TopologyId, is_host_prefix};
use crate::ospf::calc::{ROOT, Tree};
use crate::ospf::wire::RouterFlags;
use crate::ospf::{Instance, InterfaceId, InterfaceState};
use crate::routing::{Named, Router};
use crate::status::filter::{Filter, label};
use crate::status::table::{counted, some_of};
use crate::status::underlay;
use crate::status::what_if::{Event, LinkName, RouteChange, WhatIf};
use ipnet::IpNet;
use std::collections::BTreeSet;

/// A router that redistributes more has only so many looked at.
const MOST_EXTERNALS: usize = 10_000;

/// How far the answer has come.
#[derive(Default)]
pub struct CutOff {
    /// The instances that have yet to be asked what a failure of the links would do.
    waiting: Option<Vec<(Filter, Vec<Event>)>>,
    what_if: WhatIf,
    lost: Tally,
    foreign: Tally,
    /// The static default routes that would give way to one of OSPF's.
    yielding: Tally,
}

/// Whether the prefix only numbers a link between routers.
fn is_of_a_link(router: &Router, prefix: IpNet) -> bool {
    let mut linked = router.ospf().flat_map(Instance::interfaces).filter(|it| !it.neighbors().is_empty());
    linked.any(|interface| interface.settings().advertised().any(|address| address.subnet == prefix))
}

fn in_area(router: &Router, ospf: &Instance, (area, tree): (&AreaId, &Tree)) -> Vec<Finding> {
    let (graph, mut found) = (&tree.graph, Vec::new());
    let is_border = |vertex: &usize| tree.flags(*vertex).has(RouterFlags::BORDER);
    let cuts = Cuts::of(&neighbors_in(graph), ROOT);
    let parts = Vec::from_iter(cuts.separations.iter().take_while(|it| it.at == ROOT));
    let beyond = match *area != AreaId::BACKBONE && tree.routers().any(|vertex| is_border(&vertex)) {
        true => parts
            .iter()
            .map(|it| &cuts.order[it.beyond.clone()])
            .filter(|it| !it.iter().any(is_border))
            .flatten()
            .copied()
            .collect(),
        false => cuts.cut_off(&cuts.separations[..parts.len()], Some(ROOT), false),
    };
    let cut_off =
        Vec::from_iter(beyond.into_iter().filter(|it| !graph.is_network(*it)).map(|it| graph.vertices[it].advertiser));
    if !cut_off.is_empty() {
        let text = format!("this router is the only way to {} in area {area}", some_of(&cut_off, cut_off.len()));
        found.push(Finding { cut_off, ..Finding::new(Weakness::CutOff, text) });
    }
    let mut own = Tally::default();
    for same in graph.stubs.chunk_by(|one, other| one.0 == other.0).filter(|same| same.iter().all(|it| it.1 == ROOT)) {
        let prefix = same[0].0;
        let is_own_address = is_host_prefix(prefix) && ospf.calculation().root().addresses.contains(&prefix.addr());
        (!is_own_address && !is_of_a_link(router, prefix)).then(|| own.add(prefix));
    }
    found.extend(
        own.finding(Weakness::CutOff, |count| format!("only this router leads to {}", counted(count, "network"))),
    );
    found.into_iter().map(|finding| Finding { area: Some(*area), ..finding }).collect()
}

fn of_router(router: &Router, named: &Named) -> impl Iterator<Item = Finding> {
    let (ospf, mut own) = (&named.ospf, Tally::default());
    let is_lonely = |prefix: &IpNet| advertisers(ospf, *prefix).into_iter().eq([ospf.router_id()]);
    ospf.imported().take(MOST_EXTERNALS).filter(is_lonely).for_each(|prefix| own.add(prefix));
    let some = if ospf.imported().nth(MOST_EXTERNALS).is_some() { "at least " } else { "" };
    let externals = own.finding(Weakness::CutOff, |count| {
        format!("only this router advertises {some}{}", counted(count, "external route"))
    });
    let areas = ospf.calculation().trees(TopologyId::DEFAULT).flat_map(move |area| in_area(router, ospf, area));
    areas.chain(externals).map(|finding| Finding { instance: label(named), ..finding })
}

/// For each family, the instances that have any of the links, or else its first.
fn questions(router: &Router, links: &[&Link]) -> Vec<(Filter, Vec<Event>)> {
    let has = |named: &Named, link: &Link| named.ospf.interface(InterfaceId::Link(link.index)).is_some();
    let question = |named: &Named| {
        let family = named.ospf.version().family();
        let kin = || router.instances.values().filter(|other| other.ospf.version().family() == family);
        let is_first = kin().next().is_some_and(|first| first.name == named.name);
        let own = links.iter().filter(|link| has(named, link) || (is_first && !kin().any(|other| has(other, link))));
        let events = Vec::from_iter(own.map(|link| Event::FailLink(LinkName::Interface(link.name.clone()))));
        (!events.is_empty()).then(|| (Filter { instance: Some(named.name.clone()), ..Filter::default() }, events))
    };
    router.instances.values().filter_map(question).collect()
}

fn kept_links(router: &Router, now: Time, links: &[&Link]) -> Vec<Finding> {
    let is_drained = |index: IfIndex| {
        links.iter().any(|link| link.index == index) || router.drains().interfaces.contains(&router.link_name(index))
    };
    let is_kept = |link: &&&Link| {
        let mut all = router.ospf().filter_map(|ospf| Some((ospf, ospf.interface(InterfaceId::Link(link.index))?)));
        all.any(|(ospf, interface)| !ospf.can_leave_out(now, interface, &is_drained))
    };
    let text = |link: &&Link| {
        format!("no other way in the area leads to the routers on {}, so it stays in use as a last resort", link.name)
    };
    links.iter().filter(is_kept).map(|link| Finding::new(Weakness::CutOff, text(link))).collect()
}

/// A drain cannot hand that job over, as the LAN's routers would lose each other for a moment.
fn led_lans(router: &Router, links: &[&Link]) -> Vec<Finding> {
    let all = router.ospf().flat_map(Instance::interfaces).filter(|it| links.iter().any(|link| link.name == it.name()));
    let led = all.filter(|it| it.state() == InterfaceState::Designated && it.neighbors().len() > 1);
    let text = |name| {
        format!(
            "this router stays the designated router on {name}, so if the link goes down, the others there lose each other \
             until its dead interval ends: give it `priority: 0` first"
        )
    };
    let names = BTreeSet::from_iter(led.map(|it| it.name()));
    names.into_iter().map(|name| Finding::new(Weakness::DesignatedRouter, text(name))).collect()
}

fn tied_tunnels(router: &Router, links: &[&Link]) -> Vec<Finding> {
    let drained = links.iter().map(|link| link.index).collect();
    let text = |name| format!("the tunnel {name} has no other way, so what it carries stays: drain {name} too");
    let names = underlay::tied_to(router, &drained)
        .map(|link| &link.name)
        .filter(|name| !router.drains().interfaces.contains(*name));
    names.map(|name| Finding::new(Weakness::NotMoved, text(name))).collect()
}

impl CutOff {
    pub fn is_done(&self) -> bool {
        self.waiting.as_ref().is_some_and(Vec::is_empty)
    }

    fn add(&mut self, router: &Router, RouteChange { prefix, before, after }: RouteChange) {
        match before.filter(|before| before.action.is_none()).map(|before| before.r#type) {
            Some(RouteType::Kernel) => self.foreign.add(prefix),
            Some(_) if after.as_ref().is_none_or(|it| it.action.is_some()) && !is_of_a_link(router, prefix) => {
                self.lost.add(prefix)
            }
            Some(RouteType::Static)
                if prefix.prefix_len() == 0 && after.is_some_and(|it| it.r#type >= RouteType::IntraArea) =>
            {
                self.yielding.add(prefix)
            }
            _ => {}
        }
    }

    /// Without `interfaces`, for the whole router.
    pub fn slice(&mut self, router: &Router, now: Time, interfaces: &BTreeSet<String>) -> Result<Vec<Finding>, String> {
        let Some(waiting) = &mut self.waiting else {
            let links =
                Vec::from_iter(router.links.values().filter(|link| link.running && interfaces.contains(&link.name)));
            self.waiting = Some(questions(router, &links));
            let whole =
                router.instances.values().filter(|_| interfaces.is_empty()).flat_map(|named| of_router(router, named));
            return Ok(whole
                .chain(kept_links(router, now, &links))
                .chain(led_lans(router, &links))
                .chain(tied_tunnels(router, &links))
                .collect());
        };
        let Some((filter, events)) = waiting.last() else { return Ok(Vec::new()) };
        let changes = self.what_if.slice_of_any(router, now, filter, events)?;
        if self.what_if.is_done() {
            self.what_if = WhatIf::default();
            waiting.pop();
        }
        changes.into_iter().for_each(|change| self.add(router, change));
        if !self.is_done() {
            return Ok(Vec::new());
        }
        let lost = |count| format!("{} will be cut off if the link goes down", counted(count, "prefix"));
        let foreign = |count| {
            format!("the drain does not move {} that other programs have given the kernel", counted(count, "route"))
        };
        let found = [
            std::mem::take(&mut self.lost).finding(Weakness::CutOff, lost),
            std::mem::take(&mut self.foreign).finding(Weakness::NotMoved, foreign),
            std::mem::take(&mut self.yielding).finding(Weakness::Unproven, |_| {
                "the static default gives way to OSPF's, so be sure that its router has an uplink".to_owned()
            }),
        ];
        Ok(found.into_iter().flatten().collect())
    }
}
