//! A call into a vendor's library cannot be cancelled. So it runs on another thread, and its caller stops waiting.

use std::sync::{Arc, mpsc};
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};

use crate::Error;

/// A call that never returns keeps its thread, so this also bounds what a hanging library costs.
const MAX_THREADS: usize = 64;

type Job = Box<dyn FnOnce() + Send>;

/// Threads are started as they are needed, and kept: some libraries hold a connection for each.
#[derive(Default)]
pub struct Threads {
    state: Mutex<State>,
    freed: Condvar,
}

#[derive(Default)]
struct State {
    idle: Vec<mpsc::Sender<Job>>,
    started: usize,
}

impl Threads {
    pub fn run<T: Send + 'static>(
        self: &Arc<Self>,
        limit: Duration,
        call: impl FnOnce() -> Result<T, Error> + Send + 'static,
    ) -> Result<T, Error> {
        let deadline = Instant::now() + limit;
        let thread = self.take(deadline)?;
        let (reply, answer) = mpsc::channel();
        let (threads, this_thread) = (self.clone(), thread.clone());
        _ = thread.send(Box::new(move || {
            let outcome = call();
            threads.state.lock().idle.push(this_thread);
            threads.freed.notify_one();
            _ = reply.send(outcome);
        }));
        answer.recv_timeout(deadline.saturating_duration_since(Instant::now())).unwrap_or(Err(Error::Late(limit)))
    }

    fn take(&self, deadline: Instant) -> Result<mpsc::Sender<Job>, Error> {
        let mut state = self.state.lock();
        self.freed.wait_while_until(
            &mut state,
            |state| state.idle.is_empty() && state.started == MAX_THREADS,
            deadline,
        );
        if let Some(thread) = state.idle.pop() {
            return Ok(thread);
        }
        if state.started == MAX_THREADS {
            let problem = format!("{MAX_THREADS} calls to the token have not returned; if none does, restart");
            return Err(Error::Failed(problem));
        }
        let (thread, jobs) = mpsc::channel::<Job>();
        spawn("token", move || jobs.into_iter().for_each(|job| job()))?;
        state.started += 1;
        Ok(thread)
    }
}

pub fn spawn(name: &str, work: impl FnOnce() + Send + 'static) -> Result<(), Error> {
    let thread = std::thread::Builder::new().name(name.into()).spawn(work);
    thread.map(drop).map_err(|cause| Error::Failed(format!("cannot start a thread for the token: {cause}")))
}

#[cfg(test)]
mod tests {
    use super::*;

    const BRIEF: Duration = Duration::from_millis(1);
    const AMPLE: Duration = Duration::from_mins(1);

    #[test]
    fn calls_that_hang_hold_no_caller_and_only_so_many_threads() {
        let (threads, gate) = (Arc::new(Threads::default()), Arc::new(Mutex::new(0)));
        let closed = gate.lock();
        let hang = || {
            let gate = gate.clone();
            threads.run(BRIEF, move || Ok(*gate.lock()))
        };
        for _ in 1..MAX_THREADS {
            assert_eq!(hang(), Err(Error::Late(BRIEF)));
        }
        assert_eq!(threads.run(AMPLE, || Ok(7)), Ok(7));
        assert_eq!(hang(), Err(Error::Late(BRIEF)));
        assert!(hang().unwrap_err().to_string().contains("have not returned"));
        drop(closed);
        assert_eq!(threads.run(AMPLE, || Ok(8)), Ok(8));
        assert_eq!(threads.state.lock().started, MAX_THREADS);
    }
}
