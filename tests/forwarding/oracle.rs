//! A kernel router and crowfly with the same rules, bridges or tunnels. The same bytes must come out, and the kernel's own
//! count says which way they took.

use crate::firewall::rig::Rig;
use crate::network::{Network, behind};
use crate::router::{Engine, view};
use crate::support::{forwarded_by_kernel, wait_for, wait_until, wait_within};
use crate::traffic::{Datagram, Frame, Ipv6Packet, Mac};
use anyhow::{Context, Result, ensure};
use serde_json::Value;
use std::time::Duration;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Pace {
    /// The kernel forwards none.
    Fast,
    /// It forwards all that Linux alone does.
    Slow,
}

/// Frames, each with the host that it has reached.
pub type Arrived = Vec<(usize, Frame)>;

pub fn router_mac(host: usize) -> Mac {
    [2, 0, 0, 0, host as u8, 1]
}

pub fn host_mac(host: usize) -> Mac {
    [2, 0, 0, 0, host as u8, 2]
}

/// A few from behind one host to behind another, in both families, with various classes and TTLs. The first of each
/// family are `longest` bytes long.
pub fn assorted(from: usize, to: usize, longest: usize) -> Vec<Frame> {
    let frame = |number: usize| {
        let (length, class) =
            (if number < 2 { longest } else { 70 + 13 * number }, [0, 0xb8, 0x29, 0x02, 0xff, 0x60][number / 2]);
        let (data, ports, ttl) =
            (Vec::from_iter((0..length).map(|at| at as u8)), (2000 + number as u16, 9), 9 + number as u8);
        if number % 2 == 1 {
            let [source, destination] = [from, to].map(|host| crate::ipv6::behind(host as u16, 1));
            let packet = Ipv6Packet::udp(source, destination, ports, &data[48..]);
            let class_and_label = u32::from(class) << 20 | if number % 4 == 1 { 0x1234 } else { 0 };
            return Ipv6Packet { hop_limit: ttl, class_and_label, ..packet }.frame(router_mac(from), host_mac(from));
        }
        let datagram = Datagram::udp(behind(from, 1), behind(to, 1), ports, &data[28..]).checksummed();
        let fragment = if number.is_multiple_of(4) { Datagram::DONT_FRAGMENT } else { 0 };
        Datagram { tos: class, ttl, fragment, ..datagram }.frame(router_mac(from), host_mac(from))
    };
    (0..12).map(frame).collect()
}

fn arrivals(network: &Network) -> Arrived {
    let at = |(number, host): (usize, &crate::network::Host)| {
        host.tap.drain_tagged().into_iter().map(move |it| (number, it))
    };
    network.hosts.iter().enumerate().flat_map(at).filter(|(_, frame)| frame.layers().is_some()).collect()
}

fn comparable(arrived: &Arrived) -> Arrived {
    let mut all =
        Vec::from_iter(arrived.iter().filter_map(|(host, frame)| Some((*host, frame.clone().without_chance()?))));
    all.sort();
    all
}

impl Rig {
    /// A tap would see a checksum that the kernel has left for the device to finish, so it finishes them itself.
    pub fn finishing_checksums(engine: Engine, script: &str, extra: Value) -> Result<Self> {
        Self::new(
            engine,
            &format!("for port in p0 p1 p2; do ethtool -K $port tx off >/dev/null; done\n{script}"),
            extra,
        )
    }

    pub fn exchange(&self, host: usize, frames: &[Frame], pace: Pace) -> Result<Arrived> {
        let both = [&self.twins.linux, &self.twins.ours];
        let counts = || both.iter().map(|it| forwarded_by_kernel(&it.router)).collect::<Result<Vec<_>>>();
        let (before, mut arrived) = (counts()?, both.map(|network| (arrivals(network), Vec::new()).1));
        both.iter().for_each(|network| network.hosts[host].sender.send(frames));
        wait_within(Duration::from_millis(300), "the same frames", || {
            let news = both.map(arrivals);
            let is_quiet = news.iter().all(Vec::is_empty);
            arrived.iter_mut().zip(news).for_each(|(all, new)| all.extend(new));
            let [expected, ours] = arrived.each_ref().map(comparable);
            let (missing, extra) =
                (expected.iter().find(|it| !ours.contains(it)), ours.iter().find(|it| !expected.contains(it)));
            ensure!(
                ours == expected,
                "{} in place of {}: Linux sends\n{missing:?}\nand crowfly\n{extra:?}",
                ours.len(),
                expected.len()
            );
            ensure!(is_quiet && !expected.is_empty(), "nothing arrives, or more keeps coming");
            Ok(())
        })?;
        let [by_linux, by_kernel] = counts().map(|now| [0, 1].map(|twin| now[twin] - before[twin]))?;
        ensure!(
            by_kernel == if pace == Pace::Fast { 0 } else { by_linux },
            "the kernel forwarded {by_kernel} of {by_linux}"
        );
        Ok(std::mem::take(&mut arrived[0]))
    }

    /// Waits until frames from a host fare as in Linux, at that pace. Returns what Linux has sent.
    pub fn settle(&self, host: usize, frames: &[Frame], pace: Pace) -> Result<Arrived> {
        wait_for(&format!("frames from host {host} to fare as in Linux, {pace:?}"), || {
            self.exchange(host, frames, pace)
        })
        .with_context(|| {
            format!("{:?}\n{:?}", self.router.ask("show interfaces"), self.router.counters().map(|it| it.ports))
        })
    }

    /// The same, and then for the frames that the host which they have reached would send back. Returns those.
    pub fn there_and_back(&self, host: usize, frames: &[Frame], [there, back]: [Pace; 2]) -> Result<Arrived> {
        let answers =
            Vec::from_iter(self.settle(host, frames, there)?.into_iter().map(|(host, it)| (host, it.mirrored())));
        let returned = self.settle(answers[0].0, &Vec::from_iter(answers.iter().map(|it| it.1.clone())), back)?;
        ensure!(returned.len() == answers.len(), "{} of {} came back", returned.len(), answers.len());
        Ok(answers)
    }

    /// What `capture` prints of one packet on an interface. `traffic` is repeated until there is one.
    pub fn captured(&self, interface: &str, mut traffic: impl FnMut() -> Result<()>) -> Result<String> {
        let capture =
            crate::support::Process::spawn(&mut self.router.command(&format!("capture --interface {interface}")))?;
        wait_until("a packet to be captured", || traffic().map(|()| capture.log().contains("forwarded")))?;
        Ok(capture.log())
    }

    /// Waits until `show interfaces` has these words about an interface.
    pub fn names(&self, interface: &str, words: &str) -> Result<()> {
        let notes = || view(&self.router, interface).map(|it| it.notes());
        wait_until(&format!("{words:?} to be named"), || Ok(notes()?.contains(words)))
            .with_context(|| format!("{:?}", notes()))
    }
}
