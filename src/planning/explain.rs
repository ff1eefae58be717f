//! Says under EXPLAIN (VERBOSE) what was done to a plan. A notice does that in every format and on every major.

use std::cell::Cell;

use crate::pg::{Code, Error, Global, Timestamp};
use crate::settings::EXPLAIN_NOTICES;

/// EXPLAIN ANALYZE also covers whatever its functions plan.
const MOST_NOTES: u32 = 50;

/// The statement that asked, so that an error cannot leave it on, and the notes that it may still get.
static ACTIVE: Global<Cell<(Timestamp, u32)>> = Global::new(Cell::new((Timestamp(0), 0)));

pub fn set_active(active: bool) {
    ACTIVE.set((Timestamp::statement_start(), if active && EXPLAIN_NOTICES.get() { MOST_NOTES } else { 0 }));
}

/// The text follows the extension's name. It is shown before privileges are checked, so it must hold no value or count
/// that the plan does not.
#[inline]
pub fn note(text: impl FnOnce() -> String) {
    if ACTIVE.get().1 > 0 {
        send(text);
    }
}

#[cold]
#[inline(never)]
fn send(text: impl FnOnce() -> String) {
    let (statement, left) = ACTIVE.get();
    if statement == Timestamp::statement_start() {
        ACTIVE.set((statement, left - 1));
        Error::new(Code::ERRCODE_SUCCESSFUL_COMPLETION, format!("pg_statkeeper {}", text())).notice();
    }
}
