//! The prefixes that are blocked.

use super::table::{Row, span};
use ipnet::IpNet;
use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct BlockView {
    pub prefix: IpNet,
    pub since: String,
    /// Both are absent for one that stays for good.
    pub until: Option<String>,
    pub expires_in_seconds: Option<u64>,
    pub hits: u64,
    pub hits_bytes: u64,
}

/// What `block` or `unblock` has done.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Changed {
    pub changed: usize,
    /// Those that were blocked already, and have only got their new time, or that were not blocked.
    pub unchanged: usize,
    pub total: usize,
    pub warnings: Vec<String>,
}

impl Row for BlockView {
    fn headings() -> &'static [&'static str] {
        &["PREFIX", "SINCE", "EXPIRES IN", "HITS", "BYTES"]
    }

    fn cells(&self) -> Vec<String> {
        let left = self.expires_in_seconds.map_or("never".to_owned(), span);
        vec![self.prefix.to_string(), self.since.clone(), left, self.hits.to_string(), self.hits_bytes.to_string()]
    }
}
