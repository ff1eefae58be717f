//! What the scheduler remembers of each table. A row is written under its table's statistics lock.

use std::sync::OnceLock;

use serde::{Deserialize, Serialize};

use super::cache;
use crate::pg::{Oid, Timestamp, ToSql, sql};
use crate::schedule::cooldown::{History, Pause};
use crate::schedule::entry::Task;
use crate::schedule::score::Failures;

const TASKS: usize = Task::ALL.len();

#[derive(Clone, Debug, Default, PartialEq)]
pub struct TableRecord {
    /// The last full analysis by anyone, and the table at that time.
    pub last_full: Option<Timestamp>,
    pub rows: f64,
    pub pages: i64,
    pub file: Oid,
    /// The server's time of the last analysis that is accounted for.
    pub seen_analysis: Option<Timestamp>,
    pub counters_lost: bool,
    /// A hash of the table's children, and the sum of their write counters.
    pub children: i64,
    pub children_written: i64,
    /// The missing statistics that the last full analysis could not make, as codes of `assess::missing::Missing`.
    pub unfillable_gaps: Vec<i64>,
    /// Full analyses that may still leave columns out before one covers them all.
    pub narrowings_left: i32,
    /// The columns that are kept fresh, and those that the last full analysis left out.
    pub watched: Vec<i16>,
    pub skipped: Vec<i16>,
    /// The table's valid indexes, and whether any should be sampled.
    pub indexes: Vec<Oid>,
    pub wants_index: bool,
    pub last_partial: Option<Timestamp>,
    pub refreshed_changes: f64,
    pub uncovered: f64,
    pub pauses: History,
    pub failures: [Failures; TASKS],
    /// The seconds that each task last took, or zero.
    pub costs: [f64; TASKS],
}

/// The part of a record that each refresh changes, while the statistics that it speaks of are only in shared memory.
#[derive(Serialize, Deserialize)]
pub struct Progress {
    /// The progress is void once either of these differs, because the table was analyzed or rewritten.
    pub seen_analysis: Option<Timestamp>,
    pub file: u32,
    /// The columns that the refreshes have covered.
    pub columns: Vec<i16>,
    /// The table's counter of HOT updates at the last refresh.
    pub hot_updated: i64,
    pub last_partial: Option<Timestamp>,
    pub refreshed_changes: f64,
    pub uncovered: f64,
    pub costs: [f64; TASKS],
}

pub fn progress(table: Oid) -> Option<Progress> {
    cache::get(table, cache::Kind::Progress)
}

/// False if there is no room.
pub fn save_progress(table: Oid, progress: &Progress) -> bool {
    cache::put(table, cache::Kind::Progress, progress)
}

pub fn load(table: Oid) -> Option<TableRecord> {
    let read = |row: &sql::Row| {
        let [starts, lengths, last_failures, costs]: [Vec<f64>; 4] =
            [c"pause_starts", c"pause_lengths", c"last_failures", c"costs"].map(|name| row.named(name));
        let failures: Vec<i32> = row.named(c"failures");
        TableRecord {
            last_full: row.named(c"last_full"),
            rows: row.named(c"n_rows"),
            pages: row.named(c"pages"),
            file: row.named(c"file"),
            seen_analysis: row.named(c"seen_analysis"),
            counters_lost: row.named(c"counters_lost"),
            children: row.named(c"children"),
            children_written: row.named(c"children_written"),
            unfillable_gaps: row.named(c"unfillable_gaps"),
            narrowings_left: row.named(c"narrowings_left"),
            watched: row.named(c"watched"),
            skipped: row.named(c"skipped"),
            indexes: row.named(c"indexes"),
            wants_index: row.named(c"wants_index"),
            last_partial: row.named(c"last_partial"),
            refreshed_changes: row.named(c"refreshed_changes"),
            uncovered: row.named(c"uncovered"),
            pauses: History(starts.into_iter().zip(lengths).map(|(at, length)| Pause { at, length }).collect()),
            failures: std::array::from_fn(|task| Failures { count: failures[task], last: last_failures[task] }),
            costs: std::array::from_fn(|task| costs[task]),
        }
    };
    super::unlogged_rows(c"_tables", table, read).pop()
}

pub fn save(table: Oid, record: &TableRecord) {
    static STATEMENT: OnceLock<String> = OnceLock::new();
    let (starts, lengths): (Vec<f64>, Vec<f64>) = record.pauses.0.iter().map(|pause| (pause.at, pause.length)).unzip();
    let (failures, last_failures): (Vec<i32>, Vec<f64>) = record.failures.iter().map(|it| (it.count, it.last)).unzip();
    let costs = record.costs.to_vec();
    let columns: &[(&str, &dyn ToSql)] = &[
        ("relid", &table),
        ("last_full", &record.last_full),
        ("n_rows", &record.rows),
        ("pages", &record.pages),
        ("file", &record.file),
        ("seen_analysis", &record.seen_analysis),
        ("counters_lost", &record.counters_lost),
        ("children", &record.children),
        ("children_written", &record.children_written),
        ("unfillable_gaps", &record.unfillable_gaps),
        ("narrowings_left", &record.narrowings_left),
        ("watched", &record.watched),
        ("skipped", &record.skipped),
        ("indexes", &record.indexes),
        ("wants_index", &record.wants_index),
        ("last_partial", &record.last_partial),
        ("refreshed_changes", &record.refreshed_changes),
        ("uncovered", &record.uncovered),
        ("pause_starts", &starts),
        ("pause_lengths", &lengths),
        ("failures", &failures),
        ("last_failures", &last_failures),
        ("costs", &costs),
    ];
    let (names, values): (Vec<&str>, Vec<&dyn ToSql>) = columns.iter().copied().unzip();
    let statement = STATEMENT.get_or_init(|| {
        let parameters: Vec<String> = (1..=names.len()).map(|number| format!("${number}")).collect();
        let (names, parameters) = (names.join(", "), parameters.join(", "));
        format!(
            "INSERT INTO statkeeper._tables ({names}) VALUES ({parameters})
             ON CONFLICT (relid) DO UPDATE SET ({names}) = ({parameters})"
        )
    });
    sql::execute(statement, &values);
}

/// What the catalogs and the record say of a table that is not open.
pub struct Summary {
    pub table: Oid,
    pub file: Oid,
    pub foreign: bool,
    pub has_children: bool,
    pub has_statistics: bool,
    pub record: Option<RecordSummary>,
}

/// See [`TableRecord`].
pub struct RecordSummary {
    pub last_full: Option<Timestamp>,
    pub rows: f64,
    pub file: Oid,
    pub seen_analysis: Option<Timestamp>,
    pub counters_lost: bool,
    pub has_watched_columns: bool,
    pub refreshed_changes: f64,
    pub uncovered: f64,
}

/// Of these tables, or of all that are looked after. Newest first.
pub fn summaries(tables: Option<&[Oid]>) -> Vec<Summary> {
    macro_rules! summaries_where {
        ($condition:literal) => {
            concat!(
                "SELECT c.oid, c.relfilenode, c.relkind = 'f' AS is_foreign, c.relhassubclass,
                        EXISTS (SELECT FROM pg_statistic s WHERE s.starelid = c.oid) AS has_statistics,
                        t.last_full, t.n_rows, t.file, t.seen_analysis, t.counters_lost, t.watched <> '{}' AS has_watched,
                        t.refreshed_changes, t.uncovered
                 FROM pg_class c LEFT JOIN statkeeper._tables t ON t.relid = c.oid
                 WHERE ", $condition, " ORDER BY c.oid DESC"
            )
        };
    }
    let statement = match tables {
        Some(_) => summaries_where!("c.oid = ANY ($1)"),
        None => summaries_where!("statkeeper._looks_after(c.oid, c.relkind, c.relpersistence, c.relnamespace)"),
    };
    sql::query(statement, &[&tables], |row| Summary {
        table: row.named(c"oid"),
        file: row.named(c"relfilenode"),
        foreign: row.named(c"is_foreign"),
        has_children: row.named(c"relhassubclass"),
        has_statistics: row.named(c"has_statistics"),
        record: row.named::<Option<f64>>(c"n_rows").map(|rows| RecordSummary {
            last_full: row.named(c"last_full"),
            rows,
            file: row.named(c"file"),
            seen_analysis: row.named(c"seen_analysis"),
            counters_lost: row.named(c"counters_lost"),
            has_watched_columns: row.named(c"has_watched"),
            refreshed_changes: row.named(c"refreshed_changes"),
            uncovered: row.named(c"uncovered"),
        }),
    })
}

pub fn prune() {
    sql::execute(
        "DELETE FROM statkeeper._tables t WHERE NOT EXISTS (SELECT FROM pg_class c WHERE c.oid = t.relid)",
        &[],
    );
}
