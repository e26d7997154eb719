//! Netlink requests, dumps and notifications.
//!
//! Messages are read attribute by attribute, so one that a newer kernel has extended still reads.

use crate::net::Family;
use netlink_packet_core::{NetlinkBuffer, NlasIterator};
use nix::sys::socket::{setsockopt, sockopt};
use std::collections::VecDeque;
use std::io;
use std::net::{IpAddr, Ipv4Addr};
use std::os::fd::{AsFd, BorrowedFd};

const HEADER: usize = 16;
pub const CREATE: u16 = libc::NLM_F_CREATE as u16;
pub const REPLACE: u16 = libc::NLM_F_REPLACE as u16;
pub const EXCLUSIVE: u16 = libc::NLM_F_EXCL as u16;
pub const APPEND: u16 = libc::NLM_F_APPEND as u16;
pub const INET: u8 = libc::AF_INET as u8;
pub const INET6: u8 = libc::AF_INET6 as u8;

pub fn family_number(family: Family) -> u8 {
    if family == Family::Ipv4 { INET } else { INET6 }
}

pub fn family_of(number: u8) -> Option<Family> {
    [Family::Ipv4, Family::Ipv6].into_iter().find(|family| family_number(*family) == number)
}

/// For notifications. If even this overruns, the reader starts again from a dump.
const BUFFER_BYTES: usize = 4 << 20;
/// The notifications that may wait in memory for the end of a dump.
const MOST_HELD: usize = 1 << 20;

#[derive(Clone)]
pub struct Request {
    kind: u16,
    flags: u16,
    body: Vec<u8>,
}

pub fn append_attribute(bytes: &mut Vec<u8>, kind: u16, value: &[u8]) {
    bytes.extend([4 + value.len() as u16, kind].map(u16::to_ne_bytes).as_flattened());
    bytes.extend(value);
    bytes.resize(bytes.len().next_multiple_of(4), 0);
}

impl Request {
    /// `fixed` is the structure that this kind of message starts with.
    pub fn new(kind: u16, flags: u16, fixed: &[&[u8]]) -> Self {
        Self { kind, flags, body: fixed.concat() }
    }

    pub fn with(mut self, kind: u16, value: &[u8]) -> Self {
        append_attribute(&mut self.body, kind, value);
        self
    }

    pub fn size(&self) -> usize {
        HEADER + self.body.len()
    }

    fn encode(&self, flags: i32, sequence: u32, bytes: &mut Vec<u8>) {
        bytes.extend(((HEADER + self.body.len()) as u32).to_ne_bytes());
        bytes.extend(
            [self.kind, self.flags | (flags | libc::NLM_F_REQUEST) as u16].map(u16::to_ne_bytes).as_flattened(),
        );
        bytes.extend([sequence, 0].map(u32::to_ne_bytes).as_flattened());
        bytes.extend(&self.body);
    }
}

#[derive(Clone, Copy)]
pub struct Message<'a> {
    pub kind: u16,
    pub flags: u16,
    sequence: u32,
    port: u32,
    pub body: &'a [u8],
}

/// Names the request that caused a notification.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Cause {
    port: u32,
    pub sequence: u32,
}

impl<'a> Message<'a> {
    pub fn cause(&self) -> Cause {
        Cause { port: self.port, sequence: self.sequence }
    }

    /// The structure that it starts with, and the attributes after that.
    pub fn split<const FIXED: usize>(&self) -> Option<(&'a [u8; FIXED], Attributes<'a>)> {
        self.body.split_first_chunk().map(|(fixed, rest)| (fixed, Attributes(rest)))
    }

    /// What an acknowledgement or the end of a dump reports.
    fn outcome(&self) -> Option<io::Result<()>> {
        let code = self.body.first_chunk().map_or(0, |code| i32::from_ne_bytes(*code));
        [libc::NLMSG_ERROR, libc::NLMSG_DONE]
            .contains(&self.kind.into())
            .then(|| if code < 0 { Err(io::Error::from_raw_os_error(-code)) } else { Ok(()) })
    }
}

/// The word at `at` of a message's fixed part.
pub fn word(fixed: &[u8], at: usize) -> u32 {
    fixed.get(at..).and_then(<[u8]>::first_chunk).map_or(0, |bytes| u32::from_ne_bytes(*bytes))
}

#[derive(Clone, Copy, Default)]
pub struct Attributes<'a>(pub &'a [u8]);

impl<'a> Attributes<'a> {
    pub fn iter(self) -> impl Iterator<Item = (u16, &'a [u8])> {
        NlasIterator::new(self.0).map_while(Result::ok).map(|attribute| {
            let (kind, length) = (attribute.kind(), usize::from(attribute.length()));
            (kind, &attribute.into_inner()[4..length])
        })
    }

    pub fn get(self, kind: u16) -> Option<&'a [u8]> {
        self.iter().find(|(other, _)| *other == kind).map(|(_, value)| value)
    }

    pub fn nested(self, kind: u16) -> Self {
        Self(self.get(kind).unwrap_or_default())
    }

    pub fn array<const N: usize>(self, kind: u16) -> Option<[u8; N]> {
        self.get(kind)?.try_into().ok()
    }

    pub fn word(self, kind: u16) -> Option<u32> {
        self.array(kind).map(u32::from_ne_bytes)
    }

    pub fn address(self, kind: u16) -> Option<Ipv4Addr> {
        self.array::<4>(kind).map(Ipv4Addr::from)
    }

    /// An address of either family.
    pub fn ip(self, kind: u16) -> Option<IpAddr> {
        self.address(kind).map(IpAddr::V4).or_else(|| self.array::<16>(kind).map(IpAddr::from))
    }

    pub fn text(self, kind: u16) -> Option<String> {
        Some(String::from_utf8_lossy(self.get(kind)?.split(|byte| *byte == 0).next()?).into_owned())
    }
}

/// A socket filter that keeps the packets whose big-endian word at `at` is `value`, or all the others.
pub fn word_filter(at: u32, value: u32, keeps_equal: bool) -> [socket2::SockFilter; 4] {
    let step = |code: u32, skip, value| socket2::SockFilter::new(code as u16, 0, skip, value);
    let keep = |keeps| step(libc::BPF_RET | libc::BPF_K, 0, if keeps { u32::MAX } else { 0 });
    let load = step(libc::BPF_LD | libc::BPF_W | libc::BPF_ABS, 0, at);
    [load, step(libc::BPF_JMP | libc::BPF_JEQ | libc::BPF_K, 1, value), keep(keeps_equal), keep(!keeps_equal)]
}

pub struct Netlink {
    socket: netlink_sys::Socket,
    /// This socket's port ID. The notifications of changes made through it carry the same one.
    pub port: u32,
    sequence: u32,
    buffer: Vec<u8>,
    /// See [`Self::hold`]. `None` stands for a loss.
    held: VecDeque<Option<Vec<u8>>>,
}

impl AsFd for Netlink {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.socket.as_fd()
    }
}

impl Netlink {
    pub fn open(protocol: i32) -> io::Result<Self> {
        let mut socket = netlink_sys::Socket::new(protocol as isize)?;
        let port = socket.bind_auto()?.port_number();
        socket.set_cap_ack(true)?;
        // Without the privilege for this, the default size is used.
        let _ = setsockopt(&socket, sockopt::RcvBufForce, &BUFFER_BYTES);
        Ok(Self { socket, port, sequence: 0, buffer: Vec::with_capacity(64 << 10), held: VecDeque::new() })
    }

    pub fn route() -> io::Result<Self> {
        Self::open(libc::NETLINK_ROUTE)
    }

    /// A socket on which the kernel obeys the filters in a request for a dump.
    pub fn filtering() -> io::Result<Self> {
        let netlink = Self::route()?;
        netlink.socket.set_netlink_get_strict_chk(true)?;
        Ok(netlink)
    }

    /// A socket for notifications alone.
    pub fn subscribe(protocol: i32, groups: &[u32]) -> io::Result<Self> {
        let netlink = Self::open(protocol)?;
        groups.iter().try_for_each(|group| netlink.socket.add_membership(*group))?;
        Ok(netlink)
    }

    /// Has the kernel leave out the notifications of what `other` does.
    pub fn ignore(&self, other: &Self) -> io::Result<()> {
        socket2::SockRef::from(self).attach_filter(&word_filter(12, other.port.to_be(), false))
    }

    /// Like [`Self::ignore`], and also leaves out the routes that the request `cause` reports as replaced.
    pub fn ignore_with_replaced_routes(&self, other: &Self, cause: Cause) -> io::Result<()> {
        let step = |code: u32, equal, unequal, value| socket2::SockFilter::new(code as u16, equal, unequal, value);
        let load = |at| step(libc::BPF_LD | libc::BPF_W | libc::BPF_ABS, 0, 0, at);
        // The filter reads words as big-endian. Each outcome says how many steps to skip.
        let compare = |word: u32, equal, unequal| step(libc::BPF_JMP | libc::BPF_JEQ, equal, unequal, word.to_be());
        let kind_and_flags: u32 = bytemuck::cast([libc::RTM_NEWROUTE, REPLACE]);
        socket2::SockRef::from(self).attach_filter(&[
            load(12),
            compare(other.port, 5, 0),
            compare(cause.port, 0, 5),
            load(8),
            compare(cause.sequence, 0, 3),
            load(4),
            compare(kind_and_flags, 0, 1),
            step(libc::BPF_RET, 0, 0, 0),
            step(libc::BPF_RET, 0, 0, u32::MAX),
        ])
    }

    /// Has the kernel leave out the notifications of the routes in one table.
    pub fn ignore_routes_of(&self, table: u8) -> io::Result<()> {
        let step = |code: u32, equal, unequal, value| socket2::SockFilter::new(code as u16, equal, unequal, value);
        let compare = |value: u16, equal, unequal| step(libc::BPF_JMP | libc::BPF_JEQ, equal, unequal, value.into());
        // The filter reads the message's kind as big-endian. Each outcome says how many steps to skip.
        socket2::SockRef::from(self).attach_filter(&[
            step(libc::BPF_LD | libc::BPF_H | libc::BPF_ABS, 0, 0, 4),
            compare(libc::RTM_NEWROUTE.to_be(), 1, 0),
            compare(libc::RTM_DELROUTE.to_be(), 0, 3),
            step(libc::BPF_LD | libc::BPF_B | libc::BPF_ABS, 0, 0, HEADER as u32 + 4),
            compare(table.into(), 0, 1),
            step(libc::BPF_RET, 0, 0, 0),
            step(libc::BPF_RET, 0, 0, u32::MAX),
        ])
    }

    fn fill_buffer(&mut self, flags: i32) -> io::Result<()> {
        self.buffer.clear();
        while let Err(error) = self.socket.recv(&mut self.buffer, flags) {
            if error.kind() != io::ErrorKind::Interrupted {
                return Err(error);
            }
        }
        Ok(())
    }

    /// Moves the waiting notifications into memory, so that the socket does not overrun while they cannot be followed.
    /// Returns whether there were any.
    pub fn hold(&mut self) -> bool {
        let before = self.held.len();
        while self.held.len() < MOST_HELD {
            match self.fill_buffer(libc::MSG_DONTWAIT) {
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => return self.held.len() > before,
                outcome => self.held.push_back(outcome.ok().map(|()| self.buffer.clone())),
            }
        }
        true
    }

    /// The socket does not become readable for these.
    pub fn holds_any(&self) -> bool {
        !self.held.is_empty()
    }

    fn receive(&mut self, flags: i32) -> io::Result<impl Iterator<Item = Message<'_>>> {
        match self.held.pop_front() {
            Some(held) => held.ok_or(io::Error::from_raw_os_error(libc::ENOBUFS))?.clone_into(&mut self.buffer),
            None => self.fill_buffer(flags)?,
        }
        let mut rest = &self.buffer[..];
        Ok(std::iter::from_fn(move || {
            let header = NetlinkBuffer::new_checked(rest).ok()?;
            let (length, kind, flags, sequence) =
                (header.length() as usize, header.message_type(), header.flags(), header.sequence_number());
            let body = rest.get(HEADER..length)?;
            rest = rest.get(length.next_multiple_of(4)..).unwrap_or_default();
            Some(Message { kind, flags, sequence, port: header.port_number(), body })
        }))
    }

    /// Hands `each` up to `most` of the notifications that are waiting. Returns false if some were
    /// lost, in which case the rest are thrown away too, as they are older than the dump to come.
    pub fn notifications(&mut self, most: usize, mut each: impl FnMut(Message<'_>)) -> bool {
        for _ in 0..most {
            match self.receive(libc::MSG_DONTWAIT).map(|messages| messages.for_each(&mut each)) {
                Ok(()) => {}
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => break,
                Err(_) => return (self.discard(), false).1,
            }
        }
        true
    }

    /// Hands `each` the next notification, and returns whether there was one. After an error, which
    /// means that some were lost, those that came before the loss can still be read.
    pub fn next_notification(&mut self, each: impl FnMut(Message<'_>)) -> io::Result<bool> {
        match self.receive(libc::MSG_DONTWAIT).map(|messages| messages.for_each(each)) {
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => Ok(false),
            outcome => outcome.map(|()| true),
        }
    }

    pub fn discard(&mut self) {
        while self.receive(libc::MSG_DONTWAIT).err().is_none_or(|error| error.raw_os_error() == Some(libc::ENOBUFS)) {}
    }

    fn exchange(&mut self, request: &Request, flags: i32, mut each: impl FnMut(Message<'_>)) -> io::Result<()> {
        self.exchange_while(request, flags, |message| {
            each(message);
            true
        })
    }

    /// Returns its sequence number.
    fn send(&mut self, request: &Request, flags: i32) -> io::Result<u32> {
        let mut bytes = Vec::new();
        self.sequence = self.sequence.wrapping_add(1);
        request.encode(flags, self.sequence, &mut bytes);
        self.socket.send(&bytes, 0).map(|_| self.sequence)
    }

    fn exchange_while(
        &mut self,
        request: &Request,
        flags: i32,
        mut each: impl FnMut(Message<'_>) -> bool,
    ) -> io::Result<()> {
        let sequence = self.send(request, flags)?;
        loop {
            for message in self.receive(0)?.filter(|message| message.sequence == sequence) {
                match message.outcome() {
                    Some(outcome) => return outcome,
                    None if each(message) => {}
                    None => return Ok(()),
                }
            }
        }
    }

    pub fn ask(&mut self, request: &Request, each: impl FnMut(Message<'_>)) -> io::Result<()> {
        self.exchange(request, libc::NLM_F_ACK, each)
    }

    pub fn execute(&mut self, request: &Request) -> io::Result<()> {
        self.ask(request, |_| {})
    }

    /// A dump can miss what changes meanwhile, so subscribe first.
    pub fn dump_each(&mut self, request: &Request, each: impl FnMut(Message<'_>)) -> io::Result<()> {
        self.exchange(request, libc::NLM_F_DUMP, each)
    }

    /// Hands `each` what the kernel has gathered at one time, which is about `bytes`. The socket must be new.
    pub fn dump_in_batches(
        mut self,
        request: &Request,
        bytes: usize,
        mut each: impl FnMut(&[Message<'_>]),
    ) -> io::Result<()> {
        // The kernel fills as much as the reader has ever asked for (`netlink_recvmsg`).
        self.buffer = Vec::with_capacity(bytes);
        self.execute(&Request::new(libc::NLMSG_NOOP as u16, 0, &[]))?;
        self.send(request, libc::NLM_F_DUMP)?;
        loop {
            let mut batch = Vec::from_iter(self.receive(0)?);
            let outcome = batch.pop_if(|last| last.outcome().is_some()).and_then(|last| last.outcome());
            each(&batch);
            if let Some(outcome) = outcome {
                return outcome;
            }
        }
    }

    /// Stops as soon as `each` says so, and then closes the socket so that the kernel does too.
    pub fn dump_while(mut self, request: &Request, each: impl FnMut(Message<'_>) -> bool) -> io::Result<()> {
        self.exchange_while(request, libc::NLM_F_DUMP, each)
    }

    /// Returns `None` as soon as there are more than `most`.
    pub fn dump_at_most<T>(
        self,
        request: &Request,
        most: usize,
        parse: impl Fn(Message<'_>) -> Option<T>,
    ) -> io::Result<Option<Vec<T>>> {
        let mut items = Vec::new();
        self.dump_while(request, |message| {
            items.extend(parse(message));
            items.len() <= most
        })?;
        Ok(Some(items).filter(|items| items.len() <= most))
    }

    /// Starts again if the kernel says that the dump is inconsistent.
    pub fn dump<T>(&mut self, request: &Request, parse: impl Fn(Message<'_>) -> Option<T>) -> io::Result<Vec<T>> {
        for _ in 0..20 {
            let (mut items, mut flags) = (Vec::new(), 0);
            self.dump_each(request, |message| {
                flags |= message.flags;
                items.extend(parse(message));
            })?;
            if i32::from(flags) & libc::NLM_F_DUMP_INTR == 0 {
                return Ok(items);
            }
        }
        Err(io::Error::other("the kernel's list keeps changing"))
    }

    /// Sends requests in one call. Returns the index and the error of each that failed.
    pub fn execute_all(&mut self, requests: &[Request]) -> io::Result<Vec<(usize, io::Error)>> {
        let (first, mut bytes, mut failures) = (self.sequence.wrapping_add(1), Vec::new(), Vec::new());
        for request in requests {
            self.sequence = self.sequence.wrapping_add(1);
            request.encode(0, self.sequence, &mut bytes);
        }
        if bytes.len() > 64 << 10 {
            let _ = setsockopt(&self.socket, sockopt::SndBufForce, &bytes.len());
        }
        if !bytes.is_empty() {
            self.socket.send(&bytes, 0)?;
        }
        // The kernel has carried them out by now, and has answered only those that failed.
        let complete = self.notifications(usize::MAX, |message| {
            let index = message.sequence.wrapping_sub(first) as usize;
            failures.extend(
                message.outcome().and_then(Result::err).filter(|_| index < requests.len()).map(|error| (index, error)),
            );
        });
        if complete { Ok(failures) } else { Err(io::Error::from_raw_os_error(libc::ENOBUFS)) }
    }
}
