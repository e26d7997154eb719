//! Asking the kernel which route a packet takes that has come in by an interface.

use super::read::{gateway, raw_hops};
use crate::host::netlink::{self, Message, Netlink, Request};
use crate::net::{Family, IfIndex, octets};
use std::net::IpAddr;

pub struct Taken {
    pub is_local: bool,
    pub prefix_length: u8,
    /// Each with its gateway.
    pub hops: Vec<(IfIndex, Option<IpAddr>)>,
}

/// `from` is the source and the ingress; without them the packet is the machine's own.
/// The answer has all of the route's paths if it is to be `whole`, and otherwise the one that the kernel chooses.
pub fn route_of(
    netlink: &mut Netlink,
    destination: IpAddr,
    from: Option<(IpAddr, IfIndex)>,
    whole: bool,
) -> Option<Taken> {
    let (family, bits) = (netlink::family_number(Family::of(destination)), 8 * octets(destination).len() as u8);
    let flags = if whole { libc::RTM_F_FIB_MATCH } else { 0 };
    let request = Request::new(
        libc::RTM_GETROUTE,
        0,
        &[&[family, bits, from.map_or(0, |_| bits)], &[0; 5], &flags.to_ne_bytes()],
    );
    let request =
        from.into_iter().fold(request.with(libc::RTA_DST, &octets(destination)), |request, (source, ingress)| {
            request.with(libc::RTA_SRC, &octets(source)).with(libc::RTA_IIF, &ingress.0.to_ne_bytes())
        });
    let parse = |message: Message<'_>| {
        let (fixed, attributes) = message.split::<12>()?;
        let hops = raw_hops(0, attributes)?.into_iter().map(|(interface, .., own)| (IfIndex(interface), gateway(own)));
        Some(Taken { is_local: fixed[7] != libc::RTN_UNICAST, prefix_length: fixed[1], hops: hops.collect() })
    };
    let mut found = None;
    netlink.ask(&request, |message| found = parse(message)).ok().and(found)
}
