//! From the inbox to the store: makes sense of each report, and decides whether it wants a job.

use std::cell::Cell;
use std::collections::BTreeMap;

use super::inbox::{self, Report};
use super::misestimate::{self, Misestimate};
use super::policy::{Case, Sighting, Verdict};
use super::report::{Description, fingerprint};
use crate::pg::executor::Clause;
use crate::pg::security::Owner;
use crate::pg::value::{ValueType, with_canonical_formats};
use crate::pg::{self, Oid, catalog, counters, guc, locks};
use crate::plan::misestimate::Extent;
use crate::stats::condition::{Condition, Test};
use crate::store;

/// For the worker. Returns the tables that want a repair, if anything has happened since it last asked.
pub fn receive() -> Vec<Oid> {
    thread_local! {
        static ASKED: Cell<bool> = const { Cell::new(false) };
    }
    let has_news = !ASKED.get() || inbox::pending_databases().contains(&catalog::database());
    if !has_news || !locks::take_flush_turn(false) {
        return Vec::new();
    }
    ASKED.set(true);
    file_letters();
    store::misestimates::tables_that_want_a_job()
}

/// For a user, who leaves the jobs to the worker.
pub fn flush() {
    if locks::take_flush_turn(true) {
        let had_reports = file_letters();
        store::misestimates::write_back_all();
        if had_reports {
            inbox::call_worker();
        }
    }
}

/// After a full analysis, which takes the place of a repair in the queue but may not have made up for it, and after a
/// repair, which leaves what was filed while it ran.
pub fn resume(table: Oid) {
    if store::misestimates::load(table).iter().any(|row| row.wants_job) {
        inbox::call_worker();
    }
}

/// Returns whether there were any.
fn file_letters() -> bool {
    let mut by_table = BTreeMap::<u32, Vec<Report>>::new();
    for (table, report) in inbox::collect() {
        by_table.entry(table.to_u32()).or_default().push(report);
    }
    for (&table, reports) in &mut by_table {
        reports.sort_by_key(|report| report.seen_at);
        if catalog::entry(table.into()).is_some() {
            file(table.into(), reports);
        }
    }
    !by_table.is_empty()
}

/// Takes no lock on the table, so that DDL on one table holds up no other.
fn file(table: Oid, reports: &[Report]) {
    let changes = changes(table);
    let reports: Vec<_> = with_canonical_formats(|| reports.iter().filter_map(|it| read(table, it, changes)).collect());
    let rows = store::misestimates::load(table);
    let (throttled, mut misestimates) = (misestimate::is_throttled(&rows), BTreeMap::<i64, Misestimate>::new());
    for mut report in reports {
        let known = || Misestimate::from_row(rows.iter().find(|row| row.key == report.key)?);
        if let Some(Misestimate { id, times_seen, mut case, .. }) = misestimates.remove(&report.key).or_else(known) {
            case.see_again(report.case.seen, report.shape(), throttled);
            report = Misestimate { id, times_seen: times_seen + report.times_seen, case, ..report };
        } else {
            let taken = || rows.iter().map(|row| row.id).chain(misestimates.values().map(|it| it.id));
            report.id = (report.id..).find(|id| taken().all(|other| other != *id)).unwrap_or_default();
        }
        misestimates.insert(report.key, report);
    }
    let locked = store::locks::is_locked(table);
    for misestimate in misestimates.values_mut() {
        if misestimate.condition.tested_columns().is_empty() {
            misestimate.case.dismiss(Verdict::Opaque);
            // A full analysis may still help. By then the misestimate is saved.
            crate::schedule::watch::assess_at(catalog::database(), table, pg::clock::now() + 0.5);
        } else if locked {
            misestimate.case.dismiss(Verdict::Locked);
        }
    }
    // One that finds no room is reported again by the next query.
    store::misestimates::save(table, &misestimates.values().map(Misestimate::to_row).collect::<Vec<_>>());
}

/// The rows ever inserted, updated or deleted.
pub fn changes(table: Oid) -> i64 {
    let counters = counters::reported(table);
    counters.inserted + counters.updated + counters.deleted
}

fn read(table: Oid, report: &Report, changes: i64) -> Option<Misestimate> {
    let Description { condition, expressions, generic, time_zone, searcher } =
        postcard::from_bytes(report.description()).ok()?;
    let type_of = |number| match expressions.iter().find(|expression| expression.number == number) {
        Some(expression) => Some((expression.sql_type.into(), expression.collation.into())),
        None => catalog::column_type(table, Some(number).filter(|number| *number > 0)?),
    };
    let columns = condition.columns().into_iter().map(|number| Some((number, type_of(number)?)));
    let columns = columns.collect::<Option<_>>()?;
    // Looked up after the types, so that a table which changes hands meanwhile cannot bring a later owner's types to an
    // earlier one.
    let settings = [(c"TimeZone", &*time_zone)];
    let condition = Owner::of(table)?.enter(|| guc::with(&settings, || interpret(&condition, &columns)));
    // Of the condition as it was written, so that a bound such as `now()` does not make each run a new case.
    let values = fingerprint(report.description());
    let shape = misestimate::shape(&condition, generic);
    let key = if shape.is_simple() { values } else { fingerprint((condition.columns(), shape.separable, generic)) };
    let miss = report.miss;
    let seen = Sighting {
        estimated: miss.estimated,
        actual: miss.actual,
        whole: miss.extent == Extent::Whole,
        stretch: miss.extent == Extent::Stretch,
        values: values as u32,
        at: report.seen_at.seconds(),
        changes,
    };
    (shape.columns > 0).then(|| Misestimate {
        key: key as i64,
        id: report.seen_at.0,
        times_seen: report.times.max(1).into(),
        condition,
        expressions,
        generic,
        searcher: Some(searcher),
        case: Case::new(seen),
    })
}

/// A value that does not fit the column's type makes its test opaque.
fn interpret(condition: &Condition<Clause>, columns: &BTreeMap<i16, (Oid, Oid)>) -> Condition<Test> {
    condition.expand(&mut |number, clause| match clause {
        Clause::Plain(test) => Condition::Test(number, test.clone()),
        Clause::Operation(operation) => {
            let (sql_type, collation) = columns[&number];
            pg::attempt(|| operation.interpret(number, &ValueType::new(sql_type, collation)))
                .unwrap_or(Condition::Opaque(vec![number]))
        }
    })
}
