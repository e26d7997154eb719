//! Who may ask what over the control socket.

use crate::config::Config;
use crate::host::system::groups;
use anyhow::{Context, Result};
use std::cell::{Cell, RefCell};
use std::os::fd::AsFd;
use std::os::unix::fs::PermissionsExt;
use std::path::PathBuf;
use tokio::net::UnixStream;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Rights {
    All,
    Reading,
}

pub struct Access {
    socket: PathBuf,
    readers: Cell<Option<u32>>,
    /// Until then the socket's mode has kept everybody else out, unless the operator has changed that.
    was_opened: Cell<bool>,
    /// Why the group of the file cannot read.
    pub fault: RefCell<Option<String>>,
}

/// This may ask a directory service, so it is not for the control thread.
pub fn group_of(config: &Config) -> Result<Option<u32>> {
    config.control.read_group.as_deref().map(groups::find).transpose().context("control.read-group")
}

impl Access {
    pub fn new(socket: PathBuf) -> Self {
        Self { socket, readers: Cell::new(None), was_opened: Cell::new(false), fault: RefCell::new(None) }
    }

    /// A router that is not root can give its socket only to a group that it is in. For any other, everybody can
    /// connect, and [`Self::rights_of`] turns the rest away.
    pub fn set_readers(&self, group: Result<Option<u32>>) {
        let id = group.as_ref().ok().copied().flatten();
        self.readers.set(id);
        self.was_opened.set(self.was_opened.get() || id.is_some());
        let set_mode = || {
            let mode = id.map_or(0o600, |id| {
                if std::os::unix::fs::chown(&self.socket, None, Some(id)).is_ok() { 0o660 } else { 0o666 }
            });
            std::fs::set_permissions(&self.socket, PermissionsExt::from_mode(mode))
                .context("cannot change the socket's mode")
        };
        let outcome = if self.was_opened.get() { set_mode() } else { Ok(()) };
        let fault = group.and(outcome).err().map(|error| format!("{error:#}"));
        self.fault.replace(fault.inspect(|fault| tracing::warn!("{fault}")));
    }

    pub fn rights_of(&self, client: &UnixStream) -> Option<Rights> {
        let peer = client.peer_cred().ok()?;
        if !self.was_opened.get() || [0, nix::unistd::geteuid().as_raw()].contains(&peer.uid()) {
            return Some(Rights::All);
        }
        let group = self.readers.get()?;
        (peer.gid() == group || groups::of_peer(client.as_fd()).contains(&group)).then_some(Rights::Reading)
    }
}
