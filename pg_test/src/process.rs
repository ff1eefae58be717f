//! What `/proc` says about the server's processes.

use std::fs;
use std::time::Duration;

use rustix::process::{Pid, Signal, kill_process};

/// A process, by its id.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Process(pub i32);

/// Positions in `/proc/PID/stat`, counted from the field after the command's name.
const STATE: usize = 0;
const PARENT: usize = 1;
const CPU_TICKS: std::ops::Range<usize> = 11..15;

impl Process {
    fn stat(self) -> Option<Vec<String>> {
        let stat = fs::read_to_string(format!("/proc/{}/stat", self.0)).ok()?;
        Some(stat.rsplit_once(')')?.1.split_whitespace().map(String::from).collect())
    }

    pub fn is_alive(self) -> bool {
        self.stat().is_some_and(|stat| stat[STATE] != "Z")
    }

    pub fn children(self) -> Vec<Self> {
        let entries = fs::read_dir("/proc").expect("/proc is mounted");
        let all = entries.filter_map(|entry| entry.ok()?.file_name().to_str()?.parse().ok()).map(Self);
        all.filter(|process| process.stat().is_some_and(|stat| stat[PARENT].parse() == Ok(self.0))).collect()
    }

    /// CPU time so far, with that of its children that have ended. Zero once it is gone itself.
    pub fn cpu_time(self) -> Duration {
        let ticks = self.stat().map_or(0, |stat| stat[CPU_TICKS].iter().flat_map(|field| field.parse::<u64>()).sum());
        Duration::from_secs_f64(ticks as f64 / rustix::param::clock_ticks_per_second() as f64)
    }

    /// Resident memory that is neither shared nor a file's, which is where a leak shows.
    pub fn private_bytes(self) -> Option<u64> {
        let status = fs::read_to_string(format!("/proc/{}/status", self.0)).ok()?;
        let line = status.lines().find_map(|line| line.strip_prefix("RssAnon:"))?;
        line.split_whitespace().next()?.parse::<u64>().ok().map(|kilobytes| kilobytes * 1024)
    }

    pub(crate) fn signal(self, signal: Signal) {
        // The one error to expect is that it has already ended, which is what every caller is after or soon sees.
        let _ = kill_process(Pid::from_raw(self.0).expect("a process id is positive"), signal);
    }
}
