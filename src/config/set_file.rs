//! The files that prefix sets name: block lists, and columns saved from a spreadsheet.
//!
//! A line has cells, which `;`, `,` or a tab separate. Its first cells are entries, and any others are a remark.
//! Nothing that looks like an address is ever taken for a remark, unless it follows `#` or starts a sentence.

use super::values::prefix_or_address;
use ipnet::{IpNet, IpSubnets, Ipv4Net, Ipv4Subnets, Ipv6Subnets};
use std::net::{IpAddr, Ipv4Addr};

/// Of a word, in an error.
const MOST_QUOTED: usize = 64;
const DASHES: [char; 2] = ['-', '–'];

fn shortened(word: &str) -> &str {
    word.char_indices().nth(MOST_QUOTED).map_or(word, |(end, _)| &word[..end])
}

/// The length that a netmask or a wildcard mask stands for. All ones and all zeroes stand for one host.
fn length_of_mask(mask: Ipv4Addr) -> Option<u8> {
    let length = |mask| ipnet::ipv4_mask_to_prefix(mask).ok().filter(|length| *length > 0);
    length(mask).or_else(|| length(!mask))
}

fn with_mask(address: Ipv4Addr, length: u8) -> Result<IpNet, String> {
    let prefix = Ipv4Net::new(address, length).map_err(|error| error.to_string())?;
    if address.is_unspecified() && length == 32 {
        return Err("this mask can mean every address or one: write 0.0.0.0/0 or 0.0.0.0/32".to_owned());
    }
    prefix_or_address(&prefix.to_string())
}

fn range(first: &str, last: &str) -> Result<IpSubnets, String> {
    match (first.parse(), last.parse()) {
        (Ok(IpAddr::V4(first)), Ok(IpAddr::V4(last))) if first <= last => Ok(Ipv4Subnets::new(first, last, 0).into()),
        (Ok(IpAddr::V6(first)), Ok(IpAddr::V6(last))) if first <= last => Ok(Ipv6Subnets::new(first, last, 0).into()),
        _ => Err(format!(
            "\"{}-{}\" is not a range: give its first and its last address in full, as in 192.0.2.10-192.0.2.20",
            shortened(first),
            shortened(last)
        )),
    }
}

/// Whether a word is meant as an address, a mask, a prefix or a range, although it may be mistyped.
fn is_like_entry(word: &str) -> bool {
    let start = word.split(['/', '-', '–']).next().unwrap_or_default();
    let is_dotted = start.matches('.').count() == 3 && start.chars().all(|c| c.is_ascii_digit() || c == '.');
    is_dotted || start.parse::<IpAddr>().is_ok()
}

/// Whether a cell has nothing but what entries are written with.
fn is_data(cell: &str) -> bool {
    let is_length = |word: &str| word.strip_prefix('/').is_some_and(|length| length.parse::<u8>().is_ok());
    cell.split_whitespace().all(|word| is_like_entry(word) || is_length(word) || word.trim_matches(DASHES).is_empty())
}

/// A number in the cell after an address may be its length, or a count such as that of its offenses.
fn length_in_cell(address: &str, cell: &str) -> Result<Option<String>, String> {
    let joined = format!("{address}/{cell}");
    match prefix_or_address(&joined) {
        Ok(IpNet::V4(prefix)) if (8..=24).contains(&prefix.prefix_len()) => Ok(Some(joined)),
        Ok(IpNet::V6(prefix)) if (16..=64).contains(&prefix.prefix_len()) => Ok(Some(joined)),
        Ok(prefix) if prefix.prefix_len() < prefix.max_prefix_len() => {
            Err(format!("{cell} may be a prefix length or a remark: write {joined}, or put `#` before the remark"))
        }
        _ => Ok(None),
    }
}

/// Whether a cell that is not plain data has a mask, a prefix or a length that may be meant for the set all the same.
fn hides_data(address: &str, cell: &str) -> bool {
    let is_numeric = |word: &str| word.chars().all(|c| c.is_ascii_digit() || "./*".contains(c));
    let is_mask =
        |word: &str| word.contains("255.") && is_numeric(word) && (word.starts_with("255.") || word.starts_with("0."));
    let first = cell.split_whitespace().next().unwrap_or_default();
    let is_network = first.contains(['/', '*']) && (is_like_entry(first) || (is_numeric(first) && first.contains('.')));
    let is_length = !matches!(length_in_cell(address, first.strip_suffix(".0").unwrap_or(first)), Ok(None));
    is_network || is_length || cell.split_whitespace().any(is_mask)
}

/// Up to the first `#` that is not in a quoted cell.
fn without_comment(line: &str) -> &str {
    let mut is_quoted = false;
    let starts_comment = |c| {
        is_quoted ^= c == '"';
        c == '#' && !is_quoted
    };
    line.find(starts_comment).map_or(line, |start| &line[..start])
}

/// The words of a line's entries, each without a space in it.
fn words(line: &str) -> Result<Vec<String>, String> {
    let mut cells =
        line.split([';', ',', '\t']).map(|cell| cell.trim().trim_matches('"').trim()).filter(|it| !it.is_empty());
    let (mut text, mut has_remark) = (cells.next().unwrap_or_default().to_owned(), false);
    for cell in cells {
        if is_data(cell) && cell.chars().any(|c| c.is_ascii_hexdigit()) {
            if has_remark {
                let cell = shortened(cell);
                return Err(format!("{cell:?} follows a remark: put it before that, or start the remark with `#`"));
            }
            text = format!("{text} {cell}");
        } else if let Some(prefix) = length_in_cell(&text, cell)?.filter(|_| !has_remark) {
            text = prefix;
        } else if hides_data(&text, cell) {
            let cell = shortened(cell);
            return Err(format!(
                "{cell:?} may be part of the entry: write that in full, as in 192.0.2.0/24, and put `#` before a remark"
            ));
        } else {
            has_remark = true;
        }
    }
    let mut words = Vec::<String>::new();
    for word in text.replace('–', "-").split_whitespace() {
        match words.last_mut() {
            Some(last) if last.ends_with(['-', '/']) || word.starts_with(['-', '/']) => last.push_str(word),
            _ => words.push(word.to_owned()),
        }
    }
    Ok(words)
}

fn read_line(line: &str, prefixes: &mut Vec<IpNet>) -> Result<(), String> {
    if let Ok(prefix) = prefix_or_address(shortened(line)) {
        prefixes.push(prefix);
        return Ok(());
    }
    let words = words(line)?;
    let mut words = words.iter().map(String::as_str).peekable();
    let before = prefixes.len();
    while let Some(word) = words.next() {
        let is_first = prefixes.len() == before;
        let (address, mask) = match word.split_once('/') {
            Some((address, mask)) => (address, Some(mask)),
            None => (word, words.next_if(|next| word.parse::<IpAddr>().is_ok() && next.parse::<IpAddr>().is_ok())),
        };
        if let Some((first, last)) = word.split_once('-').filter(|_| is_like_entry(word)) {
            prefixes.extend(range(first, last)?);
        } else if let Some(second) = mask.and_then(|mask| mask.parse::<IpAddr>().ok()) {
            let masked = crate::net::ipv4(second).and_then(length_of_mask).zip(address.parse().ok());
            let (length, address) = masked.ok_or_else(|| {
                format!(
                    "{second} is not a mask: write {}-{second} for a range, or put each address on its own line",
                    shortened(address)
                )
            })?;
            prefixes.push(with_mask(address, length)?);
        } else if !is_first && word.starts_with("255.") && word.parse::<IpAddr>().is_ok() {
            return Err(format!("{} is a mask, but no address without a length comes before it", shortened(word)));
        } else {
            prefixes.push(prefix_or_address(shortened(word))?);
        }
    }
    Ok(())
}

/// Stops soon after it has more than `most` prefixes. An error starts with the number of its line.
pub fn parse(text: &str, most: usize) -> Result<Vec<IpNet>, String> {
    const LONGEST_LINE: usize = 4096;
    let lines = text.split('\n').zip(1..).flat_map(|(line, number)| line.split('\r').map(move |part| (part, number)));
    let mut prefixes = Vec::new();
    for (line, number) in lines {
        let line = without_comment(line.trim_start_matches('\u{feff}')).trim();
        if prefixes.len() > most {
            break;
        } else if line.len() > LONGEST_LINE && !line.starts_with(';') {
            return Err(format!(
                "{number}: longer than the limit of {LONGEST_LINE} bytes: put each entry on its own line"
            ));
        } else if !line.is_empty() && !line.starts_with(';') {
            read_line(line, &mut prefixes).map_err(|cause| format!("{number}: {cause}"))?;
        }
    }
    Ok(prefixes)
}

#[cfg(test)]
mod tests {
    fn read(text: &str) -> Result<String, String> {
        super::parse(text, 100).map(|all| Vec::from_iter(all.iter().map(ToString::to_string)).join(" "))
    }

    #[test]
    fn masks_ranges_and_several_entries_are_read_whole() {
        for (line, expected) in [
            ("192.0.2.0;255.255.255.0", "192.0.2.0/24"),
            ("192.0.2.0 255.255.255.0", "192.0.2.0/24"),
            ("\"192.0.2.0\",\"255.255.255.0\",\"Customer A\"", "192.0.2.0/24"),
            ("192.0.2.0/255.255.255.128", "192.0.2.0/25"),
            ("192.0.2.0\t0.0.0.255", "192.0.2.0/24"),
            ("192.0.2.7 0.0.0.0", "192.0.2.7/32"),
            ("192.0.2.7;255.255.255.255;", "192.0.2.7/32"),
            ("192.0.2.0;24", "192.0.2.0/24"),
            ("192.0.2.4;/30;a link", "192.0.2.4/30"),
            ("2001:db8::;48", "2001:db8::/48"),
            ("10.0.0.0/8;172.16.0.0/12", "10.0.0.0/8 172.16.0.0/12"),
            ("10.0.0.0/8, 192.0.2.1 fc00::/7", "10.0.0.0/8 192.0.2.1/32 fc00::/7"),
            ("192.0.2.10-192.0.2.16", "192.0.2.10/31 192.0.2.12/30 192.0.2.16/32"),
            ("192.0.2.0 – 192.0.2.255 ; office", "192.0.2.0/24"),
            ("0.0.0.0-255.255.255.255", "0.0.0.0/0"),
            ("2001:db8:: - 2001:db8::ff", "2001:db8::/120"),
        ] {
            assert_eq!(read(line).as_deref(), Ok(expected), "{line}");
        }
    }

    #[test]
    fn remarks_stay_remarks() {
        for line in [
            "192.0.2.1 ; SBL256894",
            "192.0.2.1 ; 10.0.0.1 was its old address",
            "192.0.2.1 # 10.0.0.0/8",
            "; 10.0.0.0/8\r192.0.2.1",
            "192.0.2.1\t5",
            "\u{feff}192.0.2.1;25/12/2026;\"Acme #1\"",
            "192.0.2.1;2026-12-25;12:30:00;-",
        ] {
            assert_eq!(read(line).as_deref(), Ok("192.0.2.1/32"), "{line}");
        }
    }

    #[test]
    fn what_could_mean_two_things_is_refused_with_its_line_and_the_remedy() {
        for (line, cause) in [
            ("192.0.2.10;192.0.2.20", "write 192.0.2.10-192.0.2.20 for a range"),
            ("2001:db8::1;2001:db8::9", "for a range"),
            ("192.0.2.0;255.0.255.0", "is not a mask"),
            ("192.0.2.1;255.255.255.0", "did you mean 192.0.2.0/24?"),
            ("0.0.0.0 0.0.0.0", "write 0.0.0.0/0"),
            ("192.0.2.4;30", "write 192.0.2.4/30"),
            ("192.0.2.0;office;255.255.255.0", "follows a remark"),
            ("10.0.0.0/8;172.16.0.300/12", "172.16.0.300/12"),
            ("192.0.2.0/24;255.255.255.0", "is a mask"),
            ("192.0.2.0;255.255.255.0 office", "may be part of the entry"),
            ("192.0.2.0;mask 255.255.255.0", "may be part of the entry"),
            ("192.0.2.0;24 office", "may be part of the entry"),
            ("192.0.2.0;24.0", "may be part of the entry"),
            ("192.0.2.0;255.255.255", "may be part of the entry"),
            ("192.0.2.0;office;24", "may be part of the entry"),
            ("192.0.2.0/24;198.51.100.0/24 office", "may be part of the entry"),
            ("192.0.2.0/24;198.51.100/24", "may be part of the entry"),
            ("192.0.2.0/24;198.51.100.*", "may be part of the entry"),
            ("\"192.0.2.0/24\",\"Acme #1\",\"198.51.100.0/24\"", "follows a remark"),
            ("192.0.2.10-20", "in full"),
            ("192.0.2.20-192.0.2.10", "is not a range"),
        ] {
            let error = read(&format!("\n{line}")).unwrap_err();
            assert!(error.starts_with("2: ") && error.contains(cause), "{line}: {error}");
        }
    }
}
