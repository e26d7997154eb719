//! What a worker does with a packet that it does not forward.

use super::Context;
use super::diverted::Class;
use crate::fib::SLOTS;
use crate::forward::interfaces::Arrival;
use crate::forward::{ETHERNET, Fate, OUTCOMES, Outcome, Policer};
use crate::net::Time;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

pub struct SlowPath {
    started: Instant,
    /// By port, then by outcome or class of OSPF, so that one flood starves nothing else.
    policers: Vec<[Policer; OUTCOMES + Class::COUNT]>,
}

impl Default for SlowPath {
    fn default() -> Self {
        Self { started: Instant::now(), policers: vec![[Policer::default(); _]; SLOTS] }
    }
}

impl SlowPath {
    /// Returns what became of the frame in the end. It has been copied, so its buffers are free.
    #[cold]
    pub fn deliver(
        &mut self,
        context: &Context,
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
        let diverted = (outcome == Outcome::Ospf).then(packet).map(|it| (Class::of(&context.maps.shared, &it), it));
        let rate = match outcome.when_policed() {
            Outcome::OspfRate => &context.ospf_rate,
            Outcome::ExceptionRate => &context.exception_rate,
            _ => &context.kernel_rate,
        };
        let place = diverted.as_ref().map_or(outcome as usize, |(class, _)| OUTCOMES + *class as usize);
        if !self.policers[usize::from(slot)][place].admits(Time::START + self.started.elapsed(), rate.load(Relaxed)) {
            return outcome.when_policed();
        }
        let (delivered, otherwise) = match diverted {
            Some((class, packet)) => (
                context.diverted.push(class, context.shared().interface(arrival.interface), packet.into()),
                Outcome::OspfQueueFull,
            ),
            None => (context.hand_back.send(slot, first, rest), Outcome::HandBackFailed),
        };
        if delivered { outcome } else { otherwise }
    }
}
