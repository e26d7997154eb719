//! An LSA as people and scripts read it, in the database or in a capture.

use crate::net::{RouterId, masked_prefix};
use crate::ospf::wire::{Body, ExternalRoute, Grace, LsType, Lsa, LsaHeader, RouterFlags, RouterLink};
use serde::{Deserialize, Serialize};
use std::fmt;
use std::net::Ipv4Addr;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct LsaView {
    pub r#type: u8,
    pub id: Ipv4Addr,
    pub advertising_router: RouterId,
    pub sequence: u32,
    pub checksum: u16,
    pub age: u16,
    pub options: u8,
    pub length: u16,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub body: Option<BodyView>,
}

/// A `topology` is an MT-ID, which was once a TOS. That of the ordinary metric is 0.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(untagged)]
pub enum BodyView {
    Router { flags: Vec<String>, links: Vec<LinkView> },
    Network { mask: Ipv4Addr, attached_routers: Vec<RouterId> },
    External { mask: Ipv4Addr, routes: Vec<ExternalView> },
    Summary { mask: Ipv4Addr, metrics: Vec<MetricView> },
    Grace { grace_period: u32, planned: bool, address: Option<Ipv4Addr> },
    Malformed { malformed: String },
    Other { hex: String },
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct MetricView {
    pub topology: u8,
    pub metric: u32,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct LinkView {
    pub r#type: String,
    pub id: Ipv4Addr,
    pub data: Ipv4Addr,
    pub metrics: Vec<MetricView>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct ExternalView {
    pub topology: u8,
    pub metric_type: u8,
    pub metric: u32,
    pub forwarding_address: Option<Ipv4Addr>,
    pub tag: u32,
}

impl From<&LsaHeader> for LsaView {
    fn from(header: &LsaHeader) -> Self {
        Self {
            r#type: header.key.ls_type.0,
            id: header.key.address(),
            advertising_router: header.key.advertising_router,
            sequence: header.sequence.0.cast_unsigned(),
            checksum: header.checksum,
            age: header.age.seconds(),
            options: header.options.0,
            length: header.length,
            body: None,
        }
    }
}

impl From<&Lsa> for LsaView {
    fn from(lsa: &Lsa) -> Self {
        Self { body: Some(BodyView::new(lsa)), ..Self::from(&lsa.header()) }
    }
}

fn metrics(first: u32, others: impl Iterator<Item = (u8, u32)>) -> Vec<MetricView> {
    [(0, first)].into_iter().chain(others).map(|(topology, metric)| MetricView { topology, metric }).collect()
}

impl BodyView {
    fn new(lsa: &Lsa) -> Self {
        const FLAGS: [(RouterFlags, &str); 4] = [
            (RouterFlags::BORDER, "ABR"),
            (RouterFlags::BOUNDARY, "ASBR"),
            (RouterFlags::VIRTUAL_LINK, "virtual-link"),
            (RouterFlags::TRANSLATOR, "translator"),
        ];
        let link = |link: &RouterLink| LinkView {
            r#type: link.link_type.name().to_owned(),
            id: link.id,
            data: link.data,
            metrics: metrics(link.metric.into(), link.other_metrics.iter().map(|&(id, metric)| (id, metric.into()))),
        };
        let external = |&(topology, route): &(u8, ExternalRoute)| ExternalView {
            topology,
            metric_type: route.metric_type.into(),
            metric: route.metric.0,
            forwarding_address: route.forwarding_address,
            tag: route.tag,
        };
        let body = lsa.body().and_then(|body| {
            Ok(match body {
                Body::Router(body) => Self::Router {
                    flags: FLAGS.iter().filter(|flag| body.flags.has(flag.0)).map(|flag| flag.1.to_owned()).collect(),
                    links: body.links.iter().map(link).collect(),
                },
                Body::Network(body) => Self::Network { mask: body.mask, attached_routers: body.routers },
                Body::Summary(body) => Self::Summary {
                    mask: body.mask,
                    metrics: metrics(body.metric.0, body.other_metrics.iter().map(|(id, metric)| (*id, metric.0))),
                },
                Body::External(body) => Self::External {
                    mask: body.mask,
                    routes: [(0, body.route)].iter().chain(&body.other_routes).map(external).collect(),
                },
                Body::Other(bytes) if lsa.key() == Grace::key(lsa.key().advertising_router) => {
                    let Grace { period, planned, address } = Grace::parse(&bytes)?;
                    Self::Grace { grace_period: period, planned, address }
                }
                Body::Other(bytes) => Self::Other { hex: bytes.iter().map(|byte| format!("{byte:02x}")).collect() },
            })
        });
        body.unwrap_or_else(|error| Self::Malformed { malformed: error.to_string() })
    }
}

fn in_topology(topology: u8) -> String {
    if topology == 0 { String::new() } else { format!(" in topology {topology}") }
}

fn listed(metrics: &[MetricView]) -> String {
    let each = metrics.iter().map(|each| format!("{}{}", each.metric, in_topology(each.topology)));
    format!("metric {}", each.collect::<Vec<_>>().join(", "))
}

fn network(id: Ipv4Addr, mask: Ipv4Addr) -> String {
    masked_prefix(id, mask).map_or_else(|| format!("{id} mask {mask}"), |prefix| prefix.to_string())
}

impl LsaView {
    /// The body, a fact to a line.
    pub fn details(&self) -> Vec<String> {
        let link = |LinkView { r#type, id, data, metrics }: &LinkView| match r#type.as_str() {
            "stub" => format!("stub {}, {}", network(*id, *data), listed(metrics)),
            "transit" => format!("transit to the network of DR {id} from {data}, {}", listed(metrics)),
            kind => format!("{kind} to {id} from {data}, {}", listed(metrics)),
        };
        let external = |mask, route: &ExternalView| {
            let via = route.forwarding_address.map(|address| format!(", forward to {address}")).unwrap_or_default();
            let (prefix, place) = (network(self.id, mask), in_topology(route.topology));
            format!("{prefix}, type {} metric {}{place}{via}, tag {}", route.metric_type, route.metric, route.tag)
        };
        let Some(body) = &self.body else { return Vec::new() };
        match body {
            BodyView::Router { flags, links } => {
                let flags = (!flags.is_empty()).then(|| format!("flags {}", flags.join(", ")));
                flags.into_iter().chain(links.iter().map(link)).collect()
            }
            BodyView::Network { mask, attached_routers } => {
                let attached = attached_routers.iter().map(|router| format!("attached {router}"));
                [network(self.id, *mask)].into_iter().chain(attached).collect()
            }
            BodyView::Summary { metrics, .. } if self.r#type == LsType::ASBR_SUMMARY.0 => {
                vec![format!("boundary router {}, {}", self.id, listed(metrics))]
            }
            BodyView::Summary { mask, metrics } => vec![format!("{}, {}", network(self.id, *mask), listed(metrics))],
            BodyView::External { mask, routes } => routes.iter().map(|route| external(*mask, route)).collect(),
            BodyView::Grace { grace_period, planned, .. } => {
                vec![format!(
                    "{} restart, grace period {grace_period} s",
                    if *planned { "planned" } else { "unplanned" }
                )]
            }
            BodyView::Malformed { malformed } => vec![format!("malformed: {malformed}")],
            BodyView::Other { hex } => {
                hex.as_bytes().chunks(64).map(|line| String::from_utf8_lossy(line).into_owned()).collect()
            }
        }
    }
}

/// The header, on one line.
impl fmt::Display for LsaView {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { id, advertising_router, sequence, age, checksum, .. } = self;
        let name = LsType(self.r#type).name();
        write!(
            f,
            "{name}-LSA {id} from {advertising_router}, seq {sequence:#010x}, age {age}, checksum {checksum:#06x}"
        )
    }
}
