//! A flow as an operator describes it, and one packet of it.

use crate::config::{IcmpCode, IcmpType, Port, Protocol, TcpFlag};
use crate::filter::{TCP_FLAGS, TRANSPORT_BYTES, transport_bytes};
use crate::forward::filtering::fields_of;
use crate::forward::headers::{ICMP, ICMPV6, Ipv4, Ipv6, SCTP, TCP, UDP};
use crate::forward::key::Key;
use crate::net::datagram::{IPV4_HEADER_LEN, IPV6_HEADER_LEN};
use crate::net::{checksum, octets};
use serde::{Deserialize, Serialize};
use std::net::IpAddr;

const TTL: u8 = 64;
const SYN: u8 = 2;
const IPV6_FRAGMENT_HEADER: u8 = 44;
/// In units of eight bytes.
const LATER_OFFSET: u16 = 100;

/// The rest of a packet whose destination is known.
#[derive(Clone, Debug, Default, Serialize, Deserialize, clap::Args)]
#[command(next_help_heading = "To follow a flow through the router")]
pub struct Flow {
    /// The source address
    #[arg(long, value_name = "ADDRESS", alias = "source")]
    pub from: Option<IpAddr>,
    /// The interface that it comes in by [default: that of the route to its source]
    #[arg(long, short, value_name = "NAME", requires = "from")]
    pub interface: Option<String>,
    /// A number, or a name such as tcp [default: tcp, or ICMP with --icmp-type]
    #[arg(long, requires = "from")]
    pub protocol: Option<Protocol>,
    /// The source port [default: 49152]
    #[arg(long, value_name = "PORT", requires = "from")]
    pub source_port: Option<Port>,
    /// The destination port [default: 0]
    #[arg(long, value_name = "PORT", requires = "from", visible_alias = "port")]
    pub destination_port: Option<Port>,
    /// The flags that are set [default: syn]
    #[arg(long, value_name = "FLAGS", value_delimiter = ',', requires = "from")]
    pub tcp_flags: Vec<TcpFlag>,
    /// A number, or a name such as echo-request, which is the default
    #[arg(long, value_name = "TYPE", requires = "from")]
    pub icmp_type: Option<String>,
    /// [default: 0]
    #[arg(long, value_name = "CODE", requires = "from")]
    pub icmp_code: Option<IcmpCode>,
    /// It is the first fragment of a datagram, or a later one
    #[arg(long, value_name = "WHICH", value_parser = ["first", "later"], requires = "from")]
    pub fragment: Option<String>,
    /// The length of the IP packet [default: that of its headers]
    #[arg(long, value_name = "BYTES", requires = "from")]
    #[serde(default)]
    pub length: Option<u16>,
    /// [default: 64]
    #[arg(long, requires = "from")]
    #[serde(default)]
    pub ttl: Option<u8>,
}

impl Flow {
    /// The protocol, and a header of it.
    fn transport(&self, is_ipv6: bool) -> Result<(u8, [u8; TRANSPORT_BYTES]), String> {
        let implied = match self.icmp_type {
            None => TCP,
            Some(_) if is_ipv6 => ICMPV6,
            Some(_) => ICMP,
        };
        let (protocol, mut header) = (self.protocol.map_or(implied, |it| it.0 as u8), [0; TRANSPORT_BYTES]);
        let ports = [self.source_port.map_or(49152, |it| it.0), self.destination_port.map_or(0, |it| it.0)];
        header[..4].copy_from_slice(ports.map(u16::to_be_bytes).as_flattened());
        let flags = self.tcp_flags.iter().map(|flag| flag.bit * u8::from(flag.is_set));
        header[TCP_FLAGS] = flags.reduce(|a, b| a | b).unwrap_or(SYN);
        if [ICMP, ICMPV6].contains(&protocol) {
            let name = self.icmp_type.clone().unwrap_or("echo-request".to_owned());
            let kind = IcmpType(name).numbers(protocol == ICMPV6)?;
            (header[0], header[1]) = (kind.0 as u8, self.icmp_code.map_or(0, |it| it.0 as u8));
        }
        Ok((protocol, header))
    }

    /// What has been given and is not, or not all, in its packet.
    pub(super) fn remarks(&self, is_ipv6: bool) -> Result<Vec<String>, String> {
        let protocol = self.transport(is_ipv6)?.0;
        let (has_ports, is_icmp) = ([TCP, UDP, SCTP].contains(&protocol), [ICMP, ICMPV6].contains(&protocol));
        let given = [
            ("--source-port", self.source_port.is_some(), has_ports),
            ("--port", self.destination_port.is_some(), has_ports),
            ("--tcp-flags", !self.tcp_flags.is_empty(), protocol == TCP),
            ("--icmp-type", self.icmp_type.is_some(), is_icmp),
            ("--icmp-code", self.icmp_code.is_some(), is_icmp),
        ];
        let unused = given.into_iter().filter(|(_, is_given, applies)| *is_given && !applies);
        let unused = unused.map(|(flag, ..)| format!("{flag} is ignored, as protocol {protocol} has no such field"));
        let ranges =
            [self.source_port, self.destination_port].into_iter().flatten().filter(|it| has_ports && it.0 != it.1);
        let ranges =
            ranges.map(|Port(first, last)| format!("a flow has one port, so {first} stands for {first}-{last}"));
        Ok(unused.chain(ranges).collect())
    }

    /// An IP packet of it. That of IPv6 has no flow label.
    pub(super) fn packet(&self, source: IpAddr, destination: IpAddr, dscp: u8) -> Result<Vec<u8>, String> {
        if source.is_ipv6() != destination.is_ipv6() {
            return Err(format!("{source} and {destination} are of different families"));
        }
        let ((protocol, transport), addresses) =
            (self.transport(source.is_ipv6())?, [&octets(source)[..], &octets(destination)].concat());
        let fragment = self.fragment.as_ref().map(|which| if which == "first" { (0, 1) } else { (LATER_OFFSET, 0) });
        let ttl = self.ttl.unwrap_or(TTL);
        let headers = if source.is_ipv6() { IPV6_HEADER_LEN + fragment.map_or(0, |_| 8) } else { IPV4_HEADER_LEN };
        let (mut transport, least) = (transport.to_vec(), headers + transport_bytes(protocol));
        if let Some(length) = self.length.map(usize::from) {
            (length >= least).then_some(()).ok_or(format!("such a packet has at least {least} bytes"))?;
            transport.resize(length - headers, 0);
        }
        if source.is_ipv6() {
            let extension = fragment
                .map(|(offset, more)| [&[protocol, 0], &(offset << 3 | more).to_be_bytes()[..], &[0; 4]].concat());
            let (next, payload) = (
                fragment.map_or(protocol, |_| IPV6_FRAGMENT_HEADER),
                [&extension.unwrap_or_default()[..], &transport].concat(),
            );
            let first_word = 6 << 28 | u32::from(dscp) << 22;
            return Ok([
                &first_word.to_be_bytes()[..],
                &(payload.len() as u16).to_be_bytes(),
                &[next, ttl],
                &addresses,
                &payload,
            ]
            .concat());
        }
        let [high, low] = fragment.map_or(0, |(offset, more)| more << 13 | offset).to_be_bytes();
        let length = ((headers + transport.len()) as u16).to_be_bytes();
        let start = [0x45, dscp << 2, length[0], length[1], 0, 0, high, low, ttl, protocol];
        let sum = checksum::of(&[&start[..], &addresses].concat());
        Ok([&start[..], &sum.to_be_bytes(), &addresses, &transport].concat())
    }
}

/// What a filter goes by, of a packet from [`Flow::packet`].
pub(super) fn fields(packet: &[u8], is_ipv6: bool) -> Result<crate::filter::Key, String> {
    let key = match is_ipv6 {
        true => packet.split_first_chunk().map(|(header, payload)| Key::of_ipv6(Ipv6(header), payload)),
        false => packet.split_first_chunk().map(|(header, payload)| Key::of_ipv4(Ipv4(header), payload)),
    };
    let fields = key.and_then(|key| fields_of(is_ipv6, packet, packet.len(), key).ok()?);
    fields.ok_or("give the protocol that follows the extension headers".to_owned())
}
