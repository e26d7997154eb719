//! Cleans up after this process, however it ends.
//!
//! The janitor is a shell that waits for the end of a pipe which only this process holds open. It leads
//! the process group of every child, which also keeps a terminal's Ctrl-C away from them. The kernel's
//! parent-death signal would not do: a daemon that changes its user loses it.

use anyhow::{Context, Result, anyhow};
use std::fs::Permissions;
use std::os::unix::{fs::PermissionsExt, process::CommandExt};
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};
use std::sync::LazyLock;
use tempfile::TempDir;

/// Two signals make a router stop at once, and tidily.
const SCRIPT: &str = r#"
read -r _
find /run/netns -maxdepth 1 -lname "/proc/$1/fd/*" -delete
trap '' TERM INT
kill -s TERM 0
kill -s INT 0
sleep 1
rm -rf "$2"
kill -s KILL 0
"#;

struct Janitor {
    shell: Child,
    folder: PathBuf,
}

/// Daemons that drop their privileges must still reach their files.
fn open_to_all() -> Permissions {
    Permissions::from_mode(0o755)
}

fn hire() -> Result<Janitor> {
    let folder = tempfile::Builder::new().prefix("crowfly-").tempdir()?.keep();
    std::fs::set_permissions(&folder, open_to_all())?;
    let mut shell = Command::new("sh");
    shell.args(["-c", SCRIPT, "crowfly-janitor", &std::process::id().to_string()]).arg(&folder);
    shell.stdin(Stdio::piped()).stdout(Stdio::null()).stderr(Stdio::null()).process_group(0);
    Ok(Janitor { shell: shell.spawn()?, folder })
}

fn janitor() -> Result<&'static Janitor> {
    static JANITOR: LazyLock<Result<Janitor>> = LazyLock::new(hire);
    JANITOR.as_ref().map_err(|error| anyhow!("cannot arrange the lab's clean-up: {error:#}"))
}

/// The process group that is killed when this process ends.
pub(super) fn process_group() -> Result<i32> {
    Ok(janitor()?.shell.id().try_into()?)
}

/// A new folder that every user can read.
pub fn scratch_folder() -> Result<TempDir> {
    let folder = tempfile::Builder::new().prefix("").tempdir_in(&janitor()?.folder).context("cannot make a folder")?;
    std::fs::set_permissions(folder.path(), open_to_all())?;
    Ok(folder)
}
