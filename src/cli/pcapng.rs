//! Writing pcapng, with each packet's verdict as its comment.

use crate::status::request::PacketCopy;

const SECTION: u32 = 0x0a0d_0d0a;
const INTERFACE: u32 = 1;
const PACKET: u32 = 6;
const COMMENT: u16 = 1;
const NAME: u16 = 2;
const RESOLUTION: u16 = 9;
const ETHERNET: u32 = 1;

fn block(kind: u32, words: &[u32], data: &[u8], options: &[(u16, &[u8])], output: &mut Vec<u8>) {
    let mut body: Vec<u8> = words.iter().flat_map(|word| word.to_le_bytes()).chain(data.iter().copied()).collect();
    for (code, value) in options.iter().chain([&(0, &[][..])]) {
        body.resize(body.len().next_multiple_of(4), 0);
        body.extend([*code, value.len() as u16].map(u16::to_le_bytes).as_flattened());
        body.extend(*value);
    }
    let length = (body.len() as u32 + 12).to_le_bytes();
    output.extend([&kind.to_le_bytes(), &length, &body[..], &length].concat());
}

pub struct Writer {
    /// Those described so far, by number.
    interfaces: Vec<String>,
}

impl Writer {
    pub fn new(output: &mut Vec<u8>) -> Self {
        // The byte order, version 1.0, and an unknown length.
        block(SECTION, &[0x1a2b_3c4d, 1, u32::MAX, u32::MAX], &[], &[], output);
        Self { interfaces: Vec::new() }
    }

    pub fn add(&mut self, packet: &PacketCopy, output: &mut Vec<u8>) {
        let interface = self.interfaces.iter().position(|name| *name == packet.interface).unwrap_or_else(|| {
            block(INTERFACE, &[ETHERNET, 0], &[], &[(NAME, packet.interface.as_bytes()), (RESOLUTION, &[9])], output);
            self.interfaces.push(packet.interface.clone());
            self.interfaces.len() - 1
        });
        let (high, low) = ((packet.time >> 32) as u32, packet.time as u32);
        let words = [interface as u32, high, low, packet.frame.len() as u32, packet.length as u32];
        block(PACKET, &words, &packet.frame, &[(COMMENT, packet.verdict.as_bytes())], output);
    }
}
