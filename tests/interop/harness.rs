//! The harness itself: it leaves nothing behind.

use crate::support::*;
use anyhow::Result;
use std::path::Path;

#[test]
fn a_dropped_namespace_and_process_are_gone() -> Result<()> {
    let namespace = Namespace::new("brief")?;
    let process = Process::spawn(namespace.command("sleep").arg("60"))?;
    let traces = [format!("/run/netns/{}", namespace.name()), format!("/proc/{}", process.id())];
    assert!(traces.iter().all(|path| Path::new(path).exists()));
    drop((process, namespace));
    assert!(traces.iter().all(|path| Path::new(path).symlink_metadata().is_err()));
    Ok(())
}
