//! OSPFv3 with more than fits one LSA, and with prefixes that OSPFv2 could not name.

use crate::builder::{Net, announcing};
use crowfly::internals::net::{Family, IfIndex};

fn largest_lsa(net: &Net) -> usize {
    let ospf = net.nodes[0].router.as_ref().unwrap().instance("ospf3").unwrap();
    ospf.database().after(None).map(|(.., entry)| entry.lsa.body_bytes().len()).max().unwrap() + 20
}

#[test]
fn thousands_of_addresses_are_all_advertised_in_lsas_that_fit_the_mtu() {
    let mut net = Net::of(
        crowfly::internals::topology::Topology::parse(&crate::builder::graph("A-B", "{dual-stack: true}")).unwrap(),
        1,
    )
    .converged();
    net.shown = Family::Ipv6;
    let (before, own) = (net.routes(0, None).len(), net.nodes[1].links[&IfIndex(1)].addresses.clone());
    for count in [125, 3500, 10, 0] {
        let added = (0..count).map(|it| format!("2001:db8:7::{it:x}:1/128").parse::<ipnet::IpNet>().unwrap().into());
        let addresses = own.iter().copied().chain(added).collect();
        net.edit_links(1, |links| links.get_mut(&IfIndex(1)).unwrap().addresses = addresses);
        net.settle();
        assert_eq!(net.routes(0, None).len(), before + count);
        assert!(largest_lsa(&net) <= 1280 - 40 - 20, "{}", largest_lsa(&net));
    }
}

#[test]
fn a_router_with_a_hundred_neighbors_splits_its_router_lsa() {
    let links = Vec::from_iter((0..100).map(|number| format!("A-N{number}"))).join(", ");
    let net = Net::start(&links, "{dual-stack: true}");
    assert!(largest_lsa(&net) <= 1500 - 40 - 20, "{}", largest_lsa(&net));
}

#[test]
fn a_31_beside_both_its_32s_is_advertised_by_ospf3_and_holds_up_nothing_in_ospf2() {
    let prefixes = ["192.0.2.0/31", "192.0.2.0/32", "192.0.2.1/32"];
    let more = format!("{{dual-stack: false, routers: {{B: {}}}}}", announcing(&prefixes, "{}"));
    let mut net = Net::start("A-B", &more);
    assert_eq!(prefixes.map(|prefix| net.route("A", prefix) != "none"), [false, true, true]);
    for name in ["A", "B"] {
        let node = net.node(name);
        let link_local = format!("fe80::{name}/64").parse::<ipnet::IpNet>().unwrap();
        net.edit_links(node, |links| links.values_mut().for_each(|link| link.addresses.push(link_local.into())));
        net.edit(name, "{ospf3: {family: ipv4, redistribute: {static: }}, interfaces: {eth0: {ospf: false, ospf3: {network: p2p}}}}");
    }
    net.settle();
    assert_eq!(prefixes.map(|prefix| net.route("A", prefix) != "none"), [true; 3]);
}
