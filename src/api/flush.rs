//! `flush()`.

use crate::pg::security;
use crate::{feedback, sql_function, usage};

sql_function!(statkeeper_flush, |_| {
    security::require_writable("flush()");
    usage::flush_all();
    feedback::flush();
});
