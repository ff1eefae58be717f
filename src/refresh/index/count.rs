//! Decides whether an index's count of its first column is a better figure than the planner's.

use serde::{Deserialize, Serialize};

/// The factor by which a sampled count may be off. A figure of ANALYZE that lies within it is left alone.
const SAMPLING_ERROR: f64 = 1.2;
/// The growth of an index, or the share of rows updated or deleted, that calls for a new sample.
const OUTDATED_SHARE: f64 = 0.1;
/// The growth after which a count says nothing any more.
const USELESS_GROWTH: f64 = 2.0;
/// ANALYZE's rule: more values than this share of the rows are taken to grow with the table.
const GROWING_SHARE: f64 = 0.1;

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Accuracy {
    Exact,
    Sampled,
    /// Of partitions that may share values: the count of the one that has most.
    AtLeast,
}

/// What tells whether an index has changed. For a partitioned one, the sums over its partitions.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct State {
    /// The file's number, which TRUNCATE and REINDEX change.
    pub file: u64,
    pub pages: u64,
    /// Rows updated or deleted. Inserts show in the pages, and at once, while counters lag.
    pub changes: f64,
}

/// The count of an index's first column.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Count {
    /// Without NULL, as the planner counts.
    pub values: f64,
    pub accuracy: Accuracy,
    pub taken_in: State,
}

impl Count {
    pub fn is_outdated(&self, now: &State, rows: f64) -> bool {
        self.growth(now, rows).is_none_or(|growth| growth > 1.0 + OUTDATED_SHARE)
    }

    /// The `n_distinct` to put in place of `believed`, if this count is the better figure.
    ///
    /// `listed` is the number of common values, which the planner takes to exist. In a million rows, a sampled
    /// 250,000 replaces a believed 5,000 with -0.25, and a sampled 5,300 leaves it.
    pub fn improve(&self, believed: f32, listed: usize, now: &State, rows: f64) -> Option<f32> {
        let error = if self.accuracy == Accuracy::Exact { 1.0 } else { SAMPLING_ERROR };
        let (least, most) = (self.values / error, self.values * error * self.growth(now, rows)?);
        let figure = if believed < 0.0 { -f64::from(believed) * rows } else { f64::from(believed) };
        let refuted = figure < least - 0.5 || (figure > most + 0.5 && self.accuracy != Accuracy::AtLeast);
        let values = self.values.max(listed as f64);
        let n_distinct = if values > rows * GROWING_SHARE && values <= rows * error {
            -(values / rows).min(1.0) as f32
        } else {
            values as f32
        };
        (refuted && self.values > 0.0 && n_distinct != believed).then_some(n_distinct)
    }

    /// The factor by which the index has grown since. None if the count may have changed in any way.
    fn growth(&self, now: &State, rows: f64) -> Option<f64> {
        let then = &self.taken_in;
        // Counters that went back were reset.
        let changes = if now.changes < then.changes { now.changes } else { now.changes - then.changes };
        let growth = now.pages as f64 / then.pages.max(1) as f64;
        (now.file == then.file && changes <= rows * OUTDATED_SHARE && growth <= USELESS_GROWTH)
            .then_some(growth.max(1.0))
    }
}

#[cfg(test)]
mod tests {
    use super::Accuracy::{AtLeast, Exact, Sampled};
    use super::*;

    const THEN: State = State { file: 1, pages: 1000, changes: 500.0 };
    const ROWS: f64 = 1e6;

    fn count(values: f64, accuracy: Accuracy) -> Count {
        Count { values, accuracy, taken_in: THEN }
    }

    #[test]
    fn a_count_replaces_only_a_figure_that_it_refutes() {
        let cases = [
            (250_000.0, Sampled, 5_000.0, Some(-0.25)),
            (50_000.0, Sampled, 5_000.0, Some(50_000.0)),
            (5_300.0, Sampled, 5_000.0, None),
            (5_300.0, Exact, 5_000.0, Some(5_300.0)),
            (5_000.0, Exact, 5_000.0, None),
            (500_000.0, Sampled, -1.0, Some(-0.5)),
            (500_000.0, AtLeast, -1.0, None),
            (500_000.0, AtLeast, 5_000.0, Some(-0.5)),
            (1_050_000.0, Sampled, 0.0, Some(-1.0)),
            // The row count is behind, so a share of it would be too few.
            (3_000_000.0, Sampled, 5_000.0, Some(3_000_000.0)),
            (4.0, Exact, 5_000.0, Some(10.0)),
            (0.0, Exact, 5_000.0, None),
        ];
        for (values, accuracy, believed, expected) in cases {
            assert_eq!(count(values, accuracy).improve(believed, 10, &THEN, ROWS), expected, "{values} {believed}");
        }
    }

    #[test]
    fn a_count_weakens_as_the_index_changes() {
        let count = count(50_000.0, Sampled);
        let cases = [
            (State { pages: 1050, ..THEN }, false, [true, true]),
            (State { changes: 0.0, ..THEN }, false, [true, true]),
            (State { pages: 1500, ..THEN }, true, [true, false]),
            (State { pages: 2500, ..THEN }, true, [false, false]),
            (State { changes: 200_000.0, ..THEN }, true, [false, false]),
            (State { file: 2, ..THEN }, true, [false, false]),
        ];
        for (now, outdated, replaces) in cases {
            assert_eq!(count.is_outdated(&now, ROWS), outdated, "{now:?}");
            assert_eq!([900.0, 75_000.0].map(|figure| count.improve(figure, 0, &now, ROWS).is_some()), replaces);
        }
    }
}
