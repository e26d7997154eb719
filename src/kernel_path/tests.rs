use super::*;
use crate::net::{Family, IfIndex};
use ipnet::IpNet;
use std::net::{IpAddr, Ipv4Addr};

const PORTS: [IfIndex; 2] = [IfIndex(1), IfIndex(2)];

fn net(text: &str) -> IpNet {
    text.parse().unwrap()
}

fn device(index: u32, name: &str) -> Device {
    Device { index: IfIndex(index), name: name.to_owned(), forwards: true, ..Device::default() }
}

fn rule(priority: u32, table: u32) -> Rule {
    Rule {
        priority,
        action: Action::Lookup(table),
        is_ours: false,
        is_inverted: false,
        source: IpNet::default(),
        destination: IpNet::default(),
        ingress: None,
        is_for_sockets: false,
        takes_unmarked: None,
        is_detached: false,
        conditions: Conditions::default(),
    }
}

/// With the three rules that Linux starts with.
fn machine(more: &[Rule]) -> Machine {
    let mut rules = [&[rule(0, 255), rule(32_766, 254), rule(32_767, 253)], more].concat();
    rules.sort_by_key(|rule| rule.priority);
    let devices = Ok(vec![device(1, "p1"), device(2, "p2"), device(3, "other")]);
    Machine { devices, rules: Ok(rules), tables: [(253, Vec::new())].into(), ..Machine::default() }
}

fn slow(machine: &Machine, accept_bypass: bool) -> Vec<String> {
    decide(std::slice::from_ref(machine), &PORTS, accept_bypass).detours.iter().map(Detour::what).collect()
}

fn hook(point: Point, translates: bool) -> Reading<Hook> {
    Ok(vec![Hook { cause: Cause::Firewall, name: "a chain".to_owned(), point, translates }])
}

fn policy(needs_mark: bool) -> Reading<Policy> {
    let selector = Selector { ingress: None, source: net("10.0.0.0/24"), destination: net("10.1.0.0/24") };
    Ok(vec![Policy { name: "a policy".to_owned(), direction: Direction::Out, selector, protocol: 0, needs_mark }])
}

#[test]
fn a_rule_costs_only_what_it_can_match() {
    let nothing: &[&str] = &[];
    for (rule, expected) in [
        (Rule { source: net("10.0.0.0/8"), ..rule(9, 7) }, &["packets from 10.0.0.0/8"][..]),
        (Rule { ingress: Some("p2".to_owned()), ..rule(9, 7) }, &["packets that come in by p2"]),
        (Rule { ingress: Some("other".to_owned()), ..rule(9, 7) }, nothing),
        (Rule { is_for_sockets: true, ..rule(9, 7) }, nothing),
        (Rule { takes_unmarked: Some(false), ..rule(9, 7) }, nothing),
        (Rule { takes_unmarked: Some(false), is_inverted: true, ..rule(9, 7) }, &["all transit packets"]),
        (
            Rule { destination: net("64.0.0.0/2"), is_inverted: true, ..rule(9, 7) },
            &["packets to 0.0.0.0/2", "packets to 128.0.0.0/1"],
        ),
        (Rule { action: Action::LookupSuppressing(254, Some(0)), ..rule(9, 0) }, nothing),
        (rule(9, 7), &["all transit packets"]),
        (rule(40_000, 7), &["packets without a route in the router's table"]),
    ] {
        assert_eq!(slow(&machine(std::slice::from_ref(&rule)), false), expected, "{rule:?}");
        assert_eq!(slow(&machine(&[rule]), true), nothing);
    }
}

#[test]
fn a_rule_for_all_packets_costs_what_its_table_holds() {
    let mut machine = machine(&[rule(220, 220)]);
    machine.tables.insert(220, vec![net("10.9.0.0/16")]);
    assert_eq!(slow(&machine, false), ["packets to 10.9.0.0/16"]);
}

#[test]
fn a_port_that_checks_sources_also_loses_the_packets_whose_answers_a_rule_matches() {
    let mut machine = machine(&[Rule { source: net("10.0.0.0/8"), ..rule(9, 7) }]);
    machine.devices.as_mut().unwrap()[0].checks_sources = true;
    assert_eq!(slow(&machine, false), ["packets from 10.0.0.0/8", "packets to 10.0.0.0/8 that come in by p1"]);
}

#[test]
fn accepting_the_bypass_lets_nothing_that_ipsec_would_take_out_in_clear_text() {
    let with = |nftables, ipsec| slow(&Machine { nftables, ipsec, ..machine(&[]) }, true);
    let exact = ["packets from 10.0.0.0/24 to 10.1.0.0/24"];
    assert_eq!(with(hook(Point::Forward, false), policy(false)), exact);
    assert_eq!(with(hook(Point::Postrouting, true), policy(false)), ["packets to 10.1.0.0/24"]);
    assert_eq!(with(hook(Point::Prerouting, true), policy(false)), ["packets from 10.0.0.0/24"]);
    assert_eq!(with(hook(Point::Prerouting, false), policy(true)), exact);
    assert!(with(Ok(Vec::new()), policy(true)).is_empty());
    assert_eq!(with(Ok(Vec::new()), Err("no policy can be read".to_owned())), ["all transit packets"]);

    let mut routed_into_a_tunnel = machine(&[Rule { source: net("10.0.0.0/8"), ..rule(9, 7) }]);
    routed_into_a_tunnel.devices.as_mut().unwrap()[2].encrypts = true;
    assert_eq!(slow(&routed_into_a_tunnel, true), ["packets from 10.0.0.0/8"]);
}

#[test]
fn a_hook_on_one_device_costs_only_that_device() {
    let on = |point| slow(&Machine { nftables: hook(point, false), ..machine(&[]) }, false);
    assert_eq!(on(Point::Egress(Devices::Index(PORTS[1]))), ["packets that leave by p2"]);
    assert_eq!(on(Point::Egress(Devices::StartingWith("p".to_owned()))).len(), 2);
    assert_eq!(
        on(Point::Ingress(Devices::Named("p1".to_owned()))),
        ["packets that come in by p1", "OSPF packets that come in by p1"]
    );
    assert!(on(Point::Ingress(Devices::Named("other".to_owned()))).is_empty());
}

/// As the XDP program decides.
fn takes(classes: &Classes, port: IfIndex, source: IpAddr, destination: IpAddr) -> bool {
    let longest = |prefixes: &[(IpNet, u64)], address| {
        prefixes.iter().filter(|it| it.0.contains(&address)).max_by_key(|it| it.0.prefix_len()).map_or(0, |it| it.1)
    };
    classes.of_port(Family::Ipv4, port)[0]
        & longest(&classes.sources, source)
        & longest(&classes.destinations, destination)
        != 0
}

#[test]
fn classes_miss_no_packet_and_take_no_other_while_there_are_enough() {
    let mut random = fastrand::Rng::with_seed(1);
    for count in [1, 5, 30, 64, 500].repeat(4) {
        let address = |random: &mut fastrand::Rng| IpAddr::V4(Ipv4Addr::from(random.u32(..) & 0xffc0_0000));
        let prefix = |random: &mut fastrand::Rng| IpNet::new_assert(address(random), random.u8(..10)).trunc();
        let selectors = Vec::from_iter((0..count).map(|_| Selector {
            ingress: random.choice([None, Some(PORTS[0]), Some(PORTS[1])]).flatten(),
            source: prefix(&mut random),
            destination: prefix(&mut random),
        }));
        let detour = |it: &Selector| Detour {
            cause: Cause::Rule,
            rule: String::new(),
            traffic: Traffic::Transit(*it),
            ports: Default::default(),
        };
        let classes = Classes::of(&Decision { detours: selectors.iter().map(detour).collect(), ..Decision::default() });
        for port in PORTS.repeat(200) {
            let (source, destination) = (address(&mut random), address(&mut random));
            let matches = |it: &Selector| {
                it.ingress.is_none_or(|it| it == port)
                    && it.source.contains(&source)
                    && it.destination.contains(&destination)
            };
            let (is_due, is_taken) = (selectors.iter().any(matches), takes(&classes, port, source, destination));
            assert!(is_taken == is_due || (is_taken && count > 64), "{port:?} {source} {destination}: {selectors:?}");
        }
    }
}

#[test]
fn another_table_serves_only_what_a_rule_is_sure_to_look_up_there() {
    let in_table_7 = |rules: &[Rule]| slow(&Machine { table: 7, ..machine(rules) }, true);
    let (from_p1, unrouted) =
        (Rule { ingress: Some("p1".to_owned()), ..rule(9, 7) }, "packets without a route in the router's table");
    assert_eq!(in_table_7(&[rule(9, 7)]), [unrouted]);
    assert_eq!(in_table_7(std::slice::from_ref(&from_p1)), [unrouted, "packets that come in by p2"]);
    let halves = ["0.0.0.0/1", "128.0.0.0/2"].map(|source| Rule { source: net(source), ..rule(8, 7) });
    assert_eq!(
        in_table_7(&[&[from_p1], &halves[..]].concat()),
        [unrouted, "packets from 192.0.0.0/2 that come in by p2"]
    );
    for rules in [
        &[][..],
        &[rule(40_000, 7)],
        &[Rule { conditions: Conditions { protocol: 6, ..Conditions::default() }, ..rule(9, 7) }],
    ] {
        assert!(in_table_7(rules).contains(&"all transit packets".to_owned()), "{rules:?}");
    }
}

#[test]
fn a_hook_on_a_nic_applies_to_the_vlans_on_it() {
    let vlan = Device { lowers: vec![(IfIndex(1), "p1".to_owned())], ..device(2, "p1.7") };
    let slow_with = |devices| {
        let tc = hook(Point::Egress(devices), false);
        slow(&Machine { tc, devices: Ok(vec![device(1, "p1"), vlan.clone()]), ..machine(&[]) }, false)
    };
    assert_eq!(slow_with(Devices::Named("p1".to_owned())), ["packets that leave by p1", "packets that leave by p1.7"]);
    assert_eq!(slow_with(Devices::Above(IfIndex(1))), ["packets that leave by p1.7"]);
    assert_eq!(slow_with(Devices::Index(IfIndex(2))), ["packets that leave by p1.7"]);
}
