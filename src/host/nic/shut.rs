//! Members of a bridge that BPDU guard or an operator has disabled.
//!
//! The bridge enables such a member again at any change of its XDP program or of its names (`br_port_carrier_check`), and
//! under the kernel's STP nothing but a BPDU can disable it again. So crowfly changes neither.

use crate::host::netlink::{self, Attributes, Message, Netlink, Request};
use crate::net::IfIndex;

pub const REASON: &str = "it is a disabled member of a bridge, which any change would enable";

/// Calls `read` with its flags and its attributes.
fn of_link<T>(interface: IfIndex, read: impl Fn(u32, Attributes<'_>) -> Option<T>) -> Option<T> {
    let (request, mut found) =
        (Request::new(libc::RTM_GETLINK, 0, &[&[0; 4], &interface.0.to_ne_bytes(), &[0; 8]]), None);
    let note = |message: Message<'_>| {
        found = message.split::<16>().and_then(|(fixed, link)| read(netlink::word(fixed, 8), link))
    };
    Netlink::route().ok()?.ask(&request, note).ok().and(found)
}

pub fn is_shut(interface: IfIndex) -> bool {
    let (state, disabled) = (1, [0]);
    let bridge = of_link(interface, |flags, link| {
        let kind = link.nested(libc::IFLA_LINKINFO);
        let is_disabled = kind.text(libc::IFLA_INFO_SLAVE_KIND)? == "bridge"
            && kind.nested(libc::IFLA_INFO_SLAVE_DATA).array(state)? == disabled;
        link.word(libc::IFLA_MASTER).filter(|_| is_disabled && flags & libc::IFF_RUNNING as u32 != 0)
    });
    bridge
        .and_then(|bridge| of_link(IfIndex(bridge), |flags, _| Some(flags & libc::IFF_UP as u32 != 0)))
        .unwrap_or(false)
}
