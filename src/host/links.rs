//! The kernel's interfaces and their addresses.

use super::link_kinds::{self, Role, Traits};
use super::names::escaped_name;
use super::netlink::{self, Message, Netlink, Request};
use super::{device, table};
use crate::net::{Address, Family, IfIndex, Link, LinkKind, Links, MacAddr, octets};
use ipnet::IpNet;
use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::sync::{Mutex, PoisonError};

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Interfaces {
    pub links: Links,
    pub traits: BTreeMap<IfIndex, Traits>,
    /// Every address as `ip address add` takes it, whether or not it can be used yet.
    pub held: BTreeSet<(IfIndex, IpNet)>,
}

/// A link that has been deleted reads as one that is down.
pub fn parse(message: Message<'_>) -> Option<(Link, Traits)> {
    let (fixed, attributes) = message.split::<16>()?;
    // A bridge sends news of its members under the same message types, in its own family.
    if ![libc::RTM_NEWLINK, libc::RTM_DELLINK].contains(&message.kind) || fixed[0] != 0 {
        return None;
    }
    let flags = if message.kind == libc::RTM_NEWLINK { netlink::word(fixed, 8) as i32 } else { 0 };
    let running = libc::IFF_UP | libc::IFF_RUNNING | libc::IFF_LOWER_UP;
    let index = IfIndex(netlink::word(fixed, 4));
    let traits = Traits::parse(index, attributes);
    let link = Link {
        index,
        name: escaped_name(attributes.get(libc::IFLA_IFNAME)?.split(|byte| *byte == 0).next()?),
        kind: match u16::from_ne_bytes([fixed[2], fixed[3]]) {
            libc::ARPHRD_ETHER => LinkKind::Ethernet,
            libc::ARPHRD_LOOPBACK => LinkKind::Loopback,
            _ => LinkKind::Tunnel,
        },
        enabled: flags & libc::IFF_UP != 0,
        running: flags & running == running,
        mtu: attributes.word(libc::IFLA_MTU)?,
        mac: MacAddr(attributes.array(libc::IFLA_ADDRESS).unwrap_or_default()),
        ipv6_mtu: traits.sysctls.ipv6_mtu,
        drops_transit: !traits.sysctls.forwards_ipv4,
        ..Link::default()
    };
    Some((link, traits))
}

const IFA_PROTO: u16 = 11;
const KERNEL_LINK_LOCAL: [u8; 1] = [3];

struct HeldAddress {
    interface: IfIndex,
    /// It is lower the further the address is valid.
    scope: u8,
    address: Address,
    /// For IPv6: whether somebody has added it, as opposed to the kernel, and when it came.
    seniority: (bool, u32),
    /// The `IFA_F_` ones of IPv6.
    flags: u32,
}

fn parse_address(message: Message<'_>) -> Option<HeldAddress> {
    let (fixed, attributes) = message.split::<8>().filter(|(fixed, _)| netlink::family_of(fixed[0]).is_some())?;
    let far_end = attributes.ip(libc::IFA_ADDRESS)?;
    let subnet = IpNet::new(far_end, fixed[1]).ok()?.trunc();
    let (local, scope) = (attributes.ip(libc::IFA_LOCAL).unwrap_or(far_end), fixed[3]);
    let is_added = attributes.array(IFA_PROTO) != Some(KERNEL_LINK_LOCAL);
    let created = netlink::word(attributes.get(libc::IFA_CACHEINFO).unwrap_or_default(), 8);
    Some(HeldAddress {
        interface: IfIndex(netlink::word(fixed, 4)),
        scope,
        address: Address { local, subnet, has_link_scope: scope == libc::RT_SCOPE_LINK },
        seniority: if local.is_ipv6() { (is_added, created) } else { (false, 0) },
        flags: if local.is_ipv6() { fixed[2].into() } else { 0 },
    })
}

/// The last [`Link::incarnation`] given out, and that of each interface. Nothing in a dump tells a new
/// interface from a deleted one with the same index, so every thread that reads one shares these.
static INCARNATIONS: Mutex<(u64, BTreeMap<IfIndex, u64>)> = Mutex::new((0, BTreeMap::new()));

/// Makes the next interface with this index a new incarnation.
pub fn note_deleted(index: IfIndex) {
    INCARNATIONS.lock().unwrap_or_else(PoisonError::into_inner).1.remove(&index);
}

fn dump_links(netlink: &mut Netlink) -> io::Result<Vec<(Link, Traits)>> {
    // Held during the dump, so that no interface is numbered after its deletion has been noted.
    let (last, known) = &mut *INCARNATIONS.lock().unwrap_or_else(PoisonError::into_inner);
    let mut links = netlink.dump(&link_kinds::dump_request(), parse)?;
    for (link, _) in &mut links {
        link.incarnation = *known.entry(link.index).or_insert_with(|| {
            *last += 1;
            *last
        });
    }
    Ok(links)
}

impl Interfaces {
    /// Marks the interfaces that another table serves. In a VRF, the VRF's own device is the loopback interface.
    fn mark_outsiders(&mut self) {
        let own = table::served().vrf.as_ref();
        for (index, traits) in &self.traits {
            let is_vrf = matches!(traits.role, Role::Vrf(_));
            let vrf = if is_vrf { Some(*index) } else { traits.vrf() };
            let outside = match (vrf.and_then(|vrf| self.links.get(&vrf)), own) {
                _ if vrf == own.map(|own| own.index) => None,
                (Some(vrf), Some(own)) if vrf.name == own.name => {
                    Some(format!("the VRF {} was made anew: run `crowfly restart`", own.name))
                }
                (Some(vrf), _) => {
                    Some(format!("it is in the VRF {} and this router serves {}", vrf.name, table::served()))
                }
                (None, _) => Some(format!("it is not in {}", table::served())),
            };
            let Some(link) = self.links.get_mut(index) else { continue };
            link.kind = if is_vrf && outside.is_none() { LinkKind::Loopback } else { link.kind };
            link.outside = outside;
        }
    }

    pub fn with_traits(&self) -> impl Iterator<Item = (&Link, &Traits)> {
        self.links.values().zip(self.traits.values())
    }

    /// The interfaces that cannot carry traffic now, and the members of bonds that do not.
    pub fn idle(&self) -> BTreeSet<IfIndex> {
        self.with_traits()
            .filter(|(link, traits)| !link.running || traits.is_on_standby())
            .map(|it| it.0.index)
            .collect()
    }

    /// Asking a driver for its speed can be slow, so a link that was running in `earlier` keeps its own.
    pub fn read(earlier: &Links) -> io::Result<Self> {
        let (mut netlink, mut all) = (Netlink::route()?, Self::default());
        for (mut link, traits) in dump_links(&mut netlink)? {
            link.speed = match earlier.get(&link.index) {
                Some(before) if before.running || !link.running => before.speed,
                _ => device::speed(&link.name),
            };
            if table::of_hand_back(&link.name).is_none() {
                all.traits.insert(link.index, traits);
                all.links.insert(link.index, link);
            }
        }
        all.mark_outsiders();
        let mut addresses = netlink.dump(&Request::new(libc::RTM_GETADDR, 0, &[&[0; 8]]), parse_address)?;
        // The kernel lists an address of narrower scope first, although it is the least fit to speak from.
        // It lists the newest IPv6 address first, and dates them only to a hundredth of a second.
        let first_ipv6 = addresses.partition_point(|held| held.address.local.is_ipv4());
        addresses[first_ipv6..].reverse();
        addresses.sort_by_key(|held| (held.scope, held.seniority));
        for HeldAddress { interface, address, flags, .. } in addresses {
            all.held.extend(IpNet::new(address.local, address.subnet.prefix_len()).map(|held| (interface, held)));
            let Some(link) = all.links.get_mut(&interface).filter(|link| link.outside.is_none()) else { continue };
            match flags {
                _ if flags & libc::IFA_F_TEMPORARY != 0 => {}
                _ if flags & libc::IFA_F_DADFAILED != 0 => link.duplicates.push(address),
                _ if flags & libc::IFA_F_TENTATIVE != 0 => link.tentative.push(address),
                _ => link.addresses.push(address),
            }
        }
        Ok(all)
    }
}

fn set_flags(netlink: &mut Netlink, index: IfIndex, flags: i32, mask: i32) -> io::Result<()> {
    let fixed: [&[u8]; 4] = [&[0; 4], &index.0.to_ne_bytes(), &flags.to_ne_bytes(), &mask.to_ne_bytes()];
    netlink.execute(&Request::new(libc::RTM_SETLINK, 0, &fixed))
}

pub fn set_enabled(index: IfIndex, enabled: bool) -> io::Result<()> {
    set_flags(&mut Netlink::route()?, index, if enabled { libc::IFF_UP } else { 0 }, libc::IFF_UP)
}

/// The kernel announces a change of a link before it has removed the routes through it, and holds a
/// lock over both. This changes nothing on the loopback interface, but takes that lock.
pub fn await_changes_in_progress(netlink: &mut Netlink) -> io::Result<()> {
    set_flags(netlink, IfIndex(1), 0, 0)
}

/// Returns whether that changed anything.
pub fn set_address(index: IfIndex, address: IpNet, present: bool) -> io::Result<bool> {
    let (kind, flags) =
        if present { (libc::RTM_NEWADDR, netlink::CREATE | netlink::EXCLUSIVE) } else { (libc::RTM_DELADDR, 0) };
    let family = netlink::family_number(Family::of_prefix(address));
    let request = Request::new(kind, flags, &[&[family, address.prefix_len(), 0, 0], &index.0.to_ne_bytes()]);
    let octets = octets(address.addr());
    match Netlink::route()?.execute(&request.with(libc::IFA_LOCAL, &octets).with(libc::IFA_ADDRESS, &octets)) {
        Err(error) if error.raw_os_error() == Some(if present { libc::EEXIST } else { libc::EADDRNOTAVAIL }) => {
            Ok(false)
        }
        outcome => outcome.map(|()| true),
    }
}
