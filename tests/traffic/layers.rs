//! Finding the headers of a frame that may have tags and the wrappings of tunnels.

use super::{Frame, checksum};

pub const VXLAN_PORT: u16 = 4789;

/// Each with where it starts.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Layer {
    Ethernet(usize),
    Ipv4(usize),
    Ipv6(usize),
    Gre(usize),
    /// At its UDP header.
    Vxlan(usize),
    /// TCP or UDP.
    Transport(usize),
}

impl Frame {
    fn word(&self, at: usize) -> Option<u16> {
        Some(u16::from_be_bytes(*self.0.get(at..)?.first_chunk()?))
    }

    /// `None` unless it ends in whole TCP or UDP.
    pub fn layers(&self) -> Option<Vec<Layer>> {
        const ETHERNET: u16 = 0x6558;
        // An EtherType, or else a protocol of IP.
        let (mut layers, mut at, mut next) = (Vec::new(), 0, ETHERNET);
        loop {
            let (layer, length, after) = match next {
                ETHERNET => (Some(Layer::Ethernet(at)), 14, self.word(at + 12)?),
                0x8100 => (None, 4, self.word(at + 2)?),
                0x8864 => (None, 8, if self.word(at + 6)? == 0x21 { 0x0800 } else { 0x86dd }),
                0x0800 | 4 if self.word(at + 6)? & 0x3fff == 0 => {
                    (Some(Layer::Ipv4(at)), 20, self.word(at + 8)? & 0xff)
                }
                0x86dd | 41 => (Some(Layer::Ipv6(at)), 40, self.word(at + 6)? >> 8),
                60 => (None, 8, self.word(at)? >> 8),
                47 => (Some(Layer::Gre(at)), 4 + 4 * (self.word(at)? >> 12).count_ones() as usize, self.word(at + 2)?),
                17 if self.word(at + 2)? == VXLAN_PORT => (Some(Layer::Vxlan(at)), 16, ETHERNET),
                6 | 17 => return Some([&layers[..], &[Layer::Transport(at)]].concat()),
                _ => return None,
            };
            layers.extend(layer);
            (at, next) = (at + length, after);
        }
    }

    /// The frame that the other ends would send back. Its checksums stay right.
    pub fn mirrored(mut self) -> Self {
        for layer in self.layers().expect("a frame of TCP or UDP") {
            let (at, length) = match layer {
                Layer::Ethernet(at) => (at, 6),
                Layer::Ipv4(at) => (at + 12, 4),
                Layer::Ipv6(at) => (at + 8, 16),
                Layer::Transport(at) => (at, 2),
                Layer::Gre(_) | Layer::Vxlan(_) => continue,
            };
            self.0[at..at + 2 * length].rotate_left(length);
        }
        self
    }

    /// Clears what the outer headers have by chance: an ID, a source port, a label from a hash, and the checksums that
    /// cover those. A checksum that is wrong stays, and one that is right becomes 1.
    pub fn without_chance(mut self) -> Option<Self> {
        let layers = self.layers()?;
        let inner = layers.iter().rposition(|it| matches!(it, Layer::Ipv4(_) | Layer::Ipv6(_)))?;
        let mut addresses = Vec::new();
        for layer in &layers[..inner] {
            let (bytes, mut right) = (&mut self.0, None);
            match *layer {
                Layer::Ipv4(at) => {
                    (addresses, right) =
                        (bytes[at + 12..at + 20].to_vec(), (checksum(&bytes[at..at + 20]) == 0).then_some(at + 10));
                    bytes[at + 4..at + 6].fill(0);
                }
                Layer::Ipv6(at) => {
                    addresses = bytes[at + 8..at + 40].to_vec();
                    if bytes[at + 1] & 0x08 != 0 {
                        (bytes[at + 1], bytes[at + 2], bytes[at + 3]) = (bytes[at + 1] & 0xf8, 0, 0);
                    }
                }
                Layer::Vxlan(at) => {
                    let sum = checksum(&[&addresses[..], &[0, 17], &bytes[at + 4..at + 6], &bytes[at..]].concat());
                    right = (sum == 0 && bytes[at + 6..at + 8] != [0; 2]).then_some(at + 6);
                    bytes[at..at + 2].fill(0);
                }
                _ => {}
            }
            right.into_iter().for_each(|at| bytes[at..at + 2].copy_from_slice(&[0, 1]));
        }
        Some(self)
    }
}
