//! `crowfly explain`.

use super::client::Socket;
use crate::status::request::{Request, prefix_or_address};
use crate::status::{Explanation, Filter, Flow, Query};
use ipnet::IpNet;

#[derive(clap::Args)]
pub struct Args {
    /// An address, or a prefix such as 10.1.0.0/16
    #[arg(value_parser = prefix_or_address)]
    destination: IpNet,
    /// For packets of this routing topology
    #[arg(long, value_name = "NAME")]
    topology: Option<String>,
    /// For packets with this DSCP value
    #[arg(long, conflicts_with = "topology", value_parser = clap::value_parser!(u8).range(..=63))]
    dscp: Option<u8>,
    /// Print JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    socket: Socket,
    #[command(flatten)]
    flow: Flow,
}

pub fn run(args: &Args) -> anyhow::Result<()> {
    let filter = Filter { topology: args.topology.clone(), ..Filter::default() };
    let query = match args.destination {
        host if args.flow.from.is_some() => {
            anyhow::ensure!(
                crate::net::is_host_prefix(host),
                "a flow has one destination: give an address, not {host}"
            );
            Query::ExplainFlow { address: host.addr(), dscp: args.dscp, filter, flow: args.flow.clone().into() }
        }
        host if crate::net::is_host_prefix(host) => Query::Explain { address: host.addr(), dscp: args.dscp, filter },
        prefix => Query::ExplainPrefix { prefix, dscp: args.dscp, filter },
    };
    let explanation: Explanation = args.socket.ask_one(&Request::Query(query))?;
    if args.json { super::print_json(&explanation) } else { super::print(&explanation.to_string()) }
}
