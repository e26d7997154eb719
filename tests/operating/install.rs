//! What a new user does: `doctor`, `init`, the package, and running without root.

use crate::refusal;
use crate::support::network::{Kind::*, Network, P2P};
use crate::support::*;
use anyhow::{Context, Result};
use std::os::unix::net::UnixDatagram;
use std::process::Command;
use tempfile::TempDir;

const UNIT: &str = include_str!("../../config/debian/crowfly.service");
const NOBODY: u32 = 65534;

/// Runs a copy of crowfly as `nobody`, with only these capabilities, beside a folder of that user's.
pub fn as_nobody(namespace: &Namespace, capabilities: &str) -> Result<(Command, TempDir)> {
    let folder = scratch_folder()?;
    let program = folder.path().join("crowfly");
    // By another process, so that no child of this one inherits the file open for writing.
    output_of(Command::new("install").arg(PROGRAM).arg(&program))?;
    std::os::unix::fs::chown(&folder, Some(NOBODY), Some(NOBODY))?;
    let names = capabilities.split_whitespace().map(|name| name.replace("CAP_", ",+").to_lowercase());
    let list = format!("-all{}", names.collect::<String>());
    // udev opens the TUN device to all users. A machine without udev gets such a node, for this command alone.
    let mut command = namespace.command("unshare");
    let with_tun = "mount -t tmpfs tun /dev/net && mknod -m 666 /dev/net/tun c 10 200 && exec \"$@\"";
    command.args(["--mount", "sh", "-c", with_tun, "sh", "setpriv"]);
    command.args([format!("--reuid={NOBODY}"), format!("--regid={NOBODY}")]).args(["--clear-groups", "--no-new-privs"]);
    command.args(["inh-caps", "ambient-caps", "bounding-set"].map(|set| format!("--{set}={list}")));
    command.arg(program).current_dir(&folder);
    Ok((command, folder))
}

const RUN: [&str; 7] = ["run", "--config", "crowfly.yaml", "--socket", "control.sock", "--state-dir", "state"];

fn routes_without_root(engine: &str) -> Result<()> {
    let mut network = Network::line(&[Crowfly, Frr], &[P2P])?;
    network[1].extra = serde_json::json!({"dataplane": {"engine": engine}});
    network.start_router(2)?;
    let granted = UNIT.lines().find_map(|line| line.strip_prefix("AmbientCapabilities=")).context("none granted")?;
    let (mut command, folder) = as_nobody(&network[1].namespace, granted)?;
    std::fs::write(folder.path().join("crowfly.yaml"), network[1].for_crowfly())?;
    let mut router = Process::spawn(command.args(RUN))?;
    router.print_log_as("crowfly as nobody");
    let ask =
        |words: &str| output_of(Command::new(PROGRAM).args([words, "--socket", "control.sock"]).current_dir(&folder));

    for then in ["restart", "reload"] {
        wait_for("a path", || ping(network.host(1), "10.1.2.2"))?;
        wait_for("the workers to carry TCP", || {
            let by_kernel = forwarded_by_kernel(&network[1].namespace)?;
            tcp_transfer(network.host(1), network.host(2), "10.1.2.2", 1 << 20)?;
            anyhow::ensure!(forwarded_by_kernel(&network[1].namespace)? == by_kernel, "the kernel carried some");
            Ok(())
        })?;
        ask(then)?;
    }
    router.signal(Signal::SIGTERM)?;
    assert!(router.wait()?.success());
    Ok(())
}

crate::cases! {
    af_xdp_routes_with_only_the_capabilities_of_the_unit: routes_without_root("af_xdp");
    xdp_routes_with_only_the_capabilities_of_the_unit: routes_without_root("xdp");
}

/// All that crowfly might change in a namespace.
fn state_of(namespace: &Namespace) -> Result<String> {
    namespace
        .sh("ip -d address; ip route show table all; ip rule; sysctl net.ipv4.conf; ethtool -k eth0; ethtool -l eth0")
}

#[test]
fn a_missing_privilege_gets_its_remedy_and_changes_nothing() -> Result<()> {
    let network = Network::line(&[Crowfly, Frr], &[P2P])?;
    let before = state_of(&network[1].namespace)?;
    let (mut command, folder) = as_nobody(&network[1].namespace, "CAP_NET_ADMIN CAP_NET_RAW")?;
    std::fs::write(folder.path().join("crowfly.yaml"), network[1].for_crowfly())?;
    let complaint = refusal(command.args(RUN))?;
    assert!(complaint.to_uppercase().contains("CAP_BPF"), "{complaint}");
    assert_eq!(state_of(&network[1].namespace)?, before);
    Ok(())
}

#[test]
fn init_writes_a_file_that_runs_and_doctor_finds_the_firewall() -> Result<()> {
    let network = Network::line(&[Crowfly, Frr], &[P2P])?;
    let namespace = &network[1].namespace;
    let before = state_of(namespace)?;
    let config = output_of(namespace.command(PROGRAM).arg("init"))?;
    let healthy = output_of(namespace.command(PROGRAM).arg("doctor"))?;
    assert!(["eth0", "lan0", "veth"].iter().all(|word| healthy.contains(word)), "{healthy}");
    assert_eq!(state_of(namespace)?, before);
    assert_eq!(crowfly(namespace, &config)?.counters()?.ports.len(), 2, "{config}");

    namespace.sh(
        "nft 'add table ip guard; add chain ip guard forward { type filter hook forward priority 0; policy drop; }'",
    )?;
    let findings = String::from_utf8(namespace.command(PROGRAM).arg("doctor").output()?.stdout)?;
    assert!(findings.contains("accept-bypass") && !healthy.contains("accept-bypass"), "{findings}");
    let (mut unprivileged, _folder) = as_nobody(namespace, "")?;
    let findings = refusal(unprivileged.arg("doctor"))?;
    assert!(findings.to_uppercase().contains("CAP_NET_ADMIN"), "{findings}");
    Ok(())
}

#[test]
fn systemd_hears_of_readiness_and_gets_its_watchdog_fed() -> Result<()> {
    let network = Network::line(&[Crowfly, Frr], &[P2P])?;
    let folder = scratch_folder()?;
    let path = folder.path().join("notify");
    let systemd = UnixDatagram::bind(&path)?;
    systemd.set_read_timeout(Some(PATIENCE))?;
    // The shell's ID becomes the router's.
    let script = "WATCHDOG_USEC=2000000 WATCHDOG_PID=$$ NOTIFY_SOCKET=$0 exec \"$@\"";
    let wrapper = ["sh", "-c", script, path.to_str().context("not text")?].map(String::from).to_vec();
    let _router = Launch { wrapper, ..launch() }.start(&network[1].namespace, &network[1].for_crowfly())?;
    let mut heard = String::new();
    wait_until("readiness and two signs of life", || {
        let mut message = [0; 1024];
        let length = systemd.recv(&mut message)?;
        heard += std::str::from_utf8(&message[..length])?;
        Ok(heard.contains("READY=1") && heard.matches("WATCHDOG=1").count() >= 2)
    })
}

#[test]
fn the_package_holds_a_manual_completions_and_a_unit_that_systemd_accepts() -> Result<()> {
    let folder = scratch_folder()?;
    let build = concat!(env!("CARGO_MANIFEST_DIR"), "/config/debian/build.sh");
    output_of(Command::new(build).arg(PROGRAM).arg(folder.path()).env("DPKG_DEB_COMPRESSOR_TYPE", "none"))?;
    let shell = |script| output_of(Command::new("sh").args(["-ec", script]).current_dir(&folder));
    shell("dpkg-deb --extract crowfly_*.deb root")?;
    let depends = shell("dpkg-deb --field crowfly_*.deb Depends")?;
    assert!(depends.contains("libelf1") && !depends.contains("clang"), "{depends}");
    assert!(shell("zcat root/usr/share/man/man8/crowfly.8.gz")?.contains("reload"));
    shell("bash -n root/usr/share/bash-completion/completions/crowfly")?;
    shell("sed \"s|/usr/bin/|$PWD/root&|\" root/lib/systemd/system/crowfly.service >crowfly.service")?;
    let remarks = shell("systemd-analyze verify --man=no ./crowfly.service 2>&1")?;
    assert!(!remarks.contains("crowfly"), "{remarks}");
    Ok(())
}
