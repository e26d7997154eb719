//! The socket on which nftables is asked and changed.

use super::messages::{self, message, text};
use crate::host::netlink::{Attributes, Message, Netlink, Request};
use std::io;

/// Each transaction also walks the sets that it adds to, so they must not be too many.
const TRANSACTION_BYTES: usize = 1 << 20;
const NEWS_GROUP: u32 = 7;

/// The names of a table's chains and sets.
#[derive(Default)]
pub(super) struct Contents {
    pub chains: Vec<String>,
    pub sets: Vec<String>,
}

impl Contents {
    pub fn retain(&mut self, keeps: impl Fn(&str) -> bool) {
        self.chains.retain(|name| keeps(name));
        self.sets.retain(|name| keeps(name));
    }

    pub fn removal(&self, table: &str) -> Vec<Request> {
        let delete = |kind, key, name: &String| message(kind, 0, table).with(key, &text(name));
        let sets = self.sets.iter().map(|name| delete(messages::DELETE_SET, messages::SET_NAME, name));
        let chains = self.chains.iter().map(|name| delete(messages::DELETE_CHAIN, messages::CHAIN_NAME, name));
        self.chains.iter().map(|name| messages::flush(table, name)).chain(sets).chain(chains).collect()
    }
}

/// It holds nothing if the kernel has no netfilter.
pub(super) struct Session(pub Option<Netlink>);

/// Whether the kernel has nftables.
pub fn is_available() -> bool {
    let tables = message(messages::GET_TABLE, 0, "");
    Netlink::open(libc::NETLINK_NETFILTER).and_then(|mut netlink| netlink.dump_each(&tables, |_| {})).is_ok()
}

/// Those of a message about something in this `inet` table.
pub(super) fn attributes_in<'a>(table: &str, message: Message<'a>) -> Option<Attributes<'a>> {
    let (&[family, ..], attributes) = message.split::<4>()?;
    (i32::from(family) == libc::NFPROTO_INET && attributes.text(messages::TABLE)? == table).then_some(attributes)
}

impl Session {
    /// With a socket that is told what others change.
    pub fn with_news() -> (Self, Option<Netlink>) {
        let open = || {
            let (requests, news) =
                (Netlink::open(libc::NETLINK_NETFILTER)?, Netlink::subscribe(libc::NETLINK_NETFILTER, &[NEWS_GROUP])?);
            news.ignore(&requests).map(|()| (requests, news))
        };
        let (requests, news) = open().ok().unzip();
        (Self(requests), news)
    }

    pub fn dump<T>(&mut self, table: &str, kind: u16, parse: impl Fn(Attributes<'_>) -> Option<T>) -> Vec<T> {
        let Some(netlink) = &mut self.0 else { return Vec::new() };
        netlink.dump(&message(kind, 0, table), |message| parse(attributes_in(table, message)?)).unwrap_or_default()
    }

    /// `None` if there is no such table.
    pub fn flags(&mut self, table: &str) -> Option<u32> {
        self.dump(table, messages::GET_TABLE, |table| table.array(messages::TABLE_FLAGS).map(u32::from_be_bytes)).pop()
    }

    pub fn contents(&mut self, table: &str) -> Contents {
        let is_named = |set: Attributes<'_>| {
            set.array(messages::SET_FLAGS).map_or(0, u32::from_be_bytes) & messages::ANONYMOUS == 0
        };
        Contents {
            chains: self.dump(table, messages::GET_CHAIN, |chain| chain.text(messages::CHAIN_NAME)),
            sets: self.dump(table, messages::GET_SET, |set| set.text(messages::SET_NAME).filter(|_| is_named(set))),
        }
    }

    /// The kernel applies all of these or none.
    pub fn commit(&mut self, requests: Vec<Request>) -> io::Result<()> {
        if requests.is_empty() {
            return Ok(());
        }
        let netlink = self.0.as_mut().ok_or(io::Error::from_raw_os_error(libc::EPROTONOSUPPORT))?;
        let failures = netlink.execute_all(&messages::transaction(requests))?;
        failures.into_iter().next().map_or(Ok(()), |(_, error)| Err(error))
    }

    /// Until a transaction ends, the kernel holds a notice of 4 KiB or more for each rule and each element in it.
    pub fn commit_in_parts(&mut self, requests: Vec<Request>) -> io::Result<()> {
        let (mut part, mut bytes) = (Vec::new(), 0);
        for request in requests {
            bytes += request.size();
            part.push(request);
            if bytes > TRANSACTION_BYTES {
                self.commit(std::mem::take(&mut part))?;
                bytes = 0;
            }
        }
        self.commit(part)
    }
}
