//! The options of a bridge and of its members, and their VLANs.

use crate::host::netlink::{self, Attributes, Message, Netlink, Request};
use crate::net::IfIndex;
use std::collections::BTreeMap;
use std::io;
use std::time::Duration;

/// The group that announces changes of a bridge's VLANs.
pub const VLAN_GROUP: u32 = 33;
const GET_VLANS: u16 = 114;
/// Of a member or a VLAN, in the spanning tree.
const FORWARDING: [u8; 1] = [3];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Bridge {
    pub filters_vlans: bool,
    /// Those are of 802.1ad.
    pub has_service_tags: bool,
    /// For IPv4 and for IPv6: its own option for `br_netfilter`.
    pub calls_netfilter: [bool; 2],
    pub ageing: Duration,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct BridgePort {
    /// The spanning tree lets it, and it maps no VLAN to a tunnel.
    pub forwards: bool,
    pub is_disabled: bool,
}

/// A VLAN that forwards on a member, or on the bridge itself.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct PortVlan {
    /// It takes the frames that come without a tag.
    pub is_pvid: bool,
    pub leaves_untagged: bool,
}

/// By the device and the ID.
pub type PortVlans = BTreeMap<(IfIndex, u16), PortVlan>;

fn is_on(data: Attributes<'_>, kind: u16) -> bool {
    data.array(kind).is_some_and(|[value]| value != 0)
}

impl Bridge {
    pub(super) fn parse(data: Attributes<'_>) -> Self {
        let ([ageing, filtering, protocol], calls) = ([4, 7, 8], [36, 37]);
        let filters_vlans = is_on(data, filtering);
        Self {
            filters_vlans,
            has_service_tags: filters_vlans && data.array(protocol) != Some([0x81, 0]),
            calls_netfilter: calls.map(|kind| is_on(data, kind)),
            ageing: Duration::from_millis(10 * u64::from(data.word(ageing).unwrap_or(0))),
        }
    }
}

impl BridgePort {
    pub(super) fn parse(data: Attributes<'_>) -> Self {
        let [state, vlan_tunnel] = [1, 29];
        Self {
            forwards: data.array(state) == Some(FORWARDING) && !is_on(data, vlan_tunnel),
            is_disabled: data.array(state) == Some([0]),
        }
    }
}

fn parse_vlans(message: Message<'_>) -> Option<Vec<((IfIndex, u16), PortVlan)>> {
    let ([entry, info, range, state], [pvid, untagged]) = ([1, 1, 2, 3], [2, 4]);
    let (fixed, attributes) = message.split::<8>()?;
    let of_entry = |data: Attributes<'_>| {
        let [flags, first]: [u16; 2] =
            bytemuck::cast(data.array::<4>(info).filter(|_| data.array(state) == Some(FORWARDING))?);
        let (device, last) = (IfIndex(netlink::word(fixed, 4)), data.array(range).map_or(first, u16::from_ne_bytes));
        let vlan = PortVlan { is_pvid: flags & pvid != 0, leaves_untagged: flags & untagged != 0 };
        Some((first..=last).map(move |id| ((device, id), vlan)))
    };
    Some(
        attributes
            .iter()
            .filter(|(kind, _)| *kind == entry)
            .filter_map(|(_, it)| of_entry(Attributes(it)))
            .flatten()
            .collect(),
    )
}

pub fn read_vlans(netlink: &mut Netlink) -> io::Result<PortVlans> {
    let request = Request::new(GET_VLANS, 0, &[&[libc::AF_BRIDGE as u8], &[0; 7]]);
    Ok(netlink.dump(&request, parse_vlans)?.into_iter().flatten().collect())
}
