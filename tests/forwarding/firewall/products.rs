//! The real ufw and firewalld. They are not installed for the other tests, as that can change a machine's own firewall.

use super::rig::{Rig, fast_flows};
use super::shapes::is_followed;
use crate::router::Engine;
use anyhow::{Context, Result};

/// Each twin has its own files, and its own bus.
fn with_files_of_its_own(package: &str, script: &str) -> Result<()> {
    let rig = Rig::new(Engine::Auto, "", fast_flows())?;
    let script = format!(
        "command -v {package} >/dev/null
         unshare --mount sh -e <<'END'
         mount -t tmpfs none /run
         cp -a /etc/{package} /run/files
         mount --bind /run/files /etc/{package}
         {script}\nEND"
    );
    rig.change(&script).with_context(|| format!("this test needs `apt install {package}`"))?;
    is_followed(&rig, 5000)
}

#[test]
#[ignore = "needs the package ufw"]
fn long_flows_are_fast_behind_ufw() -> Result<()> {
    with_files_of_its_own("ufw", ": >/etc/ufw/sysctl.conf; ufw route allow in on p0 out on p1; ufw --force enable")
}

#[test]
#[ignore = "needs the package firewalld"]
fn long_flows_are_fast_behind_firewalld() -> Result<()> {
    // A firewalld that is killed leaves its rules, unless it owns their table.
    with_files_of_its_own(
        "firewalld",
        "mkdir /run/dbus
         bus=$(dbus-daemon --system --fork --nopidfile --print-pid)
         firewalld --nofork --nopid --log-target console >/dev/null 2>&1 &
         trap 'kill -9 $! $bus' EXIT
         timeout 60 sh -c 'until firewall-cmd --state; do sleep 1; done'
         firewall-cmd --zone trusted --add-interface p0
         firewall-cmd --zone external --add-interface p1",
    )
}
