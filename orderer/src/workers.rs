//! The threads that hash and check signatures, so that the tasks which carry votes never wait behind that work.

use std::collections::VecDeque;
use std::io;
use std::num::NonZero;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::thread;

use parking_lot::{Condvar, Mutex};
use tokio::sync::oneshot;

/// Ordering goes first, which is what pushes back on clients under overload. Still, one task in this many is a
/// client's, so that a channel which is catching up does not shut the clients of the others out.
const CLIENT_TURN: usize = 4;

type Task = Box<dyn FnOnce() + Send>;

/// A pool with a thread for each core. Callers bound what they queue.
pub struct Workers(Arc<Shared>);

#[derive(Default)]
struct Shared {
    queues: Mutex<Queues>,
    work: Condvar,
}

#[derive(Default)]
struct Queues {
    ordering: VecDeque<Task>,
    clients: VecDeque<Task>,
    taken: usize,
    closed: bool,
}

impl Queues {
    fn take(&mut self) -> Option<Task> {
        let task = if self.taken % CLIENT_TURN == CLIENT_TURN - 1 {
            self.clients.pop_front().or_else(|| self.ordering.pop_front())
        } else {
            self.ordering.pop_front().or_else(|| self.clients.pop_front())
        }?;
        self.taken = self.taken.wrapping_add(1);
        Some(task)
    }
}

impl Workers {
    pub fn start() -> io::Result<Self> {
        let workers = Self(Arc::default());
        for _ in 0..thread::available_parallelism().map_or(1, NonZero::get) {
            let shared = workers.0.clone();
            thread::Builder::new().name("worker".into()).spawn(move || shared.serve())?;
        }
        Ok(workers)
    }

    /// Runs a chain's job.
    pub fn for_ordering(&self, task: impl FnOnce() + Send + 'static) {
        let task = Box::new(task);
        self.0.queues.lock().ordering.push_back(task);
        self.0.work.notify_one();
    }

    /// Queues a check of what a caller sent, at once. It gives `None` if it panics. If the future is dropped before
    /// its turn, the check is dropped with it, and with that whatever the caller sent.
    pub fn for_client<T, F>(&self, check: F) -> impl Future<Output = Option<T>> + Send + use<T, F>
    where
        T: Send + 'static,
        F: FnOnce() -> T + Send + 'static,
    {
        let (sender, receiver) = oneshot::channel();
        let check = Arc::new(Mutex::new(Some(check)));
        let queued = Arc::downgrade(&check);
        let task = Box::new(move || {
            if let Some(check) = queued.upgrade().and_then(|check| check.lock().take()) {
                let _ = sender.send(check());
            }
        });
        self.0.queues.lock().clients.push_back(task);
        self.0.work.notify_one();
        async move {
            let _check = check;
            receiver.await.ok()
        }
    }
}

impl Drop for Workers {
    fn drop(&mut self) {
        self.0.queues.lock().closed = true;
        self.0.work.notify_all();
    }
}

impl Shared {
    fn serve(&self) {
        while let Some(task) = self.next() {
            // The panic hook has logged it, and the task's owner learns of it by getting no result.
            let _ = catch_unwind(AssertUnwindSafe(task));
        }
    }

    fn next(&self) -> Option<Task> {
        let mut queues = self.queues.lock();
        while !queues.closed {
            if let Some(task) = queues.take() {
                return Some(task);
            }
            self.work.wait(&mut queues);
        }
        None
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ordering_goes_first_and_clients_still_get_turns() {
        let order = Arc::new(Mutex::new(String::new()));
        let task = |mark| -> Task {
            let order = order.clone();
            Box::new(move || order.lock().push(mark))
        };
        let mut queues = Queues::default();
        queues.clients.extend(['c'; 3].map(task));
        queues.ordering.extend(['o'; 6].map(task));
        while let Some(task) = queues.take() {
            task();
        }
        assert_eq!(*order.lock(), "ooocooocc");
    }

    #[test]
    fn a_check_that_nobody_waits_for_holds_nothing_while_it_is_queued() {
        let (idle, message) = (Workers(Arc::default()), Arc::new(()));
        let sent = message.clone();
        drop(idle.for_client(move || drop(sent)));
        assert_eq!(Arc::strong_count(&message), 1);
    }

    #[tokio::test]
    async fn a_panic_costs_only_its_own_result() {
        let workers = Workers::start().unwrap();
        for _ in 0..=thread::available_parallelism().unwrap().get() {
            assert_eq!(workers.for_client(|| -> u8 { panic!("on purpose") }).await, None);
        }
        assert_eq!(workers.for_client(|| 7).await, Some(7));
    }
}
