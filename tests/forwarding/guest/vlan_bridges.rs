//! Bridges with VLANs, and with VLANs and bonds as members, with a kernel router as the oracle.

use crate::bridges::{addresses, script};
use crate::firewall::rig::Rig;
use crate::oracle::Pace::{Fast, Slow};
use crate::oracle::assorted;
use crate::router::Engine;
use crate::traffic::Frame;
use anyhow::{Context, Result, ensure};
use serde_json::json;

in_the_guest! {
    tags_are_those_of_linux_in_the_driver: with_tags(Engine::Xdp);
    tags_are_those_of_linux_on_the_workers: with_tags(Engine::AfXdp);
}

fn with_tags(engine: Engine) -> Result<()> {
    let rig =
        Rig::new(engine, &script("vlan_filtering 1"), json!({"interfaces": {"p1": null, "p2": null, "br0*": {}}}))?;
    let on_vlan = format!(
        "ip address flush dev br0; bridge vlan add dev br0 vid 10 self
         ip -batch - <<END\nlink add br0.10 link br0 up type vlan id 10 egress-qos-map 0:3\n{}route replace 242.0.0.0/8 via 10.0.1.2\nEND",
        addresses("br0.10")
    );
    let as_members = "ip link set br0 type bridge vlan_filtering 1; ip link set p2 nomaster down
        ip link add bond0 up type bond mode balance-xor; ip link set p2 master bond0
        ip link add bond0.30 link bond0 up master br0 type vlan id 30; bridge vlan add dev bond0.30 vid 10 pvid untagged";
    // Each with the host that then has the address, the tag that it is reached with, and one that it may not speak with.
    for (change, host, tag, refused) in [
        ("true", 1, None, Some(10)),
        (&format!("{on_vlan}\nbridge vlan add dev p1 vid 10"), 1, Some(10), Some(20)),
        (
            "bridge vlan add dev p2 vid 10 pvid untagged; bridge vlan set dev p1 vid 10 state blocking",
            2,
            None,
            Some(20),
        ),
        ("ip link set br0 type bridge vlan_filtering 0", 1, Some(10), Some(20)),
        (as_members, 2, Some(30), None),
        ("ip link set br0.10 type vlan egress-qos-map 0:0", 2, Some(30), None),
    ] {
        rig.twins.sh(change)?;
        // Only the kernel keeps the priorities of two VLANs apart.
        let pace = if change == as_members { Slow } else { Fast };
        let with = |tag: Option<u16>| {
            assorted(1, 0, 1500).into_iter().map(move |it| tag.into_iter().fold(it, |it, id| it.tagged(0x8100, id)))
        };
        let returned = rig
            .settle(host, &Vec::from_iter(with(tag).chain(with(refused).skip(2))), pace)
            .context(change.to_owned())?;
        let arrived = rig.settle(0, &assorted(0, 1, 1500), pace).context(change.to_owned())?;
        let id = |frame: &Frame| {
            (frame.ether_type() == 0x8100).then(|| u16::from_be_bytes([frame.0[14], frame.0[15]]) & 0xfff)
        };
        ensure!(
            returned.len() == 12 && arrived.iter().all(|(to, frame)| (*to, id(frame)) == (host, tag)),
            "{change}: {arrived:?}"
        );
    }
    Ok(())
}
