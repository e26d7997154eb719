//! The packets that a rule of the kernel's copy logs. They come by nflog, as `linux/netfilter/nfnetlink_log.h` lays it out.

use crate::host::netlink::{Message, Netlink, Request};
use crate::host::table::Table;
use crate::net::IfIndex;
use std::io;

const CONFIGURE: u16 = 1;
const BIND: u8 = 1;
const COPY_PACKET: u8 = 2;

/// Far from the low numbers that people give to ulogd.
pub(super) fn group_of(served: &Table) -> u16 {
    0xc000 | served.id as u16
}

/// How the line of a logged packet starts, on every path.
pub fn note(filter: &str, rule: &str, permits: bool) -> String {
    format!("filter {filter} rule {rule} {}", if permits { "matches" } else { "denies" })
}

pub struct Logged {
    pub note: String,
    pub ingress: IfIndex,
    pub egress: Option<IfIndex>,
    /// From the IP header on. Its TTL has been lowered.
    pub packet: Vec<u8>,
}

pub struct Logs(Netlink);

fn parse(message: Message<'_>) -> Option<Logged> {
    let ([ingress, egress, payload, prefix], (_, attributes)) = ([4, 5, 9, 10], message.split::<4>()?);
    let index = |kind| attributes.array(kind).map(u32::from_be_bytes).map(IfIndex);
    Some(Logged {
        note: attributes.text(prefix)?,
        ingress: index(ingress)?,
        egress: index(egress),
        packet: attributes.get(payload)?.to_vec(),
    })
}

impl Logs {
    pub fn open(served: &Table) -> io::Result<Self> {
        let (mut netlink, kind) =
            (Netlink::subscribe(libc::NETLINK_NETFILTER, &[])?, (libc::NFNL_SUBSYS_ULOG as u16) << 8 | CONFIGURE);
        let request = Request::new(kind, 0, &[&[0, 0], &group_of(served).to_be_bytes()]);
        netlink.execute(&request.with(1, &[BIND]).with(2, &[0, 0, 0, 128, COPY_PACKET, 0]))?;
        Ok(Self(netlink))
    }

    /// What has come since the last call.
    pub fn take(&mut self) -> Vec<Logged> {
        let mut all = Vec::new();
        self.0.notifications(256, |message| all.extend(parse(message)));
        all
    }
}
