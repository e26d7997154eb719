//! BFD between routers: through restarts, reloads and changes of address.

use crate::builder::{ETH0, Net};
use crowfly::internals::bfd::{Packet, State};
use crowfly::internals::topology::Action;
use std::net::IpAddr;

fn with_bfd(links: &str) -> Net {
    Net::start(links, "defaults: {link: {bfd: }}")
}

fn states(net: &Net, router: &str) -> Vec<State> {
    net.nodes[net.node(router)].bfd.statuses().map(|(.., status)| status.state).collect()
}

/// A's session with B, and a packet that B might send in it.
fn packet_from_b(net: &Net) -> (IpAddr, Packet) {
    let ((_, address), _, status) = net.nodes[0].bfd.statuses().next().unwrap();
    let packet = Packet {
        diagnostic: 0,
        state: State::Up,
        poll: false,
        r#final: false,
        independent: false,
        demand: false,
        multiplier: 3,
        my_discriminator: status.remote_discriminator.unwrap(),
        your_discriminator: status.discriminator,
        desired_min_tx: status.transmit_interval,
        required_min_rx: status.transmit_interval,
    };
    (address, packet)
}

#[test]
fn the_neighbors_sessions_stay_up_through_a_restart_and_are_then_as_quick_as_before() {
    for links in ["A-R", "A-R-B"] {
        let mut net = with_bfd(links);
        let (router, before) = (net.node("R"), states(&net, "A"));
        net.apply(&Action::Restart { router });
        let end = net.now + std::time::Duration::from_secs(20);
        while net.step(end) {
            assert_eq!(states(&net, "A"), before, "at {:?}", net.now);
        }
        net.kill(router);
        net.wait(0.35);
        assert!(!net.neighbors("A").contains("R Full"));
    }
}

#[test]
fn turning_bfd_off_resets_nothing_even_if_its_first_word_is_lost() {
    let mut net = with_bfd("A-B");
    net.wires[0].loss = 1.0;
    net.edit("A", "interfaces: {eth0: {ospf: {bfd: false}}}");
    net.wait(0.01);
    net.wires[0].loss = 0.0;
    net.settle();
    assert_eq!((net.adjacencies_lost(), states(&net, "A"), states(&net, "B")), (0, vec![], vec![State::Down]));
}

#[test]
fn a_point_to_point_session_is_found_whatever_the_source_address() {
    let mut net = with_bfd("A-B");
    let ((_, packet), elsewhere) = (packet_from_b(&net), (ETH0, [192, 0, 2, 9].into()));
    net.kill(1);
    for _ in 0..20 {
        let now = net.now;
        net.nodes[0].bfd.receive(now, elsewhere, &packet.encode());
        net.wait(0.1);
    }
    assert_eq!((states(&net, "A"), net.adjacencies_lost()), (vec![State::Up], 0));
    let (now, first) = (net.now, Packet { state: State::Down, your_discriminator: 0, ..packet });
    net.nodes[0].bfd.receive(now, elsewhere, &first.encode());
    assert_eq!(states(&net, "A"), [State::Down]);
}

#[test]
fn a_failure_ends_the_help_only_for_a_neighbor_that_sets_the_c_bit() {
    for (independent, route) in [(false, "intra-area 10 via B"), (true, "none")] {
        let mut net = with_bfd("A-B");
        net.with_router(1, |now, router| router.ospf_mut().for_each(|ospf| ospf.announce_restart(now)));
        net.wait(0.5);
        net.kill(1);
        net.wait(0.01);
        let (now, (address, packet)) = (net.now, packet_from_b(&net));
        net.nodes[0].bfd.receive(now, (ETH0, address), &Packet { independent, ..packet }.encode());
        net.wait(2.0);
        assert_eq!(net.route("A", "B"), route);
    }
}

#[test]
fn a_dry_run_names_a_bfd_key_that_goes() {
    let keys = |keys| format!("{{authentication: {{algorithm: simple, keys: [{keys}{{id: 2, secret: b}}]}}}}");
    let mut net = Net::start(
        "A-B",
        &format!("{{dual-stack: false, defaults: {{link: {{bfd: {}}}}}}}", keys("{id: 1, secret: a}, ")),
    );
    net.edit("B", &format!("interfaces: {{eth0: {{ospf: {{bfd: {}}}}}}}", keys("")));
    let resets = net.nodes[0].router.as_ref().unwrap().resets(&net.nodes[1].config, &net.nodes[0].links);
    assert!(resets.concat().contains("its BFD still sends with key 1"), "{resets:?}");
}
