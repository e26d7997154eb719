//! Prometheus metrics and a health check, over as little HTTP as they need.

use super::counters::{self, Since};
use super::status;
use crate::bfd;
use crate::daemon::control::tasks::Daemon;
use crate::daemon::control::turn::Control;
use crate::filter::RuleCounts;
use crate::kernel_path::Detour;
use crate::net::Family;
use crate::ospf::NeighborState;
use crate::routing::Router;
use crate::status::counters::{ByReason, Counters, InterfaceTraffic, OspfCounters, PortCounters};
use crate::status::overview::StatusView;
use crate::status::{FilterHits, printable};
use anyhow::Result;
use prometheus::{CounterVec, GaugeVec, Opts, Registry, TextEncoder};
use std::collections::{BTreeMap, VecDeque};
use std::rc::Rc;
use std::time::Duration;
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::{TcpListener, TcpStream};
use tokio::task::{AbortHandle, JoinSet};

const MOST_CLIENTS: usize = 32;
const MAX_REQUEST_BYTES: u64 = 16 << 10;
const PATIENCE: Duration = Duration::from_secs(10);

pub async fn serve(daemon: Rc<Daemon>, listener: TcpListener) {
    let (mut clients, mut by_age) = (JoinSet::new(), VecDeque::<AbortHandle>::new());
    loop {
        let Ok((stream, _)) = listener.accept().await else {
            tokio::time::sleep(Duration::from_millis(100)).await;
            continue;
        };
        while clients.try_join_next().is_some() {}
        by_age.retain(|client| !client.is_finished());
        // An answer takes a moment, so the oldest client is one that idles, and must not keep a health check out.
        if by_age.len() == MOST_CLIENTS {
            by_age.pop_front().inspect(AbortHandle::abort);
        }
        by_age.push_back(clients.spawn_local(tokio::time::timeout(PATIENCE, respond(daemon.clone(), stream))));
        // The new client gets its turn before a burst of others can push it out.
        tokio::task::yield_now().await;
    }
}

async fn respond(daemon: Rc<Daemon>, mut stream: TcpStream) -> Result<()> {
    let mut lines = BufReader::new((&mut stream).take(MAX_REQUEST_BYTES)).lines();
    let request = lines.next_line().await?.unwrap_or_default();
    while lines.next_line().await?.is_some_and(|header| !header.is_empty()) {}
    let (method, rest) = request.split_once(' ').unwrap_or_default();
    let (status, body) = match rest.split([' ', '?']).next() {
        _ if !["GET", "HEAD"].contains(&method) => ("405 Method Not Allowed", "use GET\n".to_owned()),
        Some("/metrics") => {
            let (_, hits) = counters::filter_hits(&daemon, Since::Start).await?;
            let filters = tokio::task::spawn_blocking(move || render_filters(&hits)).await??;
            let (counters, status) = (counters::read(&daemon, Since::Start).await?, status::read(&daemon).await?);
            ("200 OK", render(&counters, &status, &daemon.control.borrow())? + &filters)
        }
        Some("/health") if daemon.exit.get().is_none() => ("200 OK", "ok\n".to_owned()),
        Some("/health") => ("503 Service Unavailable", "stopping\n".to_owned()),
        _ => ("404 Not Found", "there are /metrics and /health\n".to_owned()),
    };
    let head = format!(
        "HTTP/1.1 {status}\r\nContent-Type: text/plain; version=0.0.4; charset=utf-8\r\nContent-Length: {}\r\nConnection: close\r\n\r\n",
        body.len()
    );
    Ok(stream.write_all((head + if method == "HEAD" { "" } else { &body }).as_bytes()).await?)
}

/// The name and the help of a metric, and how it is read.
type Kind<T, Value> = (&'static str, &'static str, fn(&T) -> Value);

struct Page(Registry);

impl Page {
    /// A name that ends in `_total` is a counter's.
    fn add<const N: usize>(
        &self,
        name: &str,
        help: &str,
        labels: [&str; N],
        samples: impl IntoIterator<Item = ([String; N], u64)>,
    ) -> Result<()> {
        let samples = samples.into_iter().map(|(values, sample)| (values.map(|value| printable(&value)), sample));
        let options = Opts::new(format!("crowfly_{name}"), help);
        if name.ends_with("_total") {
            let family = CounterVec::new(options, &labels)?;
            samples.for_each(|(values, count)| family.with_label_values(&values).inc_by(count as f64));
            return Ok(self.0.register(Box::new(family))?);
        }
        let family = GaugeVec::new(options, &labels)?;
        samples.for_each(|(values, value)| family.with_label_values(&values).set(value as f64));
        Ok(self.0.register(Box::new(family))?)
    }
}

fn render(counters: &Counters, status: &StatusView, control: &Control) -> Result<String> {
    let (page, router) = (Page(Registry::new()), &control.router);
    add_status(&page, status)?;
    add_bfd(&page, control)?;
    add_forwarding(&page, counters)?;
    add_kernel_path(&page, &control.supervision.decision().detours)?;
    add_ospf(&page, Family::Ipv4, &counters.ospf, router)?;
    counters.ospf3.iter().try_for_each(|ospf3| add_ospf(&page, Family::Ipv6, ospf3, router))?;
    for (name, help, value) in counters.ipv6_routes.iter().flat_map(|routes| {
        [
            ("ipv6_rib_prefixes", "IPv6 prefixes in the RIB.", routes.rib),
            ("ipv6_fib_prefixes", "IPv6 prefixes in the FIB.", routes.fib),
            ("ipv6_fib_bytes", "The memory of the IPv6 trie.", routes.fib_bytes),
            ("ipv6_mirrored_routes", "IPv6 routes of this router in the kernel.", routes.mirrored),
            ("ipv6_mirror_errors_total", "IPv6 routes that the kernel refused.", routes.mirror_errors),
        ]
    }) {
        page.add(name, help, [], [([], value)])?;
    }
    let routes = &counters.routes;
    for (name, help, value) in [
        ("rib_prefixes", "Prefixes in the RIB.", routes.rib),
        ("fib_prefixes", "Prefixes in the FIB.", routes.fib),
        ("fib_bytes", "Memory of the FIB's trie.", routes.fib_bytes),
        ("fib_swaps_total", "Versions of the FIB that were published.", routes.fib_swaps),
        ("mirrored_routes", "Routes of this router in the kernel.", routes.mirrored),
        ("mirror_errors_total", "Routes that the kernel refused.", routes.mirror_errors),
        ("routes_settled", "1 when the FIB and the kernel have caught up with the calculation.", routes.settled.into()),
    ] {
        page.add(name, help, [], [([], value)])?;
    }
    page.add("build_info", "The version, as a label.", ["version"], [([env!("CARGO_PKG_VERSION").to_owned()], 1)])?;
    Ok(TextEncoder::new().encode_to_string(&page.0.gather())?)
}

/// There can be 100,000 rules, so this is not for the control thread.
fn render_filters(filters: &BTreeMap<String, FilterHits>) -> Result<String> {
    let page = Page(Registry::new());
    let kinds: [Kind<RuleCounts, u64>; 4] = [
        ("hits", "Packets that a rule of a filter has decided.", |it| it.hits),
        ("bytes", "Bytes that a rule of a filter has decided.", |it| it.bytes),
        ("policed_packets", "The part of a rule's packets that was beyond its rate.", |it| it.policed),
        ("policed_bytes", "The part of a rule's bytes that was beyond its rate.", |it| it.policed_bytes),
    ];
    for (name, help, count) in kinds {
        let samples = filters.values().flat_map(|FilterHits { filter, hits, .. }| {
            let polices = |place: &usize| filter.rules.get(*place).is_some_and(|rule| rule.police.is_some());
            let places = (0..hits.len()).filter(move |place| !name.starts_with("policed") || polices(place));
            places.map(move |place| ([filter.name.clone(), filter.label(place)], count(&hits[place])))
        });
        page.add(&format!("filter_{name}_total"), help, ["filter", "rule"], samples)?;
    }
    Ok(TextEncoder::new().encode_to_string(&page.0.gather())?)
}

/// OSPFv2's names start with `ospf_`, and OSPFv3's with `ospf3_`.
fn add_ospf(page: &Page, transport: Family, ospf: &OspfCounters, router: &Router) -> Result<()> {
    let name = |rest| format!("{}_{rest}", if transport == Family::Ipv4 { "ospf" } else { "ospf3" });
    for (rest, help, value) in [
        ("received_packets_total", "OSPF packets received.", ospf.received),
        ("sent_packets_total", "OSPF packets sent.", ospf.sent),
        ("spf_runs_total", "Shortest-path calculations.", ospf.spf_runs),
        ("lost_adjacencies_total", "Neighbors that left the state Full.", ospf.adjacencies_lost),
        ("lsas", "LSAs in the databases.", ospf.lsas),
    ] {
        page.add(&name(rest), help, [], [([], value)])?;
    }
    let dropped = ospf.dropped.iter().map(|(reason, count)| ([reason.clone()], *count));
    page.add(&name("dropped_packets_total"), "OSPF packets that were refused.", ["reason"], dropped)?;
    let neighbors = || {
        router.ospf().filter(|ospf| ospf.version().transport() == transport).flat_map(|ospf| ospf.neighbors()).map(
            |(interface, neighbor)| {
                (
                    [interface.name().to_owned(), neighbor.router_id().to_string(), neighbor.address().to_string()],
                    neighbor.state(),
                )
            },
        )
    };
    let labels = ["interface", "router_id", "address"];
    let help = "0 Down, 1 Attempt, 2 Init, 3 2-Way, 4 ExStart, 5 Exchange, 6 Loading, 7 Full.";
    page.add(&name("neighbor_state"), help, labels, neighbors().map(|(values, state)| (values, state as u64)))?;
    let full = neighbors().filter(|(_, state)| *state == NeighborState::Full).count() as u64;
    page.add(&name("full_neighbors"), "Neighbors in the state Full.", [], [([], full)])?;
    Ok(())
}

fn add_status(page: &Page, status: &StatusView) -> Result<()> {
    let of_router = status.drains.iter().find(|drain| drain.interface.is_none());
    for (name, help, value) in [
        ("uptime_seconds", "Since this process started.", status.uptime_seconds),
        ("config_file_differs", "1 while a reload would change anything, or be refused.", status.file_differs.into()),
        ("confirm_pending", "1 while a reload waits to be confirmed.", status.confirm_seconds_left.is_some().into()),
        ("config_rolled_back", "1 if the last change was a rollback.", status.rolled_back.is_some().into()),
        ("drained", "1 while the whole router is drained.", of_router.is_some().into()),
        ("blocks", "Prefixes that are blocked.", status.blocks as u64),
    ] {
        page.add(name, help, [], [([], value)])?;
    }
    let interfaces = status.drains.iter().filter_map(|drain| Some(([drain.interface.clone()?], 1)));
    page.add("interface_drained", "1 for each interface that is drained.", ["interface"], interfaces)?;
    let families = [("ipv4", Some(Family::Ipv4)), ("ipv6", Some(Family::Ipv6)), ("both", None)];
    let count = |family| status.problems.iter().filter(|problem| problem.family == family).count() as u64;
    page.add(
        "problems",
        "What `show status` lists.",
        ["family"],
        families.map(|(name, it)| ([name.to_owned()], count(it))),
    )
}

fn add_bfd(page: &Page, control: &Control) -> Result<()> {
    let report = control.liveness.report();
    let states = report.sessions.iter().map(|((interface, address), (_, status))| {
        ([control.router.link_name(*interface), address.to_string()], status.state as u64)
    });
    page.add("bfd_session_state", "0 AdminDown, 1 Down, 2 Init, 3 Up.", ["interface", "address"], states)?;
    let up = report.sessions.values().filter(|(_, status)| status.state == bfd::State::Up).count() as u64;
    page.add("bfd_up_sessions", "BFD sessions in the state Up.", [], [([], up)])?;
    page.add("bfd_failures_total", "Paths that BFD found down.", [], [([], report.failures)])
}

fn add_kernel_path(page: &Page, detours: &[Detour]) -> Result<()> {
    /// For each cause. There may be thousands of IPsec policies.
    const MOST_NAMED: usize = 100;
    let by_cause = || detours.chunk_by(|a, b| a.cause == b.cause);
    let counts = by_cause().map(|group| ([group[0].cause.name().to_owned()], group.len() as u64));
    page.add("kernel_path_rules", "Rules for which the kernel handles some traffic.", ["cause"], counts)?;
    let named = by_cause().flat_map(|group| group.iter().take(MOST_NAMED));
    let named = named.map(|it| ([it.cause.name().to_owned(), it.rule.clone(), it.what()], 1));
    page.add(
        "kernel_path_info",
        "Traffic that the kernel handles, and the rule that causes it.",
        ["cause", "rule", "traffic"],
        named,
    )
}

fn add_forwarding(page: &Page, counters: &Counters) -> Result<()> {
    let Counters { ports, interfaces, workers, frames, .. } = counters;
    let plain: [Kind<PortCounters, [u64; 2]>; 6] = [
        ("received", "Frames that came in.", |it| [it.received, it.received_bytes]),
        ("forwarded", "Packets that came in and were forwarded.", |it| [it.forwarded, it.forwarded_bytes]),
        ("forwarded_in_driver", "The part of those that never left the driver.", |it| {
            [it.forwarded_in_driver, it.forwarded_in_driver_bytes]
        }),
        ("diverted", "OSPF packets given to the control thread.", |it| [it.diverted, it.diverted_bytes]),
        ("transmitted", "Forwarded packets queued on the port.", |it| [it.transmitted, it.transmitted_bytes]),
        ("ring_dropped", "Packets lost because a socket had no room or no frame.", |it| [it.ring_dropped, 0]),
    ];
    let by_reason: [Kind<PortCounters, [ByReason; 2]>; 2] = [
        ("to_kernel", "Packets left or handed to the kernel.", |it| [it.to_kernel.clone(), it.to_kernel_bytes.clone()]),
        ("dropped", "Packets dropped.", |it| [it.dropped.clone(), it.dropped_bytes.clone()]),
    ];
    let whole: [Kind<InterfaceTraffic, [u64; 2]>; 2] = [
        ("received", "All that came in, on the fast path and through the kernel.", |it| {
            [it.received, it.received_bytes]
        }),
        ("sent", "All that went out, on the fast path and through the kernel.", |it| [it.sent, it.sent_bytes]),
    ];
    for (place, unit) in ["packets", "bytes"].into_iter().enumerate() {
        // The bytes that a ring has lost are found by a subtraction, and can go back.
        for (name, help, read) in &plain[..plain.len() - place] {
            let samples = ports.iter().map(|port| ([port.name.clone()], read(port)[place]));
            page.add(&format!("port_{name}_{unit}_total"), help, ["port"], samples)?;
        }
        for (name, help, read) in by_reason {
            let of_port = |port: &PortCounters| {
                Vec::from_iter(
                    read(port)[place].iter().map(|(reason, count)| ([port.name.clone(), reason.clone()], *count)),
                )
            };
            page.add(&format!("port_{name}_{unit}_total"), help, ["port", "reason"], ports.iter().flat_map(of_port))?;
        }
        for (name, help, read) in whole {
            let samples = interfaces.iter().map(|it| ([it.name.clone()], read(it)[place]));
            page.add(&format!("interface_{name}_{unit}_total"), help, ["interface"], samples)?;
        }
    }
    page.add(
        "interface_up",
        "1 while it has a carrier.",
        ["interface"],
        interfaces.iter().map(|it| ([it.name.clone()], it.up.into())),
    )?;
    let speeds = interfaces.iter().filter_map(|it| Some(([it.name.clone()], u64::from(it.speed?) * 125_000)));
    page.add("interface_speed_bytes", "What it can carry in a second.", ["interface"], speeds)?;
    let by_cpu = |count: fn(&_) -> u64| workers.iter().map(move |worker| ([worker.cpu.to_string()], count(worker)));
    page.add("worker_packets_total", "Packets that the worker took.", ["cpu"], by_cpu(|worker| worker.received))?;
    page.add("worker_batches_total", "Batches that the worker took.", ["cpu"], by_cpu(|worker| worker.batches))?;
    let states = [("free", frames.free), ("receiving", frames.receiving), ("transmitting", frames.transmitting)];
    page.add("frames", "Packet buffers.", ["state"], states.map(|(state, count)| ([state.to_owned()], count)))
}
