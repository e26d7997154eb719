//! What the commands print.

use crate::harness::{At, FIVE, converged, crowfly};
use crowfly::internals::status::{Pages, Row};
use serde_json::{Value, json};

const EVERY_QUESTION: [&str; 11] = [
    "show neighbors",
    "show interfaces",
    "show database",
    "show database --detail",
    "show routes",
    "show protection",
    "show spf-log",
    "show neighbor-log",
    "show topology",
    "explain 10.255.0.2",
    "what-if --fail-link eth0",
];

#[test]
fn every_question_has_text_and_json_without_secrets_or_control_characters() {
    let mut network = converged(FIVE);
    let mut links = network.nodes[0].links.clone();
    network.with_router(0, |_, router| {
        links.values_mut().filter(|link| link.name == "eth1").for_each(|link| link.name = "e\u{1b}[2J".into());
        router.links = links;
    });
    assert!(At(&network, 1).prints("show routes").contains("e\\u{1b}[2J"));
    for question in EVERY_QUESTION {
        let (text, json) = (At(&network, 1).prints(question), At(&network, 1).prints(&format!("{question} --json")));
        assert!(serde_json::from_str::<Value>(&json).is_ok_and(|value| value != json!([])), "{question}: {json}");
        assert!(!text.is_empty() && !(text + &json).contains(['\u{1b}']), "{question}");
        assert!(!(At(&network, 2).prints(question) + &json).contains("hush"), "{question}");
    }
}

#[test]
fn routes_are_an_aligned_table_with_backups_and_the_share_protected() {
    let wanted = "\
PREFIX         TYPE        COST  NEXT HOPS       BACKUP
10.255.0.4/32  intra-area  3     10.0.12.1 eth0  10.0.13.1 eth1 (node)
10.255.0.5/32  inter-area  13    10.0.12.1 eth0  10.0.13.1 eth1 (node)

2 of 2 OSPF routes are protected (100%): 0 by several paths, 2 by a node backup, 0 by a link backup
";
    let network = converged(FIVE);
    assert_eq!(At(&network, 1).prints("show routes --prefix 10.255.0.4/31"), wanted);
    assert!(At(&network, 5).prints("show protection").starts_with("0 of 7 OSPF routes"));
    assert_eq!(At(&network, 1).prints("show routes --prefix 192.0.2.0/24 --json"), "[]\n");
}

#[test]
fn detail_gives_what_an_lsa_says() {
    let network = converged(FIVE);
    let says = |filter: &str| At(&network, 1).prints(&format!("show database --detail {filter}"));
    assert!(says("--type External").contains("\n    198.18.1.0/24, type 2 metric 20, tag 7\n"));
    assert!(says("--type 2").contains("\n    10.0.234.0/24\n    attached 10.255.0.2\n"));
    let own = says("--advertising-router 10.255.0.1");
    assert!(own.contains("point-to-point to 10.255.0.3 from 10.0.13.0, metric 5, 1 in topology 32"), "{own}");
}

#[test]
fn events_combine_and_the_losses_are_counted() {
    let network = converged(FIVE);
    let both = At(&network, 4).prints("what-if --cost eth0=3 --fail-link 10.255.0.3,10.255.0.1 --prefix 10.0.13.0/24");
    assert!(both.contains("LOST") && both.ends_with("\n0 would change, 1 would be lost\n"), "{both}");
    assert_eq!(At(&network, 5).prints("what-if --cost eth0=10"), "no route would change\n");
}

#[test]
fn a_wrong_question_gets_its_cause_and_its_exit_status() {
    let network = converged(FIVE);
    for (question, status, cause) in [
        ("show routes --topology voise", 1, "did you mean \"voice\""),
        ("show neighbors --instance red", 1, "there is no instance \"red\""),
        ("show topology --area 9", 1, "not attached to area 0.0.0.9"),
        ("show routes --prefix 10.0.0.1/8", 2, "did you mean 10.0.0.0/8"),
        ("show database --type 12", 2, "use 1 to 11"),
        ("what-if", 2, "--fail-link"),
        ("what-if --cost eth0=0", 2, "from 1 to 65535"),
    ] {
        let output = At(&network, 1).run(question);
        let error = String::from_utf8_lossy(&output.stderr);
        assert!(output.status.code() == Some(status) && output.stdout.is_empty() && error.contains(cause), "{error}");
    }
    let folder = tempfile::tempdir().unwrap();
    let output = crowfly().args(["show", "routes", "--socket"]).arg(folder.path().join("none")).output().unwrap();
    assert!(String::from_utf8_lossy(&output.stderr).contains("no router answers"));
}

#[test]
fn a_table_in_pages_repeats_its_headings_only_when_a_column_grows() {
    struct Pair(&'static str, &'static str);
    impl Row for Pair {
        fn headings() -> &'static [&'static str] {
            &["A", "B"]
        }

        fn cells(&self) -> Vec<String> {
            vec![self.0.into(), self.1.into()]
        }
    }
    let mut pages = Pages::default();
    let printed = [Pair("xx", ""), Pair("x", ""), Pair("x", "y")].map(|row| pages.next(&[row]));
    assert_eq!(printed, ["A\nxx\n", "x\n", "A   B\nx   y\n"]);
}
