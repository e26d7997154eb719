//! The sets and maps of nftables, as `linux/netfilter/nf_tables.h` lays them out.

use super::chains::{TableName, number};
use super::expressions::{self, Names};
use crate::firewall::{Element, Set};
use crate::host::netlink::{Attributes, Message, Netlink};
use smallvec::SmallVec;
use std::io;

const GET_SETS: u16 = 10;
const GET_ELEMENTS: u16 = 13;
const NAME: u16 = 2;
const FLAGS: u16 = 3;
const KEY_LENGTH: u16 = 5;
/// Each holds a counter, a limit or the like, or a list of them.
const STATEMENTS_OF_SET: [u16; 2] = [17, 18];
const STATEMENTS_OF_ELEMENT: [u16; 2] = [7, 11];
const ELEMENTS: u16 = 3;
const KEY: u16 = 1;
const DATA: u16 = 2;
const LAST_KEY: u16 = 10;
const VALUE: u16 = 1;

/// The flags of a set.
const INTERVALS: u32 = 0x04;
const EXPIRES: u32 = 0x10;
const DYNAMIC: u32 = 0x20;
const CONCATENATED: u32 = 0x80;
/// The flags of an element.
const ENDS_INTERVAL: u32 = 1;
const CATCHES_ALL: u32 = 2;

/// In all the sets that packets can reach. Both ends of a range count. The kernel's time for a dump grows with its square.
const MOST_ELEMENTS: usize = 250_000;

type Key = SmallVec<[u8; 16]>;

pub struct Declared {
    pub name: Vec<u8>,
    flags: u32,
    key_length: usize,
    statements: Vec<String>,
}

fn statements(attributes: Attributes<'_>, [one, list]: [u16; 2]) -> Vec<String> {
    let all = attributes.get(one).into_iter().chain(attributes.nested(list).iter().map(|(_, it)| it));
    all.map(|it| Attributes(it).text(expressions::NAME).unwrap_or_default()).collect()
}

pub fn list(netlink: &mut Netlink, table: &TableName) -> io::Result<Vec<Declared>> {
    netlink.dump(&table.request(GET_SETS), |message| {
        let (_, set) = message.split::<4>()?;
        Some(Declared {
            name: set.get(NAME)?.to_vec(),
            flags: number(set, FLAGS).unwrap_or(0),
            key_length: number(set, KEY_LENGTH)? as usize,
            statements: statements(set, STATEMENTS_OF_SET),
        })
    })
}

struct Listed {
    element: Element,
    flags: u32,
    statements: Vec<String>,
}

fn parse(attributes: Attributes<'_>, names: &Names) -> Listed {
    let key = |kind| attributes.nested(kind).get(VALUE).map(Key::from_slice);
    let (first, verdict) = (key(KEY).unwrap_or_default(), expressions::verdict(attributes.nested(DATA), names));
    Listed {
        element: Element { last: key(LAST_KEY).unwrap_or_else(|| first.clone()), first, verdict },
        flags: number(attributes, FLAGS).unwrap_or(0),
        statements: statements(attributes, STATEMENTS_OF_ELEMENT),
    }
}

/// The key before one that is not zero.
fn before(key: &Key) -> Key {
    let mut key = key.clone();
    let last = key.iter().rposition(|byte| *byte != 0).unwrap_or(0);
    key.iter_mut().skip(last).for_each(|byte| *byte = byte.wrapping_sub(1));
    key
}

/// A range of one field reaches from its element to just before the next, which may be one that only ends it.
fn as_ranges(mut listed: Vec<Listed>) -> Vec<Listed> {
    listed.sort_by(|a, b| a.element.first.cmp(&b.element.first).then(b.flags.cmp(&a.flags)));
    for place in 0..listed.len() {
        let next = listed.get(place + 1).map(|next| before(&next.element.first));
        let element = &mut listed[place].element;
        element.last = next.unwrap_or_else(|| Key::from_elem(u8::MAX, element.first.len()));
    }
    listed.retain(|it| it.flags & ENDS_INTERVAL == 0);
    listed
}

#[derive(Default)]
pub struct Reader {
    elements: usize,
}

impl Reader {
    fn dump(&mut self, table: &TableName, set: &Declared, names: &Names) -> io::Result<Vec<Listed>> {
        let (request, mut all) = (table.request(GET_ELEMENTS).with(NAME, &set.name), Vec::new());
        let room = MOST_ELEMENTS.saturating_sub(self.elements);
        Netlink::open(libc::NETLINK_NETFILTER)?.dump_while(&request, |message: Message<'_>| {
            let elements = message.split::<4>().unwrap_or((&[0; 4], Attributes::default())).1.nested(ELEMENTS);
            all.extend(elements.iter().map(|(_, element)| parse(Attributes(element), names)));
            all.len() <= room
        })?;
        self.elements += all.len();
        if all.len() > room {
            Err(io::Error::other(format!("the sets have more than {MOST_ELEMENTS} elements")))
        } else {
            Ok(all)
        }
    }

    pub fn read(&mut self, table: &TableName, set: &Declared, names: &Names) -> Set {
        let unread = |why| Set { obstacle: Some(why), ..Set::default() };
        // A rule can give it an element with a limit or a quota, and nothing is said of that.
        if set.flags & DYNAMIC != 0 {
            return unread("reads a dynamic set".to_owned());
        }
        let listed = match self.dump(table, set, names) {
            Ok(listed) => listed,
            Err(error) => return unread(format!("has a set that cannot be read: {error}")),
        };
        let has_ranges = set.flags & (INTERVALS | CONCATENATED) == INTERVALS;
        let is_odd = |it: &Listed| {
            let Element { first, last, .. } = &it.element;
            it.flags & CATCHES_ALL != 0
                || [first.len(), last.len()] != [set.key_length; 2]
                || (has_ranges && first != last)
        };
        let mut statements = listed.iter().flat_map(|it| &it.statements).chain(&set.statements).peekable();
        let counts = statements.peek().is_some();
        let obstacle = statements.find(|it| *it != "counter").map(|it| format!("reads a set that has `{it}`"));
        let is_uncertain = set.flags & EXPIRES != 0 || listed.iter().any(is_odd) || (has_ranges && set.key_length > 16);
        let listed = if has_ranges { as_ranges(listed) } else { listed };
        Set { elements: listed.into_iter().map(|it| it.element).collect(), is_uncertain, counts, obstacle }
    }
}
