//! What the views show from shared memory. Anyone can call these, so each hides what the caller may not see.

use crate::pg::statistic::{COMMON_VALUES, HISTOGRAM, Key};
use crate::pg::value::Value;
use crate::pg::{Oid, Relation, visibility};
use crate::publish::Overlay;
use crate::refresh::partial;
use crate::sql_function;
use crate::store::cache::{self, Kind};
use crate::store::jobs;
use crate::store::partial::ResultRow;
use crate::store::tables;

/// A view must not wait for a table's lock, nor keep it. Nothing is shown for a table that is locked or gone.
fn with_overlay<T>(oid: Oid, inherited: bool, read: impl FnOnce(&Relation, Overlay) -> Option<T>) -> Option<T> {
    let peek = || Relation::peek(oid, |table| read(table, Overlay::of(table, inherited))).ok();
    cache::has(oid, Kind::statistics(inherited)).then(peek)??
}

sql_function!(statkeeper_cached_jobs, |call| {
    let mut rows = call.rows();
    for table in cache::tables(Kind::Jobs).into_iter().filter(|table| visibility::sees(*table)) {
        for job in jobs::cached(table) {
            let shown = |text: Option<String>, private| text.filter(|_| visibility::reads_error(table, private));
            let [sqlstate, detail, hint, context] = job.diagnosis;
            rows.push(&[
                &job.id,
                &table,
                &job.kind,
                &job.reason,
                &job.automatic,
                &job.columns,
                &job.state.name(),
                &job.started_at,
                &job.finished_at,
                &job.pages_read,
                &job.cpu_ms,
                &shown(job.problem, job.private),
                &job.private,
                &shown(sqlstate, job.private),
                &shown(detail, job.private),
                &shown(hint, job.private),
                &shown(context, job.private || !job.automatic),
            ]);
        }
    }
});

sql_function!(statkeeper_cached_table, |call| {
    let (mut rows, table) = (call.rows(), call.arg(0));
    let size =
        [false, true].into_iter().find_map(|inherited| with_overlay(table, inherited, |_, overlay| overlay.size()));
    let last_partial = tables::progress(table).and_then(|progress| progress.last_partial);
    if (size.is_some() || last_partial.is_some()) && visibility::sees(table) {
        rows.push(&[&size.map(|size| size.rows), &size.map(|size| i64::from(size.pages)), &last_partial]);
    }
});

sql_function!(statkeeper_cached_column, |call| {
    let (mut rows, oid, number, inherited) = (call.rows(), call.arg(0), call.arg(1), call.arg(2));
    with_overlay(oid, inherited, |table, overlay| {
        let row = overlay.tuple(Key::new(oid, number, inherited))?.deform();
        let reads = visibility::reads(oid, Some(number));
        let slot = |kind| row.slot(kind).filter(|_| reads);
        let texts = |kind| slot(kind).map(|slot| slot.values.iter().map(Value::to_string).collect::<Vec<_>>());
        let [values, bounds] = table.as_owner(|| [COMMON_VALUES, HISTOGRAM].map(texts));
        let shares = slot(COMMON_VALUES).map(|slot| &slot.numbers);
        visibility::sees_findings(oid, Some(number))
            .then(|| rows.push(&[&row.null_frac, &row.width, &row.n_distinct, &values, &shares, &bounds]))
    });
});

sql_function!(statkeeper_cached_results, |call| {
    let mut rows = call.rows();
    for inherited in [false, true] {
        for table in cache::tables(Kind::statistics(inherited)).into_iter().filter(|table| visibility::sees(*table)) {
            for row in partial::cached_results(table, inherited) {
                let ResultRow {
                    key,
                    slot,
                    collected_at,
                    kind,
                    predicate,
                    rows: count,
                    distinct,
                    prefixes,
                    stamp,
                    private,
                } = row;
                let source = Oid::from(key.0);
                let column = (source == table).then_some(key.1);
                let counts = visibility::sees_findings(table, column);
                let (count, distinct, prefixes) =
                    (counts.then_some(count), counts.then_some(distinct), prefixes.filter(|_| counts));
                let predicate = visibility::reads_condition(table, column, private, None).then_some(predicate);
                rows.push(&[
                    &table,
                    &inherited,
                    &source,
                    &key.1,
                    &slot,
                    &collected_at,
                    &kind,
                    &predicate,
                    &count,
                    &distinct,
                    &prefixes,
                    &stamp,
                    &private,
                ]);
            }
        }
    }
});
