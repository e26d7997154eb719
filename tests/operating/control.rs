//! The control socket's permissions and bounds.

use crate::support::{Crowfly, Namespace, PATIENCE, PROGRAM, crowfly, host};
use crate::{install::as_nobody, refusal};
use anyhow::Result;
use std::io::{ErrorKind, Read, Write};
use std::os::unix::net::UnixStream;

fn lone_router() -> Result<(Crowfly, Namespace, Namespace)> {
    let namespace = Namespace::new("router")?;
    let host = host(&namespace, "eth0", "10.1.1")?;
    Ok((crowfly(&namespace, "interfaces: {eth0: {ospf: {area: 0}}}")?, namespace, host))
}

/// What the router says before it hangs up.
fn last_words(mut stream: UnixStream) -> Result<String> {
    let mut answer = Vec::new();
    stream.set_read_timeout(Some(PATIENCE))?;
    match stream.read_to_end(&mut answer) {
        Err(error) if error.kind() != ErrorKind::ConnectionReset => Err(error.into()),
        _ => Ok(String::from_utf8(answer)?),
    }
}

#[test]
fn other_users_are_refused_and_told_why() -> Result<()> {
    let (router, namespace, _host) = lone_router()?;
    let (mut command, _folder) = as_nobody(&namespace, "")?;
    let complaint = refusal(command.args(["show", "routes", "--socket"]).arg(router.socket()))?;
    assert!(complaint.contains("sudo") || complaint.contains("root"), "{complaint}");
    Ok(())
}

#[test]
fn malformed_and_oversize_requests_get_an_error() -> Result<()> {
    let (router, _namespace, _host) = lone_router()?;
    for request in [b"nonsense\n".to_vec(), b"\xff\xfe\n".to_vec(), vec![b'['; 100_000]] {
        let mut stream = UnixStream::connect(router.socket())?;
        // The router may hang up before it has all been written.
        let _ = stream.write_all(&request);
        let answer = last_words(stream)?;
        assert!(answer.starts_with("{\"error\""), "{answer:?}");
    }
    router.counters().map(drop)
}

#[test]
fn silent_clients_hold_nobody_up_and_are_dropped() -> Result<()> {
    let (router, _namespace, _host) = lone_router()?;
    // A router that served them first would answer only when it had hung up on them, however often this is tried.
    let silent = crate::support::wait_for("an answer while the silent clients are still connected", || {
        let silent = (0..8).map(|_| UnixStream::connect(router.socket())).collect::<Result<Vec<_>, _>>()?;
        router.counters()?;
        for mut stream in &silent {
            stream.set_nonblocking(true)?;
            anyhow::ensure!(
                stream.read(&mut [0]).is_err_and(|it| it.kind() == ErrorKind::WouldBlock),
                "it has been dropped"
            );
            stream.set_nonblocking(false)?;
        }
        Ok(silent)
    })?;
    for stream in silent {
        assert!(last_words(stream)?.contains("no request came"));
    }
    Ok(())
}

#[test]
fn a_second_router_cannot_take_the_socket() -> Result<()> {
    let (router, namespace, _host) = lone_router()?;
    let mut second = namespace.command("timeout");
    second.args(["30", PROGRAM, "run", "--config"]).arg(router.config_path());
    let complaint = refusal(second.arg("--socket").arg(router.socket()).arg("--state-dir").arg(router.state_dir()))?;
    assert!(complaint.contains("already"), "{complaint}");
    router.counters().map(drop)
}

#[test]
fn a_client_past_the_limit_is_told_so() -> Result<()> {
    let (router, _namespace, _host) = lone_router()?;
    let complaint = crate::support::wait_for("the limit to be reached", || {
        // These are dropped after 5 s, which a slow machine may take to start the command.
        let _silent = (0..64).map(|_| UnixStream::connect(router.socket())).collect::<Result<Vec<_>, _>>()?;
        router.ask("show routes").err().ok_or_else(|| anyhow::anyhow!("it was served"))
    })?;
    assert!(format!("{complaint:#}").contains("already has 64 clients"), "{complaint:#}");
    Ok(())
}

#[test]
fn q_quits_top_and_leaves_the_terminal_as_it_was() -> Result<()> {
    use nix::sys::termios::tcgetattr;
    let (router, _namespace, _host) = lone_router()?;
    let terminal = nix::pty::openpty(None, None)?;
    let flags = || anyhow::Ok(tcgetattr(&terminal.slave)?.local_flags);
    let before = flags()?;
    let mut top = router
        .command("top --interval 60 --count 1")
        .stdin(terminal.slave.try_clone()?)
        .stdout(std::process::Stdio::piped())
        .spawn()?;
    let is_listening = crate::support::wait_until("top to take the keyboard", || Ok(flags()? != before));
    nix::unistd::write(&terminal.master, b"q")?;
    assert!(top.wait()?.success() && is_listening.is_ok());
    assert_eq!((top.wait_with_output()?.stdout, flags()?), (Vec::new(), before));
    Ok(())
}
