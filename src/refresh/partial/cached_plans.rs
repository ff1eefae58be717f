//! When a refresh in shared memory has cached plans made again: only once an estimate has moved enough to change one.

use serde::{Deserialize, Serialize};

use super::column::Column;
use crate::pg::statistic::{Key, Tuple};
use crate::publish::{Overlay, slots};
use crate::stats::Distribution;

/// A range must move by this many rows. A table that keeps growing at one end would always have such a range, so the
/// number grows tenfold each time that plans are made again.
const RANGE_ROWS: f64 = 100.0;
/// The same for the rows of the whole table, as a factor.
const RESIZED: f64 = 2.0;

/// What the oldest cached plans of a table may have been made with, where that is not what the catalogs say.
#[derive(Default, Serialize, Deserialize)]
pub struct CachedPlans {
    rows: Option<f64>,
    statistics: Vec<(Key, Tuple)>,
    invalidations: i32,
    /// Whether anything was published since.
    pub are_behind: bool,
}

impl CachedPlans {
    /// Whether the table's size, or one of the columns that were just published, is far from what plans assume.
    pub fn would_change(&self, moved: &[&Column], overlay: &Overlay, recorded_rows: f64, rows: f64) -> bool {
        let planned_rows = self.rows.unwrap_or(recorded_rows).max(1.0);
        let range_rows = (RANGE_ROWS * 10f64.powi(self.invalidations)).min(planned_rows / 10.0).max(RANGE_ROWS);
        let is_far = |column: &&Column| {
            let planned = self.statistics.iter().find(|(key, _)| *key == column.key).map(|(_, tuple)| tuple.deform());
            let [then, now] = [(planned.or_else(|| column.key.read()), planned_rows), (overlay.read(column.key), rows)]
                .map(|(row, rows)| {
                    Distribution::from_planner(&slots::read(&row.unwrap_or_default(), &column.kind), rows)
                });
            // A parent's statistics serve joins and grouping. Its scans are estimated from its children's.
            let in_detail = column.in_detail().filter(|_| !column.key.inherited);
            now.values_differ_from(&then) || in_detail.is_some_and(|now| now.ranges_differ_from(&then, range_rows))
        };
        crate::stats::q_error(planned_rows, rows) > RESIZED && (planned_rows - rows).abs() > RANGE_ROWS
            || moved.iter().any(is_far)
    }

    /// Notes that they are all made again.
    pub fn renew(&mut self, columns: &[Column], overlay: &Overlay, rows: f64) {
        let statistics =
            columns.iter().filter_map(|column| Some((column.key, overlay.tuple(column.key)?.clone()))).collect();
        *self =
            Self { rows: Some(rows), statistics, invalidations: (self.invalidations + 1).min(20), are_behind: false };
    }
}
