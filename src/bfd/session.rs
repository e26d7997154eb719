//! One session: its state machine (§6.8.6) and timers (§6.8.2 to §6.8.4, §6.8.7).

use super::{Packet, State};
use crate::config::BfdConfig;
use crate::net::{Time, earliest};
use std::num::NonZeroU32;
use std::time::Duration;

/// §6.8.3: the fastest that a session sends until it is up.
const SLOW: Duration = Duration::from_secs(1);

const DETECTION_TIME_EXPIRED: u8 = 1;
const NEIGHBOR_SIGNALED_DOWN: u8 = 3;
const ADMINISTRATIVELY_DOWN: u8 = 7;

#[derive(Clone, Debug)]
pub struct Session {
    pub state: State,
    config: BfdConfig,
    discriminator: u32,
    diagnostic: u8,
    /// The last packet accepted, until a detection time passes without one.
    remote: Option<Packet>,
    last_received: Time,
    /// What we send at and expect until the running poll sequence ends.
    polling: Option<(Duration, Duration)>,
    last_sent: Option<Time>,
    /// This much of the interval passes before the next packet, in percent.
    jitter: u32,
    owes_final: bool,
    failed: bool,
    /// The C bit of the last packet accepted.
    remote_is_independent: bool,
    /// How long the neighbor is asked to bear our silence, once this router is about to restart.
    absence: Option<Duration>,
    /// Taken over from an earlier run, and the neighbor has not yet said that it is still up.
    unconfirmed: bool,
    /// §6.1: it sends only while it hears the neighbor.
    pub is_passive: bool,
    random: fastrand::Rng,
}

/// What can be seen of a session from outside.
#[derive(Clone, Copy, Debug)]
pub struct Status {
    pub state: State,
    pub remote_state: Option<State>,
    pub discriminator: u32,
    pub remote_discriminator: Option<u32>,
    pub transmit_interval: Duration,
    pub detection_time: Option<Duration>,
    /// Why the session last left the state Up or Init.
    pub diagnostic: Option<&'static str>,
    /// The neighbor has agreed to the timers of [`Session::announce_absence`].
    pub absence_agreed: bool,
    /// Why its last packet has failed authentication.
    pub refusal: Option<&'static str>,
    /// That of our last packet, if they are authenticated.
    pub sequence: Option<u32>,
}

impl Session {
    pub fn new(config: BfdConfig, discriminator: NonZeroU32) -> Self {
        Self {
            state: State::Down,
            config,
            discriminator: discriminator.get(),
            diagnostic: 0,
            remote: None,
            last_received: Time::START,
            polling: None,
            last_sent: None,
            jitter: 100,
            owes_final: false,
            failed: false,
            remote_is_independent: false,
            absence: None,
            unconfirmed: false,
            is_passive: false,
            random: fastrand::Rng::with_seed(discriminator.get().into()),
        }
    }

    /// Continues a session that an earlier run left up, and polls to bring its timers back to `config`.
    pub fn resume(now: Time, config: BfdConfig, discriminator: NonZeroU32, remote_discriminator: u32) -> Self {
        let mut session =
            Self { state: State::Up, last_received: now, unconfirmed: true, ..Self::new(config, discriminator) };
        let interval = session.interval();
        session.polling = Some((interval, interval));
        // A stand-in for the neighbor's last packet, until its next one comes.
        session.remote = Some(Packet {
            my_discriminator: remote_discriminator,
            desired_min_tx: interval.max(SLOW),
            ..session.packet(false)
        });
        session
    }

    /// Makes the neighbor's detection time at least `absence`, so that the session outlasts a restart of this
    /// router (RFC 5882 §4.3.2.2). Packets go on at their usual pace for as long as this process runs.
    pub fn announce_absence(&mut self, absence: Duration) {
        self.absence = Some(absence);
        if self.state == State::Up {
            self.polling.get_or_insert((self.interval(), self.interval()));
            self.last_sent = None;
        }
    }

    pub fn status(&self) -> Status {
        Status {
            state: self.state,
            remote_state: self.remote.map(|remote| remote.state),
            discriminator: self.discriminator,
            remote_discriminator: self.remote.map(|remote| remote.my_discriminator),
            transmit_interval: self.transmit_interval(),
            detection_time: self.detection_time(),
            diagnostic: match self.diagnostic {
                DETECTION_TIME_EXPIRED => Some("the detection time passed without a packet"),
                NEIGHBOR_SIGNALED_DOWN => Some("the neighbor took the session down"),
                ADMINISTRATIVELY_DOWN => Some("the session is no longer wanted"),
                _ => None,
            },
            absence_agreed: self.state == State::Up && self.absence.is_some() && self.polling.is_none(),
            refusal: None,
            sequence: None,
        }
    }

    pub fn discriminator(&self) -> u32 {
        self.discriminator
    }

    /// Whether the neighbor's BFD goes on while its OSPF restarts.
    pub fn remote_is_independent(&self) -> bool {
        self.remote_is_independent
    }

    pub fn configure(&mut self, config: BfdConfig) {
        if config.interval_ms != self.config.interval_ms && self.state == State::Up {
            self.polling.get_or_insert((self.interval(), self.interval()));
        }
        self.config = config;
    }

    /// Tells the neighbor that the silence to come is no failure. Returns for how long to go on saying so:
    /// the neighbor's detection time (§6.8.16).
    pub fn shut_down(&mut self) -> Duration {
        let detection_time = self.transmit_interval() * self.config.multiplier.into();
        self.change(State::AdminDown, ADMINISTRATIVELY_DOWN);
        detection_time
    }

    /// Whether the path has failed since the last call.
    pub fn take_failure(&mut self) -> bool {
        std::mem::take(&mut self.failed)
    }

    fn interval(&self) -> Duration {
        Duration::from_millis(self.config.interval_ms.into())
    }

    fn desired_min_tx(&self) -> Duration {
        let stretched = self.absence.unwrap_or_default() / self.config.multiplier.into();
        self.interval().max(if self.state == State::Up { stretched } else { SLOW })
    }

    /// Before jitter. A session that is shutting down keeps its pace, or a neighbor that missed the
    /// first AdminDown would time out before the second.
    fn transmit_interval(&self) -> Duration {
        let ours = match self.state {
            State::Up | State::AdminDown => self.interval(),
            State::Down | State::Init => self.desired_min_tx(),
        };
        let ours = self.polling.map_or(ours, |(before, _)| before.min(ours));
        ours.max(self.remote.map_or(Duration::ZERO, |remote| remote.required_min_rx))
    }

    pub fn detection_time(&self) -> Option<Duration> {
        let expected = self.polling.map_or(self.interval(), |(_, before)| before.max(self.interval()));
        self.remote.map(|remote| expected.max(remote.desired_min_tx) * remote.multiplier.into())
    }

    fn next_send(&self) -> Option<Time> {
        (!self.is_passive || self.remote.is_some()).then_some(())?;
        let Some(last) = self.last_sent else { return Some(Time::START) };
        let wants_silence = self.remote.is_some_and(|remote| {
            let is_steady = (self.state, remote.state) == (State::Up, State::Up) && self.polling.is_none();
            remote.required_min_rx.is_zero() || (remote.demand && is_steady)
        });
        (!wants_silence).then(|| last + self.transmit_interval() * self.jitter / 100)
    }

    pub fn deadline(&self) -> Option<Time> {
        earliest([
            self.next_send(),
            self.detection_time().map(|time| self.last_received + time),
            self.owes_final.then_some(Time::START),
        ])
    }

    fn change(&mut self, state: State, diagnostic: u8) {
        let before = self.desired_min_tx();
        (self.state, self.diagnostic) = (state, diagnostic);
        self.polling = (state == State::Up && before != self.desired_min_tx()).then_some((before, self.interval()));
        // §6.8.7 lets news go out between the periodic packets.
        self.last_sent = None;
    }

    /// Takes a packet that came from the session's neighbor.
    pub fn receive(&mut self, now: Time, packet: Packet) {
        if ![0, self.discriminator].contains(&packet.your_discriminator) || self.state == State::AdminDown {
            return;
        }
        (self.remote, self.last_received) = (Some(packet), now);
        self.remote_is_independent = packet.independent;
        let was_confirmed = !std::mem::take(&mut self.unconfirmed);
        self.polling.take_if(|_| packet.r#final);
        self.owes_final |= packet.poll;
        match (self.state, packet.state) {
            (State::Init | State::Up, State::AdminDown) => self.change(State::Down, NEIGHBOR_SIGNALED_DOWN),
            (State::Down, State::Down) => self.change(State::Init, self.diagnostic),
            (State::Down, State::Init) | (State::Init, State::Init | State::Up) => self.change(State::Up, 0),
            (State::Up, State::Down) => {
                self.failed = was_confirmed;
                self.change(State::Down, NEIGHBOR_SIGNALED_DOWN);
            }
            _ => {}
        }
    }

    /// Runs the timers. Call it until it returns no packet.
    pub fn poll(&mut self, now: Time) -> Option<Packet> {
        if self.detection_time().is_some_and(|time| self.last_received + time <= now) {
            self.remote = None;
            self.failed |= self.state == State::Up && !std::mem::take(&mut self.unconfirmed);
            if matches!(self.state, State::Init | State::Up) {
                self.change(State::Down, DETECTION_TIME_EXPIRED);
            }
        }
        let r#final = std::mem::take(&mut self.owes_final);
        if !r#final {
            self.next_send().filter(|at| *at <= now)?;
            (self.last_sent, self.jitter) = (Some(now), self.random.u32(75..=100));
        }
        Some(self.packet(r#final))
    }

    fn packet(&self, r#final: bool) -> Packet {
        Packet {
            diagnostic: self.diagnostic,
            state: self.state,
            poll: self.polling.is_some() && !r#final,
            r#final,
            independent: false,
            demand: false,
            multiplier: self.config.multiplier,
            my_discriminator: self.discriminator,
            your_discriminator: self.remote.map_or(0, |remote| remote.my_discriminator),
            desired_min_tx: self.desired_min_tx(),
            required_min_rx: self.interval(),
        }
    }
}
