//! A client that is told the heaviest talkers after each interval.

use crate::dataplane::observe::samples::Sampled;
use crate::net::IfIndex;
use crate::status::request::{Reply, Watching};
use crate::status::talkers::{MOST_ROWS, Talkers};
use std::io::Write;
use std::os::unix::net::UnixStream;
use std::time::{Duration, Instant};

pub struct Watcher {
    /// It never blocks.
    stream: UnixStream,
    interval: Duration,
    rows: usize,
    only: Option<IfIndex>,
    talkers: Talkers,
    since: Instant,
    due: Instant,
    unwritten: Vec<u8>,
}

impl Watcher {
    pub fn new(stream: UnixStream, watching: &Watching, only: Option<IfIndex>) -> Self {
        let (interval, since) = (Duration::from_millis(watching.interval_ms.max(100).into()), Instant::now());
        let (rows, talkers) = (watching.rows.min(MOST_ROWS), Talkers::default());
        Self { stream, interval, rows, only, talkers, since, due: since + interval, unwritten: Vec::new() }
    }

    pub fn refuse(mut self, cause: String) {
        let _ = self.stream.write_all(&Reply::<()>::Error(cause).line());
    }

    pub fn add(&mut self, sampled: &Sampled) {
        if self.only.is_none_or(|only| only == sampled.course.ingress) {
            self.talkers.add(&sampled.frame, sampled.length, sampled.rate);
        }
    }

    /// Returns whether the client is still there. One that has not read the last answer gets the next one later.
    pub fn serve(&mut self, sampling: u32) -> bool {
        let now = Instant::now();
        if now >= self.due && self.unwritten.is_empty() {
            let seconds = (now - std::mem::replace(&mut self.since, now)).as_secs_f64();
            self.unwritten = Reply::Item(std::mem::take(&mut self.talkers).view(seconds, sampling, self.rows)).line();
            self.due = (self.due + self.interval).max(now + self.interval / 2);
        }
        if !self.unwritten.is_empty() {
            self.unwritten.drain(..self.stream.write(&self.unwritten).unwrap_or(0));
        }
        // The client says nothing more, so this succeeds only when it has hung up.
        let peeked = socket2::SockRef::from(&self.stream).peek(&mut [std::mem::MaybeUninit::uninit()]);
        peeked.is_err_and(|error| error.kind() == std::io::ErrorKind::WouldBlock)
    }
}
