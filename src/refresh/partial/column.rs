//! One column or index expression during a refresh: what is believed about it, and how that is published.

use super::column_state::{ColumnState, Covered, Tuning};
use crate::pg::Relation;
use crate::pg::scan::{Field, Horizon};
use crate::pg::statistic::{Key, Stamp, Statistic, Tuple};
use crate::pg::value::{RawValue, Value, ValueType};
use crate::publish::slots;
use crate::stats::{self, Distribution, Limits, Noticeable, Region, Sample};
use crate::store::jobs::Kind;

const MAX_LEARNED: usize = 16;

pub struct Column {
    pub key: Key,
    pub field: Field,
    pub kind: ValueType,
    /// For an expression, its index's.
    pub name: String,
    pub state: ColumnState,
    /// What this refresh adds to `partial_stats`, each with its slot.
    pub results: Vec<(i16, PartialResult)>,
    /// Any other range may be one that a query searched for.
    pub is_range_by_hand: bool,
    /// Whether someone has replaced the column's statistics since the last refresh.
    pub is_rebased: bool,
    /// The regions that a caller or a query wants to know about, however few rows they hold.
    pub asked: Vec<Region<Value>>,
    /// The column's row of the overlay, if there is one.
    pub overlaid: Option<Tuple>,
    /// A row that was measured whole, and that no merge has a part in.
    pub replacement: Option<Statistic>,
    believed: Option<Distribution<Value>>,
    /// The regions that this refresh has measured.
    measured: Vec<Region<Value>>,
}

/// What a refresh found, for a row of `partial_stats`.
pub struct PartialResult {
    pub kind: Kind,
    pub rows_of: RowsOf,
    pub rows: f64,
    pub distinct: f64,
    /// The distinct values of an index's first column, of its first two, and so on. Empty if it has only one.
    pub prefixes: Vec<f64>,
}

pub enum RowsOf {
    Regions(Vec<Region<Value>>),
    /// New rows, with the place of the first if they lie together at the end of one heap.
    Heap(Option<(u32, u16)>),
}

impl Column {
    /// `kept` is taken over if its values are of this type. Otherwise the column starts from `since`.
    pub fn new(key: Key, field: Field, kind: ValueType, name: String, stamp: Stamp, kept: Option<ColumnState>) -> Self {
        let types = (kind.oid().to_u32(), kind.collation().to_u32());
        let kept = kept.filter(|kept| kept.kind == types);
        let is_rebased = kept.is_none();
        let kept = kept.unwrap_or_else(|| ColumnState {
            key: (key.relation, key.attnum),
            kind: types,
            stamp,
            tuning: Tuning::default(),
            distribution: None,
            since: Horizon::at(stamp.into()),
            covered: Vec::new(),
            learned: Vec::new(),
            unpublished: 0.0,
            unchecked: true,
            shown: Vec::new(),
        });
        let (results, measured) = (Vec::new(), Vec::new());
        Self {
            key,
            field,
            kind,
            name,
            state: kept,
            results,
            is_range_by_hand: false,
            is_rebased,
            overlaid: None,
            replacement: None,
            believed: None,
            measured,
            asked: Vec::new(),
        }
    }

    /// Makes someone else's row the base. If an analysis wrote it, `counted` says which rows that has seen.
    pub fn rebase(&mut self, stamp: Stamp, counted: Option<Horizon>) {
        (self.state.stamp, self.state.distribution, self.is_rebased) = (stamp, None, true);
        self.state.shown.clear();
        if let Some(horizon) = counted {
            self.state.unchecked = true;
            self.catch_up(horizon);
        }
    }

    /// Notes that all rows written before `horizon` are counted.
    pub fn catch_up(&mut self, horizon: Horizon) {
        self.state.since = horizon;
        self.state.covered.clear();
    }

    /// A descendant has the column under the same name, but perhaps not the same number.
    pub fn field_in(&self, table: &Relation) -> Field {
        match self.field {
            Field::Column(_) if table.oid().to_u32() != self.key.relation => {
                Field::Column(table.column_named(&self.name).expect("a descendant has its ancestors' columns").number)
            }
            own => own,
        }
    }

    pub fn seems_all_null(&self) -> bool {
        self.key.null_frac().is_some_and(|share| share >= 1.0)
    }

    pub fn region(&self, raw: &Region<RawValue>) -> Region<Value> {
        raw.map(|value| Value::from_raw(&self.kind, value))
    }

    /// The distribution. If there is none yet, it is that of the planner's statistics in a table of `rows`.
    pub fn believed(&mut self, rows: f64) -> &mut Distribution<Value> {
        if self.believed.is_none() {
            self.believed = Some(match self.state.distribution.take() {
                Some(raw) => raw.map(|value| Value::from_raw(&self.kind, value)),
                None => Distribution::from_planner(&slots::read(&self.published(), &self.kind), rows.max(1.0))
                    .interpolating(self.key.takes_any_value()),
            });
        }
        self.believed.as_mut().expect("it was just set")
    }

    /// Replaces what was believed about the regions, as they were at `horizon`, in a table that now has `rows`.
    pub fn replace(&mut self, measured: Vec<(Region<Value>, Sample<Value>)>, horizon: &Horizon, rows: f64) {
        let mut keep = self.still_true(rows);
        self.believed(rows).replace(&measured);
        for (region, _) in measured {
            if self.state.since != *horizon {
                let covered = std::mem::take(&mut self.state.covered);
                self.state.covered =
                    covered.into_iter().filter(|old| !region.covers(&self.region(&old.region))).collect();
                let region = region.map(Value::to_raw);
                self.state.covered.push(Covered { region, horizon: horizon.clone(), is_scaled: false });
            }
            self.measured.push(region);
        }
        keep.extend(self.measured.iter().cloned());
        self.believed(rows).settle(rows, &keep);
    }

    /// Adds rows that were not counted before, in a table that now has `rows`.
    pub fn add(&mut self, samples: &[Sample<Value>], rows: f64) {
        let keep = self.still_true(rows);
        let gained: f64 = samples.iter().map(Sample::rows).sum();
        self.state.unpublished += gained;
        let believed = self.believed(rows);
        believed.settle(rows - gained, &keep);
        samples.iter().for_each(|sample| believed.add(sample));
    }

    /// The regions of earlier refreshes, unless the table has grown or shrunk since, for all we know in them too.
    fn still_true(&mut self, rows: f64) -> Vec<Region<Value>> {
        if (self.believed(rows).rows() - rows).abs() > rows / 100.0 {
            self.state.covered.iter_mut().for_each(|covered| covered.is_scaled = true);
        }
        self.state.covered.iter().filter(|it| !it.is_scaled).map(|it| self.region(&it.region)).collect()
    }

    /// Whether this refresh has measured all of the region.
    pub fn has_measured(&self, region: &Region<Value>) -> bool {
        self.measured.iter().any(|measured| measured.covers(region))
    }

    /// Remembers a region, to be measured again after each analysis.
    pub fn learn(&mut self, region: &Region<Value>, rows: f64) {
        let mut learned = std::mem::take(&mut self.state.learned);
        learned.retain(|(old, _)| self.region(old) != *region);
        learned.drain(..(learned.len() + 1).saturating_sub(MAX_LEARNED));
        learned.push((region.map(Value::to_raw), rows));
        self.state.learned = learned;
    }

    /// The column's new row of `pg_statistic`, if an estimate would move by `factor`.
    pub fn moved(&mut self, rows: f64, factor: f64) -> Option<Statistic> {
        if self.replacement.is_some() {
            return self.replacement.take();
        }
        // An empty table has no distribution. ANALYZE leaves the old one too.
        let believed = self.believed.as_ref().filter(|_| rows >= 1.0)?;
        let noticeable = Noticeable { factor, rows: (rows / 2000.0).clamp(1.0, Noticeable::USUAL.rows) };
        if self.asked.is_empty() && self.state.unpublished <= noticeable.rows {
            return None;
        }
        let mut row = self.published();
        let (old, mut new) = (slots::read(&row, &self.kind), believed.to_planner(&self.limits()));
        if self.state.tuning.own_distinct {
            new.n_distinct = old.n_distinct;
        }
        let moves_where_asked = || {
            let (old, new) = (Distribution::from_planner(&old, rows), Distribution::from_planner(&new, rows));
            let noticeable = Noticeable { rows: 0.9, ..noticeable };
            self.asked.iter().any(|region| noticeable.between(old.estimate(region), new.estimate(region)))
        };
        self.state.unpublished = 0.0;
        if !stats::worth_publishing(&old, &new, rows, noticeable) && (self.asked.is_empty() || !moves_where_asked()) {
            return None;
        }
        if row.width == 0 {
            let known = || new.common.iter().map(|(value, _)| value).chain(&new.histogram);
            row.width = (known().map(Value::width).sum::<usize>() / known().count().max(1)) as i32;
        }
        slots::set_values(&mut row, &self.kind, new.common, new.histogram);
        let null_frac = slots::null_frac(new.null_frac);
        Some(Statistic { null_frac, n_distinct: new.n_distinct as f32, ..row })
    }

    pub fn into_state(self) -> ColumnState {
        let distribution = self.believed.map(|believed| believed.map(Value::to_raw)).or(self.state.distribution);
        ColumnState { distribution, ..self.state }
    }

    /// What the planner has. Without the table's statistics lock, someone may just have deleted it.
    pub fn published(&self) -> Statistic {
        self.overlaid.as_ref().map(Tuple::deform).or_else(|| self.key.read()).unwrap_or_default()
    }

    pub fn has_statistics(&self) -> bool {
        self.overlaid.is_some() || self.state.stamp != Stamp::ABSENT
    }

    /// The distribution, if this refresh has needed it.
    pub fn in_detail(&self) -> Option<&Distribution<Value>> {
        self.believed.as_ref()
    }

    /// A size that the user has set is never exceeded. The defaults leave room for a narrow new range.
    fn limits(&self) -> Limits {
        let (usual, Tuning { buckets, common, .. }) = (Limits::default(), self.state.tuning);
        let (buckets, max_buckets) = buckets.map_or((usual.buckets, usual.max_buckets), |set| (set.max(1) as usize, 0));
        let (common, max_common) = common.map_or((usual.common, usual.max_common), |set| (set.max(0) as usize, 0));
        Limits { buckets, max_buckets: max_buckets.max(buckets), common, max_common: max_common.max(common) }
    }
}
