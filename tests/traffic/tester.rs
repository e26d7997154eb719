//! The circulating tester. Whatever the router forwards comes straight back to it, so the load is
//! as much as the router can take and costs little to make.

use super::{Datagram, Frame, Ipv6Packet, Mac, Sender, XdpProgram};
use anyhow::{Result, ensure};
use std::net::{Ipv4Addr, Ipv6Addr};
use std::time::{Duration, Instant};

// As in tester.c.
const DISCARD_PORT: u16 = 9;
const DESTINATIONS: usize = 1 << 20;
const BUCKETS: usize = 1 << 16;
const BUCKET: Duration = Duration::from_nanos(100);
const HEADERS: usize = 42;
const WRAPPING: usize = 50;

const FRAME_CHECK_SEQUENCE: usize = 4;
/// No load outlasts its time multiplied by this many frames a second.
const HIGHEST_RATE: f64 = 50e6;

/// What becomes of a frame that the router has forwarded.
#[derive(Clone, Copy)]
pub enum Laps {
    /// It goes round again.
    Endless,
    /// Two go round, so the router is offered twice what it forwards.
    Doubling,
    /// Its delay is recorded, and it goes round as often as it says.
    Timed,
}

pub struct Load<'a> {
    /// The interface that leads to the router.
    pub towards: &'a str,
    pub router: Mac,
    pub source: Ipv4Addr,
    /// Used in turn.
    pub destinations: &'a [Ipv4Addr],
}

pub struct Tester {
    program: XdpProgram,
    sender: Sender,
    router: Mac,
    source: Ipv4Addr,
    first_destination: Ipv4Addr,
    is_ipv6: bool,
    /// The outer headers of VXLAN, if it has any.
    wrapping: Vec<u8>,
}

/// The clock of `bpf_ktime_get_ns`, which `Instant` reads but does not reveal.
#[allow(unsafe_code)]
fn kernel_time() -> Duration {
    let mut now = libc::timespec { tv_sec: 0, tv_nsec: 0 };
    // SAFETY: `now` is valid for the call, which only writes to it.
    unsafe { libc::clock_gettime(libc::CLOCK_MONOTONIC, &mut now) };
    Duration::new(now.tv_sec as u64, now.tv_nsec as u32)
}

impl Tester {
    /// The router's port must have GRO on or an XDP program, or veth refuses what comes back.
    pub fn new(load: &Load<'_>) -> Result<Self> {
        let (program, sender) = (XdpProgram::load(include_str!("tester.c"))?, Sender::open(load.towards)?);
        let destinations = load.destinations.iter().cycle().take(DESTINATIONS);
        program.write("destinations", 0, &destinations.flat_map(Ipv4Addr::octets).collect::<Vec<_>>())?;
        (0..2).try_for_each(|entry| program.write("way_back", entry, &sender.index.to_ne_bytes()))?;
        Ok(Self {
            program,
            sender,
            router: load.router,
            source: load.source,
            first_destination: load.destinations[0],
            is_ipv6: false,
            wrapping: Vec::new(),
        })
    }

    /// What stands for an address of the load in IPv6: 240.1.2.0 becomes fd00:f001:200::1.
    pub fn in_ipv6(address: Ipv4Addr) -> Ipv6Addr {
        Ipv6Addr::from(0xfd00 << 112 | u128::from(address.to_bits()) << 80 | 1)
    }

    /// Makes the load IPv6, whose frames are two bytes longer at the least, and are not timed.
    pub fn speak_ipv6(&mut self) {
        self.is_ipv6 = true;
    }

    /// Wraps the load, which must be 64-byte frames of IPv4, for the VXLAN device with this MAC address and ID.
    pub fn speak_vxlan(&mut self, [source, destination]: [Ipv4Addr; 2], device: Mac, id: u32) {
        let data = [[0x0800_0000, id << 8].map(u32::to_be_bytes).concat(), self.frame(64).0].concat();
        let outer = Datagram::udp(source, destination, (50_000, super::layers::VXLAN_PORT), &data);
        (self.wrapping, self.router) = (outer.frame(self.router, self.sender.mac).0[..WRAPPING].to_vec(), device);
    }

    /// Takes forwarded frames from this interface, which may be in another namespace.
    pub fn attach(&mut self, interface: &str) -> Result<()> {
        self.program.attach(interface)
    }

    /// The frames that have come through the router so far.
    pub fn forwarded(&self) -> Result<u64> {
        Ok(self.program.read("state")?[0])
    }

    /// Lets frames go round for `time` at most, whatever becomes of the caller.
    fn allow(&self, laps: Laps, time: Duration) -> Result<()> {
        let last_frame = self.forwarded()? + (time.as_secs_f64() * HIGHEST_RATE) as u64;
        let limits = [last_frame, (kernel_time() + time).as_nanos() as u64].map(u64::to_ne_bytes);
        let settings = [limits.as_flattened(), &(laps as u32).to_ne_bytes(), &self.router, &self.sender.mac].concat();
        let padding = vec![0; WRAPPING + 2 - self.wrapping.len()];
        let settings = [&settings[..], &self.source.octets(), &self.wrapping, &padding].concat();
        self.program.write("settings", 0, &settings)
    }

    /// Ends the load, and waits for the frames that are under way.
    fn stop(&self) -> Result<()> {
        self.allow(Laps::Endless, Duration::ZERO)?;
        loop {
            let before = self.forwarded()?;
            std::thread::sleep(Duration::from_millis(20));
            if self.forwarded()? == before {
                return Ok(());
            }
        }
    }

    /// `size` counts the frame check sequence, as RFC 2544 does.
    fn frame(&self, size: usize) -> Frame {
        let data = vec![0; size - FRAME_CHECK_SEQUENCE - HEADERS];
        if self.is_ipv6 {
            let [source, destination] = [self.source, self.first_destination].map(Self::in_ipv6);
            let packet =
                Ipv6Packet::udp(source, destination, (DISCARD_PORT, DISCARD_PORT), data.get(20..).unwrap_or_default());
            return packet.frame(self.router, self.sender.mac);
        }
        let datagram = Datagram::udp(self.source, self.first_destination, (DISCARD_PORT, DISCARD_PORT), &data);
        Frame([&self.wrapping[..], &datagram.frame(self.router, self.sender.mac).0].concat())
    }

    /// Whether a few frames, sent once, get through the router.
    pub fn gets_through(&self) -> Result<bool> {
        let before = self.forwarded()?;
        self.sender.offer(&vec![self.frame(64); 8]);
        self.stop()?;
        Ok(self.forwarded()? > before)
    }

    /// Keeps the router saturated with frames of the given sizes, and returns the frames a second
    /// that it forwards during `time`. The load runs on the CPU of the calling thread.
    pub fn saturate(&self, laps: Laps, sizes: &[usize], time: Duration) -> Result<f64> {
        const WARM_UP: Duration = Duration::from_millis(150);
        let trickle: Vec<_> = sizes.iter().cycle().take(48).map(|size| self.frame(*size)).collect();
        let replace_drops = |time: Duration, pause: Duration| {
            let end = Instant::now() + time;
            while Instant::now() < end {
                self.sender.offer(&trickle);
                std::thread::sleep(pause);
            }
        };
        self.allow(laps, time + Duration::from_secs(5))?;
        replace_drops(WARM_UP, Duration::from_millis(2));
        let (before, start) = (self.forwarded()?, Instant::now());
        replace_drops(time, Duration::from_millis(20));
        let rate = (self.forwarded()? - before) as f64 / start.elapsed().as_secs_f64();
        self.stop()?;
        Ok(rate)
    }

    /// Offers `rate` 64-byte frames a second, and times each from the tester back to the tester.
    /// The calling thread spins to space them. It cannot send millions a second, so it sends about
    /// `PACE`, and each makes as many laps as the rate needs.
    pub fn delays(&self, rate: f64, time: Duration) -> Result<Delays> {
        const PACE: f64 = 50_000.0;
        let laps = (rate / PACE).ceil().min(255.0);
        let gap = Duration::from_secs_f64(laps / rate);
        let mut frame = [self.frame(64)];
        frame[0].0[HEADERS + 8] = laps as u8;
        self.program.write("delays", 0, &vec![0; BUCKETS * 8])?;
        self.allow(Laps::Timed, time + Duration::from_secs(5))?;
        let start = kernel_time();
        let (mut due, mut now) = (start, start);
        while now < start + time {
            if now >= due {
                frame[0].0[HEADERS..HEADERS + 8].copy_from_slice(&(now.as_nanos() as u64).to_ne_bytes());
                self.sender.offer(&frame);
                // After an interruption, a burst to catch up would be a load of another kind.
                due = (due + gap).max(now);
            }
            now = kernel_time();
        }
        self.stop()?;
        let buckets = self.program.read("delays")?;
        let frames = buckets.iter().sum();
        ensure!(frames > 0, "no frame came through the router");
        Ok(Delays { buckets, frames })
    }
}

pub struct Delays {
    buckets: Vec<u64>,
    pub frames: u64,
}

impl Delays {
    /// The delay that this share of the frames did not exceed. The scale ends at 6.55 ms.
    pub fn quantile(&self, share: f64) -> Duration {
        let so_far = self.buckets.iter().scan(0, |sum, frames| {
            *sum += frames;
            Some(*sum)
        });
        BUCKET * (1 + so_far.take_while(|sum| (*sum as f64) < share * self.frames as f64).count() as u32)
    }
}
