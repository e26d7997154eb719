//! Filters on a real router: one verdict on every path, and through every change.

use crate::network::{Network, flows};
use crate::router::{Engine, balanced, total, view};
use crate::support::{Crowfly, Process, ping, wait_for, wait_until};
use crate::traffic::filters::{Packet, Rule, passes, random_filters};
use crate::traffic::{Datagram, Frame, Ipv6Packet, Tap};
use anyhow::{Result, ensure};
use crowfly::internals::status::FilterView;
use serde_json::{Value, json};
use std::collections::BTreeSet;

on_both_engines!(
    random_packets_get_one_verdict_in_the_engine_in_the_kernel_and_after_a_crash,
    no_packet_slips_between_two_versions_of_the_filters,
    a_long_block_list_is_applied_in_the_engine_and_in_the_kernel,
);

crate::cases! {
    the_kernels_copy_is_put_back_and_stays_while_the_kernel_forwards: lifetime();
    an_operator_sees_what_is_denied_and_is_not_locked_out: observing();
}

fn dual_stack(engine: Engine) -> Result<Network> {
    let network = Network::new(engine)?;
    network.router.sh("cd /proc/sys/net/ipv6/conf/all; echo 0 >disable_ipv6; echo 1 >forwarding")?;
    network
        .router
        .ip("address add fd00:1::1/64 dev p1 nodad\nneighbor add fd00:1::2 lladdr 02:00:00:00:01:02 dev p1
         neighbor add 10.0.1.2 lladdr 02:00:00:00:01:02 dev p1\nroute add fd02::/16 via fd00:1::2")?;
    network.hosts[1].namespace.ip("route add local fd02::/16 dev lo")?;
    Ok(network)
}

/// Sends frames from host 0, and waits until just those with these IDs have reached host 1.
fn expect(network: &Network, frames: &[Frame], wanted: &BTreeSet<u16>) -> Result<()> {
    let id = |(_, frame): (usize, Frame)| match frame.ether_type() {
        Ipv6Packet::ETHER_TYPE => {
            (frame.0[22..24] == [0xfd, 1]).then(|| u16::from_be_bytes([frame.0[16], frame.0[17]]))
        }
        _ => frame.datagram().filter(|it| it.destination.octets()[0] == 242).map(|it| it.id),
    };
    let mut seen = BTreeSet::new();
    network.hosts[0].sender.send(frames);
    wait_for("the permitted packets", || {
        seen.extend(network.arrivals().into_iter().filter_map(id));
        ensure!(seen == *wanted, "the verdicts differ for {:?}", Vec::from_iter(seen.symmetric_difference(wanted)));
        Ok(())
    })
}

/// Returns the hits that they should make.
fn send_random(network: &Network, rules: &[Vec<Rule>; 2], seed: u64) -> Result<[Vec<u64>; 2]> {
    let (mut random, mut hits, host) = (fastrand::Rng::with_seed(seed), Default::default(), &network.hosts[0]);
    for window in 0..20 {
        let packets = Vec::from_iter((window * 100..).take(100).map(|id| (id, Packet::random(&mut random))));
        let frames =
            Vec::from_iter(packets.iter().map(|(id, packet)| packet.frame(*id, host.gateway, host.sender.mac)));
        expect(
            network,
            &frames,
            &packets.iter().filter(|it| passes(rules, &it.1, &mut hits)).map(|it| it.0).collect(),
        )?;
    }
    Ok(hits)
}

fn hits(router: &Crowfly) -> Result<Vec<Vec<u64>>> {
    let filters: Vec<FilterView> = router.show("filters")?;
    Ok(filters.iter().map(|filter| filter.rules.iter().filter_map(|rule| rule.hits).collect()).collect())
}

fn random_packets_get_one_verdict_in_the_engine_in_the_kernel_and_after_a_crash(engine: Engine) -> Result<()> {
    let (network, mut random) = (dual_stack(engine)?, fastrand::Rng::with_seed(engine as u64));
    let (rules, filters) = random_filters(&mut random, 150);
    let config = |is_port: bool| {
        let interfaces =
            json!({"p0": {"port": is_port, "filter": {"in": "first"}}, "p1": {"filter": {"out": "second"}}});
        network.config(json!({"filters": filters, "interfaces": interfaces}))
    };
    let mut router = crate::support::crowfly(&network.router, &config(true))?;
    for is_port in [true, false] {
        router.reload(&config(is_port))?;
        wait_until("the routes", || Ok(router.counters()?.routes.settled))?;
        router.ask("clear counters")?;
        let expected = send_random(&network, &rules, 1)?;
        assert!(expected.iter().all(|hits| hits.iter().filter(|count| **count > 0).count() > 20), "{expected:?}");
        wait_for("the hits", || {
            let counted = hits(&router)?;
            ensure!(counted == expected, "{counted:?} are not {expected:?}");
            Ok(())
        })?;
        let counters = balanced(&router)?;
        let by_engine = total(&counters, |port| port.forwarded + port.dropped.get("denied").unwrap_or(&0));
        assert_eq!(by_engine > 1600, is_port, "{:?}", counters.ports);
    }
    assert_eq!(view(&router, "p1")?.kernel_path, [""; 0]);
    router.process.kill();
    send_random(&network, &rules, 2)?;

    // The chain of headers ends before the packet names its protocol.
    let (source, destination) = ("fd01::1".parse()?, "fd02::1".parse()?);
    let cut = Ipv6Packet::new(source, destination, 60, vec![60, 0, 1, 4, 0, 0, 0, 0, 6]);
    let dropped = || network.router.sh("nft list ruleset | grep malformed");
    let before = dropped()?;
    network.hosts[0].sender.send(&[cut.frame(network.hosts[0].gateway, network.hosts[0].sender.mac)]);
    wait_until("it to be dropped", || Ok(dropped()? != before))
}

/// Denies what goes to 242.9.0.0/16, on the way in or on the way out.
fn guarded(direction: &str, filler: usize) -> Value {
    let filler = (0..filler).map(|number| json!({"action": "deny", "protocol": "tcp", "source-port": number}));
    let rules = filler.chain([
        json!({"action": "deny", "destination": "blocked", "description": "a \"list\""}),
        json!({"action": "permit"}),
    ]);
    let port = if direction == "in" { "p0" } else { "p1" };
    let blocked = Vec::from_iter((0..9).map(|third| format!("242.9.{}.0/24", 2 * third)));
    json!({"prefix-sets": {"blocked": blocked}, "filters": {direction: Vec::from_iter(rules)}, "interfaces": {port: {"filter": {direction: direction}}}})
}

/// One for the engine, and one that goes through the kernel.
fn forbidden() -> [Datagram; 2] {
    let datagram = Datagram { destination: [242, 9, 0, 1].into(), ..flows(0, 1, 1).remove(0) };
    [Datagram { options: vec![1; 4], ..datagram.clone() }, datagram]
}

fn no_packet_slips_between_two_versions_of_the_filters(engine: Engine) -> Result<()> {
    let network = Network::new(engine)?;
    let router = network.start(guarded("in", 0))?;
    let (witness, frames) =
        (network.hosts[1].namespace.enter(|| Tap::open("eth0"))?, network.hosts[0].frames(&forbidden()));
    std::thread::scope(|scope| {
        let reload =
            |round: usize| router.reload(&network.config(guarded(["out", "in"][round % 2], round * 30))).map(drop);
        let operator = scope.spawn(move || (0..12).try_for_each(reload));
        for _ in (0..5_000_000).take_while(|_| !operator.is_finished()) {
            network.hosts[0].sender.offer(&frames);
        }
        operator.join().unwrap()
    })?;
    network.wait_fast(&router, 0, 1, &flows(0, 1, 8))?;
    let escaped = witness
        .drain()
        .iter()
        .filter_map(Frame::datagram)
        .filter(|it| it.destination == forbidden()[0].destination)
        .count();
    assert_eq!(escaped, 0);
    assert!(total(&router.counters()?, |port| *port.dropped.get("denied").unwrap_or(&0)) > 100);
    Ok(())
}

/// Its tables take more than one window of the XDP program's array, and its set many transactions.
fn a_long_block_list_is_applied_in_the_engine_and_in_the_kernel(engine: Engine) -> Result<()> {
    let (network, file) = (Network::new(engine)?, tempfile::NamedTempFile::new()?);
    let last = forbidden()[0].destination;
    let earlier = (0..300_000).map(|number| std::net::Ipv4Addr::from((11 << 24) + 2 * number));
    std::fs::write(&file, String::from_iter(earlier.chain([last]).map(|address| format!("{address}\n"))))?;
    let mut config = guarded("in", 0);
    config["prefix-sets"]["blocked"] = json!({"file": file.path()});
    let router = network.start(config)?;
    network.stops(&forbidden())?;
    network.wait_fast(&router, 0, 1, &flows(0, 1, 8))?;
    assert!(router.ask("show filters")?.contains("1          deny    2 "));

    // An edited list keeps its set in the kernel. `forbidden` has a packet with options, which takes that path.
    let sets = || network.router.sh("nft --terse list sets | grep -o 'set v[0-9]*.list.[0-9]*'");
    let (first_sets, list) = (sets()?, std::fs::read_to_string(&file)?);
    let other = forbidden().map(|datagram| Datagram { destination: [242, 9, 0, 77].into(), ..datagram });
    for (extra, denied, permitted) in [("242.9.0.77", &other, &forbidden()), (&*last.to_string(), &forbidden(), &other)]
    {
        std::fs::write(&file, list.replace(&format!("{last}\n"), extra))?;
        router.reload(&std::fs::read_to_string(router.config_path())?)?;
        network.stops(denied)?;
        permitted.chunks(1).try_for_each(|datagram| network.carry(0, datagram).map(drop))?;
        assert!(sets()?.starts_with(&first_sets), "{}", sets()?);
        network.router.sh("nft --terse list ruleset | nft --check -f -")?;
    }
    assert_eq!(sets()?, first_sets);
    Ok(())
}

fn lifetime() -> Result<()> {
    let network = Network::new(Engine::Auto)?;
    let (mut config, odd) = (guarded("in", 3), Vec::from_iter((0..32).map(|half| 2 * half + 1)));
    let sources = Vec::from_iter(odd.iter().flat_map(|it| [format!("{it}::/16"), format!("{it}.0.0.0/8")]));
    // Each kind of long list, which a saved ruleset must be able to load.
    config["filters"]["lists"] = json!([
        {"action": "deny", "protocol": odd, "dscp": odd, "source": sources},
        {"action": "deny", "protocol": "icmp", "source": sources, "icmp-type": odd, "icmp-code": odd},
        {"action": "deny", "protocol": "icmp6", "source": sources, "icmp-type": odd, "icmp-code": odd},
        {"action": "deny", "protocol": ["tcp", "udp"], "source-port": odd, "destination-port": 1},
        {"action": "permit"},
    ]);
    config["interfaces"]["p2"]["filter"] = json!({"in": "lists"});
    let mut router = network.start(config)?;
    let listed = || network.router.sh("nft --stateless list ruleset | sed 's/v[0-9]*\\.//g' | sort");
    let table = listed()?;
    for tampering in [
        "nft flush ruleset",
        "nft insert rule inet crowfly forward accept",
        "nft 'add table inet crowfly { flags dormant; }'",
        "nft 'add chain inet crowfly forward { policy drop; }'",
        "nft list ruleset | sed '1i flush ruleset' | nft -f -; nft add chain inet crowfly extra",
    ] {
        network.router.sh(tampering)?;
        wait_until(tampering, || Ok(listed()? == table))?;
        network.stops(&forbidden())?;
    }
    router.stop()?;
    assert_eq!(listed()?, "");

    network.route_by_kernel()?;
    router.start_again()?;
    router.stop()?;
    network.stops(&forbidden())?;
    std::fs::write(router.config_path(), network.config(json!({})))?;
    router.start_again()?;
    assert_eq!(listed()?, "");
    Ok(())
}

fn observing() -> Result<()> {
    let network = Network::new(Engine::Auto)?;
    let mut config = guarded("out", 1);
    config["metrics"] = json!({"listen": "127.0.0.1:9489"});
    let router = network.start(config.clone())?;
    let capture = Process::spawn(&mut router.command("capture --verdict denied --count 1"))?;
    wait_until("the capture", || {
        network
            .stops(&forbidden())
            .map(|()| capture.log().contains("> 242.9.0.1 protocol 17 ttl 64 length 60 dropped: denied"))
    })?;
    router.ask("clear counters")?;
    network.stops(&forbidden())?;
    let shown = router.ask("show filters out")?;
    assert!(
        shown.starts_with("out: out on p1\n") && shown.contains("2          deny    2     124    destination blocked"),
        "{shown}"
    );
    let metrics = network.router.sh("printf 'GET /metrics HTTP/1.0\\r\\n\\r\\n' | socat -t 5 - TCP:127.0.0.1:9489")?;
    assert!(metrics.contains("crowfly_filter_hits_total{filter=\"out\",rule=\"1\"} 0\n"), "{metrics}");
    for (flow, rule) in
        [("242.9.0.1 --protocol udp", "2"), ("242.9.1.1 --source-port 0", "1"), ("242.9.1.1 --port ssh", "3")]
    {
        let explained: Value = serde_json::from_str(&router.ask(&format!("explain {flow} --from 241.0.0.1 --json"))?)?;
        assert_eq!(
            explained["filters"][0],
            json!({"interface": "p0", "direction": "in", "filter": null, "rule": null})
        );
        assert_eq!(explained["filters"][1]["rule"]["rule"], rule, "{flow}");
    }

    config["filters"]["out"] = json!({"action": "deny"});
    config["interfaces"]["p0"] = json!({"filter": {"in": "out", "out": "out"}});
    assert!(router.reload(&network.config(config))?.contains("+ filters.out: {action: deny}"));
    ping(&network.hosts[0].namespace, "10.0.1.1")?;
    ping(&network.router, "10.0.1.2").map(drop)
}
