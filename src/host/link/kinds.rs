//! What kind of device an interface is, and what it lies on, as its netlink message says.

use super::bridges::{Bridge, BridgePort};
use super::tunnels;
use crate::forward::tunnel::Tunnel;
use crate::host::netlink::{self, Attributes};
use crate::host::nic::marks::{self, Mark};
use crate::net::{IfIndex, Vlan};

const VLAN_ID: u16 = 1;
const VLAN_FLAGS: u16 = 2;
const VLAN_LOOSE_BINDING: u32 = 4;
const VLAN_EGRESS_MAP: u16 = 3;
const VLAN_INGRESS_MAP: u16 = 4;
const VLAN_PROTOCOL: u16 = 5;
const MACVLAN_MODE: u16 = 1;
const MACVLAN_BRIDGE: u32 = 4;
const MACVLAN_PASSTHRU: u32 = 8;
const MACVLAN_SOURCE: u32 = 16;
const BOND_MODE: u16 = 1;
const BOND_ARP_INTERVAL: u16 = 7;
const BOND_HASH_POLICY: u16 = 14;
const BY_VLAN_AND_SOURCE: [u8; 1] = [5];
const BOND_MODES: [&str; 7] =
    ["balance-rr", "active-backup", "balance-xor", "broadcast", "802.3ad", "balance-tlb", "balance-alb"];
const MEMBER_STATE: u16 = 1;
const MEMBER_LINK: u16 = 2;
const MEMBER_QUEUE: u16 = 5;
/// The values of those two with which a member sends (`bond_slave_can_tx`).
const ACTIVE: [u8; 1] = [0];
const LINK_UP: [u8; 1] = [0];
const VRF_TABLE: u16 = 1;
const TUN_PACKET_INFO: u16 = 4;
/// The attribute that holds all of `net.ipv4.conf.NAME`, and the places of two settings in it.
const IPV4_SETTINGS: u16 = 1;
const FORWARDING: usize = 0;
const RP_FILTER: usize = 7;
/// The same for `net.ipv6.conf.NAME`. Linux has `force_forwarding` from 6.17.
const IPV6_SETTINGS: u16 = 2;
const IPV6_MTU: usize = 2;
const ACCEPT_RA: usize = 3;
const DISABLE_IPV6: usize = 26;
const FORCE_FORWARDING: usize = 59;
const XDP_MODE: u16 = 2;
const XDP_PROGRAM_ID: u16 = 4;
const IN_DRIVER: u8 = 1;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Flags {
    pub enabled: bool,
    pub has_carrier: bool,
    /// The operational state, which follows the carrier once the kernel has acted on a change.
    pub is_operational: bool,
}

impl Flags {
    pub fn is_running(self) -> bool {
        self.enabled && self.has_carrier && self.is_operational
    }
}

/// An XDP program on an interface.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Attached {
    pub native: bool,
    /// There is none if the interface has programs in several modes.
    pub id: Option<u32>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub enum Role {
    #[default]
    Other,
    Vlan(Vlan),
    Macvlan {
        /// It hands frames straight to the other macvlans on its parent.
        is_bridged: bool,
        /// It takes frames that are not for its address.
        takes_others: bool,
    },
    Bond {
        mode: &'static str,
        has_arp_monitor: bool,
        /// Its `xmit_hash_policy` is `vlan+srcmac`, which keeps each source on one member for switches that know of no bond.
        pins_sources: bool,
    },
    /// With its table.
    Vrf(u32),
}

/// An interface's part in a bond.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Membership {
    /// The bond sends by it, and accepts its frames. With LACP, it is collecting and distributing.
    pub is_active: bool,
    /// Packets can be sent to it by their queue, whatever their flow.
    pub has_queue: bool,
}

/// Those of an interface's sysctls that bear on what it forwards.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Sysctls {
    pub forwards_ipv4: bool,
    pub rp_filter: i8,
    /// `None` if the kernel has no IPv6 for it, as when its MTU is too low.
    pub is_ipv6_enabled: Option<bool>,
    /// It forwards IPv6 although the machine's one switch is off.
    pub forces_ipv6: bool,
    pub ipv6_mtu: Option<u32>,
    /// It would accept router advertisements if it did not forward.
    pub ignores_advertisements: bool,
    /// The IPv6 settings that these depend on and whose change the kernel does not announce, by name.
    pub unannounced: Option<[(&'static str, i32); 3]>,
}

impl Sysctls {
    fn parse(families: Attributes<'_>) -> Self {
        let ipv4 = families.nested(netlink::INET.into()).get(IPV4_SETTINGS).unwrap_or_default();
        let ipv6 = families.nested(netlink::INET6.into()).get(IPV6_SETTINGS);
        Self {
            forwards_ipv4: netlink::word(ipv4, 4 * FORWARDING) != 0,
            rp_filter: netlink::word(ipv4, 4 * RP_FILTER).min(2) as i8,
            is_ipv6_enabled: ipv6.map(|settings| netlink::word(settings, 4 * DISABLE_IPV6) == 0),
            forces_ipv6: ipv6.is_some_and(|settings| netlink::word(settings, 4 * FORCE_FORWARDING) != 0),
            ipv6_mtu: ipv6.map(|settings| netlink::word(settings, 4 * IPV6_MTU)),
            ignores_advertisements: ipv6
                .is_some_and(|it| netlink::word(it, 4 * FORWARDING) != 0 && netlink::word(it, 4 * ACCEPT_RA) == 1),
            unannounced: ipv6.map(|settings| {
                [("mtu", IPV6_MTU), ("accept_ra", ACCEPT_RA), ("disable_ipv6", DISABLE_IPV6)]
                    .map(|(name, place)| (name, netlink::word(settings, 4 * place) as i32))
            }),
        }
    }
}

/// What the routing protocols need not know about an interface.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Traits {
    /// Such as `veth` or `bridge`. Hardware has none.
    pub kind: Option<String>,
    pub role: Role,
    /// The device that it is on top of, if that is in this namespace.
    pub parent: Option<IfIndex>,
    /// The bridge, bond or VRF that it belongs to.
    pub master: Option<IfIndex>,
    pub is_in_vrf: bool,
    pub membership: Option<Membership>,
    pub bridge: Option<Bridge>,
    /// Its part in a bridge.
    pub bridge_port: Option<BridgePort>,
    /// If it is of a kind that the fast path knows.
    pub tunnel: Option<Box<Tunnel>>,
    /// It is a VLAN that cannot be up while its parent is down.
    pub needs_parent_up: bool,
    /// It is a TAP device that tells its reader the protocol of each frame.
    pub has_packet_info: bool,
    pub sysctls: Sysctls,
    pub flags: Flags,
    /// Its other end, or the device beneath it, is in another namespace.
    pub crosses_namespaces: bool,
    pub program: Option<Attached>,
    pub marks: Vec<Mark>,
}

fn vlan(data: Attributes<'_>) -> Option<Vlan> {
    let (id, protocol) = (u16::from_ne_bytes(data.array(VLAN_ID)?), u16::from_be_bytes(data.array(VLAN_PROTOCOL)?));
    let mut vlan = Vlan { id, protocol, ..Vlan::default() };
    let pairs =
        |map| data.nested(map).iter().map(|(_, pair)| (netlink::word(pair, 0) as usize, netlink::word(pair, 4)));
    for (from, to) in pairs(VLAN_INGRESS_MAP).filter(|(from, _)| *from < 8) {
        vlan.ingress_priorities[from] = to;
    }
    for (from, to) in pairs(VLAN_EGRESS_MAP).filter(|(from, _)| *from < 8) {
        vlan.egress_priorities[from] = to as u8 & 7;
    }
    Some(vlan)
}

fn role(kind: &str, data: Attributes<'_>) -> Option<Role> {
    match kind {
        "vlan" => vlan(data).map(Role::Vlan),
        "macvlan" => data.word(MACVLAN_MODE).map(|mode| Role::Macvlan {
            is_bridged: mode == MACVLAN_BRIDGE,
            takes_others: [MACVLAN_PASSTHRU, MACVLAN_SOURCE].contains(&mode),
        }),
        "bond" => data.array(BOND_MODE).map(|[mode]| Role::Bond {
            mode: BOND_MODES.get(usize::from(mode)).unwrap_or(&"unknown"),
            has_arp_monitor: data.word(BOND_ARP_INTERVAL).is_some_and(|interval| interval != 0),
            pins_sources: data.array(BOND_HASH_POLICY) == Some(BY_VLAN_AND_SOURCE),
        }),
        "vrf" => data.word(VRF_TABLE).map(Role::Vrf),
        _ => None,
    }
}

impl Traits {
    pub(super) fn parse(index: IfIndex, flags: Flags, link: Attributes<'_>) -> Self {
        let info = link.nested(libc::IFLA_LINKINFO);
        let (kind, master_kind) = (info.text(libc::IFLA_INFO_KIND), info.text(libc::IFLA_INFO_SLAVE_KIND));
        let (data, member) = (info.nested(libc::IFLA_INFO_DATA), info.nested(libc::IFLA_INFO_SLAVE_DATA));
        let vlan_flags = data.get(VLAN_FLAGS).filter(|_| kind.as_deref() == Some("vlan"));
        let (xdp, crosses_namespaces) = (link.nested(libc::IFLA_XDP), link.get(libc::IFLA_LINK_NETNSID).is_some());
        // A veth names its peer in the same attribute.
        let has_parent = kind.as_deref() != Some("veth") && !crosses_namespaces;
        Self {
            role: kind.as_ref().and_then(|kind| role(kind, data)).unwrap_or_default(),
            needs_parent_up: vlan_flags.is_some_and(|flags| netlink::word(flags, 0) & VLAN_LOOSE_BINDING == 0),
            has_packet_info: kind.as_deref() == Some("tun") && data.array(TUN_PACKET_INFO) == Some([1]),
            bridge: (kind.as_deref() == Some("bridge")).then(|| Bridge::parse(data)),
            bridge_port: (master_kind.as_deref() == Some("bridge")).then(|| BridgePort::parse(member)),
            tunnel: kind.as_ref().and_then(|kind| tunnels::parse(kind, data)).map(Box::new),
            sysctls: Sysctls::parse(link.nested(libc::IFLA_AF_SPEC)),
            kind,
            flags,
            crosses_namespaces,
            program: (xdp.array(XDP_MODE).filter(|[mode]| *mode != 0))
                .map(|[mode]| Attached { native: mode == IN_DRIVER, id: xdp.word(XDP_PROGRAM_ID) }),
            marks: marks::parse(link),
            parent: link.word(libc::IFLA_LINK).map(IfIndex).filter(|parent| has_parent && *parent != index),
            master: link.word(libc::IFLA_MASTER).map(IfIndex),
            is_in_vrf: master_kind.as_deref() == Some("vrf"),
            membership: (master_kind.as_deref() == Some("bond")).then(|| Membership {
                is_active: (member.array(MEMBER_STATE), member.array(MEMBER_LINK)) == (Some(ACTIVE), Some(LINK_UP)),
                has_queue: member.array(MEMBER_QUEUE).is_some_and(|queue| queue != [0, 0]),
            }),
        }
    }

    /// It is another address on its parent's network, by which the same hosts can reach the router.
    pub fn shares_parents_link(&self) -> bool {
        matches!(self.kind.as_deref(), Some("macvlan" | "macvtap" | "ipvlan" | "ipvtap"))
    }

    /// The VRF that it belongs to.
    pub fn vrf(&self) -> Option<IfIndex> {
        self.master.filter(|_| self.is_in_vrf)
    }

    /// It belongs to a device that takes its frames, such as a bridge or a bond.
    pub fn is_enslaved(&self) -> bool {
        self.master.is_some() && !self.is_in_vrf
    }

    /// It is a member of a bond that neither sends nor receives by it.
    pub fn is_on_standby(&self) -> bool {
        self.membership.is_some_and(|membership| !membership.is_active)
    }
}
