//! The bodies of LSAs (A.4.2 to A.4.5, RFC 3101 Appendix C).

use super::reader::Reader;
use super::{Cost, LsType, LsaKey, WireError, flags};
use crate::config::MetricType;
use crate::net::{RouterId, TopologyId};
use std::net::Ipv4Addr;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Body {
    Router(RouterLsa),
    Network(NetworkLsa),
    /// Types 3 and 4.
    Summary(SummaryLsa),
    /// Types 5 and 7.
    External(ExternalLsa),
    /// Opaque LSAs, and types that the router does not know.
    Other(Vec<u8>),
}

flags! {
    RouterFlags {
        BORDER = 0x01,
        BOUNDARY = 0x02,
        VIRTUAL_LINK = 0x04,
        /// Nt: translates type-7 LSAs whatever the election says (RFC 3101 Appendix B).
        TRANSLATOR = 0x10,
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct RouterLsa {
    pub flags: RouterFlags,
    pub links: Vec<RouterLink>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct LinkType(pub u8);

impl LinkType {
    pub const POINT_TO_POINT: Self = Self(1);
    pub const TRANSIT: Self = Self(2);
    pub const STUB: Self = Self(3);
    pub const VIRTUAL: Self = Self(4);

    pub fn leads_to_router(self) -> bool {
        self == Self::POINT_TO_POINT || self == Self::VIRTUAL
    }

    pub fn name(self) -> &'static str {
        ["point-to-point", "transit", "stub", "virtual"].get(usize::from(self.0).wrapping_sub(1)).unwrap_or(&"unknown")
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct RouterLink {
    pub link_type: LinkType,
    pub id: Ipv4Addr,
    pub data: Ipv4Addr,
    pub metric: u16,
    /// Further metrics, each with its TOS or topology.
    pub other_metrics: Vec<(u8, u16)>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct NetworkLsa {
    pub mask: Ipv4Addr,
    pub routers: Vec<RouterId>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct SummaryLsa {
    pub mask: Ipv4Addr,
    pub metric: Cost,
    pub other_metrics: Vec<(u8, Cost)>,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct ExternalLsa {
    pub mask: Ipv4Addr,
    pub route: ExternalRoute,
    pub other_routes: Vec<(u8, ExternalRoute)>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct ExternalRoute {
    pub metric_type: MetricType,
    pub metric: Cost,
    pub forwarding_address: Option<Ipv4Addr>,
    pub tag: u32,
}

impl Body {
    pub fn parse(key: LsaKey, bytes: &[u8]) -> Result<Self, WireError> {
        let reader = &mut Reader::new(bytes, "LSA body");
        Ok(match key.ls_type {
            LsType::ROUTER if key.id != key.advertising_router.0 => {
                return Err(WireError::Invalid("a router-LSA's ID is not its advertising router"));
            }
            LsType::ROUTER => Self::Router(RouterLsa::read(reader)?),
            LsType::NETWORK => Self::Network(NetworkLsa {
                mask: reader.address()?,
                routers: reader.until_end(|r| r.u32().map(RouterId))?,
            }),
            LsType::SUMMARY | LsType::ASBR_SUMMARY => Self::Summary(SummaryLsa {
                mask: reader.address()?,
                metric: read_metric(reader)?.1,
                other_metrics: reader.until_end(read_metric)?,
            }),
            LsType::EXTERNAL | LsType::NSSA => Self::External(ExternalLsa {
                mask: reader.address()?,
                route: ExternalRoute::read(reader)?.1,
                other_routes: reader.until_end(ExternalRoute::read)?,
            }),
            _ => Self::Other(bytes.to_vec()),
        })
    }

    pub fn encode(&self) -> Vec<u8> {
        let mut out = Vec::new();
        match self {
            Self::Router(router) => router.write(&mut out),
            Self::Network(network) => {
                out.extend(network.mask.octets());
                out.extend(network.routers.iter().flat_map(|router| router.0.to_be_bytes()));
            }
            Self::Summary(summary) => {
                out.extend(summary.mask.octets());
                for &(tos, metric) in [(0, summary.metric)].iter().chain(&summary.other_metrics) {
                    write_metric(tos, metric, &mut out);
                }
            }
            Self::External(external) => {
                out.extend(external.mask.octets());
                for (tos, route) in [(0, external.route)].iter().chain(&external.other_routes) {
                    route.write(*tos, &mut out);
                }
            }
            Self::Other(bytes) => out.extend(bytes),
        }
        out
    }
}

/// A byte, then a 24-bit metric.
fn read_metric(reader: &mut Reader<'_>) -> Result<(u8, Cost), WireError> {
    reader.u32().map(|word| ((word >> 24) as u8, Cost(word & Cost::INFINITY.0)))
}

fn write_metric(byte: u8, metric: Cost, out: &mut Vec<u8>) {
    out.extend((u32::from(byte) << 24 | metric.min(Cost::INFINITY).0).to_be_bytes());
}

/// RFC 4915 §3.4: of several values for one topology the first counts.
fn in_topology<T: Copy>(topology: TopologyId, default: T, others: &[(u8, T)]) -> Option<T> {
    match topology {
        TopologyId::DEFAULT => Some(default),
        _ => others.iter().find(|(id, _)| *id == topology.0).map(|(_, value)| *value),
    }
}

impl SummaryLsa {
    /// `None` when the destination is unreachable in the topology.
    pub fn metric_in(&self, topology: TopologyId) -> Option<Cost> {
        in_topology(topology, self.metric, &self.other_metrics).filter(|metric| *metric < Cost::INFINITY)
    }
}

impl ExternalLsa {
    /// `None` when the destination is unreachable in the topology.
    pub fn route_in(&self, topology: TopologyId) -> Option<ExternalRoute> {
        in_topology(topology, self.route, &self.other_routes).filter(|route| route.metric < Cost::INFINITY)
    }
}

impl RouterLink {
    pub fn metric_in(&self, topology: TopologyId) -> Option<u16> {
        in_topology(topology, self.metric, &self.other_metrics)
    }

    pub fn size(&self) -> usize {
        12 + 4 * self.other_metrics.len()
    }

    fn read(reader: &mut Reader<'_>) -> Result<Self, WireError> {
        let (id, data, link_type) = (reader.address()?, reader.address()?, LinkType(reader.u8()?));
        let (others, metric) = (reader.u8()?, reader.u16()?);
        let other = |_| reader.u32().map(|word| ((word >> 24) as u8, word as u16));
        Ok(Self { link_type, id, data, metric, other_metrics: (0..others).map(other).collect::<Result<_, _>>()? })
    }
}

impl RouterLsa {
    fn read(reader: &mut Reader<'_>) -> Result<Self, WireError> {
        let (&[flags, _], count) = (reader.array()?, reader.u16()?);
        let links = reader.until_end(RouterLink::read)?;
        if links.len() != usize::from(count) {
            return Err(WireError::Invalid("a router-LSA's count of links does not match its length"));
        }
        Ok(Self { flags: RouterFlags(flags), links })
    }

    fn write(&self, out: &mut Vec<u8>) {
        out.extend([self.flags.0, 0]);
        out.extend((self.links.len() as u16).to_be_bytes());
        for link in &self.links {
            out.extend(link.id.octets());
            out.extend(link.data.octets());
            out.extend([link.link_type.0, link.other_metrics.len() as u8]);
            out.extend(link.metric.to_be_bytes());
            for &(tos, metric) in &link.other_metrics {
                write_metric(tos, metric.into(), out);
            }
        }
    }
}

impl ExternalRoute {
    const TYPE_2: u8 = 0x80;

    fn read(reader: &mut Reader<'_>) -> Result<(u8, Self), WireError> {
        let (byte, metric) = read_metric(reader)?;
        let metric_type = if byte & Self::TYPE_2 == 0 { MetricType::One } else { MetricType::Two };
        let forwarding_address = Some(reader.address()?).filter(|address| !address.is_unspecified());
        Ok((byte & !Self::TYPE_2, Self { metric_type, metric, forwarding_address, tag: reader.u32()? }))
    }

    fn write(&self, tos: u8, out: &mut Vec<u8>) {
        write_metric(if self.metric_type == MetricType::Two { tos | Self::TYPE_2 } else { tos }, self.metric, out);
        out.extend(self.forwarding_address.unwrap_or(Ipv4Addr::UNSPECIFIED).octets());
        out.extend(self.tag.to_be_bytes());
    }
}
