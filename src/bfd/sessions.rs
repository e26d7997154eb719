//! A router's sessions, one for each neighbor that asks for it (RFC 5881 §3).

use super::{Session, State, Status, auth};
use crate::config::{BfdAuthentication, BfdConfig};
use crate::net::{Family, IfIndex, Time, earliest};
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;
use std::net::IpAddr;
use std::num::NonZeroU32;
use std::time::Duration;

/// A neighbor's interface and address.
pub type Peer = (IfIndex, IpAddr);

/// How one neighbor is to be watched.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Watch {
    /// Our address towards it.
    pub source: IpAddr,
    pub config: BfdConfig,
    pub point_to_point: bool,
    pub passive: bool,
    /// It is restarting gracefully, with our help.
    pub helped: bool,
}

/// The sessions that OSPF asks for.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Wanted {
    pub peers: BTreeMap<Peer, Watch>,
    /// By interface and family.
    pub keys: BTreeMap<(IfIndex, Family), BfdAuthentication>,
    /// OSPF has yet to hear its neighbors again, so the sessions of the last run stay too.
    pub is_restarting: bool,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Failure {
    pub peer: Peer,
    /// The neighbor sets the C bit, so a restart of its OSPF cannot be the cause.
    pub is_independent: bool,
}

/// A session that is up, as one run leaves it for the next.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct SavedSession {
    interface: u32,
    neighbor: IpAddr,
    source: IpAddr,
    point_to_point: bool,
    interval_ms: u32,
    multiplier: u8,
    discriminator: NonZeroU32,
    remote_discriminator: u32,
    /// That of the last packet, if they are authenticated.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    sequence: Option<u32>,
}

#[derive(Clone, Copy, PartialEq)]
enum Stage {
    Wanted,
    /// From the last run, and not yet asked for in this one.
    Inherited,
    /// It says AdminDown until this time.
    Ending(Time),
}

struct Entry {
    session: Session,
    watch: Watch,
    stage: Stage,
    sequences: Sequences,
}

/// What authentication keeps of a session (§6.8.1).
#[derive(Clone, Copy, Default)]
struct Sequences {
    sent: u32,
    /// With the time until which it is known.
    received: Option<(u32, Time)>,
    refusal: Option<&'static str>,
}

/// What the last run may have sent after it wrote its state: the answers to a few polls.
const SENT_UNRECORDED: u32 = 2;

pub struct Sessions {
    entries: BTreeMap<Peer, Entry>,
    last_discriminator: NonZeroU32,
    /// See [`Wanted::keys`].
    keys: BTreeMap<(IfIndex, Family), BfdAuthentication>,
}

impl SavedSession {
    /// `None` unless the neighbor has agreed to wait for the next run.
    pub fn new((interface, neighbor): Peer, watch: Watch, status: Status) -> Option<Self> {
        Some(Self {
            interface: interface.0,
            neighbor,
            source: watch.source,
            point_to_point: watch.point_to_point,
            interval_ms: watch.config.interval_ms,
            multiplier: watch.config.multiplier,
            discriminator: NonZeroU32::new(status.discriminator)?,
            remote_discriminator: status.remote_discriminator.filter(|_| status.absence_agreed)?,
            sequence: status.sequence,
        })
    }
}

impl Sessions {
    pub fn new(seed: u32) -> Self {
        Self {
            entries: BTreeMap::new(),
            keys: BTreeMap::new(),
            last_discriminator: NonZeroU32::MIN.saturating_add(seed >> 1),
        }
    }

    /// Takes over the sessions of the last run. Call it before [`Self::configure`].
    pub fn resume(&mut self, now: Time, saved: &[SavedSession]) {
        for saved in saved {
            let config = BfdConfig { interval_ms: saved.interval_ms.max(1), multiplier: saved.multiplier.max(1) };
            let watch = Watch {
                source: saved.source,
                config,
                point_to_point: saved.point_to_point,
                passive: false,
                helped: false,
            };
            let session = Session::resume(now, config, saved.discriminator, saved.remote_discriminator);
            let sequences =
                Sequences { sent: saved.sequence.unwrap_or(0).wrapping_add(SENT_UNRECORDED), ..Sequences::default() };
            self.entries.insert(
                (IfIndex(saved.interface), saved.neighbor),
                Entry { session, watch, stage: Stage::Inherited, sequences },
            );
            self.last_discriminator = self.last_discriminator.max(saved.discriminator);
        }
    }

    /// Starts, adjusts and ends sessions.
    pub fn configure(&mut self, now: Time, wanted: &Wanted) {
        // A session that is ending still needs those of its interface.
        let is_needed = |key: &(IfIndex, Family)| {
            let is_here = |(interface, address): &Peer| (*interface, Family::of(*address)) == *key;
            self.entries.keys().any(is_here) && !wanted.peers.keys().any(is_here)
        };
        self.keys.retain(|key, _| !wanted.keys.contains_key(key) && is_needed(key));
        self.keys.extend(wanted.keys.clone());
        for (&peer, &watch) in &wanted.peers {
            // On a point-to-point link it is the same neighbor, whatever its address now is.
            let key = if watch.point_to_point { self.on_point_to_point(peer).unwrap_or(peer) } else { peer };
            let running = self.entries.remove(&key).filter(|entry| !matches!(entry.stage, Stage::Ending(_)));
            let (mut session, sequences) = running.map(|entry| (entry.session, entry.sequences)).unwrap_or_else(|| {
                self.last_discriminator = self.last_discriminator.checked_add(1).unwrap_or(NonZeroU32::MIN);
                let sent = fastrand::Rng::with_seed(self.last_discriminator.get().into()).u32(..);
                (Session::new(watch.config, self.last_discriminator), Sequences { sent, ..Sequences::default() })
            });
            session.configure(watch.config);
            session.is_passive = watch.passive;
            self.entries.insert(peer, Entry { session, watch, stage: Stage::Wanted, sequences });
        }
        self.entries.retain(|peer, entry| match entry.stage {
            Stage::Wanted if wanted.peers.contains_key(peer) => true,
            Stage::Inherited if wanted.is_restarting => true,
            Stage::Ending(_) => true,
            _ if entry.session.state == State::Up => {
                entry.stage = Stage::Ending(now + entry.session.shut_down());
                true
            }
            // AdminDown would hide a failure from a neighbor that still hears us.
            _ => false,
        });
    }

    /// Asks every neighbor to keep its session up while this router is away for this long.
    pub fn announce_absence(&mut self, absence: Duration) {
        self.entries.values_mut().for_each(|entry| entry.session.announce_absence(absence));
    }

    pub fn statuses(&self) -> impl Iterator<Item = (Peer, Watch, Status)> {
        self.entries.iter().map(|(peer, Entry { session, watch, sequences, .. })| {
            let sequence = self.keys.contains_key(&(peer.0, Family::of(peer.1))).then_some(sequences.sent);
            (*peer, *watch, Status { refusal: sequences.refusal, sequence, ..session.status() })
        })
    }

    pub fn state(&self, peer: Peer) -> Option<State> {
        self.entries.get(&peer).map(|entry| entry.session.state)
    }

    /// The sessions on a peer's interface and in its family. Each family has its own (RFC 5881 §2).
    fn beside(&self, (interface, address): Peer) -> impl Iterator<Item = (&Peer, &Entry)> {
        let all = Family::of(address).default_prefix();
        self.entries.range((interface, all.network())..=(interface, all.broadcast()))
    }

    fn on_point_to_point(&self, peer: Peer) -> Option<Peer> {
        self.beside(peer).find(|(_, entry)| entry.watch.point_to_point).map(|(peer, _)| *peer)
    }

    /// Takes the payload of a UDP datagram that arrived with TTL 255.
    pub fn receive(&mut self, now: Time, sender: Peer, payload: &[u8]) {
        let Some(packet) = auth::unwrapped(payload) else { return };
        // §6.3, and RFC 5881 §6: the source address only counts for the first packets on a shared network.
        let peer = match packet.your_discriminator {
            0 => self.on_point_to_point(sender).or(Some(sender)),
            ours => self.beside(sender).find(|(_, entry)| entry.session.discriminator() == ours).map(|(peer, _)| *peer),
        };
        let Some(Entry { session, sequences, .. }) = peer.and_then(|peer| self.entries.get_mut(&peer)) else { return };
        let last = sequences.received.filter(|(_, until)| now < *until).map(|(sequence, _)| sequence);
        let verified = auth::verify(payload, &packet, self.keys.get(&(sender.0, Family::of(sender.1))), last);
        sequences.refusal = verified.err();
        if let Ok(sequence) = verified {
            session.receive(now, packet);
            sequences.received = sequence.map(|it| (it, now + session.detection_time().unwrap_or_default() * 2));
        }
    }

    /// Runs the timers, and returns the packets to send, each with its source address.
    pub fn poll(&mut self, now: Time) -> Vec<(Peer, IpAddr, Vec<u8>)> {
        let mut packets = Vec::new();
        self.entries.retain(|peer, Entry { session, watch, stage, sequences }| {
            let keys = self.keys.get(&(peer.0, Family::of(peer.1)));
            while let Some(packet) = session.poll(now) {
                let mut bytes = packet.encode();
                // The neighbor waits for the next run, which has to know the last sequence number.
                if keys.is_some() && session.status().absence_agreed && !packet.r#final {
                    continue;
                } else if let Some(keys) = keys {
                    sequences.sent = sequences.sent.wrapping_add(1);
                    auth::seal(&mut bytes, keys, sequences.sent);
                }
                packets.push((*peer, watch.source, bytes));
            }
            !matches!(stage, Stage::Ending(end) if *end <= now)
        });
        packets
    }

    /// The paths that have failed since the last call. The BFD of a neighbor that is restarting may fall
    /// silent with it, which is no failure unless it has set the C bit (RFC 5882 §4.3).
    pub fn take_failures(&mut self) -> Vec<Failure> {
        let failure = |(peer, Entry { session, watch, .. }): (&Peer, &mut Entry)| {
            let is_independent = session.remote_is_independent();
            (session.take_failure() && (is_independent || !watch.helped))
                .then_some(Failure { peer: *peer, is_independent })
        };
        self.entries.iter_mut().filter_map(failure).collect()
    }

    pub fn deadline(&self) -> Option<Time> {
        let end = |entry: &Entry| if let Stage::Ending(end) = entry.stage { Some(end) } else { None };
        earliest(self.entries.values().flat_map(|entry| [entry.session.deadline(), end(entry)]))
    }
}
