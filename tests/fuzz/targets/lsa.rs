//! LSAs: what parses encodes to the same body, and a router can flood it and calculate with it.

#![no_main]

use crowfly::internals::net::{AreaId, RouterId};
use crowfly::internals::ospf::wire::{Body, Lsa, Packet};
use crowfly::internals::status::LsaView;
use crowfly_fuzz::Live;
use std::time::Duration;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let Some((side, mut rest)) = bytes.split_first() else { return };
    let mut lsas = Vec::new();
    while let Ok(lsa) = Lsa::parse(rest) {
        rest = &rest[lsa.size()..];
        LsaView::from(&lsa).details();
        if let Ok(body) = lsa.body() {
            assert_eq!(Body::parse(lsa.key(), &body.encode()), Ok(body));
        }
        // Mutation would hardly ever find the checksum.
        let header = lsa.header();
        let summed = Lsa::new(header.key, header.options, header.sequence, lsa.body_bytes()).at_age(lsa.age);
        assert!(summed.checksum_is_valid());
        lsas.push(summed);
    }
    if !lsas.is_empty() {
        let mut live = Live::converged();
        live.send(side & 1 == 1, Packet::Update(lsas).encode(RouterId(0), AreaId(0)));
        live.run(Duration::from_secs(2));
    }
});
