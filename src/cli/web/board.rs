//! What the page shows. `web/page/types.d.ts` describes the same for the scripts.

use super::history::History;
use super::map::Map;
use super::problems::Problem;
use crate::status::counters::Counters;
use crate::status::talkers::TalkersView;
use crate::status::{FilterView, InterfaceView, NeighborView};
use serde::Serialize;
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

/// For so long after a page has asked, it counts as open.
const OPEN: Duration = Duration::from_secs(15);

#[derive(Serialize)]
pub struct Event {
    /// Seconds since 1970.
    pub time: f64,
    pub is_bad: bool,
    pub text: String,
}

#[derive(Default, Serialize)]
pub struct State {
    /// Why the router does not answer. The rest is then from before.
    pub away: Option<String>,
    /// What only grows is here as a rate, over the last second.
    pub rates: Counters,
    pub interfaces: Vec<InterfaceView>,
    pub neighbors: Vec<NeighborView>,
    pub filters: Vec<FilterView>,
    pub talkers: TalkersView,
    /// The latest first.
    pub events: Vec<Event>,
    pub problems: Vec<Problem>,
    /// It changes whenever a map does.
    pub maps_version: u64,
}

#[derive(Default)]
pub struct Contents {
    pub state: State,
    pub maps: Vec<Map>,
    pub history: History,
    pub asked_at: Option<Instant>,
}

#[derive(Default)]
pub struct Board(Mutex<Contents>);

impl Board {
    /// Nobody holds it while waiting for the router.
    pub fn lock(&self) -> MutexGuard<'_, Contents> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn is_open(&self) -> bool {
        self.lock().asked_at.is_some_and(|at| at.elapsed() < OPEN)
    }
}
