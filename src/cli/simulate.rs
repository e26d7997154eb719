//! `crowfly simulate`.

use crate::config::unknown_name;
use crate::net::Family;
use crate::sim::{Network, Outcome};
use crate::status::{Filter, Picture, PictureFormat, table};
use crate::topology::Topology;
use anyhow::{Result, anyhow, ensure};
use serde::{Serialize, Serializer};
use serde_json::json;
use std::io::Write;
use std::path::PathBuf;
use std::time::{Duration, Instant};

/// Past these, the text gives counts unless `--router` chooses.
const MOST_TABLES: usize = 20;
const MOST_CHANGES: usize = 100;
const PROGRESS_EVERY: Duration = Duration::from_secs(2);

#[derive(clap::Args)]
pub struct Args {
    /// A topology file, Topology Zoo GraphML or a Rocketfuel map
    #[arg(value_name = "TOPOLOGY")]
    file: PathBuf,
    /// Print every route and every change as JSON
    #[arg(long)]
    json: bool,
    /// Draw the network as it ends, with the shortest paths of the first --router
    #[arg(long, ignore_case = true, conflicts_with = "json")]
    format: Option<PictureFormat>,
    /// Print the routes of this router only; may be repeated
    #[arg(long, value_name = "NAME")]
    router: Vec<String>,
    /// Show the routes of this routing topology instead of the default one
    #[arg(long, value_name = "NAME")]
    topology: Option<String>,
    /// Show IPv6 routes. A topology that has no OSPFv3 is run with `dual-stack: true`
    #[arg(short = '6', long, conflicts_with = "topology")]
    ipv6: bool,
    /// The same seed gives the same result
    #[arg(long, default_value_t = 1)]
    seed: u64,
}

/// The routers that are printed. Their routes are made one router at a time, as a large map has millions.
struct Tables<'a> {
    network: &'a Network,
    nodes: &'a [usize],
    topology: Option<&'a str>,
}

#[derive(Serialize)]
struct Report<'a> {
    seed: u64,
    converged: bool,
    convergence_ms: f64,
    packets: u64,
    events: &'a [Outcome],
    routers: Tables<'a>,
}

pub fn run(args: &Args) -> Result<()> {
    let mut topology = Topology::load(&args.file)?;
    if args.ipv6 && !topology.routers.iter().any(|router| router.config.routes_ipv6()) {
        topology = Topology::load_as_dual_stack(&args.file)?;
    }
    let named = args.router.iter().map(|name| topology.router_named(name).map_err(|cause| anyhow!(cause)));
    let mut nodes = named.collect::<Result<Vec<_>>>()?;
    let root = nodes.first().copied();
    nodes.sort_unstable();
    nodes.dedup();
    if nodes.is_empty() {
        nodes.extend(0..topology.routers.len());
    }
    let class = args.topology.as_deref().filter(|name| *name != "default");
    let known = || {
        topology.routers.iter().flat_map(|router| router.config.ospf.topologies.iter()).map(|(name, _)| name.as_str())
    };
    if let Some(name) = class {
        ensure!(known().any(|other| other == name), unknown_name("topology", name, known()));
    }

    let mut network = Network::new(topology, args.seed);
    network.shown = if args.ipv6 { Family::Ipv6 } else { Family::Ipv4 };
    let (start, mut events) = network.play(class, &mut progress());
    for outcome in events.iter_mut().filter(|_| !args.router.is_empty()) {
        outcome.changed_routes.retain(|change| args.router.contains(&change.router));
    }
    let report = Report {
        seed: args.seed,
        converged: start.converged,
        convergence_ms: start.convergence_ms,
        packets: network.packets,
        events: &events,
        routers: Tables { network: &network, nodes: &nodes, topology: class },
    };
    let mut out = std::io::BufWriter::new(std::io::stdout().lock());
    if let Some(format) = args.format {
        out.write_all(picture(&network, root, class, format).map_err(|cause| anyhow!(cause))?.as_bytes())?;
    } else if args.json {
        super::output::begin_document();
        serde_json::to_writer_pretty(&mut out, &report).map_err(std::io::Error::from)?;
        writeln!(out)?;
    } else {
        report.write(&start, args.router.is_empty(), &mut out)?;
        if !args.ipv6 && network.nodes.iter().any(|node| node.config.routes_ipv6()) {
            writeln!(out, "\nadd -6 for IPv6 and OSPFv3")?;
        }
    }
    out.flush()?;
    ensure!(events.last().unwrap_or(&start).converged, "the network had not converged when the simulation ended");
    Ok(())
}

/// Each area is drawn as its first running router sees it.
fn picture(
    network: &Network,
    root: Option<usize>,
    class: Option<&str>,
    format: PictureFormat,
) -> Result<String, String> {
    let filter =
        Filter { ipv6: network.shown == Family::Ipv6, topology: class.map(str::to_owned), ..Filter::default() };
    let running = || network.nodes.iter().filter_map(|node| node.router.as_ref());
    let knowing =
        || running().filter(|router| class.is_none_or(|name| router.config.ospf.topologies.named(name).is_ok()));
    let root = root.map_or(knowing().next(), |root| network.nodes[root].router.as_ref());
    let mut picture = Picture::new(root.ok_or("the router to draw from is down")?, &filter)?;
    knowing()
        .filter(|router| !filter.ipv6 || router.config.ospf3.is_some())
        .try_for_each(|router| picture.add_areas(router, &filter))?;
    picture.name_routers(|id| {
        network.topology.routers.iter().find(|router| router.id == id).map(|router| router.name.clone())
    });
    picture.render(format)
}

/// Says how far a long run has come, on standard error.
fn progress() -> impl FnMut(&Network) {
    let mut last = Instant::now();
    move |network| {
        if last.elapsed() >= PROGRESS_EVERY {
            last = Instant::now();
            let running = network.nodes.iter().filter_map(|node| node.router.as_ref());
            let routes: usize = running.map(|router| router.rib.prefix_count(network.shown)).sum();
            let (seconds, packets) = (network.now.since_start().as_secs_f64(), network.packets);
            let _ = writeln!(std::io::stderr(), "simulated {seconds:.3} s: {packets} packets, {routes} routes");
        }
    }
}

fn verdict(outcome: &Outcome) -> String {
    match outcome.converged {
        true => format!("converged in {:.1} ms", outcome.convergence_ms),
        false => "did not converge".to_owned(),
    }
}

impl Report<'_> {
    fn write(&self, start: &Outcome, abridged: bool, out: &mut impl Write) -> std::io::Result<()> {
        let Tables { network, nodes, topology } = self.routers;
        let (routers, links) = (network.nodes.len(), network.wires.len());
        writeln!(out, "start: {}; routers: {routers}, links: {links}", verdict(start))?;
        for outcome in self.events {
            let changes = &outcome.changed_routes;
            writeln!(
                out,
                "\nat {} s, {}: {}; routes changed: {}",
                outcome.at,
                outcome.event,
                verdict(outcome),
                changes.len()
            )?;
            if let looped = outcome.looped
                && looped.prefixes > 0
            {
                let (prefixes, total, local) = (looped.prefixes, looped.total_ms, looped.local_ms);
                writeln!(
                    out,
                    "prefixes that looped: {prefixes}, for {total:.1} ms in all, and {local:.1} ms of that beside the event"
                )?;
            }
            if abridged && changes.len() > MOST_CHANGES {
                writeln!(out, "(add --router NAME or --json to list them)")?;
            } else if !changes.is_empty() {
                write!(out, "{}", table(changes))?;
            }
        }
        for &node in nodes {
            for problem in network.problems(node) {
                writeln!(out, "warning: {}: {problem}", network.topology.routers[node].name)?;
            }
        }
        if abridged && routers > MOST_TABLES {
            return writeln!(out, "\n(add --router NAME or --json for the routes)");
        }
        for &node in nodes {
            let name = &network.topology.routers[node].name;
            match &network.nodes[node].router {
                Some(router) => {
                    write!(out, "\n{name} ({})\n{}", router.router_id, table(&network.routes(node, topology)))?
                }
                None => writeln!(out, "\n{name} is down")?,
            }
        }
        Ok(())
    }
}

impl Serialize for Tables<'_> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_map(self.nodes.iter().map(|&node| {
            let (router, up) = (&self.network.topology.routers[node], self.network.nodes[node].router.is_some());
            let (routes, problems) = (self.network.routes(node, self.topology), self.network.problems(node));
            (&router.name, json!({"router_id": router.id, "up": up, "problems": problems, "routes": routes}))
        }))
    }
}
