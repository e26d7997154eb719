//! A real crowfly router in a namespace.

use super::{Namespace, Process, output_of, scratch_folder, wait_for};
use crate::status::counters::Counters;
use anyhow::{Context, Result, bail};
use serde::de::DeserializeOwned;
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::process::Command;
use tempfile::TempDir;

/// How a router is started.
#[derive(Clone, Debug, Default)]
pub struct Launch {
    /// The crowfly binary.
    pub program: PathBuf,
    /// A command to put before the router's, such as `taskset -c 0`.
    pub wrapper: Vec<String>,
    /// Further arguments of `crowfly run`.
    pub arguments: Vec<String>,
    /// Uses the namespace's default control socket, so that commands inside need no `--socket`.
    pub default_socket: bool,
    /// See [`Process::print_log_as`].
    pub print_log: bool,
}

/// A router with its own configuration file, control socket, state folder and log.
#[derive(Debug)]
pub struct Crowfly {
    pub process: Process,
    namespace: Namespace,
    launch: Launch,
    folder: TempDir,
}

const CONFIG: &str = "crowfly.yaml";
const SOCKET: &str = "run/control.sock";
const STATE: &str = "state";

impl Launch {
    /// Starts a router, and returns once it forwards.
    pub fn start(self, namespace: &Namespace, config: &str) -> Result<Crowfly> {
        let mut router = self.spawn(namespace, config)?;
        router.wait_ready()?;
        Ok(router)
    }

    /// Starts a router without waiting for it.
    pub fn spawn(self, namespace: &Namespace, config: &str) -> Result<Crowfly> {
        let folder = scratch_folder()?;
        std::fs::write(folder.path().join(CONFIG), config)?;
        std::fs::create_dir(folder.path().join("run"))?;
        let process = self.run(namespace, folder.path())?;
        Ok(Crowfly { process, namespace: namespace.clone(), launch: self, folder })
    }

    fn run(&self, namespace: &Namespace, folder: &Path) -> Result<Process> {
        let mut command = namespace.command("env");
        command.args(&self.wrapper).arg(&self.program).arg("run").args(&self.arguments);
        command.arg("--config").arg(folder.join(CONFIG)).arg("--state-dir").arg(folder.join(STATE));
        if !self.default_socket {
            command.arg("--socket").arg(folder.join(SOCKET));
        }
        let mut process = Process::spawn(&mut command)?;
        if self.print_log {
            process.print_log_as(&format!("crowfly in {}", namespace.name()));
        }
        Ok(process)
    }
}

impl Crowfly {
    #[cfg(feature = "internals")]
    pub fn config_path(&self) -> PathBuf {
        self.folder.path().join(CONFIG)
    }

    /// The control socket, unless the router uses the default one.
    pub fn socket(&self) -> PathBuf {
        self.folder.path().join(SOCKET)
    }

    #[cfg(feature = "internals")]
    pub fn state_dir(&self) -> PathBuf {
        self.folder.path().join(STATE)
    }

    pub fn log(&self) -> String {
        self.process.log()
    }

    /// Waits until the control socket answers. If the router ends instead, its log is the error.
    pub fn wait_ready(&mut self) -> Result<()> {
        let ended = wait_for("the router to start", || {
            if let Some(status) = self.process.ended() {
                return Ok(Some(status));
            }
            if !self.launch.default_socket {
                UnixStream::connect(self.socket())?;
            }
            self.counters().map(|_| None)
        })?;
        match ended {
            Some(status) => bail!("the router in {} ended ({status}):\n{}", self.namespace.name(), self.log().trim()),
            None => Ok(()),
        }
    }

    /// A command such as `show routes --json`, aimed at this router.
    pub fn command(&self, words: &str) -> Command {
        let program = &self.launch.program;
        let mut command =
            if self.launch.default_socket { self.namespace.command(program) } else { Command::new(program) };
        command.args(words.split_whitespace());
        if !self.launch.default_socket {
            command.arg("--socket").arg(self.socket());
        }
        command
    }

    /// Runs [`Self::command`], and returns what it prints.
    pub fn ask(&self, words: &str) -> Result<String> {
        output_of(&mut self.command(words))
    }

    /// The answer to `show WHAT --json`.
    pub fn show<T: DeserializeOwned>(&self, what: &str) -> Result<T> {
        serde_json::from_str(&self.ask(&format!("show {what} --json"))?).with_context(|| format!("show {what}"))
    }

    pub fn counters(&self) -> Result<Counters> {
        self.show("counters")
    }

    /// How many neighbors are Full.
    #[cfg(feature = "internals")]
    pub fn adjacencies(&self) -> Result<usize> {
        let neighbors: Vec<serde_json::Value> = self.show("neighbors")?;
        Ok(neighbors.iter().filter(|neighbor| neighbor["state"] == "Full").count())
    }

    /// Rewrites the configuration file, and reloads it.
    #[cfg(feature = "internals")]
    pub fn reload(&self, config: &str) -> Result<String> {
        std::fs::write(self.config_path(), config)?;
        self.ask("reload")
    }

    /// Sends SIGTERM, and waits for the end.
    #[cfg(feature = "internals")]
    pub fn stop(&mut self) -> Result<std::process::ExitStatus> {
        self.process.signal(super::Signal::SIGTERM)?;
        self.process.wait()
    }

    /// Kills the router if it still runs, and starts another with the same files and a new log.
    #[cfg(feature = "internals")]
    pub fn start_again(&mut self) -> Result<()> {
        self.spawn_again()?;
        self.wait_ready()
    }

    /// The same, without waiting for it.
    #[cfg(feature = "internals")]
    pub fn spawn_again(&mut self) -> Result<()> {
        self.process.kill();
        self.process = self.launch.run(&self.namespace, self.folder.path())?;
        Ok(())
    }
}
