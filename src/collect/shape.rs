//! A table's options for the sample and for the size of its statistics.
//!
//! ANALYZE has one number for all three. It gets the largest that an option asks for, and what it then makes too
//! large is cut down afterwards.

use super::form;
use crate::pg::statistic::{self, Key};
use crate::pg::{Oid, Relation, analyze, guc};
use crate::stats::{Distribution, Limits};
use crate::store::options::Options;

pub const ROWS_PER_BUCKET: u64 = 300;
const LARGEST_TARGET: i32 = 10_000;

pub struct Shape {
    /// For `default_statistics_target`.
    pub target: i32,
    buckets: i32,
    common: i32,
}

impl Shape {
    pub fn of(options: &Options, rows: f64) -> Self {
        let usual = guc::get(c"default_statistics_target").unwrap_or(100);
        let (buckets, common) = (options.buckets.unwrap_or(usual), options.top_values.unwrap_or(usual));
        let sample = options.sample_rows.map(f64::from).or(options.sample_rate.map(|rate| rate * rows));
        let target = match sample {
            Some(sample) => ((sample / ROWS_PER_BUCKET as f64).ceil() as i32)
                .max(options.buckets.max(options.top_values).unwrap_or(1)),
            None => usual.max(buckets).max(common),
        };
        Self { target: target.clamp(1, LARGEST_TARGET), buckets, common }
    }

    /// Cuts down what was just analyzed, except where a column has its own `SET STATISTICS`.
    pub fn apply(&self, table: &Relation, columns: &[i16], expressions: &[(Oid, i16)]) {
        if self.target <= self.buckets.min(self.common) {
            return;
        }
        let analyzed = columns.iter().map(|&column| (table.oid(), column)).chain(expressions.iter().copied());
        for (relation, column) in analyzed.filter(|&(relation, column)| analyze::own_target(relation, column).is_none())
        {
            [false, true].into_iter().for_each(|inherited| self.cut(Key::new(relation, column, inherited), table));
        }
        statistic::publish(table);
    }

    fn cut(&self, key: Key, table: &Relation) {
        let Some(mut row) = key.read() else { return };
        let slots = [statistic::COMMON_VALUES, statistic::HISTOGRAM].map(|which| row.slot(which));
        let Some(kind) = slots.into_iter().flatten().find_map(|slot| Some(slot.values.first()?.kind().clone())) else {
            return;
        };
        let (buckets, common) = (self.buckets as usize, self.common as usize);
        let mut stats = form::read(&row, &kind);
        if stats.histogram.len() <= buckets + 1 && stats.common.len() <= common {
            return;
        }
        if kind.is_ordered() {
            // The rows of the common values that are dropped belong in the histogram.
            let limits = Limits { buckets, max_buckets: buckets, common, max_common: common };
            stats = Distribution::from_planner(&stats, table.recorded_size().1.max(1.0)).shrink(&limits);
        }
        stats.common.truncate(common);
        form::set_values(&mut row, &kind, stats.common, stats.histogram);
        key.write(&row);
    }
}
