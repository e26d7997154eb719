//! Reading all the interfaces and their addresses.

use super::interfaces::Interfaces;
use super::kinds::{Role, Traits};
use super::parse::parse;
use super::xdp;
use crate::host::names::kernel_name;
use crate::host::netlink::{self, Message, Netlink, Request};
use crate::host::nic::{device, netdev};
use crate::host::table::{self, Table};
use crate::net::{Address, IfIndex, Link, LinkKind};
use ipnet::IpNet;
use std::collections::{BTreeMap, BTreeSet};
use std::ffi::OsString;
use std::io;
use std::os::unix::ffi::OsStringExt;
use std::path::Path;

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

fn add_addresses(all: &mut Interfaces, netlink: &mut Netlink) -> io::Result<()> {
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
    Ok(())
}

/// Marks the interfaces that another table serves. In a VRF, the VRF's own device is the loopback interface.
fn mark_outsiders(all: &mut Interfaces, served: &Table) {
    let own = served.vrf.as_ref();
    for (index, traits) in &all.traits {
        let is_vrf = matches!(traits.role, Role::Vrf(_));
        let vrf = if is_vrf { Some(*index) } else { traits.vrf() };
        let outside = match (vrf.and_then(|vrf| all.links.get(&vrf)), own) {
            _ if vrf == own.map(|own| own.index) => None,
            (Some(vrf), Some(own)) if vrf.name == own.name => {
                Some(format!("the VRF {} was made anew: run `crowfly restart`", own.name))
            }
            (Some(vrf), _) => Some(format!("it is in the VRF {} and this router serves {served}", vrf.name)),
            (None, _) => Some(format!("it is not in {served}")),
        };
        let Some(link) = all.links.get_mut(index) else { continue };
        link.kind = if is_vrf && outside.is_none() { LinkKind::Loopback } else { link.kind };
        link.outside = outside;
    }
}

/// What has to be remembered of an interface from one reading to the next.
struct Known {
    /// Nothing in a dump tells a new interface from a deleted one with the same index.
    incarnation: u64,
    /// Asking a driver for it can be slow, so that is done only when the link has come up.
    speed: Option<u32>,
    was_running: bool,
}

/// Sees the interfaces as the router of one table does.
pub struct Reader {
    table: Table,
    known: BTreeMap<IfIndex, Known>,
    last_incarnation: u64,
}

impl Reader {
    pub fn new(table: &Table) -> Self {
        Self { table: table.clone(), known: BTreeMap::new(), last_incarnation: 0 }
    }

    /// Makes the next interface with this index a new incarnation.
    pub fn note_deleted(&mut self, index: IfIndex) {
        self.known.remove(&index);
    }

    /// It may come back at another speed.
    pub fn note_lost(&mut self, index: IfIndex) {
        self.known.entry(index).and_modify(|known| known.was_running = false);
    }

    fn recognise(&mut self, link: &mut Link) {
        let known = self.known.entry(link.index).or_insert_with(|| {
            self.last_incarnation += 1;
            Known { incarnation: self.last_incarnation, speed: device::speed(&link.name), was_running: link.running }
        });
        if link.running && !known.was_running {
            known.speed = device::speed(&link.name);
        }
        (known.was_running, link.incarnation, link.speed) = (link.running, known.incarnation, known.speed);
    }

    pub fn read(&mut self) -> io::Result<Interfaces> {
        // Adding up their statistics would take most of the time.
        let request = Request::new(libc::RTM_GETLINK, 0, &[&[0; 16]])
            .with(libc::IFLA_EXT_MASK, &libc::RTEXT_FILTER_SKIP_STATS.to_ne_bytes());
        let (mut netlink, mut all, mut routers) = (Netlink::route()?, Interfaces::default(), BTreeSet::new());
        for (mut link, traits) in netlink.dump(&request, parse)? {
            if let Some(id) = table::of_hand_back(&link.name) {
                routers.insert(id);
            } else {
                self.recognise(&mut link);
                all.traits.insert(link.index, traits);
                all.links.insert(link.index, link);
            }
        }
        self.known.retain(|index, _| all.links.contains_key(index));
        all.has_other_routers = routers.iter().any(|id| *id != self.table.id);
        (all.devices, all.xdp_features) = (xdp::devices(&all.traits, self.table.id, &routers), netdev::features());
        mark_outsiders(&mut all, &self.table);
        add_addresses(&mut all, &mut netlink).map(|()| all)
    }

    /// Whether a link has changed in a way that the kernel does not announce: in one of some IPv6 settings, or by the end
    /// of a process whose XDP program it had.
    pub fn has_changed_silently(&self, link: &Link, traits: &Traits, device: Option<&xdp::Device>) -> bool {
        let folder = Path::new("/proc/sys/net/ipv6/conf").join(OsString::from_vec(kernel_name(&link.name)));
        let setting = |name| std::fs::read_to_string(folder.join(name)).ok()?.trim().parse::<i32>().ok();
        let mut settings = traits.sysctls.unannounced.into_iter().flatten();
        let foreign = device.and_then(|device| device.program).filter(|it| !it.is_ours && it.other_router.is_none());
        settings.any(|(name, known)| setting(name).is_some_and(|value| value != known))
            || foreign.is_some() && xdp::program(link.index, self.table.id).is_ok_and(|now| now != foreign)
    }
}
