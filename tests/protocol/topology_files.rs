//! Reading topology files and published maps.

use crate::builder::{Net, assert_routes};
use crate::config_files::{blocks, read, saved_forms, yaml_files};
use crowfly::internals::host::files::read_config;
use crowfly::internals::topology::Topology;

fn wiring(topology: &Topology) -> Vec<String> {
    let ends = topology.links.iter().flat_map(|link| &link.ends);
    ends.map(|end| format!("{} {} {}", topology.name(end.node), end.interface, end.address.unwrap())).collect()
}

#[test]
fn every_lab_converges_and_reads_alike_however_it_is_saved() {
    let file = tempfile::NamedTempFile::new().unwrap();
    let labs = yaml_files("config/labs").into_iter().map(|path| std::fs::read_to_string(path).unwrap());
    for text in labs.chain(blocks("docs/topologies.md")) {
        let clean = Topology::parse(&text).expect(&text);
        clean.routers.iter().for_each(|router| assert_eq!(read(&router.text).unwrap(), *router.config));
        for bytes in saved_forms(&text) {
            std::fs::write(&file, bytes).unwrap();
            assert_eq!(wiring(&Topology::load(file.path()).unwrap()), wiring(&clean));
        }
        let net = Net::of(clean, 1).converged();
        assert!((0..net.nodes.len()).all(|node| net.problems(node).is_empty() && net.routes(node, None).len() > 2));
    }
}

#[test]
fn assigned_addresses_and_ids_keep_clear_of_those_given() {
    let file = "{routers: {a: {}, b: {router-id: 10.255.0.1, interfaces: {lan: {address: 10.100.1.9/24}}}}, hosts: {h: }, \
        links: [{ends: [a, b]}, {ends: [h, a]}, {ends: [a, b], subnet: 10.0.0.0/30}]}";
    let topology = Topology::parse(file).unwrap();
    let expected = [
        "a eth0 10.0.0.4/31",
        "b eth0 10.0.0.5/31",
        "h eth0 10.100.2.2/24",
        "a eth1 10.100.2.1/24",
        "a eth2 10.0.0.1/30",
        "b eth1 10.0.0.2/30",
        "b lan 10.100.1.9/24",
    ];
    assert_eq!(wiring(&topology), expected);
    assert_eq!(
        (topology.routers[0].id.to_string(), topology.hosts[0].gateway),
        ("10.255.0.2".into(), Some([10, 100, 2, 1].into()))
    );
}

#[test]
fn a_routers_own_keys_beat_its_links_which_beat_the_defaults() {
    let more = "{defaults: {link: {cost: 7}}, routers: {C: {interfaces: {eth0: {ospf: {cost: 1}}}}}}";
    let net = Net::start("A-B, B-C 5", more);
    assert_routes(&net, &[("A", "C", "intra-area 12 via B"), ("C", "A", "intra-area 8 via B")]);
}

#[test]
fn a_routers_file_finds_its_secrets_from_any_folder() {
    let (folder, elsewhere) = (tempfile::tempdir().unwrap(), tempfile::NamedTempFile::new().unwrap());
    std::fs::write(folder.path().join("key"), "sesame").unwrap();
    std::fs::write(folder.path().join("t"), "{routers: {a: }, links: {ends: a, authentication: {password-file: key}}}")
        .unwrap();
    std::fs::write(&elsewhere, &Topology::load(&folder.path().join("t")).unwrap().routers[0].text).unwrap();
    let ospf = read_config(elsewhere.path()).unwrap().interfaces.0.remove(1).1.ospf.unwrap();
    assert_eq!(ospf.authentication.unwrap().password.unwrap().expose(), b"sesame");
}

#[test]
fn a_mistake_gets_its_line_and_its_cause() {
    let cases = [
        ("  ../x:", "f:4: routers.../x: a name has up to 48"),
        ("  -rf:", "f:4: routers.-rf: a name has up to 48"),
        ("hosts:\n  Left:", "f:5: hosts.Left: another router or host has this name"),
        (
            "  c: {router-id: 1.1.1.1}\n  d: {router-id: 1.1.1.1}",
            "f:5: routers.d.router-id: another router has this ID",
        ),
        ("  c:\n    ospf: {varience: 2}", "f:5: routers.c.ospf: unknown key \"varience\": did you mean `variance`?"),
        (
            "links:\n- ends: [left, rihgt]",
            "f:5: links.0.ends.1: there is no router or host \"rihgt\": did you mean \"right\"?",
        ),
        ("links:\n- ends: [left, left]", "f:5: links.0.ends.1: this end is listed twice"),
        (
            "links:\n- ends: [left]\n  revers-cost: 1",
            "f:6: links.0: unknown key \"revers-cost\": did you mean `reverse-cost`?",
        ),
        ("links:\n- ends: [left]\n  cots: 1", "f:6: links.0: unknown key \"cots\": did you mean `cost`?"),
        ("links:\n- ends: [left]\n  cost: 0", "f:6: routers.left.interfaces.eth0.ospf.cost: 0 is out of range"),
        ("links:\n- {ends: [left, right], subnet: 10.0.0.0/32}", "f:5: links.0.subnet: it has too few addresses"),
        (
            "links:\n- {ends: left, subnet: 10.0.0.0/24}\n- {ends: right, subnet: 10.0.0.0/24}",
            "f:6: links.1: another end already has",
        ),
        ("events:\n- {at: 1, link: [left, right], state: down}", "f:5: events.0.link: no link joins"),
        ("events:\n- {at: 1, router: left}", "f:5: events.0: give a `link` with one of"),
        ("events:\n- {at: -1, loss: 1}", "f:5: events.0.at: -1 is out of range"),
        ("events:\n- {at: 1, loss: 30}", "f:5: events.0.loss: 30 is out of range: use 0 to 1"),
    ];
    for (rest, start) in cases {
        let error =
            Topology::parse(&format!("routers:\n  left:\n  right:\n{rest}\n")).unwrap_err().in_file("f".as_ref());
        assert!(error.starts_with(start), "{error}");
    }
}

const GRAPHML: &str = r#"<?xml version="1.0"?><graphml xmlns="http://graphml.graphdrawing.org/xmlns">
<key attr.name="label" id="d1"/><key attr.name="weight" id="d2"/><graph>
<node id="0"><data key="d1">New York</data></node><node id="1"><data key="d1">New York</data></node>
<node id="2"><data key="d1">$(x) &lt;b&gt;</data></node>
<edge source="0" target="1"/><edge source="1" target="1"/><edge source="1" target="2"><data key="d2">6.0</data></edge>
</graph></graphml>"#;

const ROCKETFUEL: &str = "NODES 2\nlabel x y\nParis,+France1 0 0\nBern2 0 0\n\nEDGES 2\nlabel src dest weight bw delay\nL0 0 1 5 1 1\nL1 1 0 9 1 1\n";

#[test]
fn maps_are_read_with_their_weights_and_their_labels_made_safe() {
    let net = Net::of(Topology::parse(GRAPHML).unwrap(), 1).converged();
    assert_eq!(net.route("New-York", "x-b"), "intra-area 7 via New-York-1");
    let net = Net::of(Topology::parse(ROCKETFUEL).unwrap(), 1).converged();
    assert_routes(
        &net,
        &[
            ("Paris-France1", "Bern2", "intra-area 5 via Bern2"),
            ("Bern2", "Paris-France1", "intra-area 9 via Paris-France1"),
        ],
    );
}

#[test]
fn a_damaged_map_is_refused_with_the_cause() {
    let cases = [
        (GRAPHML.replace("target=\"2\"", "target=\"7\""), "f:5: the edge's `target` names no node"),
        (GRAPHML.replace("</graphml>", ""), "not valid GraphML"),
        ("<a>".repeat(100_000), "nested deeper than the limit of 64"),
        ("<a b='/>'>".repeat(100_000), "nested deeper than the limit of 64"),
        ("<a><!--</a>-->".repeat(100_000), "nested deeper than the limit of 64"),
        (ROCKETFUEL.replace("EDGES 2", "EDGES 3"), "f:6: the file ends after 2 of these 3 rows"),
        (ROCKETFUEL.replace(" 9 ", " 0 "), "f:9: a weight must be a number from 1 to 65535"),
    ];
    for (text, cause) in cases {
        let error = Topology::parse(&text).unwrap_err().in_file("f".as_ref());
        assert!(error.contains(cause), "{error}");
    }
}
