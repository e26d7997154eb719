//! OSPFv3 beside FRR's ospf6d and BIRD: host 1, crowfly, the peer and host 2 in a row.

use crate::support::*;
use anyhow::{Result, ensure};
use serde_json::Value;

#[derive(Clone, Copy, PartialEq)]
enum Kind {
    Frr,
    Bird,
}

#[derive(Clone, Copy, Default)]
struct Link {
    point_to_point: bool,
    secret: Option<&'static str>,
    bfd: bool,
    nssa: bool,
}

enum Peer {
    Frr(Frr),
    Bird(Bird),
}

struct Row {
    router: Crowfly,
    peer: Peer,
    near: Namespace,
    far: Namespace,
    hosts: [Namespace; 2],
}

/// A host at `2001:db8:N::2` behind a router's `lan`.
pub fn ipv6_host(router: &Namespace, number: u8) -> Result<Namespace> {
    let host = Namespace::new("host")?.with_ipv6()?;
    veth(router, "lan", &host, "eth0")?;
    router.address("lan", &format!("2001:db8:{number}::1/64 nodad"))?;
    host.ip(&format!("address add 2001:db8:{number}::2/64 dev eth0 nodad\nroute add ::/0 via 2001:db8:{number}::1"))?;
    Ok(host)
}

/// What `ip -6 route` says of a prefix, once that holds `text`.
pub fn await_route(namespace: &Namespace, prefix: &str, text: &str) -> Result<String> {
    wait_for(&format!("a route to {prefix} with `{text}` in {}", namespace.name()), || {
        let route = namespace.sh(&format!("ip -6 route show {prefix}"))?;
        ensure!(route.contains(text) && text.is_empty() == route.is_empty(), "it is `{route}`");
        Ok(route)
    })
}

fn our_config(link: Link) -> String {
    let network = if link.point_to_point { "point-to-point" } else { "broadcast" };
    let keys = link
        .secret
        .map(|secret| format!(", authentication: {{keys: {{id: 7, algorithm: hmac-sha-256, secret: {secret}}}}}"));
    let (area, areas) = if link.nssa { (1, "areas: {1: {type: nssa}}, ") } else { (0, "") };
    format!(
        "router-id: 1.1.1.1\nospf3: {{{areas}redistribute: {{static: {{metric: 33, tag: 7}}}}}}\n\
         static-routes: [{{prefix: '2001:db8:a::/48', blackhole: true}}]\ninterfaces:\n  lan: {{ospf3: {{area: {area}, passive: true, cost: 3}}}}\n  \
         core: {{ospf3: {{area: {area}, network: {network}, cost: 10, hello-interval: 1, retransmit-interval: 2, bfd: {}{}}}}}\n",
        if link.bfd { "{interval-ms: 300}" } else { "false" },
        keys.unwrap_or_default()
    )
}

fn start_peer(kind: Kind, namespace: &Namespace, link: Link) -> Result<Peer> {
    namespace.sysctl("net.ipv6.conf.all.forwarding", "1")?;
    let (area, only) =
        (u8::from(link.nssa), |is_wanted: bool, text: &str| if is_wanted { text.to_owned() } else { String::new() });
    let secret = link.secret.unwrap_or_default();
    if kind == Kind::Bird {
        let options = only(link.point_to_point, "type ptp;")
            + &only(link.bfd, "bfd on;")
            + &only(
                link.secret.is_some(),
                &format!("authentication cryptographic; password \"{secret}\" {{ id 7; algorithm hmac sha256; }};"),
            );
        return Ok(Peer::Bird(Bird::start(
            namespace,
            &format!(
                "router id 2.2.2.2; protocol kernel {{ graceful restart on; ipv6 {{ export where source != RTS_STATIC; }}; }}\n\
             protocol static {{ ipv6; route 2001:db8:b::/48 blackhole; }} protocol bfd {{ interface \"*\" {{ interval 300 ms; }}; }}\n\
             protocol ospf v3 o {{ graceful restart on; ipv6 {{ export where source = RTS_STATIC; }}; area {area} {{ {}\n\
             interface \"core\" {{ hello 1; dead 4; wait 4; retransmit 2; {options} }}; interface \"lan\" {{ stub; cost 5; }}; }}; }}",
                only(link.nssa, "nssa;")
            ),
        )?));
    }
    namespace.ip("route add blackhole 2001:db8:b::/48")?;
    let mut frr = Frr::start_zebra(namespace)?;
    if link.bfd {
        frr.run("bfdd", "")?;
    }
    let options = only(link.point_to_point, " ipv6 ospf6 network point-to-point\n")
        + &only(link.bfd, " ipv6 ospf6 bfd\n")
        + &only(
            link.secret.is_some(),
            &format!(" ipv6 ospf6 authentication key-id 7 hash-algo hmac-sha-256 key {secret}\n"),
        );
    frr.run("ospf6d", &format!(
        "router ospf6\n ospf6 router-id 2.2.2.2\n redistribute kernel\n graceful-restart helper enable\n{}\
         exit\ninterface core\n ipv6 ospf6 area {area}\n ipv6 ospf6 hello-interval 1\n ipv6 ospf6 dead-interval 4\n \
         ipv6 ospf6 retransmit-interval 2\n{options}interface lan\n ipv6 ospf6 area {area}\n ipv6 ospf6 passive\n ipv6 ospf6 cost 5\n",
        only(link.nssa, " area 1 nssa\n")
    ))?;
    Ok(Peer::Frr(frr))
}

impl Row {
    /// The link between the routers has only link-local addresses, which are still tentative when crowfly starts.
    fn converged(kind: Kind, link: Link) -> Result<Self> {
        let (near, far) = (Namespace::new("near")?.with_ipv6()?, Namespace::new("far")?.with_ipv6()?);
        let hosts = [ipv6_host(&near, 1)?, ipv6_host(&far, 2)?];
        veth(&near, "core", &far, "core")?;
        let row =
            Self { router: crowfly(&near, &our_config(link))?, peer: start_peer(kind, &far, link)?, near, far, hosts };
        if let (Peer::Bird(bird), true) = (&row.peer, link.nssa) {
            // BIRD gives up on a type-7 LSA if it has no forwarding address at its first try.
            await_route(&row.near, "2001:db8:2::/64", "via fe80::")?;
            bird.ask("reload out o")?;
        }
        row.await_routes()?;
        Ok(row)
    }

    fn await_routes(&self) -> Result<()> {
        for (namespace, prefixes) in [(&self.near, ["2::/64", "b::/48"]), (&self.far, ["1::/64", "a::/48"])] {
            prefixes
                .iter()
                .try_for_each(|prefix| await_route(namespace, &format!("2001:db8:{prefix}"), "via fe80::").map(drop))?;
        }
        wait_for("a ping", || ping(&self.hosts[0], "2001:db8:2::2"))
    }

    fn peers_view_of_external(&self) -> Result<String> {
        match &self.peer {
            Peer::Frr(frr) => frr.ask_daemon("ospf6d", "show ipv6 ospf6 route 2001:db8:a::/48"),
            Peer::Bird(bird) => bird.ask("show route all 2001:db8:a::/48"),
        }
    }
}

fn carries_traffic(kind: Kind, link: Link) -> Result<()> {
    let mut row = Row::converged(kind, link)?;
    let before = forwarded_by_kernel(&row.near)?;
    tcp_transfer(&row.hosts[0], &row.hosts[1], "2001:db8:2::2", 2 << 20)?;
    assert!(forwarded_by_kernel(&row.near)? - before < 20);
    assert!(row.router.counters()?.ports.iter().any(|port| port.diverted > 0));
    let routes: Vec<Value> = row.router.show("routes -6 --prefix 2001:db8:2::/64")?;
    assert_eq!((&routes[0]["type"], &routes[0]["cost"]), (&"intra-area".into(), &15.into()));
    let theirs = row.peers_view_of_external()?;
    assert!(theirs.contains("33"), "{theirs}");
    assert_eq!(row.router.show::<Vec<Value>>("neighbors")?, [Value::Null; 0]);
    assert!(row.router.ask("show routes")?.contains("add -6"));

    row.far.ip("link set core down")?;
    await_route(&row.near, "2001:db8:2::/64", "")?;
    row.far.ip("link set core up")?;
    row.await_routes()?;

    assert!(row.router.stop()?.success());
    await_route(&row.far, "2001:db8:1::/64", "")?;
    assert_eq!(row.near.sh("ip -6 route show proto ospf")?, "");
    assert_eq!(row.near.read("/proc/sys/net/ipv6/conf/all/forwarding")?, "0");
    Ok(())
}

fn restarts_gracefully(kind: Kind, link: Link) -> Result<()> {
    let row = Row::converged(kind, link)?;
    wait_until("every LSA to be acknowledged, and BFD to be up", || {
        let neighbors: Vec<Value> = row.router.show("neighbors -6")?;
        Ok(neighbors[0]["seconds_in_state"].as_u64() > Some(6)
            && neighbors[0]["retransmissions"] == 0
            && (neighbors[0]["bfd"] == "Up") == link.bfd)
    })?;
    let monitors =
        [&row.near, &row.far].map(|namespace| Process::spawn(namespace.command("ip").args(["-6", "monitor", "route"])));
    row.router.ask("restart")?;
    wait_until("the restart to end", || Ok(row.router.log().contains("restart has ended: every adjacency is back")))?;
    wait_until("the routes to be our own again", || Ok(!row.router.ask("show routes -6")?.contains("earlier run")))?;
    assert_eq!(row.router.log().matches("restart has ended").count(), 1);
    assert_eq!(row.router.show::<Vec<Value>>("neighbors -6")?[0]["problem"], Value::Null);
    for monitor in monitors {
        let changes = monitor?.log();
        assert!(!changes.contains("Deleted 2001:db8"), "{changes}");
    }
    row.await_routes()
}

const BROADCAST: Link = Link { point_to_point: false, secret: None, bfd: false, nssa: false };
const CABLE: Link = Link { point_to_point: true, ..BROADCAST };

crate::cases! {
    frr_on_a_broadcast_link: carries_traffic(Kind::Frr, BROADCAST);
    frr_on_a_point_to_point_link: carries_traffic(Kind::Frr, CABLE);
    frr_with_the_authentication_trailer: Row::converged(Kind::Frr, Link { secret: Some("hush"), ..CABLE }).map(drop);
    frr_in_an_nssa: Row::converged(Kind::Frr, Link { nssa: true, ..CABLE }).map(drop);
    frr_helps_a_restart: restarts_gracefully(Kind::Frr, CABLE);
    bird_on_a_broadcast_link: carries_traffic(Kind::Bird, BROADCAST);
    bird_on_a_point_to_point_link: carries_traffic(Kind::Bird, CABLE);
    bird_with_the_authentication_trailer: Row::converged(Kind::Bird, Link { secret: Some("hush"), ..CABLE }).map(drop);
    bird_with_a_long_secret: Row::converged(Kind::Bird, Link { secret: Some("0123456789abcdefghijklmnopqrstuvwxyzABCD"), ..CABLE }).map(drop);
    bird_in_an_nssa: Row::converged(Kind::Bird, Link { nssa: true, ..CABLE }).map(drop);
    bird_helps_a_restart_with_bfd: restarts_gracefully(Kind::Bird, Link { bfd: true, ..BROADCAST });
    bfd_finds_a_silent_failure_beside_frr: finds_a_silent_failure(Kind::Frr);
}

fn finds_a_silent_failure(kind: Kind) -> Result<()> {
    let row = Row::converged(kind, Link { bfd: true, ..CABLE })?;
    wait_until("BFD to come up", || {
        Ok(row.router.show::<Vec<Value>>("bfd -6")?.iter().any(|it| it["state"] == "Up" && it["remote_state"] == "Up"))
    })?;
    row.far.sh("nft 'add table ip6 t; add chain ip6 t c { type filter hook output priority 0; }; add rule ip6 t c udp dport 3784 drop'")?;
    wait_until("the neighbor to go down", || {
        Ok(row.router.ask("show neighbor-log -6")?.contains("BFD found the path down"))
    })
}

#[test]
fn ipv4_routes_over_ospf3_beside_bird_take_the_fast_path() -> Result<()> {
    let (near, far) = (Namespace::new("near")?.with_ipv6()?, Namespace::new("far")?.with_ipv6()?);
    let hosts = [host(&near, "lan", "10.1.0")?, host(&far, "lan", "10.2.0")?];
    veth(&near, "core", &far, "core")?;
    near.address("core", "10.0.0.1/24")?;
    far.address("core", "10.0.0.2/24")?;
    let router = crowfly(
        &near,
        "ospf3: {family: ipv4}\ninterfaces: {lan: {ospf3: {passive: true}}, core: {ospf3: {hello-interval: 1}}}",
    )?;
    let _bird = Bird::start(
        &far,
        &format!(
            "{}protocol static {{ ipv4; route 192.0.2.0/24 blackhole; }} protocol ospf v3 {{ ipv4 {{ export where source = RTS_STATIC; }}; \
         area 0 {{ interface \"core\" {{ hello 1; dead 4; wait 4; }}; interface \"lan\" {{ stub; }}; }}; }}",
            Bird::KERNEL
        ),
    )?;
    wait_for("a ping", || ping(&hosts[0], "10.2.0.2"))?;
    wait_until("the external", || Ok(near.ip("route show 192.0.2.0/24")?.contains("via 10.0.0.2")))?;
    let before = forwarded_by_kernel(&near)?;
    tcp_transfer(&hosts[0], &hosts[1], "10.2.0.2", 1 << 20)?;
    assert!(forwarded_by_kernel(&near)? - before < 20);
    assert!(router.ask("show neighbors -6")?.contains("Full"));
    assert_eq!(near.read("/proc/sys/net/ipv6/conf/all/forwarding")?, "0");
    Ok(())
}

#[test]
fn a_virtual_link_to_bird_joins_an_area() -> Result<()> {
    let (near, far) = (Namespace::new("near")?.with_ipv6()?, Namespace::new("far")?.with_ipv6()?);
    let _hosts = [ipv6_host(&near, 1)?, ipv6_host(&far, 2)?];
    veth(&near, "core", &far, "core")?;
    near.address("core", "2001:db8:f::1/64 nodad")?;
    far.address("core", "2001:db8:f::2/64 nodad")?;
    let router = crowfly(
        &near,
        "router-id: 1.1.1.1\nospf3: {areas: {1: {virtual-links: {router-id: 2.2.2.2, hello-interval: 1}}}}\n\
        interfaces: {lan: {ospf3: {passive: true}}, core: {ospf3: {area: 1, network: ptp, hello-interval: 1}}}",
    )?;
    let _bird = Bird::start(
        &far,
        "router id 2.2.2.2; protocol kernel { ipv6 { export all; }; } protocol ospf v3 { area 0 {}; \
        area 1 { interface \"core\" { type ptp; hello 1; dead 4; }; virtual link 1.1.1.1 { hello 1; dead 4; }; }; area 2 { interface \"lan\" { stub; }; }; }",
    )?;
    await_route(&near, "2001:db8:2::/64", "via fe80::")?;
    await_route(&far, "2001:db8:1::/64", "via fe80::")?;
    wait_until("the virtual link", || {
        Ok(router.show::<Vec<Value>>("neighbors -6 --area 0")?.iter().any(|it| it["state"] == "Full"))
    })
}
