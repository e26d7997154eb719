//! Messages between the router's threads.

use crossbeam::channel::{Receiver, Sender, bounded, unbounded};
use nix::poll::{PollFd, PollFlags, ppoll};
use nix::sys::eventfd::{EfdFlags, EventFd};

use std::os::fd::{AsFd, BorrowedFd};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

/// A panic ends the process, so no thread lives to see a poisoned lock.
pub fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

pub fn spawn<T: Send + 'static>(
    name: &str,
    work: impl FnOnce() -> T + Send + 'static,
) -> std::io::Result<std::thread::JoinHandle<T>> {
    std::thread::Builder::new().name(name.to_owned()).spawn(work)
}

/// Sleeps until one of them can be read.
pub fn wait<'a>(sockets: impl IntoIterator<Item = BorrowedFd<'a>>, longest: Option<Duration>) {
    let mut sockets: Vec<_> = sockets.into_iter().map(|socket| PollFd::new(socket, PollFlags::POLLIN)).collect();
    let _ = ppoll(&mut sockets, longest.map(Into::into), None);
}

/// For a thread that also waits on sockets.
pub struct Mailbox<T> {
    sender: Sender<T>,
    receiver: Receiver<T>,
    wakeup: EventFd,
}

impl<T> Mailbox<T> {
    pub fn new() -> std::io::Result<Arc<Self>> {
        let (sender, receiver) = unbounded();
        Ok(Arc::new(Self {
            sender,
            receiver,
            wakeup: EventFd::from_flags(EfdFlags::EFD_CLOEXEC | EfdFlags::EFD_NONBLOCK)?,
        }))
    }

    pub fn send(&self, message: T) {
        let _ = self.sender.send(message);
        let _ = self.wakeup.write(1);
    }

    /// Sends a message that has a place for an answer, and waits for that. `None` if it is dropped unanswered.
    pub fn ask<A>(&self, message: impl FnOnce(Sender<A>) -> T) -> Option<A> {
        let (sender, receiver) = bounded(1);
        self.send(message(sender));
        receiver.recv().ok()
    }

    pub fn take(&self) -> Vec<T> {
        let _ = self.wakeup.read();
        self.receiver.try_iter().collect()
    }
}

impl<T> AsFd for Mailbox<T> {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.wakeup.as_fd()
    }
}
