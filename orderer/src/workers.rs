//! The threads that hash and check signatures, so that the tasks which carry votes never wait behind that work.

use std::collections::VecDeque;
use std::io;
use std::num::NonZero;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::thread;
use std::time::Instant;

use parking_lot::{Condvar, Mutex};
use tokio::runtime::Handle;
use tokio::sync::{Semaphore, oneshot};
use tokio::task::JoinSet;

/// Ordering goes first, which is what pushes back on clients under overload. Still, one task in this many is a
/// client's, so that a channel which is catching up does not shut the clients of the others out.
const CLIENT_TURN: usize = 4;

type Task = Box<dyn FnOnce() + Send>;

/// A pool with a thread for each core. Callers bound what they queue.
pub struct Workers {
    shared: Arc<Shared>,
    /// Turns for slow checks: one for every two threads.
    slow_turns: Arc<Semaphore>,
}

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
        Self::with_threads(thread::available_parallelism().map_or(1, NonZero::get))
    }

    fn with_threads(count: usize) -> io::Result<Self> {
        let slow_turns = Arc::new(Semaphore::new((count / 2).max(1)));
        let workers = Self { shared: Arc::default(), slow_turns };
        for _ in 0..count {
            let shared = workers.shared.clone();
            thread::Builder::new().name("worker".into()).spawn(move || shared.serve())?;
        }
        Ok(workers)
    }

    /// Runs a chain's job.
    pub fn for_ordering(&self, task: impl FnOnce() + Send + 'static) {
        let task = Box::new(task);
        self.shared.queues.lock().ordering.push_back(task);
        self.shared.work.notify_one();
    }

    /// Queues a check of what a caller sent, at once. It gives `None` if it panics. If the future is dropped before
    /// its turn, the check is dropped with it, and with that whatever the caller sent.
    pub fn for_client<T, F>(&self, check: F) -> impl Future<Output = Option<T>> + Send + use<T, F>
    where
        T: Send + 'static,
        F: FnOnce() -> T + Send + 'static,
    {
        self.shared.for_client(check)
    }

    /// As [`Self::for_client`], for a check that takes milliseconds, as Idemix's do. Callers take turns, on at most half
    /// of the threads.
    ///
    /// The check also says how many other nodes may have to repeat it. Its turn lasts as long as they would take one
    /// after another, so that what all nodes admit together fits that half too.
    pub async fn for_slow_client<T, F>(&self, check: F) -> Option<T>
    where
        T: Send + 'static,
        F: FnOnce() -> (T, u32) + Send + 'static,
    {
        let (shared, turns, runtime) = (self.shared.clone(), self.slow_turns.clone(), Handle::current());
        // A task of its own, since a caller that is not being polled would sit on its turn. It ends with the set.
        let mut task = JoinSet::new();
        task.spawn(async move {
            let turn = turns.acquire_owned().await.ok()?;
            let timed = move || {
                let began = Instant::now();
                let (result, repeats) = check();
                let rest = began.elapsed() * repeats;
                // This one outlives a client that hangs up.
                runtime.spawn(async move {
                    tokio::time::sleep(rest).await;
                    drop(turn);
                });
                result
            };
            shared.for_client(timed).await
        });
        task.join_next().await?.ok()?
    }
}

impl Drop for Workers {
    fn drop(&mut self) {
        self.shared.queues.lock().closed = true;
        self.shared.work.notify_all();
    }
}

impl Shared {
    fn for_client<T, F>(&self, check: F) -> impl Future<Output = Option<T>> + Send + use<T, F>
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
        self.queues.lock().clients.push_back(task);
        self.work.notify_one();
        async move {
            let _check = check;
            receiver.await.ok()
        }
    }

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
        let (idle, message) = (Workers::with_threads(0).unwrap(), Arc::new(()));
        let sent = message.clone();
        drop(idle.for_client(move || drop(sent)));
        assert_eq!(Arc::strong_count(&message), 1);
    }

    #[tokio::test]
    async fn slow_checks_leave_a_thread_to_the_others() {
        let (workers, (started, mut starts)) =
            (Workers::with_threads(2).unwrap(), tokio::sync::mpsc::unbounded_channel());
        let door = Arc::new(tokio::sync::Mutex::new(()));
        let slow = futures_util::future::join_all((0..3).map(|_| {
            let (started, door) = (started.clone(), door.clone());
            workers.for_slow_client(move || {
                started.send(()).unwrap();
                (drop(door.blocking_lock()), 0)
            })
        }));
        let shut = door.lock().await;
        let quick = async {
            starts.recv().await;
            assert_eq!(workers.for_client(|| 7).await, Some(7));
            assert!(starts.is_empty());
            drop(shut);
        };
        assert_eq!(tokio::join!(biased; slow, quick).0, [Some(()); 3]);
    }

    #[tokio::test]
    async fn a_slow_check_keeps_its_turn_while_other_nodes_repeat_it() {
        let workers = Workers::with_threads(2).unwrap();
        let (began, took) = (Instant::now(), std::time::Duration::from_millis(10));
        workers.for_slow_client(move || (thread::sleep(took), 3)).await;
        assert!(workers.for_slow_client(|| (Instant::now(), 0)).await.unwrap() >= began + 4 * took);
    }

    #[tokio::test]
    async fn a_caller_that_is_no_longer_polled_holds_nobody_up() {
        let workers = Workers::with_threads(2).unwrap();
        let mut stalled = [(); 2].map(|()| Box::pin(workers.for_slow_client(|| ((), 1))));
        stalled.iter_mut().for_each(|caller| _ = futures_util::FutureExt::now_or_never(caller));
        assert_eq!(workers.for_slow_client(|| (7, 0)).await, Some(7));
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
