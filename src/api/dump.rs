//! The trigger through which a restore brings options, column usage and locks back.

use super::access;
use crate::document::MAX_BYTES;
use crate::manage::dump::{Content, DumpedLock};
use crate::pg::{Code, Error, Oid, Raw, security, sql};
use crate::sql_function;
use crate::store::options;

sql_function!(statkeeper_restore_dumped, |call| {
    let trigger = call.trigger();
    if let Some(row) = &trigger.new {
        let [schema, name] = [0, 1].map(|position| row.get::<Option<String>>(position).unwrap_or_default());
        let table = sql::one(
            "SELECT c.oid FROM pg_class c JOIN pg_namespace n ON n.oid = relnamespace
             WHERE nspname = $1 AND relname = $2 AND statkeeper._looks_after(c.oid, relkind, relpersistence, relnamespace)",
            &[&schema, &name],
        );
        let name = format!("{schema}.{name}");
        match table {
            // A dump without some tables still has their rows.
            None => left_out("options and locks", &name, "There is no such table."),
            Some(table) if !security::may_analyze(table) => {
                left_out("options and locks", &name, "Only a role that may ANALYZE the table can restore them.");
            }
            Some(_) if row.get::<Raw>(2).jsonb_size() > MAX_BYTES => {
                left_out("options and locks", &name, "They are too large.")
            }
            Some(table) => restore(table, &name, &row.get::<Option<_>>(2).unwrap_or_default()),
        }
    }
    trigger.skip()
});

fn left_out(what: &str, name: &str, reason: &str) {
    let message = format!("pg_statkeeper's {what} of table \"{name}\" were not restored");
    Error::new(Code::ERRCODE_WARNING, message).detail(reason).warn();
}

fn invalid(name: &str, cause: &str) -> ! {
    Error::new(Code::ERRCODE_INVALID_PARAMETER_VALUE, format!("invalid dump of table \"{name}\": {cause}")).raise()
}

fn restore(table: Oid, name: &str, json: &serde_json::Value) {
    let content = Content::read(json).unwrap_or_else(|cause| invalid(name, &cause));
    if let Some(dumped) = content.options(table) {
        super::options::check(&dumped);
        options::save(table, &dumped);
    }
    content.restore_usage(table);
    if let Some(lock) = &content.lock {
        restore_lock(table, name, lock);
    }
}

fn restore_lock(table: Oid, name: &str, lock: &DumpedLock) {
    let reason = match &lock.document {
        None => "The role that made the dump could not read the table.",
        Some(_) if !security::may_import() => "Only a role that may call import_stats can restore them.",
        Some(document) => {
            document.check().unwrap_or_else(|cause| invalid(name, &cause));
            return lock.restore(&access::readable(table), document.clone());
        }
    };
    left_out("locked statistics", name, reason);
    lock.discard(table);
}
