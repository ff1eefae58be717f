//! Stops a rival whose time is up in the midst of a step, such as a sort, an index search or a function's call.
//!
//! The alarm cancels it as a client would, so the server stops at its next check for interrupts. From then on the
//! signal of a real cancellation or timeout is recorded, so that neither is taken for the alarm and dropped.

use std::cell::{Cell, OnceCell};
use std::ffi::c_int;
use std::ptr::{null, null_mut};
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use pgrx::pg_sys;

use crate::pg::clock::{Timer, Timestamp};
use crate::pg::error::{Caught, attempt_cancellable};
use crate::pg::{Global, xact};

unsafe extern "C" {
    /// They have no bindings, and cannot fail for a timeout that is registered.
    fn RegisterTimeout(id: u32, handler: unsafe extern "C" fn()) -> u32;
    fn enable_timeout_every(id: u32, first: i64, milliseconds: c_int);
    fn disable_timeout(id: u32, keep_indicator: bool);
}

/// Beyond the server's own timeouts, which asks for a free one.
const ANY_TIMEOUT: u32 = 64;
/// The time is checked this often, in milliseconds.
const PERIOD: c_int = 5;

/// These two are only written while the handler that reads them cannot run.
static LIMIT: Global<Cell<*const (Timer, f64)>> = Global::new(Cell::new(null()));
/// The server's handler of SIGINT, once the alarm has rung.
static REPLACED: Global<Cell<Option<libc::sigaction>>> = Global::new(Cell::new(None));
static HAS_RUNG: AtomicBool = AtomicBool::new(false);
static IS_CANCELLED: AtomicBool = AtomicBool::new(false);

/// As `attempt`. The error is None if `work` was stopped after these seconds, or for a conflict with recovery.
pub fn attempt_within<T>(seconds: f64, work: impl FnOnce() -> T) -> Result<T, Option<Caught>> {
    let (limit, was_stopped) = ((Timer::start(), seconds), Cell::new(false));
    let timed = || {
        let _alarm = Alarm::set(&limit, &was_stopped);
        work()
    };
    attempt_cancellable(timed, || was_stopped.get()).map_err(|caught| (!was_stopped.get()).then_some(caught))
}

/// Whether a rival is running. The query of a function that it calls has no rival of its own.
pub fn is_set() -> bool {
    !LIMIT.get().is_null()
}

struct Alarm<'a> {
    timeout: u32,
    was_stopped: &'a Cell<bool>,
}

impl<'a> Alarm<'a> {
    fn set(limit: &'a (Timer, f64), was_stopped: &'a Cell<bool>) -> Self {
        static TIMEOUT: Global<OnceCell<u32>> = Global::new(OnceCell::new());
        assert!(LIMIT.get().is_null(), "a rival has no rival");
        LIMIT.set(limit);
        let wait = if xact::defers_conflicts() { 0.0 } else { limit.1.min(86_400.0) };
        let first = Timestamp(Timestamp::now().0 + Timestamp::from_seconds(wait).0 + 1000);
        // SAFETY: a process that runs queries has set its timeouts up. The limit outlives the alarm.
        unsafe {
            let timeout = *TIMEOUT.get_or_init(|| RegisterTimeout(ANY_TIMEOUT, check));
            enable_timeout_every(timeout, first.0, PERIOD);
            Self { timeout, was_stopped }
        }
    }
}

impl Drop for Alarm<'_> {
    fn drop(&mut self) {
        // SAFETY: none of this can fail, so it may follow an error. The flag is read and cleared while SIGINT waits.
        unsafe {
            disable_timeout(self.timeout, false);
            LIMIT.set(null());
            let Some(usual) = REPLACED.get() else { return };
            let (mut interrupt, mut mask) = (std::mem::zeroed(), std::mem::zeroed());
            libc::sigemptyset(&mut interrupt);
            libc::sigaddset(&mut interrupt, libc::SIGINT);
            libc::sigprocmask(libc::SIG_BLOCK, &interrupt, &mut mask);
            libc::sigaction(libc::SIGINT, &usual, null_mut());
            REPLACED.set(None);
            let (is_cancelled, pending) = (IS_CANCELLED.swap(false, SeqCst), &raw mut pg_sys::QueryCancelPending);
            if HAS_RUNG.swap(false, SeqCst) {
                // The error at hand may be dropped if only the alarm can have caused it, or if another is still to come.
                self.was_stopped.set(is_cancelled == (pending.read_volatile() != 0));
                if !is_cancelled {
                    pending.write_volatile(0);
                }
            }
            libc::sigprocmask(libc::SIG_SETMASK, &mask, null_mut());
        }
    }
}

/// Runs in the handler of SIGALRM, and so only reads clocks and sets flags.
unsafe extern "C" fn check() {
    // SAFETY: the limit is set while the timeout is enabled. SIGINT is recorded before the server's flag is read.
    unsafe {
        let (timer, seconds) = &*LIMIT.get();
        if REPLACED.get().is_some() || !timer.exceeds(*seconds) && !xact::has_deferred_signal() {
            return;
        }
        let mut action = std::mem::zeroed();
        libc::sigaction(libc::SIGINT, null(), &mut action);
        REPLACED.set(Some(action));
        action.sa_sigaction = record_cancel as *const () as usize;
        libc::sigaction(libc::SIGINT, &action, null_mut());
        if (&raw const pg_sys::QueryCancelPending).read_volatile() == 0 {
            HAS_RUNG.store(true, SeqCst);
            (&raw mut pg_sys::QueryCancelPending).write_volatile(1);
            (&raw mut pg_sys::InterruptPending).write_volatile(1);
        }
    }
}

unsafe extern "C" fn record_cancel(signal: c_int, details: *mut libc::siginfo_t, context: *mut libc::c_void) {
    type Plain = unsafe extern "C" fn(c_int);
    type Detailed = unsafe extern "C" fn(c_int, *mut libc::siginfo_t, *mut libc::c_void);
    IS_CANCELLED.store(true, SeqCst);
    let Some(usual) = REPLACED.get().filter(|it| ![libc::SIG_DFL, libc::SIG_IGN].contains(&it.sa_sigaction)) else {
        return;
    };
    // SAFETY: it is a handler of the kind that its flags say, and this one was installed with the same flags.
    unsafe {
        if usual.sa_flags & libc::SA_SIGINFO == 0 {
            std::mem::transmute::<usize, Plain>(usual.sa_sigaction)(signal);
        } else {
            std::mem::transmute::<usize, Detailed>(usual.sa_sigaction)(signal, details, context);
        }
    }
}
