//! Notes on an interface of what crowfly has put there.
//!
//! A mark is an alternative name of the interface, such as `crowfly-program-2-517`. So it lasts exactly as long as
//! the interface does, any later run finds it, and `ip link` shows it. A router for another table than the main one
//! ends its marks with that table's number.

use super::shut;
use crate::host::netlink::{self, Attributes, Message, Netlink, Request};
use crate::host::table;
use crate::net::IfIndex;
use std::io;

const ADD_PROPERTY: u16 = 108;
const DELETE_PROPERTY: u16 = 109;
const PROPERTIES: u16 = 52;
const ALTERNATIVE_NAME: u16 = 53;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// The value is the ID of our XDP program.
    Program,
    /// We turned the NIC's flow rules on.
    FlowRules,
    /// The value is the place of our flow rule.
    OspfRule,
    /// We took a queue out of the NIC's RSS table.
    RssTable,
}

const NAMES: [(Kind, &str); 4] =
    [(Kind::Program, "program"), (Kind::FlowRules, "ntuple"), (Kind::OspfRule, "rule"), (Kind::RssTable, "rss")];

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Mark {
    pub kind: Kind,
    pub value: u32,
    /// The one whose router made it.
    pub table: u32,
    name: String,
}

impl Mark {
    fn parse(name: &[u8]) -> Option<Self> {
        let name = str::from_utf8(name).ok()?.trim_end_matches('\0');
        let ["crowfly", kind, _interface, value, ref table @ ..] = name.split('-').collect::<Vec<_>>()[..] else {
            return None;
        };
        let table = table.first().map_or(Some(table::MAIN), |table| table.parse().ok())?;
        let (kind, _) = NAMES.into_iter().find(|(_, other)| *other == kind)?;
        Some(Self { kind, value: value.parse().ok()?, table, name: name.to_owned() })
    }

    /// Another router may just have removed it.
    pub fn remove(&self, interface: IfIndex) -> io::Result<()> {
        let is_gone = |error: &io::Error| error.kind() == io::ErrorKind::NotFound;
        change(DELETE_PROPERTY, interface, &self.name)
            .or_else(|error| if is_gone(&error) { Ok(()) } else { Err(error) })
    }
}

/// Those among the attributes of a link's message.
pub fn parse(link: Attributes<'_>) -> Vec<Mark> {
    link.nested(PROPERTIES).iter().filter_map(|(_, name)| Mark::parse(name)).collect()
}

fn about(kind: u16, interface: IfIndex) -> Request {
    Request::new(kind, 0, &[&[0; 4], &interface.0.to_ne_bytes(), &[0; 8]])
}

pub fn read(interface: IfIndex, kind: Kind) -> io::Result<Vec<Mark>> {
    let mut marks = Vec::new();
    let note = |message: Message<'_>| marks.extend(message.split::<16>().into_iter().flat_map(|(_, link)| parse(link)));
    Netlink::route()?.ask(&about(libc::RTM_GETLINK, interface), note)?;
    marks.retain(|mark| mark.kind == kind);
    Ok(marks)
}

/// `own` is the number of the table that the router serves.
pub fn add(interface: IfIndex, own: u32, kind: Kind, value: u32) -> io::Result<Mark> {
    let word = NAMES.into_iter().find(|(other, _)| *other == kind).map_or("", |(_, word)| word);
    // No two interfaces of a namespace may share a name.
    let name = format!("crowfly-{word}-{}-{value}{}", interface.0, table::suffix(own));
    match change(ADD_PROPERTY, interface, &name) {
        Err(error) if error.kind() != io::ErrorKind::AlreadyExists => Err(error),
        _ => Ok(Mark { kind, value, table: own, name }),
    }
}

fn change(kind: u16, interface: IfIndex, name: &str) -> io::Result<()> {
    if shut::is_shut(interface) {
        // A later run removes the mark.
        return if kind == DELETE_PROPERTY { Ok(()) } else { Err(io::Error::other(shut::REASON)) };
    }
    let mut list = Vec::new();
    netlink::append_attribute(&mut list, ALTERNATIVE_NAME, format!("{name}\0").as_bytes());
    Netlink::route()?.execute(&about(kind, interface).with(PROPERTIES | libc::NLA_F_NESTED as u16, &list))
}
