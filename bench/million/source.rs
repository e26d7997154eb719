//! A source of external LSAs that does next to no work: just enough OSPFv2 to be one router's neighbor.
//!
//! It is the master of the exchange and asks for nothing. Its LSAs are made before the clock starts.

use anyhow::{Result, ensure};
use crowfly::internals::config::MetricType;
use crowfly::internals::host::datagram::{self, DatagramSocket, Departure};
use crowfly::internals::net::datagram::IPV4_HEADER_LEN;
use crowfly::internals::net::{AreaId, Family, IfIndex, RouterId};
use crowfly::internals::ospf::auth::{self, AuthClock};
use crowfly::internals::ospf::wire::*;
use std::net::{Ipv4Addr, SocketAddr};
use std::os::fd::{AsFd, BorrowedFd};
use std::time::{Duration, Instant};

/// BIRD reads no hello while it calculates a million routes.
pub const DEAD_SECONDS: u16 = 60;
/// The router under test, and the two sources. Both advertise every prefix, and each holds the other's LSAs too.
const SUBJECT: RouterId = RouterId(0x0aff_0001);
const SOURCES: [RouterId; 2] = [RouterId(0x0aff_0002), RouterId(0x0aff_0003)];
const FIRST_PREFIX: u32 = 0xf000_0000;
/// For an MTU of 1,500.
const LSAS_PER_PACKET: usize = 40;
const HEADERS_PER_PACKET: usize = 72;
/// The LSAs that may be on their way. They fit in a socket of the default size, beside as many acknowledgments.
const WINDOW: usize = 1000;
/// BIRD holds its acknowledgments back for half of this.
const RETRANSMIT: Duration = Duration::from_secs(5);
const REOPEN: Duration = Duration::from_millis(20);
const OPENING: DescriptionFlags =
    DescriptionFlags(DescriptionFlags::INIT.0 | DescriptionFlags::MORE.0 | DescriptionFlags::MASTER.0);

fn address(source: usize) -> Ipv4Addr {
    Ipv4Addr::new(10, 0, source as u8, 2 + source as u8)
}

/// The two router-LSAs, and then both externals of each prefix.
pub struct Lsas(Vec<Lsa>);

impl Lsas {
    /// Each `edition` has the next sequence number and another metric.
    pub fn new(prefixes: u32, edition: i32, age: LsAge) -> Self {
        let (options, sequence) = (Options::EXTERNAL, SequenceNumber(SequenceNumber::INITIAL.0 + edition));
        let encode = |body| Lsa::encode_body(Version::Two, &body, options);
        let routers = [0, 1].map(|source| {
            let (link_type, id, data) = (LinkType::POINT_TO_POINT, SUBJECT.into(), address(source));
            let link = RouterLink { link_type, id, data, neighbor_interface: 0, metric: 10, other_metrics: Vec::new() };
            let body = encode(Body::Router(RouterLsa { flags: RouterFlags::BOUNDARY, links: vec![link] }));
            Lsa::new(Version::Two, LsaKey::router(SOURCES[source]), options, SequenceNumber::INITIAL, &body)
        });
        let metric = Cost(20 + edition as u32);
        let route = ExternalRoute { metric_type: MetricType::Two, metric, forwarding_address: None, tag: 0 };
        let about = About::Mask(Ipv4Addr::new(255, 255, 255, 0));
        let body = encode(Body::External(ExternalLsa { about, route, other_routes: Vec::new() }));
        let keys =
            (0..prefixes).flat_map(|it| SOURCES.map(|by| LsaKey::new(LsType::EXTERNAL, FIRST_PREFIX + (it << 8), by)));
        let externals = keys.map(|key| Lsa::new(Version::Two, key, options, sequence, &body).at_age(age));
        Self(routers.into_iter().chain(externals).collect())
    }

    fn place_of(&self, key: LsaKey) -> Option<usize> {
        let row =
            if key.ls_type == LsType::EXTERNAL { 1 + (key.id.wrapping_sub(FIRST_PREFIX) >> 8) as usize } else { 0 };
        Some(2 * row + SOURCES.iter().position(|id| *id == key.advertising_router)?).filter(|it| *it < self.0.len())
    }

    /// The place of the external that has this very header.
    fn place_of_instance(&self, header: &LsaHeader) -> Option<usize> {
        self.place_of(header.key).filter(|place| *place >= 2 && header.recency(&self.0[*place].header()).is_eq())
    }
}

/// The flooding of one edition.
#[derive(Default)]
struct Flood {
    /// The place of this source's next external to send.
    next: usize,
    acknowledged: usize,
    /// By place: one of ours was acknowledged, or one of the other source's was passed on to us.
    is_through: Vec<bool>,
    passed_on: usize,
}

pub struct Source {
    number: usize,
    socket: DatagramSocket,
    interface: IfIndex,
    _membership: socket2::Socket,
    /// The Database Description that awaits its answer, and how many LSAs have been described.
    description: Option<Description>,
    described: usize,
    has_heard: bool,
    flood: Flood,
    last_hello: Instant,
    /// When it was last asked for an LSA, described one, or was sent one that it awaited.
    pub last_busy: Instant,
    last_progress: Instant,
    /// How often it has waited in vain, and so may have held the router up.
    pub stalls: u32,
}

impl Source {
    /// Call it in the source's namespace.
    pub fn open(number: usize) -> Result<Self> {
        let (interface, now) =
            (IfIndex(nix::net::if_::if_nametoindex(format!("eth{number}").as_str())?), Instant::now());
        Ok(Self {
            number,
            socket: DatagramSocket::ospf(Family::Ipv4, None)?,
            interface,
            _membership: datagram::join(interface, [all_spf_routers(Family::Ipv4), all_d_routers(Family::Ipv4)])?,
            description: None,
            described: 0,
            has_heard: false,
            flood: Flood::default(),
            last_hello: now,
            last_busy: now,
            last_progress: now,
            stalls: 0,
        })
    }

    pub fn socket(&self) -> BorrowedFd<'_> {
        self.socket.as_fd()
    }

    /// Starts to flood its own externals among `lsas`, and to expect the other source's from the router.
    pub fn flood(&mut self, lsas: &Lsas) {
        let (next, count) = (2 + self.number, lsas.0.len());
        self.flood = Flood { next, is_through: vec![false; count], ..Flood::default() };
    }

    pub fn is_done(&self) -> bool {
        self.has_heard
            && self.description.is_none()
            && self.passed_on() >= (self.flood.is_through.len() / 2).saturating_sub(1)
    }

    /// How many of the other source's externals have come from the router.
    pub fn passed_on(&self) -> usize {
        self.flood.passed_on
    }

    /// A packet that cannot be sent is lost, as on a wire.
    fn send(&self, packet: Packet) {
        let origin =
            Origin { version: Version::Two, router_id: SOURCES[self.number], area: AreaId::BACKBONE, instance_id: 0 };
        let mut bytes = packet.encode(origin);
        auth::seal(&mut bytes, None, AuthClock::default());
        let (source, destination) = (address(self.number).into(), SocketAddr::new(all_spf_routers(Family::Ipv4), 0));
        let _ = self.socket.send(&Departure {
            interface: self.interface,
            source,
            destination,
            ttl: 1,
            routed: false,
            bytes: &bytes,
        });
    }

    fn send_lsas(&self, lsas: &Lsas, places: &[usize]) {
        for places in places.chunks(LSAS_PER_PACKET) {
            self.send(Packet::Update(places.iter().map(|place| lsas.0[*place].clone()).collect()));
        }
    }

    fn send_hello(&mut self) {
        self.last_hello = Instant::now();
        self.send(Packet::Hello(Hello {
            mask: Ipv4Addr::new(255, 255, 255, 0),
            interface_id: 0,
            hello_interval: 1,
            options: Options::EXTERNAL,
            priority: 1,
            dead_interval: DEAD_SECONDS.into(),
            designated: None,
            backup: None,
            neighbors: vec![SUBJECT],
        }));
    }

    fn describe(&mut self, flags: DescriptionFlags, sequence: u32, headers: Vec<LsaHeader>) {
        self.description = Some(Description { mtu: 1500, options: Options::EXTERNAL, flags, sequence, headers });
        self.send_description();
    }

    fn send_description(&self) {
        self.description.iter().for_each(|description| self.send(Packet::Description(description.clone())));
    }

    fn receive_description(&mut self, lsas: &Lsas, answer: &Description) -> Result<()> {
        let is_opening = answer.flags.has(DescriptionFlags::INIT);
        ensure!(!is_opening || self.described <= HEADERS_PER_PACKET, "the router has dropped its adjacency");
        let Some(sent) = &self.description else { return Ok(()) };
        if is_opening || answer.sequence != sent.sequence {
            is_opening.then(|| self.send_description());
        } else if [sent.flags, answer.flags].iter().any(|flags| flags.has(DescriptionFlags::MORE)) {
            let headers = Vec::from_iter(lsas.0[self.described..].iter().take(HEADERS_PER_PACKET).map(Lsa::header));
            self.described += headers.len();
            let flags = DescriptionFlags::MASTER.with(DescriptionFlags::MORE, self.described < lsas.0.len());
            self.describe(flags, answer.sequence + 1, headers);
            (self.last_busy, self.last_progress) = (Instant::now(), Instant::now());
        } else {
            self.description = None;
        }
        Ok(())
    }

    /// Returns how many of these instances were not known to be through.
    fn note_through(&mut self, lsas: &Lsas, headers: &[LsaHeader]) -> usize {
        let places = headers.iter().filter_map(|header| lsas.place_of_instance(header));
        let is_new =
            |place: &usize| self.flood.is_through.get_mut(*place).is_some_and(|it| !std::mem::replace(it, true));
        places.filter(is_new).count()
    }

    fn receive(&mut self, lsas: &Lsas, packet: Packet) -> Result<()> {
        match packet {
            Packet::Hello(_) if !std::mem::replace(&mut self.has_heard, true) => {
                self.send_hello();
                self.describe(OPENING, 1, Vec::new());
            }
            Packet::Hello(_) => {}
            Packet::Description(answer) => self.receive_description(lsas, &answer)?,
            Packet::Request(keys) => {
                self.send_lsas(lsas, &Vec::from_iter(keys.into_iter().filter_map(|key| lsas.place_of(key))));
                self.last_busy = Instant::now();
            }
            Packet::Update(update) => {
                let headers = Vec::from_iter(update.iter().map(Lsa::header));
                if let new @ 1.. = self.note_through(lsas, &headers) {
                    (self.flood.passed_on, self.last_busy) = (self.flood.passed_on + new, Instant::now());
                }
                self.send(Packet::Acknowledgment(headers));
            }
            Packet::Acknowledgment(headers) => {
                self.flood.acknowledged += self.note_through(lsas, &headers);
                self.last_progress = Instant::now();
            }
        }
        Ok(())
    }

    /// Answers what has arrived, and sends what is due. The router has taken an LSA once it has acknowledged it or
    /// `passed_on` to the other source, so a router that delays its acknowledgments is not held up.
    pub fn turn(&mut self, lsas: &Lsas, passed_on: usize) -> Result<()> {
        let mut buffer = [0; 2048];
        while let Some(arrival) = self.socket.receive(&mut buffer) {
            self.receive(lsas, Envelope::parse(Family::Ipv4, &arrival.bytes[IPV4_HEADER_LEN..])?.packet()?)?;
        }
        if self.last_hello.elapsed() >= Duration::from_secs(1) {
            self.send_hello();
        }
        // BIRD ignores an opening packet that comes too soon after the hello.
        if self.described == 0 && self.last_progress.elapsed() >= REOPEN {
            self.last_progress = Instant::now();
            self.send_description();
        }
        while self.flood.next / 2 <= self.flood.acknowledged.max(passed_on) + WINDOW
            && self.flood.next < self.flood.is_through.len()
        {
            let places = Vec::from_iter((self.flood.next..lsas.0.len()).step_by(2).take(LSAS_PER_PACKET));
            self.send_lsas(lsas, &places);
            self.flood.next += 2 * places.len();
            self.last_progress = Instant::now();
        }
        if self.last_progress.elapsed() >= RETRANSMIT {
            self.last_progress = Instant::now();
            let is_waiting = self.description.is_some() || passed_on < (self.flood.next / 2).saturating_sub(1);
            self.stalls += u32::from(is_waiting);
            self.send_description();
            let sent = (2 + self.number..self.flood.next).step_by(2);
            self.send_lsas(lsas, &Vec::from_iter(sent.filter(|place| !self.flood.is_through[*place]).take(WINDOW)));
        }
        Ok(())
    }
}
