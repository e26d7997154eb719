//! Capture files: any bytes decode, as text and as JSON, or are refused.

#![no_main]

use crowfly::internals::decode::Decoder;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let records = Decoder::new(bytes).into_iter().flatten().flatten();
    for packet in records.filter_map(|record| record.decode().ok()) {
        assert!(packet.to_string().starts_with(&packet.frame.to_string()));
        serde_json::to_string(&packet).expect("every packet has a JSON form");
        packet.faults();
    }
});
