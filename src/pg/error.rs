//! Raising and catching the server's errors.

use std::cell::Cell;
use std::panic::AssertUnwindSafe;
use std::time::{Duration, Instant};

pub use pgrx::PgSqlErrorCode as Code;
use pgrx::pg_sys::panic::CaughtError;
use pgrx::{PgTryBuilder, pg_sys};

use super::text;

/// A message in the making. Unlike pgrx's, it reaches the server in the database's encoding.
#[must_use]
pub struct Error {
    code: i32,
    message: String,
    detail: Option<String>,
    hint: Option<String>,
    context: Option<String>,
}

impl Error {
    pub fn new(code: Code, message: impl Into<String>) -> Self {
        Self { code: code as i32, message: message.into(), detail: None, hint: None, context: None }
    }

    pub fn detail(self, detail: impl Into<String>) -> Self {
        Self { detail: Some(detail.into()), ..self }
    }

    pub fn hint(self, hint: impl Into<String>) -> Self {
        Self { hint: Some(hint.into()), ..self }
    }

    pub fn raise(self) -> ! {
        self.report(pg_sys::PGERROR);
        unreachable!("an error does not return")
    }

    pub fn warn(self) {
        self.report(pg_sys::WARNING);
    }

    pub fn notice(self) {
        self.report(pg_sys::NOTICE);
    }

    /// To the server's log, and never to the client.
    pub fn log(self) {
        self.report(pg_sys::LOG_SERVER_ONLY);
    }

    fn report(self, level: u32) {
        let [message, detail, hint, context] = [Some(self.message), self.detail, self.hint, self.context]
            .map(|part| part.map(|part| text::to_server(&part)));
        let pointer = |part: &Option<std::ffi::CString>| part.as_ref().map_or(std::ptr::null(), |part| part.as_ptr());
        let mut data = pg_sys::ErrorData {
            elevel: level as i32,
            sqlerrcode: self.code,
            message: pointer(&message).cast_mut(),
            detail: pointer(&detail).cast_mut(),
            hint: pointer(&hint).cast_mut(),
            context: pointer(&context).cast_mut(),
            filename: c"pg_statkeeper".as_ptr(),
            ..Default::default()
        };
        // SAFETY: the server copies the strings, except the file's name, which is static.
        unsafe { pg_sys::ThrowErrorData(&mut data) }
    }
}

/// An error that was caught.
#[derive(Clone, Debug)]
pub struct Caught {
    code: i32,
    pub message: String,
    pub detail: Option<String>,
    pub hint: Option<String>,
    pub context: Option<String>,
}

impl Caught {
    pub fn is(&self, code: Code) -> bool {
        self.code == code as i32
    }

    /// Its five characters, of six bits each.
    pub fn sqlstate(&self) -> String {
        (0..5).map(|at| char::from(b'0' + (self.code >> (6 * at) & 0x3f) as u8)).collect()
    }

    /// Logs it with all of its parts, under another message.
    pub fn log_as(&self, message: &str) {
        let message = format!("{message} (SQLSTATE {})", self.sqlstate());
        Error { message, context: self.context.clone(), ..self.clone().into_error() }.log();
    }

    /// Whether it only says that we stepped aside for someone.
    pub fn gave_way(&self) -> bool {
        self.is(Code::ERRCODE_QUERY_CANCELED) || self.is(Code::ERRCODE_LOCK_NOT_AVAILABLE)
    }

    /// Logs an error that has no job to be recorded with, unless it [`Self::gave_way`]. A process that fails without
    /// end says so after a few lines, and keeps quiet for a while.
    pub fn report(&self, what: &str) {
        const LINES: u32 = 5;
        const PERIOD: Duration = Duration::from_secs(600);
        thread_local!(static LOGGED: Cell<Option<(Instant, u32)>> = const { Cell::new(None) });
        let (since, lines) = LOGGED.get().filter(|it| it.0.elapsed() < PERIOD).unwrap_or((Instant::now(), 0));
        if self.gave_way() || lines == LINES {
            return;
        }
        LOGGED.set(Some((since, lines + 1)));
        let line = Error::new(Code::ERRCODE_WARNING, format!("pg_statkeeper could not {what}: {}", self.message));
        let last = "This process logs no more such errors for up to ten minutes.";
        if lines + 1 == LINES { line.detail(last) } else { line }.log();
    }

    pub fn into_error(self) -> Error {
        Error { code: self.code, message: self.message, detail: self.detail, hint: self.hint, context: None }
    }
}

/// Rolls nothing back: after an error the caller must abort the transaction or subtransaction.
pub(super) fn catch<T>(work: impl FnOnce() -> T) -> Result<T, Caught> {
    catch_into(None, work)
}

/// Where the server's own copy of an error is left, in the caller's memory context.
type Original<'a> = Option<&'a Cell<*mut pg_sys::ErrorData>>;

fn catch_into<T>(original: Original, work: impl FnOnce() -> T) -> Result<T, Caught> {
    let original = AssertUnwindSafe(original);
    // SAFETY: reads a variable.
    let context = AssertUnwindSafe(unsafe { pg_sys::CurrentMemoryContext });
    PgTryBuilder::new(AssertUnwindSafe(|| Ok(work())))
        .catch_others(move |error| {
            let (context, original) = (&context, &original);
            // SAFETY: the caller's context outlives this call.
            unsafe { pg_sys::MemoryContextSwitchTo(context.0) };
            Err(match error {
                // SAFETY: the error stays on the server's stack until the builder flushes it, after this handler.
                CaughtError::PostgresError(_) => unsafe {
                    let data = pg_sys::CopyErrorData();
                    let parts = [(*data).message, (*data).detail, (*data).hint, (*data).context];
                    let [message, detail, hint, context] =
                        parts.map(|it| (!it.is_null()).then(|| text::from_pointer(it)));
                    let caught = Caught {
                        code: (*data).sqlerrcode,
                        message: message.unwrap_or_default(),
                        detail,
                        hint,
                        context,
                    };
                    original.0.map_or_else(|| pg_sys::FreeErrorData(data), |original| original.set(data));
                    caught
                },
                CaughtError::ErrorReport(report) | CaughtError::RustPanic { ereport: report, .. } => {
                    // SAFETY: as the server's own errors do. The abort frees lightweight locks, but not their holdoffs.
                    unsafe { pg_sys::InterruptHoldoffCount = 0 };
                    let (detail, hint) = (report.detail().map(String::from), report.hint().map(String::from));
                    Caught {
                        code: report.sql_error_code() as i32,
                        message: report.message().into(),
                        detail,
                        hint,
                        context: None,
                    }
                }
            })
        })
        .execute()
}

/// Whether what is written now can be rolled back though the transaction commits.
pub fn in_subtransaction() -> bool {
    // SAFETY: reads the process's own state.
    unsafe { pg_sys::IsSubTransaction() }
}

/// Runs `work` in a subtransaction, which an error rolls back. A cancellation is raised again rather than returned.
pub fn attempt<T>(work: impl FnOnce() -> T) -> Result<T, Caught> {
    unless_cancelled(subtransaction(true, None, work))
}

/// The same, but a cancellation is returned too if it `is_own`.
pub(super) fn attempt_cancellable<T>(work: impl FnOnce() -> T, is_own: impl FnOnce() -> bool) -> Result<T, Caught> {
    let result = subtransaction(true, None, work);
    if is_own() { result } else { unless_cancelled(result) }
}

/// As [`attempt`], rolled back even if it succeeds. That gives back the locks that `work` took.
pub fn attempt_and_undo<T>(work: impl FnOnce() -> T) -> Result<T, Caught> {
    unless_cancelled(subtransaction(false, None, work))
}

/// Runs `work` in a subtransaction. After an error or a cancellation it rolls that back, calls `note`, and raises the
/// error again, whole.
pub fn noting_errors<T>(work: impl FnOnce() -> T, note: impl FnOnce(&Caught)) -> T {
    let original = Cell::new(std::ptr::null_mut());
    subtransaction(true, Some(&original), work).unwrap_or_else(|caught| {
        note(&caught);
        if !original.get().is_null() {
            // SAFETY: it is a copy of an error, in memory that has outlasted the subtransaction.
            unsafe { pg_sys::ReThrowError(original.get()) };
        }
        caught.into_error().raise()
    })
}

fn unless_cancelled<T>(result: Result<T, Caught>) -> Result<T, Caught> {
    match result {
        Err(caught) if caught.is(Code::ERRCODE_QUERY_CANCELED) => caught.into_error().raise(),
        other => other,
    }
}

/// Frees what the server allocates for `work`, whose result must own its memory.
pub fn in_scratch_memory<T>(work: impl FnOnce() -> T) -> T {
    // SAFETY: the context outlives the call.
    unsafe { pgrx::PgMemoryContexts::new("pg_statkeeper scratch").switch_to(|_| work()) }
}

/// What a command such as COPY shows in its view of progress. Any rollback ends that, even of a subtransaction.
struct Progress(pg_sys::ProgressCommandType::Type, pg_sys::Oid, [i64; pg_sys::PGSTAT_NUM_PROGRESS_PARAM as usize]);

impl Progress {
    fn reported() -> Option<Self> {
        // SAFETY: the entry is null or this process's own, which no other writes.
        let entry = unsafe { pg_sys::MyBEEntry.as_ref() }?;
        (entry.st_progress_command != pg_sys::ProgressCommandType::PROGRESS_COMMAND_INVALID).then_some(Self(
            entry.st_progress_command,
            entry.st_progress_command_target,
            entry.st_progress_param,
        ))
    }

    fn report_again(&self) {
        // SAFETY: the places are those of the entry's array.
        unsafe {
            pg_sys::pgstat_progress_start_command(self.0, self.1);
            (0..).zip(self.2).for_each(|(at, value)| pg_sys::pgstat_progress_update_param(at, value));
        }
    }
}

fn subtransaction<T>(keep: bool, original: Original, work: impl FnOnce() -> T) -> Result<T, Caught> {
    // SAFETY: PL/pgSQL's sequence for an exception block. The caller's context and owner outlive the subtransaction.
    unsafe {
        let (context, owner) = (pg_sys::CurrentMemoryContext, pg_sys::CurrentResourceOwner);
        let progress = Progress::reported();
        pg_sys::BeginInternalSubTransaction(std::ptr::null());
        pg_sys::MemoryContextSwitchTo(context);
        // With exit_on_error no error could be caught: each would end the connection.
        let exits = (&raw mut pg_sys::ExitOnAnyError).replace(false);
        let result = catch_into(original, work);
        pg_sys::ExitOnAnyError |= exits;
        match result {
            Ok(_) if keep => pg_sys::ReleaseCurrentSubTransaction(),
            _ => {
                pg_sys::RollbackAndReleaseCurrentSubTransaction();
                progress.inspect(Progress::report_again);
            }
        }
        pg_sys::MemoryContextSwitchTo(context);
        pg_sys::CurrentResourceOwner = owner;
        result
    }
}

/// pgrx's guard for a hook, inlined: it costs nothing until something fails, where pgrx's own takes a call.
///
/// # Safety
/// The server called the caller, whose frame has no destructors.
#[inline(always)]
pub(super) unsafe fn guard<T>(work: impl FnOnce() -> T) -> T {
    #[cold]
    #[inline(never)]
    unsafe fn raise(panic: Box<dyn std::any::Any + Send>) -> ! {
        // SAFETY: the caller's promise. The panic is moved on, so this frame owns nothing either.
        unsafe { pg_sys::panic::pgrx_extern_c_guard::<_, ()>(|| std::panic::resume_unwind(panic)) };
        unreachable!("an error does not return")
    }
    match std::panic::catch_unwind(AssertUnwindSafe(work)) {
        Ok(result) => result,
        // SAFETY: the caller's promise.
        Err(panic) => unsafe { raise(panic) },
    }
}
