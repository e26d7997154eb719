//! A router for each of two VRFs, on one machine.

use crate::network::{Host, Network, flows};
use crate::router::{Engine, towards_bird, view};
use crate::support::{Bird, Launch, PROGRAM, Veth, launch, output_of, wait_for, wait_until};
use crate::traffic::{Datagram, Ipv6Packet};
use anyhow::Result;
use serde_json::{Value, json};

in_the_guest! {
    each_vrf_has_its_own_router_routes_and_ports: two_vrfs();
}

fn two_vrfs() -> Result<()> {
    let mut network = Network::new(Engine::Auto)?;
    network.hosts.push(network.plug_in(3, Veth::default())?);
    network.router.ip("link add red up type vrf table 10\nlink add blue up type vrf table 1000
         link set p0 master red\nlink set p1 master red\nlink set p2 master blue\nlink set p3 master blue
         link add p0.5 link p0 master blue up type vlan id 5\nrule add priority 32765 lookup local\nrule delete priority 0")?;
    let start = |table, interfaces, routes| {
        let ospf = json!({"stub-router": {"on-shutdown": 0}});
        let config = json!({"kernel": {"table": table, "protocol": 240}, "interfaces": interfaces, "static-routes": routes, "ospf": ospf});
        Launch { default_socket: true, ..launch() }.spawn(&network.router, &config.to_string())
    };
    let ask = |words: &str| output_of(network.router.command(PROGRAM).args(words.split(' ')));
    let mut missing = start("redd", json!({"p0": {}}), json!([]))?;
    assert!(!missing.process.wait()?.success() && missing.log().contains("there is no VRF redd (did you mean red?)"));

    // 242.0.0.0/8 is behind host 1 in one VRF, and behind host 3 in the other.
    let with_bfd = Host::bird_config("route 242.0.0.0/8 blackhole;").replace("type ptp;", "type ptp; bfd on;")
        + "protocol bfd { interface \"*\" { interval 1 s; multiplier 20; }; }";
    let _bird = Bird::start(&network.hosts[1].namespace, &with_bfd)?;
    let mut to_bird = towards_bird();
    to_bird["ospf"]["bfd"] = json!({"interval-ms": 1000, "multiplier": 20});
    network.hosts[1].namespace.sysctl("net.ipv4.ip_forward", "0")?;
    let mut red = start("red", json!({"p0": {}, "p1": to_bird}), json!([]))?;
    wait_for("red", || ask("show counters --vrf red"))?;
    let config = json!({
        "kernel": {"table": 1000},
        "interfaces": {"p*": {"filter": {"in": "udp"}, "rp-filter": "strict"}},
        "filters": {"udp": {"action": "permit", "protocol": "udp"}},
        "static-routes": [
            {"prefix": "242.0.0.0/8", "via": "10.0.3.2"},
            {"prefix": "243.0.0.0/8", "via": "10.0.2.2"},
            {"prefix": "fd02::/16", "via": "fe80::2", "interface": "p3"},
            {"prefix": "fd03::/16", "via": "fe80::2", "interface": "p2"},
        ],
    });
    network.router.sh("sysctl -q net.ipv6.conf.all.disable_ipv6=0
                       ip neighbor add fe80::2 lladdr 02:00:00:00:03:02 dev p3")?;
    let blue = crate::support::crowfly(&network.router, &config.to_string())?;
    network.wait_fast(&blue, 2, 3, &flows(2, 1, 16))?;
    wait_until("red's route", || Ok(network.router.ip("route show vrf red")?.contains("242.0.0.0/8 via 10.0.1.2")))?;
    let is_fast_in_red = || {
        let before = crate::support::forwarded_by_kernel(&network.router)?;
        Ok(network.carry(0, &flows(0, 1, 16))? == [1; 16]
            && crate::support::forwarded_by_kernel(&network.router)? == before)
    };
    wait_until("red's fast path", is_fast_in_red)?;
    wait_until("red's BFD", || Ok(ask("show bfd --vrf red")?.matches(" Up ").count() == 2))?;
    assert_eq!(network.router.ip("route show table main")?, "");
    assert!(ask("show routes --table 10")?.contains("242.0.0.0/8") && ask("show routes").is_err());
    assert_eq!(view(&blue, "p0.5")?.port_reason.unwrap(), "p0 is a port of the crowfly for table 10");

    let by_kernel = Datagram { options: vec![1; 4], protocol: 253, ..flows(2, 1, 1).remove(0) };
    network.hosts[2].sender.send(&network.hosts[2].frames(&[by_kernel]));
    wait_until("blue's filter in the kernel", || Ok(blue.show::<Value>("filters")?[0]["rules"][1]["hits"] == 1))?;

    // Both VRFs have this address, and the options take a packet through the kernel.
    let to_both = |host: usize| {
        [vec![], vec![1; 4]].map(|options| Datagram {
            options,
            destination: [242, 0, 0, 66].into(),
            ..flows(host, 1, 1).remove(0)
        })
    };
    blue.ask("block 242.0.0.66")?;
    network.passes_only_from(2, &network.hosts[2].frames(&flows(2, 1, 1)), &network.hosts[2].frames(&to_both(2)))?;
    network.passes_only_from(0, &network.hosts[0].frames(&to_both(0)), &[])?;
    wait_until("red's fast path beside blue's block", is_fast_in_red)?;

    // This turns on a check of sources for both.
    holds_in_the_kernel(&network)?;

    red.stop()?;
    wait_until("blue to take the NIC", || Ok(view(&blue, "p0.5")?.on_ports == ["p0"]))?;
    assert!(!network.router.ip("route show vrf red")?.contains("242."));
    assert!(network.router.ip("route show vrf blue")?.contains("242.0.0.0/8 via 10.0.3.2"));
    network.wait_fast(&blue, 2, 3, &flows(2, 1, 16))?;

    network.router.ip(
        "link delete blue\nlink add blue up type vrf table 1000\nlink set p2 master blue\nlink set p3 master blue
         route add 242.0.0.0/8 via 10.0.3.2 vrf blue metric 99\nroute add 243.0.0.0/8 via 10.0.2.2 vrf blue metric 99",
    )?;
    network.passes_only_from(2, &network.hosts[2].frames(&flows(2, 1, 1)), &network.hosts[2].frames(&to_both(2)))
}

/// From host 2 to host 3, in the VRF whose filter permits only UDP and whose check of sources is strict.
fn holds_in_the_kernel(network: &Network) -> Result<()> {
    network.router.sysctl("net.ipv4.conf.all.rp_filter", "2")?;
    wait_for("the rule for IPv4", || network.router.sh("nft list ruleset | grep 'ipv4 .* fib saddr'"))?;
    let (from, to) = ("fd03::1".parse()?, "fd02::1".parse()?);
    // Hop-by-hop options take it through the kernel.
    let udp = |source| Ipv6Packet::udp(source, to, (1024, 1024), &[0; 18]).behind(0, [1, 4, 0, 0, 0, 0]);
    let like_discovery = (133..=137).map(|kind| Ipv6Packet::new(from, to, 58, vec![kind, 0, 0, 0, 0, 0, 0, 0]));
    let (host, by_kernel) = (&network.hosts[2], Datagram { options: vec![1; 4], ..flows(2, 1, 1).remove(0) });
    let framed = |packet: Ipv6Packet| packet.frame(host.gateway, host.sender.mac);
    let mut denied = Vec::from_iter(like_discovery.chain([udp("fd02::9".parse()?)]).map(framed));
    denied.extend(host.frames(&[Datagram { source: [242, 0, 0, 9].into(), ..by_kernel.clone() }]));
    network.passes_only_from(2, &[host.frames(&[by_kernel]).remove(0), framed(udp(from))], &denied)?;
    let folder = crate::support::scratch_folder()?;
    network
        .router
        .sh(&format!("cd {}; (echo flush ruleset; nft list ruleset) >saved; nft -f saved", folder.path().display()))
        .map(drop)
}
