//! The life of a background worker: starting, connecting, transactions and signals.

use std::ffi::{CStr, c_char, c_int};

use pgrx::pg_sys::{self, Datum, Oid};

use super::{Caught, error, text};

/// Exports `$main`, a `fn(u64)`, for [`register`] or [`start`] to name.
#[macro_export]
macro_rules! worker_entry {
    ($name:ident, $main:expr) => {
        #[allow(unsafe_code)]
        #[unsafe(no_mangle)]
        extern "C-unwind" fn $name(argument: ::pgrx::pg_sys::Datum) {
            $crate::pg::process::enter($main, argument);
        }
    };
}

unsafe extern "C-unwind" {
    // The bindings wrap these in Rust functions, which cannot be signal handlers.
    fn die(signal: c_int);
    fn StatementCancelHandler(signal: c_int);
    fn SignalHandlerForConfigReload(signal: c_int);
}

pub fn enter(main: fn(u64), argument: Datum) {
    #[cfg(not(feature = "pg18"))]
    use pg_sys::pqsignal;
    #[cfg(feature = "pg18")]
    use pg_sys::pqsignal_be as pqsignal;
    // SAFETY: the server's own handlers, set while signals are still blocked. The guard turns a panic into an error.
    unsafe {
        pg_sys::panic::pgrx_extern_c_guard(|| {
            pqsignal(libc::SIGTERM, Some(die));
            pqsignal(libc::SIGINT, Some(StatementCancelHandler));
            pqsignal(libc::SIGHUP, Some(SignalHandlerForConfigReload));
            pg_sys::BackgroundWorkerUnblockSignals();
            main(argument.value() as u64);
        });
    }
}

fn describe(name: &CStr, entry: &CStr, argument: u64, restart_after: i32) -> pg_sys::BackgroundWorker {
    let fill = |field: &mut [c_char], text: &CStr| {
        field.iter_mut().zip(text.to_bytes()).for_each(|(place, byte)| *place = *byte as c_char);
    };
    let mut worker = pg_sys::BackgroundWorker {
        bgw_flags: (pg_sys::BGWORKER_SHMEM_ACCESS | pg_sys::BGWORKER_BACKEND_DATABASE_CONNECTION) as i32,
        bgw_start_time: pg_sys::BgWorkerStartTime::BgWorkerStart_RecoveryFinished,
        bgw_restart_time: restart_after,
        bgw_main_arg: argument.into(),
        ..Default::default()
    };
    fill(&mut worker.bgw_name, name);
    fill(&mut worker.bgw_type, name);
    fill(&mut worker.bgw_library_name, c"pg_statkeeper");
    fill(&mut worker.bgw_function_name, entry);
    worker
}

/// A process that runs whenever the server takes writes, except under `pg_upgrade`. Call while preloading.
pub fn register(name: &CStr, entry: &CStr) {
    // SAFETY: the server copies the description.
    unsafe {
        if !pg_sys::IsBinaryUpgrade {
            pg_sys::RegisterBackgroundWorker(&mut describe(name, entry, 0, 1));
        }
    }
}

/// False if `max_worker_processes` leaves no room.
pub fn start(name: &CStr, entry: &CStr, argument: u64) -> bool {
    let mut worker = describe(name, entry, argument, pg_sys::BGW_NEVER_RESTART);
    // SAFETY: the server copies the description.
    unsafe { pg_sys::RegisterDynamicBackgroundWorker(&mut worker, std::ptr::null_mut()) }
}

/// As the bootstrap superuser. Without a database, only shared catalogs can be read.
pub fn connect(database: Option<Oid>) {
    // SAFETY: called once, by a worker that was registered for it.
    unsafe { pg_sys::BackgroundWorkerInitializeConnectionByOid(database.unwrap_or(Oid::INVALID), Oid::INVALID, 0) }
}

/// Runs `last` when this process ends, however it ends short of a crash.
pub fn at_exit(last: fn()) {
    #[pgrx::pg_guard]
    unsafe extern "C-unwind" fn callback(_code: c_int, last: Datum) {
        // SAFETY: the process is ending. Older minor versions still hold here what an error left locked.
        unsafe { pg_sys::LWLockReleaseAll() };
        // SAFETY: the datum was made from such a function below.
        unsafe { std::mem::transmute::<*const (), fn()>(last.cast_mut_ptr())() }
    }

    // SAFETY: shared memory is still attached when it runs.
    unsafe { pg_sys::before_shmem_exit(Some(callback), (last as *const ()).into()) }
}

/// Whether the configuration was reloaded.
pub fn reload_if_asked() -> bool {
    // SAFETY: called between transactions. The flag is cleared first, so no request is lost.
    unsafe {
        let asked = (&raw const pg_sys::ConfigReloadPending).read_volatile() != 0;
        if asked {
            (&raw mut pg_sys::ConfigReloadPending).write_volatile(0);
            pg_sys::ProcessConfigFile(pg_sys::GucContext::PGC_SIGHUP);
        }
        asked
    }
}

/// Runs `work` in a transaction with a snapshot, and commits. An error aborts it and is returned, not logged.
pub fn transaction<T>(work: impl FnOnce() -> T) -> Result<T, Caught> {
    // SAFETY: no transaction is open, in a process that owns its transactions.
    let result = error::catch(|| unsafe {
        pg_sys::SetCurrentStatementStartTimestamp();
        pg_sys::StartTransactionCommand();
        pg_sys::PushActiveSnapshot(pg_sys::GetTransactionSnapshot());
        let value = work();
        pg_sys::PopActiveSnapshot();
        pg_sys::CommitTransactionCommand();
        value
    });
    // SAFETY: the abort releases all that an error left behind. Counters are reported between transactions.
    unsafe {
        if result.is_err() {
            pg_sys::AbortOutOfAnyTransaction();
        }
        pg_sys::MemoryContextSwitchTo(pg_sys::TopMemoryContext);
        pg_sys::pgstat_report_stat(false);
    }
    result
}

/// Runs `work` between transactions, and cleans up after its error, which would otherwise end the process.
pub fn survive<T>(what: &str, work: impl FnOnce() -> T) -> Option<T> {
    let result = error::catch(work).inspect_err(|error| {
        // SAFETY: no caller holds a lightweight lock, or has a transaction open. An error may have left either.
        unsafe {
            pg_sys::LWLockReleaseAll();
            pg_sys::AbortOutOfAnyTransaction();
        }
        error.report(what);
    });
    result.ok()
}

/// Waits to be woken, between transactions. A cancellation has nothing to cancel then, and only ends the wait.
pub fn rest(at_most: std::time::Duration) {
    // SAFETY: applies other backends' invalidations, as an idle backend does.
    survive("follow changes to the catalogs", || unsafe {
        super::clock::wait(at_most);
        pg_sys::ProcessCatchupInterrupt();
    });
}

/// What `pg_stat_activity` shows. None is idle.
pub fn show_activity(activity: Option<&str>) {
    let state = if activity.is_some() { pg_sys::BackendState::STATE_RUNNING } else { pg_sys::BackendState::STATE_IDLE };
    // SAFETY: the server copies the text.
    unsafe { pg_sys::pgstat_report_activity(state, text::to_server(activity.unwrap_or_default()).as_ptr()) }
}

pub fn own_pid() -> i32 {
    // SAFETY: reads a variable.
    unsafe { pg_sys::MyProcPid }
}

/// How many of this transaction's subtransactions have an id. The server stops counting at 64.
pub fn subtransaction_ids() -> usize {
    // SAFETY: only this process writes the field.
    unsafe { (*pg_sys::MyProc).subxidStatus.count.into() }
}

pub fn wake(pid: i32) {
    // SAFETY: a process's slot is never freed, and waking its next user does no harm.
    unsafe {
        let process = pg_sys::BackendPidGetProc(pid);
        if !process.is_null() {
            pg_sys::SetLatch(&raw mut (*process).procLatch);
        }
    }
}

#[derive(Clone, Copy)]
pub enum Signal {
    Cancel = libc::SIGINT as isize,
    Terminate = libc::SIGTERM as isize,
}

/// The caller must know that the process still runs, or its id could be someone else's.
pub fn signal(pid: i32, signal: Signal) {
    if pid > 0 {
        // SAFETY: a system call without pointers.
        unsafe { libc::kill(pid, signal as c_int) };
    }
}
