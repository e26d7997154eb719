//! What the configuration and the host's links together say: the router ID, and OSPF's interfaces.

use super::choices::Choices;
use crate::config::{Config, InterfaceConfig, NetworkType, OspfInterface, Selector, Version};
use crate::net::{Address, AreaId, Family, IfIndex, Link, LinkKind, Links, RouterId, ipv4};
use crate::ospf::{Interface, InterfaceSettings, Neighbor, auth};
use ipnet::IpNet;
use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv4Addr};

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("no router ID can be chosen, as no interface has an IPv4 address: set `router-id`")]
pub struct NoRouterId;

/// For a link that does not know its speed, as FRR and BIRD have it.
const UNKNOWN_SPEED_COST: u16 = 10;

/// What a host gives itself when DHCP does not answer (RFC 3927).
const AUTOCONFIGURED: IpNet = IpNet::new_assert(IpAddr::V4(Ipv4Addr::new(169, 254, 0, 0)), 16);

/// The highest loopback address, else the highest of any interface, among those that are `eligible`.
pub fn highest_address(links: &Links, eligible: impl Fn(&Address) -> bool) -> Option<Ipv4Addr> {
    let addresses =
        links.values().flat_map(|link| link.routable_addresses(Family::Ipv4).map(move |address| (link.kind, address)));
    let ranked = addresses
        .filter(|(_, address)| eligible(address))
        .map(|(kind, address)| (kind == LinkKind::Loopback, address.local));
    ranked.max().and_then(|(_, address)| ipv4(address))
}

/// `last` is the ID of a run that this one continues.
pub fn router_id(config: &Config, links: &Links, last: Option<RouterId>) -> Result<RouterId, NoRouterId> {
    let unneeded = config
        .interfaces
        .iter()
        .all(|(_, interface)| interface.ospf_sections().next().is_none())
        .then_some(RouterId(0));
    config.router_id.or(last).or(highest_address(links, |_| true).map(RouterId::from)).or(unneeded).ok_or(NoRouterId)
}

/// The entry that puts a link into an instance, with its section for that.
struct Entry<'a> {
    config: &'a Config,
    selector: &'a Selector,
    interface: &'a InterfaceConfig,
    ospf: &'a OspfInterface,
}

impl<'a> Entry<'a> {
    fn new(
        config: &'a Config,
        (selector, interface): (&'a Selector, &'a InterfaceConfig),
        instance: &str,
    ) -> Option<Self> {
        let ospf = interface.ospf_sections().find(|ospf| ospf.instance == instance && !ospf.shutdown)?;
        Some(Self { config, selector, interface, ospf })
    }

    /// Where a prefix selects the link, each of its addresses has an entry, as with FRR's `network` lines.
    fn of(config: &'a Config, link: &Link, instance: &str) -> Option<Self> {
        let own = config.interface(link)?;
        let addresses = link.addresses.iter().filter(|_| matches!(own.0, Selector::Prefix(_)));
        let mut entries = [own].into_iter().chain(addresses.filter_map(|address| config.entry_of_address(address)));
        entries.find_map(|entry| Self::new(config, entry, instance))
    }

    /// The area that one of the link's addresses is advertised in.
    fn area_of(&self, address: &Address) -> Option<AreaId> {
        if self.selector.admits(address) {
            return Some(self.ospf.area);
        }
        Some(Self::new(self.config, self.config.entry_of_address(address)?, &self.ospf.instance)?.ospf.area)
    }
}

/// The IPv4 address that OSPFv2 speaks from, if the link has one, and the others that it advertises.
fn addresses(link: &Link, entry: &Entry<'_>, may_borrow: bool) -> (Option<Address>, Vec<Address>) {
    let Entry { selector, interface, ospf, .. } = entry;
    let is_named = |address: &Address| interface.address.iter().any(|named| named.0.addr() == address.local);
    let is_stray = |address: &Address| address.subnet == AUTOCONFIGURED && !is_named(address);
    let usable = link
        .routable_addresses(Family::Ipv4)
        .filter(|address| entry.area_of(address) == Some(ospf.area) && !(may_borrow && is_stray(address)));
    let mut addresses = Vec::from_iter(usable.copied());
    // The address that the file names first leads, else the first with a subnet. A link-local one is a last resort.
    let first = interface.address.iter().map(|address| address.0.addr()).find(IpAddr::is_ipv4);
    addresses.sort_by_key(|address| {
        (Some(address.local) != first, !selector.admits(address), address.is_host(), address.is_link_local())
    });
    let own = (!addresses.is_empty()).then(|| addresses.remove(0));
    addresses.retain(|address| !address.is_link_local() || is_named(address));
    (own, addresses)
}

/// The address that OSPFv3 speaks from: the link-local one that the file names, else the one that it `has_chosen`, else
/// the most senior. The kernel may take seconds to find one unique, and until then the interface waits, as a floating
/// address is there at once. A silent interface needs none.
fn link_local(
    link: &Link,
    interface: &InterfaceConfig,
    has_chosen: Option<IpAddr>,
    is_silent: bool,
) -> Option<Address> {
    let is_link_local = |address: &IpAddr| address.is_ipv6() && crate::net::is_link_local(*address);
    let usable = |wanted: IpAddr| link.addresses.iter().find(|address| address.local == wanted).copied();
    let is_waiting = link.tentative.iter().any(|address| is_link_local(&address.local));
    let senior = || link.addresses.iter().find(|address| is_link_local(&address.local) && !is_waiting).copied();
    match interface.address.iter().map(|named| named.0.addr()).find(is_link_local) {
        _ if is_silent || !link.running => Some(IpNet::from(Family::Ipv6.unspecified()).into()),
        Some(named) => usable(named),
        None => has_chosen.and_then(usable).or_else(senior),
    }
}

/// Notes the addresses that an instance's interfaces have come to use.
pub fn note_choices(choices: &mut Choices, instance: &str, links: &Links, all: &BTreeMap<IfIndex, InterfaceSettings>) {
    choices.link_local.retain(|index, _| links.contains_key(&IfIndex(*index)));
    choices.borrowed.remove(instance);
    for (index, settings) in all {
        if settings.version != Version::Two && !settings.address.local.is_unspecified() {
            choices.link_local.insert(index.0, settings.address.local);
        }
        let is_own = links.get(index).is_some_and(|link| link.addresses.iter().any(|it| it.local == settings.next_hop));
        if settings.next_hop.is_ipv4() && !is_own {
            choices.borrowed.insert(instance.to_owned(), settings.next_hop);
        }
    }
}

/// The interfaces of one instance.
pub fn settings(
    config: &Config,
    instance: &str,
    links: &Links,
    router_id: RouterId,
    choices: &Choices,
) -> BTreeMap<IfIndex, InterfaceSettings> {
    let Ok(ospf_config) = config.instance(instance) else { return BTreeMap::new() };
    let version = ospf_config.version();
    let is_ours =
        |address: &Ipv4Addr| links.values().flat_map(|link| &link.addresses).any(|other| other.local == *address);
    let borrowed = (choices.borrowed.get(instance).copied().and_then(ipv4).into_iter().chain([router_id.into()]))
        .find(is_ours)
        .or_else(|| highest_address(links, |address| !address.is_link_local()))
        .or_else(|| highest_address(links, |_| true));
    let of_link = |link: &Link| {
        let entry @ Entry { interface, ospf, .. } = Entry::of(config, link, instance)?;
        let point_to_point = ospf.network == NetworkType::PointToPoint && link.kind != LinkKind::Loopback;
        let (own, secondary) = addresses(link, &entry, point_to_point && borrowed.is_some());
        let ipv4 = own.or(borrowed.filter(|_| point_to_point).map(|address| IpNet::from(IpAddr::V4(address)).into()));
        let is_silent = ospf.passive || link.kind == LinkKind::Loopback;
        let link_local = || link_local(link, interface, choices.link_local(link.index), is_silent);
        let (address, next_hop, secondary) = match version {
            Version::Two => (ipv4?, ipv4?.local, secondary),
            Version::Three(Family::Ipv4) => {
                let advertised =
                    own.into_iter().chain(secondary).filter(|own| !point_to_point || ospf.passive || !own.is_host());
                (link_local()?, ipv4?.local, advertised.collect())
            }
            Version::Three(Family::Ipv6) => {
                let address = link_local()?;
                let global = link
                    .routable_addresses(Family::Ipv6)
                    .filter(|it| entry.area_of(it) == Some(ospf.area) && !it.is_link_local());
                (address, address.local, global.copied().collect())
            }
        };
        let by_speed = link.speed.map_or(UNKNOWN_SPEED_COST, |speed| {
            (ospf_config.reference_bandwidth / speed.max(1)).clamp(1, u16::MAX.into()) as u16
        });
        let cost = ospf.cost.unwrap_or(if link.kind == LinkKind::Loopback { 0 } else { by_speed });
        let global = link.routable_addresses(version.family()).filter(|address| !address.is_link_local());
        let in_other_areas = global.filter_map(|it| Some((entry.area_of(it).filter(|area| *area != ospf.area)?, *it)));
        let mtu_of = |family| link.ipv6_mtu.filter(|_| family == Family::Ipv6).unwrap_or(link.mtu).min(link.mtu);
        let receiving = link.routable_addresses(Family::Ipv6).filter(|_| version != Version::Two && !is_silent);
        let settings = InterfaceSettings {
            name: link.name.clone(),
            version,
            interface_id: link.index.0,
            config: ospf.clone(),
            cost,
            topology_costs: ospf_config.topologies.costs(ospf, cost),
            mtu: mtu_of(version.transport()),
            stated_mtu: mtu_of(version.family()),
            running: link.running,
            loopback: link.kind == LinkKind::Loopback,
            is_drained: false,
            address,
            next_hop,
            unnumbered: version == Version::Two && point_to_point && address.is_host() && !ospf.passive,
            secondary,
            in_other_areas: in_other_areas.collect(),
            also_receives: receiving.map(|address| address.local).collect(),
            egress: link.index,
            remote: None,
        };
        Some((link.index, settings))
    };
    links.values().filter_map(of_link).collect()
}

/// A change that keeps the interface up, but that the neighbor has to make too. `date` is in seconds since 1970.
pub fn disagreement(interface: &Interface, neighbor: &Neighbor, new: &OspfInterface, date: u64) -> Option<String> {
    let old = interface.config();
    let bfd = |section: &'_ OspfInterface| {
        section.bfd.as_ref().map(|it| it.authentication.as_ref().map(|it| (it.algorithm, it.keys.clone())))
    };
    let mut lost_bfd_key = None;
    let keeps_bfd = match bfd(old).zip(bfd(new)) {
        Some((Some((old, old_keys)), Some((new, new_keys)))) => {
            lost_bfd_key = old_keys.iter().find(|it| !new_keys.contains(it)).map(|it| it.id);
            old == new && old_keys.iter().any(|it| new_keys.contains(it))
        }
        pair => pair.is_none_or(|(old, new)| old == new),
    };
    let by_bfd =
        lost_bfd_key.map(|id| format!("it drops if its BFD still sends with key {id}, which is no longer accepted"));
    let cause = match (&old.authentication, &new.authentication) {
        _ if (old.hello_seconds(), old.dead()) != (new.hello_seconds(), new.dead()) => {
            "the timers change, so it drops unless its own do too"
        }
        _ if !keeps_bfd => "BFD's authentication changes, so it drops unless its own does too",
        (Some(old), Some(new))
            if old.extended_sequence == new.extended_sequence
                && old.keys.iter().any(|old| new.keys.iter().any(|new| new.is_same_as(old))) =>
        {
            let Some(theirs) = old.keys.iter().find(|key| Some(key.id) == neighbor.key_id()) else { return by_bfd };
            let stays =
                new.keys.iter().any(|key| key.is_same_as(theirs) && auth::accepts(interface.version(), new, key, date));
            return (!stays)
                .then(|| format!("it sends with key {}, which is no longer accepted", theirs.id))
                .or(by_bfd);
        }
        (Some(old), Some(new)) if old.password.is_some() && old.password == new.password => return by_bfd,
        (None, None) => return by_bfd,
        _ => "the authentication changes, so it drops unless its own does too",
    };
    Some(cause.to_owned())
}
