//! The whole answer of a plan.

use super::problems::Problem;
use super::specs::{InterfaceSpec, PortSpec};
use super::survey::Plan;
use crate::config::RpFilter;
use crate::filter::Filters;
use crate::host::link::Traits;
use crate::host::nftables::{FilterPair, Policy};
use crate::host::settings::Setting;
use crate::net::{IfIndex, Link};
use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

/// One thing that a file asks of the machine, and that the machine may refuse.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Need {
    Setting(IfIndex, Setting),
    Port(IfIndex),
    /// A port that is only for a bridge. No file is refused for one.
    Member(IfIndex),
}

/// What judges the packets of an interface.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Screening {
    pub filters: FilterPair,
    /// For IPv4 and for IPv6.
    pub source_checks: [RpFilter; 2],
    /// A way back may also leave by this one.
    pub shares_link_with: Option<IfIndex>,
}

/// The settings, ports and interfaces leave out all that has an obstacle.
pub struct Wanted {
    pub settings: BTreeSet<(IfIndex, Setting)>,
    pub ports: Vec<PortSpec>,
    pub interfaces: Vec<InterfaceSpec>,
    pub policy: Policy,
    pub obstacles: BTreeMap<Need, Problem>,
    /// By name, for the interfaces that have any.
    pub screenings: BTreeMap<String, Screening>,
    /// The interfaces that the fast path cannot serve, each with the reason.
    pub left_to_kernel: BTreeMap<IfIndex, String>,
    pub problems: Vec<Problem>,
    pub remarks: BTreeSet<String>,
    /// See [`super::inventory::History::selected_by`].
    pub selected_by: BTreeMap<u32, Vec<IpAddr>>,
}

impl Plan<'_> {
    pub fn needs(&self) -> BTreeSet<Need> {
        let (settings, ports) = (self.settings().into_iter(), self.port_links());
        let ports = ports.into_iter().map(|link| Need::Port(link.index));
        settings.map(|(index, setting)| Need::Setting(index, setting)).chain(ports).collect()
    }

    /// The needs that are sure to be refused.
    pub fn obstacles(&self) -> BTreeMap<Need, Problem> {
        let (settings, ports) = (self.settings(), self.port_links());
        let problem =
            |index: IfIndex, cause| Some(Problem { interface: self.inventory.get(index)?.0.name.clone(), cause });
        let of_settings = settings.iter().filter_map(|wanted| {
            Some((
                Need::Setting(wanted.0, wanted.1.clone()),
                problem(wanted.0, self.setting_obstacle(wanted, &settings)?)?,
            ))
        });
        let of_ports = ports
            .iter()
            .filter_map(|it| Some((Need::Port(it.index), problem(it.index, self.port_obstacle(it.index)?)?)));
        of_settings.chain(of_ports).collect()
    }

    fn screenings(&self, filters: &Filters) -> BTreeMap<String, Screening> {
        let of_link = |(link, _): (&Link, &Traits)| {
            let screening = Screening {
                filters: filters.of(self.checks_of(link.index).filters),
                source_checks: self.source_checks(link.index),
                shares_link_with: self.shares_link_with(link.index),
            };
            (link.name.clone(), screening)
        };
        let routed = self.inventory.all.with_traits().filter(|(link, traits)| !Self::is_never_routed(link, traits));
        let absent = super::survey::missing(self.config, &self.inventory.all).into_iter().filter_map(|name| {
            let entry = self.config.interfaces.get(&crate::config::Selector::Name(name.to_owned()))?;
            Some((name.to_owned(), Screening { filters: filters.of(entry.filter.names()), ..Screening::default() }))
        });
        routed.map(of_link).chain(absent).filter(|(_, screening)| *screening != Screening::default()).collect()
    }

    /// `filters` are the file's.
    pub fn wanted(&self, filters: &Filters) -> Wanted {
        let (obstacles, mut settings) = (self.obstacles(), self.settings());
        let (mut ports, mut interfaces) = (self.ports(), self.interfaces(filters));
        let is_blocked = |index: &IfIndex| obstacles.contains_key(&Need::Port(*index));
        settings.retain(|(index, setting)| !obstacles.contains_key(&Need::Setting(*index, setting.clone())));
        ports.retain(|port| !is_blocked(&port.index));
        interfaces
            .retain(|interface| !interface.ports.iter().any(|port| is_blocked(port) && interface.needs_port(*port)));
        Wanted {
            settings,
            ports,
            interfaces,
            policy: self.policy(filters),
            obstacles,
            screenings: self.screenings(filters),
            left_to_kernel: self.left_to_kernel().map(|(link, why)| (link.index, why.clone())).collect(),
            problems: self.problems(),
            remarks: self.remarks(),
            selected_by: self.selected_by.clone(),
        }
    }
}
