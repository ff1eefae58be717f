//! The server's clock, this process's CPU time, sleeping, and deadlines.

use std::cell::Cell;
use std::time::{Duration, Instant};

use pgrx::pg_sys;
use serde::{Deserialize, Serialize};

use super::{Code, Error, Global};

/// A `timestamptz`: microseconds since 2000. The clock may step back, so a difference can be negative.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Timestamp(pub i64);

impl Timestamp {
    pub fn now() -> Self {
        // SAFETY: only reads the clock.
        Self(unsafe { pg_sys::GetCurrentTimestamp() })
    }

    /// When the client's current statement arrived. Reads no clock, and is cheap enough for every query.
    #[inline]
    pub fn statement_start() -> Self {
        unsafe extern "C" {
            safe fn GetCurrentStatementStartTimestamp() -> i64;
        }
        Self(GetCurrentStatementStartTimestamp())
    }

    pub fn transaction_start() -> Self {
        // SAFETY: reads a variable.
        Self(unsafe { pg_sys::GetCurrentTransactionStartTimestamp() })
    }

    pub fn from_seconds(seconds: f64) -> Self {
        Self((seconds * 1e6).round() as i64)
    }

    pub fn seconds(self) -> f64 {
        self.0 as f64 / 1e6
    }
}

/// The seconds of CPU that this process has used.
pub fn cpu_seconds() -> f64 {
    let mut time = libc::timespec { tv_sec: 0, tv_nsec: 0 };
    // SAFETY: writes to `time` alone.
    unsafe { libc::clock_gettime(libc::CLOCK_PROCESS_CPUTIME_ID, &mut time) };
    time.tv_sec as f64 + time.tv_nsec as f64 / 1e9
}

/// Nanoseconds on a clock that does not step. It is read without a system call.
#[inline]
pub fn ticks() -> u64 {
    let mut time = libc::timespec { tv_sec: 0, tv_nsec: 0 };
    // SAFETY: writes to `time` alone.
    unsafe { libc::clock_gettime(libc::CLOCK_MONOTONIC, &mut time) };
    time.tv_sec as u64 * 1_000_000_000 + time.tv_nsec as u64
}

/// The seconds since a reading of [`ticks`].
#[inline]
pub fn since(start: u64) -> f64 {
    (ticks().wrapping_sub(start) as i64).max(0) as f64 * 1e-9
}

/// Times a piece of work, but for the time that a busy machine has only kept it from its core.
pub struct Timer {
    ticks: u64,
    cpu_seconds: f64,
    waits: i64,
}

impl Timer {
    pub fn start() -> Self {
        Self { ticks: ticks(), cpu_seconds: cpu_seconds(), waits: waits() }
    }

    /// The clock counts in full once the work has slept, or has taken a good part of the time until a timeout.
    pub fn seconds(&self) -> f64 {
        let elapsed = since(self.ticks);
        let counts_in_full = waits() > self.waits || time_left().is_some_and(|left| left < 8.0 * elapsed);
        if counts_in_full { elapsed } else { cpu_seconds() - self.cpu_seconds }
    }

    /// It makes no system call before the clock has passed the limit.
    pub fn exceeds(&self, limit: f64) -> bool {
        since(self.ticks) > limit && self.seconds() > limit
    }
}

/// How often this process has slept, as for a disk or a lock.
pub fn waits() -> i64 {
    // SAFETY: the struct is plain numbers, and the call writes to it alone.
    unsafe {
        let mut usage: libc::rusage = std::mem::zeroed();
        libc::getrusage(libc::RUSAGE_SELF, &mut usage);
        usage.ru_nvcsw
    }
}

/// Sleeps until the time is up or someone wakes this process, then serves interrupts.
pub fn wait(at_most: Duration) {
    let events = pg_sys::WL_LATCH_SET | pg_sys::WL_TIMEOUT | pg_sys::WL_EXIT_ON_PM_DEATH;
    let milliseconds = at_most.as_micros().div_ceil(1000).min(i32::MAX as u128);
    // SAFETY: every process that runs our code owns its latch.
    unsafe {
        pg_sys::WaitLatch(pg_sys::MyLatch, events as i32, milliseconds as _, pg_sys::PG_WAIT_EXTENSION);
        pg_sys::ResetLatch(pg_sys::MyLatch);
    }
    pgrx::check_for_interrupts!();
}

/// Sleeps for the whole time, unless it is cancelled.
pub fn sleep(duration: Duration) {
    let start = Instant::now();
    while let Some(left) = duration.checked_sub(start.elapsed()).filter(|left| !left.is_zero()) {
        wait(left);
    }
}

/// The server's clock, in seconds.
pub fn now() -> f64 {
    Timestamp::now().seconds()
}

/// The seconds until `statement_timeout` or, from 17, `transaction_timeout` fires. None if neither is running.
pub fn time_left() -> Option<f64> {
    unsafe extern "C" {
        /// They read a static array, by a `TimeoutId`, which has no binding.
        fn get_timeout_active(id: u32) -> bool;
        fn get_timeout_finish_time(id: u32) -> i64;
    }
    const STATEMENT_TIMEOUT: u32 = 3;
    const TRANSACTION_TIMEOUT: Option<u32> = if cfg!(any(feature = "pg15", feature = "pg16")) { None } else { Some(8) };
    // SAFETY: this version of the server has these timeouts.
    let finish = |id| unsafe { get_timeout_active(id).then(|| get_timeout_finish_time(id)) };
    let first = TRANSACTION_TIMEOUT.into_iter().chain([STATEMENT_TIMEOUT]).filter_map(finish).min()?;
    Some((Timestamp(first).seconds() - now()).max(0.0))
}

/// The deadline that is in force, and the steps that may be taken before the clock is read again.
static DEADLINE: Global<Cell<Option<(Instant, u32)>>> = Global::new(Cell::new(None));
/// A comparison is one step, and a page is this many.
pub(super) const STEPS_PER_CHECK: u32 = 16;

/// Runs `work`, in which reading a page, and comparing or analyzing values, raises an error after this many seconds.
/// The error is one that [gave way](super::Caught::gave_way), and that [`super::attempt`] returns.
pub fn with_deadline<T>(seconds: f64, work: impl FnOnce() -> T) -> T {
    struct Restore(Option<(Instant, u32)>);
    impl Drop for Restore {
        fn drop(&mut self) {
            DEADLINE.set(self.0);
        }
    }
    let deadline = Instant::now() + Duration::from_secs_f64(seconds.min(until_deadline()).max(0.0));
    let _restore = Restore(DEADLINE.replace(Some((deadline, 0))));
    work()
}

/// In seconds, and infinite without one.
pub fn until_deadline() -> f64 {
    DEADLINE.get().map_or(f64::INFINITY, |(at, _)| at.saturating_duration_since(Instant::now()).as_secs_f64())
}

/// Call it before work of this many steps, and never while a page is locked.
#[inline]
pub(super) fn check_deadline(steps: u32) {
    match DEADLINE.get() {
        None => {}
        Some((at, left)) if left > steps => DEADLINE.set(Some((at, left - steps))),
        Some((at, _)) if Instant::now() < at => DEADLINE.set(Some((at, STEPS_PER_CHECK))),
        Some(_) => Error::new(Code::ERRCODE_LOCK_NOT_AVAILABLE, "time limit reached").raise(),
    }
}
