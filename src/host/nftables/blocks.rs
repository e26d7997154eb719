//! The kernel's copy of the blocks, on the forward hook: a set for each length of prefix, looked up from the longest.
//!
//! There are two tables with the same sets. The guard belongs to this process, so no flush removes it, and it counts the
//! hits. The other outlasts a restart or a crash, and its elements then expire by themselves.

use super::messages::{self, ELEMENT_KEY, ELEMENTS, Field, Hook, NESTED, Way, attributes, message, text, value};
use super::naming::{block_table_names, versioned};
use super::rules::{Conditions, Verdict};
use super::session::{Session, attributes_in};
use crate::host::netlink::{self, Attributes, Netlink, Request};
use crate::host::table::Table;
use crate::net::{Family, octets};
use ipnet::IpNet;
use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::time::Duration;

/// Before the filters of any router.
const PRIORITY: i32 = -60_000_000;
const SET_EXPRESSION: u16 = 17;
const ELEMENT_TIMEOUT: u16 = 4;
const ELEMENT_EXPRESSION: u16 = 7;
/// Until a transaction ends, the kernel holds a notice of 4 KiB for each.
const ELEMENTS_IN_A_TRANSACTION: usize = 1024;

/// A prefix, and the time that is left unless it stays for good.
pub type Timed = (IpNet, Option<Duration>);

/// What names a set.
type Length = (Family, u8);

fn length_of(prefix: IpNet) -> Length {
    (Family::of_prefix(prefix), prefix.prefix_len())
}

fn set_name((family, length): Length) -> String {
    versioned(0, &format!("ipv{}.{length}", if family == Family::Ipv4 { 4 } else { 6 }))
}

/// One of the two tables.
struct Twin {
    name: String,
    is_guard: bool,
    /// `None` unless this process has made it, and it is as that left it.
    sets: Option<BTreeSet<Length>>,
}

impl Twin {
    fn new_set(&self, length: Length, id: u32) -> Request {
        let (field, flags) = (Field::addresses(length.0)[0], if self.is_guard { 0 } else { messages::TIMEOUTS });
        let set = messages::empty_set(&self.name, &set_name(length), id, field, flags);
        if self.is_guard { set.with(SET_EXPRESSION | NESTED, &attributes(&[(1, &text("counter"))])) } else { set }
    }

    /// The table with its chains and these sets, in the place of any rules that it has.
    fn frame(&self, served: &Table, sets: &BTreeSet<Length>) -> Vec<Request> {
        let (name, [base, body]) = (&*self.name, ["forward", "blocked"].map(|chain| versioned(0, chain)));
        let hook = Hook { number: libc::NF_INET_FORWARD, priority: PRIORITY - i32::from(self.is_guard) };
        let mut requests = vec![
            messages::table(name, if self.is_guard { messages::OWNED } else { 0 }),
            messages::base_chain(name, &base, hook),
            messages::chain(name, &body),
            messages::flush(name, &base),
            messages::flush(name, &body),
        ];
        let new = sets.iter().filter(|length| self.sets.as_ref().is_none_or(|old| !old.contains(length)));
        requests.extend(new.zip(1..).map(|(length, id)| self.new_set(*length, id)));
        // On this hook, the ingress of a packet in a VRF is the VRF itself.
        let any = Conditions::default;
        if served.vrf.is_none() {
            requests.push(any().on_kind(Way::In, "vrf").rule(name, &base, Verdict::Return, None));
        }
        let own = served.vrf.iter().fold(any(), |all, vrf| all.has_index(Way::In, vrf.index));
        requests.push(own.rule(name, &base, Verdict::GoTo(&body), None));
        // One that is made anew keeps only its name, and one that is renamed only its index.
        let by_name = served
            .vrf
            .iter()
            .map(|vrf| any().on_kind(Way::In, "vrf").name_starts_with(Way::In, &format!("{}\0", vrf.name)));
        requests.extend(by_name.map(|own| own.rule(name, &base, Verdict::GoTo(&body), None)));
        for (side, (family, length)) in [0, 1].into_iter().flat_map(|side| sets.iter().rev().map(move |it| (side, *it)))
        {
            let of_family = any().is(Field::Family, netlink::family_number(family));
            let matching = of_family.start_in_set(Field::addresses(family)[side], length, &set_name((family, length)));
            requests.push(matching.rule(name, &body, Verdict::Drop, None));
        }
        requests
    }

    fn elements(&self, kind: u16, length: Length, blocks: &[Timed]) -> Request {
        let mut list = Vec::new();
        for (prefix, left) in blocks {
            let mut element = attributes(&[(ELEMENT_KEY | NESTED, &value(&octets(prefix.addr())))]);
            if let Some(left) = left.filter(|_| !self.is_guard && kind == messages::NEW_ELEMENTS) {
                netlink::append_attribute(&mut element, ELEMENT_TIMEOUT, &(left.as_millis() as u64 + 1).to_be_bytes());
            }
            netlink::append_attribute(&mut list, 1 | NESTED, &element);
        }
        let request = message(kind, if kind == messages::NEW_ELEMENTS { netlink::CREATE } else { 0 }, &self.name);
        request.with(messages::SET_NAME, &text(&set_name(length))).with(ELEMENTS | NESTED, &list)
    }

    /// Does each of the `kinds` of message to these blocks, in one transaction for any one of them.
    fn apply(&mut self, session: &mut Session, served: &Table, kinds: &[u16], blocks: &[Timed]) -> io::Result<()> {
        let mut by_length = BTreeMap::<Length, Vec<Timed>>::new();
        blocks.iter().for_each(|block| by_length.entry(length_of(block.0)).or_default().push(*block));
        let sets = BTreeSet::from_iter(self.sets.iter().flatten().chain(by_length.keys()).copied());
        if self.sets.as_ref() != Some(&sets) && !blocks.is_empty() {
            session.commit(self.frame(served, &sets))?;
            self.sets = Some(sets);
        }
        for (length, blocks) in by_length {
            for part in blocks.chunks(ELEMENTS_IN_A_TRANSACTION) {
                session.commit(kinds.iter().map(|kind| self.elements(*kind, length, part)).collect())?;
            }
        }
        Ok(())
    }

    /// A table of this name that is not crowfly's is an error.
    fn delete(&mut self, session: &mut Session) -> io::Result<()> {
        self.sets = None;
        if session.flags(&self.name).is_none() {
            return Ok(());
        }
        let chains = session.contents(&self.name).chains;
        if !chains.is_empty() && !chains.iter().any(|chain| chain.starts_with(&versioned(0, ""))) {
            return Err(io::Error::other(format!("the table inet {} is somebody else's", self.name)));
        }
        session.commit(vec![message(messages::DELETE_TABLE, 0, &self.name)])
    }
}

pub struct BlockTables {
    served: Table,
    session: Session,
    news: Option<Netlink>,
    guard: Twin,
    lasting: Twin,
}

impl BlockTables {
    /// Changes nothing yet.
    pub fn new(served: &Table) -> Self {
        let ((session, news), [lasting, guard]) = (Session::with_news(), block_table_names(served));
        let [lasting, guard] =
            [(lasting, false), (guard, true)].map(|(name, is_guard)| Twin { name, is_guard, sets: None });
        Self { served: served.clone(), session, news, guard, lasting }
    }

    /// Whether an earlier run has left its table.
    pub fn were_left(served: &Table) -> bool {
        Session(Netlink::open(libc::NETLINK_NETFILTER).ok()).flags(&block_table_names(served)[0]).is_some()
    }

    /// Becomes readable when somebody changes any table.
    pub fn news(&self) -> Option<BorrowedFd<'_>> {
        self.news.as_ref().map(Netlink::as_fd)
    }

    /// Whether somebody may have changed the lasting table.
    pub fn was_changed(&mut self) -> bool {
        let (Some(news), mut is_named) = (&mut self.news, false) else { return false };
        let is_complete =
            news.notifications(usize::MAX, |it| is_named |= attributes_in(&self.lasting.name, it).is_some());
        is_named || (!is_complete && self.session.flags(&self.lasting.name).is_some() != self.lasting.sets.is_some())
    }

    /// They act from here on, for as long as this process runs.
    pub fn enforce(&mut self, blocks: &[Timed]) -> io::Result<()> {
        self.guard.apply(&mut self.session, &self.served, &[messages::NEW_ELEMENTS], blocks)
    }

    /// Undoes that, also for those that are not there. With `is_last`, none is left.
    pub fn lift(&mut self, blocks: &[Timed], is_last: bool) -> io::Result<()> {
        if is_last {
            return self.guard.delete(&mut self.session);
        }
        self.guard.apply(&mut self.session, &self.served, &[messages::NEW_ELEMENTS, messages::DELETE_ELEMENTS], blocks)
    }

    /// Changes the lasting table. An element keeps its timeout when it is added again, and one that has expired cannot
    /// be deleted, so each is added first.
    pub fn record(&mut self, set: &[Timed], gone: &[Timed]) -> io::Result<()> {
        let (new, delete) = (messages::NEW_ELEMENTS, messages::DELETE_ELEMENTS);
        self.lasting.apply(&mut self.session, &self.served, &[new, delete], gone)?;
        self.lasting.apply(&mut self.session, &self.served, &[new, delete, new], set)
    }

    /// Makes the lasting table anew, or without any blocks removes it. The guard must hold them meanwhile.
    pub fn record_all(&mut self, blocks: &[Timed]) -> io::Result<()> {
        self.lasting.delete(&mut self.session)?;
        self.lasting.apply(&mut self.session, &self.served, &[messages::NEW_ELEMENTS], blocks)
    }
}

fn parse_element(element: Attributes<'_>, length: u8) -> Option<(IpNet, [u64; 2])> {
    let (address, counter) = (element.nested(ELEMENT_KEY).ip(1)?, element.nested(ELEMENT_EXPRESSION).nested(2));
    let [packets, bytes] = [counter.array(2)?, counter.array(1)?].map(u64::from_be_bytes);
    // The kernel counts IP packets.
    Some((IpNet::new(address, length).ok()?, [packets, bytes + packets * libc::ETH_HLEN as u64]))
}

/// The packets and bytes that the kernel has dropped for any of these blocks. Any thread can ask.
pub fn block_hits(served: &Table, blocks: impl Iterator<Item = IpNet>) -> HashMap<IpNet, [u64; 2]> {
    let (mut hits, [_, guard]) = (HashMap::new(), block_table_names(served));
    let Ok(mut netlink) = Netlink::open(libc::NETLINK_NETFILTER) else { return hits };
    for length in BTreeSet::from_iter(blocks.map(length_of)) {
        let request = message(messages::GET_ELEMENTS, 0, &guard).with(messages::SET_NAME, &text(&set_name(length)));
        let _ = netlink.dump_each(&request, |message| {
            let elements = attributes_in(&guard, message).into_iter().flat_map(|it| it.nested(ELEMENTS).iter());
            let counted = elements.filter_map(|(_, element)| parse_element(Attributes(element), length.1));
            hits.extend(counted.filter(|(_, [packets, _])| *packets > 0));
        });
    }
    hits
}
