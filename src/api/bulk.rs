//! Locking, unlocking, exporting and importing the statistics of a whole schema or database.
//!
//! Each table has a subtransaction, so that an error costs only that table. The server's lock table cannot hold a large
//! database, so an export gives each table's locks back, and the procedures commit as they go.

use super::{access, manage};
use crate::document::MAX_BYTES;
use crate::manage::apply::Origin;
use crate::manage::{locks, transfer};
use crate::pg::call::Record;
use crate::pg::{self, Call, Code, Error, Oid, catalog, guc, security, sql};
use crate::sql_function;
use crate::store::locks::{claim, is_locked};

/// Past 64 subtransactions that have written, all backends pay.
const TABLES_PER_TRANSACTION: usize = 50;
const MAX_PROBLEMS: usize = 1000;
const MAX_EXPORT_BYTES: usize = 8 * MAX_BYTES;

/// A table that is looked after, and its name as SQL spells it.
type Table = (Oid, String);

/// Parents come first, and take their partitions along.
fn tables(schema: Option<Oid>) -> Vec<Table> {
    if let Some(schema) = schema
        && sql::one::<bool>("SELECT true FROM pg_namespace WHERE oid = $1", &[&schema]).is_none()
    {
        let message = format!("schema with OID {} does not exist", schema.to_u32());
        Error::new(Code::ERRCODE_INVALID_SCHEMA_NAME, message).raise();
    }
    let mut tables: Vec<Table> = sql::query(
        "SELECT oid, format('%s.%I', relnamespace::regnamespace, relname) FROM pg_class
         WHERE ($1 IS NULL OR relnamespace = $1) AND statkeeper._looks_after(oid, relkind, relpersistence, relnamespace)
         ORDER BY 2",
        &[&schema],
        |row| (row.get(0), row.get(1)),
    );
    tables.sort_by_cached_key(|table| catalog::ancestors(table.0).len());
    tables
}

#[derive(Default)]
struct Summary {
    done: i32,
    skipped: i32,
    problems: Vec<String>,
}

impl Summary {
    /// A table that is done may still have had parts left out.
    fn add(&mut self, name: &str, result: Result<Vec<String>, pg::Caught>) {
        *if result.is_ok() { &mut self.done } else { &mut self.skipped } += 1;
        for problem in result.unwrap_or_else(|caught| vec![format!("skipped: {}", caught.message)]) {
            match self.problems.len() {
                ..MAX_PROBLEMS => self.problems.push(format!("{name}: {problem:.500}")),
                MAX_PROBLEMS => self.problems.push("and more".into()),
                _ => {}
            }
        }
    }
}

/// Changes the statistics of each item's table. `work` returns what it had to leave out.
fn change_each<T>(call: &Call, items: Vec<(T, String)>, work: impl Fn(&T) -> Vec<String>) -> Summary {
    security::require_writable("a change of statistics");
    if !call.may_commit() && items.len() > pg::locks::allowance() * 4 {
        let message = format!("cannot change the statistics of {} tables in one transaction", items.len());
        Error::new(Code::ERRCODE_PROGRAM_LIMIT_EXCEEDED, message)
            .hint("Call the procedure outside a transaction block, where it commits as it goes.")
            .raise();
    }
    let mut summary = Summary::default();
    for (at, (item, name)) in items.iter().enumerate() {
        pg::check_for_interrupts!();
        if at > 0 && at % TABLES_PER_TRANSACTION == 0 && call.may_commit() {
            call.commit();
        }
        // The summary speaks for all the tables' notices.
        let quietly = || guc::with(&[(c"client_min_messages", "warning")], || work(item));
        summary.add(name, pg::in_scratch_memory(|| pg::attempt(quietly)));
    }
    summary
}

fn result(call: &Call, summary: &Summary, has_locked: bool) -> Record {
    if has_locked && summary.done > 0 {
        locks::tell_of_threshold("each table");
    }
    call.record(&[&summary.done, &summary.skipped, &summary.problems])
}

sql_function!(statkeeper_lock_all_stats, |call| {
    let summary = change_each(call, tables(call.arg(0)), |oid| {
        let table = access::storable(*oid);
        manage::lock_as_measured(&table);
        // A partition goes on following its parent's lock.
        if !table.ancestors().into_iter().any(is_locked) {
            claim(*oid);
        }
        Vec::new()
    });
    result(call, &summary, true)
});

sql_function!(statkeeper_unlock_all_stats, |call| {
    let locked = tables(call.arg(0)).into_iter().filter(|table| is_locked(table.0));
    let summary = change_each(call, locked.collect(), |oid| {
        locks::unlock(&access::storable(*oid));
        Vec::new()
    });
    result(call, &summary, false)
});

sql_function!(statkeeper_export_all_stats, |call| {
    let (mut summary, mut documents, mut bytes) = (Summary::default(), Vec::new(), 0);
    for (oid, name) in tables(call.arg(0)) {
        pg::check_for_interrupts!();
        let export = || {
            let table = manage::exportable(oid);
            let mut document = transfer::export(&table);
            let hidden = manage::hide_extended(oid, &mut document).then(|| manage::EXTENDED_HIDDEN.to_owned());
            document.schema = sql::one(
                "SELECT nspname FROM pg_class c JOIN pg_namespace n ON n.oid = relnamespace WHERE c.oid = $1",
                &[&oid],
            );
            let text = serde_json::to_string(&document).expect("a document is valid JSON");
            if text.len() > MAX_BYTES {
                manage::too_large(MAX_BYTES, "Lower the columns' statistics targets.");
            }
            bytes += text.len();
            documents.push(text);
            Vec::from_iter(hidden)
        };
        summary.add(&name, pg::in_scratch_memory(|| pg::attempt_and_undo(export)));
        if bytes > MAX_EXPORT_BYTES {
            manage::too_large(MAX_EXPORT_BYTES, "Export the schemas one by one.");
        }
    }
    let message = format!("exported the statistics of {} tables, and skipped {}", summary.done, summary.skipped);
    if summary.problems.is_empty() {
        Error::new(Code::ERRCODE_SUCCESSFUL_COMPLETION, message).notice();
    } else {
        Error::new(Code::ERRCODE_WARNING, message).detail(summary.problems.join("\n")).warn();
    }
    format!("[{}]", documents.join(",\n"))
});

/// Each document as text, with the schema and the name of the table that it is for.
type Export = (String, [Option<String>; 2]);

fn read_exports(call: &Call) -> Vec<(Export, String)> {
    let (stats, schema) = (call.required::<pg::Raw>(0, "stats"), call.arg::<Option<Oid>>(1));
    if stats.jsonb_size() > MAX_EXPORT_BYTES + MAX_BYTES {
        manage::too_large(MAX_EXPORT_BYTES, "Import the schemas one by one.");
    }
    if sql::one("SELECT json_typeof($1) = 'array'", &[&stats]) != Some(true) {
        Error::new(Code::ERRCODE_INVALID_PARAMETER_VALUE, "invalid statistics export: it is not a JSON array")
            .hint("Pass what export_all_stats made. For one table's document, use import_stats.")
            .raise();
    }
    sql::query(
        "SELECT value::text, schema, name,
                coalesce(quote_ident(left(schema, 64)) || '.' || quote_ident(left(name, 64)), 'document ' || place)
         FROM json_array_elements($1) WITH ORDINALITY documents (value, place),
              LATERAL (SELECT CASE WHEN $2 IS NULL THEN value ->> 'schema'
                                   ELSE (SELECT nspname::text FROM pg_namespace WHERE oid = $2) END,
                              value ->> 'table' OFFSET 0) named (schema, name)",
        &[&stats, &schema],
        |row| ((row.get(0), [row.get(1), row.get(2)]), row.get(3)),
    )
}

sql_function!(statkeeper_import_all_stats, |call| {
    let lock = call.required(2, "lock");
    let summary = change_each(call, read_exports(call), |(text, [schema, name])| {
        if text.len() > MAX_BYTES {
            manage::too_large(MAX_BYTES, "Lower the columns' statistics targets.");
        }
        let document = manage::checked(sql::one("SELECT $1::jsonb", &[text]).unwrap_or_default());
        let table = access::find(schema.as_deref(), name.as_deref()).unwrap_or_else(|| {
            let cause = if schema.is_some() { "there is no such table" } else { "it names no schema" };
            Error::new(Code::ERRCODE_UNDEFINED_TABLE, cause).raise()
        });
        transfer::import(&access::storable(table), &document, Origin::ImportedInBulk, lock)
    });
    result(call, &summary, lock)
});
