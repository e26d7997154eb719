//! The kernel's PPPoE sessions, and which PPP interface each belongs to.
//!
//! The kernel does not say that. But it shows a packet that leaves by the interface, and then the same in the session's frame.

use crate::net::{IfIndex, MacAddr};
use nix::sys::socket::{LinkAddr, recvfrom};
use socket2::{Domain, Protocol, SockFilter, Socket, Type};
use std::collections::VecDeque;
use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};

/// With PPP's protocol.
const HEADER: usize = 8;
/// So much of a packet is compared.
const COMPARED: usize = 128;
/// Other CPUs can send between the two sightings.
const REMEMBERED: usize = 64;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Session {
    pub id: u16,
    pub peer: MacAddr,
    /// The name of the interface that it is on.
    pub parent: String,
}

pub fn sessions() -> Vec<Session> {
    let parse = |line: &str| {
        let [id, peer, parent] = line.split_whitespace().collect::<Vec<_>>()[..] else { return None };
        let peer: Vec<u8> = peer.split(':').map(|byte| u8::from_str_radix(byte, 16).ok()).collect::<Option<_>>()?;
        // The kernel prints the ID as it lies in a frame.
        let id = u16::from_be(u16::from_str_radix(id, 16).ok()?);
        Some(Session { id, peer: MacAddr(peer.try_into().ok()?), parent: parent.to_owned() })
    };
    std::fs::read_to_string("/proc/thread-self/net/pppoe").unwrap_or_default().lines().filter_map(parse).collect()
}

/// A PPP interface has sent a packet in a session, unchanged.
pub struct Sighting {
    pub interface: IfIndex,
    pub parent: IfIndex,
    pub id: u16,
}

/// The kernel runs its filter for every packet of the machine, so hold one only while a session is unknown.
pub struct Lookout {
    socket: Socket,
    sent: VecDeque<(IfIndex, Vec<u8>)>,
}

impl AsFd for Lookout {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.socket.as_fd()
    }
}

impl Lookout {
    pub fn open() -> io::Result<Self> {
        let socket =
            Socket::new(Domain::PACKET, Type::DGRAM.nonblocking(), Some(Protocol::from(libc::ETH_P_ALL << 8)))?;
        let load =
            |field| SockFilter::new((libc::BPF_LD | libc::BPF_ABS) as u16, 0, 0, (libc::SKF_AD_OFF + field) as u32);
        let compare =
            |value: u32, equal, unequal| SockFilter::new((libc::BPF_JMP | libc::BPF_JEQ) as u16, equal, unequal, value);
        let keep = |bytes: usize| SockFilter::new(libc::BPF_RET as u16, 0, 0, bytes as u32);
        // Each outcome says how many steps to skip.
        socket.attach_filter(&[
            load(libc::SKF_AD_PKTTYPE),
            compare(libc::PACKET_OUTGOING.into(), 0, 6),
            load(libc::SKF_AD_HATYPE),
            compare(libc::ARPHRD_PPP.into(), 2, 0),
            load(libc::SKF_AD_PROTOCOL),
            compare(libc::ETH_P_PPP_SES as u32, 1, 2),
            keep(COMPARED),
            keep(HEADER + COMPARED),
            keep(0),
        ])?;
        Ok(Self { socket, sent: VecDeque::new() })
    }

    /// Reads a bounded part of what waits.
    pub fn take(&mut self) -> Vec<Sighting> {
        let (mut buffer, mut found) = ([0; HEADER + COMPARED], Vec::new());
        for _ in 0..16 * REMEMBERED {
            let Ok((length, Some(from))) = recvfrom::<LinkAddr>(self.socket.as_raw_fd(), &mut buffer) else { break };
            let (device, bytes) = (IfIndex(from.ifindex() as u32), &buffer[..length]);
            if from.pkttype() == libc::PACKET_OUTGOING && from.hatype() == libc::ARPHRD_PPP {
                self.sent.truncate(REMEMBERED - 1);
                self.sent.push_front((device, bytes.to_vec()));
            } else if let Some((&[0x11, 0, high, low, ..], packet)) = bytes.split_first_chunk::<HEADER>() {
                let mut senders = self.sent.iter().filter(|(_, sent)| sent == packet).map(|(interface, _)| *interface);
                // Two interfaces can send the same bytes.
                let interface = senders.next().filter(|first| senders.all(|other| other == *first));
                found.extend(interface.map(|interface| Sighting {
                    interface,
                    parent: device,
                    id: u16::from_be_bytes([high, low]),
                }));
            }
        }
        found
    }
}
