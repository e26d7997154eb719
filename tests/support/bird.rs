//! BIRD in a namespace.

use super::{Namespace, Process, output_of, scratch_folder, spawn_peer, wait_for};
use anyhow::{Result, ensure};
use std::path::Path;
use std::process::Command;
use tempfile::TempDir;

const BIRD: &str = "/usr/sbin/bird";

pub struct Bird {
    pub process: Process,
    namespace: Namespace,
    folder: TempDir,
}

fn run(namespace: &Namespace, folder: &Path, flags: &[&str]) -> Result<Process> {
    // BIRD keeps arrays as long as its database on the stack.
    let mut command = namespace.command("prlimit");
    command.args(["--stack=1000000000", BIRD, "-f", "-c", "bird.conf", "-s", "bird.ctl"]).args(flags);
    spawn_peer("bird", namespace, command.current_dir(folder))
}

fn write_config(folder: &Path, config: &str) -> Result<()> {
    let preamble = "log stderr all;\nprotocol device {}\n";
    Ok(std::fs::write(folder.join("bird.conf"), format!("{preamble}{config}"))?)
}

impl Bird {
    /// The protocol that puts OSPF's routes into the kernel, for use in a configuration.
    pub const KERNEL: &str =
        "protocol kernel { merge paths on; graceful restart on; ipv4 { export where source != RTS_STATIC; }; }\n";

    /// Starts BIRD with this configuration, a log and a device protocol, and turns forwarding on.
    pub fn start(namespace: &Namespace, config: &str) -> Result<Self> {
        ensure!(Path::new(BIRD).exists(), "BIRD is not installed: `make test` installs it");
        let folder = scratch_folder()?;
        write_config(folder.path(), config)?;
        namespace.sysctl("net.ipv4.ip_forward", "1")?;
        let mut bird = Self { process: run(namespace, folder.path(), &[])?, namespace: namespace.clone(), folder };
        bird.wait_ready()?;
        Ok(bird)
    }

    fn wait_ready(&mut self) -> Result<()> {
        let running = wait_for("BIRD to start", || match self.process.ended() {
            Some(_) => Ok(false),
            None => self.ask("show status").map(|_| true),
        })?;
        ensure!(running, "BIRD ended: {}", self.process.log());
        Ok(())
    }

    /// Starts it again in graceful restart recovery.
    pub fn recover(&mut self) -> Result<()> {
        self.process.kill();
        self.process = run(&self.namespace, self.folder.path(), &["-R"])?;
        self.wait_ready()
    }

    pub fn socket(&self) -> std::path::PathBuf {
        self.folder.path().join("bird.ctl")
    }

    /// Runs a birdc command.
    pub fn ask(&self, command: &str) -> Result<String> {
        output_of(Command::new("/usr/sbin/birdc").arg("-s").arg(self.socket()).arg(command))
    }

    pub fn reconfigure(&self, config: &str) -> Result<()> {
        write_config(self.folder.path(), config)?;
        let answer = self.ask("configure")?;
        ensure!(answer.contains("Reconfigur"), "BIRD refused its configuration: {answer}");
        Ok(())
    }
}
