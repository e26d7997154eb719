//! `crowfly explain`.

use super::client::Socket;
use crate::status::request::Request;
use crate::status::{Explanation, Filter, Query};
use std::net::Ipv4Addr;

#[derive(clap::Args)]
pub struct Args {
    /// The destination
    address: Ipv4Addr,
    /// For packets of this topology
    #[arg(long, value_name = "NAME")]
    topology: Option<String>,
    /// For packets with this DSCP value
    #[arg(long, conflicts_with = "topology", value_parser = clap::value_parser!(u8).range(..64))]
    dscp: Option<u8>,
    /// Print JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    socket: Socket,
}

pub fn run(args: &Args) -> anyhow::Result<()> {
    let filter = Filter { topology: args.topology.clone(), ..Filter::default() };
    let query = Query::Explain { address: args.address, dscp: args.dscp, filter };
    let explanation: Explanation = args.socket.ask_one(&Request::Query(query))?;
    if args.json { super::print_json(&explanation) } else { super::print(&explanation.to_string()) }
}
