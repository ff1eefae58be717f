//! A set of statistics during a refresh: a table's own, or those of a table together with its descendants.

use super::column::Column;
use super::column_state::{ColumnState, Tuning};
use super::heap::{Changes, Mark, OpenHeap};
use super::results;
use super::state::{Saved, State};
use crate::collect::reader::{Destination, Locking, Reader};
use crate::pg::catalog::SizeStamp;
use crate::pg::scan::{Field, Heap, Horizon};
use crate::pg::statistic::{Key, Stamp};
use crate::pg::value::ValueType;
use crate::pg::{self, Lock, Oid, Relation, RelationKind, Unavailable, analyze, catalog, counters};
use crate::publish::overlay::{Overlay, Position, SIZE, Size};
use crate::store::options::{self, Options};

/// An automatic refresh holds locks on no more partitions than this.
const MAX_OPEN_HEAPS: usize = 128;

pub struct RelStats<'a> {
    pub table: &'a Relation,
    pub inherited: bool,
    pub reader: &'a Reader<'a>,
    /// Those that have statistics.
    pub columns: Vec<Column>,
    /// The heaps that are open.
    pub heaps: Vec<OpenHeap>,
    /// The last search of the heaps, or the last analysis.
    pub horizon: Horizon,
    /// The changes since the last analysis that no refresh could cover.
    pub uncovered: f64,
    /// The changes since columns without an index were last sampled.
    pub unsampled: f64,
    /// Whether the stored state is out of date even before anything is read.
    pub has_new_base: bool,
    /// The marks of the heaps that are not open.
    resting: Vec<Mark>,
    analyzed_at: Option<i64>,
    /// What is published and not written.
    overlay: Overlay,
    /// `pg_class` as it was before anything was read.
    size_stamp: SizeStamp,
    /// What was loaded, less its `state`, which is in the fields above.
    saved: Saved,
    /// The states of columns that this refresh leaves alone.
    passed_on: Vec<ColumnState>,
}

impl<'a> RelStats<'a> {
    /// Compares the stored state with `pg_statistic`. A row that someone else wrote becomes its column's base.
    /// `just_analyzed` names the columns that this transaction has analyzed.
    pub fn load(table: &'a Relation, inherited: bool, reader: &'a Reader<'a>, just_analyzed: &[i16]) -> Option<Self> {
        let (heaps, subjects) = (heaps(table, inherited)?, subjects(table, inherited));
        let size_stamp = catalog::size_stamp(table.oid());
        let start = (!subjects.is_empty()).then(|| Saved::load(table, inherited))?;
        let analyzed_at = counters::reported(table.oid()).last_analysis.map(|at| at.0);
        // An edit leaves the rows that are counted as they were.
        let is_same_analysis =
            analyzed_at.is_some() && start.1.state.as_ref().is_some_and(|it| it.analyzed_at == analyzed_at);
        let analyzed = (!is_same_analysis || !just_analyzed.is_empty()).then_some(just_analyzed);
        Some(Self::new((table, inherited), reader, (heaps, subjects), size_stamp, start, (analyzed_at, analyzed)))
    }

    /// For these columns of a table's own statistics, whether they have any or not, from the result of an earlier refresh.
    pub fn resume(table: &'a Relation, reader: &'a Reader<'a>, columns: &[i16], mut start: (Overlay, Saved)) -> Self {
        // Whoever has written a row since may have counted more rows than this state has.
        if !start.1.state.iter().flat_map(|state| &state.columns).all(|column| column.is_current(false)) {
            start = (Overlay::empty(table), Saved::default());
        }
        let subject = |column: pg::Column| {
            let (key, field) = (Key::new(table.oid(), column.number, false), Field::Column(column.number));
            Subject {
                key,
                field,
                kind: field.kind(table),
                name: column.name,
                stamp: key.stamp().unwrap_or(Stamp::ABSENT),
            }
        };
        let subjects =
            table.columns().into_iter().filter(|column| columns.contains(&column.number)).map(subject).collect();
        let (size_stamp, analyzed_at) =
            (catalog::size_stamp(table.oid()), counters::reported(table.oid()).last_analysis);
        Self::new(
            (table, false),
            reader,
            (vec![table.oid()], subjects),
            size_stamp,
            start,
            (analyzed_at.map(|at| at.0), None),
        )
    }

    /// `analyzed` is None unless an analysis may have come since the state was saved. It then names the columns that this
    /// transaction has analyzed.
    fn new(
        (table, inherited): (&'a Relation, bool),
        reader: &'a Reader<'a>,
        (heaps, subjects): (Vec<Oid>, Vec<Subject>),
        size_stamp: SizeStamp,
        (overlay, mut saved): (Overlay, Saved),
        (analyzed_at, analyzed): (Option<i64>, Option<&[i16]>),
    ) -> Self {
        let (analyzed, just_analyzed) = (analyzed.is_some(), analyzed.unwrap_or_default());
        let stamps = subjects.iter().map(|subject| subject.stamp).filter(|stamp| *stamp != Stamp::ABSENT);
        let newest = stamps.min_by_key(|stamp| reader.snapshot.age(stamp.xmin)).unwrap_or(Stamp::ABSENT);
        let mut old = saved.state.take();
        let seen_by = |stamp: Stamp, ours: bool| match ours || stamp == Stamp::ABSENT {
            true => reader.snapshot.horizon().clone(),
            false => Horizon::at(stamp.into()),
        };

        let mut kept = old.as_mut().map(|old| std::mem::take(&mut old.columns)).unwrap_or_default();
        let mut columns = Vec::new();
        for Subject { key, field, kind, name, stamp } in subjects {
            let own =
                kept.iter().position(|kept| kept.key == (key.relation, key.attnum)).map(|at| kept.swap_remove(at));
            let mut column = Column::new(key, field, kind, name, stamp, own);
            if column.is_rebased || column.state.stamp != stamp {
                let ours = matches!(field, Field::Column(attnum) if just_analyzed.contains(&attnum));
                column.rebase(stamp, (analyzed || column.is_rebased).then(|| seen_by(stamp, ours)));
            }
            column.overlaid = overlay.tuple(key).cloned();
            // A rewrite of the table voids the overlay, but not what was counted.
            if saved.is_cached && column.overlaid.is_none() && overlay.is_empty() && column.state.distribution.is_some()
            {
                column.state.unpublished = f64::MAX;
            }
            columns.push(column);
        }
        let has_new_base = columns.iter().any(|column| column.is_rebased);
        if has_new_base {
            let options = match reader.effort.locking {
                Locking::Never => options::peek(table.oid()).unwrap_or_default(),
                Locking::Try | Locking::Wait => options::of(table.oid()),
            };
            tune(&options, &mut columns);
        }

        // An analysis is reported before it commits, and only the table's lock would have kept it from being under way.
        let analyzed_at = old.as_ref().filter(|_| !has_new_base).map_or(analyzed_at, |old| old.analyzed_at);
        let old = old.filter(|_| !(has_new_base && analyzed));
        let (uncovered, unsampled) = old.as_ref().map_or((0.0, 0.0), |old| (old.uncovered, old.unsampled));
        // The server's count of changes since an analysis is not yet settled after ours, and knows nothing of a parent's.
        let starts_settled = old.is_none() && (inherited || !just_analyzed.is_empty());
        let (horizon, mut marks) = match old {
            Some(old) => (old.horizon, old.marks),
            None if inherited => (seen_by(newest, !just_analyzed.is_empty()), Vec::new()),
            None => (seen_by(newest, !just_analyzed.is_empty()), vec![Mark::analyzed(table)]),
        };
        marks.sort_by_key(|mark| mark.table);
        let mark = |heap: Oid| match marks.binary_search_by_key(&heap.to_u32(), |mark| mark.table) {
            Ok(at) => marks[at].clone(),
            Err(_) => Mark::new(heap),
        };
        let (mut resting, heaps) = (heaps.into_iter().map(mark).collect::<Vec<_>>(), Vec::new());
        if starts_settled {
            resting.iter_mut().for_each(Mark::settle);
        }
        Self {
            passed_on: kept.into_iter().filter(|column| column.is_current(inherited)).collect(),
            table,
            inherited,
            reader,
            columns,
            heaps,
            horizon,
            uncovered,
            unsampled,
            has_new_base,
            resting,
            analyzed_at,
            overlay,
            size_stamp,
            saved,
        }
    }

    /// Opens the heaps, and says whether that is all of them. Foreign tables and other access methods stay closed, and
    /// so do, for a reader that does not wait, locked partitions and the unchanged ones among very many.
    pub fn open(&mut self) -> bool {
        let (locks, allowance) = (|table: &Relation| 1 + table.indexes().len(), crate::pg::locks::allowance());
        let most = MAX_OPEN_HEAPS.min(allowance / locks(self.table)).max(1);
        let waits = self.reader.effort.locking == Locking::Wait;
        let all = waits || self.heaps.len() + self.resting.len() <= most;
        let mut held: usize = self.heaps.iter().map(|open| locks(&open.relation)).sum();
        for mark in std::mem::take(&mut self.resting) {
            let changed = || mark.changes(&counters::reported(mark.table.into())) != Changes::default();
            let wanted = (all || (self.heaps.len() < most && changed())) && (waits || held < allowance);
            match wanted.then(|| self.reader.open(mark.table.into())).flatten().filter(Heap::holds) {
                Some(relation) => {
                    held += locks(&relation);
                    self.heaps.push(OpenHeap::new(relation, mark));
                }
                None => self.resting.push(mark),
            }
        }
        self.resting.is_empty()
    }

    /// Whether a heap stays closed because someone holds its lock, or waits for ours.
    pub fn is_blocked(&self) -> bool {
        let probe = |mark: &Mark| Relation::try_open(mark.table.into(), Lock::Read).map(Relation::release);
        self.resting.iter().any(|mark| probe(mark) == Err(Unavailable::Locked))
    }

    pub fn rows(&self) -> f64 {
        self.heaps.iter().map(|open| &open.mark).chain(&self.resting).map(|mark| mark.rows).sum()
    }

    /// Settles the row counts, if this refresh has not yet. A measurement has found `gain` more rows than believed.
    pub fn count_rows(&mut self, gain: f64) {
        for open in self.heaps.iter_mut().filter(|open| !open.has_count) {
            let before = open.mark.rows;
            open.count_rows(self.reader, &[before + gain, before]);
        }
    }

    /// The rows to take the planner's fractions of. Partitions may have no count of their own yet.
    pub fn base_rows(&self) -> f64 {
        if self.inherited { self.rows().max(self.table.recorded_size().1) } else { self.rows() }
    }

    /// Of a column that has an order.
    pub fn position(&self, field: Field) -> Option<usize> {
        self.position_of_any(field).filter(|at| self.columns[*at].kind.is_ordered())
    }

    pub fn position_of_any(&self, field: Field) -> Option<usize> {
        self.columns.iter().position(|column| column.field == field && column.state.tuning.buckets != Some(0))
    }

    /// Whether the statistics were loaded from shared memory.
    pub fn is_unwritten(&self) -> bool {
        self.saved.is_cached
    }

    /// The positions of the columns named, and of all index expressions.
    pub fn positions(&self, wanted: impl Fn(i16) -> bool) -> Vec<usize> {
        let is_wanted = |field: &Field| !matches!(*field, Field::Column(attnum) if !wanted(attnum));
        self.columns
            .iter()
            .map(|column| column.field)
            .filter(is_wanted)
            .filter_map(|field| self.position(field))
            .collect()
    }

    /// Notes that the table's own columns at these positions have counted all changes so far, and so has its size.
    pub fn note_covered(&mut self, positions: &[usize]) {
        let ([open], false) = (&self.heaps[..], self.inherited) else { return };
        let Changes { inserted, updated, deleted, .. } = open.counted();
        let position =
            Position { pages: open.mark.end, inserted: inserted as i64, replaced: (updated + deleted) as i64 };
        self.overlay.set_position(SIZE, Stamp::ABSENT, position);
        for column in positions.iter().map(|at| &self.columns[*at]).filter(|it| matches!(it.field, Field::Column(_))) {
            self.overlay.set_position(column.key.attnum, column.state.stamp, position);
        }
    }

    /// Lays the columns that have moved, and the table's size, over what the planner has. Returns whether cached plans
    /// should be made again, as they always should if a query has `suffered`.
    pub fn overlay(&mut self, suffered: bool) -> bool {
        let (rows, moved) = (self.rows(), self.overlay_columns());
        let has_news = self.overlay_size(!moved.is_empty()).is_some() || !moved.is_empty();
        let plans = &mut self.saved.plans;
        plans.are_behind |= has_news;
        let moved: Vec<&Column> = moved.into_iter().map(|position| &self.columns[position]).collect();
        let recorded_rows =
            if self.inherited { self.table.recorded_size().1.max(rows / 2.0) } else { self.table.recorded_size().1 };
        let replans = self.reader.effort.destination == Some(Destination::Cache)
            && (suffered && plans.are_behind
                || has_news && plans.would_change(&moved, &self.overlay, recorded_rows, rows));
        if replans {
            plans.renew(&self.columns, &self.overlay, rows);
        }
        replans
    }

    /// Returns the positions of the columns that have moved.
    pub fn overlay_columns(&mut self) -> Vec<usize> {
        let (rows, mut moved) = (self.rows(), Vec::new());
        for (position, column) in self.columns.iter_mut().enumerate() {
            if let Some(row) = column.moved(rows, self.reader.effort.precision) {
                self.overlay.set_row(column.key, column.state.stamp, &row);
                moved.push(position);
            }
        }
        moved
    }

    /// Unless `always`, only if the planner would be noticeably off. None if it has not.
    pub fn overlay_size(&mut self, always: bool) -> Option<()> {
        let (first, rows) = (self.heaps.first()?, self.rows());
        let (pages, recorded_rows) = self.table.recorded_size();
        let published = self.overlay.size().unwrap_or(Size { pages, rows: recorded_rows });
        let (pages, expected) = match (self.table.kind(), self.inherited) {
            (RelationKind::Partitioned, _) => (0, published.rows),
            (_, false) => {
                let pages =
                    first.pages_of_committed_rows(self.reader, published.rows / f64::from(published.pages.max(1)));
                (pages, published.rows_at(pages))
            }
            (_, true) => return None,
        };
        (always || (expected - rows).abs() > (rows / 50.0).max(10.0))
            .then(|| self.overlay.set_size(self.size_stamp, Size { pages, rows: rows.round() }))
    }

    /// The overlay, with what was found and what the next refresh starts from.
    pub fn finish(self) -> (Overlay, Saved) {
        let (mut overlay, mut saved) = (self.overlay, self.saved);
        overlay.made_at = self.reader.started;
        saved.results = results::merge(&saved.results, self.reader.started, &self.columns);
        saved.state = Some(State {
            analyzed_at: self.analyzed_at,
            horizon: self.horizon,
            uncovered: self.uncovered,
            unsampled: self.unsampled,
            marks: self.heaps.into_iter().map(|open| open.mark).chain(self.resting).collect(),
            columns: self.columns.into_iter().map(Column::into_state).chain(self.passed_on).collect(),
        });
        (overlay, saved)
    }
}

/// The tables whose rows the statistics describe. None if there can be no such statistics.
fn heaps(table: &Relation, inherited: bool) -> Option<Vec<Oid>> {
    let is_partitioned = table.kind() == RelationKind::Partitioned;
    if !inherited {
        // After TRUNCATE the columns' statistics are still there, but describe nothing.
        return (!is_partitioned && table.recorded_size().1 >= 0.0).then(|| vec![table.oid()]);
    }
    let mut heaps = table.descendants();
    heaps.retain(|oid| catalog::entry(*oid).is_some_and(|it| !it.temporary && it.kind != RelationKind::Partitioned));
    (!heaps.is_empty()).then(|| heaps.into_iter().chain((!is_partitioned).then(|| table.oid())).collect())
}

struct Subject {
    key: Key,
    field: Field,
    kind: ValueType,
    name: String,
    stamp: Stamp,
}

fn subjects(table: &Relation, inherited: bool) -> Vec<Subject> {
    let mut subjects = Vec::new();
    let mut add = |key: Key, field: Field, name: String| {
        subjects.extend(key.stamp().map(|stamp| Subject { key, field, kind: field.kind(table), name, stamp }));
    };
    for column in table.columns() {
        add(Key::new(table.oid(), column.number, inherited), Field::Column(column.number), column.name);
    }
    for field in if inherited { Vec::new() } else { Field::expressions(table) } {
        if let Field::Expression { index, position } = field {
            add(Key::new(index, position, false), field, catalog::entry(index).map(|it| it.name).unwrap_or_default());
        }
    }
    subjects
}

/// Looks up what the user has set. As for ANALYZE, a change takes effect with the next base.
fn tune(options: &Options, columns: &mut [Column]) {
    for Column { key, state, .. } in columns {
        let target = analyze::own_target(key.relation.into(), key.attnum);
        let own_distinct = analyze::own_distinct(key.relation.into(), key.attnum, key.inherited).is_some();
        state.tuning =
            Tuning { buckets: target.or(options.buckets), common: target.or(options.top_values), own_distinct };
    }
}
