//! `crowfly show`.

use super::client::{Socket, print_list, print_table};
use super::{print, print_json};
use crate::config::{Prefix, yaml};
use crate::net::{AreaId, Family, RouterId};
use crate::ospf::wire::{LsType, Version};
use crate::status::blocks::BlockView;
use crate::status::counters::Counters;
use crate::status::overview::StatusView;
use crate::status::request::{KeptView, Request, prefix_or_address};
use crate::status::{
    BfdView, Filter, FilterView, HistoryView, InterfaceView, NeighborChangeView, NeighborView, Picture, PictureFormat,
    Protection, Query, RouteView, Row, Snapshot, Span, SpfRunView, StoredLsa, printable,
};
use anyhow::Result;
use ipnet::IpNet;
use serde::Serialize;
use serde::de::DeserializeOwned;
use std::net::IpAddr;

#[derive(clap::Args)]
pub struct Args {
    #[command(subcommand)]
    view: View,
    /// Print JSON
    #[arg(long, global = true)]
    json: bool,
    /// Show IPv6 and OSPFv3, in place of IPv4 and OSPFv2
    #[arg(short = '6', long, global = true)]
    ipv6: bool,
    #[command(flatten)]
    socket: Socket,
}

#[derive(clap::Subcommand)]
enum View {
    /// One screen: uptime, drains, a pending confirm, whether the file is what runs, and every problem
    Status,
    /// When routes, links and the configuration changed, and why
    History {
        /// Only the routes to this prefix and those inside it; or, for an address, those that hold it
        #[arg(value_name = "PREFIX", value_parser = destination)]
        subject: Option<Destination>,
        /// Only so many of the latest entries
        #[arg(long, value_name = "N")]
        last: Option<usize>,
        /// Only this far back, such as 10min
        #[arg(long, value_name = "TIME", value_parser = whole_seconds)]
        since: Option<u64>,
    },
    /// The prefixes that are blocked, with their hits
    #[command(alias = "block")]
    Blocks {
        /// Only those that overlap this address or prefix
        #[arg(value_parser = prefix_or_address)]
        prefix: Option<IpNet>,
    },
    /// The configurations that `rollback` can return to, with their differences
    #[command(alias = "rollback")]
    Rollbacks,
    /// Neighbors, and why an adjacency is not forming
    #[command(alias = "neighbours", alias = "neighbor")]
    Neighbors(InArea),
    /// Interfaces, their OSPF state and their problems
    #[command(alias = "interface")]
    Interfaces(InTopology),
    /// BFD sessions, their timers, and why one is not up
    Bfd,
    /// The configuration that is running, with defaults filled in and secrets masked
    Config,
    /// The link-state database
    Database {
        #[command(flatten)]
        place: InArea,
        #[command(flatten)]
        subject: Subject,
        /// Only LSAs of this type, by number or by name: router, network, summary, external, ...
        #[arg(long = "type", value_name = "TYPE", value_parser = any_ls_type)]
        ls_type: Option<String>,
        /// Print what each LSA says
        #[arg(long)]
        detail: bool,
    },
    /// The routes in use, with their backups
    #[command(alias = "route")]
    Routes(Routes),
    /// How many routes survive the loss of a next hop without a new calculation
    Protection(Routes),
    /// A picture of the areas, with costs, designated routers and shortest paths
    Topology {
        #[command(flatten)]
        place: InTopology,
        /// What to print
        #[arg(long, default_value = "dot", ignore_case = true, conflicts_with = "json")]
        format: TopologyFormat,
    },
    /// Packets by port, worker and reason
    Counters,
    /// Packet filters, and how many packets each rule has decided
    #[command(alias = "filter")]
    Filters {
        /// Only this filter
        name: Option<String>,
    },
    /// The latest SPF runs and their causes
    SpfLog(InInstance),
    /// The latest changes of neighbor state and their causes
    #[command(alias = "neighbour-log")]
    NeighborLog(InInstance),
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum TopologyFormat {
    Dot,
    Svg,
    Html,
    /// A topology file for `simulate`
    Yaml,
}

fn whole_seconds(text: &str) -> Result<u64, &'static str> {
    super::time::seconds(text)
        .filter(|it| *it >= 0.0)
        .map(|it| it.ceil() as u64)
        .ok_or("give seconds, or a time such as 10min")
}

#[derive(clap::Args)]
struct InInstance {
    /// Only this OSPF instance; `default` is the one under `ospf`
    #[arg(long, value_name = "NAME")]
    instance: Option<String>,
}

#[derive(clap::Args)]
struct InArea {
    #[command(flatten)]
    instance: InInstance,
    /// Only this area
    #[arg(long)]
    area: Option<AreaId>,
}

#[derive(clap::Args)]
struct InTopology {
    #[command(flatten)]
    area: InArea,
    /// Use the costs of this routing topology
    #[arg(long, value_name = "NAME")]
    topology: Option<String>,
}

#[derive(clap::Args)]
struct Subject {
    /// Only this prefix and those inside it; or, for an address, what holds it
    #[arg(long, value_parser = destination)]
    prefix: Option<Destination>,
    /// Only what this router advertises
    #[arg(long, value_name = "ID", alias = "adv-router")]
    advertising_router: Option<RouterId>,
}

#[derive(Clone, Copy)]
enum Destination {
    Address(IpAddr),
    Prefix(Prefix),
}

fn destination(text: &str) -> Result<Destination, String> {
    text.parse().map(Destination::Address).or_else(|_| text.parse().map(Destination::Prefix))
}

#[derive(clap::Args)]
struct Routes {
    #[command(flatten)]
    place: InTopology,
    #[command(flatten)]
    subject: Subject,
}

impl InInstance {
    fn filter(&self) -> Filter {
        Filter { instance: self.instance.clone(), ..Filter::default() }
    }
}

impl InArea {
    fn filter(&self) -> Filter {
        Filter { area: self.area, ..self.instance.filter() }
    }
}

impl InTopology {
    fn filter(&self) -> Filter {
        Filter { topology: self.topology.clone(), ..self.area.filter() }
    }
}

impl Subject {
    fn narrow(&self, filter: Filter) -> Filter {
        let filter = Filter { advertising_router: self.advertising_router, ..filter };
        match self.prefix {
            Some(Destination::Address(address)) => Filter { address: Some(address), ..filter },
            Some(Destination::Prefix(prefix)) => Filter { prefix: Some(prefix.0), ..filter },
            None => filter,
        }
    }
}

impl Routes {
    fn filter(&self) -> Filter {
        self.subject.narrow(self.place.filter())
    }
}

const OSPF3: Version = Version::Three(Family::Ipv6);

/// The number on the wire of a type that is given by name, or by number in decimal or hexadecimal.
fn ls_type_in(version: Version, text: &str) -> Result<u16, String> {
    let number = text.strip_prefix("0x").map_or(text.parse().ok(), |digits| u16::from_str_radix(digits, 16).ok());
    let known = LsType::all_named(version);
    // People call an OSPFv3 type by its function code, such as 5.
    let has_number = |known: &LsType| {
        number.is_some_and(|number| [0xffff, 0x1fff].iter().any(|bits| known.to_wire(version) & bits == number))
    };
    let has_name =
        |known: &LsType| [known.name(), known.name_in(version)].iter().any(|name| name.eq_ignore_ascii_case(text));
    let found = known.iter().find(|known| has_number(known) || has_name(known)).map(|found| found.to_wire(version));
    found.or(number.filter(|number| version != Version::Two && *number >= 0x2000)).ok_or_else(|| {
        let names = Vec::from_iter(known.iter().map(|known| known.name_in(version))).join(", ");
        format!(
            "use {}, or one of {names}",
            if version == Version::Two { "1 to 11" } else { "a number such as 0x2001" }
        )
    })
}

fn any_ls_type(text: &str) -> Result<String, String> {
    ls_type_in(Version::Two, text).or_else(|cause| ls_type_in(OSPF3, text).or(Err(cause))).map(|_| text.to_owned())
}

impl Args {
    fn with(&self, filter: Filter) -> Filter {
        Filter { ipv6: self.ipv6, ..filter }
    }

    fn ask<T: DeserializeOwned>(&self, query: Query) -> Result<impl Iterator<Item = Result<T>>> {
        self.socket.ask(&Request::Query(query))
    }

    fn list<T: Row + Serialize + DeserializeOwned>(&self, query: Query) -> Result<()> {
        if self.json { print_list(self.ask::<T>(query)?) } else { print_table(self.ask::<T>(query)?) }
    }

    fn one(&self, value: &(impl Serialize + ToString)) -> Result<()> {
        if self.json { print_json(value) } else { print(&value.to_string()) }
    }
}

/// Ends a table about IPv4 with a hint, if the router has IPv6 too.
pub fn point_to_ipv6(socket: &Socket, is_ipv6: bool) -> Result<()> {
    // A router of an earlier release does not know the question.
    let has_more = !is_ipv6 && socket.ask_one(&Request::Query(Query::HasIpv6)).unwrap_or(false);
    if has_more { print("\nadd -6 for IPv6 and OSPFv3\n") } else { Ok(()) }
}

pub fn run(args: &Args) -> Result<()> {
    show(args)?;
    match args.view {
        _ if args.json => Ok(()),
        View::Config | View::Topology { .. } | View::Filters { .. } => Ok(()),
        View::Status | View::Blocks { .. } | View::Rollbacks | View::History { subject: Some(_), .. } => Ok(()),
        _ => point_to_ipv6(&args.socket, args.ipv6),
    }
}

fn topology(args: &Args, filter: Filter, format: TopologyFormat) -> Result<()> {
    let format = match format {
        TopologyFormat::Dot => PictureFormat::Dot,
        TopologyFormat::Svg => PictureFormat::Svg,
        TopologyFormat::Html => PictureFormat::Html,
        TopologyFormat::Yaml => {
            anyhow::ensure!(
                filter.area.is_none() && filter.topology.is_none(),
                "a topology file has all areas, at their default costs"
            );
            let Snapshot { notes, topology } = args.socket.ask_one(&Request::Query(Query::Snapshot(filter)))?;
            return print(
                &(String::from_iter(notes.iter().map(|note| format!("# {note}\n"))) + &yaml::write(&topology)),
            );
        }
    };
    let picture: Picture = args.socket.ask_one(&Request::Query(Query::Topology(filter)))?;
    if args.json { print_json(&picture) } else { print(&picture.render(format).map_err(anyhow::Error::msg)?) }
}

fn print_kept(KeptView { number, time, by, changes }: KeptView) -> Result<()> {
    let changes = String::from_iter(changes.iter().map(|change| format!("     {}\n", printable(change))));
    print(&format!("{number:<2} {time}  {}{}\n{changes}", printable(&by), if number == 0 { ", running" } else { "" }))
}

fn show(args: &Args) -> Result<()> {
    let mut protection = Protection::default();
    match &args.view {
        View::Neighbors(place) => args.list::<NeighborView>(Query::Neighbors(args.with(place.filter()))),
        View::Interfaces(place) => args.list::<InterfaceView>(Query::Interfaces(args.with(place.filter()))),
        View::Bfd => args.list::<BfdView>(if args.ipv6 { Query::Ipv6Bfd } else { Query::Bfd }),
        View::Config => {
            let config = args.socket.ask_one(&Request::Config)?;
            if args.json { print_json(&config) } else { print(&yaml::write(&config)) }
        }
        View::SpfLog(place) => args.list::<SpfRunView>(Query::SpfLog(args.with(place.filter()))),
        View::NeighborLog(place) => args.list::<NeighborChangeView>(Query::NeighborLog(args.with(place.filter()))),
        View::Filters { name } => {
            let mut filters = args.socket.ask(&Request::Filters)?.collect::<Result<Vec<FilterView>>>()?;
            if let Some(name) = name {
                let unknown = crate::config::unknown_name("filter", name, filters.iter().map(|filter| &*filter.name));
                filters.retain(|filter| filter.name == *name);
                anyhow::ensure!(!filters.is_empty(), unknown);
            }
            match &filters[..] {
                _ if args.json => print_list(filters.into_iter().map(Ok)),
                [] => print("there are no filters\n"),
                _ => print(&Vec::from_iter(filters.iter().map(ToString::to_string)).join("\n")),
            }
        }
        View::Counters => {
            let counters: Counters = args.socket.ask_one(&Request::Counters)?;
            args.one(&if args.ipv6 { counters.of_ipv6() } else { counters })
        }
        View::Topology { place, format } => topology(args, args.with(place.filter()), *format),
        View::Status => args.one(&args.socket.ask_one::<StatusView>(&Request::Status)?),
        View::History { subject, last, since } => {
            let filter = Subject { prefix: *subject, advertising_router: None }.narrow(args.with(Filter::default()));
            args.list::<HistoryView>(Query::History { filter, span: Span { last: *last, seconds: *since } })
        }
        View::Blocks { prefix } => {
            let mut blocks = args.socket.ask::<BlockView>(&Request::Blocks(prefix.map(|it| it.trunc())))?.peekable();
            match blocks.peek() {
                _ if args.json => print_list(blocks),
                None => print(if prefix.is_some() { "none of it is blocked\n" } else { "nothing is blocked\n" }),
                Some(_) => print_table(blocks),
            }
        }
        View::Rollbacks if args.json => print_list(args.socket.ask::<KeptView>(&Request::Rollbacks)?),
        View::Rollbacks => args.socket.ask(&Request::Rollbacks)?.try_for_each(|kept| print_kept(kept?)),
        View::Database { place, subject, ls_type, detail } => {
            let filter = args.with(subject.narrow(place.filter()));
            let is_ospf3 = filter.ipv6
                || filter.address.or(filter.prefix.map(|prefix| prefix.addr())).is_some_and(|it| it.is_ipv6());
            let ls_type = ls_type.as_deref().map(|text| ls_type_in(if is_ospf3 { OSPF3 } else { Version::Two }, text));
            let filter = Filter { ls_type: ls_type.transpose().map_err(anyhow::Error::msg)?, ..filter };
            let query = Query::Database { filter, detail: *detail };
            if *detail && !args.json {
                return args.ask::<StoredLsa>(query)?.try_for_each(|lsa| print(&lsa?.to_string()));
            }
            args.list::<StoredLsa>(query)
        }
        View::Routes(routes) if args.json => args.list::<RouteView>(Query::Routes(args.with(routes.filter()))),
        View::Routes(routes) => {
            let routes = args.ask::<RouteView>(Query::Routes(args.with(routes.filter())))?;
            print_table(routes.inspect(|route| route.iter().for_each(|route| protection.count(route))))?;
            if protection.routes > 0 { print(&format!("\n{protection}")) } else { Ok(()) }
        }
        View::Protection(routes) => {
            for route in args.ask(Query::Routes(args.with(routes.filter())))? {
                protection.count(&route?);
            }
            args.one(&protection)
        }
    }
}
