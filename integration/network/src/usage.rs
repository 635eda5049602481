//! A process's memory and CPU time, as Linux reports them.

use std::fs;
use std::time::Duration;

/// `USER_HZ` is 100 on every architecture that Rust supports.
const TICK: Duration = Duration::from_millis(10);

#[derive(Clone, Copy, Debug)]
pub struct Usage {
    pub resident_mb: u64,
    pub peak_mb: u64,
    pub cpu: Duration,
}

impl Usage {
    pub(crate) fn of(pid: u32) -> Option<Self> {
        let read = |file: &str| fs::read_to_string(format!("/proc/{pid}/{file}")).ok();
        let (status, stat) = (read("status")?, read("stat")?);
        let megabytes =
            |key: &str| Some(status.split_once(key)?.1.split_whitespace().next()?.parse::<u64>().ok()? >> 10);
        // The fields after the program's name, which may hold spaces.
        let user_and_system = stat.rsplit_once(") ")?.1.split(' ').skip(11).take(2);
        let ticks: u32 = user_and_system.map(|field| field.parse::<u32>().ok()).sum::<Option<u32>>()?;
        Some(Self { resident_mb: megabytes("VmRSS:")?, peak_mb: megabytes("VmHWM:")?, cpu: TICK * ticks })
    }
}
