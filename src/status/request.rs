//! The control socket's protocol: one line of JSON asks, and lines of JSON answer.

use super::Query;
use ipnet::IpNet;
use serde::{Deserialize, Serialize};
use std::net::IpAddr;

pub const MAX_REQUEST_BYTES: u64 = 64 << 10;
/// A request that has a body is first answered with `()`, and the client then sends that on a line of its own.
pub const MAX_BODY_BYTES: u64 = 256 << 20;

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Request {
    Query(Query),
    /// Answered with [`super::counters::Counters`].
    Counters,
    /// Answered with a [`super::FilterView`] for each filter.
    Filters,
    ClearCounters,
    /// Answered with the running configuration, as `check --json` prints it.
    Config,
    /// By router ID or address, or all. Answered with how many there were.
    ClearNeighbor(Option<IpAddr>),
    /// Answered with a [`Reloaded`].
    Reload {
        dry_run: bool,
        confirm: Option<u32>,
        /// The loss of an adjacency does not end the trial.
        #[serde(default)]
        allows_resets: bool,
        /// For how long a dry run samples the traffic.
        #[serde(default)]
        sample_ms: u32,
    },
    /// A dry run of the file that is its body. Answered with a [`Reloaded`].
    Candidate {
        sample_ms: u32,
    },
    Confirm,
    /// To the configuration that is so many back. Answered with a [`Reloaded`].
    Rollback {
        /// One, unless that would undo too much because a trial has just ended by itself.
        back: Option<usize>,
        dry_run: bool,
    },
    /// Answered with a [`KeptView`] for each configuration that is kept.
    Rollbacks,
    /// Answered with the text of the configuration that is so many back.
    KeptText(usize),
    /// Answered with a [`super::overview::StatusView`].
    Status,
    /// Answered with the names of the interfaces that a drain of this one takes in.
    Stacked(String),
    /// Of an interface or the router. Answered with a [`super::drain::Drained`].
    Drain(Option<String>),
    Undrain(Option<String>),
    /// Answered with a [`super::drain::Transit`].
    Transit(Option<String>),
    /// Its body lists the prefixes. This and the next are answered with a [`super::blocks::Changed`].
    Block {
        for_ms: Option<u64>,
    },
    /// Its body lists the prefixes, or is `null` for all.
    Unblock,
    /// Answered with a [`super::blocks::BlockView`] for each that overlaps the prefix.
    Blocks(Option<IpNet>),
    /// Answered with whether an earlier configuration runs in the place of a file that has been tried.
    HasFallenBack,
    /// Answered with whether it is graceful. The connection closes when the old process has gone.
    Restart {
        exit: bool,
    },
    /// Answered with [`Copies`] until the client hangs up.
    Capture(Selection),
    /// Answered with a [`super::talkers::TalkersView`] after each interval, until the client hangs up.
    Talkers(Watching),
}

impl Request {
    /// Whether it changes nothing, and its answer holds neither packets nor secrets.
    pub fn only_reads(&self) -> bool {
        matches!(
            self,
            Self::Query(_)
                | Self::Counters
                | Self::Filters
                | Self::Config
                | Self::Rollbacks
                | Self::Status
                | Self::Stacked(_)
                | Self::Transit(_)
                | Self::Blocks(_)
        )
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct KeptView {
    /// What `rollback` takes. The one that runs has 0.
    pub number: usize,
    pub time: String,
    /// `start`, `reload` or `rollback`, or `trial` until it is confirmed.
    pub by: String,
    pub changes: Vec<String>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Watching {
    pub interval_ms: u32,
    pub rows: usize,
    /// Only what comes in by this one.
    pub interface: Option<String>,
}

/// Any number of items, then `End` or `Error`.
#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Reply<T> {
    Item(T),
    Error(String),
    End,
}

impl<T: Serialize> Reply<T> {
    pub fn line(&self) -> Vec<u8> {
        let mut line = serde_json::to_vec(self).unwrap_or_default();
        line.push(b'\n');
        line
    }
}

#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Reloaded {
    pub changes: Vec<String>,
    /// The adjacencies that the changes take down, each with the cause.
    pub resets: Vec<String>,
    /// In a dry run, what would happen to routes.
    #[serde(default)]
    pub routes: Vec<String>,
    /// What the file cannot have meant, and what it asks for and the machine does not give.
    #[serde(default)]
    pub warnings: Vec<String>,
    /// In a dry run that changes filters, what would happen to the traffic.
    #[serde(default)]
    pub traffic: Option<super::forecast::Forecast>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "snake_case")]
pub enum Verdict {
    Forwarded,
    /// OSPF, given to the control thread
    Diverted,
    /// Left or handed to the kernel
    Kernel,
    Dropped,
    /// Denied or policed by a filter
    Denied,
    /// Sent by the kernel, which includes the router's own OSPF
    Sent,
}

/// The packets to capture. Each must meet every condition.
#[derive(Clone, Debug, Serialize, Deserialize, clap::Args)]
pub struct Selection {
    /// Only this port
    #[arg(long, short, value_name = "NAME")]
    pub interface: Option<String>,
    /// Only from or to this address or prefix
    #[arg(long, value_name = "PREFIX", value_parser = prefix_or_address)]
    pub net: Option<IpNet>,
    /// Only this IP protocol: a number, icmp, icmp6, tcp, udp or ospf
    #[arg(long, value_parser = protocol)]
    pub protocol: Option<u8>,
    /// Only from or to this TCP, UDP or SCTP port
    #[arg(long)]
    pub port: Option<u16>,
    /// Only with one of these verdicts
    #[arg(long, value_delimiter = ',', ignore_case = true)]
    pub verdict: Vec<Verdict>,
}

pub fn prefix_or_address(text: &str) -> Result<IpNet, &'static str> {
    if text.eq_ignore_ascii_case("default") {
        return Ok(crate::net::DEFAULT_PREFIX);
    }
    text.parse().or(text.parse::<IpAddr>().map(IpNet::from)).or(Err("write an address, or a prefix such as 10.0.0.0/8"))
}

fn protocol(text: &str) -> Result<u8, &'static str> {
    let single = text.parse().ok().filter(|crate::config::Protocol(first, last)| first == last);
    single.map(|it| it.0 as u8).ok_or("write a number up to 255, icmp, icmp6, tcp, udp or ospf")
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Copies {
    pub packets: Vec<PacketCopy>,
    /// Since the start, because the reader was too slow.
    pub lost: u32,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct PacketCopy {
    /// Nanoseconds since 1970.
    pub time: u64,
    pub interface: String,
    /// Such as `forwarded` or `dropped: blackhole`.
    pub verdict: String,
    #[serde(default)]
    pub egress: Option<String>,
    /// Such as `rule telnet of filter edge`, if one has dropped it.
    #[serde(default)]
    pub rule: Option<String>,
    pub length: usize,
    #[serde(with = "hex")]
    pub frame: Vec<u8>,
}

impl PacketCopy {
    /// The verdict, with the rule and the egress.
    pub fn fate(&self) -> String {
        let rule = self.rule.as_ref().map(|rule| format!(", by {rule}"));
        let egress = self.egress.as_ref().map(|name| format!(", to {}", super::printable(name)));
        [Some(self.verdict.clone()), rule, egress].into_iter().flatten().collect()
    }
}
