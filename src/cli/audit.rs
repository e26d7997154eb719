//! `crowfly audit`.

use super::client::{Socket, print_list};
use super::output::{is_json, print};
use crate::status::request::Request;
use crate::status::{Filter, Finding, Query, counted, table};
use anyhow::Result;

#[derive(clap::Args)]
pub struct Args {
    /// Only this OSPF instance; `default` is the one under `ospf`
    #[arg(long, value_name = "NAME")]
    instance: Option<String>,
    /// Audit OSPFv3 and IPv6
    #[arg(short = '6', long)]
    ipv6: bool,
    #[command(flatten)]
    socket: Socket,
}

pub fn run(args: &Args) -> Result<()> {
    let filter = Filter { ipv6: args.ipv6, instance: args.instance.clone(), ..Filter::default() };
    let mut findings: Vec<Finding> = args.socket.ask(&Request::Query(Query::Audit(filter)))?.collect::<Result<_>>()?;
    findings.sort_by_key(|finding| finding.kind);
    match findings.len() {
        _ if is_json() => return print_list(findings.into_iter().map(Ok)),
        0 => print("no weak point was found\n"),
        count => print(&format!("{}\n{}\n", table(&findings), counted(count, "finding"))),
    }?;
    super::show::point_to_ipv6(&args.socket, args.ipv6)
}
