//! What files that come from FRR and BIRD need to say.

use crate::builder::{ETH0, Net, announcing, assert_routes};
use crowfly::internals::bfd::State;
use crowfly::internals::net::Family;

fn pair(section: &str, a: &str, b: &str) -> Net {
    let on_eth0 = |keys| format!("{{interfaces: {{eth0: {{{section}: {keys}}}}}}}");
    let mut net = Net::cold("A-B", &format!("{{dual-stack: {}}}", section == "ospf3"));
    net.edit("A", &on_eth0(a));
    net.edit("B", &on_eth0(b));
    net.wait(60.0);
    net
}

fn bfd_states(net: &Net) -> Vec<State> {
    net.nodes.iter().flat_map(|node| node.bfd.statuses()).map(|(.., status)| status.state).collect()
}

#[test]
fn each_prefix_entry_advertises_the_address_that_it_selects() {
    let mut net = Net::start("A-B", "{dual-stack: false}");
    let added =
        ["172.16.1.1/24", "172.17.1.1/24", "172.18.1.1/24"].map(|it| it.parse::<ipnet::IpNet>().unwrap().into());
    net.edit_links(1, |links| {
        let mut lan = links[&ETH0].clone();
        (lan.index.0, lan.name, lan.addresses) = (9, "lan".to_owned(), added.into());
        links.insert(lan.index, lan);
    });
    net.edit("B", "interfaces: {172.16.0.0/16: {ospf: {passive: true}}, 172.17.0.0/16: {ospf: {passive: true}}}");
    net.settle();
    let known = ["172.16.1.0/24", "172.17.1.0/24", "172.18.1.0/24"].map(|prefix| net.route("A", prefix) != "none");
    assert_eq!(known, [true, true, false]);
}

#[test]
fn a_stub_network_hides_or_sums_up_the_interfaces_networks() {
    let mut net = Net::start("A-B, B-C", "{dual-stack: false}");
    net.edit("B", "ospf: {stub-networks: [{prefix: 10.255.0.2/32, hidden: true}]}");
    net.edit("C", "ospf: {stub-networks: [{prefix: 10.255.0.0/24, summary: true, cost: 5}]}");
    net.settle();
    assert_routes(&net, &[("A", "B", "none"), ("A", "C", "none"), ("A", "10.255.0.0/24", "intra-area 25 via B")]);
}

#[test]
fn an_nssa_can_go_without_a_default() {
    let mut net = Net::start("A-B, B-C area=1", "defaults: {router: {ospf: {areas: {1: {type: nssa}}}}}");
    assert_ne!(net.route("C", "0.0.0.0/0"), "none");
    net.edit("B", "ospf: {areas: {1: {no-default: true}}}");
    net.settle();
    assert_routes(&net, &[("C", "0.0.0.0/0", "none"), ("C", "A", "inter-area 20 via B")]);
}

#[test]
fn a_metric_is_added_to() {
    let net = Net::start("A-B", &format!("routers: {{B: {}}}", announcing(&["192.0.2.0/24"], "{add-metric: 3}")));
    assert_routes(&net, &[("A", "192.0.2.0/24", "external-2 23/10 via B")]);
}

#[test]
fn ospf2_neighbors_must_agree_on_the_instance_id_and_on_extended_sequence_numbers() {
    let keyed = |id: u32, extended: bool| {
        format!(
            "{{authentication: {{extended-sequence: {extended}, keys: {{id: {id}, algorithm: hmac-sha-256, secret: s}}}}}}"
        )
    };
    for (a, b, neighbors) in [
        ("{instance-id: 3}".into(), "{instance-id: 3}".into(), "B Full"),
        ("{instance-id: 3}".into(), "{}".into(), ""),
        (keyed(70_000, true), keyed(70_000, true), "B Full"),
        (keyed(1, true), keyed(1, true).replace("secret: s", "secret: t"), ""),
        (keyed(1, true), keyed(1, false), ""),
    ] {
        assert_eq!(pair("ospf", &a, &b).neighbors("A"), neighbors, "{a} {b}");
    }
}

#[test]
fn an_ospf3_key_has_an_id_of_16_bits_and_is_refused_past_its_time() {
    let keyed =
        |more| format!("{{authentication: {{keys: {{id: 65535, algorithm: hmac-sha-256, secret: s, {more}}}}}}}");
    for (more, is_adjacent) in [("", true), ("send-until: 1971-01-01, accept-until: 1971-01-01", false)] {
        let net = pair("ospf3", &keyed(more), &keyed(""));
        let ospf = net.nodes[0].router.as_ref().unwrap().instance("ospf3").unwrap();
        assert_eq!(ospf.neighbors().any(|(_, neighbor)| neighbor.is_full()), is_adjacent, "{more}");
    }
}

#[test]
fn bfd_comes_up_only_with_the_same_secret_and_with_an_active_end() {
    let keyed = |algorithm, secret| {
        format!("{{bfd: {{authentication: {{algorithm: {algorithm}, keys: {{id: 1, secret: {secret}}}}}}}}}")
    };
    for algorithm in ["simple", "keyed-md5", "meticulous-keyed-md5", "keyed-sha1", "meticulous-keyed-sha1"] {
        let (right, wrong) = (keyed(algorithm, "sesame"), keyed(algorithm, "barley"));
        assert_eq!(bfd_states(&pair("ospf", &right, &right)), [State::Up; 2], "{algorithm}");
        assert_eq!(bfd_states(&pair("ospf", &right, &wrong)), [State::Down; 2], "{algorithm}");
        assert_eq!(bfd_states(&pair("ospf", &right, "{bfd: }")), [State::Down; 2], "{algorithm}");
    }
    assert_eq!(bfd_states(&pair("ospf", "{bfd: {passive: true}}", "{bfd: }")), [State::Up; 2]);
    assert_eq!(bfd_states(&pair("ospf", "{bfd: {passive: true}}", "{bfd: {passive: true}}")), [State::Down; 2]);
}

#[test]
fn a_virtual_link_comes_up_over_links_with_different_instance_ids() {
    let end = |peer| {
        format!("{{ospf: {{areas: {{1: {{virtual-links: [{{router-id: 10.255.0.{peer}, hello-interval: 1}}]}}}}}}}}")
    };
    let more = format!("{{dual-stack: true, routers: {{B: {}, D: {}}}}}", end(4), end(2));
    let mut net = Net::start("A-B, B-C area=1, C-D area=1, D-E area=2", &more);
    for (router, interface, id) in [("B", 1, 5), ("C", 0, 5), ("C", 1, 6), ("D", 0, 6)] {
        net.edit(router, &format!("interfaces: {{eth{interface}: {{ospf3: {{instance-id: {id}}}}}}}"));
    }
    net.wait(60.0);
    net.shown = Family::Ipv6;
    assert_routes(&net, &[("A", "2001:db8::aff:5/128", "inter-area 40 via B")]);
}
