//! A table's options for the sample and for the size of its statistics.
//!
//! ANALYZE has one number for all three. It gets the largest that an option asks for, and what it then makes too
//! large is cut down afterwards.

use crate::pg::statistic::{self, Key, Statistic};
use crate::pg::{Oid, Relation, analyze, guc};
use crate::publish::{self, slots};
use crate::stats::{Distribution, Limits};
use crate::store::options::Options;

pub const ROWS_PER_BUCKET: u64 = 300;
const LARGEST_TARGET: i32 = 10_000;

pub struct StatisticsTarget {
    /// For `default_statistics_target`.
    pub target: i32,
    buckets: i32,
    common: i32,
}

impl StatisticsTarget {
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
        let usual = analyzed.filter(|&(relation, column)| analyze::own_target(relation, column).is_none());
        let keys =
            usual.flat_map(|(relation, column)| [false, true].map(|inherited| Key::new(relation, column, inherited)));
        publish::write(table, keys.filter_map(|key| Some((key, Some(self.cut(key, table)?)))));
    }

    fn cut(&self, key: Key, table: &Relation) -> Option<Statistic> {
        let mut row = key.read()?;
        let slots = [statistic::COMMON_VALUES, statistic::HISTOGRAM].map(|which| row.slot(which));
        let kind = slots.into_iter().flatten().find_map(|slot| Some(slot.values.first()?.kind().clone()))?;
        let (buckets, common) = (self.buckets as usize, self.common as usize);
        let mut stats = slots::read(&row, &kind);
        if stats.histogram.len() <= buckets + 1 && stats.common.len() <= common {
            return None;
        }
        if kind.is_ordered() {
            // The rows of the common values that are dropped belong in the histogram.
            let limits = Limits { buckets, max_buckets: buckets, common, max_common: common };
            stats = Distribution::from_planner(&stats, table.recorded_size().1.max(1.0)).shrink(&limits);
        }
        stats.common.truncate(common);
        slots::set_values(&mut row, &kind, stats.common, stats.histogram);
        Some(row)
    }
}
