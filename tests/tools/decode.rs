//! `decode`, on captures that the tests put together.

use crate::harness::{crowfly, of};
use crowfly::internals::decode::{Decoder, PacketView, Skip};
use crowfly::internals::ospf::auth::{self, AuthClock};
use crowfly::internals::ospf::wire::{Body, Lsa, LsaKey, Options, Origin, Packet, RouterLsa, SequenceNumber, Version};
use serde_json::{Value, json};
use std::io::{Read, Write};
use std::process::Output;

const ETHERNET: &[u8] = &[1, 0, 0x5e, 0, 0, 5, 2, 0, 0, 0, 0, 1, 8, 0];

/// An update of 52 bytes.
fn update() -> Vec<u8> {
    let body = Body::Router(RouterLsa { flags: Default::default(), links: Vec::new() });
    let body = Lsa::encode_body(Version::Two, &body, Options::EXTERNAL);
    let lsa = Lsa::new(Version::Two, LsaKey::router(of("1.1.1.1")), Options::EXTERNAL, SequenceNumber::INITIAL, &body);
    let mut packet = Packet::Update(vec![lsa]).encode(Origin {
        version: Version::Two,
        router_id: of("1.1.1.1"),
        area: of("0"),
        instance_id: 0,
    });
    auth::seal(&mut packet, None, AuthClock::default());
    packet
}

fn datagram(protocol: u8, fragment: u16, payload: &[u8]) -> Vec<u8> {
    let length = (20 + payload.len() as u16).to_be_bytes();
    let rest = [1, protocol, 0, 0, 10, 0, 0, 1, 224, 0, 0, 5];
    [&[0x45, 0xc0][..], &length, &[0, 7], &fragment.to_be_bytes(), &rest, payload].concat()
}

fn on_ethernet(protocol: u8, fragment: u16, payload: &[u8]) -> Vec<u8> {
    [ETHERNET, &datagram(protocol, fragment, payload)].concat()
}

type Order = fn(u32) -> [u8; 4];

fn words(order: Order, words: &[u32]) -> Vec<u8> {
    words.iter().flat_map(|word| order(*word)).collect()
}

fn pcap(order: Order, link_type: u32, frames: &[Vec<u8>]) -> Vec<u8> {
    let record = |frame: &Vec<u8>| [words(order, &[60, 500_000, frame.len() as u32, 1500]), frame.clone()].concat();
    words(order, &[0xa1b2_c3d4, 0, 0, 0, 65_535, link_type]).into_iter().chain(frames.iter().flat_map(record)).collect()
}

/// A section with one interface and one frame.
fn pcapng(order: Order, link_type: u32, frame: &[u8]) -> Vec<u8> {
    let block = |kind, fields: &[u32], data: &[u8]| {
        let mut body = [words(order, fields), data.to_vec()].concat();
        body.resize(body.len().next_multiple_of(4), 0);
        let length = body.len() as u32 + 12;
        [words(order, &[kind, length]), body, words(order, &[length])].concat()
    };
    let first_half = |value: u32| if order(1)[0] == 1 { value } else { value << 16 };
    let section = block(0x0a0d_0d0a, &[0x1a2b_3c4d, first_half(1), u32::MAX, u32::MAX], &[]);
    let packet = block(6, &[0, 0, 60_500_000, frame.len() as u32, 1500], frame);
    [section, block(1, &[first_half(link_type), 0], &[]), packet].concat()
}

fn decoded(capture: impl Read) -> Vec<Result<PacketView, Skip>> {
    Decoder::new(capture, crowfly::internals::net::Family::Ipv4)
        .unwrap()
        .map(|record| record.unwrap().decode())
        .collect()
}

fn run(capture: &[u8], options: &[&str]) -> (Output, String) {
    let mut file = tempfile::NamedTempFile::new().unwrap();
    file.write_all(capture).unwrap();
    let output = crowfly().args(["decode", "-"]).args(options).stdin(file.reopen().unwrap()).output().unwrap();
    let errors = String::from_utf8_lossy(&output.stderr).into_owned();
    (output, errors)
}

#[test]
fn every_link_type_gives_the_same_packet_in_either_format_and_byte_order() {
    let plain = datagram(89, 0, &update());
    let tunnelled = datagram(47, 0, &[&[0x20, 0, 8, 0, 0, 0, 0, 9], &plain[..]].concat());
    let tagged = [&ETHERNET[..12], &[0x88, 0xa8, 0, 5, 0x81, 0, 0, 6, 8, 0]].concat();
    let (cooked, cooked2) = ([&[0; 14][..], &[8, 0]].concat(), [&[8, 0][..], &[0; 18]].concat());
    let headers: [(u32, &[u8]); 10] = [
        (1, ETHERNET),
        (1, &tagged),
        (113, &cooked),
        (276, &cooked2),
        (0, &[2, 0, 0, 0]),
        (101, &[]),
        (9, &[0xff, 3, 0, 0x21]),
        (104, &[0x0f, 0, 8, 0]),
        (107, &[0x18, 0x61, 8, 0]),
        (107, &[0x18, 0x61, 3, 0xcc]),
    ];
    for ((link_type, header), packet) in headers.iter().flat_map(|header| [(header, &plain), (header, &tunnelled)]) {
        let frame = [header, &packet[..]].concat();
        let orders: [Order; 2] = [u32::to_le_bytes, u32::to_be_bytes];
        let [little, big] = orders.map(|order| pcap(order, *link_type, std::slice::from_ref(&frame)));
        let sections = orders.map(|order| pcapng(order, *link_type, &frame)).concat();
        let packets = [little, big, sections].into_iter().flat_map(|capture| decoded(&capture[..]));
        let seen = packets.map(Result::unwrap).map(|packet| (packet.time, packet.lsas.len(), packet.faults().len()));
        assert_eq!(Vec::from_iter(seen), [(60.5, 1, 0); 4], "link type {link_type}");
    }
}

#[test]
fn fragments_in_any_order_are_decoded_with_the_last_even_from_a_slow_pipe() {
    struct Drip<'a>(&'a [u8]);
    impl Read for Drip<'_> {
        fn read(&mut self, buffer: &mut [u8]) -> std::io::Result<usize> {
            (&mut self.0).take(1).read(buffer)
        }
    }
    let whole = update();
    let pieces = [(4, &whole[32..]), (0x2000, &whole[..16]), (0x2002, &whole[16..32])];
    let results =
        decoded(Drip(&pcap(u32::to_le_bytes, 1, &pieces.map(|(place, piece)| on_ethernet(89, place, piece)))));
    assert!(
        matches!(&results[..], [Err(Skip::Fragment), Err(Skip::Fragment), Ok(packet)] if packet.faults().is_empty())
    );
}

#[test]
fn a_frame_that_is_malformed_or_not_ospfv2_is_reported_and_decoding_goes_on() {
    let changed = |at: usize, byte| {
        let mut packet = update();
        packet[at] = byte;
        on_ethernet(89, 0, &packet)
    };
    let good = on_ethernet(89, 0, &update());
    let frames =
        [on_ethernet(6, 0, &[0; 20]), changed(0, 3), changed(47, 0xff), good[..50].to_vec(), changed(48, 1), good];
    let capture = pcap(u32::to_le_bytes, 1, &frames);
    let (output, errors) = run(&capture, &["--json"]);
    let reasons = [
        "frame 1: not OSPFv2: IP protocol 6",
        "frame 2: malformed: OSPF version 3, not 2",
        "frame 3: malformed: the LSA claims 255 bytes",
        "frame 4: cut short by the capture, which kept 50 of its 1500 bytes",
        "frame 5: wrong packet checksum",
        "frame 5: wrong checksum in router-LSA 1.1.1.1",
    ];
    assert!(errors.lines().count() == 6 && errors.lines().zip(reasons).all(|(a, b)| a.starts_with(b)), "{errors}");
    let packets = crate::harness::stdout(output);
    let packets = packets.lines().map(|line| serde_json::from_str::<Value>(line).unwrap());
    let seen = packets.map(|packet| json!([packet["frame"], packet["type"], packet["lsas"][0]["checksum_valid"]]));
    assert_eq!(Vec::from_iter(seen), [json!([5, 4, false]), json!([6, 4, true])]);
    assert!(run(&capture, &["--quiet"]).1.starts_with("frame 2"));
}

#[test]
fn a_simple_password_is_not_printed() {
    let mut packet = update();
    packet[15..24].copy_from_slice(b"\x01hushhush");
    let capture = pcap(u32::to_le_bytes, 1, &[on_ethernet(89, 0, &packet)]);
    let [text, json] = [&[][..], &["--json"]].map(|options| crate::harness::stdout(run(&capture, options).0));
    assert!(text.contains("simple password") && json.contains("\"auth_type\":1") && !(text + &json).contains("hush"));
}

#[test]
fn a_file_that_cannot_be_read_fails_with_its_cause_after_the_packets_before_it() {
    let good = pcap(u32::to_le_bytes, 1, &[on_ethernet(89, 0, &update())]);
    let huge = [good.clone(), words(u32::to_le_bytes, &[0, 0, u32::MAX, 0])].concat();
    for (capture, packets, cause) in [
        (&b""[..], 0, "it is empty"),
        (b"router-id: 10.255.0.1\ninterfaces: {}\n", 0, "neither pcap nor pcapng"),
        (&[0x1f, 0x8b].repeat(20), 0, "invalid gzip header"),
        (&[0x28, 0xb5, 0x2f, 0xfd].repeat(10), 0, "it is compressed"),
        (&[&good[..], &[0; 5]].concat(), 1, "ends in the middle of a record"),
        (&huge, 1, "the limit is"),
    ] {
        let (output, errors) = run(capture, &["--json"]);
        assert!(output.status.code() == Some(1) && errors.contains(cause), "{errors}");
        let printed = String::from_utf8_lossy(&output.stdout);
        let lines = Vec::from_iter(printed.lines());
        assert!(lines.len() == packets + 1 && lines[packets].starts_with("{\"error\":"), "{printed}");
    }
}

#[test]
fn a_short_packet_that_the_capture_kept_whole_is_malformed() {
    let mut capture = pcap(u32::to_le_bytes, 1, &[on_ethernet(89, 0, &update())[..50].to_vec()]);
    capture[36..40].copy_from_slice(&50u32.to_le_bytes());
    assert!(run(&capture, &[]).1.starts_with("frame 1: malformed: the IP packet is cut short: 36 of 72 bytes"));
}

#[test]
fn a_capture_compressed_with_gzip_reads_as_the_plain_one() {
    let plain = pcap(u32::to_le_bytes, 1, &[on_ethernet(89, 0, &update())]);
    let mut compressed = flate2::write::GzEncoder::new(Vec::new(), Default::default());
    compressed.write_all(&plain).unwrap();
    let [plain, compressed] =
        [plain, compressed.finish().unwrap()].map(|capture| crate::harness::stdout(run(&capture, &[]).0));
    assert!(plain.contains("LS Update") && plain == compressed);
}
