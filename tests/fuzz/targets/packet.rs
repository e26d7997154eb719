//! Packets: what parses encodes to the same packet, and a router survives it.

#![no_main]

use crowfly::internals::config::{Authentication, yaml};
use crowfly::internals::net::Family;
use crowfly::internals::ospf::wire::{Envelope, Packet};
use crowfly::internals::ospf::{auth, auth_extended, auth_trailer};
use crowfly_fuzz::Live;
use std::sync::LazyLock;
use std::time::Duration;

static KEYS: LazyLock<Authentication> = LazyLock::new(|| {
    let text = yaml::parse("keys: {id: 0, algorithm: hmac-sha-1, secret: s}").expect("it is YAML");
    yaml::from_node(&text).expect("it is a key")
});

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let transport = if bytes.first() == Some(&2) { Family::Ipv4 } else { Family::Ipv6 };
    let Ok(envelope) = Envelope::parse(transport, bytes) else { return };
    let ends = (transport.unspecified(), transport.unspecified());
    for keys in [None, Some(&*KEYS)] {
        let _ = match transport {
            Family::Ipv4 => auth::verify(&envelope, keys, 0),
            Family::Ipv6 => auth_trailer::verify(&envelope, ends, keys, 0),
        };
    }
    if transport == Family::Ipv4 {
        let _ = auth_extended::verify(&envelope, ends.0, &KEYS.keys, 0);
    }
    let Ok(packet) = envelope.packet() else { return };
    let encoded = packet.encode(envelope.origin());
    let again = Envelope::parse(transport, &encoded).and_then(|again| again.packet()).expect("our own encoding parses");
    // Only ages beyond MaxAge, and bytes after an update's last LSA, are lost.
    assert_eq!(again.encode(envelope.origin()), encoded);
    assert!(again == packet || matches!(packet, Packet::Update(_)));

    let mut live = Live::converged();
    live.send(envelope.area.0 & 1 == 1, encoded);
    live.run(Duration::from_secs(2));
});
