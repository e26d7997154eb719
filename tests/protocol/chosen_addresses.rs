//! An address that comes later takes over no job, and a shared one is not chosen for any.

use crate::builder::{ETH0, Net, announcing};
use crowfly::internals::net::{Address, Family, IfIndex};
use crowfly::internals::topology::Action;

const LO: IfIndex = IfIndex(1);

fn address(text: &str) -> Address {
    text.parse::<ipnet::IpNet>().unwrap().into()
}

/// The kernel lists a new IPv6 address first.
fn add(net: &mut Net, router: &str, link: IfIndex, text: &str) {
    let node = net.node(router);
    net.edit_links(node, |links| links.get_mut(&link).unwrap().addresses.insert(0, address(text)));
    net.settle();
}

fn restart(net: &mut Net, name: &str) {
    let router = net.node(name);
    net.apply(&Action::Restart { router });
    net.settle();
}

#[test]
fn a_floating_link_local_address_moves_nothing_even_across_a_restart() {
    let mut net = Net::start("A-B-C", "{dual-stack: true}");
    net.shown = Family::Ipv6;
    let before = net.routes(0, None);
    add(&mut net, "B", ETH0, "fe80::1/64");
    assert_eq!((net.routes(0, None), net.adjacencies_lost()), (before.clone(), 0));
    restart(&mut net, "B");
    assert_eq!(net.routes(0, None), before);
}

#[test]
fn an_anycast_address_does_not_become_an_nssas_forwarding_address() {
    let external = announcing(&["192.0.2.0/24"], "{}");
    let mut net = Net::start(
        "A-B 1 area=1, A-C 9 area=1",
        &format!(
            "{{dual-stack: true, defaults: {{router: {{ospf: {{areas: {{1: {{type: nssa}}}}}}}}}}, routers: {{C: {external}}}}}"
        ),
    );
    let externals = |net: &mut Net| {
        [Family::Ipv4, Family::Ipv6].map(|family| {
            net.shown = family;
            let routes = net.routes(0, None).into_iter().filter(|route| route.r#type.to_string().contains("external"));
            Vec::from_iter(routes.map(|route| route.next_hops[0].router.clone().unwrap()))
        })
    };
    assert_eq!(externals(&mut net), [["C"], ["C"]]);
    for router in ["C", "B"] {
        for anycast in ["2001:db8:ffff::53/128", "2001::53/128", "203.0.113.53/32", "9.9.9.9/32"] {
            add(&mut net, router, LO, anycast);
        }
    }
    assert_eq!(externals(&mut net), [["C"], ["C"]]);
    restart(&mut net, "C");
    assert_eq!(externals(&mut net), [["C"], ["C"]]);
    net.set_router("C", false);
    net.set_router("C", true);
    assert_eq!(externals(&mut net), [["C"], ["C"]], "after a cold start");
}
