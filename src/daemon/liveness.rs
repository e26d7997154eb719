//! The BFD thread (RFC 5881). It does nothing else, so its timers wait for nothing.

use super::clock::Clock;
use super::fib_writer::FibWriter;
use super::mailbox::{self, Event, Events, Mailbox, lock};
use crate::bfd::{Packet, Peer, Sessions, State};
use crate::config::BfdConfig;
use crate::host::datagram::{DatagramSocket, Departure};
use crate::net::{Time, earliest};
use std::collections::BTreeMap;
use std::net::{Ipv4Addr, SocketAddrV4};
use std::os::fd::AsFd;
use std::sync::{Arc, Mutex};
use std::time::Duration;

const PORT: u16 = 3784;
/// §5: only a neighbour on the link can send a packet that arrives with this.
const TTL: u8 = 255;
/// A failed gateway is avoided until its session is up again, or until the routes have long moved.
const AVOIDANCE: Duration = Duration::from_secs(5);

/// Each neighbour with our address towards it.
pub type Peers = BTreeMap<Peer, (Ipv4Addr, BfdConfig)>;

pub struct Liveness {
    mailbox: Arc<Mailbox<Peers>>,
    states: Arc<Mutex<BTreeMap<Peer, State>>>,
    peers: Peers,
}

impl Liveness {
    pub fn start(clock: Clock, fib: Arc<FibWriter>, events: Events) -> std::io::Result<Self> {
        let liveness = Self { mailbox: Mailbox::new()?, states: Arc::default(), peers: Peers::new() };
        let (mailbox, states) = (liveness.mailbox.clone(), liveness.states.clone());
        let mut thread = Thread {
            clock,
            fib,
            events,
            sockets: None,
            peers: Peers::new(),
            sessions: Sessions::new(fastrand::u32(..)),
            avoided: BTreeMap::new(),
        };
        mailbox::spawn("bfd", move || {
            loop {
                mailbox.take().into_iter().for_each(|peers| thread.set_peers(peers));
                let deadline = thread.turn();
                *lock(&states) = thread.peers.keys().filter_map(|peer| Some((*peer, thread.state(*peer)?))).collect();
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

    pub fn state(&self, key: Peer) -> Option<State> {
        lock(&self.states).get(&key).copied()
    }
}

struct Thread {
    clock: Clock,
    fib: Arc<FibWriter>,
    events: Events,
    /// To receive and to send. Opened for the first session, as another daemon may want the port otherwise.
    sockets: Option<(DatagramSocket, DatagramSocket)>,
    peers: Peers,
    sessions: Sessions,
    avoided: BTreeMap<Peer, Time>,
}

fn open_sockets() -> std::io::Result<(DatagramSocket, DatagramSocket)> {
    // §4 gives the range of source ports.
    let sending = (0..100).find_map(|_| DatagramSocket::udp(fastrand::u16(49_152..)).ok());
    Ok((DatagramSocket::udp(PORT)?, sending.ok_or(std::io::ErrorKind::AddrInUse)?))
}

impl Thread {
    fn set_peers(&mut self, peers: Peers) {
        if self.sockets.is_none() && !peers.is_empty() {
            let warn =
                |error: &_| tracing::warn!("BFD cannot use UDP port {PORT} ({error}): stop the other BFD daemon");
            self.sockets = open_sockets().inspect_err(warn).ok();
        }
        let wanted = peers.iter().map(|(peer, (_, config))| (*peer, *config)).collect();
        let last_words = self.sessions.configure(self.clock.now(), &wanted);
        self.send(last_words);
        self.peers = peers;
    }

    fn state(&self, peer: Peer) -> Option<State> {
        self.sessions.get(peer).map(|session| session.state)
    }

    fn turn(&mut self) -> Option<Time> {
        // Read before the socket, so that a packet which came in time is never taken for silence.
        let (now, mut buffer) = (self.clock.now(), [0; 256]);
        for _ in 0..4096 {
            let Some(arrival) = self.sockets.as_ref().and_then(|(receiving, _)| receiving.receive(&mut buffer)) else {
                break;
            };
            if arrival.ttl == TTL {
                self.sessions.receive(now, (arrival.interface, arrival.source), arrival.bytes);
            }
        }
        let packets = self.sessions.poll(now);
        self.send(packets);
        for peer in self.sessions.take_failures() {
            self.fib.set_failed(peer.0, Some(peer.1), true);
            self.avoided.insert(peer, now + AVOIDANCE);
            self.events.send(Event::BfdDown(peer));
        }
        for (peer, until) in self.avoided.clone() {
            if until <= now || self.state(peer) == Some(State::Up) {
                self.fib.set_failed(peer.0, Some(peer.1), false);
                self.avoided.remove(&peer);
                // The control thread passes it on to the kernel's routes.
                self.events.bell.notify_one();
            }
        }
        earliest([self.sessions.deadline(), self.avoided.values().copied().min()])
    }

    /// A packet that cannot be sent is one that was lost, which the neighbour is there to notice.
    fn send(&self, packets: Vec<(Peer, Packet)>) {
        for (peer, packet) in packets {
            let Some(((_, socket), &(source, _))) = self.sockets.as_ref().zip(self.peers.get(&peer)) else { continue };
            let (destination, bytes) = (SocketAddrV4::new(peer.1, PORT), &packet.encode());
            let _ = socket.send(&Departure { interface: peer.0, source, destination, ttl: TTL, routed: false, bytes });
        }
    }
}
