//! What scripts and monitoring rely on: JSON from every command, and a group that may only read.

use crate::support::{Namespace, PROGRAM, crowfly, host, launch, output_of};
use anyhow::Result;
use serde_json::Value;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::process::{Command, Output};

const FILE: &str = "interfaces: {a: {ospf: {authentication: {password: hush}}}}\n";
const READING: [&str; 11] = [
    "show status",
    "show config",
    "show routes",
    "show history",
    "show blocks",
    "show rollbacks",
    "show counters",
    "audit",
    "explain 10.1.1.2",
    "drain --dry-run",
    "top --count 1 --interval 0.1",
];
const OTHERS: [&str; 13] = [
    "reload --dry-run",
    "reload --confirm 60",
    "confirm",
    "drain --wait 0",
    "undrain --wait 0",
    "block 192.0.2.1",
    "unblock 192.0.2.1",
    "rollback 0 --print",
    "clear counters",
    "clear neighbor --all",
    "top --flows --count 1 --interval 0.1",
    "restart",
    "reload",
];

fn json_of(output: &Output) -> Value {
    serde_json::from_slice(&output.stdout).unwrap_or_else(|error| panic!("{error}: {output:?}"))
}

#[test]
fn every_command_prints_json_and_so_does_every_kind_of_error() -> Result<()> {
    let namespace = Namespace::new("router")?;
    let host = host(&namespace, "a", "10.1.1")?;
    namespace.ip("route add 198.51.100.0/24 via 10.1.1.2 proto bgp")?;
    let router = crowfly(&namespace, FILE)?;
    let _pings = crate::support::Process::spawn(host.command("ping").args(["-c", "600", "-i", "0.1", "10.1.1.1"]))?;
    for words in READING.into_iter().chain(OTHERS).chain(["capture --count 1"]) {
        let output = router.command(&format!("{words} --json")).output()?;
        assert!(output.status.success() && json_of(&output).get("error").is_none(), "{words}: {output:?}");
    }
    let with_file = |words: &str| format!("{words} --config {}", router.config_path().display());
    for words in [
        with_file("doctor"),
        with_file("check"),
        "init".into(),
        "schema".into(),
        "manual".into(),
        "completions bash".into(),
    ] {
        let output = namespace.command(PROGRAM).arg("--json").args(words.split(' ')).output()?;
        assert!(output.status.success() && json_of(&output).get("error").is_none(), "{words}: {output:?}");
    }
    for (words, status, cause) in
        [("rollback", 1, "no other"), ("show routes --instance x", 1, "instance"), ("block 1.2.3 --for", 2, "--for")]
    {
        let output = router.command(&format!("--json {words}")).output()?;
        assert_eq!(output.status.code(), Some(status));
        assert!(json_of(&output)["error"].as_str().is_some_and(|it| it.contains(cause)), "{output:?}");
    }
    assert_eq!(router.show::<Value>("routes --prefix 198.51.100.0/24")?[0]["protocol"], "bgp");
    assert!(router.ask("show routes")?.contains("proto bgp"));
    Ok(())
}

/// `program` is a copy that anybody can run.
fn as_user(program: &Path, groups: &str, socket: &Path, words: &str) -> Result<String> {
    let mut command = Command::new("setpriv");
    command.args(["--reuid=61000", "--regid=61000", groups]).arg(program).args(words.split(' '));
    output_of(command.arg("--socket").arg(socket))
}

#[test]
fn a_group_can_read_and_can_neither_change_anything_nor_see_packets_or_secrets() -> Result<()> {
    let (namespace, open) = (Namespace::new("router")?, tempfile::tempdir()?);
    let (_host, program) = (host(&namespace, "a", "10.1.1")?, open.path().join("crowfly"));
    std::fs::set_permissions(open.path(), PermissionsExt::from_mode(0o755))?;
    std::fs::hard_link(PROGRAM, &program).or_else(|_| std::fs::copy(PROGRAM, &program).map(drop))?;
    let socket = open.path().join("socket");
    // Without this capability, as under systemd, the router cannot give its socket to the group.
    for wrapper in ["", "setpriv --bounding-set=-chown"] {
        let wrapper = wrapper.split_whitespace().map(str::to_owned).collect();
        let arguments = vec!["--socket".to_owned(), socket.display().to_string()];
        let mut router =
            crate::support::Launch { wrapper, arguments, default_socket: true, ..launch() }.spawn(&namespace, FILE)?;
        let as_root =
            |words: &str| output_of(Command::new(PROGRAM).args(words.split(' ')).arg("--socket").arg(&socket));
        let reload = |more: &str| {
            std::fs::write(router.config_path(), format!("{FILE}{more}"))
                .map_err(Into::into)
                .and_then(|()| as_root("reload"))
        };
        let [member, stranger] = ["--groups=61001", "--clear-groups"].map(|groups| {
            let (program, socket) = (&program, &socket);
            move |words: &str| as_user(program, groups, socket, words)
        });
        crate::support::wait_for("the router", || as_root("show status"))?;
        assert!(member("show status").is_err());
        assert!(reload("control: {read-group: no-such-group}").unwrap_err().to_string().contains("there is no group"));
        reload("control: {read-group: 61001}")?;
        for words in READING {
            assert!(!member(words)?.contains("hush") && stranger(words).is_err(), "{words}");
        }
        for words in OTHERS.into_iter().chain(["capture --count 1", "rollback"]) {
            assert!(member(words).unwrap_err().to_string().contains("may only read"), "{words}");
        }
        assert!(reload("authentication hush: 1").unwrap_err().to_string().contains("hush"));
        assert!(as_root("show status")?.contains("hush") && !member("show status --json")?.contains("hush"));
        reload("")?;
        assert!(member("show status").is_err());
        router.stop()?;
    }
    Ok(())
}
