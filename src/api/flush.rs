//! `flush()`.

use std::time::Duration;

use crate::pg::{clock, locks, security};
use crate::{feedback, sql_function, usage};

/// Queueing for the turn has a worker cancelled, with the reports that it has taken. So it first gets five seconds.
const POLL: Duration = Duration::from_millis(10);
const POLLS: u32 = 500;

sql_function!(statkeeper_flush, |_| {
    security::require_writable("flush()");
    (0..POLLS).take_while(|_| !locks::take_flush_turn(false)).for_each(|_| clock::sleep(POLL));
    usage::flush_all();
    feedback::flush();
});
