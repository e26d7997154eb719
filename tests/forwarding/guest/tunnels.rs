//! The kinds of tunnel beside VXLAN, with a kernel router as the oracle.

use crate::oracle::Pace::{self, Fast, Slow};
use crate::oracle::{assorted, host_mac};
use crate::router::Engine;
use crate::traffic::Frame;
use crate::tunnels::{OVER_IPV4, OVER_IPV6, ROUTES, carries, replace, rig};
use anyhow::{Context, Result};
use nix::errno::Errno;
use serde_json::json;
use std::fs::File;
use std::os::fd::{AsRawFd, OwnedFd};

in_the_guest! {
    each_kind_has_the_bytes_of_linux_in_the_driver: with_options(Engine::Xdp, 0, 2);
    each_kind_has_the_bytes_of_linux_on_the_workers: with_options(Engine::AfXdp, 1, 2);
    long_every_option_has_the_bytes_of_linux_in_the_driver: with_options(Engine::Xdp, 0, 1);
    long_every_option_has_the_bytes_of_linux_on_the_workers: with_options(Engine::AfXdp, 0, 1);
}

const KINDS: [(&str, &str, Pace); 14] = [
    ("gre", "key 7 csum tos inherit", Fast),
    ("gre", "nopmtudisc tos 0x28", Fast),
    ("gretap", "ttl 9 key 1", Fast),
    ("gretap", "nopmtudisc ignore-df csum tos inherit", Fast),
    ("ipip", "ttl 9", Fast),
    ("ipip", "nopmtudisc tos inherit", Fast),
    ("sit", "ttl inherit tos inherit", Fast),
    ("sit", "ttl 64", Fast),
    ("ip6gre", "key 7 tclass inherit hoplimit 0", Fast),
    ("ip6gretap", "encaplimit none csum flowlabel 0x4321 tclass 0x28", Fast),
    ("ip6tnl", "mode any encaplimit none tclass inherit flowlabel inherit", Fast),
    ("ip6tnl", "mode any", Fast),
    ("gre", "fwmark 7", Slow),
    ("ipip", "fwmark 7", Slow),
];

/// Every `step`th of the kinds from the `first` on, and PPPoE.
fn with_options(engine: Engine, first: usize, step: usize) -> Result<()> {
    let rig = rig(engine, json!({}))?;
    for (kind, options, pace) in KINDS.into_iter().skip(first).step_by(step) {
        let ends = if kind.starts_with("ip6") { OVER_IPV6 } else { OVER_IPV4 };
        let mtu = replace(&rig, &format!("{kind} {ends} {options}"))?;
        let is_carried = |frame: &Frame| kind != if frame.ether_type() == 0x0800 { "sit" } else { "ipip" };
        let frames = Vec::from_iter(assorted(0, 9, mtu.min(1420)).into_iter().filter(is_carried));
        carries(&rig, &frames, pace).with_context(|| format!("{kind} {options}"))?;
    }
    replace(&rig, &format!("gre {OVER_IPV4} seq")).and_then(|_| rig.names("t0", "sequence numbers"))?;
    rig.twins.sh("ip link delete t0; /run/modprobe pppoe")?;
    for id in [0x1234, 0x1235] {
        let _sessions = [rig.twins.linux.router.enter(|| session(id))?, rig.twins.ours.router.enter(|| session(id))?];
        rig.twins.sh(&format!("ip -batch - <<END\nlink set ppp0 name t0 mtu 1492\n{ROUTES}END"))?;
        carries(&rig, &assorted(0, 9, 1492), Fast).context("PPPoE")?;
    }
    Ok(())
}

/// Does what pppd does for a session with host 1, which lasts while the result is held.
#[allow(unsafe_code)]
fn session(id: u16) -> Result<(OwnedFd, [File; 2])> {
    let [get_channel, attach_channel, new_unit, connect] = [0x8004_7437, 0x4004_7438, 0xc004_743e, 0x4004_743a];
    let control = |file: &dyn AsRawFd, request: libc::c_ulong, mut number: i32| {
        // SAFETY: each of these requests reads or writes one integer.
        Errno::result(unsafe { libc::ioctl(file.as_raw_fd(), request, &mut number) }).map(|_| number)
    };
    let socket = socket2::Socket::new(libc::AF_PPPOX.into(), socket2::Type::STREAM, None)?;
    let address =
        [&(libc::AF_PPPOX as u16).to_ne_bytes()[..], &[0; 4], &id.to_be_bytes(), &host_mac(1), b"p1", &[0; 14]]
            .concat();
    // SAFETY: that is a whole `sockaddr_pppox`.
    Errno::result(unsafe { libc::connect(socket.as_raw_fd(), address.as_ptr().cast(), address.len() as u32) })?;
    let open = || File::options().read(true).write(true).open("/dev/ppp");
    let (channel, unit) = (open()?, open()?);
    control(&channel, attach_channel, control(&socket, get_channel, 0)?)?;
    control(&channel, connect, control(&unit, new_unit, -1)?)?;
    Ok((socket.into(), [channel, unit]))
}
