//! What the application's ANALYZE and DDL mean for locks, pins and history.

use crate::assess;
use crate::manage::{history, locks, pins};
use crate::pg::utility::{self, Analyze, Handlers};
use crate::pg::{self, Code, Error, IndexShape, Lock, Oid, Relation, catalog, extension, guc, security, sql};
use crate::refresh::index;
use crate::samples;
use crate::settings::OBSERVE_ONLY;
use crate::statements::explain;
use crate::store::history::VersionSource;
use crate::store::{self, usage};

/// A statement that analyzes more tables than this leaves their versions to the worker.
const MAX_SAVED: usize = 10;
/// So does one whose transaction has this many subtransaction ids. Saving takes another, and past 64 all backends pay.
const MAX_SUBTRANSACTIONS: usize = 4;

pub fn install() {
    utility::install(Handlers {
        before_analyze,
        after_analyze,
        after_change,
        after_index_renamed,
        after_publication: |name| {
            _ = quietly(|| sql::execute("SELECT statkeeper._warn_of_publication($1::name)", &[&name]))
        },
        after_grant,
        skipped_grant: |name| {
            let message =
                format!("skipping privileges on \"{name}\" --- this version of pg_statkeeper has no such object");
            Error::new(Code::ERRCODE_WARNING, message).warn()
        },
        before_removal: locks::release_all,
        after_copy: samples::growth::note_inserts,
        after_explain: explain::send,
    });
}

/// The application's statement must neither fail nor wait for our sake. The worker makes up for what is missed.
fn quietly<T>(work: impl FnOnce() -> T) -> Option<T> {
    let expected = [Code::ERRCODE_LOCK_NOT_AVAILABLE, Code::ERRCODE_READ_ONLY_SQL_TRANSACTION];
    let result = pg::attempt(|| guc::with(&[(c"lock_timeout", "200ms")], work));
    if let Some(caught) = result.as_ref().err().filter(|caught| !expected.iter().any(|code| caught.is(*code))) {
        Error::new(Code::ERRCODE_WARNING, "pg_statkeeper could not follow a statement").detail(&caught.message).log();
    }
    result.ok()
}

/// Writes to our tables would make serializable transactions conflict at commit, where no error can be caught.
fn may_write() -> bool {
    !sql::is_serializable() && extension::present()
}

fn is_looked_after(table: &Oid) -> bool {
    catalog::entry(*table).is_some_and(|entry| assess::looks_after(&entry))
}

fn is_held(table: &Oid) -> bool {
    store::locks::peek(*table).is_ok_and(|sizes| sizes.is_some())
}

fn before_analyze(analyze: &Analyze) -> Vec<Oid> {
    let mut skipped: Vec<Oid> = analyze.tables().into_iter().filter(is_looked_after).filter(is_held).collect();
    skipped.sort_by_key(|table| table.to_u32());
    skipped.dedup();
    let is_skipped = |table: &Oid| skipped.binary_search_by_key(&table.to_u32(), |it| it.to_u32()).is_ok();
    // One warning speaks for a table and all its partitions.
    let topmost = skipped.iter().filter(|table| !catalog::ancestors(**table).iter().any(is_skipped));
    for entry in topmost.filter_map(|table| catalog::entry(*table)) {
        Error::new(
            Code::ERRCODE_WARNING,
            format!("skipping analyze of \"{}\" --- its statistics are locked", entry.name),
        )
        .hint("Unlock them with statkeeper.unlock_stats().")
        .warn();
    }
    skipped
}

fn after_analyze(analyze: &Analyze) {
    if !may_write() {
        return;
    }
    let (held, analyzed): (Vec<Oid>, Vec<Oid>) =
        analyze.tables().into_iter().filter(is_looked_after).partition(is_held);
    // A lock may have been committed while the statement waited for the table.
    if !held.is_empty() {
        quietly(|| locks::repair_idle(&held));
    }
    if (1..=MAX_SAVED).contains(&analyzed.len()) && pg::process::subtransaction_ids() < MAX_SUBTRANSACTIONS {
        // Partitions come first, so that a parent's version is as of theirs.
        let mut analyzed = analyzed;
        analyzed.sort_by_cached_key(|table| std::cmp::Reverse(catalog::ancestors(*table).len()));
        let tables = analyzed.into_iter().filter_map(|table| Relation::try_open(table, Lock::Statistics).ok());
        quietly(|| {
            for table in tables {
                if security::may_analyze(table.oid()) {
                    if !OBSERVE_ONLY.get() {
                        index::reapply(&table);
                    }
                    usage::mark_analyzed(&table, &analyze.columns(&table));
                    history::save_analysis(&table, VersionSource::Core)
                } else {
                    table.release()
                }
            }
        });
    }
}

fn after_change(table: Oid) {
    if may_write() && is_looked_after(&table) && is_held(&table) {
        quietly(|| locks::repair_idle(&catalog::family(table)));
    }
}

fn after_index_renamed(index: Oid, old_name: &str) {
    if let Some(index) = IndexShape::of(index).filter(|_| may_write()) {
        quietly(|| pins::follow_renaming(&index, old_name));
    }
}

/// A dump of an earlier version grants whatever default privileges had given away, triggers on our tables included.
fn after_grant() {
    let roles: Vec<String> =
        sql::column("SELECT DISTINCT role FROM statkeeper._close_internals() role ORDER BY 1", &[]);
    if !roles.is_empty() {
        let message =
            format!("privileges on internal objects of pg_statkeeper were not granted to {}", roles.join(", "));
        Error::new(Code::ERRCODE_WARNING_PRIVILEGE_NOT_GRANTED, message)
            .detail("They would expose the statistics of every table, or let code run as a superuser.")
            .hint("A role that copies all tables for a subscription needs pg_read_all_data instead.")
            .warn();
    }
}
