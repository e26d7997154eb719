//! The one parser of the kernel's messages about a link.

use super::kinds::{Flags, Traits};
use crate::host::names::escaped_name;
use crate::host::netlink::{self, Message};
use crate::net::{Footing, IfIndex, Link, LinkKind, MacAddr};

/// Where the fields of `struct ifinfomsg` lie.
const FAMILY: usize = 0;
const HARDWARE_TYPE: usize = 2;
const INDEX: usize = 4;
const FLAGS: usize = 8;

/// A link that has been deleted reads as one that is down.
pub fn parse(message: Message<'_>) -> Option<(Link, Traits)> {
    let (fixed, attributes) = message.split::<16>()?;
    // A bridge sends news of its members under the same message types, in its own family.
    if ![libc::RTM_NEWLINK, libc::RTM_DELLINK].contains(&message.kind) || fixed[FAMILY] != 0 {
        return None;
    }
    let flags = if message.kind == libc::RTM_NEWLINK { netlink::word(fixed, FLAGS) as i32 } else { 0 };
    let flags = Flags {
        enabled: flags & libc::IFF_UP != 0,
        has_carrier: flags & libc::IFF_LOWER_UP != 0,
        is_operational: flags & libc::IFF_RUNNING != 0,
    };
    let index = IfIndex(netlink::word(fixed, INDEX));
    let traits = Traits::parse(index, flags, attributes);
    let link = Link {
        index,
        name: escaped_name(attributes.get(libc::IFLA_IFNAME)?.split(|byte| *byte == 0).next()?),
        kind: match u16::from_ne_bytes([fixed[HARDWARE_TYPE], fixed[HARDWARE_TYPE + 1]]) {
            libc::ARPHRD_ETHER => LinkKind::Ethernet,
            libc::ARPHRD_LOOPBACK => LinkKind::Loopback,
            _ => LinkKind::Tunnel,
        },
        enabled: flags.enabled,
        running: flags.is_running(),
        mtu: attributes.word(libc::IFLA_MTU)?,
        mac: MacAddr(attributes.array(libc::IFLA_ADDRESS).unwrap_or_default()),
        ipv6_mtu: traits.sysctls.ipv6_mtu,
        drops_transit: !traits.sysctls.forwards_ipv4,
        footing: Footing {
            parent: traits.parent,
            master: traits.master.filter(|_| !traits.is_in_vrf),
            remote: traits.tunnel.as_ref().and_then(|tunnel| tunnel.remote),
        },
        ..Link::default()
    };
    Some((link, traits))
}
