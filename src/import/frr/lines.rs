//! The commands in a file of FRR or IOS, without what a terminal adds to a pasted one: prompts, banners and pagers.

use crate::import::language::after_prompt;
use crate::import::source::{Origin, Outcome, Refusal, Text, refuse_template, template_mark_in};
use crate::net::{AreaId, RouterId};
use ipnet::IpNet;
use std::net::{IpAddr, Ipv4Addr};
use std::str::FromStr;

const MOST_LINES: usize = 1_000_000;
const LONGEST_LINE: usize = 4096;
/// Of the commands that search what came before them.
const MOST_EDITS: usize = 5000;

/// Keywords that people shorten: the word before one, the keyword, and the fewest letters that stand for it.
const SHORTENED: [(&str, &str, usize); 31] = [
    ("", "interface", 3),
    ("", "shutdown", 2),
    ("", "description", 3),
    ("", "network", 3),
    ("", "passive-interface", 5),
    ("", "redistribute", 3),
    ("", "default-information", 9),
    ("", "router-id", 8),
    ("", "hostname", 4),
    ("", "bandwidth", 4),
    ("", "encapsulation", 3),
    ("", "configure", 4),
    ("", "enable", 2),
    ("", "exit", 2),
    ("", "write", 2),
    ("", "auto-cost", 4),
    ("ip", "address", 3),
    ("ipv6", "address", 3),
    ("ip", "ospf", 2),
    ("router", "ospf", 2),
    ("ospf", "hello-interval", 2),
    ("ospf", "dead-interval", 3),
    ("ospf", "priority", 3),
    ("ospf", "network", 3),
    ("ospf", "authentication", 4),
    ("ospf", "message-digest-key", 4),
    ("redistribute", "connected", 3),
    ("redistribute", "static", 3),
    ("default-information", "originate", 2),
    ("auto-cost", "reference-bandwidth", 3),
    ("passive-interface", "default", 3),
];

#[derive(Clone)]
pub struct Line {
    /// In lower case and at full length, after any `no`.
    words: Vec<String>,
    typed: Vec<String>,
    pub is_negated: bool,
    pub indent: usize,
    pub origin: Origin,
}

pub fn lines(text: &Text) -> Outcome<Vec<Line>> {
    let (mut lines, mut banner_end) = (Vec::new(), None::<String>);
    let (mut is_output, mut edits) = (false, 0);
    // The last command, if it was typed at a prompt and nothing but its answer has followed.
    let mut typed_last = None::<&str>;
    for (line, number) in text.content.lines().zip(1..) {
        if let Some(end) = &banner_end {
            banner_end = banner_end.clone().filter(|_| !line.contains(end));
            continue;
        }
        let line = without_pager(line);
        let prompted = after_prompt(line).map(|(command, _)| command.trim());
        if typed_last.is_some_and(|last| was_not_taken(last, line.trim(), prompted)) {
            typed_last = lines.pop().and(None);
        }
        typed_last = typed_last.filter(|_| prompted.is_none());
        let line = match after_prompt(line) {
            Some((command, true)) => {
                is_output = false;
                command.trim_start()
            }
            Some((command, false)) => {
                // What follows another `show` is no configuration.
                let mut words = command.split_whitespace().map(str::to_ascii_lowercase);
                is_output = words.next().is_some_and(|it| it.starts_with("sh") || it == "ping")
                    && !words.any(|it| {
                        ["ru", "start", "conf"].iter().any(|start| it.starts_with(start)) && !it.starts_with("rou")
                    });
                continue;
            }
            None => line,
        };
        let command = line.trim();
        let is_chatter = [
            "building configuration",
            "current configuration",
            "enter configuration",
            "hello, this is",
            "copyright",
            "[ok]",
            "user access",
        ]
        .iter()
        .any(|start| command.get(..start.len()).is_some_and(|it| it.eq_ignore_ascii_case(start)));
        if is_output || is_chatter || command.is_empty() || command.starts_with(['!', '#', '%', '*', '^']) {
            continue;
        }
        if lines.len() == MOST_LINES {
            return Err(Refusal(format!("{}: more than the limit of {MOST_LINES} commands", text.name)));
        }
        let line = Line::new(command, line.len() - line.trim_start().len(), Origin::new(&text.name, number, command))?;
        if line.is_edit() {
            line.origin.admit(edits, MOST_EDITS, "ranges and removals from lists")?;
            edits += 1;
        }
        let count = lines.len();
        match line.words()[..] {
            ["banner", ..] => banner_end = end_of_banner(command),
            ["description" | "remark", ..] | [_, _, "remark" | "description", ..] => lines.push(line),
            // People put `<removed>` in the place of these secrets, which no result needs.
            ["enable" | "username" | "password" | "snmp-server", ..] if !command.contains(['{', '$']) => {
                lines.push(line)
            }
            _ => match template_mark_in(command) {
                Some(mark) => return Err(refuse_template(&text.name, number, mark)),
                None => lines.push(line),
            },
        }
        typed_last = prompted.filter(|_| lines.len() > count);
    }
    match banner_end {
        Some(_) => Err(Refusal(format!("{}: a banner never ends", text.name))),
        None => Ok(lines),
    }
}

/// Whether the next line of a terminal's log shows that the router refused a command, or completed its last keyword.
fn was_not_taken(command: &str, next: &str, next_command: Option<&str>) -> bool {
    let is_error = ["% Incomplete", "% Invalid", "% Ambiguous", "% Unknown command", "% Command incomplete"];
    let is_keywords =
        command.chars().all(|c| c.is_ascii_lowercase() || " -".contains(c)) && command.split(' ').count() <= 3;
    let added = next_command.and_then(|next| next.strip_prefix(command)).filter(|_| is_keywords);
    let is_completed = added.is_some_and(|added| added.starts_with(|c: char| c.is_ascii_lowercase() || c == '-'));
    is_completed || command.ends_with('?') || is_error.iter().any(|start| next.starts_with(start))
}

/// IOS's pager writes ` --More-- `, and wipes it out with backspaces and spaces.
fn without_pager(line: &str) -> &str {
    match line.rsplit_once('\u{8}') {
        Some((_, rest)) if line.contains("--More--") => rest,
        _ => line.trim_start().strip_prefix("--More--").unwrap_or(line),
    }
}

/// The mark that ends a banner of several lines. FRR's have only one.
fn end_of_banner(command: &str) -> Option<String> {
    let text = command.split_once(char::is_whitespace)?.1.trim_start().split_once(char::is_whitespace)?.1.trim_start();
    if ["default", "file ", "line "].iter().any(|word| text.starts_with(word)) {
        return None;
    }
    let mark = if text.starts_with("^C") { "^C" } else { &text[..text.ceil_char_boundary(1)] };
    (!text[mark.len()..].contains(mark)).then(|| mark.to_owned())
}

impl Line {
    fn new(command: &str, indent: usize, origin: Origin) -> Outcome<Self> {
        origin.admit(command.len() - 1, LONGEST_LINE, "bytes on a line")?;
        let mut typed = Vec::from_iter(command.split_whitespace().map(str::to_owned));
        // People add remarks to their lines. A secret may start with such a sign, so there it has to stand alone.
        let has_secret = origin.text.ends_with("***");
        let is_remark = |word: &String| word.starts_with(['!', '#']) && (!has_secret || word.len() == 1);
        if !typed[0].to_ascii_lowercase().starts_with("des") {
            typed.truncate(typed.iter().position(is_remark).unwrap_or(typed.len()));
        }
        let is_negated = typed.len() > 1 && typed[0].eq_ignore_ascii_case("no");
        typed.drain(..usize::from(is_negated));
        let mut words: Vec<String> = Vec::new();
        for word in typed.iter().map(|word| word.to_ascii_lowercase()) {
            let before = words.last().map_or("", String::as_str);
            let full = SHORTENED.iter().find(|it| it.0 == before && word.len() >= it.2 && it.1.starts_with(&word));
            words.push(full.map_or(word, |it| it.1.to_owned()));
        }
        Ok(Self { words, typed, is_negated, indent, origin })
    }

    /// A command in this one's place, each of whose words is one of some line's [`Self::words`].
    pub fn of_words<'l>(&self, words: impl Iterator<Item = (&'l Self, &'l str)>) -> Self {
        let (words, typed) = words.map(|(line, word)| (word.to_owned(), line.typed(word).to_owned())).unzip();
        Self { words, typed, is_negated: false, indent: self.indent, origin: self.origin.clone() }
    }

    fn is_edit(&self) -> bool {
        match self.words()[..] {
            ["summary-address" | "summary-prefix", ..] | ["area", _, "range" | "nssa" | "virtual-link", ..] => true,
            ["interface" | "access-list" | "permit" | "deny", ..] | [_, "prefix-list" | "access-list", ..] => {
                self.is_negated
            }
            _ => false,
        }
    }

    pub fn words(&self) -> Vec<&str> {
        self.words.iter().map(String::as_str).collect()
    }

    /// One of [`Self::words`] as it was typed, for a name or a secret.
    pub fn typed<'l>(&'l self, word: &'l str) -> &'l str {
        self.words.iter().position(|own| std::ptr::eq(own.as_str(), word)).map_or(word, |place| &self.typed[place])
    }

    pub fn typed_all(&self, words: &[&str], separator: &str) -> String {
        Vec::from_iter(words.iter().map(|word| self.typed(word))).join(separator)
    }

    /// `what` names the kind of value. The word is not repeated, as a secret may have slipped into its place.
    pub fn parse<T: FromStr>(&self, word: &str, what: &str) -> Outcome<T> {
        word.parse().map_err(|_| self.origin.refuse(format!("this needs {what}")))
    }

    pub fn number(&self, word: &str) -> Outcome<u32> {
        self.parse(word, "a number")
    }

    pub fn area(&self, word: &str) -> Outcome<AreaId> {
        self.parse(word, "an area: a number or a dotted quad")
    }

    pub fn router_id(&self, word: &str) -> Outcome<RouterId> {
        self.parse::<Ipv4Addr>(word, "a router ID such as 10.255.0.1").map(RouterId::from)
    }

    /// Reads `10.0.0.1/24` or `10.0.0.1 255.255.255.0` off the start of `words`. Host bits stay.
    pub fn prefix(&self, words: &mut &[&str]) -> Outcome<IpNet> {
        const WHAT: &str = "a prefix, such as 10.0.0.0/24 or 10.0.0.0 255.255.255.0";
        let first = words.split_off_first().copied().unwrap_or_default();
        if first.contains('/') {
            return self.parse(first, WHAT);
        }
        let mask: IpAddr = self.parse(words.split_off_first().copied().unwrap_or_default(), WHAT)?;
        IpNet::with_netmask(self.parse(first, WHAT)?, mask)
            .map_err(|_| self.origin.refuse(format!("this needs {WHAT}")))
    }

    /// The prefixes that an address and a wildcard mask match, unless the mask has too many gaps.
    pub fn wildcard(&self, address: &str, mask: &str) -> Outcome<Option<Vec<IpNet>>> {
        const MOST_GAP_BITS: u32 = 8;
        let [address, wild] =
            [self.parse::<Ipv4Addr>(address, "an address")?, self.parse(mask, "a wildcard mask")?].map(u32::from);
        let length = 32 - wild.trailing_ones();
        let gaps = wild & wild.wrapping_add(1);
        // Counts through the bits of the gaps.
        let fillings =
            std::iter::successors(Some(0), |bits: &u32| Some(bits.wrapping_sub(gaps) & gaps).filter(|next| *next != 0));
        let prefixes =
            fillings.map(|bits| IpNet::new_assert(Ipv4Addr::from(address & !wild | bits).into(), length as u8));
        Ok((gaps.count_ones() <= MOST_GAP_BITS).then(|| prefixes.collect()))
    }
}

/// The word after a keyword.
pub fn after<'w>(words: &[&'w str], keyword: &str) -> Option<&'w str> {
    words.windows(2).find(|pair| pair[0] == keyword).map(|pair| pair[1])
}
