//! The rate of a rule's `police`, such as `10mbit` or `5000pps`.

use crate::net::serde_as_text;
use std::fmt;
use std::str::FromStr;

const PREFIXES: [(&str, f64); 4] = [("g", 1e9), ("m", 1e6), ("k", 1e3), ("", 1.0)];
const MOST: f64 = 1e8;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Police {
    /// A second, of IP packets.
    Kilobits(u32),
    Packets(u32),
}

impl FromStr for Police {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let unknown = || format!("{:?} is not a rate: write such as 10mbit, 1.5gbit or 5000pps", format!("{text:.64}"));
        let lower = text.to_lowercase();
        let (number, unit) = lower.split_at(lower.find(char::is_alphabetic).ok_or_else(unknown)?);
        let number: f64 = number.trim().parse().map_err(|_| unknown())?;
        let with_prefix = |(prefix, scale): (&str, f64)| Some((unit.strip_prefix(prefix)?, number * scale));
        match PREFIXES.into_iter().find_map(with_prefix).ok_or_else(unknown)? {
            ("bit" | "bits" | "bit/s", bits) if (8.0..=MOST).contains(&(bits / 1e3)) => {
                Ok(Self::Kilobits((bits / 1e3).round() as u32))
            }
            ("bit" | "bits" | "bit/s", _) => Err("use a rate from 8kbit to 100gbit".to_owned()),
            ("pps", packets) if (1.0..=MOST).contains(&packets) => Ok(Self::Packets(packets.round() as u32)),
            ("pps", _) => Err("use a rate from 1pps to 100mpps".to_owned()),
            ("bps", _) => Err("`bps` means bits to some and bytes to tc: write bits, such as 10mbit".to_owned()),
            _ => Err(unknown()),
        }
    }
}

impl fmt::Display for Police {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Self::Kilobits(rate) if rate % 1_000_000 == 0 => write!(f, "{}gbit", rate / 1_000_000),
            Self::Kilobits(rate) if rate % 1000 == 0 => write!(f, "{}mbit", rate / 1000),
            Self::Kilobits(rate) => write!(f, "{rate}kbit"),
            Self::Packets(rate) => write!(f, "{rate}pps"),
        }
    }
}

serde_as_text!(Police);

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_rate_is_read_in_any_case_and_printed_in_its_largest_whole_unit() {
        for (text, printed) in
            [("10Mbit", "10mbit"), ("1.5 Gbit/s", "1500mbit"), ("64000bit", "64kbit"), ("2.5kpps", "2500pps")]
        {
            assert_eq!(text.parse::<Police>().map(|it| it.to_string()).as_deref(), Ok(printed));
        }
        for (text, cause) in [
            ("1000", "not a rate"),
            ("0pps", "from 1pps"),
            ("-1mbit", "from 8kbit"),
            ("10Mbps", "bytes to tc"),
            ("nanpps", "not a rate"),
        ] {
            assert!(text.parse::<Police>().is_err_and(|error| error.contains(cause)), "{text}");
        }
    }
}
