//! FRR in a namespace.

use super::{Namespace, Process, scratch_folder, spawn_peer, wait_for};
use anyhow::{Context, Result, ensure};
use std::io::{Read, Write};
use std::os::unix::net::UnixStream;
use std::path::Path;
use tempfile::TempDir;

const DAEMONS: &str = "/usr/lib/frr";

/// zebra and ospfd, and perhaps bfdd.
pub struct Frr {
    daemons: Vec<(&'static str, Process)>,
    namespace: Namespace,
    folder: TempDir,
}

impl Frr {
    /// Starts FRR with these configurations of its daemons, and turns forwarding on.
    pub fn start(namespace: &Namespace, ospfd: &str, bfdd: Option<&str>) -> Result<Self> {
        let mut frr = Self::start_zebra(namespace)?;
        if let Some(config) = bfdd {
            frr.run("bfdd", config)?;
        }
        frr.start_ospfd(ospfd)?;
        Ok(frr)
    }

    /// Starts zebra alone, and turns forwarding on.
    pub fn start_zebra(namespace: &Namespace) -> Result<Self> {
        ensure!(Path::new(DAEMONS).exists(), "FRR is not installed: `make test` installs it");
        let folder = scratch_folder()?;
        let user = nix::unistd::User::from_name("frr")?.context("there is no user frr")?;
        nix::unistd::chown(folder.path(), Some(user.uid), Some(user.gid))?;
        std::fs::create_dir_all("/run/frr")?;
        namespace.sysctl("net.ipv4.ip_forward", "1")?;
        let mut frr = Self { daemons: Vec::new(), namespace: namespace.clone(), folder };
        frr.run("zebra", "")?;
        Ok(frr)
    }

    pub fn run(&mut self, daemon: &'static str, config: &str) -> Result<()> {
        std::fs::write(self.folder.path().join(format!("{daemon}.conf")), config)?;
        // Some of FRR's paths are compiled in, so each router gets its own folder mounted over them.
        let script = format!(
            "mount -n --bind \"$0\" /run/frr && mount -n --bind \"$0\" /var/tmp && \
             exec {DAEMONS}/{daemon} -f /run/frr/{daemon}.conf -P 0 --log stdout --log-level info"
        );
        let mut command = self.namespace.command("sh");
        command.args(["-c", &script]).arg(self.folder.path());
        self.daemons.push((daemon, spawn_peer(daemon, &self.namespace, &mut command)?));
        wait_for(daemon, || self.ask_daemon(daemon, "show version"))?;
        // A client that finds zebra's socket missing waits before it tries again.
        wait_for("zebra's socket", || Ok(self.folder.path().join("zserv.api").metadata()?)).map(drop)
    }

    /// Starts ospfd, as after [`Self::stop_ospfd`].
    pub fn start_ospfd(&mut self, config: &str) -> Result<()> {
        self.run("ospfd", config)?;
        let log = self.daemons.last().map(|(_, process)| process.log()).unwrap_or_default();
        ensure!(!log.contains("on config line"), "ospfd refused its configuration:\n{log}");
        Ok(())
    }

    pub fn stop_ospfd(&mut self) -> Result<()> {
        let (_, mut ospfd) = self.daemons.pop_if(|(daemon, _)| *daemon == "ospfd").context("ospfd does not run")?;
        ospfd.signal(super::Signal::SIGTERM)?;
        ospfd.wait().map(drop)
    }

    /// Runs vtysh commands, one a line, in ospfd.
    pub fn ask(&self, lines: &str) -> Result<String> {
        self.ask_daemon("ospfd", lines)
    }

    pub fn json(&self, command: &str) -> Result<serde_json::Value> {
        Ok(serde_json::from_str(&self.ask(&format!("{command} json"))?)?)
    }

    /// Speaks to the daemon's socket, because vtysh takes far longer to start than the daemon to answer.
    pub fn ask_daemon(&self, daemon: &str, lines: &str) -> Result<String> {
        let mut socket = UnixStream::connect(self.folder.path().join(format!("{daemon}.vty")))?;
        socket.set_read_timeout(Some(super::PATIENCE))?;
        let mut printed = String::new();
        for line in ["enable"].into_iter().chain(lines.lines()) {
            socket.write_all(format!("{line}\0").as_bytes())?;
            let (mut answer, mut chunk) = (Vec::new(), [0; 16384]);
            while !matches!(answer[..], [.., 0, 0, 0, _]) {
                let length = socket.read(&mut chunk)?;
                ensure!(length > 0, "{daemon} closed its socket");
                answer.extend(&chunk[..length]);
            }
            let text = String::from_utf8_lossy(&answer[..answer.len() - 4]);
            ensure!(answer.ends_with(&[0]), "{daemon} refused `{line}`: {text}");
            printed += &text;
        }
        Ok(printed)
    }

    /// It has the daemons' sockets.
    pub fn folder(&self) -> &Path {
        self.folder.path()
    }

    pub fn has_lost_a_daemon(&mut self) -> bool {
        self.daemons.iter_mut().any(|(_, process)| process.ended().is_some())
    }

    pub fn processes(&self) -> impl Iterator<Item = &Process> {
        self.daemons.iter().map(|(_, process)| process)
    }
}
