//! Opening the two sockets that the router listens on: the control socket and the metrics' port.

use anyhow::{Context, Result, ensure};
use socket2::{Domain, SockAddr, Socket, Type};
use std::net::SocketAddr;
use std::os::unix::fs::FileTypeExt;
use std::path::{Path, PathBuf};
use std::time::Duration;
use tokio::net::{TcpListener, TcpSocket, UnixListener};

/// For a client that has stopped reading. A pager may.
pub const READER_PATIENCE: Duration = Duration::from_secs(300);

/// Removes the socket's file when dropped.
pub struct SocketFile(PathBuf);

impl Drop for SocketFile {
    fn drop(&mut self) {
        let _ = std::fs::remove_file(&self.0);
    }
}

/// Only the router's user, and root, can connect.
pub fn bind_control(path: &Path) -> Result<(UnixListener, SocketFile)> {
    if let Ok(found) = std::fs::symlink_metadata(path) {
        ensure!(
            found.file_type().is_socket(),
            "{} exists and is no socket: choose another with --socket",
            path.display()
        );
        let is_answered = std::os::unix::net::UnixStream::connect(path).is_ok();
        ensure!(!is_answered, "another router answers at {}: choose another path with --socket", path.display());
        let _ = std::fs::remove_file(path);
    }
    let listen = || {
        path.parent().map_or(Ok(()), std::fs::create_dir_all)?;
        let socket = Socket::new(Domain::UNIX, Type::STREAM.nonblocking(), None)?;
        // The file takes this mode when it is made, so it is never open to others.
        nix::sys::stat::fchmod(&socket, nix::sys::stat::Mode::from_bits_truncate(0o600))?;
        socket.bind(&SockAddr::unix(path)?)?;
        socket.listen(128)?;
        UnixListener::from_std(socket.into())
    };
    let listener =
        listen().with_context(|| format!("cannot listen on {}: choose another path with --socket", path.display()))?;
    Ok((listener, SocketFile(path.to_owned())))
}

pub fn bind_metrics(address: Option<SocketAddr>) -> Result<Option<TcpListener>> {
    let listen = |address: SocketAddr| {
        let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
        socket.set_reuseaddr(true)?;
        // The address may be one that the router has yet to put on its interface.
        socket2::SockRef::from(&socket).set_freebind_v4(true)?;
        socket.bind(address)?;
        socket.listen(64)
    };
    address
        .map(|address| listen(address).with_context(|| format!("metrics.listen: cannot listen on {address}")))
        .transpose()
}
