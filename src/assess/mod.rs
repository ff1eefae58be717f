//! A table as the scheduler sees it: the catalogs, the counters and what is remembered, as facts for the policy.
//!
//! It reads no rows and needs only a query's lock. The one thing that it writes is the table's record.

mod columns;
mod family;
pub mod missing;
mod needs;
mod replayed;
pub mod screen;
mod special;
mod trust;

pub use columns::Columns;
pub use family::Family;
pub use needs::cooldown_rules;
pub use replayed::Replayed;

use crate::pg::counters::{self, Counters};
use crate::pg::extension;
use crate::pg::{Oid, Relation, RelationKind, Timestamp, catalog, clock};
use crate::schedule::due::{self, Facts, Reason, Rules, Threshold};
use crate::schedule::entry::Task;
use crate::settings;
use crate::store::history::{self, Alteration};
use crate::store::locks;
use crate::store::options::{self, Options};
use crate::store::tables::{self, Progress, TableRecord};
use missing::Missing;

/// Whether a relation is a table that the extension looks after.
pub fn looks_after(entry: &catalog::Entry) -> bool {
    entry.kind.is_table() && !entry.temporary && !entry.system && Some(entry.schema) != extension::schema()
}

/// Whether a table's options allow automatic jobs.
pub fn is_automatic(table: &Relation, options: &Options) -> bool {
    options.auto.unwrap_or_else(|| table.kind() != RelationKind::Foreign && table.opt_out().is_none())
}

pub fn rules(options: &Options) -> Rules {
    let min_rows = options.full_min_rows.unwrap_or_else(|| settings::FULL_MIN_ROWS.get()).into();
    let ratio = options.full_ratio.unwrap_or_else(|| settings::FULL_RATIO.get());
    let partial = Threshold { min_rows: settings::PARTIAL_MIN_ROWS.get().into(), ratio: settings::PARTIAL_RATIO.get() };
    Rules { full: Threshold { min_rows, ratio }, partial, max_age: settings::MAX_AGE.get() }
}

pub struct Assessment<'a> {
    pub table: &'a Relation,
    pub options: Options,
    pub columns: Columns,
    pub counters: Counters,
    pub family: Family,
    pub locked: bool,
    pub record: TableRecord,
    saved: Option<TableRecord>,
    /// Whether the record counts refreshes that a restart would lose.
    has_unwritten_progress: bool,
    /// The HOT updates since the last refresh, as far as is known.
    hot_updates: f64,
    /// Whether the table's statistics come from an analysis that we have not yet taken as our base.
    pub analyzed_elsewhere: bool,
}

impl<'a> Assessment<'a> {
    /// Writes nothing.
    pub fn of(table: &'a Relation) -> Self {
        let oid = table.oid();
        let options = options::of(oid);
        let saved = tables::load(oid);
        let counters = counters::reported(oid);
        let mut this = Self {
            table,
            columns: Columns::of(table, &options),
            options,
            counters: Counters { live: table.at_most(counters.live), ..counters },
            family: Family::of(oid),
            locked: locks::is_locked(oid),
            record: saved.clone().unwrap_or_default(),
            saved,
            has_unwritten_progress: false,
            hot_updates: 0.0,
            analyzed_elsewhere: false,
        };
        this.notice_analysis();
        this.notice_progress();
        this.record.indexes = table.indexes().iter().filter(|index| index.valid).map(|index| index.oid).collect();
        // A column that comes into use while it is still fresh needs no analysis of its own.
        if this.stale_in_use().is_empty() {
            if this.columns.chosen.iter().any(|column| !this.record.watched.contains(column)) {
                // The next refresh finds the rows that the column has missed.
                this.record.refreshed_changes = 0.0;
            }
            this.record.watched.clone_from(&this.columns.chosen);
        }
        this
    }

    fn notice_analysis(&mut self) {
        let last = self.counters.last_analysis;
        if self.saved.is_some() && last == self.record.seen_analysis {
            return;
        }
        if self.saved.is_some() && last.is_none() {
            self.record.counters_lost = true;
            self.record.refreshed_changes = 0.0;
        } else if last.is_some() || missing::has_statistics(self.table) {
            let first_sight = self.saved.is_none();
            self.note_full(last.unwrap_or_else(Timestamp::now));
            self.record.skipped.clear();
            self.record.counters_lost = last.is_none();
            if first_sight && self.table.kind() == RelationKind::Partitioned {
                // Nobody counted a parent's changes so far, but the difference in size is among them.
                self.record.children_written -= (self.family.rows - self.record.rows).abs() as i64;
            }
            self.analyzed_elsewhere = true;
        }
        self.record.seen_analysis = last;
    }

    fn notice_progress(&mut self) {
        let holds =
            |it: &Progress| (it.seen_analysis, it.file) == (self.counters.last_analysis, self.table.file().to_u32());
        let Some(progress) = tables::progress(self.table.oid()).filter(holds) else { return };
        self.hot_updates = (self.counters.hot_updated - progress.hot_updated).max(0) as f64;
        let covers_all = self.record.watched.iter().all(|column| progress.columns.contains(column));
        for record in self.saved.iter_mut().chain([&mut self.record]) {
            record.refreshed_changes = if covers_all { progress.refreshed_changes } else { 0.0 };
            (record.last_partial, record.uncovered) = (progress.last_partial, progress.uncovered);
            for task in [Task::Partial, Task::Repair] {
                record.costs[task as usize] = progress.costs[task as usize];
            }
        }
        self.has_unwritten_progress = true;
    }

    /// Makes the table's present state the base from which changes count.
    pub fn note_full(&mut self, at: Timestamp) {
        let own_rows = self.table.recorded_size().1.max(0.0);
        let record = &mut self.record;
        record.last_full = Some(at);
        // A partitioned table's own count includes its partitions.
        record.rows =
            if self.table.kind() == RelationKind::Partitioned { own_rows } else { own_rows + self.family.rows };
        (record.pages, record.file) = (self.table.pages().into(), self.table.file());
        (record.children, record.children_written) = (self.family.hash, self.family.written);
        (record.refreshed_changes, record.uncovered, record.counters_lost) = (0.0, 0.0, false);
        record.watched.clone_from(&self.columns.chosen);
        // Whatever failed is either no longer due, or deserves a fresh try.
        record.failures = Default::default();
    }

    /// Whether the record differs from the stored one.
    pub fn has_news(&self) -> bool {
        self.saved.as_ref() != Some(&self.record)
    }

    pub fn into_stored_record(self) -> Option<TableRecord> {
        self.saved
    }

    pub fn has_new_indexes(&self) -> bool {
        self.saved.as_ref().is_some_and(|saved| saved.indexes != self.record.indexes)
    }

    /// Needs the table's statistics lock.
    pub fn save(&mut self) {
        if self.has_news() {
            // After a restart the refreshes that were not written must be due again.
            let refreshed_changes = if self.has_unwritten_progress { 0.0 } else { self.record.refreshed_changes };
            tables::save(self.table.oid(), &TableRecord { refreshed_changes, ..self.record.clone() });
            self.saved = Some(self.record.clone());
        }
    }

    /// Saves the record with its refreshes counted, once their statistics are written to the catalogs.
    pub fn save_all(&mut self) {
        if std::mem::take(&mut self.has_unwritten_progress) {
            self.saved = None;
        }
        self.save();
    }

    /// Keeps the progress of a refresh in shared memory, beside its statistics. False if there is no room.
    pub fn save_progress(&mut self) -> bool {
        let TableRecord { last_partial, refreshed_changes, uncovered, costs, .. } = self.record;
        let (seen_analysis, file, columns) =
            (self.counters.last_analysis, self.table.file().to_u32(), self.columns.chosen.clone());
        self.has_unwritten_progress = true;
        tables::save_progress(
            self.table.oid(),
            &Progress {
                seen_analysis,
                file,
                columns,
                hot_updated: self.counters.hot_updated,
                last_partial,
                refreshed_changes,
                uncovered,
                costs,
            },
        )
    }

    pub fn rules(&self) -> Rules {
        rules(&self.options)
    }

    /// The rows now, and the changes since the last full analysis.
    fn size_and_changes(&self) -> (f64, f64) {
        let record = &self.record;
        let changes = (self.counters.modified + self.family.changes_since(record.children_written)) as f64;
        let counted = self.counters.last_analysis.is_some() && !record.counters_lost;
        if counted || record.last_full.is_none() {
            return (self.counters.live as f64 + self.family.rows, changes);
        }
        // Growth in pages is the only witness of what the counters missed.
        let density = (record.rows / record.pages.max(1) as f64).max(1.0);
        let growth = (i64::from(self.table.pages()) - record.pages) as f64 * density;
        ((record.rows + growth).max(0.0), changes.max(growth.abs()))
    }

    /// The newly chosen columns whose statistics are behind the data.
    pub fn stale_in_use(&self) -> Vec<i16> {
        let new = self.columns.chosen.iter().copied().filter(|column| !self.record.watched.contains(column));
        // The next refresh finds all rows added since the analysis. It cannot make up for the updates and deletes that
        // earlier refreshes covered without this column.
        let changed = || {
            let (rules, analyzed, (rows, changes)) = (self.rules(), self.record.rows, self.size_and_changes());
            let passed_by = self.record.refreshed_changes.min(changes - (rows - analyzed).max(0.0));
            let missed = Facts {
                refreshed_changes: changes - passed_by,
                refreshable: true,
                ..Facts::changed(analyzed, changes)
            };
            due::decide(&missed, &rules.without_max_age(), 0.0).is_any()
        };
        let analyzed = self.record.last_full.is_some();
        new.filter(|column| analyzed && (self.record.skipped.contains(column) || changed())).collect()
    }

    pub fn gaps(&self) -> Vec<Missing> {
        missing::find(self.table, &self.family, self.columns.required())
    }

    fn missing(&self, rows: f64, changes: f64) -> Option<Reason> {
        let record = &self.record;
        // An analysis that found no row says nothing about what one with rows can do.
        let has_filled = record.rows == 0.0 && rows >= 1.0 && changes > 0.0;
        let gap = self.gaps().into_iter().find(|gap| has_filled || !record.unfillable_gaps.contains(&gap.code()));
        let reloaded = self.table.file() != record.file && rows >= 1.0 && changes >= rows / 2.0;
        // An analysis during a first load would record an empty table, which is worse than the planner's guess.
        if gap.is_some() && rows < 1.0 && crate::pg::locks::has_writers(self.table.oid()) {
            return None;
        }
        match gap {
            _ if record.last_full.is_none() => gap.map(|_| Reason::NeverAnalyzed),
            Some(_) if !missing::has_statistics(self.table) => Some(Reason::StatisticsLost),
            Some(gap) => Some(gap.reason()),
            None => reloaded.then_some(Reason::StatisticsLost),
        }
    }

    /// What a person has put in the place of the last analysis's statistics.
    pub fn alteration(&self) -> Option<Alteration> {
        history::alteration(self.table.oid(), self.record.last_full.filter(|_| !self.record.counters_lost))
    }

    pub fn facts(&self) -> Facts {
        let (rows, changes) = self.size_and_changes();
        let (record, kind) = (&self.record, self.table.kind());
        let missing = self.missing(rows, changes);
        let has_rows = self.table.pages() > 0 || self.family.rows > 0.0;
        let altered = (has_rows || kind == RelationKind::Foreign) && self.alteration().is_some();
        let Some(analyzed_at) = record.last_full else {
            return Facts { missing, altered, rows, analyzed_at: Timestamp::now().seconds(), ..Default::default() };
        };
        let special = if changes > 0.0 { special::columns(self.table, &self.columns.chosen) } else { Vec::new() };
        let has_special = has_rows && !special.is_empty();
        Facts {
            rows,
            analyzed_rows: record.rows,
            analyzed_at: analyzed_at.seconds(),
            changes: if has_rows || kind == RelationKind::Partitioned { changes } else { 0.0 },
            refreshed_changes: record.refreshed_changes.min(changes),
            uncovered: if has_special { record.refreshed_changes.min(changes) } else { record.uncovered },
            misestimated: has_special && special::is_misestimated(self.table, &special, analyzed_at, changes),
            mostly_remote: self.family.is_mostly_remote() && missing::has_statistics(self.table),
            missing,
            altered,
            stale_in_use: has_rows && !self.stale_in_use().is_empty(),
            children_changed: self.family.hash != record.children,
            foreign: kind == RelationKind::Foreign,
            counters_lost: record.counters_lost && has_rows,
            refreshable: settings::AUTO_PARTIAL.get() && !self.columns.chosen.is_empty() && record.rows > 0.0,
            cooling: record.pauses.until(&cooldown_rules(), clock::now()).is_some(),
        }
    }
}

/// The changes since a table's last full analysis, given its `children_written`.
pub fn modified(table: Oid, children_written: i64) -> i64 {
    counters::reported(table).modified + Family::of(table).changes_since(children_written)
}
