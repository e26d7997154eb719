//! Packets: what parses encodes to the same packet, and a router survives it.

#![no_main]

use crowfly::internals::ospf::auth;
use crowfly::internals::ospf::wire::{Envelope, Packet};
use crowfly_fuzz::Live;
use std::time::Duration;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let Ok(envelope) = Envelope::parse(bytes) else { return };
    let _ = auth::verify(&envelope, None, 0);
    let Ok(packet) = envelope.packet() else { return };
    let encoded = packet.encode(envelope.router_id, envelope.area);
    let again = Envelope::parse(&encoded).and_then(|again| again.packet()).expect("our own encoding parses");
    // Only ages beyond MaxAge, and bytes after an update's last LSA, are lost.
    assert_eq!(again.encode(envelope.router_id, envelope.area), encoded);
    assert!(again == packet || matches!(packet, Packet::Update(_)));

    let mut live = Live::converged();
    live.send(envelope.area.0 & 1 == 1, encoded);
    live.run(Duration::from_secs(2));
});
