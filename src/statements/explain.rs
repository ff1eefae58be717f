//! Says under EXPLAIN (VERBOSE) what was done to a plan. A notice does that in every format and on every major.
//!
//! Notices wait until the EXPLAIN has succeeded, and so has checked the caller's rights. They are only about the
//! statement that is shown, since a function may read tables that its caller does not know of.

use std::cell::RefCell;

use crate::pg::{Code, Error, Global, Timestamp, utility};
use crate::settings::EXPLAIN_NOTICES;

const MOST_NOTES: usize = 50;

/// With the client's statement that they are for, since an error leaves them behind.
static NOTES: Global<RefCell<(Timestamp, Vec<String>)>> = Global::new(RefCell::new((Timestamp(0), Vec::new())));

/// The text follows the extension's name. It must hold no value or count of rows that the plan does not.
#[inline]
pub fn note(text: impl FnOnce() -> String) {
    #[cold]
    #[inline(never)]
    fn keep(text: impl FnOnce() -> String) {
        let mut notes = take();
        notes.extend((notes.len() < MOST_NOTES).then(text).filter(|text| !notes.contains(text)));
        NOTES.replace((Timestamp::statement_start(), notes));
    }

    if utility::is_explaining() && EXPLAIN_NOTICES.get() {
        keep(text);
    }
}

/// Drops what `work` notes, which is about a plan that is not shown.
pub fn unnoted<T>(work: impl FnOnce() -> T) -> T {
    let before = NOTES.take();
    let result = work();
    NOTES.replace(before);
    result
}

fn take() -> Vec<String> {
    let (statement, notes) = NOTES.take();
    if statement == Timestamp::statement_start() { notes } else { Vec::new() }
}

pub fn send() {
    for text in take() {
        Error::new(Code::ERRCODE_SUCCESSFUL_COMPLETION, format!("pg_statkeeper {text}")).notice();
    }
}
