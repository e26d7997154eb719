//! Asking for the tables that a family's rules name, and knowing which of them the FIB holds.

use super::orders::{Letter, Order};
use crate::daemon::fib_writer::FibWriter;
use crate::daemon::links::Links;
use crate::daemon::routes::NamedTables;
use crate::daemon::threads::mailbox::Mailbox;
use crate::host::table::Table;
use crate::kernel_path::RuleTables;
use crate::net::Family;
use std::sync::Arc;

pub struct Asking {
    family: Family,
    thread: Option<NamedTables>,
    asked: RuleTables,
    /// How often it has asked. Only the answer to the last question counts.
    questions: u64,
    pub followed: RuleTables,
}

impl Asking {
    pub fn new(family: Family) -> Self {
        Self { family, thread: None, asked: RuleTables::default(), questions: 0, followed: RuleTables::default() }
    }

    /// Call it once the FIB has no rule that names another table. The answer comes to `orders`.
    pub fn want(
        &mut self,
        wanted: &RuleTables,
        (served, links, fib): (&Table, &Links, &Arc<FibWriter>),
        orders: &Arc<Mailbox<Letter>>,
    ) {
        if wanted.places.keys().eq(self.asked.places.keys()) && wanted.suppressed == self.asked.suppressed {
            return;
        }
        if self.thread.is_none() {
            let started = NamedTables::start(served, self.family, links.clone(), fib.clone());
            self.thread = started.inspect_err(|error| tracing::warn!("cannot follow the ip rules: {error}")).ok();
        }
        let Some(thread) = &self.thread else { return };
        (self.asked, self.questions) = (wanted.clone(), self.questions + 1);
        self.followed.places.retain(|id, _| wanted.places.contains_key(id));
        let (family, question, orders) = (self.family, self.questions, orders.clone());
        thread.want(wanted.clone(), Box::new(move |it| orders.send((Order::Followed(family, question, it), None))));
    }

    /// Returns whether it is the answer to the last question.
    pub fn take_answer(&mut self, question: u64, followed: RuleTables) -> bool {
        if question == self.questions {
            self.followed = followed;
        }
        question == self.questions
    }
}
