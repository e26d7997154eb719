//! What each driver can do with XDP, from the `netdev` netlink family of Linux 6.3 and later.

use crate::host::netlink::{Attributes, Message, Netlink, Request};
use crate::net::IfIndex;
use std::collections::BTreeMap;

/// Which frames an XDP program can redirect to a port.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Redirects {
    Refused,
    Linear,
    Any,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Features {
    /// A program in the driver can redirect, which it must to reach a socket.
    pub native: bool,
    /// Such a program can be given a frame in several buffers.
    pub multi_buffer: bool,
    /// The most buffers of one frame in zero-copy mode. Zero if it has no such mode.
    pub zero_copy_buffers: u32,
    pub redirects: Redirects,
}

impl Features {
    fn new(bits: u64, zero_copy_buffers: Option<u32>) -> Self {
        let [_basic, native, takes_redirects, zero_copy, _offload, multi_buffer, takes_chains] =
            std::array::from_fn(|bit| bits >> bit & 1 == 1);
        let redirects = match (takes_redirects, takes_chains) {
            (false, _) => Redirects::Refused,
            (true, false) => Redirects::Linear,
            (true, true) => Redirects::Any,
        };
        let zero_copy_buffers = if zero_copy { zero_copy_buffers.unwrap_or(1) } else { 0 };
        Self { native, multi_buffer, zero_copy_buffers, redirects }
    }
}

/// The family's number, and that of its group for changes.
fn family(netlink: &mut Netlink) -> Option<(u16, u32)> {
    let request = Request::new(libc::GENL_ID_CTRL as u16, 0, &[&[libc::CTRL_CMD_GETFAMILY as u8, 1, 0, 0]]);
    let parse = |message: Message<'_>| {
        let (_, attributes) = message.split::<4>()?;
        let mut groups =
            attributes.nested(libc::CTRL_ATTR_MCAST_GROUPS as u16).iter().map(|(_, group)| Attributes(group));
        let group = groups
            .find(|group| group.text(libc::CTRL_ATTR_MCAST_GRP_NAME as u16).is_some_and(|name| name == "mgmt"))?;
        let id = attributes.array(libc::CTRL_ATTR_FAMILY_ID as u16).map(u16::from_ne_bytes)?;
        Some((id, group.word(libc::CTRL_ATTR_MCAST_GRP_ID as u16)?))
    };
    let mut found = None;
    netlink
        .ask(&request.with(libc::CTRL_ATTR_FAMILY_NAME as u16, b"netdev\0"), |message| found = parse(message))
        .ok()?;
    found
}

/// An unknown family makes the kernel look for a module, so this remembers the answer.
fn known_family() -> Option<(u16, u32)> {
    static FAMILY: std::sync::OnceLock<Option<(u16, u32)>> = std::sync::OnceLock::new();
    *FAMILY.get_or_init(|| family(&mut Netlink::open(libc::NETLINK_GENERIC).ok()?))
}

/// Empty if the kernel cannot say.
pub fn features() -> BTreeMap<IfIndex, Features> {
    const DEVICE_GET: u8 = 1;
    const IFINDEX: u16 = 1;
    const XDP_FEATURES: u16 = 3;
    const ZERO_COPY_BUFFERS: u16 = 4;
    let parse = |message: Message<'_>| {
        let (_, attributes) = message.split::<4>()?;
        let bits = u64::from_ne_bytes(attributes.array(XDP_FEATURES)?);
        Some((IfIndex(attributes.word(IFINDEX)?), Features::new(bits, attributes.word(ZERO_COPY_BUFFERS))))
    };
    let read = || {
        let request = Request::new(known_family()?.0, 0, &[&[DEVICE_GET, 1, 0, 0]]);
        Netlink::open(libc::NETLINK_GENERIC).ok()?.dump(&request, parse).ok()
    };
    read().unwrap_or_default().into_iter().collect()
}

/// A socket that hears when a driver's features change.
pub fn subscribe() -> Option<Netlink> {
    Netlink::subscribe(libc::NETLINK_GENERIC, &[known_family()?.1]).ok()
}
