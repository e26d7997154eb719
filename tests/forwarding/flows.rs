//! Flows: their order, their spread over equal paths and queues, and their largest frames.

use crate::network::{Network, behind, flows, flows_to, of_length};
use crate::router::{Engine, balanced, port};
use crate::support::{Crowfly, Veth, tcp_transfer, wait_for};
use crate::traffic::{Datagram, allowed_cpus};
use anyhow::{Result, ensure};
use serde_json::{Value, json};

on_both_engines!(
    a_flow_stays_in_order,
    fragments_of_a_datagram_take_one_path,
    equal_paths_share_flows_evenly,
    few_flows_but_those_of_a_lost_path_move,
    two_routers_split_the_same_flows_differently,
    explain_names_the_path_that_each_flow_takes_and_the_step_that_stops_one,
    one_worker_serves_four_queues,
    three_ports_with_two_queues_each_forward_every_flow,
    jumbo_frames_are_forwarded_without_the_kernel,
    a_jumbo_frame_is_refused_by_a_smaller_link,
);

/// Equal paths to 244.0.0.0/8 through these hosts.
fn equal_paths(hosts: &[usize]) -> Value {
    let via: Vec<_> = hosts.iter().map(|host| format!("10.0.{host}.2")).collect();
    json!({"static-routes": [{"prefix": "244.0.0.0/8", "via": via}]})
}

fn spread(network: &Network, router: &Crowfly) -> Result<Vec<usize>> {
    network.carry_fast(router, 0, &flows(0, 3, 3000))
}

fn share(hosts: &[usize], host: usize) -> f64 {
    hosts.iter().filter(|other| **other == host).count() as f64 / hosts.len() as f64
}

fn on_every_cpu() -> Result<Value> {
    Ok(json!({"dataplane": {"cpus": allowed_cpus()?.into_iter().take(2).collect::<Vec<_>>()}}))
}

fn a_flow_stays_in_order(engine: Engine) -> Result<()> {
    let network = Network::with(engine, Veth { queues: 2, mtu: 1500 })?;
    let router = network.start(on_every_cpu()?)?;
    let mut random = fastrand::Rng::with_seed(1);
    let of_any_size = |_| {
        let (flow, data) = (random.u32(..8), vec![0; random.usize(..1473)]);
        Datagram::udp(behind(0, flow), behind(1 + flow as usize % 2, 1), (1024, 1024), &data)
    };
    network.carry_fast(&router, 0, &(0..20_000).map(of_any_size).collect::<Vec<_>>())?;
    balanced(&router).map(drop)
}

fn fragments_of_a_datagram_take_one_path(engine: Engine) -> Result<()> {
    let network = Network::new(engine)?;
    let router = network.start(equal_paths(&[1, 2]))?;
    let mut random = fastrand::Rng::with_seed(1);
    let in_four_pieces = |(id, mut datagram): (u16, Datagram)| {
        datagram.payload.extend((0..200).map(|_| random.u8(..)));
        Datagram { id, ..datagram }.fragments(64)
    };
    let fragments: Vec<_> = (0..).zip(flows(0, 3, 200)).flat_map(in_four_pieces).collect();
    let hosts = network.carry_fast(&router, 0, &fragments)?;
    assert!(hosts.chunks(4).all(|pieces| pieces == [pieces[0]; 4]), "{hosts:?}");
    assert!((0.3..0.7).contains(&share(&hosts, 1)), "{hosts:?}");
    Ok(())
}

fn equal_paths_share_flows_evenly(engine: Engine) -> Result<()> {
    let network = Network::new(engine)?;
    let router = network.start(equal_paths(&[0, 1, 2]))?;
    let in_sequence = |flow: fn(u16) -> (u32, u32, u16)| {
        let datagram =
            |(source, destination, port)| Datagram::udp(behind(0, source), behind(3, destination), (port, 53), &[]);
        (1024..4024).map(flow).map(datagram).collect::<Vec<_>>()
    };
    for (what, flows) in [
        ("everything", flows(0, 3, 3000)),
        ("the source", in_sequence(|number| (number.into(), 1, 1024))),
        ("the destination", in_sequence(|number| (1, u32::from(number) << 8, 1024))),
        ("the port", in_sequence(|number| (1, 1, number))),
    ] {
        let hosts = network.carry_fast(&router, 0, &flows)?;
        let shares = [0, 1, 2].map(|host| share(&hosts, host));
        assert!(shares.iter().all(|share| (0.28..0.39).contains(share)), "flows that differ in {what}: {shares:?}");
        assert!(hosts == network.carry_fast(&router, 0, &flows)?, "flows that differ in {what} changed paths");
    }
    Ok(())
}

fn few_flows_but_those_of_a_lost_path_move(engine: Engine) -> Result<()> {
    let network = Network::new(engine)?;
    let router = network.start(equal_paths(&[0, 1, 2]))?;
    let before = spread(&network, &router)?;
    network.hosts[1].namespace.ip("link set eth0 down")?;
    wait_for("the path to go", || network.carry_within(std::time::Duration::from_millis(200), 0, &flows(0, 3, 64)))?;
    let after = spread(&network, &router)?;
    let moved = before.iter().zip(&after).filter(|(before, after)| **before != 1 && before != after).count();
    // Keeping the shares exact moves a few buckets. A hash modulo the number of paths would move a third.
    assert!(moved <= before.len() / 20, "{moved} flows left a path that still works");
    assert!((0.44..0.56).contains(&share(&after, 2)), "one of two paths has {}", share(&after, 2));
    Ok(())
}

/// The paths of the same flows through a router with this ID.
fn choices(network: &Network, router_id: &str) -> Result<Vec<usize>> {
    let mut config = equal_paths(&[1, 2]);
    config["router-id"] = router_id.into();
    let mut router = network.start(config)?;
    let hosts = spread(network, &router)?;
    router.stop().map(|_| hosts)
}

fn two_routers_split_the_same_flows_differently(engine: Engine) -> Result<()> {
    let network = Network::new(engine)?;
    let (first, second) = (choices(&network, "10.255.0.1")?, choices(&network, "10.255.0.2")?);
    let after_the_first: Vec<_> =
        first.iter().zip(second).filter(|(first, _)| **first == 1).map(|(_, host)| host).collect();
    let share = share(&after_the_first, 1);
    assert!((0.42..0.58).contains(&share), "the second router sends {share} of the first's half one way");
    Ok(())
}

#[test]
fn both_engines_choose_the_same_paths() -> Result<()> {
    let network = Network::new(Engine::Xdp)?;
    let in_driver = choices(&network, "10.255.0.1")?;
    let by_workers = choices(&Network { engine: Engine::AfXdp, in_driver: false, ..network }, "10.255.0.1")?;
    ensure!(in_driver == by_workers, "they differ");
    Ok(())
}

fn every_flow_is_forwarded(network: &Network, router: &Crowfly) -> Result<()> {
    for (from, to) in [(0, 1), (0, 2), (1, 0), (1, 2), (2, 0), (2, 1)] {
        assert!(network.carry_fast(router, from, &flows(from, to, 256))? == [to; 256]);
    }
    let queues = network.router.sh("ethtool -S p0")?;
    assert!(queues.contains("rx_queue_1_xdp_packets") && !queues.contains("_xdp_packets: 0"), "{queues}");
    balanced(router).map(drop)
}

fn one_worker_serves_four_queues(engine: Engine) -> Result<()> {
    let network = Network::with(engine, Veth { queues: 4, mtu: 1500 })?;
    let router = network.start(json!({"dataplane": {"cpus": [allowed_cpus()?[0]]}}))?;
    every_flow_is_forwarded(&network, &router)
}

fn three_ports_with_two_queues_each_forward_every_flow(engine: Engine) -> Result<()> {
    let network = Network::with(engine, Veth { queues: 2, mtu: 1500 })?;
    every_flow_is_forwarded(&network, &network.start(on_every_cpu()?)?)
}

fn jumbo_frames_are_forwarded_without_the_kernel(engine: Engine) -> Result<()> {
    let network = Network::with(engine, Veth { queues: 1, mtu: 9000 })?;
    let router = network.start(json!({}))?;
    // Every length near the end of a chunk or a page, and a sample of the rest.
    let near_an_edge =
        |length: &usize| [1778, 2034, 3570, 3826, 4082, 7666, 8178, 9000].iter().any(|edge| length.abs_diff(*edge) < 4);
    let lengths = (1400..=9000).filter(|length| length % 37 == 0 || near_an_edge(length));
    let datagrams: Vec<_> = lengths.map(|length| of_length(0, 1, length)).collect();
    network.carry(0, &datagrams)?;
    tcp_transfer(&network.hosts[0].namespace, &network.hosts[1].namespace, "10.0.1.2", 4 << 20)?;
    let counters = balanced(&router)?;
    // AF_XDP has taken frames in several pieces since Linux 6.6.
    let release = std::fs::read_to_string("/proc/sys/kernel/osrelease")?;
    let version: Vec<u32> = release.split('.').take(2).map(str::parse).collect::<Result<_, _>>()?;
    if version[..] >= [6, 6][..] {
        let by_kernel = crate::support::forwarded_by_kernel(&network.router)?;
        network.carry(0, &datagrams)?;
        assert_eq!(crate::support::forwarded_by_kernel(&network.router)?, by_kernel, "{:?}", port(&counters, "p0")?);
    }
    Ok(())
}

fn a_jumbo_frame_is_refused_by_a_smaller_link(engine: Engine) -> Result<()> {
    let network = Network::with(engine, Veth { queues: 1, mtu: 9000 })?;
    network.router.ip("link set p2 mtu 4000")?;
    let router = network.start(json!({}))?;
    network.carry(0, &[of_length(0, 2, 4000)])?;
    network.stops(&[of_length(0, 2, 4001), of_length(0, 2, 9000)])?;
    let host = &network.hosts[0].namespace;
    let answer = host.sh("! ping -n -c 1 -W 10 -M do -s 8972 10.0.2.2")?;
    assert!(answer.contains("mtu = 4000"), "{answer}");
    network.carry_fast(&router, 0, &flows_to("243.0.0.1", 16))?;
    balanced(&router).map(drop)
}

fn explain_names_the_path_that_each_flow_takes_and_the_step_that_stops_one(engine: Engine) -> Result<()> {
    let (network, mut config) = (Network::new(engine)?, equal_paths(&[1, 2]));
    config["filters"] = json!({"edge": crate::watching::denying(9)});
    config["interfaces"] = json!({"p0": {"filter": {"in": "edge"}, "rp-filter": "strict"}});
    let router = network.start(config)?;
    let steps = |destination, source, ports: [u16; 2]| {
        let flow = format!("--from {source} -i p0 --protocol udp --source-port {} --port {}", ports[0], ports[1]);
        let mut answer: Value = serde_json::from_str(&router.ask(&format!("explain {destination} {flow} --json"))?)?;
        let steps: Vec<Value> = serde_json::from_value(answer["steps"].take())?;
        let text = |step: &Value, key: &str| step[key].as_str().unwrap_or_default().to_owned();
        anyhow::Ok(Vec::from_iter(
            steps.iter().map(|step| format!("{}: {}", text(step, "stage"), text(step, "result"))),
        ))
    };
    let datagrams = flows(0, 3, 16);
    for (datagram, host) in datagrams.iter().zip(network.carry_fast(&router, 0, &datagrams)?) {
        let ports = [0, 2].map(|at| u16::from_be_bytes([datagram.payload[at], datagram.payload[at + 1]]));
        let expected = [
            format!("path: this flow takes path {host} of 2"),
            "source: it passes the strict check".to_owned(),
            "filter: edge in: rule 2 permits".to_owned(),
            format!("depart: by p{host}, to 02:00:00:00:0{host}:02"),
            "outcome: forwarded".to_owned(),
        ];
        assert_eq!(steps(datagram.destination, datagram.source, ports)?[3..], expected);
    }
    let hits = router.ask("show filters")?;
    let last_two =
        |source, port| steps(behind(1, 1), source, [1, port]).map(|steps| steps[steps.len() - 2..].join("; "));
    assert_eq!(last_two(behind(0, 1), 9)?, "filter: edge in: rule 1 denies; outcome: dropped, and counted as denied");
    assert_eq!(
        last_two(behind(2, 1), 1)?,
        "source: it fails the strict check; outcome: dropped, and counted as rp_filter"
    );
    network.router.ip("xfrm policy add src 241.0.0.0/24 dir fwd action block")?;
    let detoured = "admit: the kernel must see it; outcome: left to the kernel, and counted as kernel_path";
    crate::support::wait_until("the detour", || Ok(last_two(behind(0, 1), 1)? == detoured))?;
    assert_eq!(last_two(behind(0, 1), 9)?, format!("{detoured}; its copy of the filters denies it"));
    assert_eq!(router.ask("show filters")?, hits);
    let odd = router.ask("explain 242.0.0.1 --from 241.0.0.1 -i lo --protocol udp --port 80-90 --tcp-flags syn")?;
    let remarks = ["as lo is not on the fast path", "80 stands for 80-90", "--tcp-flags is ignored, as protocol 17"];
    assert!(remarks.iter().all(|remark| odd.contains(remark)), "{odd}");
    Ok(())
}
