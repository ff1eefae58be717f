//! The extension's own SQL. It is constant text with bound values, and runs as the extension's owner.
//!
//! Each statement sees all that is committed, whatever the caller's isolation level, and is planned once.

use std::cell::RefCell;
use std::collections::HashMap;
use std::ffi::{CStr, c_char};

use pgrx::pg_sys::{self, Datum, Oid};

pub use super::internal::unobserved;
use super::{FromSql, Raw, ToSql, extension, guc, security, text};

/// A statement's address, and its parameters' types.
type PlanKey = (usize, Vec<Oid>);

/// What keeps a statement, and those nested in it, from the modules that measure, steer or filter the application's.
const UNTRACKED: [(&CStr, &str); 4] = [
    (c"pg_stat_statements.track", "none"),
    NO_AUTO_EXPLAIN,
    (c"pg_hint_plan.enable_hint", "off"),
    // Or `pg_class` would seem to lack the shards, and all that is kept for them would be removed.
    (c"citus.override_table_visibility", "off"),
];
pub(super) const NO_AUTO_EXPLAIN: (&CStr, &str) = (c"auto_explain.log_min_duration", "-1");

/// For a statement with arguments. Its plan is kept, and one made while a table or a catalog was small would go on
/// reading all of it after thousands of tables have been created. The cost of a scan that cannot be avoided would bring JIT.
const BY_INDEX: [(&CStr, &str); 2] = [(c"enable_seqscan", "off"), (c"jit", "off")];

thread_local! {
    static PLANS: RefCell<HashMap<PlanKey, pg_sys::SPIPlanPtr>> = RefCell::default();
}

/// Whether what a statement reads and writes can make the transaction's commit fail.
pub fn is_serializable() -> bool {
    // SAFETY: reads a variable.
    unsafe { pg_sys::XactIsoLevel == pg_sys::XACT_SERIALIZABLE as i32 }
}

pub struct Row {
    pub(super) tuple: pg_sys::HeapTuple,
    pub(super) descriptor: pg_sys::TupleDesc,
}

impl Row {
    /// The column at a position from 0.
    pub fn get<T: FromSql>(&self, position: usize) -> T {
        // SAFETY: the row lives as long as the borrow, and the position is checked.
        let raw = unsafe {
            let sql_type = super::relation::attribute(self.descriptor, position).atttypid;
            let mut null = false;
            let datum = pg_sys::SPI_getbinval(self.tuple, self.descriptor, position as i32 + 1, &mut null);
            Raw { datum: (!null).then_some(datum), sql_type }
        };
        T::from_sql(raw)
    }

    /// The column of that name, which the row must have.
    pub fn named<T: FromSql>(&self, name: &CStr) -> T {
        // SAFETY: only compares names.
        let number = unsafe { pg_sys::SPI_fnumber(self.descriptor, name.as_ptr()) };
        assert!(number > 0, "there is no column {name:?}");
        self.get(number as usize - 1)
    }
}

/// `read` runs with the extension owner's rights, so it should only copy values.
pub fn query<T>(statement: &'static str, arguments: &[&dyn ToSql], read: impl FnMut(&Row) -> T) -> Vec<T> {
    run(Some(extension::owner()), statement, arguments, read).1
}

/// The first column of every row.
pub fn column<T: FromSql>(statement: &'static str, arguments: &[&dyn ToSql]) -> Vec<T> {
    query(statement, arguments, |row| row.get(0))
}

/// The first column of the first row. None if there is no row, or if the value is NULL.
pub fn one<T: FromSql>(statement: &'static str, arguments: &[&dyn ToSql]) -> Option<T> {
    column::<Option<T>>(statement, arguments).into_iter().next().flatten()
}

/// Returns the number of rows changed. A statement that changes none takes no transaction id.
pub fn execute(statement: &'static str, arguments: &[&dyn ToSql]) -> u64 {
    run(Some(extension::owner()), statement, arguments, |_| ()).0
}

/// Whether the caller may execute one of the extension's functions, named with its schema and its arguments' types.
pub fn may_execute(function: &str) -> bool {
    one("SELECT has_function_privilege($1, $2, 'EXECUTE')", &[&security::caller(), &function]).unwrap_or(false)
}

/// For a view, which shows each role only what it may see, and spells names for its `search_path`. So the statement
/// must give the schema of every name and operator.
pub(super) fn query_as_caller(statement: &'static str, arguments: &[&dyn ToSql], read: impl FnMut(&Row)) {
    run(None, statement, arguments, read);
}

fn run<T>(
    role: Option<Oid>,
    statement: &'static str,
    arguments: &[&dyn ToSql],
    mut read: impl FnMut(&Row) -> T,
) -> (u64, Vec<T>) {
    // SAFETY: the results are read before the connection ends, which frees them and the arguments. After an error
    // the abort ends it.
    let connected = || unsafe {
        pg_sys::SPI_connect();
        let arguments: Vec<Raw> = arguments.iter().map(|argument| argument.to_sql()).collect();
        let plan = plan(statement, arguments.iter().map(|raw| raw.sql_type).collect());
        let mut datums: Vec<Datum> = arguments.iter().map(|raw| raw.datum.unwrap_or(Datum::null())).collect();
        let nulls: Vec<u8> = arguments.iter().map(|raw| if raw.datum.is_some() { b' ' } else { b'n' }).collect();
        let (nulls, snapshot, none) =
            (nulls.as_ptr().cast::<c_char>(), pg_sys::GetLatestSnapshot(), std::ptr::null_mut());
        let status = pg_sys::SPI_execute_snapshot(plan, datums.as_mut_ptr(), nulls, snapshot, none, false, true, 0);
        assert!(status >= 0, "SPI failed with code {status}");
        let (changed, table) = (pg_sys::SPI_processed, pg_sys::SPI_tuptable);
        let rows = table.as_ref().map_or_else(Vec::new, |table| {
            (0..table.numvals as usize)
                .map(|at| read(&Row { tuple: *table.vals.add(at), descriptor: table.tupdesc }))
                .collect()
        });
        pg_sys::SPI_finish();
        (changed, rows)
    };
    let mut settings: Vec<_> = UNTRACKED.into_iter().filter(|(name, _)| guc::is_defined(name)).collect();
    if role.is_some() && !arguments.is_empty() {
        settings.extend(BY_INDEX);
    }
    let untracked = || guc::with(&settings, connected);
    match role {
        Some(role) => security::as_role(role, pg_sys::SECURITY_LOCAL_USERID_CHANGE, untracked),
        None => unobserved(untracked),
    }
}

/// # Safety
/// SPI is connected.
unsafe fn plan(statement: &'static str, types: Vec<Oid>) -> pg_sys::SPIPlanPtr {
    let mut key = (statement.as_ptr() as usize, types);
    if let Some(plan) = PLANS.with_borrow(|plans| plans.get(&key).copied()) {
        return plan;
    }
    let (source, options) = (text::to_server(statement), pg_sys::CURSOR_OPT_GENERIC_PLAN as i32);
    // SAFETY: the server copies the text and the types. A kept plan lives as long as the process.
    let plan = unsafe {
        let plan = pg_sys::SPI_prepare_cursor(source.as_ptr(), key.1.len() as i32, key.1.as_mut_ptr(), options);
        assert!(!plan.is_null() && pg_sys::SPI_keepplan(plan) == 0, "SPI could not prepare a statement");
        plan
    };
    PLANS.with_borrow_mut(|plans| plans.insert(key, plan));
    plan
}
