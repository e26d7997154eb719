//! OSPFv3's routes. In a dual-stack network they must be the twins of OSPFv2's, which the other tests vouch for.

use crate::builder::{Net, announcing, assert_routes};
use crate::random::{Properties, mishap, network, seeds};
use crowfly::internals::config::{Config, yaml};
use crowfly::internals::net::Family;
use crowfly::internals::topology::Action;
use fastrand::Rng;

#[track_caller]
fn assert_twins(net: &mut Net) {
    assert!(crate::twin::assert_twins(net) > 0);
    net.assert_synchronized();
}

fn dual(links: &str, more: &str) -> Net {
    let mut net = Net::start(links, &format!("{{dual-stack: true, {more}}}"));
    assert_twins(&mut net);
    net
}

fn only_ipv6(links: &str, more: &str) -> Net {
    let mut net = Net::start(links, more);
    net.shown = Family::Ipv6;
    net
}

#[test]
fn on_random_networks_every_route_has_its_twin_through_failures_and_restarts() {
    for seed in seeds(30) {
        let properties = Properties { areas: seed % 3 > 0, externals: true, features: seed % 2 == 0, dual_stack: true };
        let (mut net, random) = (network(seed, properties).converged(), &mut Rng::with_seed(seed));
        assert_twins(&mut net);
        for _ in 0..8 {
            let action = mishap(random, &net);
            println!("{}", action.describe(&net.topology));
            net.apply(&action);
            net.settle();
            assert_twins(&mut net);
        }
    }
}

#[test]
fn every_network_type_gives_the_same_routes() {
    for kind in ["broadcast", "nbma", "point-to-multipoint"] {
        let mut net = dual(&format!("A-B-C-D 5 network={kind}, A-E 1, D-E 20"), "");
        net.set_router("D", false);
        assert_twins(&mut net);
    }
    dual("A-B unnumbered=true, B-C unnumbered=true", "");
}

#[test]
fn a_virtual_link_joins_a_cut_off_area() {
    let end = |peer| {
        format!("{{ospf: {{areas: {{1: {{virtual-links: [{{router-id: 10.255.0.{peer}, hello-interval: 1}}]}}}}}}}}")
    };
    let mut net =
        dual("A-B, B-C area=1, C-D area=1, D-E area=2", &format!("routers: {{B: {}, D: {}}}", end(4), end(2)));
    net.shown = Family::Ipv6;
    assert_routes(&net, &[("A", "2001:db8::aff:5/128", "inter-area 40 via B")]);
}

#[test]
fn externals_summaries_defaults_and_instances_have_twins() {
    let summarizing = "{static-routes: [{prefix: 172.16.1.0/24, blackhole: true}, {prefix: 172.16.2.0/24, blackhole: true, tag: 9}], \
        ospf: {redistribute: {static: {deny: [172.16.2.0/24]}}, summaries: [{prefix: 172.16.0.0/16}], default-route: {always: true}}}";
    dual(
        "A-B, B-C",
        &format!("routers: {{A: {summarizing}, C: {}}}", announcing(&["192.0.2.0/24"], "{metric-type: 1, tag: 7}")),
    );
    let border = "{instances: {blue: {redistribute: {instances: {default: {}}}}}, ospf: {redistribute: {instances: {blue: {tag: 5}}}}, \
        interfaces: {eth1: {ospf: {instance: blue}}}}";
    let net = &mut Net::start("A-B, B-C", &format!("{{dual-stack: true, routers: {{B: {border}}}}}"));
    net.shown = Family::Ipv6;
    assert_routes(
        net,
        &[
            ("A", "2001:db8::aff:3/128", "external-2 20/10 via B"),
            ("C", "2001:db8::aff:1/128", "external-2 20/10 via B"),
        ],
    );
}

#[test]
fn a_graceful_restart_moves_no_route_and_renames_no_lsa() {
    for links in ["A-B, B-C, C-D area=1", "A-B-C, C-D area=1"] {
        let mut net = dual(links, &format!("routers: {{C: {}}}", announcing(&["192.0.2.0/24"], "{}")));
        net.shown = Family::Ipv6;
        let keys = |net: &Net| {
            let ospf = net.nodes[0].router.as_ref().unwrap().instance("ospf3").unwrap();
            let routing = ospf.database().after(None).filter(|(_, key, _)| key.ls_type.affects_routes());
            Vec::from_iter(routing.map(|(_, key, entry)| (key, entry.lsa.body_bytes().to_vec())))
        };
        let (before, lsas, routes) = (net.snapshot(), keys(&net), net.routes(0, None));
        net.apply(&Action::Restart { router: 2 });
        for _ in 0..200 {
            net.wait(0.05);
            assert_eq!(net.routes(0, None), routes, "{links}");
        }
        net.settle();
        assert_eq!((net.changes_since(&before, None), keys(&net)), (Vec::new(), lsas), "{links}");
    }
}

#[test]
fn links_need_only_link_local_addresses_and_a_lan_shares_the_prefixes_of_all() {
    let own = |lo, eth0| {
        format!(
            "{{interfaces: {{lo: {{address: '{lo}/128', ospf3: {{}}}}, eth0: {{address: [{eth0}], ospf: false, ospf3: {{hello-interval: 1}}}}}}}}"
        )
    };
    let routers = format!(
        "routers: {{A: {}, B: {}, C: {}}}",
        own("2001:db8::a", ""),
        own("2001:db8::b", "'2001:db8:1::b/64'"),
        own("2001:db8::c", "")
    );
    let net = only_ipv6("A-B-C", &routers);
    assert_routes(
        &net,
        &[("A", "2001:db8::c/128", "intra-area 10 via C"), ("A", "2001:db8:1::/64", "intra-area 10 via eth0")],
    );
    let hops = net.routes(0, None).into_iter().flat_map(|route| route.next_hops).filter_map(|hop| hop.via);
    assert!(Vec::from_iter(hops.map(|via| via.to_string().starts_with("fe80::"))) == [true, true]);
}

#[test]
fn ipv4_routes_travel_over_ospf3_beside_ipv6_ones() {
    let router = |n, links: usize| {
        let link = |at| {
            format!("eth{at}: {{ospf: false, ospf3: [{{hello-interval: 1}}, {{instance: four, hello-interval: 1}}]}}")
        };
        let links = Vec::from_iter((0..links).map(link)).join(", ");
        format!(
            "{{instances: {{four: {{family: ipv4}}}}, interfaces: {{{links}, \
            lo: {{address: [10.255.0.{n}/32, '2001:db8::{n}/128'], ospf: false, ospf3: [{{}}, {{instance: four}}]}}}}}}"
        )
    };
    let mut net =
        Net::start("A-B, B-C", &format!("routers: {{A: {}, B: {}, C: {}}}", router(1, 1), router(2, 2), router(3, 1)));
    assert_routes(&net, &[("A", "10.255.0.3/32", "intra-area 20 via B"), ("A", "10.0.0.2/31", "intra-area 20 via B")]);
    assert!(
        net.routes(0, None)
            .iter()
            .flat_map(|route| &route.next_hops)
            .all(|hop| hop.via.is_none_or(|via| via.is_ipv4()))
    );
    net.shown = Family::Ipv6;
    assert_routes(&net, &[("A", "2001:db8::3/128", "intra-area 20 via B")]);
}

#[test]
fn a_reload_turns_ospf3_on_and_off_and_leaves_ospf2_alone() {
    let mut net = only_ipv6("A-B", "{dual-stack: false}");
    for (name, n) in [("A", 1), ("B", 2)] {
        let node = net.node(name);
        net.edit_links(node, |links| {
            let mut addresses = [format!("2001:db8::{n}/128"), format!("fe80::{n}/64")].into_iter();
            links.values_mut().for_each(|link| {
                link.addresses.push(addresses.next().unwrap().parse::<ipnet::IpNet>().unwrap().into())
            });
        });
        net.edit(name, "interfaces: {lo: {ospf3: {}}, eth0: {ospf3: {network: point-to-point}}}");
    }
    net.settle();
    assert_routes(&net, &[("A", "2001:db8::2/128", "intra-area 10 via B")]);
    let lost = net.ospf("A").counters().adjacencies_lost;
    net.edit("B", "interfaces: {lo: {ospf3: false}, eth0: {ospf3: false}}");
    net.settle();
    assert_routes(&net, &[("A", "2001:db8::2/128", "none")]);
    assert_eq!((net.neighbors("A"), net.ospf("A").counters().adjacencies_lost), ("B Full".to_owned(), lost));
}

#[test]
fn what_cannot_work_in_a_file_is_refused_with_its_cause() {
    for (file, cause) in [
        ("interfaces: {a: {ospf3: {authentication: {password: x}}}}", "OSPFv3 has no passwords"),
        ("interfaces: {a: {ospf3: {authentication: {keys: {id: 1, algorithm: md5, secret: x}}}}}", "OSPFv3 has no MD5"),
        ("interfaces: {a: {ospf3: {instance-id: 64}}}", "`family: ipv4`"),
        (
            "interfaces: {a: {ospf3: {authentication: {keys: {id: 65536, algorithm: hmac-sha-1, secret: x}}}}}",
            "use 0 to 65535",
        ),
        ("interfaces: {a: {ospf3: [{}, {instance-id: 1}]}}", "its own `instance`"),
        ("interfaces: {a: {ospf3: {dead-interval: 70000}}}", "use 1 to 65535"),
        ("interfaces: {a: {ospf3: {network: nbma, neighbors: {address: '2001:db8::1'}}}}", "link-local address"),
        ("{interfaces: {a: {ospf: {instance: x}, ospf3: {instance: x}}}, instances: {x: {}}}", "only under `ospf3`"),
        ("{interfaces: {a: }, ospf3: {summaries: {prefix: 10.0.0.0/8}}}", "10.0.0.0/8 is not an IPv6 prefix"),
        ("{interfaces: {a: }, ospf: {summaries: {prefix: '2001:db8::/32'}}}", "is not an IPv4 prefix"),
        ("{interfaces: {a: }, ospf3: {redistribute: {instances: {default: {}}}}}", "its routes are IPv4 ones"),
        ("{interfaces: {a: }, static-routes: {prefix: '2001:db8::/32', via: 'fe80::1'}}", "needs an `interface`"),
        ("{interfaces: {a: }, static-routes: {prefix: '2001:db8::/32', via: 10.0.0.1}}", "of the same family"),
    ] {
        let error = Config::from_node(&yaml::parse(file).unwrap(), &|_| unreachable!()).unwrap_err();
        assert!(error.to_string().contains(cause) && error.line == Some(1), "{file}: {error}");
    }
}

#[test]
fn only_a_file_that_asks_for_ipv6_routes_it() {
    let routes_ipv6 = |file| Config::from_node(&yaml::parse(file).unwrap(), &|_| unreachable!()).unwrap().routes_ipv6();
    for file in [
        "interfaces: {a: {ospf3: }}",
        "interfaces: {a: {address: '2001:db8::1/64'}}",
        "{interfaces: {a: }, static-routes: {prefix: default, via: '2001:db8::1'}}",
    ] {
        assert!(routes_ipv6(file), "{file}");
    }
    for file in [
        "interfaces: {a: {ospf: }}",
        "{interfaces: {a: {ospf3: }}, ospf3: {family: ipv4}}",
        "{interfaces: {a: {ospf: {instance: ospf3}}}, instances: {ospf3: {}}}",
    ] {
        assert!(!routes_ipv6(file), "{file}");
    }
}
