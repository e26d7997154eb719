//! Keeping the table as it should be, and reading its counters.

use super::chains::{self, Chains, MALFORMED};
use super::messages::{self, Conditions, Field, Verdict, message, text};
use crate::filter::Filter;
use crate::host::netlink::{self, Attributes, Message, Netlink, Request};
use crate::host::{names, table};
use std::collections::BTreeMap;
use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::Arc;

const BASE_CHAIN: &str = "forward";
/// How the names of the sets of interfaces start.
const INTERFACE_SETS: &str = "interfaces.";
const NEWS_GROUP: u32 = 7;
/// `NFT_META_SDIFNAME`: in a VRF, the plain name of the ingress is that of the VRF.
const MEMBER_NAME: u32 = 34;

/// By the name of an interface, its filters in and out.
pub type Bindings = BTreeMap<String, [Option<Arc<Filter>>; 2]>;

fn own_name() -> String {
    match table::served() {
        served if served.is_main() => "crowfly".to_owned(),
        served => format!("crowfly-{}-{}", if served.vrf.is_some() { "vrf" } else { "table" }, served.id),
    }
}

/// Whether an `inet` table does nothing to this router's packets that the fast path does not. It is the router's own,
/// or that of a router whose interfaces are in another VRF.
pub fn is_harmless(name: &str) -> bool {
    let is_of = |kind: &str| name.strip_prefix(kind).is_some_and(|id| id.parse::<u32>().is_ok());
    name == own_name()
        || is_of("crowfly-vrf-")
        || (table::served().vrf.is_some() && (name == "crowfly" || is_of("crowfly-table-")))
}

fn used(bindings: &Bindings) -> BTreeMap<&str, &Arc<Filter>> {
    bindings.values().flatten().flatten().map(|filter| (&*filter.name, filter)).collect()
}

pub struct Table {
    name: String,
    /// For requests, and for news of what others do. `None` if the kernel has no netfilter.
    sockets: Option<(Netlink, Netlink)>,
    /// `None` if the kernel may hold anything.
    installed: Option<Bindings>,
    /// The rules and flags that it had then.
    summary: (usize, u32),
    /// What had been counted for each filter by rules that have been replaced.
    earlier: BTreeMap<String, (Arc<Filter>, Vec<u64>)>,
}

impl Table {
    /// Changes nothing yet.
    pub fn new() -> Self {
        let open = || {
            let (requests, news) =
                (Netlink::open(libc::NETLINK_NETFILTER)?, Netlink::subscribe(libc::NETLINK_NETFILTER, &[NEWS_GROUP])?);
            news.ignore(&requests).map(|()| (requests, news))
        };
        Self { name: own_name(), sockets: open().ok(), installed: None, summary: (0, 0), earlier: BTreeMap::new() }
    }

    /// Becomes readable when somebody changes any table.
    pub fn news(&self) -> Option<BorrowedFd<'_>> {
        self.sockets.as_ref().map(|(_, news)| news.as_fd())
    }

    /// Returns whether somebody has changed this table. The next [`Self::install`] then writes all of it.
    pub fn was_changed(&mut self) -> bool {
        let (Some((_, news)), mut is_named) = (&mut self.sockets, false) else { return false };
        let is_complete =
            news.notifications(usize::MAX, |message| is_named |= own_attributes(&self.name, message).is_some());
        let is_changed = is_named || (!is_complete && self.read_summary() != self.summary);
        is_changed && self.installed.take().is_some()
    }

    fn dump<T>(&mut self, kind: u16, parse: impl Fn(Attributes<'_>) -> Option<T>) -> Vec<T> {
        let Some((netlink, _)) = &mut self.sockets else { return Vec::new() };
        netlink
            .dump(&message(kind, 0, &self.name), |message| parse(own_attributes(&self.name, message)?))
            .unwrap_or_default()
    }

    fn read_summary(&mut self) -> (usize, u32) {
        let flags = self.dump(messages::GET_TABLE, |table| table.word(messages::TABLE_FLAGS));
        (self.dump(messages::GET_RULE, |_| Some(())).len() + flags.len(), flags.into_iter().sum())
    }

    fn commit(&mut self, requests: Vec<Request>) -> io::Result<()> {
        let (netlink, _) = self.sockets.as_mut().ok_or(io::Error::from_raw_os_error(libc::EPROTONOSUPPORT))?;
        netlink
            .execute_all(&messages::transaction(requests))?
            .into_iter()
            .next()
            .map_or(Ok(()), |(_, error)| Err(error))
    }

    fn new_table(&self) -> Request {
        message(messages::NEW_TABLE, netlink::CREATE, &self.name).with(messages::TABLE_FLAGS, &[0; 4])
    }

    /// Deletes what is to be written anew. The base chain stays, as a packet could pass between an old one and a new one.
    fn clearing(&mut self, keeps_filters: bool) -> Vec<Request> {
        let is_named = |set: Attributes<'_>| {
            set.array(messages::SET_FLAGS).map_or(0, u32::from_be_bytes) & messages::ANONYMOUS == 0
        };
        let mut sets = self.dump(messages::GET_SET, |set| set.text(messages::SET_NAME).filter(|_| is_named(set)));
        sets.retain(|name| !keeps_filters || name.starts_with(INTERFACE_SETS));
        let mut chains = self.dump(messages::GET_CHAIN, |chain| chain.text(messages::CHAIN_NAME));
        chains.retain(|name| !keeps_filters && name != BASE_CHAIN);
        let rules = message(messages::DELETE_RULE, 0, &self.name);
        let rules = if keeps_filters { rules.with(messages::RULE_CHAIN, &text(BASE_CHAIN)) } else { rules };
        let sets =
            sets.iter().map(|name| message(messages::DELETE_SET, 0, &self.name).with(messages::SET_NAME, &text(name)));
        let chains = chains
            .iter()
            .map(|name| message(messages::DELETE_CHAIN, 0, &self.name).with(messages::CHAIN_NAME, &text(name)));
        [self.new_table(), rules].into_iter().chain(sets).chain(chains).collect()
    }

    fn contents(&self, bindings: &Bindings, has_filters: bool) -> Vec<Request> {
        let mut chains = Chains::new(&self.name);
        used(bindings).values().filter(|_| !has_filters).for_each(|filter| chains.add(filter));
        let (mut requests, mut groups) = (chains.requests, BTreeMap::<_, Vec<_>>::new());
        requests.push(messages::base_chain(&self.name, BASE_CHAIN));
        for (name, filters) in bindings {
            let mut bytes = names::kernel_name(name);
            bytes.resize(libc::IFNAMSIZ, 0);
            let name = bytes.into_iter().fold(0, |number, byte| number << 8 | u128::from(byte));
            for (direction, filter) in filters.iter().enumerate() {
                filter
                    .iter()
                    .for_each(|filter| groups.entry((direction, &filter.name)).or_default().push((name, name)));
            }
        }
        let ingress = if table::served().vrf.is_some() { MEMBER_NAME } else { libc::NFT_META_IIFNAME as u32 };
        for (((direction, filter), interfaces), id) in groups.into_iter().zip((0..u32::MAX).rev()) {
            let field = Field::Name([ingress, libc::NFT_META_OIFNAME as u32][direction]);
            let set = format!("{INTERFACE_SETS}{filter}.{}", ["in", "out"][direction]);
            requests.extend(messages::set(&self.name, &set, id, field, &interfaces));
            let conditions = Conditions::default().in_set(field, &set);
            requests.push(conditions.rule(&self.name, BASE_CHAIN, Verdict::Jump(&chains::chain_name(filter)), None));
        }
        requests
    }

    /// Makes the table hold just these, in one step. Without any, there is no table.
    pub fn install(&mut self, bindings: Bindings) -> io::Result<()> {
        if self.installed.as_ref() == Some(&bindings) {
            return Ok(());
        }
        let keeps_filters = self.installed.as_ref().is_some_and(|old| used(old) == used(&bindings));
        let (counted, delete) = (self.hits(), [self.new_table(), message(messages::DELETE_TABLE, 0, &self.name)]);
        let is_whole = if bindings.is_empty() {
            self.dump(messages::GET_TABLE, |_| Some(())).first().map_or(Ok(()), |()| self.commit(delete.to_vec()))?;
            true
        } else {
            let requests = [self.clearing(keeps_filters), self.contents(&bindings, keeps_filters)].concat();
            // That fails if somebody has put the table to sleep, or has given its chain another hook.
            let in_place = self.commit(requests).is_ok();
            if !in_place {
                self.commit([&delete[1..], &[self.new_table()], &self.contents(&bindings, false)].concat())?;
            }
            !(in_place && keeps_filters)
        };
        if is_whole {
            self.earlier = counted;
            let filters = used(&bindings);
            self.earlier.retain(|name, (filter, _)| filters.get(&**name).is_some_and(|it| *it == filter));
        }
        (self.installed, self.summary) = (Some(bindings), self.read_summary());
        Ok(())
    }

    /// For each filter in the table, the packets of each rule and then the malformed ones.
    pub fn hits(&mut self) -> BTreeMap<String, (Arc<Filter>, Vec<u64>)> {
        let mut hits = self.earlier.clone();
        for filter in self.installed.iter().flat_map(|bindings| used(bindings).into_values()) {
            hits.entry(filter.name.clone()).or_insert_with(|| (filter.clone(), vec![0; filter.malformed() + 1]));
        }
        let counters = if self.installed.is_some() && !hits.is_empty() {
            self.dump(messages::GET_RULE, parse_counter)
        } else {
            Vec::new()
        };
        for (name, comment, packets) in counters {
            let Some((filter, counts)) = hits.get_mut(&name) else { continue };
            let number = comment.strip_prefix("rule ").and_then(|number| number.parse::<usize>().ok()?.checked_sub(1));
            let place = number.or((comment == MALFORMED).then(|| filter.malformed()));
            place.and_then(|place| counts.get_mut(place)).into_iter().for_each(|count| *count += packets);
        }
        hits
    }
}

impl Default for Table {
    fn default() -> Self {
        Self::new()
    }
}

fn own_attributes<'a>(table: &str, message: Message<'a>) -> Option<Attributes<'a>> {
    let (&[family, ..], attributes) = message.split::<4>()?;
    (i32::from(family) == libc::NFPROTO_INET && attributes.text(messages::TABLE)? == table).then_some(attributes)
}

/// A rule's filter, its comment and its packets.
fn parse_counter(rule: Attributes<'_>) -> Option<(String, String, u64)> {
    let comment = str::from_utf8(rule.get(messages::RULE_COMMENT)?.get(2..)?).ok()?.trim_end_matches('\0').to_owned();
    let mut expressions = rule.nested(messages::RULE_EXPRESSIONS).iter().map(|(_, expression)| Attributes(expression));
    let packets = expressions.find(|it| it.text(1).is_some_and(|name| name == "counter"))?.nested(2).array(2)?;
    Some((rule.text(messages::RULE_CHAIN)?.split('.').nth(1)?.to_owned(), comment, u64::from_be_bytes(packets)))
}
