//! One network, built twice. In one copy FRR or BIRD runs a file, and in the other crowfly runs its import.
//!
//! ```text
//! near ── eth0 ── router ── eth1 ── far
//!                lan0, svc0, wan0, lo
//! ```
//!
//! `near` is in the backbone, and advertises externals of both types from 172.16.0.0/16 with the tags 0 to 2. The kernel
//! has routes from 100.64.0.0/16 that nobody's daemon made, and one to the last of those externals. Static routes belong in 198.18.0.0/16.

use crate::support::network::Speaker;
use crate::support::*;
use anyhow::{Context, Result, ensure};
use serde_json::Value;
use std::collections::BTreeSet;
use std::time::{Duration, Instant};

/// Longer than FRR and BIRD hold back a second version of an LSA.
const QUIET: Duration = Duration::from_secs(6);
pub const INTO_THE_NSSA: &str = "into the NSSA, which BIRD did not";
/// The third byte and the length of the routes in each /16.
pub const SUBNETS: [(u8, u8); 9] =
    [(0, 17), (0, 20), (1, 24), (2, 23), (3, 25), (16, 22), (17, 32), (128, 18), (200, 24)];

pub enum Files {
    Bird(String),
    /// Each daemon with its file. zebra's comes first.
    Frr(Vec<(&'static str, String)>),
}

pub struct Case {
    pub files: Files,
    /// The entry of `near` for its link, beside its addresses.
    pub near: String,
    /// That of `far`, and then its other sections.
    pub far: (String, String),
    /// Each note of the import must have one of these.
    pub notes: &'static [&'static str],
}

struct Copy {
    router: Namespace,
    neighbors: [(&'static str, Crowfly); 2],
    _ends: [Namespace; 3],
}

impl Copy {
    fn build(case: &Case) -> Result<Self> {
        let [router, near, far, hosts] =
            ["router", "near", "far", "hosts"].map(|name| Namespace::new(name)?.with_ipv6());
        let (router, near, far, hosts) = (router?, near?, far?, hosts?);
        for (name, end) in [("eth0", &near), ("eth1", &far), ("lan0", &hosts), ("svc0", &hosts), ("wan0", &hosts)] {
            veth(&router, name, end, name)?;
        }
        for (name, addresses) in [
            ("eth0", "10.0.1.1/30 2001:db8:1::1/64"),
            ("eth1", "10.0.2.1/24 2001:db8:2::1/64"),
            ("lan0", "10.1.0.1/24 10.1.1.1/24 2001:db8:10::1/64"),
            ("svc0", "10.255.1.1/32 2001:db8:ff::53/128"),
            ("wan0", "192.0.2.1/24 2001:db8:20::1/64"),
            ("lo", "10.255.0.1/32 10.254.0.1/24 2001:db8:ff::1/128 2001:db8:fe::1/64"),
        ] {
            addresses.split(' ').try_for_each(|address| router.address(name, address))?;
        }
        router.sysctl("net.ipv6.conf.all.forwarding", "1")?;
        router.ip(&String::from_iter(
            SUBNETS.map(|(byte, length)| format!("route add 100.64.{byte}.0/{length} via 192.0.2.2\n")),
        ))?;
        router.ip("route add 172.16.200.0/24 via 192.0.2.2")?;
        let externals = SUBNETS.iter().zip(0..).map(|((byte, length), place)| {
            format!("  - {{prefix: 172.16.{byte}.0/{length}, blackhole: true, tag: {}}}\n", place % 3)
        });
        let near_config = format!(
            "router-id: 10.255.0.2
interfaces:
  lo: {{address: [10.255.0.2/32, '2001:db8:ff::2/128'], ospf: {{}}, ospf3: {{}}}}
  eth0: {{address: [10.0.1.2/30, '2001:db8:1::2/64'], {}}}
static-routes:
{}policies:
  mixed: [{{action: permit, prefix: 0.0.0.0/0 ge 24, set: {{metric-type: 1}}}}, {{action: permit}}]
ospf: {{redistribute: {{static: {{policy: mixed}}}}}}",
            case.near,
            String::from_iter(externals)
        );
        let (link, rest) = &case.far;
        let far_config = format!(
            "router-id: 10.255.0.3\ninterfaces:\n  eth1: {{address: [10.0.2.2/24, '2001:db8:2::2/64'], {link}}}\n{rest}"
        );
        let neighbors = [("near", crowfly(&near, &near_config)?), ("far", crowfly(&far, &far_config)?)];
        Ok(Self { router, neighbors, _ends: [near, far, hosts] })
    }

    /// A line for each route of the neighbors, and for each that the router has put in its kernel.
    fn routes(&self, speaker: &Speaker) -> Result<BTreeSet<String>> {
        let mut lines = BTreeSet::new();
        for (name, neighbor) in &self.neighbors {
            ensure!(neighbor.adjacencies()? > 0, "{name} has no adjacency");
            for route in ["routes", "routes -6"]
                .iter()
                .map(|what| neighbor.show::<Vec<Value>>(what))
                .collect::<Result<Vec<_>>>()?
                .concat()
            {
                let [prefix, kind, cost, tag] =
                    ["prefix", "type", "cost", "tag"].map(|field| route[field].to_string().replace('"', ""));
                lines.insert(format!("{name}: {prefix} {kind} cost {cost} tag {}", tag.replace("null", "0")));
            }
        }
        let learned = speaker.routes()?;
        for family in ["-4", "-6"] {
            let listed: Vec<Value> = serde_json::from_str(&self.router.sh(&format!("ip -j {family} route"))?)?;
            let connected =
                Vec::from_iter(listed.iter().filter(|route| route["protocol"] == "kernel").map(|route| &route["dst"]));
            // Of several to one prefix, Linux uses the first.
            let mut seen = BTreeSet::new();
            for route in listed.iter().filter(|it| !connected.contains(&&it["dst"]) && seen.insert(it["dst"].as_str()))
            {
                let prefix = route["dst"].as_str().context("a route has no prefix")?;
                let hops = route["nexthops"].as_array().map_or(std::slice::from_ref(route), |hops| hops);
                let devices = BTreeSet::from_iter(
                    hops.iter().filter(|hop| hop["gateway"].is_string()).filter_map(|hop| hop["dev"].as_str()),
                );
                // The daemons differ in what they install for their own networks and ranges, and no file can change that.
                if !devices.is_empty() || prefix.starts_with("198.18.") {
                    let ospf =
                        learned.get(prefix).or(learned.get(&format!("{prefix}/32"))).map(|it| (&it.kind, it.cost));
                    let ospf = ospf.filter(|_| route["protocol"].is_string());
                    let source = route["prefsrc"].as_str().filter(|_| !devices.is_empty()).unwrap_or("any");
                    lines.insert(format!(
                        "router: {prefix} {} by {devices:?} from {source} {ospf:?}",
                        route["type"].as_str().unwrap_or("unicast")
                    ));
                }
            }
        }
        Ok(lines)
    }
}

fn start_old(files: &Files, namespace: &Namespace) -> Result<Speaker> {
    Ok(match files {
        Files::Bird(config) => Speaker::Bird(Bird::start(namespace, config)?),
        Files::Frr(daemons) => {
            let mut frr = Frr::start_zebra(namespace)?;
            for (daemon, config) in daemons {
                match *daemon {
                    "zebra" => drop(frr.ask_daemon(daemon, &format!("configure terminal\n{config}"))?),
                    "ospfd" => frr.start_ospfd(config)?,
                    _ => frr.run(daemon, config)?,
                }
            }
            Speaker::Frr(frr)
        }
    })
}

/// Runs the command on the router, as its owner would.
fn import(case: &Case, namespace: &Namespace) -> Result<String> {
    let files = match &case.files {
        Files::Bird(config) => vec![("bird", config.clone())],
        Files::Frr(daemons) => daemons.clone(),
    };
    let (folder, mut command) = (tempfile::tempdir()?, namespace.command(PROGRAM));
    command.current_dir(&folder).arg("import");
    for (daemon, config) in files {
        println!("{daemon}.conf:\n{config}");
        std::fs::write(folder.path().join(format!("{daemon}.conf")), config)?;
        command.arg(format!("{daemon}.conf"));
    }
    let output = command.output()?;
    let (yaml, notes) = (String::from_utf8(output.stdout)?, String::from_utf8(output.stderr)?);
    println!("{yaml}");
    ensure!(notes.lines().all(|note| case.notes.iter().any(|known| note.contains(known))), "the import says: {notes}");
    ensure!(
        output.status.code() == Some(if notes.is_empty() { 0 } else { 3 }),
        "the import ended with {}",
        output.status
    );
    Ok(yaml)
}

/// Waits until both copies have had the same routes for a while, and among them those that start with these texts.
pub fn agree(case: &Case, expected: &[&str]) -> Result<()> {
    let (old, new) = (Copy::build(case)?, Copy::build(case)?);
    let before = start_old(&case.files, &old.router)?;
    let after = Speaker::Crowfly(crowfly(&new.router, &import(case, &new.router)?)?);
    let (mut known, mut since) = (BTreeSet::new(), Instant::now());
    wait_within(Duration::from_secs(90), "the same routes before and after", || {
        std::thread::sleep(Duration::from_millis(400));
        let (before, mut after) = (old.routes(&before)?, new.routes(&after)?);
        // No key makes up for this difference, so the import names it in a note.
        if case.notes.contains(&INTO_THE_NSSA) {
            after.retain(|line| {
                !line.starts_with("far: ") || !line.contains("external") || line.contains(" 0.0.0.0/0 ")
            });
        }
        let (lost, gained) = (Vec::from_iter(before.difference(&after)), Vec::from_iter(after.difference(&before)));
        ensure!(before == after, "only before: {lost:#?}\nonly after: {gained:#?}");
        let missing =
            Vec::from_iter(expected.iter().filter(|start| !after.iter().any(|line| line.starts_with(**start))));
        ensure!(missing.is_empty(), "both lack {missing:#?} among {after:#?}");
        if known != after {
            (known, since) = (after, Instant::now());
        }
        ensure!(since.elapsed() > QUIET, "the routes still change");
        Ok(())
    })
}
