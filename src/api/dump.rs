//! The trigger through which a restore brings options, column usage, locks and pins back.

use super::access;
use crate::document::MAX_BYTES;
use crate::manage::dump::Content;
use crate::pg::{self, Code, Error, Oid, Raw, security, sql};
use crate::sql_function;
use crate::store::options;

const MAX_PIN_BYTES: usize = 2 << 20;

sql_function!(statkeeper_restore_dumped, |call| {
    let trigger = call.trigger();
    if let Some(row) = &trigger.new {
        let [schema, name] = [0, 1].map(|position| row.get::<Option<String>>(position).unwrap_or_default());
        if schema == "statkeeper" {
            restore_pin(&name, row);
            return trigger.skip();
        }
        let (table, name) = (access::find(Some(&schema), Some(&name)), format!("{schema}.{name}"));
        restore_part("options and locks", &name, || match table {
            // A dump without some tables still has their rows.
            None => Err("there is no such table".into()),
            Some(table) if !security::may_analyze(table) => {
                Err("only a role that may ANALYZE the table can restore them".into())
            }
            Some(_) if row.get::<Raw>(2).jsonb_size() > MAX_BYTES => Err("they are too large".into()),
            Some(table) => {
                Content::read(&row.get::<Option<_>>(2).unwrap_or_default()).map(|it| restore(table, &name, &it))
            }
        });
    }
    trigger.skip()
});

/// Its row is filed under our own schema, none of whose tables has options or a lock.
fn restore_pin(name: &str, row: &sql::Row) {
    let restore = || match row.get::<Raw>(2).jsonb_size() {
        size if size > MAX_PIN_BYTES => Err("it is too large".into()),
        _ => super::pins::restore(row.get::<Option<_>>(2).unwrap_or_default()),
    };
    if let Err(cause) = pg::attempt(restore).unwrap_or_else(|caught| Err(caught.message)) {
        let message = format!("pg_statkeeper's pin of statement {name} was not restored");
        Error::new(Code::ERRCODE_WARNING, message).detail(format!("Cause: {cause}.")).warn();
    }
}

/// All rows arrive in one statement, so an error would cost every table's. Returns whether it was restored.
fn restore_part(what: &str, name: &str, work: impl FnOnce() -> Result<(), String>) -> bool {
    let result = pg::attempt(work).unwrap_or_else(|caught| Err(caught.message));
    if let Err(cause) = &result {
        let message = format!("pg_statkeeper's {what} of table \"{name}\" were not restored");
        Error::new(Code::ERRCODE_WARNING, message).detail(format!("Cause: {cause}.")).warn();
    }
    result.is_ok()
}

fn restore(table: Oid, name: &str, content: &Content) {
    restore_part("options", name, || {
        let Some(mut dumped) = content.options(table)? else { return Ok(()) };
        while let Some((option, _)) = super::options::fault(&dumped) {
            let message =
                format!("pg_statkeeper's option \"{option}\" of table \"{name}\" is invalid, and was not restored");
            Error::new(Code::ERRCODE_WARNING, message).warn();
            dumped.reset(option);
        }
        options::save(table, &dumped);
        Ok(())
    });
    restore_part("used columns", name, || content.restore_usage(table));
    let lock = content.lock();
    let restored = restore_part("locked statistics", name, || match lock.as_ref()? {
        None => Ok(()),
        Some(_) if !sql::may_execute("statkeeper.import_stats(regclass, jsonb, boolean)") => {
            Err("only a role that may call import_stats can restore them".into())
        }
        Some(lock) => lock.document().map(|document| lock.restore(&access::readable(table), document)),
    });
    if !restored {
        crate::manage::dump::discard(table, lock.ok().flatten());
    }
}
