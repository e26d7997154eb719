//! Choosing the packets that a worker samples, as `ebpf/stages/sample.h` does. A rate of zero samples none.

#[derive(Default)]
pub struct Countdown {
    /// How many packets from now the next is sampled.
    left: u32,
}

impl Countdown {
    fn renew(&mut self, rate: u32) {
        if !(1..2 * rate).contains(&self.left) {
            self.left = fastrand::u32(1..2 * rate);
        }
    }

    /// Returns how many of the next packets come before one that is sampled.
    #[inline]
    pub fn pass_unsampled(&mut self, rate: u32, packets: usize) -> usize {
        if rate == 0 {
            return packets;
        }
        self.renew(rate);
        let passed = packets.min(self.left as usize - 1);
        self.left -= passed as u32;
        passed
    }

    /// Returns the rate if this packet is sampled.
    pub fn pass_one(&mut self, rate: u32) -> Option<u32> {
        (self.pass_unsampled(rate, 1) == 0).then(|| self.left = 0).map(|()| rate)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_packet_in_so_many_is_sampled_whatever_the_rate_was_before() {
        fastrand::seed(1);
        let mut countdown = Countdown::default();
        for (rate, least, most) in [(1 << 24, 0, 1), (100, 950, 1050), (1, 100_000, 100_000), (0, 0, 0)] {
            let sampled = (0..100_000).filter_map(|_| countdown.pass_one(rate)).count();
            assert!((least..=most).contains(&sampled), "{sampled} at {rate}");
        }
    }
}
