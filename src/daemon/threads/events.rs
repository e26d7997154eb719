//! The control thread's mailbox, which wakes its event loop.

use crate::bfd::Failure;
use crate::net::Links;
use crossbeam::channel::Sender;
use std::sync::Arc;
use tokio::sync::Notify;

pub enum Event {
    Links(Links),
    BfdDown(Failure),
}

/// The way to the control thread.
#[derive(Clone)]
pub struct Events {
    pub sender: Sender<Event>,
    pub wakeup: Arc<Notify>,
}

impl Events {
    pub fn send(&self, event: Event) {
        let _ = self.sender.send(event);
        self.wakeup.notify_one();
    }
}
