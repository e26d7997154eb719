//! `crowfly init`: a first configuration, from the interfaces as they are.

use super::output::report;
use crate::config::{Selector, yaml};
use crate::host::link::Interfaces;
use crate::host::link::Reader;
use crate::host::table::Table;
use crate::net::{Family, Link, LinkKind, RouterId};
use crate::routing::highest_address;
use crate::status::printable;
use anyhow::{Context, Result, ensure};
use serde_json::json;
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::io::Write;
use std::path::PathBuf;

#[derive(clap::Args)]
pub struct Args {
    /// Write this file, which must not exist, instead of printing
    #[arg(long, short, alias = "output", value_name = "FILE")]
    config: Option<PathBuf>,
    /// Make every interface passive, so that OSPF speaks nowhere until the file is edited
    #[arg(long)]
    passive: bool,
}

const ADVICE: &str = "\
# Remove the interfaces that crowfly should leave alone, such as one for management.
# OSPF is active and unauthenticated on all the others: add `passive: true` where no router should be heard.
# Then run `crowfly doctor`.
";
const PASSIVE_ADVICE: &str = "\
# Remove the interfaces that crowfly should leave alone, such as one for management.
# Every interface is passive. Remove `passive: true` from those that face OSPF routers, and give them
# `authentication`. Then run `crowfly doctor`.
";

const FOR_FIREWALL: &str = "\
dataplane:
  # This machine has a stateful firewall or NAT. With this, established TCP and UDP flows skip it, at several times the
  # speed. Its rule counters then miss their packets, and conntrack checks neither their windows nor their checksums.
  # Under systemd this may take CAP_SYS_ADMIN: `crowfly show interfaces` then says so.
  fast-flows: true
";

fn entry(link: &Link, all: &Interfaces, passive: bool) -> Option<String> {
    let ipv4 = Vec::from_iter(link.routable_addresses(Family::Ipv4));
    let ipv6 = Vec::from_iter(link.routable_addresses(Family::Ipv6).filter(|it| !it.is_link_local()));
    let addresses = Vec::from_iter(ipv4.iter().chain(&ipv6).map(ToString::to_string)).join(", ");
    let is_member = all.traits.get(&link.index).is_some_and(|traits| traits.master.is_some());
    let key = yaml::scalar(&link.name);
    let is_vrrp = all.traits.get(&link.index).is_some_and(|it| crate::plan::is_vrrp(link, it) && it.parent.is_some());
    let network = match (ipv4.first().or(ipv6.first()), link.kind) {
        _ if is_vrrp => {
            return Some(format!("  # {} is VRRP's, and follows the interface that it is on\n", printable(&link.name)));
        }
        _ if link.name.parse() != Ok(Selector::Name(link.name.clone())) => {
            return Some(format!(
                "  # {} is left out: only a pattern or a prefix can select it\n",
                printable(&link.name)
            ));
        }
        (None, LinkKind::Ethernet) if !is_member => {
            return Some(format!("  {key}: {{}}  # no address yet, so no OSPF\n"));
        }
        (None, _) => return None,
        (_, LinkKind::Loopback) => "",
        (Some(address), kind)
            if kind == LinkKind::Tunnel || address.subnet.prefix_len() + 1 >= address.subnet.max_prefix_len() =>
        {
            ", network: point-to-point"
        }
        _ => "",
    };
    let passive = if passive && link.kind != LinkKind::Loopback { ", passive: true" } else { "" };
    let sections = [("ospf", &ipv4), ("ospf3", &ipv6)].into_iter().filter(|(_, addresses)| !addresses.is_empty());
    let sections =
        String::from_iter(sections.map(|(section, _)| format!("    {section}: {{area: 0{network}{passive}}}\n")));
    let is_advertised_to = crate::host::features::hears_advertisements(&link.name) && !ipv6.is_empty();
    let uplink = if is_advertised_to { "    accept-ra: true  # a router advertises itself here\n" } else { "" };
    Some(format!("  {key}:  # {addresses}\n{uplink}{sections}"))
}

/// For a machine with only IPv6: a hash of its addresses, which no other has.
fn made_up_id(all: &Interfaces) -> Option<RouterId> {
    let addresses = all.links.values().flat_map(|link| link.routable_addresses(Family::Ipv6));
    let addresses = Vec::from_iter(addresses.filter(|it| !it.is_link_local()).map(|it| it.local));
    let hash = BuildHasherDefault::<DefaultHasher>::default().hash_one(&addresses);
    (!addresses.is_empty()).then_some(RouterId((hash as u32).max(1)))
}

fn text(all: &Interfaces, passive: bool) -> Result<String> {
    let entries: String = all.links.values().filter_map(|link| entry(link, all, passive)).collect();
    let has_entry = entries.lines().any(|line| !line.trim_start().starts_with('#'));
    ensure!(has_entry, "this machine has no Ethernet interface, and no address on any other");
    let router_id = highest_address(&all.links, |address| !address.is_link_local());
    let router_id = match router_id {
        Some(address) => format!("router-id: {address}\n"),
        None => made_up_id(all)
            .map(|id| format!("router-id: {id}  # any number that no other router has\n"))
            .unwrap_or_default(),
    };
    let for_zebra = "kernel:\n  protocol: 240  # FRR's zebra runs here, and would ignore routes marked `ospf`\n";
    let kernel = if crate::host::routes::zebra_runs() { for_zebra } else { "" };
    let dataplane = if crate::host::features::has_stateful_firewall() { FOR_FIREWALL } else { "" };
    Ok(format!("{}{router_id}{kernel}{dataplane}interfaces:\n{entries}", if passive { PASSIVE_ADVICE } else { ADVICE }))
}

/// What `init` prints without options.
pub fn configuration(all: &Interfaces) -> Result<String> {
    text(all, false)
}

pub fn run(args: &Args) -> Result<()> {
    let text = text(&Reader::new(&Table::MAIN).read().context("cannot read the interfaces")?, args.passive)?;
    let Some(path) = &args.config else { return report(&json!({"yaml": text}), &text) };
    let written = path
        .parent()
        .map_or(Ok(()), std::fs::create_dir_all)
        .and_then(|()| std::fs::File::create_new(path)?.write_all(text.as_bytes()));
    written.with_context(|| format!("cannot create {}", path.display()))?;
    report(&json!({"wrote": path.to_string_lossy()}), &format!("wrote {}\n", path.display()))
}
