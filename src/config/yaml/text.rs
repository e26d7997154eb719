//! Turns the bytes of a saved file into text, whatever editor wrote them.

use super::Error;

/// Room for a million static routes.
pub const MAX_FILE_BYTES: usize = 128 << 20;

/// Decodes UTF-8 or UTF-16, with or without a byte-order mark, and ends every line with LF.
pub fn decode_text(bytes: &[u8]) -> Result<String, Error> {
    if bytes.len() > MAX_FILE_BYTES {
        return Err(Error::new(format!("the file is larger than the limit of {} MiB", MAX_FILE_BYTES >> 20)));
    }
    let text = match bytes {
        [0xff, 0xfe, 0, 0, ..] | [0, 0, 0xfe, 0xff, ..] => {
            return Err(Error::new("the file is UTF-32: save it as UTF-8"));
        }
        [0xff, 0xfe, ..] | [1..=0x7f, 0, ..] => utf16(bytes, u16::from_le_bytes)?,
        [0xfe, 0xff, ..] | [0, 1..=0x7f, ..] => utf16(bytes, u16::from_be_bytes)?,
        _ => utf8(bytes)?,
    };
    let text = text.trim_start_matches('\u{feff}').replace("\r\n", "\n").replace('\r', "\n");
    // The parser would take a NUL for the end of the file, and lose the rest without a word.
    match text.find('\0') {
        Some(at) => Err(Error::at_line(line_of(&text.as_bytes()[..at]), "a NUL byte: this is not a text file")),
        None => Ok(text),
    }
}

fn utf8(bytes: &[u8]) -> Result<String, Error> {
    std::str::from_utf8(bytes).map(str::to_owned).map_err(|error| {
        let line = line_of(&bytes[..error.valid_up_to()]);
        Error::at_line(line, "this line is not UTF-8: save the file as UTF-8")
    })
}

fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Result<String, Error> {
    let (pairs, odd) = bytes.as_chunks::<2>();
    let text: Result<String, _> = char::decode_utf16(pairs.iter().copied().map(unit)).collect();
    text.ok().filter(|_| odd.is_empty()).ok_or_else(|| Error::new("the file is damaged UTF-16: save it as UTF-8"))
}

fn line_of(before: &[u8]) -> u32 {
    before.iter().filter(|&&byte| byte == b'\n').count() as u32 + 1
}
