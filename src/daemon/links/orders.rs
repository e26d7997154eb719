//! What the other threads can ask of this one. It waits for none of them.

use crate::daemon::threads::events::Events;
use crate::daemon::threads::mailbox::Mailbox;
use crate::dataplane::tables::interfaces::Stacking;
use crate::host::link::Interfaces;
use arc_swap::ArcSwap;
use crossbeam::channel::Sender;
use std::io;
use std::sync::Arc;

pub(super) type Listener = Box<dyn Fn() + Send>;

pub(super) enum Order {
    Read { afresh: bool, answer: Sender<io::Result<Arc<Interfaces>>> },
    Stack(Stacking, Sender<()>),
    TellControl(Events, Sender<crate::net::Links>),
    Notify(Listener),
}

#[derive(Clone)]
pub struct Links {
    pub(super) orders: Arc<Mailbox<Order>>,
    pub(super) latest: Arc<ArcSwap<Interfaces>>,
}

impl Links {
    /// As they were last read.
    pub fn latest(&self) -> Arc<Interfaces> {
        self.latest.load_full()
    }

    fn read(&self, afresh: bool) -> io::Result<Arc<Interfaces>> {
        self.orders.ask(|answer| Order::Read { afresh, answer }).unwrap_or(Err(io::ErrorKind::BrokenPipe.into()))
    }

    /// With every change that the kernel has announced so far.
    pub fn announced(&self) -> io::Result<Arc<Interfaces>> {
        self.read(false)
    }

    /// With every change. For a thread that has just made one, or is about to.
    pub fn afresh(&self) -> io::Result<Arc<Interfaces>> {
        self.read(true)
    }

    /// Returns once the fast path knows which of these are in use.
    pub fn set_stacking(&self, stacking: Stacking) {
        self.orders.ask(|done| Order::Stack(stacking, done));
    }

    /// Returns the links, and has the control thread told of every change to them.
    pub fn tell_control(&self, events: Events) -> crate::net::Links {
        self.orders.ask(|answer| Order::TellControl(events, answer)).unwrap_or_default()
    }

    /// `listener` is called after each change to an interface or its settings, and must not wait.
    pub fn notify(&self, listener: impl Fn() + Send + 'static) {
        self.orders.send(Order::Notify(Box::new(listener)));
    }
}
