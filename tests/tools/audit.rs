//! `audit`, and the warnings before a drain.

use crate::harness::{At, FIVE, converged};
use crowfly::internals::routing::Drains;
use crowfly::internals::status::{Finding, Query};

fn texts(at: At<'_>, query: Query) -> Vec<String> {
    at.ask::<Finding>(query).into_iter().map(|finding| finding.text).collect()
}

#[test]
fn it_names_the_weak_points_of_every_attached_area() {
    assert_eq!(
        texts(At(&converged(FIVE), 3), Query::Audit(Default::default())),
        [
            "the loss of the network 10.0.234.0/24 cuts off 10.255.0.4",
            "the link from 10.255.0.3 to 10.255.0.1 costs 8, and 5 back",
            "the loss of 10.255.0.3 cuts off 10.255.0.5",
            "the loss of the link from 10.255.0.3 to 10.255.0.5 cuts off 10.255.0.5",
            "only 10.255.0.5 advertises 1 route from beyond the area: 198.18.1.0/24",
            "no backup for 1 route by 10.0.234.3 eth1: 10.255.0.4/32",
            "no backup for 2 routes by 10.1.35.1 eth2: 10.255.0.5/32 and 198.18.1.0/24",
        ]
    );
}

#[test]
fn a_full_mesh_has_none_until_somebody_drains() {
    let links = "[{ends: [r1, r2]}, {ends: [r1, r3]}, {ends: [r2, r3]}, {ends: [r1, r2, r3, r4]}, {ends: [r1, r4]}]";
    let mut network = converged(&format!("{{routers: {{r1: , r2: {{hostname: two}}, r3: , r4: }}, links: {links}}}"));
    assert_eq!(At(&network, 1).prints("audit"), "no weak point was found\n");
    for (node, router, interfaces) in [(1, false, &["eth1", "eth2"][..]), (3, true, &[])] {
        let drains = Drains { router, interfaces: interfaces.iter().map(|it| it.to_string()).collect() };
        network.with_router(node, |now, router| router.set_drains(now, drains));
    }
    assert!(network.converge());
    let printed = At(&network, 1).prints("audit");
    for expected in [
        "two (10.255.0.2) leaves out its link to 10.255.0.3",
        "two (10.255.0.2) leaves out its link to the network of",
        "10.255.0.4 is drained or a stub router",
    ] {
        assert!(printed.lines().any(|line| line.starts_with("drain ") && line.contains(expected)), "{printed}");
    }
}

#[test]
fn a_border_router_with_one_drained_link_is_not_called_drained() {
    let mut network = converged(FIVE);
    let drains = Drains { router: false, interfaces: ["eth2".to_owned()].into() };
    network.with_router(2, |now, router| router.set_drains(now, drains));
    assert!(network.converge());
    let found = texts(At(&network, 5), Query::Audit(Default::default()));
    assert_eq!(found[0], "10.255.0.3 gives the cost 65535 to all its links in this area");
}

const EDGE: &str = "
routers:
  r1:
    interfaces: {wan: {address: 192.0.2.1/24}}
    static-routes: [{prefix: 0.0.0.0/0, via: 192.0.2.9}, {prefix: 198.51.100.0/24, via: 192.0.2.9}]
    ospf: {default-route: {}, redistribute: {static: {}}}
  r2: {ospf: {default-route: {always: true, metric: 9}}}
  r3:
  r4:
links: [{ends: [r1, r2]}, {ends: [r1, r3]}, {ends: [r2, r3]}, {ends: [r1, r4]}, {ends: [r1], subnet: 10.9.0.0/24}]
";

#[test]
fn a_drain_is_told_just_what_has_no_other_way() {
    let network = converged(EDGE);
    let of = |names: &[&str]| texts(At(&network, 1), Query::CutOff(names.iter().map(|it| it.to_string()).collect()));
    assert_eq!(of(&["eth0"]), [""; 0]);
    assert_eq!(
        of(&["eth2"]),
        [
            "no other way in the area leads to the routers on eth2, so it stays in use as a last resort",
            "1 prefix will be cut off if the link goes down: 10.255.0.4/32"
        ]
    );
    assert_eq!(
        of(&["wan"]),
        [
            "2 prefixes will be cut off if the link goes down: 192.0.2.0/24 and 198.51.100.0/24",
            "the static default gives way to OSPF's, so be sure that its router has an uplink: 0.0.0.0/0"
        ]
    );
    assert_eq!(
        of(&[]),
        [
            "this router is the only way to 10.255.0.4 in area 0.0.0.0",
            "only this router leads to 1 network: 10.9.0.0/24",
            "only this router advertises 1 external route: 198.51.100.0/24",
        ]
    );
}

#[test]
fn what_if_takes_an_uplink_without_ospf() {
    let printed = At(&converged(EDGE), 1).prints("what-if --fail-link wan");
    let default = printed.lines().find(|line| line.starts_with("0.0.0.0/0")).expect(&printed);
    assert!(
        default.contains("static") && default.contains("external-2") && default.ends_with("10.0.0.1 eth0"),
        "{printed}"
    );
    assert!(printed.ends_with("1 would change, 2 would be lost\n"), "{printed}");
}

#[test]
fn the_drain_of_a_lan_warns_only_its_designated_router() {
    let network = converged(
        "{routers: {r1: {}, r2: {}, r3: {}}, links: [{ends: [r1, r2, r3]}, {ends: [r1, r2]}, {ends: [r2, r3]}]}",
    );
    let of = |router| texts(At(&network, router), Query::CutOff(["eth0".to_owned()].into()));
    assert!(of(1).is_empty() && of(3).concat().contains("stays the designated router on eth0"), "{:?}", of(3));
}
