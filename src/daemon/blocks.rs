//! The thread that keeps the blocks: in the programs, in the kernel and on the disk, until each expires.
//!
//! It starts when there first is one. A block acts everywhere before it is written down.

use super::threads::clock;
use super::threads::mailbox::{self, Mailbox};
use crate::dataplane::tables::blocks::BlockWriter;
use crate::host::nftables::{BlockTables, Timed};
use crate::host::store::blocks::{BlockList, Term};
use crate::host::store::lasting::Lasting;
use crate::host::table::Table;
use crate::net::MOST_BLOCKS;
use crate::status::blocks::Changed;
use anyhow::{Context, Result, ensure};
use arc_swap::ArcSwap;
use ipnet::IpNet;
use std::cell::RefCell;
use std::os::fd::AsFd;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};
use tokio::sync::{mpsc, oneshot};

/// The date can jump, and what has failed is tried again.
const TICK: Duration = Duration::from_secs(1);
/// Each expiry walks all the blocks, so those that are due within this time go together.
const LEAST_GAP: Duration = Duration::from_millis(100);

pub enum Change {
    Add(Vec<IpNet>, Option<Duration>),
    /// With `None`, all.
    Remove(Option<Vec<IpNet>>),
    /// For a clean stop, after which the kernel forwards nothing.
    Leave,
}

type Order = (Change, oneshot::Sender<Result<Changed>>);

#[derive(Default)]
pub struct Snapshot {
    pub list: Arc<BlockList>,
    pub problems: Vec<String>,
}

struct Thread {
    served: Table,
    path: PathBuf,
    programs: BlockWriter,
    /// Its sockets are opened when it is first needed.
    kernel: Option<BlockTables>,
    list: Arc<BlockList>,
    /// Why the guard may lack some blocks, and why the lasting table may.
    unenforced: Option<String>,
    unrecorded: Option<String>,
    unsaved: Option<String>,
    unread: Option<String>,
    published: Arc<ArcSwap<Snapshot>>,
    expired: mpsc::UnboundedSender<Vec<IpNet>>,
}

/// The control thread's end.
pub struct Blocker {
    /// Until it runs.
    idle: RefCell<Option<Thread>>,
    orders: Arc<Mailbox<Order>>,
    pub published: Arc<ArcSwap<Snapshot>>,
}

fn now_ms() -> u64 {
    clock::date().as_millis() as u64
}

fn timed((prefix, term): (&IpNet, &Term)) -> Timed {
    (*prefix, term.until_ms.map(|until| Duration::from_millis(until.saturating_sub(now_ms()))))
}

impl Blocker {
    /// Returns once the blocks of the last run act again. Those that expire are sent to `expired`.
    pub fn start(
        served: &Table,
        state_folder: &Path,
        programs: BlockWriter,
        expired: mpsc::UnboundedSender<Vec<IpNet>>,
    ) -> Result<Self> {
        let path = BlockList::path(state_folder, served);
        let (stored, unread) = BlockList::load_or_set_aside(&path);
        let (mut list, now) = (stored.unwrap_or_default(), now_ms());
        let must_run = !list.blocks.is_empty() || BlockTables::were_left(served);
        list.blocks.retain(|prefix, _| *prefix == prefix.trunc() && prefix.prefix_len() > 0);
        list.blocks.retain(|_, term| term.until_ms.is_none_or(|until| until > now));
        let published = Arc::<ArcSwap<Snapshot>>::default();
        let mut thread = Thread {
            served: served.clone(),
            path,
            programs,
            kernel: None,
            list: list.into(),
            unenforced: None,
            unrecorded: None,
            unsaved: None,
            unread: unread.map(|cause| format!("the blocks of the last run are lost: {cause}")),
            published: published.clone(),
            expired,
        };
        if must_run {
            thread
                .list
                .blocks
                .keys()
                .try_for_each(|prefix| thread.programs.add(*prefix))
                .context("cannot restore the blocks")?;
            thread.enforce_all();
            thread.record_all();
            thread.save();
        }
        thread.publish();
        let blocker = Self { idle: Some(thread).into(), orders: Mailbox::new()?, published };
        if must_run { blocker.spawn().map(|()| blocker) } else { Ok(blocker) }
    }

    fn spawn(&self) -> Result<()> {
        let (Some(thread), orders) = (self.idle.take(), self.orders.clone()) else { return Ok(()) };
        Ok(mailbox::spawn("blocks", move || thread.run(&orders)).map(drop)?)
    }

    /// Until its thread runs, nobody else would notice that a saved ruleset has brought back old blocks.
    pub async fn remove_strays(&self) {
        loop {
            tokio::time::sleep(TICK).await;
            let Some(are_there) = self.idle.borrow().as_ref().map(|it| BlockTables::were_left(&it.served)) else {
                return;
            };
            if are_there {
                tracing::warn!("somebody has loaded the nftables table of earlier blocks: removing it");
                let _ = self.change(Change::Remove(Some(Vec::new()))).await.inspect_err(|it| tracing::warn!("{it:#}"));
            }
        }
    }

    pub async fn change(&self, change: Change) -> Result<Changed> {
        if matches!(change, Change::Leave) && self.idle.borrow().is_some() {
            return Ok(Changed::default());
        }
        self.spawn()?;
        let (sender, receiver) = oneshot::channel();
        self.orders.send((change, sender));
        receiver.await.context("the router is stopping")?
    }
}

impl Thread {
    fn run(mut self, orders: &Mailbox<Order>) {
        let mut next_repair = Instant::now() + TICK;
        loop {
            let next_expiry = self.list.blocks.values().filter_map(|term| term.until_ms).min();
            let left = next_expiry.map_or(TICK, |until| Duration::from_millis(until.saturating_sub(now_ms())));
            let news = self.kernel.as_ref().and_then(BlockTables::news);
            mailbox::wait([orders.as_fd()].into_iter().chain(news), Some(left.clamp(LEAST_GAP, TICK)));
            for (change, answer) in orders.take() {
                let is_leaving = matches!(change, Change::Leave);
                let outcome = self.carry_out(change);
                self.publish();
                let _ = answer.send(outcome);
                if is_leaving {
                    return;
                }
            }
            if self.kernel().was_changed() {
                tracing::warn!("somebody has changed the nftables table of the blocks: putting it back");
                self.record_all();
            }
            self.expire();
            if next_repair <= Instant::now() {
                self.repair();
                next_repair = Instant::now() + TICK;
            }
            self.publish();
        }
    }

    fn kernel(&mut self) -> &mut BlockTables {
        self.kernel.get_or_insert_with(|| BlockTables::new(&self.served))
    }

    fn all(&self) -> Vec<Timed> {
        self.list.blocks.iter().map(timed).collect()
    }

    fn carry_out(&mut self, change: Change) -> Result<Changed> {
        let changed = match change {
            Change::Add(prefixes, duration) => self.add(prefixes, duration)?,
            Change::Remove(prefixes) => {
                let prefixes = prefixes.unwrap_or_else(|| self.list.blocks.keys().copied().collect());
                self.remove(prefixes)?
            }
            Change::Leave => return Ok(self.kernel().record_all(&[]).map(|()| Changed::default())?),
        };
        let warnings = [&self.unrecorded, &self.unsaved].into_iter().flatten().cloned().collect();
        Ok(Changed { warnings, total: self.list.blocks.len(), ..changed })
    }

    /// All or nothing.
    fn add(&mut self, mut prefixes: Vec<IpNet>, duration: Option<Duration>) -> Result<Changed> {
        prefixes.sort_unstable();
        prefixes.dedup();
        let new =
            Vec::from_iter(prefixes.iter().filter(|it| !self.list.blocks.contains_key(it)).map(|it| (*it, duration)));
        let total = self.list.blocks.len() + new.len();
        ensure!(
            total <= MOST_BLOCKS,
            "that makes {total} blocks, and the limit is {MOST_BLOCKS}: use a filter with a prefix set"
        );
        let in_programs = new.iter().try_for_each(|(prefix, _)| self.programs.add(*prefix));
        let everywhere =
            in_programs.and_then(|()| self.kernel().enforce(&new).context("the kernel's copy takes nftables"));
        if let Err(error) = everywhere {
            let _ = self.lift(&new);
            return Err(error.context("nothing was blocked"));
        }
        let since_ms = now_ms();
        let until_ms = duration.map(|duration| since_ms.saturating_add(duration.as_millis() as u64));
        let blocks = &mut Arc::make_mut(&mut self.list).blocks;
        let mut set = Vec::new();
        for prefix in &prefixes {
            let term = blocks.entry(*prefix).or_insert(Term { since_ms, until_ms });
            // A list that is fetched every day must not end the blocks that were made by hand.
            if prefixes.len() == 1 || term.until_ms.is_some_and(|old| until_ms.is_none_or(|new| new > old)) {
                term.until_ms = until_ms;
            }
            set.push(timed((prefix, term)));
        }
        self.record(&set, &[]);
        Ok(Changed { changed: new.len(), unchanged: prefixes.len() - new.len(), ..Changed::default() })
    }

    /// For blocks that are not in the list, or no longer.
    fn lift(&mut self, gone: &[Timed]) -> Result<()> {
        let (prefixes, is_last) = (Vec::from_iter(gone.iter().map(|it| it.0)), self.list.blocks.is_empty());
        let in_programs = self.programs.remove(&prefixes, self.list.blocks.keys().copied());
        in_programs.and(self.kernel().lift(gone, is_last).context("nftables has refused to lift the blocks"))
    }

    fn remove(&mut self, mut prefixes: Vec<IpNet>) -> Result<Changed> {
        prefixes.sort_unstable();
        prefixes.dedup();
        let (before, blocks) = (self.list.clone(), &mut Arc::make_mut(&mut self.list).blocks);
        let gone =
            Vec::from_iter(prefixes.iter().filter(|prefix| blocks.remove(prefix).is_some()).map(|it| (*it, None)));
        if let Err(error) = self.lift(&gone) {
            self.list = before;
            gone.iter().for_each(|(prefix, _)| _ = self.programs.add(*prefix));
            self.enforce_all();
            return Err(error);
        }
        self.record(&[], &gone);
        Ok(Changed { changed: gone.len(), unchanged: prefixes.len() - gone.len(), ..Changed::default() })
    }

    fn expire(&mut self) {
        let now = now_ms();
        let due = self.list.blocks.iter().filter(|(_, term)| term.until_ms.is_some_and(|until| until <= now));
        let due = Vec::from_iter(due.map(|(prefix, _)| *prefix));
        if !due.is_empty() {
            match self.remove(due.clone()) {
                Ok(_) => _ = self.expired.send(due),
                Err(error) => tracing::warn!("{error:#}"),
            }
        }
    }

    /// Brings the lasting table and the file up to date.
    fn record(&mut self, set: &[Timed], gone: &[Timed]) {
        if self.list.blocks.is_empty() || self.unrecorded.is_some() || self.kernel().record(set, gone).is_err() {
            self.record_all();
        }
        self.unread = None;
        self.save();
    }

    fn enforce_all(&mut self) {
        let all = self.all();
        let refusal = self.kernel().enforce(&all).err();
        self.unenforced =
            refusal.map(|error| format!("what the kernel forwards may pass the blocks, as nftables refuses: {error}"));
    }

    fn record_all(&mut self) {
        let all = self.all();
        // Without the guard, the table that the last run has left is better than none.
        let refusal = self.unenforced.clone().or_else(|| Some(self.kernel().record_all(&all).err()?.to_string()));
        self.unrecorded = refusal.map(|cause| format!("the blocks would not act during a restart: {cause}"));
    }

    fn save(&mut self) {
        let refusal = self.list.store(&self.path).err();
        self.unsaved = refusal.map(|error| format!("a restart would undo the last changes to the blocks: {error:#}"));
    }

    fn repair(&mut self) {
        self.unenforced.is_some().then(|| self.enforce_all());
        self.unrecorded.is_some().then(|| self.record_all());
        self.unsaved.is_some().then(|| self.save());
    }

    fn publish(&self) {
        let faults = [&self.unenforced, &self.unrecorded, &self.unsaved, &self.unread];
        let problems = Vec::from_iter(faults.into_iter().flatten().cloned());
        let known = self.published.load();
        problems.iter().filter(|it| !known.problems.contains(it)).for_each(|problem| tracing::warn!("{problem}"));
        self.published.store(Snapshot { list: self.list.clone(), problems }.into());
    }
}
