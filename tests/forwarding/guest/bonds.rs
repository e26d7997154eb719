//! VLANs on bonds. What comes out is compared with what the kernel sent before crowfly started.

use super::trunk::{NARROW, PLAIN, SEGMENTS, STACKED, Segment, Trunk, UNTAGGED, VLAN};
use crate::cables::Cable;
use crate::network::Host;
use crate::router::{Engine, balanced, port, towards_bird, view};
use crate::support::{Bird, Crowfly, Namespace, Process, wait_for, wait_until};
use crate::traffic::{Frame, Tap, ethernet};
use anyhow::{Result, ensure};
use serde_json::json;

const IGB: [Cable; 3] = [Cable::Igb(0), Cable::Igb(1), Cable::Igb(2)];

in_the_guest! {
    vlans_on_lacp_in_zero_copy_beside_bird: lacp(Engine::AfXdp);
    vlans_on_lacp_in_the_driver_beside_bird: lacp(Engine::Xdp);
    a_standby_member_is_not_routed_and_other_modes_are_the_kernels: modes();
}

/// Batches of frames, each with the port that it is sent to and whether the fast path forwards it.
fn batches() -> Vec<(usize, Vec<Frame>, bool)> {
    let mut batches = Vec::new();
    for (place, from) in SEGMENTS.into_iter().enumerate() {
        let port = if from == PLAIN { 2 } else { place % 2 };
        let each = |make: &dyn Fn(Segment, bool, u16) -> Option<Frame>, seeds: u16| {
            let others = SEGMENTS.into_iter().filter(|to| *to != from);
            Vec::from_iter(others.flat_map(|to| (0..seeds).filter_map(move |seed| make(to, seed % 2 == 0, seed))))
        };
        let length = |to: Segment, seed| if seed < 2 { from.mtu.min(to.mtu) } else { 64 };
        batches.push((port, each(&|to, ipv6, seed| Some(from.frame(to, ipv6, length(to, seed), 64, seed)), 24), true));
        let mut answered = each(&|to, ipv6, seed| Some(from.frame(to, ipv6, 80, 1, seed)), 2);
        answered
            .extend(each(&|to, ipv6, seed| (to.mtu < from.mtu).then(|| from.frame(to, ipv6, to.mtu + 1, 64, seed)), 2));
        batches.push((port, answered, false));
    }
    batches
}

fn outcome(trunk: &Trunk, router: Option<&Crowfly>) -> Result<Vec<(Frame, bool)>> {
    let mut all = Vec::new();
    for (port, frames, is_fast) in batches() {
        let arrived = wait_for("a batch to cross", || match router.filter(|_| is_fast) {
            Some(router) => trunk.exchange_fast(router, port, &frames),
            None => trunk.exchange(port, &frames),
        })?;
        all.extend(arrived.into_iter().map(|(frame, port)| (frame, port == 2)));
    }
    Ok(all)
}

fn compare(expected: &[(Frame, bool)], seen: &[(Frame, bool)]) -> Result<()> {
    let difference = expected.iter().zip(seen).find(|(linux, ours)| linux != ours);
    ensure!(difference.is_none(), "Linux and crowfly differ: {difference:#?}");
    Ok(())
}

/// The NIC lets VLAN 300 in, as another namespace has it.
fn foreign_tags_are_not_routed(trunk: &Trunk) -> Result<()> {
    let other = Namespace::new("other")?;
    trunk.router.ip(&format!("link add foreign link bond0 netns {} type vlan id 300", other.name()))?;
    other.ip("link set foreign up")?;
    for tags in [&[(0x8100, 300)][..], &[(0x88a8, 100)], &[(0x8100, 10), (0x88a8, 7)], &[(0x8100, 100), (0x8100, 100)]]
    {
        trunk.stops(0, &Segment { tags, ..VLAN }.flows(PLAIN), 0)?;
    }
    Ok(())
}

fn a_vlan_comes_and_goes_and_no_port_is_reopened(trunk: &Trunk, router: &Crowfly) -> Result<()> {
    let resets = || trunk.router.sh("cat /sys/class/net/p?/carrier_changes");
    let (before, new) = (resets()?, Segment { name: "bond0.222", number: 222, tags: &[(0x8100, 222)], mtu: 1500 });
    trunk.router.ip(&format!("link add bond0.222 link bond0 type vlan id 222\n{}", new.addresses()))?;
    wait_for("the new VLAN", || {
        trunk.exchange_fast(router, 1, &new.flows(STACKED))?;
        trunk.exchange_fast(router, 0, &UNTAGGED.flows(new))
    })?;
    trunk.router.ip("link delete bond0.222")?;
    wait_for("it to go", || trunk.stops(1, &new.flows(STACKED), 1))?;
    ensure!(resets()? == before, "a NIC was reset");
    Ok(())
}

fn lacp(engine: Engine) -> Result<()> {
    let trunk = Trunk::new(IGB, "802.3ad lacp_rate fast")?;
    let expected = outcome(&trunk, None)?;
    trunk.switch.ip("link add eth0 link bond0 mtu 1500 up type vlan id 100\naddress add 10.0.100.3/24 dev eth0")?;
    let _bird = Bird::start(&trunk.switch, &Host::bird_config("route 241.0.0.0/8 blackhole;"))?;
    trunk.switch.sysctl("net.ipv4.ip_forward", "0")?;
    let router = trunk.start(engine, towards_bird())?;
    let spread = trunk.wait_spread(&router, &[0, 1])?;
    compare(&expected, &outcome(&trunk, Some(&router))?)?;
    let shown = view(&router, "bond0.100")?;
    assert_eq!(shown.on_ports, ["p0", "p1"]);
    assert_eq!(shown.port.unwrap().contains("zero-copy"), engine == Engine::AfXdp);
    wait_until("BIRD's route", || Ok(trunk.router.ip("route show 241.0.0.0/8")?.contains("dev bond0.100")))?;
    let counters = balanced(&router)?;
    for Segment { name, .. } in SEGMENTS {
        let counted = port(&counters, name)?;
        assert!(counted.forwarded >= 96 && counted.transmitted >= 96, "{counted:?}");
        assert_eq!(counted.forwarded_in_driver >= 96, engine == Engine::Xdp, "{counted:?}");
    }
    foreign_tags_are_not_routed(&trunk)?;
    a_vlan_comes_and_goes_and_no_port_is_reopened(&trunk, &router)?;

    // The emulator passes no loss of carrier on, so only LACP tells the router of this one.
    trunk.switch.ip("link set p0 down")?;
    trunk.wait_spread(&router, &[1])?;
    trunk.switch.ip("link set p0 up")?;
    assert_eq!(trunk.wait_spread(&router, &[0, 1])?, spread);
    Ok(())
}

fn modes() -> Result<()> {
    let trunk = Trunk::new([Cable::Veth; 3], "active-backup")?;
    let router = trunk.start(Engine::Auto, json!({"rp-filter": "strict"}))?;
    trunk.wait_spread(&router, &[0])?;
    trunk.stops(1, &VLAN.flows(PLAIN), 0)?;
    trunk.stops(0, &Segment { tags: VLAN.tags, ..NARROW }.flows(PLAIN)[1..2], 0)?;
    assert_eq!(port(&balanced(&router)?, "bond0.100")?.dropped["rp_filter"], 1);

    let (tap, lldp) =
        (trunk.router.enter(|| Tap::open("p1"))?, ethernet([1, 0x80, 0xc2, 0, 0, 0xe], [2; 6], 0x88cc, &[0; 46]));
    trunk.ends[1].0.send(std::slice::from_ref(&lldp));
    wait_until("LLDP to reach the kernel", || Ok(tap.drain().contains(&lldp)))?;
    let capture = Process::spawn(&mut router.command("capture --interface bond0.200 --count 1 --verdict forwarded"))?;
    wait_until("the capture", || {
        trunk.exchange(0, &[&VLAN.flows(PLAIN)[..], &NARROW.flows(PLAIN)[..1]].concat())?;
        Ok(capture.log().contains("bond0.200 fd00:200::2 > fd00:2::2 protocol 17"))
    })?;

    trunk.switch.ip("link set p0 down")?;
    trunk.wait_spread(&router, &[1])?;
    trunk.switch.ip("link set p0 up")?;
    trunk.stops(0, &VLAN.flows(PLAIN), 1)?;
    trunk.router.sh("tc qdisc add dev p1 root netem delay 1ms")?;
    wait_until("a detour", || {
        Ok(view(&router, "s7.9")?.kernel_path.concat().contains("leave by s7.9, because of the qdisc netem"))
    })?;
    trunk.router.sh("tc qdisc delete dev p1 root")?;

    let set_mode = |mode: &str| {
        trunk.router.ip(&format!(
            "link set p0 nomaster\nlink set p1 nomaster\nlink set bond0 down\nlink set bond0 type bond mode {mode}
             link set bond0 address 02:00:00:00:00:01 up\nlink set p0 master bond0\nlink set p1 master bond0
             address flush dev bond0.100\nneighbor flush dev bond0.100 nud all\n{}",
            VLAN.addresses()
        ))
    };
    set_mode("balance-rr")?;
    wait_until("the reason", || {
        Ok(view(&router, "bond0.100")?.port_reason.unwrap_or_default().contains("mode balance-rr"))
    })?;
    wait_for("the kernel to forward", || trunk.exchange(2, &PLAIN.flows(VLAN)))?;
    set_mode("balance-xor xmit_hash_policy vlan+srcmac")?;
    wait_until("the other reason", || {
        Ok(view(&router, "bond0.100")?.port_reason.unwrap_or_default().contains("vlan+srcmac"))
    })?;
    set_mode("balance-xor xmit_hash_policy layer2")?;
    trunk.wait_spread(&router, &[0, 1])?;
    trunk.router.ip("link set p0 nomaster")?;
    trunk.wait_spread(&router, &[1]).map(drop)
}

#[test]
#[ignore = "needs the guest, and minutes: `tests/vm/recent/run.sh long_four`"]
fn long_four_thousand_vlans_work_on_one_bond() -> Result<()> {
    let trunk = Trunk::new(IGB, "balance-xor")?;
    trunk.router.sysctl("net.ipv6.conf.default.disable_ipv6", "1")?;
    let ids = (1..=4000).filter(|id| ![100, 200].contains(id));
    trunk
        .router
        .ip(&String::from_iter(ids.map(|id| format!("link add bond0.2-{id} link bond0 up type vlan id {id}\n"))))?;
    let last = Segment { name: "bond0.2-4000", number: 40, tags: &[(0x8100, 4000)], mtu: 1500 };
    trunk.router.sysctl("net.ipv6.conf.default.disable_ipv6", "0")?;
    trunk.router.sh("echo 0 >/proc/sys/net/ipv6/conf/bond0.2-4000/disable_ipv6")?;
    trunk.router.ip(&last.addresses())?;
    let router = trunk.start(Engine::Auto, json!({}))?;
    wait_for("the last VLAN", || trunk.exchange_fast(&router, 0, &last.flows(VLAN)))?;
    trunk.exchange_fast(&router, 1, &VLAN.flows(last))?;
    assert_eq!(router.counters()?.ports.len(), 4000 + 5);
    Ok(())
}
