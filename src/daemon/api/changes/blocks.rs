//! Blocking and unblocking, and listing the blocks with their hits on every path.

use crate::daemon::blocks::Change;
use crate::daemon::control::tasks::Daemon;
use crate::daemon::threads::clock;
use crate::host::nftables::block_hits;
use crate::host::store::blocks::{BlockList, Term};
use crate::routing::history::{Event, Kind};
use crate::status::blocks::{BlockView, Changed};
use crate::status::request::Reply;
use crate::status::{clock_time, some_of, span};
use anyhow::{Result, ensure};
use ipnet::IpNet;
use std::rc::Rc;
use std::time::Duration;

const LONGEST: Duration = Duration::from_secs(10 * 366 * 86_400);
/// More than these at once get one entry in the history.
const MOST_NAMED: usize = 16;

fn note(daemon: &Daemon, verb: &str, prefixes: &[IpNet], ending: &str) {
    let together = format!("{verb} {}{ending}", some_of(prefixes, prefixes.len()));
    if prefixes.len() > MOST_NAMED {
        return daemon.note(Kind::Block, &together);
    }
    tracing::info!("{together}");
    daemon.change(|control| {
        for prefix in prefixes {
            let event = Event::new(control.clock.now(), Kind::Block, &format!("{verb} {prefix}{ending}"));
            control.router.history.note(Event { prefix: Some(*prefix), ..event });
        }
    });
}

pub async fn block(daemon: &Daemon, prefixes: Vec<IpNet>, duration: Option<Duration>) -> Result<Changed> {
    ensure!(!prefixes.is_empty(), "there is no prefix to block");
    ensure!(
        duration.is_none_or(|it| !it.is_zero() && it <= LONGEST),
        "a block lasts at most ten years, or else for good"
    );
    for prefix in &prefixes {
        ensure!(prefix.prefix_len() > 0, "{prefix} would drop all transit traffic, so nothing was blocked");
        ensure!(*prefix == prefix.trunc(), "{prefix} has host bits set, so nothing was blocked");
    }
    let changed = daemon.blocker.change(Change::Add(prefixes.clone(), duration)).await?;
    note(daemon, "blocked", &prefixes, &duration.map(|it| format!(" for {}", span(it.as_secs()))).unwrap_or_default());
    Ok(changed)
}

fn wider(list: &BlockList, prefix: &IpNet) -> Option<IpNet> {
    std::iter::successors(prefix.supernet(), IpNet::supernet).find(|it| list.blocks.contains_key(it))
}

/// With `None`, all.
pub async fn unblock(daemon: &Daemon, prefixes: Option<Vec<IpNet>>) -> Result<Changed> {
    let before = daemon.blocker.published.load().list.clone();
    if let Some([prefix]) = prefixes.as_deref().filter(|all| !all.iter().any(|it| before.blocks.contains_key(it))) {
        let cover = wider(&before, prefix).map(|it| format!(" by itself, but as a part of {it}"));
        anyhow::bail!("{prefix} is not blocked{}", cover.unwrap_or_default());
    }
    let mut changed = daemon.blocker.change(Change::Remove(prefixes.clone())).await?;
    let after = daemon.blocker.published.load().list.clone();
    let covered = prefixes.iter().flatten().filter_map(|prefix| Some((prefix, wider(&after, prefix)?)));
    changed.warnings.extend(
        covered.take(MOST_NAMED).map(|(prefix, cover)| format!("{prefix} stays blocked, as a part of {cover}")),
    );
    let mut gone = prefixes.unwrap_or_else(|| before.blocks.keys().copied().collect());
    gone.retain(|prefix| before.blocks.contains_key(prefix));
    (!gone.is_empty()).then(|| note(daemon, "unblocked", &gone, ""));
    Ok(changed)
}

pub async fn remove_strays(daemon: Rc<Daemon>) {
    daemon.blocker.remove_strays().await;
}

pub async fn note_expiries(daemon: Rc<Daemon>, mut expired: tokio::sync::mpsc::UnboundedReceiver<Vec<IpNet>>) {
    while let Some(prefixes) = expired.recv().await {
        note(&daemon, "the block of", &prefixes, " has expired");
    }
}

/// The lines of the answer, for the blocks that overlap a prefix.
pub async fn list(daemon: &Daemon, within: Option<IpNet>) -> Result<Vec<u8>> {
    let (list, served) = (daemon.blocker.published.load().list.clone(), daemon.table.clone());
    let programs = daemon.control.borrow().observer.tables.blocks.clone();
    let lines = move || {
        let wanted =
            list.blocks.iter().filter(|(it, _)| within.is_none_or(|asked| asked.contains(*it) || it.contains(&asked)));
        let (by_kernel, now) = (block_hits(&served, wanted.clone().map(|(prefix, _)| *prefix)), clock::date());
        let view = |(prefix, term): (&IpNet, &Term)| {
            let [hits, hits_bytes] = by_kernel.get(prefix).copied().unwrap_or_default();
            let (fast, until) = (programs.hits(*prefix), term.until_ms.map(Duration::from_millis));
            BlockView {
                prefix: *prefix,
                since: clock_time(Duration::from_millis(term.since_ms), false),
                until: until.map(|until| clock_time(until, false)),
                expires_in_seconds: until.map(|until| until.saturating_sub(now).as_secs_f64().ceil() as u64),
                hits: hits + fast.map_or(0, |it| it.packets),
                hits_bytes: hits_bytes + fast.map_or(0, |it| it.bytes),
            }
        };
        wanted.flat_map(|block| Reply::Item(view(block)).line()).collect()
    };
    Ok(tokio::task::spawn_blocking(lines).await?)
}
