//! Files as people save them, files that are no configuration, and files that are made to do harm.

use crate::harness::*;
use crowfly::internals::import::{MAX_BYTES, Options};

const FRR: &str = "! caf\u{e9}\ninterface eth0\n ip ospf area 0\n ip ospf cost 5\nrouter ospf\n redistribute static\n";

fn yaml_of(bytes: &[u8]) -> String {
    attempt(bytes, &Options::default(), &Folder(&[])).unwrap().translation.yaml
}

#[test]
fn the_way_a_file_is_saved_makes_no_difference() {
    for clean in [FRR.to_owned(), bird_with("# caf\u{e9}", "export all;")] {
        let utf16 =
            format!("\u{feff}{}", clean.replace('\n', "\r\n")).encode_utf16().flat_map(u16::to_le_bytes).collect();
        let latin1 = clean.chars().map(|c| c as u8).collect();
        let others = [
            format!("\u{feff}{clean}"),
            clean.replace('\n', "\r\n"),
            clean.replace('\n', "\r"),
            clean.replace(' ', "\t"),
        ];
        for saved in others.map(String::into_bytes).into_iter().chain([utf16, latin1]) {
            assert_eq!(yaml_of(&saved), yaml_of(clean.as_bytes()));
        }
        let shouted = clean.to_uppercase().replace("ETH0", "eth0");
        assert_eq!(yaml_of(shouted.as_bytes()).to_lowercase(), yaml_of(clean.as_bytes()).to_lowercase());
    }
}

#[test]
fn other_languages_and_templates_are_named() {
    for (text, cause) in [
        ("protocols {\n ospf {\n  area 0.0.0.0 {\n   interface ge-0/0/0.0;\n  }\n }\n}\n", "Junos"),
        ("set protocols ospf area 0.0.0.0 interface ge-0/0/0.0\n", "Junos"),
        ("set protocols ospf area 0 network '10.0.0.0/8'\n", "/run/frr/config/frr.conf"),
        ("interfaces {\n ethernet eth0 {\n  address 10.0.0.1/24\n }\n}\n", "VyOS"),
        ("router ospf\n ospf router-id {{ id }}\n", "router.conf:2: `{{` marks a template"),
        ("router ospf\n network <your network> area 0\n", "router.conf:2: `<name>` marks a template"),
        ("protocol ospf {\n{% if x %}\n}", "router.conf:2: `{%` marks a template"),
        ("protocol ospf { area 0 { interface \"{{ name }}\"; }; }", "marks a template"),
        ("interfaces:\n  eth0: {}\n", "crowfly's own"),
        ("Dear reader,\n", "--from"),
        (" \n", "is empty"),
        ("\0\0\0\u{1}", "not a text file"),
    ] {
        refused(text, cause);
    }
}

#[test]
fn text_stays_text_and_secrets_stay_out_of_comments_and_notes() {
    let file = "interface eth0\n description a: b # c \"\u{85}port: false\u{2028}\u{1b}[2J\n ip ospf area 0\n ip ospf authentication\n \
        ip ospf authentication-key S3CRET\n ip ospf message-digest-key 1 md5 S3CRET\n odd \u{1b}[2J\u{85}x: y\n\
        snmp-server community S3CRET\nusername a password S3CRET\ncrypto isakmp key S3CRET address 10.0.0.1\nrouter ospf\n";
    let imported = import(file);
    assert_eq!(imported.at("interfaces eth0 port"), "true");
    let all = format!(
        "{}{}",
        imported.translation.yaml,
        String::from_iter(imported.translation.notes.iter().map(ToString::to_string))
    );
    assert!(!all.contains(['\u{1b}', '\u{85}', '\u{2028}']) && imported.translation.notes.len() == 5, "{all}");
    assert_eq!(all.matches("S3CRET").count(), 1, "{all}");
    refused(&bird_with("", "").replace("type ptp;", "password S3CRET;"), "password ***: this name is not defined");
}

#[test]
fn endless_and_oversize_files_are_refused() {
    refused(&bird_with("include \"router.conf\";", ""), "does a file include itself?");
    refused(&"!".repeat(MAX_BYTES + 1), "larger than the limit of 32 MiB");
    let wide = "include \"wide\";".repeat(50).replace("wide", "leaf");
    let main = bird_with(&"include \"wide\";".repeat(500), "");
    let cause = attempt(main.as_bytes(), &Options::default(), &Folder(&[("wide", &wide), ("leaf", "")])).err().unwrap();
    assert!(cause.contains("10000 included files"), "{cause}");
}

#[test]
fn deep_and_exploding_filters_are_refused() {
    let filter = |body: String| bird_with("", &format!("import filter {{ {body} }};"));
    refused(&filter(format!("if {}true{} then accept;", "(".repeat(9999), ")".repeat(9999))), "nested more than");
    refused(&filter(format!("if {}true then accept;", "!".repeat(9999))), "nested more than");
    refused(&filter("if true then ".repeat(9999) + "accept;"), "nested more than");
    refused(&bird_with("function f() { return f(); }", "import where f();"), "does a function call itself?");
    let doubling = String::from_iter(
        (1..25).map(|n| format!("function f{n}() {{ f{0}(); f{0}(); f{0}(); return true; }}", n - 1)),
    );
    refused(
        &bird_with(&format!("function f0() {{ return true; }}{doubling}"), "import where f24();"),
        "too many cases",
    );
    let sums = String::from_iter((0..40).map(|n| format!("if ifname ~ \"*{n}*\" then preference = preference + 1;")));
    refused(&filter(sums + "accept;"), "too many cases");
}

#[test]
fn large_files_of_the_kinds_that_people_have_are_taken() {
    let prefixes = || (0..2000).map(|n| format!("10.{}.{}.0/24", n / 250, n % 250));
    let routes = String::from_iter(prefixes().map(|prefix| format!("route {prefix} blackhole;")));
    let tests = String::from_iter(prefixes().take(300).map(|prefix| format!("if net = {prefix} then reject; else ")));
    let pairs = Vec::from_iter((0..40).map(|n| format!("(ospf_tag != {n} && net.len = {})", n % 33))).join(" || ");
    let channel = format!("export where source = RTS_STATIC; import filter {{ {tests} accept; }};");
    let imported = import(&bird_with(&format!("protocol static {{ ipv4; {routes} }}"), &channel));
    imported
        .notes(&[])
        .has(&[("static-routes 1999 prefix", "10.7.249.0/24"), ("policies learned 0 prefix 299", "10.1.49.0/24")]);
    import(&bird_with("", &format!("import where {pairs};"))).notes(&[]);
}

/// The fuzzer goes further. Here a panic, or a result that crowfly would not take, fails in `attempt`.
#[test]
fn damaged_files_are_taken_or_refused() {
    let samples = [
        include_str!("../fuzz/samples/bird.conf"),
        include_str!("../fuzz/samples/frr.conf"),
        include_str!("../fuzz/samples/ios.conf"),
    ];
    let (mut random, mut taken) = (fastrand::Rng::with_seed(32), 0);
    for sample in samples.iter().cycle().take(900) {
        let mut words = Vec::from_iter(sample.split_inclusive([' ', '\n']));
        for _ in 0..random.usize(1..4) {
            let (place, other) = (random.usize(..words.len()), words[random.usize(..words.len())]);
            words[place] = random.choice([other, other, "", "\n", "no ", "0 ", "4294967295 "]).unwrap();
        }
        match attempt(words.concat().as_bytes(), &Options::default(), &Folder(&[])) {
            Ok(_) => taken += 1,
            Err(cause) => {
                assert!(cause.starts_with("router.conf") && !cause.contains("refuses the translation"), "{cause}")
            }
        }
    }
    assert!((100..800).contains(&taken), "{taken}");
}
