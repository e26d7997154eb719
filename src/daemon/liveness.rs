//! The BFD thread (RFC 5881). It does nothing else, so its timers wait for nothing.

use super::clock::Clock;
use super::fib_writer::FibWriter;
use super::mailbox::{self, Event, Events, Mailbox, lock};
use crate::bfd::{Packet, Session, State};
use crate::config::BfdConfig;
use crate::host::datagram::{DatagramSocket, Departure};
use crate::net::{IfIndex, Time, earliest};
use std::collections::BTreeMap;
use std::net::{Ipv4Addr, SocketAddrV4};
use std::num::NonZeroU32;
use std::os::fd::AsFd;
use std::sync::{Arc, Mutex};
use std::time::Duration;

const PORT: u16 = 3784;
/// §5: only a neighbour on the link can send a packet that arrives with this.
const TTL: u8 = 255;
/// A failed gateway is avoided until its session is up again, or until the routes have long moved.
const AVOIDANCE: Duration = Duration::from_secs(5);

pub type Key = (IfIndex, Ipv4Addr);
/// Each neighbour with our address towards it.
pub type Peers = BTreeMap<Key, (Ipv4Addr, BfdConfig)>;

pub struct Liveness {
    mailbox: Arc<Mailbox<Peers>>,
    states: Arc<Mutex<BTreeMap<Key, State>>>,
    peers: Peers,
}

impl Liveness {
    pub fn start(clock: Clock, fib: Arc<FibWriter>, events: Events) -> std::io::Result<Self> {
        let liveness = Self { mailbox: Mailbox::new()?, states: Arc::default(), peers: Peers::new() };
        let (mailbox, states) = (liveness.mailbox.clone(), liveness.states.clone());
        let mut thread =
            Thread { clock, fib, events, sockets: None, sessions: BTreeMap::new(), avoided: BTreeMap::new() };
        mailbox::spawn("bfd", move || {
            loop {
                mailbox.take().into_iter().for_each(|peers| thread.set_peers(&peers));
                let deadline = thread.turn();
                *lock(&states) = thread.sessions.iter().map(|(key, (_, session))| (*key, session.state)).collect();
                let sockets = thread.sockets.iter().map(|(receiving, _)| receiving.as_fd());
                mailbox::wait(sockets.chain([mailbox.as_fd()]), deadline.map(|deadline| deadline - clock.now()));
            }
        })?;
        Ok(liveness)
    }

    pub fn set_peers(&mut self, peers: Peers) {
        if peers != self.peers {
            self.mailbox.send(peers.clone());
            self.peers = peers;
        }
    }

    pub fn state(&self, key: Key) -> Option<State> {
        lock(&self.states).get(&key).copied()
    }
}

struct Thread {
    clock: Clock,
    fib: Arc<FibWriter>,
    events: Events,
    /// To receive and to send. Opened for the first session, as another daemon may want the port otherwise.
    sockets: Option<(DatagramSocket, DatagramSocket)>,
    sessions: BTreeMap<Key, (Ipv4Addr, Session)>,
    avoided: BTreeMap<Key, Time>,
}

fn open_sockets() -> std::io::Result<(DatagramSocket, DatagramSocket)> {
    // §4 gives the range of source ports.
    let sending = (0..100).find_map(|_| DatagramSocket::udp(fastrand::u16(49_152..)).ok());
    Ok((DatagramSocket::udp(PORT)?, sending.ok_or(std::io::ErrorKind::AddrInUse)?))
}

impl Thread {
    fn set_peers(&mut self, peers: &Peers) {
        if self.sockets.is_none() && !peers.is_empty() {
            let warn =
                |error: &_| tracing::warn!("BFD cannot use UDP port {PORT} ({error}): stop the other BFD daemon");
            self.sockets = open_sockets().inspect_err(warn).ok();
        }
        for (key, (source, mut session)) in
            Vec::from_iter(self.sessions.extract_if(.., |key, _| !peers.contains_key(key)))
        {
            session.shut_down();
            send(self.sockets.as_ref(), key, source, &mut session, self.clock.now());
        }
        for (key, (source, config)) in peers {
            let new =
                || (*source, Session::new(*config, NonZeroU32::new(fastrand::u32(..)).unwrap_or(NonZeroU32::MIN)));
            let (own, session) = self.sessions.entry(*key).or_insert_with(new);
            *own = *source;
            session.configure(*config);
        }
    }

    fn turn(&mut self) -> Option<Time> {
        // Read before the socket, so that a packet which came in time is never taken for silence.
        let (now, mut buffer) = (self.clock.now(), [0; 256]);
        for _ in 0..4096 {
            let Some(arrival) = self.sockets.as_ref().and_then(|(receiving, _)| receiving.receive(&mut buffer)) else {
                break;
            };
            if let Some((_, session)) = self.sessions.get_mut(&(arrival.interface, arrival.source))
                && let Some(packet) = Packet::parse(arrival.bytes).filter(|_| arrival.ttl == TTL)
            {
                session.receive(now, packet);
            }
        }
        for (&(interface, address), (source, session)) in &mut self.sessions {
            send(self.sockets.as_ref(), (interface, address), *source, session, now);
            if session.take_failure() {
                self.fib.set_failed(interface, Some(address), true);
                self.avoided.insert((interface, address), now + AVOIDANCE);
                self.events.send(Event::BfdDown(interface, address));
            }
        }
        let is_up = |key: &Key| self.sessions.get(key).is_some_and(|(_, session)| session.state == State::Up);
        for ((interface, address), _) in self.avoided.extract_if(.., |key, until| *until <= now || is_up(key)) {
            self.fib.set_failed(interface, Some(address), false);
        }
        earliest(
            self.sessions
                .values()
                .map(|(_, session)| session.deadline())
                .chain(self.avoided.values().copied().map(Some)),
        )
    }
}

fn send(
    sockets: Option<&(DatagramSocket, DatagramSocket)>,
    (interface, address): Key,
    source: Ipv4Addr,
    session: &mut Session,
    now: Time,
) {
    while let Some(packet) = session.poll(now) {
        let (destination, bytes) = (SocketAddrV4::new(address, PORT), &packet.encode());
        // A packet that cannot be sent is one that was lost, which is what the neighbour is there to notice.
        let _ = sockets.map(|(_, sending)| {
            sending.send(&Departure { interface, source, destination, ttl: TTL, routed: false, bytes })
        });
    }
}
