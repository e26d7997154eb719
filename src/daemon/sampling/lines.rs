//! The log's lines for the packets of the rules with `log`.

use crate::dataplane::observe::samples::Sampled;
use crate::forward::headers::{TYPE_IPV4, TYPE_IPV6, past_tags};
use crate::forward::key::Parsed;
use crate::forward::{ETHERNET, Policer};
use crate::host::link::Interfaces;
use crate::host::nftables::logged::{self, Logged};
use crate::net::{IfIndex, Time};
use crate::status::{packet, printable};
use std::time::Instant;

/// For all rules together. Each has its own limit too.
const LINES_A_SECOND: u32 = 200;

pub struct Lines {
    started: Instant,
    policer: Policer,
}

impl Default for Lines {
    fn default() -> Self {
        Self { started: Instant::now(), policer: Policer::default() }
    }
}

impl Lines {
    fn write(&mut self, all: &Interfaces, note: &str, (ingress, egress): (IfIndex, Option<IfIndex>), frame: &[u8]) {
        if !self.policer.admits(Time::START + self.started.elapsed(), LINES_A_SECOND) {
            return;
        }
        let name = |index: Option<IfIndex>| {
            index.and_then(|it| all.links.get(&it)).map_or("?".to_owned(), |link| printable(&link.name))
        };
        let length = Parsed::of(past_tags(frame)).map_or(0, |packet| packet.length);
        let (what, details, [from, to]) =
            (packet::summary(frame), packet::details(frame), [Some(ingress), egress].map(name));
        tracing::info!("{} {what} length {length}{details}, from {from} to {to}", printable(note));
    }

    pub fn of_engine(&mut self, all: &Interfaces, Sampled { course, frame, .. }: &Sampled) {
        let Some((filter, place)) = &course.rule else { return };
        let note = logged::note(&filter.name, &filter.label(*place), filter.permits(*place));
        self.write(all, &note, (course.ingress, course.egress), frame);
    }

    pub fn of_kernel(&mut self, all: &Interfaces, Logged { note, ingress, egress, packet }: &Logged) {
        let is_ipv6 = packet.first().is_some_and(|first| first >> 4 == 6);
        let mut frame = [&[0; 12][..], &if is_ipv6 { TYPE_IPV6 } else { TYPE_IPV4 }, packet].concat();
        frame.get_mut(ETHERNET + if is_ipv6 { 7 } else { 8 }).into_iter().for_each(|ttl| *ttl = ttl.saturating_add(1));
        self.write(all, note, (*ingress, *egress), &frame);
    }
}
