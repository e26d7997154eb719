//! Keeping the table as it should be, and reading its counters.
//!
//! A change takes three steps: new chains and sets beside the old ones, then the base chain's jumps to them, and
//! then the removal of the old. In one transaction, a packet could meet a new rule whose set the kernel has yet to fill.

use super::chains::{Chains, MALFORMED};
use super::messages::{self, Conditions, Field, Verdict, message, text};
use crate::filter::Filter;
use crate::host::netlink::{self, Attributes, Message, Netlink, Request};
use crate::host::{names, table};
use std::collections::BTreeMap;
use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::Arc;

const BASE_CHAIN: &str = "forward";
/// In the names of the sets of interfaces.
const INTERFACES: &str = "interfaces";
/// Each transaction also walks the sets that it adds to, so they must not be too many.
const TRANSACTION_BYTES: usize = 1 << 20;
const NEWS_GROUP: u32 = 7;
/// `NFT_META_SDIFNAME`: in a VRF, the plain name of the ingress is that of the VRF.
const MEMBER_NAME: u32 = 34;

/// By the name of an interface, its filters in and out.
pub type Bindings = BTreeMap<String, [Option<Arc<Filter>>; 2]>;

/// By a filter's name, the packets of each rule and then the malformed ones.
pub type Hits = BTreeMap<String, (Arc<Filter>, Vec<u64>)>;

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
    /// How the names of its filters' chains and sets start, such as `v1.`.
    version: String,
    /// The rules and flags that it had then.
    summary: (usize, u32),
    /// What had been counted for each filter by rules that have been replaced.
    earlier: Hits,
}

impl Table {
    /// Changes nothing yet.
    pub fn new() -> Self {
        let open = || {
            let (requests, news) =
                (Netlink::open(libc::NETLINK_NETFILTER)?, Netlink::subscribe(libc::NETLINK_NETFILTER, &[NEWS_GROUP])?);
            news.ignore(&requests).map(|()| (requests, news))
        };
        Self {
            name: own_name(),
            sockets: open().ok(),
            installed: None,
            version: String::new(),
            summary: (0, 0),
            earlier: BTreeMap::new(),
        }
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

    /// Until a transaction ends, the kernel holds a notice of 4 KiB or more for each rule and each element in it.
    fn commit_in_parts(&mut self, requests: Vec<Request>) -> io::Result<()> {
        let (mut part, mut bytes) = (Vec::new(), 0);
        for request in requests {
            bytes += request.size();
            part.push(request);
            if bytes > TRANSACTION_BYTES {
                self.commit(std::mem::take(&mut part))?;
                bytes = 0;
            }
        }
        if part.is_empty() { Ok(()) } else { self.commit(part) }
    }

    fn new_table(&self) -> Request {
        message(messages::NEW_TABLE, netlink::CREATE, &self.name).with(messages::TABLE_FLAGS, &[0; 4])
    }

    /// The names of its chains, and of its sets.
    fn names(&mut self) -> [Vec<String>; 2] {
        let is_named = |set: Attributes<'_>| {
            set.array(messages::SET_FLAGS).map_or(0, u32::from_be_bytes) & messages::ANONYMOUS == 0
        };
        let chains = self.dump(messages::GET_CHAIN, |chain| chain.text(messages::CHAIN_NAME));
        [chains, self.dump(messages::GET_SET, |set| set.text(messages::SET_NAME).filter(|_| is_named(set)))]
    }

    fn flush(&self, chain: &str) -> Request {
        message(messages::DELETE_RULE, 0, &self.name).with(messages::RULE_CHAIN, &text(chain))
    }

    fn removal(&self, [chains, sets]: &[Vec<String>; 2]) -> Vec<Request> {
        let delete = |kind, key, name: &String| message(kind, 0, &self.name).with(key, &text(name));
        let sets = sets.iter().map(|name| delete(messages::DELETE_SET, messages::SET_NAME, name));
        let deleted = chains.iter().map(|name| delete(messages::DELETE_CHAIN, messages::CHAIN_NAME, name));
        chains.iter().map(|name| self.flush(name)).chain(sets).chain(deleted).collect()
    }

    /// The new chains and sets, and the base chain with its rules. The filters' chains are new if `of_filters` is `version`.
    fn contents(&self, bindings: &Bindings, version: &str, of_filters: &str) -> [Vec<Request>; 2] {
        let mut chains = Chains::new(&self.name, version);
        used(bindings).values().filter(|_| of_filters == version).for_each(|filter| chains.add(filter));
        let (mut parts, mut groups) =
            ([vec![self.new_table()], chains.requests].concat(), BTreeMap::<_, Vec<_>>::new());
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
        let mut jumps = vec![messages::base_chain(&self.name, BASE_CHAIN), self.flush(BASE_CHAIN)];
        let ingress = if table::served().vrf.is_some() { MEMBER_NAME } else { libc::NFT_META_IIFNAME as u32 };
        for (((direction, filter), interfaces), id) in groups.into_iter().zip((0..u32::MAX).rev()) {
            let field = Field::Name([ingress, libc::NFT_META_OIFNAME as u32][direction]);
            let set = format!("{version}{filter}.{INTERFACES}.{}", ["in", "out"][direction]);
            parts.extend(messages::set(&self.name, &set, id, field, &interfaces));
            let conditions = Conditions::default().in_set(field, &set);
            jumps.push(conditions.rule(&self.name, BASE_CHAIN, Verdict::Jump(&format!("{of_filters}{filter}")), None));
        }
        [parts, jumps]
    }

    /// Returns the hits of the filters that were there, if their chains are gone.
    fn replace(&mut self, bindings: &Bindings) -> io::Result<Option<Hits>> {
        let mut old = self.names();
        let is_free = |version: &String| old.iter().flatten().all(|name| !name.starts_with(version));
        let version = (1..u32::MAX).map(|number| format!("v{number}.")).find(is_free).unwrap_or_default();
        let keeps_filters = self.installed.as_ref().is_some_and(|old| used(old) == used(bindings));
        let of_filters = if keeps_filters { self.version.clone() } else { version.clone() };
        let [parts, jumps] = self.contents(bindings, &version, &of_filters);
        if self.commit_in_parts(parts).and_then(|()| self.commit(jumps)).is_err() {
            // Somebody may have put the table to sleep, or have given its chain another hook.
            let [parts, jumps] = self.contents(bindings, &version, &version);
            let (hits, mut requests) = (self.hits(), self.deletion());
            requests.extend(parts.into_iter().chain(jumps));
            return self.commit(requests).map(|()| (self.version = version, Some(hits)).1);
        }
        let hits = (!keeps_filters).then(|| self.hits());
        let is_kept = |name: &String| {
            name == BASE_CHAIN || (name.starts_with(&of_filters) && name.split('.').nth(2) != Some(INTERFACES))
        };
        old.iter_mut().for_each(|names| names.retain(|name| !is_kept(name)));
        self.version = of_filters;
        // What cannot be removed is out of any packet's way.
        let _ = self.commit(self.removal(&old));
        Ok(hits)
    }

    fn deletion(&mut self) -> Vec<Request> {
        self.dump(messages::GET_TABLE, |_| Some(()))
            .iter()
            .map(|()| message(messages::DELETE_TABLE, 0, &self.name))
            .collect()
    }

    /// Makes the table hold just these. A packet meets the old ones or the new. Without any, there is no table.
    pub fn install(&mut self, bindings: Bindings) -> io::Result<()> {
        if self.installed.as_ref() == Some(&bindings) {
            return Ok(());
        }
        if bindings.is_empty() {
            Some(self.deletion())
                .filter(|requests| !requests.is_empty())
                .map_or(Ok(()), |requests| self.commit(requests))?;
        } else if let Some(hits) = self.replace(&bindings)? {
            self.earlier = hits;
        }
        let filters = used(&bindings);
        self.earlier.retain(|name, (filter, _)| filters.get(&**name).is_some_and(|it| *it == filter));
        (self.installed, self.summary) = (Some(bindings), self.read_summary());
        Ok(())
    }

    pub fn hits(&mut self) -> Hits {
        let mut hits = self.earlier.clone();
        for filter in self.installed.iter().flat_map(|bindings| used(bindings).into_values()) {
            hits.entry(filter.name.clone()).or_insert_with(|| (filter.clone(), vec![0; filter.malformed() + 1]));
        }
        let counters = if self.installed.is_some() && !hits.is_empty() {
            self.dump(messages::GET_RULE, parse_counter)
        } else {
            Vec::new()
        };
        for (chain, comment, packets) in counters {
            let name = chain.strip_prefix(&self.version).and_then(|rest| rest.split('.').next());
            let Some((filter, counts)) = name.and_then(|name| hits.get_mut(name)) else { continue };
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

/// A rule's chain, its comment and its packets.
fn parse_counter(rule: Attributes<'_>) -> Option<(String, String, u64)> {
    let comment = str::from_utf8(rule.get(messages::RULE_COMMENT)?.get(2..)?).ok()?.trim_end_matches('\0').to_owned();
    let mut expressions = rule.nested(messages::RULE_EXPRESSIONS).iter().map(|(_, expression)| Attributes(expression));
    let packets = expressions.find(|it| it.text(1).is_some_and(|name| name == "counter"))?.nested(2).array(2)?;
    Some((rule.text(messages::RULE_CHAIN)?, comment, u64::from_be_bytes(packets)))
}
