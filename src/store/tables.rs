//! What the scheduler remembers of each table. A row is written under its table's statistics lock.

use serde::{Deserialize, Serialize};

use super::cache;
use crate::pg::{Oid, Timestamp, sql};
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
    /// A hash of its children, and the sum of their write counters.
    pub children: i64,
    pub children_written: i64,
    /// The gaps that the last full analysis could not fill.
    pub hopeless: Vec<i64>,
    /// Full analyses that may still leave columns out before one covers them all.
    pub narrowings_left: i32,
    /// The columns that are kept fresh, and those that the last full analysis left out.
    pub watched: Vec<i16>,
    pub skipped: Vec<i16>,
    /// Its valid indexes, and whether any should be sampled.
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
    /// It holds until the table is analyzed or rewritten.
    pub seen_analysis: Option<Timestamp>,
    pub file: u32,
    /// The columns that the refreshes have covered.
    pub columns: Vec<i16>,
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
    let statement = "SELECT last_full, n_rows, pages, file, seen_analysis, counters_lost, children, children_written,
                            hopeless, narrowings_left, watched, skipped, wants_index, last_partial, refreshed_changes,
                            uncovered, pause_starts, pause_lengths, failures, last_failures, costs, indexes
                     FROM statkeeper._tables WHERE relid = $1";
    super::query_unlogged(statement, &[&table], |row| {
        let [starts, lengths, last_failures, costs]: [Vec<f64>; 4] = [16, 17, 19, 20].map(|at| row.get(at));
        let failures: Vec<i32> = row.get(18);
        TableRecord {
            last_full: row.get(0),
            rows: row.get(1),
            pages: row.get(2),
            file: row.get(3),
            seen_analysis: row.get(4),
            counters_lost: row.get(5),
            children: row.get(6),
            children_written: row.get(7),
            hopeless: row.get(8),
            narrowings_left: row.get(9),
            watched: row.get(10),
            skipped: row.get(11),
            indexes: row.get(21),
            wants_index: row.get(12),
            last_partial: row.get(13),
            refreshed_changes: row.get(14),
            uncovered: row.get(15),
            pauses: History(starts.into_iter().zip(lengths).map(|(at, length)| Pause { at, length }).collect()),
            failures: std::array::from_fn(|task| Failures { count: failures[task], last: last_failures[task] }),
            costs: std::array::from_fn(|task| costs[task]),
        }
    })
    .pop()
}

pub fn save(table: Oid, record: &TableRecord) {
    let (starts, lengths): (Vec<f64>, Vec<f64>) = record.pauses.0.iter().map(|pause| (pause.at, pause.length)).unzip();
    let (failures, last_failures): (Vec<i32>, Vec<f64>) = record.failures.iter().map(|it| (it.count, it.last)).unzip();
    sql::execute(
        "INSERT INTO statkeeper._tables
         VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9, $10, $11, $12, $13, $14, $15, $16, $17, $18, $19, $20, $21, $22, $23)
         ON CONFLICT (relid) DO UPDATE
         SET (last_full, n_rows, pages, file, seen_analysis, counters_lost, children, children_written, hopeless,
              narrowings_left, watched, skipped, wants_index, last_partial, refreshed_changes, uncovered, pause_starts,
              pause_lengths, failures, last_failures, costs, indexes)
           = ($2, $3, $4, $5, $6, $7, $8, $9, $10, $11, $12, $13, $14, $15, $16, $17, $18, $19, $20, $21, $22, $23)",
        &[
            &table,
            &record.last_full,
            &record.rows,
            &record.pages,
            &record.file,
            &record.seen_analysis,
            &record.counters_lost,
            &record.children,
            &record.children_written,
            &record.hopeless,
            &record.narrowings_left,
            &record.watched,
            &record.skipped,
            &record.wants_index,
            &record.last_partial,
            &record.refreshed_changes,
            &record.uncovered,
            &starts,
            &lengths,
            &failures,
            &last_failures,
            &record.costs.to_vec(),
            &record.indexes,
        ],
    );
}

/// What tells a sweep whether a table is worth assessing.
pub struct Listed {
    pub table: Oid,
    pub seen_analysis: Option<Timestamp>,
    pub refreshed_changes: f64,
    pub last_full: Option<Timestamp>,
    /// It is new, has lost its statistics, or has changes that its own counters do not show.
    pub uncertain: bool,
    pub rows: f64,
}

/// All tables that are looked after, newest first.
pub fn list() -> Vec<Listed> {
    let statement = "
        SELECT c.oid, t.seen_analysis, coalesce(t.refreshed_changes, 0), t.last_full,
               t.relid IS NULL OR c.relhassubclass OR c.relkind = 'f' OR t.counters_lost
                   OR t.n_rows > 0 AND NOT EXISTS (SELECT FROM pg_statistic s WHERE s.starelid = c.oid),
               coalesce(t.n_rows, 0)
        FROM pg_class c LEFT JOIN statkeeper._tables t ON t.relid = c.oid
        WHERE statkeeper._looks_after(c.oid, c.relkind, c.relpersistence, c.relnamespace)
        ORDER BY c.oid DESC";
    sql::query(statement, &[], |row| Listed {
        table: row.get(0),
        seen_analysis: row.get(1),
        refreshed_changes: row.get(2),
        last_full: row.get(3),
        uncertain: row.get(4),
        rows: row.get(5),
    })
}

pub fn prune() {
    sql::execute(
        "DELETE FROM statkeeper._tables t WHERE NOT EXISTS (SELECT FROM pg_class c WHERE c.oid = t.relid)",
        &[],
    );
}
