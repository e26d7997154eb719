//! The thread that streams a capture to its client.

use super::listener::READER_PATIENCE;
use crate::daemon::control::turn::Control;
use crate::daemon::threads::{clock, mailbox};
use crate::dataplane::observe::capture::{self, Captured, Captures, SNAP_LENGTH, monotonic_time};
use crate::forward::{Fate, Outcome};
use crate::host::sockets::datagram::Sent;
use crate::net::{IfIndex, Link};
use crate::status::Host;
use crate::status::request::{Copies, PacketCopy, Reply, Selection, Verdict};
use anyhow::{Context as _, Result};
use std::collections::{BTreeMap, BTreeSet};
use std::io::Write;
use std::os::fd::AsFd;
use std::os::unix::net::UnixStream;
use std::time::Duration;

const GAP: Duration = Duration::from_millis(10);
/// Each outcome stands for all of its class.
const OUTCOMES: [(Verdict, Outcome); 6] = [
    (Verdict::Forwarded, Outcome::Forwarded),
    (Verdict::Diverted, Outcome::Ospf),
    (Verdict::Kernel, Outcome::Local),
    (Verdict::Dropped, Outcome::Blackhole),
    (Verdict::Dropped, Outcome::Denied),
    (Verdict::Denied, Outcome::Denied),
];

pub fn start(control: &Control, selection: Selection, mut stream: UnixStream) {
    let ports = control.router.links.values().filter(|link| control.port_mode(link.index).is_some());
    let entry = |link: &Link| (link.index, link.name.clone());
    // The kernel shows a frame that it sends on every device that it passes.
    let routed =
        ports.clone().filter(|link| control.router.config.interface(link).is_some()).map(|link| link.index).collect();
    let (ports, captures) = (ports.map(entry).collect(), control.observer.captures.clone());
    let _ = mailbox::spawn("capture", move || {
        if let Err(error) = run(&captures, &ports, &routed, &selection, &mut stream) {
            let _ = stream.write_all(&Reply::<()>::Error(format!("{error:#}")).line());
        }
    });
}

fn verdict(captured: &Captured) -> String {
    let name = captured.course.outcome.name();
    match captured.course.outcome.fate() {
        Fate::Forwarded => name.to_owned(),
        Fate::Diverted => format!("diverted: {name}"),
        Fate::Kernel => format!("kernel: {name}"),
        Fate::Dropped => format!("dropped: {name}"),
    }
}

fn run(
    captures: &Captures,
    ports: &BTreeMap<IfIndex, String>,
    routed: &BTreeSet<IfIndex>,
    selection: &Selection,
    stream: &mut UnixStream,
) -> Result<()> {
    stream.set_nonblocking(false)?;
    stream.set_write_timeout(Some(READER_PATIENCE))?;
    let index_of = |name: &String| {
        let found = ports.iter().find(|(_, other)| *other == name).map(|(index, _)| *index);
        found.with_context(|| format!("{name:?} is not a port: tcpdump sees all that crosses other interfaces"))
    };
    let only = selection.interface.as_ref().map(index_of).transpose()?;
    let is_wanted = |verdict| selection.verdict.is_empty() || selection.verdict.contains(&verdict);
    let outcomes = Vec::from_iter(OUTCOMES.into_iter().filter(|(verdict, _)| is_wanted(*verdict)).map(|(_, it)| it));
    let filter = capture::Selection { net: selection.net, protocol: selection.protocol, port: selection.port };
    let sent = is_wanted(Verdict::Sent).then(Sent::open).transpose()?;
    let capture = captures.start(only, &outcomes, filter)?;
    let epoch = clock::date().saturating_sub(monotonic_time());
    let name = |index: IfIndex| ports.get(&index).cloned().unwrap_or_else(|| format!("if{}", index.0));
    let copy = |time: Duration, interface, verdict, length, frame| PacketCopy {
        time: time.as_nanos() as u64,
        interface: name(interface),
        verdict,
        egress: None,
        rule: None,
        length,
        frame,
    };
    // An empty first item tells the client that the capture is running.
    let (mut packets, mut is_first) = (Vec::new(), true);
    loop {
        let is_idle = packets.is_empty();
        if !is_idle || std::mem::take(&mut is_first) {
            packets.sort_by_key(|packet: &PacketCopy| packet.time);
            stream.write_all(&Reply::Item(Copies { packets, lost: capture.lost() }).line())?;
        }
        // The client says nothing more, so this ends early only when it has hung up.
        if is_idle {
            mailbox::wait([stream.as_fd()], Some(GAP));
        }
        let peeked = socket2::SockRef::from(&*stream)
            .recv_with_flags(&mut [std::mem::MaybeUninit::uninit()], libc::MSG_DONTWAIT);
        if peeked.is_ok() {
            return Ok(());
        }
        packets = capture
            .take()
            .into_iter()
            .map(|it| PacketCopy {
                egress: it.course.egress.map(name),
                rule: it
                    .course
                    .rule
                    .as_ref()
                    .map(|(filter, place)| format!("rule {} of filter {}", filter.label(*place), filter.name)),
                ..copy(epoch + it.time, it.course.ingress, verdict(&it), it.length, it.frame)
            })
            .collect();
        let mut buffer = [0; SNAP_LENGTH];
        for _ in 0..4096 {
            let Some((interface, length, time)) = sent.as_ref().and_then(|sent| sent.receive(&mut buffer)) else {
                break;
            };
            let frame = &buffer[..length.min(SNAP_LENGTH)];
            if only.map_or(routed.contains(&interface), |only| only == interface) && filter.matches(frame) {
                packets.push(copy(time, interface, "sent".to_owned(), length, frame.to_vec()));
            }
        }
    }
}
