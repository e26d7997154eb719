//! Sending a packet through a bridge or into a tunnel. `ebpf/stages/depart.h` and `wrap.h` do the same.

use super::checksum::{self, IN_UDP};
use super::flow;
use super::headers::{
    self, ETHER_TYPE, ETHERNET, Ipv4, Ipv6, TAG, TAG_TYPES, TYPE_IPV4, TYPE_IPV6, UDP, field, ipv6_field,
};
use super::interfaces::BRIDGED;
use super::interfaces::{Departure, MOST_TAG_BYTES, TUNNELLED};
use super::lookup;
use super::rewrite::{self, ROOM, Routed};
use super::rules::EXTENSION_HEADERS;
use super::stations::{self, Endpoint, StationKey, Stations};
use super::tables::Tables;
use super::tunnel::{DESTINATION_OPTIONS, GRE, GRE_CHECKSUM, IPIP, IPV6_IN_IP, LIMIT_BYTES};
use super::verdict::{Outcome, Verdict};
use crate::fib::{Action, Entry};
use crate::net::MacAddr;
use crate::net::checksum::{fold, sum};
use crate::net::datagram::{IPV4_HEADER_LEN, IPV6_HEADER_LEN};

/// So many of a route's buckets are tried for a path that an endpoint allows.
const PATHS_TRIED: u8 = 8;
const TYPE_PPPOE: [u8; 2] = [0x88, 0x64];
const IN_GRE: usize = 4;

pub fn type_of_family(is_ipv6: bool) -> [u8; 2] {
    if is_ipv6 { TYPE_IPV6 } else { TYPE_IPV4 }
}

/// What the outer headers go by of the inner packet.
struct Inner {
    is_ipv6: bool,
    class: u8,
    /// As it leaves.
    ttl: u8,
    label: u32,
    may_fragment: bool,
    hash: u32,
    member_bucket: u8,
}

impl Inner {
    fn of(seed: u64, Routed { is_ipv6, key, .. }: Routed<'_>, packet: &[u8]) -> Option<Self> {
        Some(if is_ipv6 {
            let ip = Ipv6(packet.first_chunk()?);
            let (hash, member_bucket) =
                (flow::ipv6_hash(seed, ip, key) as u32, flow::ipv6_member_bucket(seed, ip, key));
            let (class, ttl, label) = (ip.traffic_class(), ip.hop_limit() - 1, ip.flow_label());
            Self { is_ipv6, class, ttl, label, may_fragment: false, hash, member_bucket }
        } else {
            let ip = Ipv4(packet.first_chunk()?);
            let (hash, member_bucket) = (flow::hash(seed, ip, key) as u32, flow::member_bucket(seed, ip, key));
            let (class, ttl, may_fragment) = (ip.type_of_service(), ip.ttl() - 1, ip.may_fragment());
            Self { is_ipv6, class, ttl, label: 0, may_fragment, hash, member_bucket }
        })
    }
}

impl Endpoint {
    /// `INET_ECN_encapsulate`.
    fn outer_class(&self, inner: u8) -> u8 {
        const CONGESTED: u8 = 3;
        const ECT_0: u8 = 2;
        let class = if self.has(stations::ENDPOINT_INHERITS_CLASS) { inner } else { self.class };
        let ecn = if inner & 3 == CONGESTED { ECT_0 } else { inner & 3 };
        if self.has(stations::ENDPOINT_IGNORES_ECN) { class } else { class & !3 | ecn }
    }

    /// Over IPv6, Linux drops what comes from the far end itself, and looks for a limit of encapsulations.
    fn takes(&self, routed: Routed<'_>, packet: &[u8]) -> bool {
        if !routed.is_ipv6 {
            return self.has(stations::ENDPOINT_CARRIES_IPV4);
        }
        let is_from_far_end =
            packet[ipv6_field::SOURCE..].starts_with(bytemuck::cast_slice(&self.receipt.addresses[..4]));
        let is_inspected = self.is_over_ipv6() && !self.has(stations::ENDPOINT_VXLAN);
        self.has(stations::ENDPOINT_CARRIES_IPV6)
            && !(is_inspected && (is_from_far_end || EXTENSION_HEADERS.contains(&routed.key.protocol)))
    }

    /// `length` is that of the outer packet. [`seal`] adds the ID and the checksum.
    fn write_ip(&self, ip: &mut [u8], inner: &Inner, length: u16) {
        ip.copy_from_slice(&bytemuck::cast_slice(&self.ip)[..ip.len()]);
        let (class, ttl) =
            (self.outer_class(inner.class), if self.is_over_ipv6() { ipv6_field::HOP_LIMIT } else { field::TTL });
        if self.has(stations::ENDPOINT_INHERITS_TTL) {
            ip[ttl] = inner.ttl;
        }
        if !self.is_over_ipv6() {
            let asking = if inner.is_ipv6 { stations::ENDPOINT_DF_FOR_IPV6 } else { stations::ENDPOINT_INHERITS_DF };
            ip[field::TYPE_OF_SERVICE] = class;
            ip[field::TOTAL_LENGTH..][..2].copy_from_slice(&length.to_be_bytes());
            ip[field::FRAGMENT] |= u8::from(self.has(asking) && !inner.may_fragment) << 6;
            return;
        }
        let inherited = if self.has(stations::ENDPOINT_INHERITS_LABEL) { inner.label } else { 0 };
        let label = match u32::from_be(self.ip[0]) & 0xf_ffff | inherited {
            0 if self.has(stations::ENDPOINT_HASHES_LABEL) => inner.hash & 0xf_ffff | stations::STATELESS_LABEL,
            label => label,
        };
        ip[..4].copy_from_slice(&(6 << 28 | u32::from(class) << 20 | label).to_be_bytes());
        ip[ipv6_field::PAYLOAD_LENGTH..][..2].copy_from_slice(&(length - IPV6_HEADER_LEN as u16).to_be_bytes());
        if self.shim_bytes == 0 {
            let next = if ip.len() > IPV6_HEADER_LEN { IPV6_HEADER_LEN } else { ipv6_field::NEXT_HEADER };
            ip[next] = if inner.is_ipv6 { IPV6_IN_IP } else { IPIP };
        }
    }

    /// Fills all that lies before the packet, and returns the EtherType of the whole.
    fn write(&self, wrapping: &mut [u8], inner: &Inner, routed: Routed<'_>) -> [u8; 2] {
        let (ip, rest) = wrapping.split_at_mut(self.ip_bytes.into());
        let length = routed.length + rest.len() as u16;
        let (shim, ethernet) = rest.split_at_mut(self.shim_bytes.into());
        shim.copy_from_slice(&bytemuck::cast_slice(&self.shim)[..shim.len()]);
        let mut set = |at: usize, value: u16| shim[at..][..2].copy_from_slice(&value.to_be_bytes());
        if self.has(stations::ENDPOINT_PPPOE) {
            set(4, routed.length + 2);
            set(6, if inner.is_ipv6 { 0x57 } else { 0x21 });
            return TYPE_PPPOE;
        } else if self.has(stations::ENDPOINT_VXLAN) {
            set(0, self.ports[0] + ((u64::from(inner.hash) * u64::from(self.ports[1])) >> 32) as u16);
            set(4, length);
            set(IN_UDP, self.has(stations::ENDPOINT_SENDS_CHECKSUM).into());
        } else if self.has(stations::ENDPOINT_GRE) && ethernet.is_empty() {
            set(2, u16::from_be_bytes(type_of_family(inner.is_ipv6)));
        }
        if let Some((macs, kind)) = ethernet.split_at_mut_checked(ETHER_TYPE) {
            macs.copy_from_slice(&routed.entry.macs);
            kind.copy_from_slice(&type_of_family(inner.is_ipv6));
        }
        self.write_ip(ip, inner, length + u16::from(self.ip_bytes));
        type_of_family(self.is_over_ipv6())
    }
}

fn destination(entry: &Entry) -> MacAddr {
    MacAddr(entry.macs.first_chunk().copied().unwrap_or_default())
}

impl Tables<'_> {
    fn allows_exit(&self, endpoint: &Endpoint, interface: u16) -> bool {
        let index = self.interfaces.row(interface).index().0;
        index != 0 && (endpoint.exits[0] == stations::ANY_INTERFACE || endpoint.exits.contains(&index))
    }

    /// The interface that the outer packet leaves by, and its next hop.
    fn route_outer(&self, endpoint: &Endpoint, inner: &Inner) -> Option<(u16, MacAddr)> {
        let (fib, remote) = (self.fib, bytemuck::cast_slice::<_, u8>(&endpoint.receipt.addresses));
        if endpoint.has(stations::ENDPOINT_PPPOE) {
            return Some((endpoint.underlay, MacAddr(*remote.first_chunk()?)));
        }
        let (leaf, run) = match endpoint.is_over_ipv6() {
            true => (fib.ipv6.leaf(remote.first_chunk()?), 0),
            false => {
                let run = fib.groups.runs[usize::from(endpoint.outer_class(inner.class))];
                (fib.trie.leaf(u32::from_be_bytes(*remote.first_chunk()?)), run as usize)
            }
        };
        let mut entry = fib.groups.entries.get(run + usize::from(leaf))?;
        if entry.action() == Action::Spread {
            let buckets = (0..PATHS_TRIED).map(|tried| tried.wrapping_add(inner.hash as u8));
            let mut paths = buckets.filter_map(|bucket| lookup::in_bucket(fib, entry, bucket, &mut ()));
            entry = paths.find(|path| self.allows_exit(endpoint, path.interface))?;
        }
        lookup::send_by(fib, entry, leaf).ok().map(|()| (entry.interface, destination(entry)))
    }

    /// The endpoint for a packet whose egress is a tunnel, and then as [`Self::route_outer`].
    fn enter_tunnel(
        &self,
        stations: &Stations,
        routed: Routed<'_>,
        inner: &Inner,
        packet: &[u8],
    ) -> Option<(Endpoint, u16, MacAddr)> {
        let find = |mac| stations.find(StationKey::of_mac(routed.entry.interface, mac));
        let place =
            find(destination(routed.entry)).or_else(|| find(MacAddr::default())).filter(|it| it.lower == TUNNELLED)?;
        let endpoint =
            stations.endpoint(place.member, self.interfaces.clearance()).filter(|it| it.takes(routed, packet))?;
        let (underlay, next_hop) = self.route_outer(&endpoint, inner)?;
        let limit = endpoint.limit.min(lookup::interface(self.fib, underlay).ok()?.limit);
        let fits = usize::from(routed.length) + usize::from(endpoint.wrapping_bytes) <= limit.into();
        (fits && self.allows_exit(&endpoint, underlay) && !stations.take_due(place.member))
            .then_some((endpoint, underlay, next_hop))
    }

    /// For a packet that [`rewrite::any`] has found no port for.
    #[inline(never)]
    pub(super) fn send_indirectly(&self, routed: Routed<'_>, buffer: &mut [u8]) -> Result<Verdict, Outcome> {
        let (egress, at) = (routed.entry.interface, ROOM + ETHERNET + usize::from(routed.arrival.tag_bytes));
        let (head, packet) = buffer.split_at_mut_checked(at).ok_or(Outcome::Runt)?;
        let (stations, inner) =
            self.stations.zip(Inner::of(self.fib.groups.seed, routed, packet)).ok_or(Outcome::NotAPort)?;
        let (mut endpoint, mut carrier, mut next_hop) = (None, egress, destination(routed.entry));
        if self.interfaces.row(egress).lower() == TUNNELLED {
            let entered = self.enter_tunnel(stations, routed, &inner, packet).ok_or(Outcome::Tunnel)?;
            (endpoint, carrier, next_hop) = (Some(entered.0), entered.1, entered.2);
        }
        let (row, type_of_service) = (self.interfaces.row(carrier), Some(inner.class).filter(|_| !inner.is_ipv6));
        let departure = match row.lower() {
            TUNNELLED => return Err(Outcome::Tunnel),
            BRIDGED => {
                let place = stations.find(StationKey::of_mac(carrier, next_hop)).ok_or(Outcome::Bridge)?;
                let tags = u64::from(u16::from_le_bytes(TAG_TYPES[0])) | u64::from(place.vlan.swap_bytes()) << 16;
                let way = Departure { port: place.lower, tags, tag_bytes: if place.vlan == 0 { 0 } else { TAG as u8 } };
                self.interfaces.descend(row, way, (routed.arrival, type_of_service), || inner.member_bucket)
            }
            _ => self.interfaces.departure(carrier, routed.arrival, type_of_service, || inner.member_bucket),
        };
        let Departure { port, tags, tag_bytes } = departure.ok_or(Outcome::NotAPort)?;
        rewrite::count_any_hop(packet, routed.is_ipv6);
        let (head, wrapping) = head.split_at_mut(at - endpoint.map_or(0, |it| it.wrapping_bytes.into()));
        let kind = endpoint.map_or(type_of_family(inner.is_ipv6), |it| it.write(wrapping, &inner, routed));
        let (start, mut rest) = (head.len() - ETHERNET - usize::from(tag_bytes), head);
        rest = &mut rest[start..];
        for part in [&next_hop.0[..], &row.mac().0, &tags.to_le_bytes()[..tag_bytes.into()], &kind] {
            rest.split_off_mut(..part.len()).into_iter().for_each(|to| to.copy_from_slice(part));
        }
        let (start, tag_bytes) = (start as u8, tag_bytes + wrapping.len() as u8);
        Ok(Verdict { length: routed.length, egress, port, outcome: Outcome::Forwarded, start, tag_bytes })
    }
}

impl Verdict {
    /// Whether its frame may have outer IP headers, and so needs [`seal`].
    #[inline(always)]
    pub fn is_wrapped(self) -> bool {
        usize::from(self.tag_bytes) > MOST_TAG_BYTES
    }
}

/// Gives an outer packet its ID and its checksums, once the inner one is final. `rest` is the other buffers of the frame.
pub fn seal(frame: &mut [u8], rest: &[&[u8]], id: u16) -> Option<()> {
    let tag_bytes = frame.len() - headers::past_tags(frame).len();
    let (link, packet) = frame[tag_bytes..].split_at_mut_checked(ETHERNET)?;
    let (protocol, addresses, header, length) = match <[u8; 2]>::try_from(&link[ETHER_TYPE..]).ok()? {
        TYPE_IPV4 => {
            let ip: &mut [u8; IPV4_HEADER_LEN] = packet.first_chunk_mut()?;
            ip[field::ID..][..2].copy_from_slice(&id.to_be_bytes());
            let checksum = !fold(sum(ip));
            ip[field::CHECKSUM..][..2].copy_from_slice(&checksum.to_be_bytes());
            (Ipv4(ip).protocol(), sum(&ip[field::SOURCE..]), IPV4_HEADER_LEN, Ipv4(ip).total_length().into())
        }
        TYPE_IPV6 => {
            let ip = Ipv6(packet.first_chunk()?);
            let (addresses, length) =
                (sum(&ip.0[ipv6_field::SOURCE..]), IPV6_HEADER_LEN + usize::from(ip.payload_length()));
            match ip.next_header() {
                DESTINATION_OPTIONS => {
                    (*packet.get(IPV6_HEADER_LEN)?, addresses, IPV6_HEADER_LEN + LIMIT_BYTES, length)
                }
                protocol => (protocol, addresses, IPV6_HEADER_LEN, length),
            }
        }
        _ => return None,
    };
    let (payload, length) = (packet.get_mut(header..)?, length - header);
    let (at, first) = match (protocol, *payload.first_chunk::<8>()?) {
        (UDP, [.., high, low]) if [high, low] != [0; 2] => (IN_UDP, fold(addresses + u64::from(UDP) + length as u64)),
        (GRE, [high, low, ..]) if u16::from_be_bytes([high, low]) & GRE_CHECKSUM != 0 => (IN_GRE, 0),
        _ => return None,
    };
    payload[at..][..2].copy_from_slice(&first.to_be_bytes());
    let checksum = checksum::finished(payload, rest, length);
    // RFC 768: in UDP, zero would mean that there is no checksum.
    payload[at..][..2]
        .copy_from_slice(&if checksum == 0 && protocol == UDP { u16::MAX } else { checksum }.to_be_bytes());
    Some(())
}
