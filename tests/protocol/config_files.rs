//! Reading configuration files as people save them.

use crowfly::internals::config::{Config, NetworkType, schema, yaml};
use crowfly::internals::host::files::read_config;
use serde_json::Value;
use std::path::PathBuf;

pub fn read(text: &str) -> Result<Config, String> {
    let read =
        yaml::parse(text).and_then(|node| Config::from_node(&node, &|path| Err(format!("no {}", path.display()))));
    read.map_err(|error| error.in_file("f".as_ref()))
}

pub fn yaml_files(folder: &str) -> Vec<PathBuf> {
    let paths = std::fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path());
    let paths = Vec::from_iter(paths.filter(|path| path.extension().is_some_and(|extension| extension == "yaml")));
    assert!(paths.len() >= 4);
    paths
}

/// The YAML blocks of a page of the manual.
pub fn blocks(page: &str) -> Vec<String> {
    crate::manual::blocks(page.as_ref(), "yaml")
}

/// `text` in each way that editors save it.
pub fn saved_forms(text: &str) -> Vec<Vec<u8>> {
    let marked = format!("\u{feff}{}", text.replace('\n', "\r\n"));
    let utf16 = |text: &str, unit: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(unit).collect();
    let wide = [utf16(&marked, u16::to_le_bytes), utf16(&marked, u16::to_be_bytes), utf16(text, u16::to_le_bytes)];
    [marked, text.replace('\n', "\r"), text.replace('\n', "  \n"), format!("---\n{text}")]
        .map(Vec::from)
        .into_iter()
        .chain(wide)
        .collect()
}

#[test]
fn every_example_is_valid_and_reads_alike_however_it_is_saved() {
    let file = tempfile::NamedTempFile::new().unwrap();
    for path in yaml_files("config") {
        let clean = read_config(&path).unwrap();
        for bytes in saved_forms(&std::fs::read_to_string(&path).unwrap()) {
            std::fs::write(&file, bytes).unwrap();
            assert_eq!(read_config(file.path()).unwrap(), clean, "{path:?}");
        }
    }
}

#[test]
fn keywords_and_areas_may_be_spelt_in_any_usual_way() {
    let clean =
        read("interfaces: {eth0: {ospf: {area: 0.0.1.2, network: point-to-point, hello-interval: 2, passive: true}}}");
    for ospf in [
        "{area: 258, network: Point-To-Point, Hello_Interval: '2', passive: yes}",
        "{AREA: '258', network: p2p, helloInterval: 2, passive: True}",
    ] {
        assert_eq!(read(&format!("{{\"Interfaces\": {{eth0: {{OSPF: {ospf}}}}}}}")), clean);
    }
    let ospf = clean.unwrap().interfaces.0.remove(0).1.ospf.unwrap();
    assert_eq!((ospf.network, ospf.dead_interval), (NetworkType::PointToPoint, Some(8)));
}

#[test]
fn a_secret_that_looks_like_something_else_stays_as_typed_and_is_never_printed() {
    for secret in ["0123", "1e3", "0x1F", "true", "1.50"] {
        let config =
            read(&format!("interfaces: {{eth0: {{ospf: {{authentication: {{password: {secret}}}}}}}}}")).unwrap();
        let authentication = config.interfaces.0[0].1.ospf.clone().unwrap().authentication.unwrap();
        assert_eq!(authentication.password.as_ref().unwrap().expose(), secret.as_bytes());
        assert!(!format!("{authentication:?} {}", serde_json::json!(authentication)).contains(secret));
    }
    for slip in
        ["sesame", "{sesame: 1}", "{password: sesame-and-more}", "{keys: [{id: sesame}]}", "{password: *sesame}"]
    {
        let error = read(&format!("interfaces: {{eth0: {{ospf: {{authentication: {slip}}}}}}}")).unwrap_err();
        assert!(!error.contains("sesame"), "{error}");
    }
}

#[test]
fn a_secret_file_is_found_beside_the_configuration_without_its_line_end() {
    let folder = tempfile::tempdir().unwrap();
    std::fs::write(folder.path().join("key"), "sesame\r\n").unwrap();
    std::fs::write(folder.path().join("c"), "interfaces: {eth0: {ospf: {authentication: {password-file: key}}}}")
        .unwrap();
    let ospf = read_config(&folder.path().join("c")).unwrap().interfaces.0.remove(0).1.ospf.unwrap();
    assert_eq!(ospf.authentication.unwrap().password.unwrap().expose(), b"sesame");
}

#[test]
fn a_mistake_gets_its_line_and_its_cause() {
    let cases = [
        ("  eth1:\n\tport: false", "f:4: a tab in the indentation"),
        ("  eth1:\u{a0}\n    port: false", "f:3: a non-breaking space"),
        ("  eth0: {}", "f:3: duplicate key \"eth0\": it is already on line 2"),
        ("  eth1:\n    ospf: {cots: 1}", "f:4: interfaces.eth1.ospf: unknown key \"cots\": did you mean `cost`?"),
        ("  eth1:\n    ospf:\n      cost: 0", "f:5: interfaces.eth1.ospf.cost: 0 is out of range: use 1 to 65535"),
        (
            "  eth1:\n    ospf:\n      cost: 70000",
            "f:5: interfaces.eth1.ospf.cost: expected a whole number up to 65535",
        ),
        (
            "  eth1:\n    ospf: {dead-interval: 10}",
            "f:4: interfaces.eth1.ospf.dead-interval: it must be longer than the hello",
        ),
        ("  eth1: {address: 10.0.0.0/24}", "f:3: interfaces.eth1.address.0: 10.0.0.0/24 is not a host's address"),
        ("  eth1: {ospf: {instance: x}}", "f:3: interfaces.eth1.ospf.instance: there is no instance \"x\""),
        (
            "static-routes:\n- {prefix: 10.0.0.1/8}",
            "f:4: static-routes.0.prefix: 10.0.0.1/8 has host bits set: did you mean 10.0.0.0/8?",
        ),
        ("static-routes:\n- {prefix: default}", "f:4: static-routes.0: give a next hop"),
        ("ospf:\n  areas:\n    1: {}\n    0.0.0.1: {}", "f:6: ospf.areas: duplicate key `0.0.0.1`"),
        ("ospf:\n  areas:\n    0: {type: stub}", "f:5: ospf.areas.0.0.0.0.type: the backbone cannot be a stub area"),
        ("router-id: 1\nRouter_ID: 2", "f:4: duplicate key `router-id`"),
        ("---\nospf: {}", "f:4: a second YAML document"),
    ];
    for (rest, start) in cases {
        let error = read(&format!("interfaces:\n  eth0: {{}}\n{rest}\n")).unwrap_err();
        assert!(error.starts_with(start), "{error}");
    }
    assert_eq!(read("").unwrap_err(), "f:1: `interfaces` is required");
}

#[test]
fn nesting_aliases_and_size_have_limits() {
    assert!(read(&"[".repeat(100_000)).is_err());
    assert!(read(&("[".repeat(40) + &"]".repeat(40))).unwrap_err().contains("limit of 32 levels"));
    let laughs = (1..12).map(|level| format!("k{level}: &k{level} [{}]\n", format!("*k{}, ", level - 1).repeat(9)));
    assert!(read(&format!("k0: &k0 [a]\n{}", String::from_iter(laughs))).unwrap_err().contains("limit of 64 MiB"));
    assert!(yaml::decode_text(&vec![0; yaml::MAX_FILE_BYTES + 1]).unwrap_err().cause.contains("limit of 128 MiB"));
}

#[test]
fn anchors_and_merge_keys_share_settings() {
    let shared =
        read("interfaces:\n  eth0: {ospf: &fast {hello-interval: 1, cost: 5}}\n  eth1: {ospf: {<<: *fast, cost: 6}}");
    assert_eq!(
        shared.unwrap(),
        read("interfaces: {eth0: {ospf: {hello-interval: 1, cost: 5}}, eth1: {ospf: {hello-interval: 1, cost: 6}}}")
            .unwrap()
    );
}

#[test]
fn what_check_prints_reads_back_as_the_same_configuration() {
    for path in yaml_files("config").into_iter().filter(|path| !path.ends_with("multi-area.yaml")) {
        let printed = crate::simulate::crowfly(&["check", "--json", "--config", path.to_str().unwrap()]).unwrap();
        assert_eq!(read(&printed).unwrap(), read_config(&path).unwrap());
        assert!(serde_json::from_str::<serde_json::Value>(&printed).unwrap()["dataplane"]["ring-size"].is_u64());
    }
}

#[test]
fn the_schema_refuses_unknown_keys_and_the_manual_names_every_key_in_it() {
    fn keys(schema: &Value) -> Vec<String> {
        let own = schema.get("properties").and_then(Value::as_object).into_iter().flat_map(|properties| {
            assert_eq!(schema["additionalProperties"], false);
            properties.keys().cloned()
        });
        let below = schema
            .as_object()
            .into_iter()
            .flat_map(|fields| fields.values())
            .chain(schema.as_array().into_iter().flatten());
        own.chain(below.flat_map(keys)).collect()
    }
    let (keys, manual) = (keys(&schema()), std::fs::read_to_string("docs/configuration.md").unwrap());
    let is_named = |key: &String| [format!("`{key}`"), format!(".{key}`")].iter().any(|name| manual.contains(name));
    assert!(keys.len() > 100);
    assert_eq!(Vec::from_iter(keys.iter().filter(|key| !is_named(key))), Vec::<&String>::new());
}
