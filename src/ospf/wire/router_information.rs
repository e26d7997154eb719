//! The Router Information LSA (RFC 7770), for the name in it (RFC 5642).

use super::reader::Reader;
use super::{LsType, LsaKey, Version};
use crate::net::RouterId;

/// Opaque type 4, opaque ID 0.
const OPAQUE_ID: u32 = 4 << 24;
/// Function code 12, with the U bit and the scope of an area or of the AS.
const OSPF3_TYPES: [u16; 2] = [0xa00c, 0xc00c];
const CAPABILITIES: u16 = 1;
const HOSTNAME: u16 = 7;

/// That for an area, and that for the whole AS.
pub fn keys(version: Version, router: RouterId) -> [LsaKey; 2] {
    let (types, id) = match version {
        Version::Two => ([LsType::OPAQUE_AREA, LsType::OPAQUE_AS], OPAQUE_ID),
        Version::Three(_) => (OSPF3_TYPES.map(|number| LsType::from_wire(version, number)), 0),
    };
    types.map(|ls_type| LsaKey { ls_type, id, advertising_router: router })
}

/// The capabilities must come first. It claims none.
pub fn encode(hostname: &str) -> Vec<u8> {
    let field = |(kind, value): (u16, &[u8])| {
        let padding = &[0; 3][..value.len().next_multiple_of(4) - value.len()];
        [&kind.to_be_bytes(), &(value.len() as u16).to_be_bytes(), value, padding].concat()
    };
    [(CAPABILITIES, &[0; 4][..]), (HOSTNAME, hostname.as_bytes())].map(field).concat()
}

pub fn hostname(body: &[u8]) -> Option<String> {
    let mut reader = Reader::new(body, "Router Information LSA");
    loop {
        let (kind, length) = (reader.u16().ok()?, usize::from(reader.u16().ok()?));
        let value = &reader.take(length.next_multiple_of(4)).ok()?[..length.min(255)];
        if kind == HOSTNAME {
            return Some(String::from_utf8_lossy(value).trim_end_matches('\0').to_owned())
                .filter(|name| !name.is_empty());
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_is_found_behind_other_fields_and_not_in_one_that_is_cut_short() {
        let body = encode("core-1");
        assert_eq!(body, b"\0\x01\0\x04\0\0\0\0\0\x07\0\x06core-1\0\0");
        assert_eq!(
            [hostname(&body), hostname(&body[..14]), hostname(&body[..8])],
            [Some("core-1".to_owned()), None, None]
        );
    }
}
