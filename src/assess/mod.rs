//! A table as the scheduler sees it: the catalogs, the counters and what is remembered, as facts for the policy.

mod columns;
mod family;
pub mod gaps;
mod needs;

pub use columns::Columns;
pub use family::Family;
pub use needs::cooldown_rules;

use crate::pg::counters::{self, Counters};
use crate::pg::{Oid, Relation, RelationKind, Timestamp, catalog};
use crate::schedule::due::{Facts, Reason, Rules, Threshold};
use crate::store::options::{self, Options};
use crate::store::tables::{self, Memory};
use crate::store::{history, locks};
use crate::{collect, installation, settings};
use gaps::Gap;

/// Whether a relation is a table that the extension looks after.
pub fn looks_after(entry: &catalog::Entry) -> bool {
    entry.kind.is_table() && !entry.temporary && !entry.system && Some(entry.schema) != installation::schema()
}

pub struct Assessment<'a> {
    pub table: &'a Relation,
    pub options: Options,
    pub columns: Columns,
    pub counters: Counters,
    pub family: Family,
    pub locked: bool,
    pub memory: Memory,
    saved: Option<Memory>,
    /// Whether the table's statistics come from an analysis that we have not yet taken as our base.
    analyzed_elsewhere: bool,
}

impl<'a> Assessment<'a> {
    /// Writes nothing.
    pub fn of(table: &'a Relation) -> Self {
        let oid = table.oid();
        let options = options::of(oid);
        let saved = tables::load(oid);
        let mut this = Self {
            table,
            columns: Columns::of(table, &options),
            options,
            counters: counters::reported(oid),
            family: Family::of(oid),
            locked: locks::is_locked(oid),
            memory: saved.clone().unwrap_or_default(),
            saved,
            analyzed_elsewhere: false,
        };
        this.notice_analysis();
        this.memory.indexes = table.indexes().iter().filter(|index| index.valid).map(|index| index.oid).collect();
        // A column that comes into use while it is still fresh needs no analysis of its own.
        if this.stale_in_use().is_empty() {
            this.memory.watched.clone_from(&this.columns.chosen);
        }
        this
    }

    fn notice_analysis(&mut self) {
        let last = self.counters.last_analysis;
        if self.saved.is_some() && last == self.memory.seen_analysis {
            return;
        }
        if self.saved.is_some() && last.is_none() {
            self.memory.counters_lost = true;
            self.memory.refreshed_changes = 0.0;
        } else if last.is_some() || gaps::has_statistics(self.table) {
            let first_sight = self.saved.is_none();
            self.note_full(last.unwrap_or_else(Timestamp::now));
            self.memory.skipped.clear();
            self.memory.counters_lost = last.is_none();
            if first_sight && self.table.kind() == RelationKind::Partitioned {
                // Nobody counted a parent's changes so far, but the difference in size is among them.
                self.memory.children_written -= (self.family.rows - self.memory.rows).abs() as i64;
            }
            self.analyzed_elsewhere = true;
        }
        self.memory.seen_analysis = last;
    }

    /// Makes the table's present state the base from which changes count.
    pub fn note_full(&mut self, at: Timestamp) {
        let own_rows = self.table.recorded_size().1.max(0.0);
        let memory = &mut self.memory;
        memory.last_full = Some(at);
        // A partitioned table's own count includes its partitions.
        memory.rows =
            if self.table.kind() == RelationKind::Partitioned { own_rows } else { own_rows + self.family.rows };
        (memory.pages, memory.file) = (self.table.pages().into(), self.table.file());
        (memory.children, memory.children_written) = (self.family.hash, self.family.written);
        (memory.refreshed_changes, memory.uncovered, memory.counters_lost) = (0.0, 0.0, false);
        memory.watched.clone_from(&self.columns.chosen);
    }

    pub fn has_news(&self) -> bool {
        self.saved.as_ref() != Some(&self.memory)
    }

    /// Takes someone else's analysis as the new base, and notes new indexes. Needs the table's statistics lock.
    pub fn catch_up(&mut self) {
        let (table, analyzed) = (self.table, std::mem::take(&mut self.analyzed_elsewhere));
        if !analyzed && self.saved.as_ref().is_none_or(|saved| saved.indexes == self.memory.indexes) {
            return;
        }
        let follow = || {
            if self.locked {
                locks::repair(table);
            } else if analyzed {
                collect::index::reapply(table);
                collect::partial::adopt(table);
                history::save(table, "core");
            }
            !self.locked && !collect::index::worthwhile(table).is_empty()
        };
        // The table must still be scheduled, and its next job will report what is wrong with it.
        self.memory.wants_index = crate::pg::attempt(|| table.as_owner(follow)).unwrap_or(false);
    }

    /// Needs the table's statistics lock.
    pub fn save(&mut self) {
        if self.has_news() {
            tables::save(self.table.oid(), &self.memory);
            self.saved = Some(self.memory.clone());
        }
    }

    pub fn rules(&self) -> Rules {
        let min_rows = self.options.full_min_rows.unwrap_or_else(|| settings::FULL_MIN_ROWS.get()).into();
        let ratio = self.options.full_ratio.unwrap_or_else(|| settings::FULL_RATIO.get());
        let partial =
            Threshold { min_rows: settings::PARTIAL_MIN_ROWS.get().into(), ratio: settings::PARTIAL_RATIO.get() };
        Rules { full: Threshold { min_rows, ratio }, partial, max_age: settings::MAX_AGE.get() }
    }

    /// The rows now, and the changes since the last full analysis.
    fn size_and_changes(&self) -> (f64, f64) {
        let memory = &self.memory;
        let changes = (self.counters.modified + self.family.changes_since(memory.children_written)) as f64;
        let counted = self.counters.last_analysis.is_some() && !memory.counters_lost;
        if counted || memory.last_full.is_none() {
            return (self.counters.live as f64 + self.family.rows, changes);
        }
        // Growth in pages is the only witness of what the counters missed.
        let density = (memory.rows / memory.pages.max(1) as f64).max(1.0);
        let growth = (i64::from(self.table.pages()) - memory.pages) as f64 * density;
        ((memory.rows + growth).max(0.0), changes.max(growth.abs()))
    }

    /// The chosen columns that are new among them, and behind the data.
    pub fn stale_in_use(&self) -> Vec<i16> {
        let new = self.columns.chosen.iter().copied().filter(|column| !self.memory.watched.contains(column));
        // Fewer changes are left to the next refresh, as for any other column, unless refreshes have passed them by.
        let changed = || {
            let (rules, rows) = (self.rules(), self.memory.rows);
            self.size_and_changes().1 > rules.full.at(rows)
                || self.memory.refreshed_changes >= rules.partial.at(rows).max(1.0)
        };
        let analyzed = self.memory.last_full.is_some();
        new.filter(|column| analyzed && (self.memory.skipped.contains(column) || changed())).collect()
    }

    pub fn gaps(&self) -> Vec<Gap> {
        gaps::find(self.table, &self.family, self.columns.required())
    }

    fn missing(&self, rows: f64, changes: f64) -> Option<Reason> {
        let memory = &self.memory;
        // An analysis that found no row says nothing about what one with rows can do.
        let has_filled = memory.rows == 0.0 && rows >= 1.0 && changes > 0.0;
        let gap = self.gaps().into_iter().find(|gap| has_filled || !memory.hopeless.contains(&gap.code()));
        let reloaded = self.table.file() != memory.file && rows >= 1.0 && changes >= rows / 2.0;
        // An analysis during a first load would record an empty table, which is worse than the planner's guess.
        if gap.is_some() && rows < 1.0 && crate::pg::locks::has_writers(self.table.oid()) {
            return None;
        }
        match gap {
            _ if memory.last_full.is_none() => gap.map(|_| Reason::NeverAnalyzed),
            Some(_) if !gaps::has_statistics(self.table) => Some(Reason::StatisticsLost),
            Some(gap) => Some(gap.reason()),
            None => reloaded.then_some(Reason::StatisticsLost),
        }
    }

    pub fn facts(&self) -> Facts {
        let (rows, changes) = self.size_and_changes();
        let (memory, kind) = (&self.memory, self.table.kind());
        let missing = self.missing(rows, changes);
        let Some(analyzed_at) = memory.last_full else {
            return Facts { missing, rows, analyzed_at: Timestamp::now().seconds(), ..Default::default() };
        };
        let has_rows = self.table.pages() > 0 || self.family.rows > 0.0;
        Facts {
            rows,
            analyzed_rows: memory.rows,
            analyzed_at: analyzed_at.seconds(),
            changes: if has_rows || kind == RelationKind::Partitioned { changes } else { 0.0 },
            refreshed_changes: memory.refreshed_changes.min(changes),
            uncovered: memory.uncovered,
            missing,
            stale_in_use: has_rows && !self.stale_in_use().is_empty(),
            children_changed: self.family.hash != memory.children,
            foreign: kind == RelationKind::Foreign,
            counters_lost: memory.counters_lost && has_rows,
            refreshable: settings::AUTO_PARTIAL.get() && !self.columns.chosen.is_empty() && memory.rows > 0.0,
        }
    }
}

/// The changes since a table's last full analysis, given its `children_written`.
pub fn modified(table: Oid, children_written: i64) -> i64 {
    counters::reported(table).modified + Family::of(table).changes_since(children_written)
}
