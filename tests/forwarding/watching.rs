//! Traffic that flows while an operator changes something, and the packets that tests of filters ask about.

use crate::network::{Network, behind};
use crate::support::{Crowfly, wait_for};
use crate::traffic::{Datagram, Frame, Ipv6Packet, Mac, Tap};
use anyhow::{Result, ensure};
use serde_json::{Value, json};
use std::process::Command;
use std::time::Duration;

/// The port that these tests' filters deny, and one that they do not.
pub const DENIED: u16 = 9001;
pub const PERMITTED: u16 = 9000;
pub const VIRTUAL_MAC: Mac = [0, 0, 0x5e, 0, 1, 7];
pub const ADD_VRRP: &str = "link add vrrp7 link p0 address 00:00:5e:00:01:07 up type macvlan mode private
                            address add 10.0.0.254/24 dev vrrp7";

pub fn denying(port: u16) -> Value {
    json!([{"action": "deny", "protocol": "udp", "destination-port": port}, {"action": "permit"}])
}

/// From behind host 0 to behind host 1: one for the engine, and one that goes through the kernel.
pub fn to_port(port: u16) -> [Datagram; 2] {
    let datagram = Datagram::udp(behind(0, 1), behind(1, port.into()), (1024, port), &[0; 1400]);
    [Datagram { options: vec![1; 4], ..datagram.clone() }, datagram]
}

pub fn ipv6_to_port(port: u16) -> Ipv6Packet {
    Ipv6Packet::udp(crate::ipv6::behind(0, 1), crate::ipv6::behind(1, 1), (1024, port), &[0; 1400])
}

/// Runs a command that must fail, and returns all that it printed.
pub fn refusal(mut command: Command) -> Result<String> {
    let output = command.output()?;
    let printed = String::from_utf8([output.stdout, output.stderr].concat())?;
    ensure!(output.status.code() == Some(1), "{command:?} has not failed: {printed}");
    Ok(printed)
}

/// What `show interfaces` says is wrong with an interface.
pub fn problems(router: &Crowfly, name: &str) -> Result<String> {
    let views: Vec<Value> = router.show("interfaces")?;
    Ok(views.iter().filter(|view| view["name"] == name).map(|view| view["problems"].to_string()).collect())
}

/// The same but for the addresses of the link and what a hop changes.
fn is_forwarded(arrived: &Frame, sent: &Frame) -> bool {
    let start = if sent.ether_type() == Ipv6Packet::ETHER_TYPE { 22 } else { 26 };
    arrived.ether_type() == sent.ether_type() && arrived.0.get(start..) == sent.0.get(start..)
}

impl Network {
    /// Sends these from host 0 over and over during `work`. Returns how often, and how often each has arrived elsewhere.
    pub fn watch<T: Send>(
        &self,
        frames: &[Frame],
        work: impl FnOnce() -> Result<T> + Send,
    ) -> Result<(usize, Vec<usize>)> {
        self.watch_from(0, frames, work)
    }

    pub fn watch_from<T: Send>(
        &self,
        from: usize,
        frames: &[Frame],
        work: impl FnOnce() -> Result<T> + Send,
    ) -> Result<(usize, Vec<usize>)> {
        const MOST_ROUNDS: usize = 500_000;
        let taps = self.hosts[from + 1..].iter().map(|host| host.namespace.enter(|| Tap::open("eth0")));
        let (taps, mut counts) = (taps.collect::<Result<Vec<_>>>()?, vec![0; frames.len()]);
        let mut count = || {
            let arrived = Vec::from_iter(taps.iter().flat_map(Tap::drain));
            let of = |sent| arrived.iter().filter(|it| is_forwarded(it, sent)).count();
            counts.iter_mut().zip(frames).for_each(|(count, sent)| *count += of(sent));
        };
        let rounds = std::thread::scope(|scope| {
            let (operator, mut rounds) = (scope.spawn(work), 0);
            while rounds == 0 || (!operator.is_finished() && rounds < MOST_ROUNDS) {
                self.hosts[from].sender.send(frames);
                rounds += 1;
                count();
                std::thread::sleep(Duration::from_micros(300));
            }
            operator.join().expect("no panic").map(|_| rounds)
        })?;
        // For those that a worker still has.
        std::thread::sleep(Duration::from_millis(200));
        count();
        Ok((rounds, counts))
    }

    /// Waits until all of `permitted` arrive from host 0. None of `denied`, which are sent beside them, may do so.
    pub fn passes_only(&self, permitted: &[Frame], denied: &[Frame]) -> Result<()> {
        self.passes_only_from(0, permitted, denied)
    }

    /// They go to a host with a higher number.
    pub fn passes_only_from(&self, from: usize, permitted: &[Frame], denied: &[Frame]) -> Result<()> {
        let escaped = wait_for("the permitted packets", || {
            let (_, counts) = self.watch_from(from, &[denied, permitted].concat(), || Ok(()))?;
            let (of_denied, of_permitted) = counts.split_at(denied.len());
            let has_escaped = of_denied.iter().any(|count| *count > 0);
            ensure!(has_escaped || !of_permitted.contains(&0), "they have arrived {of_permitted:?} times");
            Ok(has_escaped.then(|| of_denied.to_vec()))
        })?;
        ensure!(escaped.is_none(), "the denied packets have arrived {escaped:?} times");
        Ok(())
    }

    /// Checks that [`DENIED`] is, and that [`PERMITTED`] is, for the frames to this address and on both paths.
    pub fn filters_at(&self, gateway: Mac) -> Result<()> {
        let frames = |port| to_port(port).map(|datagram| datagram.frame(gateway, self.hosts[0].sender.mac));
        self.passes_only(&frames(PERMITTED), &frames(DENIED))
    }

    pub fn filters(&self) -> Result<()> {
        self.filters_at(self.hosts[0].gateway)
    }

    pub fn filters_ipv6(&self) -> Result<()> {
        let frames = |port| self.ipv6_frames(&[ipv6_to_port(port)]);
        self.passes_only(&frames(PERMITTED), &frames(DENIED))
    }

    /// Rewrites the router's file, without reloading it.
    pub fn edit(&self, router: &Crowfly, extra: Value) -> Result<()> {
        Ok(std::fs::write(router.config_path(), self.config(extra))?)
    }
}
