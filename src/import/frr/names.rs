//! IOS's names for interfaces, which people shorten, which tell their speed, and which Linux cannot have.

use crate::config::Selector;

/// The name, its short form, and IOS's bandwidth in kbit/s. A shortened name stands for the first that it fits.
const TYPES: [(&str, &str, Option<u64>); 16] = [
    ("ethernet", "et", Some(10_000)),
    ("fastethernet", "fa", Some(100_000)),
    ("gigabitethernet", "gi", Some(1_000_000)),
    ("tengigabitethernet", "te", Some(10_000_000)),
    ("twogigabitethernet", "tw", Some(2_500_000)),
    ("twentyfivegige", "twe", Some(25_000_000)),
    ("fortygigabitethernet", "fo", Some(40_000_000)),
    ("hundredgige", "hu", Some(100_000_000)),
    ("serial", "se", Some(1544)),
    ("tunnel", "tu", Some(100)),
    ("dialer", "di", Some(56)),
    ("vlan", "vl", Some(1_000_000)),
    ("loopback", "lo", Some(8_000_000)),
    ("port-channel", "po", None),
    ("multilink", "mu", None),
    ("null", "nu", None),
];

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct IosName {
    kind: String,
    number: String,
}

impl IosName {
    pub fn new(typed: &str) -> Self {
        let typed = typed.to_ascii_lowercase();
        let (kind, number) = typed.split_at(typed.find(|c: char| c.is_ascii_digit()).unwrap_or(typed.len()));
        let full = TYPES.iter().find(|it| !kind.is_empty() && it.0.starts_with(kind)).map_or(kind, |it| it.0);
        Self { kind: full.to_owned(), number: number.to_owned() }
    }

    pub fn is(&self, kind: &str) -> bool {
        self.kind == kind
    }

    pub fn bandwidth(&self) -> Option<u64> {
        TYPES.iter().find(|it| self.is(it.0))?.2
    }

    /// A name that Linux takes, such as `gi0-1.10`.
    pub fn stand_in(&self) -> String {
        let short = TYPES.iter().find(|it| self.is(it.0)).map_or(&*self.kind, |it| it.1);
        let plain = |c: char| if c.is_ascii_alphanumeric() || c == '.' { c } else { '-' };
        short.chars().take(4).chain(self.number.chars()).map(plain).take(15).collect()
    }
}

impl std::fmt::Display for IosName {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{}{}", self.kind, self.number)
    }
}

pub fn is_linux_name(name: &str) -> bool {
    matches!(name.parse(), Ok(Selector::Name(_)))
}

/// Such as `Gi0/1-4,Gi0/7`, or `Gi0/0.1-Gi0/0.4`, without spaces.
pub fn names_in_range(text: &str) -> Option<Vec<String>> {
    const MOST: usize = 4096;
    let split = |name: &str| {
        let stem = name.trim_end_matches(|c: char| c.is_ascii_digit());
        Some((stem.to_owned(), name[stem.len()..].parse::<u32>().ok()?))
    };
    let mut names = Vec::new();
    for part in text.split(',') {
        // A dash may also be in the name of a type, as in `port-channel`.
        let dash = part.match_indices('-').find(|(at, _)| part[..*at].ends_with(|c: char| c.is_ascii_digit()));
        let (first, last) = dash.map_or((part, part), |(at, _)| (&part[..at], &part[at + 1..]));
        let ((stem, first), (last_stem, last)) = (split(first)?, split(last)?);
        let is_one_kind = last_stem.is_empty() || IosName::new(&last_stem) == IosName::new(&stem);
        let is_sound = is_one_kind && stem.starts_with(char::is_alphabetic) && !stem.starts_with("macro");
        (is_sound && names.len() + (last.checked_sub(first)? as usize) < MOST).then_some(())?;
        names.extend((first..=last).map(|number| format!("{stem}{number}")));
    }
    Some(names)
}
