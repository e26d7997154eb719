//! The command itself: its streams, its exit statuses, and the files that it reads.

use crate::harness::bird_with;
use std::path::Path;
use std::process::Command;

/// The status, standard output and standard error.
fn run(folder: &Path, arguments: &str) -> (i32, String, String) {
    let output =
        Command::new(env!("CARGO_BIN_EXE_crowfly")).current_dir(folder).args(arguments.split(' ')).output().unwrap();
    (
        output.status.code().unwrap(),
        String::from_utf8(output.stdout).unwrap(),
        String::from_utf8(output.stderr).unwrap(),
    )
}

fn folder_with(files: &[(&str, &str)]) -> tempfile::TempDir {
    let folder = tempfile::tempdir().unwrap();
    for (name, text) in files {
        let path = folder.path().join(name);
        std::fs::create_dir_all(path.parent().unwrap()).unwrap();
        std::fs::write(path, text).unwrap();
    }
    folder
}

#[test]
fn the_status_says_how_much_was_translated() {
    let folder = folder_with(&[
        ("zebra.conf", "interface eth0\n ip address 10.0.0.1/24\n"),
        ("ospfd.conf", "router ospf\n network 10.0.0.0/24 area 0\n"),
        ("ripd.conf", "router rip\n network eth0\n"),
    ]);
    let (status, yaml, notes) = run(folder.path(), "import --offline zebra.conf ospfd.conf");
    assert_eq!((status, &*notes), (0, ""));
    assert!(yaml.contains("# ospfd.conf:2: network 10.0.0.0/24 area 0\n"), "{yaml}");
    std::fs::write(folder.path().join("new.yaml"), yaml).unwrap();
    assert_eq!(run(folder.path(), "check -c new.yaml"), (0, "new.yaml is valid\n".to_owned(), String::new()));

    let (status, yaml, notes) = run(folder.path(), "import --offline ospfd.conf ripd.conf");
    assert!(status == 3 && notes.starts_with("ripd.conf:1: router rip: keep FRR for it"), "{notes}");
    let (status, json, errors) = run(folder.path(), "import --offline --json ospfd.conf ripd.conf");
    let json: serde_json::Value = serde_json::from_str(&json).unwrap();
    assert_eq!((status, &*errors, &json["yaml"], &json["language"]), (3, "", &yaml.into(), &"frr".into()));
    assert_eq!(
        (&json["notes"][0]["file"], &json["notes"][0]["line"], &json["notes"][0]["text"]),
        (&"ripd.conf".into(), &1.into(), &"router rip".into())
    );

    assert_eq!(
        run(folder.path(), "import --offline ripd.conf"),
        (1, String::new(), "error: ripd.conf has no OSPF to translate\n".to_owned())
    );
    let (status, _, error) = run(folder.path(), "import --offline /dev/zero");
    assert!(status == 1 && error.contains("larger than the limit"), "{error}");
}

#[test]
fn globs_are_sorted_and_only_plain_files_are_included() {
    let main =
        bird_with("include \"parts/*.conf\"; include \"/dev/zero\";", "").replace("type ptp;", "type ptp; cost B;");
    let parts = [
        ("etc/parts/b.conf", "define B = A + 1;"),
        ("etc/parts/a.conf", "define A = 6;"),
        ("etc/parts/.hidden.conf", "}"),
    ];
    let folder = folder_with(&[&parts[..], &[("etc/bird.conf", &main)]].concat());
    let (status, yaml, notes) = run(folder.path(), "import --offline etc/bird.conf");
    assert!(status == 3 && yaml.contains("cost: 7") && notes.contains("not a plain file"), "{yaml}{notes}");
}

#[test]
fn check_points_to_import_only_for_another_routers_file() {
    let own = "interfaces:\n  eth0:\n    description: |\n      router ospf\n    mtu: 9000\n";
    let folder = folder_with(&[
        ("frr.conf", "router ospf\n network 10.0.0.0/24 area 0\n"),
        ("bird.conf", &bird_with("", "")),
        ("own.yaml", own),
    ]);
    for (file, part) in
        [("frr.conf", "`crowfly import frr.conf`"), ("bird.conf", "a configuration of BIRD"), ("own.yaml", "mtu")]
    {
        let (status, _, error) = run(folder.path(), &format!("check -c {file}"));
        assert!(status == 1 && error.contains(part), "{error}");
    }
}
