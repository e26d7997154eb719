//! One session: its state machine (§6.8.6) and timers (§6.8.2 to §6.8.4, §6.8.7).

use super::{Packet, State};
use crate::config::BfdConfig;
use crate::net::{Time, earliest};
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
    random: fastrand::Rng,
}

impl Session {
    pub fn new(config: BfdConfig, discriminator: std::num::NonZeroU32) -> Self {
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
            random: fastrand::Rng::with_seed(discriminator.get().into()),
        }
    }

    pub fn configure(&mut self, config: BfdConfig) {
        if config.interval_ms != self.config.interval_ms && self.state == State::Up {
            self.polling.get_or_insert((self.interval(), self.interval()));
        }
        self.config = config;
    }

    /// Tells the neighbour that the silence to come is no failure.
    pub fn shut_down(&mut self) {
        self.change(State::AdminDown, ADMINISTRATIVELY_DOWN);
    }

    /// Whether the path has failed since the last call.
    pub fn take_failure(&mut self) -> bool {
        std::mem::take(&mut self.failed)
    }

    fn interval(&self) -> Duration {
        Duration::from_millis(self.config.interval_ms.into())
    }

    fn desired_min_tx(&self) -> Duration {
        if self.state == State::Up { self.interval() } else { self.interval().max(SLOW) }
    }

    pub fn detection_time(&self) -> Option<Duration> {
        let expected = self.polling.map_or(self.interval(), |(_, before)| before.max(self.interval()));
        self.remote.map(|remote| expected.max(remote.desired_min_tx) * remote.multiplier.into())
    }

    fn next_send(&self) -> Option<Time> {
        let Some(last) = self.last_sent else { return Some(Time::START) };
        let ours = self.polling.map_or(self.desired_min_tx(), |(before, _)| before.min(self.desired_min_tx()));
        let interval = match self.remote {
            Some(remote) if remote.required_min_rx.is_zero() => return None,
            Some(remote)
                if remote.demand && (self.state, remote.state) == (State::Up, State::Up) && self.polling.is_none() =>
            {
                return None;
            }
            remote => ours.max(remote.map_or(Duration::ZERO, |remote| remote.required_min_rx)),
        };
        Some(last + interval * self.jitter / 100)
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

    /// Takes a packet that came from the session's neighbour.
    pub fn receive(&mut self, now: Time, packet: Packet) {
        if ![0, self.discriminator].contains(&packet.your_discriminator) || self.state == State::AdminDown {
            return;
        }
        (self.remote, self.last_received) = (Some(packet), now);
        self.polling.take_if(|_| packet.r#final);
        self.owes_final |= packet.poll;
        match (self.state, packet.state) {
            (State::Init | State::Up, State::AdminDown) => self.change(State::Down, NEIGHBOR_SIGNALED_DOWN),
            (State::Down, State::Down) => self.change(State::Init, self.diagnostic),
            (State::Down, State::Init) | (State::Init, State::Init | State::Up) => self.change(State::Up, 0),
            (State::Up, State::Down) => {
                self.failed = true;
                self.change(State::Down, NEIGHBOR_SIGNALED_DOWN);
            }
            _ => {}
        }
    }

    /// Runs the timers. Call it until it returns no packet.
    pub fn poll(&mut self, now: Time) -> Option<Packet> {
        if self.detection_time().is_some_and(|time| self.last_received + time <= now) {
            self.remote = None;
            self.failed |= self.state == State::Up;
            if matches!(self.state, State::Init | State::Up) {
                self.change(State::Down, DETECTION_TIME_EXPIRED);
            }
        }
        let r#final = std::mem::take(&mut self.owes_final);
        if !r#final {
            self.next_send().filter(|at| *at <= now)?;
            (self.last_sent, self.jitter) = (Some(now), self.random.u32(75..=100));
        }
        Some(Packet {
            diagnostic: self.diagnostic,
            state: self.state,
            poll: self.polling.is_some() && !r#final,
            r#final,
            demand: false,
            multiplier: self.config.multiplier,
            my_discriminator: self.discriminator,
            your_discriminator: self.remote.map_or(0, |remote| remote.my_discriminator),
            desired_min_tx: self.desired_min_tx(),
            required_min_rx: self.interval(),
        })
    }
}
