//! The process's CPU, memory and files, from Linux's `/proc`. Elsewhere only its start time is known.
//!
//! The Prometheus library's own collector counts CPU in whole seconds, which is too coarse for a rate.

use std::fs;
use std::time::Duration;

use prometheus::core::AtomicF64;

use super::set::Set;

/// The unit of the times in `/proc`, whatever the kernel's own tick is.
const TICKS_A_SECOND: f64 = 100.;
/// `utime` and `stime` follow this many fields after the program's name.
const FIELDS_BEFORE_TIMES: usize = 11;

/// `started` is since 1970.
pub(super) fn series(started: Duration) -> Set {
    let mut set = Set::default();
    let read = |file| fs::read_to_string(format!("/proc/self/{file}")).unwrap_or_default();
    let (status, limits) = (read("status"), read("limits"));
    let bytes = |label| number_after(label, &status).map(|kilobytes| kilobytes * 1024.);
    let open_files = fs::read_dir("/proc/self/fd").ok().map(|files| files.count() as f64);
    for (name, help, value) in [
        ("process_start_time_seconds", "When the process started, since 1970.", Some(started.as_secs_f64())),
        ("process_resident_memory_bytes", "Memory in use.", bytes("VmRSS:")),
        ("process_virtual_memory_bytes", "Address space in use.", bytes("VmSize:")),
        ("process_threads", "Threads.", number_after("Threads:", &status)),
        ("process_open_fds", "Open files and sockets.", open_files),
        ("process_max_fds", "The limit on open files and sockets.", number_after("Max open files", &limits)),
    ] {
        value.inspect(|&value| set.gauge::<AtomicF64>(name, help, &[]).set(value));
    }
    if let Some(seconds) = cpu_seconds(&read("stat")) {
        set.fractional_counter("process_cpu_seconds_total", "CPU time, in the program and the kernel.").inc_by(seconds);
    }
    set
}

fn number_after(label: &str, text: &str) -> Option<f64> {
    text.lines().find_map(|line| line.strip_prefix(label))?.split_whitespace().next()?.parse().ok()
}

fn cpu_seconds(stat: &str) -> Option<f64> {
    // The name is in parentheses, and may itself hold spaces and parentheses.
    let times = stat.rsplit_once(')')?.1.split_whitespace().skip(FIELDS_BEFORE_TIMES).take(2);
    times.map(|ticks| ticks.parse::<u64>().ok()).sum::<Option<u64>>().map(|ticks| ticks as f64 / TICKS_A_SECOND)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn cpu_time_is_found_behind_any_program_name() {
        assert_eq!(cpu_seconds("7 (a) b) S 1 7 7 0 -1 4194560 900 0 3 0 125 30 8 9 20 0 5"), Some(1.55));
        assert_eq!(cpu_seconds(""), None);
    }
}
