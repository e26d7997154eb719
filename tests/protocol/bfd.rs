//! Two BFD sessions on a wire, in virtual time.

use crowfly::internals::bfd::{Packet, Session, State};
use crowfly::internals::config::BfdConfig;
use crowfly::internals::net::{Time, earliest};
use std::time::Duration;

struct Pair {
    ends: [Session; 2],
    now: Time,
    /// Whether each end's packets get through.
    heard: [bool; 2],
    sent: Vec<(Time, usize, Packet)>,
}

fn every(interval_ms: u32) -> BfdConfig {
    BfdConfig { interval_ms, multiplier: 3 }
}

impl Pair {
    fn up(a: u32, b: u32) -> Self {
        let ends =
            [(a, 1), (b, 2)].map(|(interval, id)| Session::new(every(interval), std::num::NonZero::new(id).unwrap()));
        let mut pair = Self { ends, now: Time::START, heard: [true; 2], sent: Vec::new() };
        pair.run(2000);
        assert_eq!(pair.states(), [State::Up; 2]);
        pair.sent.clear();
        pair
    }

    fn run(&mut self, milliseconds: u64) {
        let end = self.now + Duration::from_millis(milliseconds);
        while let Some(at) = earliest(self.ends.iter().map(Session::deadline)).filter(|at| *at <= end) {
            self.now = self.now.max(at);
            for from in 0..2 {
                while let Some(packet) = self.ends[from].poll(self.now) {
                    self.sent.push((self.now, from, packet));
                    if self.heard[from] {
                        self.ends[1 - from].receive(self.now, Packet::parse(&packet.encode()).unwrap());
                    }
                }
            }
        }
        self.now = end;
    }

    fn states(&self) -> [State; 2] {
        [0, 1].map(|end| self.ends[end].state)
    }

    fn failures(&mut self) -> [bool; 2] {
        [0, 1].map(|end| self.ends[end].take_failure())
    }

    /// The shortest and the longest time between the packets of end 0, in milliseconds.
    fn gaps(&self) -> (u128, u128) {
        let times = Vec::from_iter(self.sent.iter().filter(|(_, from, _)| *from == 0).map(|(at, ..)| *at));
        let gaps = || times.windows(2).map(|pair| (pair[1] - pair[0]).as_millis());
        (gaps().min().unwrap(), gaps().max().unwrap())
    }
}

#[test]
fn packets_go_at_the_slower_ends_pace_less_up_to_a_quarter() {
    let mut pair = Pair::up(20, 100);
    pair.run(60_000);
    assert_eq!((pair.gaps(), pair.failures()), ((75, 100), [false; 2]));
}

#[test]
fn a_failure_in_one_direction_is_noticed_by_both_within_the_detection_time_and_then_mends() {
    let mut pair = Pair::up(20, 20);
    pair.heard[1] = false;
    pair.run(39);
    assert_eq!(pair.failures(), [false; 2]);
    pair.run(21);
    assert_eq!(pair.failures(), [true; 2]);
    pair.sent.clear();
    pair.run(10_000);
    assert!(pair.gaps().0 >= 750, "a session that is down sends slowly");
    pair.heard[1] = true;
    pair.run(2000);
    assert_eq!((pair.states(), pair.failures()), ([State::Up; 2], [false; 2]));
}

#[test]
fn new_intervals_are_agreed_by_a_poll_without_a_failure() {
    let mut pair = Pair::up(20, 20);
    for (interval, detection) in [(500, 1500), (10, 60)] {
        pair.ends[0].configure(every(interval));
        pair.run(5000);
        assert_eq!(
            (pair.failures(), pair.ends[1].detection_time()),
            ([false; 2], Some(Duration::from_millis(detection)))
        );
    }
    assert!(pair.sent.iter().any(|(.., packet)| packet.r#final) && !pair.sent.last().unwrap().2.poll);
}

#[test]
fn an_administrative_stop_is_no_failure() {
    let mut pair = Pair::up(20, 20);
    pair.ends[0].shut_down();
    pair.run(5000);
    assert_eq!((pair.states(), pair.failures()), ([State::AdminDown, State::Down], [false; 2]));
}

#[test]
fn packets_that_rfc_5880_discards_are_discarded() {
    let mut pair = Pair::up(20, 20);
    pair.run(20);
    let good = pair.sent[0].2.encode();
    let damage: [(usize, &[u8]); 8] =
        [(0, &[0x40]), (1, &[0xc1]), (1, &[0xc4]), (2, &[0]), (3, &[23]), (3, &[25]), (4, &[0; 4]), (8, &[0; 4])];
    for (at, bytes) in damage {
        let mut bad = good.clone();
        bad[at..at + bytes.len()].copy_from_slice(bytes);
        assert_eq!(Packet::parse(&bad), None, "{bytes:?} at {at}");
    }
    assert_eq!(Packet::parse(&good[..23]), None);
    let for_another = Packet { your_discriminator: 9, state: State::Down, ..pair.sent[0].2 };
    pair.ends[0].receive(pair.now, for_another);
    assert_eq!(pair.states(), [State::Up; 2]);
}
