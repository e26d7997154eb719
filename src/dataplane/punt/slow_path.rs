//! A worker's policers, and its way to the control thread and the kernel.

use super::diverted::{Class, Diverted};
use super::hand_back::HandBack;
use crate::dataplane::tables::Tables;
use crate::fib::SLOTS;
use crate::forward::interfaces::Arrival;
use crate::forward::{ETHERNET, Fate, OUTCOMES, Outcome, Policer};
use crate::net::Time;
use std::time::Instant;

pub struct SlowPath<'a> {
    tables: &'a Tables,
    diverted: &'a Diverted,
    hand_back: &'a HandBack,
    started: Instant,
    /// By port, then by outcome or class of OSPF, so that one flood starves nothing else.
    policers: Vec<[Policer; OUTCOMES + Class::COUNT]>,
}

impl<'a> SlowPath<'a> {
    pub fn new(tables: &'a Tables, diverted: &'a Diverted, hand_back: &'a HandBack) -> Self {
        Self { tables, diverted, hand_back, started: Instant::now(), policers: vec![[Policer::default(); _]; SLOTS] }
    }

    /// Returns what became of the frame in the end. It has been copied, so its buffers are free.
    #[cold]
    pub fn deliver(
        &mut self,
        (slot, arrival): (u8, Arrival),
        outcome: Outcome,
        first: &[u8],
        rest: &[&[u8]],
    ) -> Outcome {
        if outcome.fate() == Fate::Dropped {
            return outcome;
        }
        let packet =
            || [&[first.get(ETHERNET + usize::from(arrival.tag_bytes)..).unwrap_or_default()], rest].concat().concat();
        let diverted = (outcome == Outcome::Ospf).then(packet).map(|it| (Class::of(&self.tables.locals, &it), it));
        let rate = self.tables.ports.rate_of(outcome);
        let place = diverted.as_ref().map_or(outcome as usize, |(class, _)| OUTCOMES + *class as usize);
        if !self.policers[usize::from(slot)][place].admits(Time::START + self.started.elapsed(), rate) {
            return outcome.when_policed();
        }
        let (delivered, otherwise) = match diverted {
            Some((class, packet)) => (
                self.diverted.push(class, self.tables.index_of(arrival.interface), packet.into()),
                Outcome::OspfQueueFull,
            ),
            None => (self.hand_back.send(slot, first, rest), Outcome::HandBackFailed),
        };
        if delivered { outcome } else { otherwise }
    }
}
