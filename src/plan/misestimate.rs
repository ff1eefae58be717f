//! Whether a scan's rows are far from its estimate.

use crate::stats::q_error;

/// The cost of a whole scan from which it matters where a LIMIT stops it.
pub const LONG_SCAN: f64 = 500.0;
/// The least factor for a stretch of a scan, where rows cluster by chance and by nature.
const STRETCH_Q_ERROR: f64 = 10.0;

/// A scan is misestimated if it is off by more than this factor, and its estimate or result reaches these rows.
#[derive(Clone, Copy)]
pub struct Tolerance {
    pub q_error: f64,
    pub min_rows: i32,
}

/// The planner's estimate. In a parallel plan it may be known only within bounds.
#[derive(Clone, Copy)]
pub struct Estimate {
    pub least: f64,
    pub most: f64,
}

/// How much of a scan was counted. All but the whole give a lower bound, which can only prove an underestimate.
#[derive(Clone, Copy, PartialEq)]
pub enum Extent {
    Whole,
    CutShort,
    /// The scan is still running.
    SoFar,
    /// A LIMIT stopped it, but far later than planned. The estimate is for the stretch that it walked.
    Stretch,
}

#[derive(Clone, Copy)]
pub struct Miss {
    pub estimated: f64,
    pub actual: f64,
    pub extent: Extent,
}

impl From<f64> for Estimate {
    fn from(rows: f64) -> Self {
        Self { least: rows, most: rows }
    }
}

impl Estimate {
    /// The fewest rows that make this an underestimate.
    #[inline]
    pub fn ceiling(self, tolerance: Tolerance) -> i64 {
        ((self.most * tolerance.q_error).min(1e18) as i64 + 1).max(tolerance.min_rows.into())
    }

    #[inline]
    pub fn judge(self, actual: f64, extent: Extent, tolerance: Tolerance) -> Option<Miss> {
        let estimated = match extent {
            _ if actual > self.most => self.most,
            Extent::Whole if actual < self.least => self.least,
            _ => return None,
        };
        let matters = estimated.max(actual) >= tolerance.min_rows.into();
        (matters && q_error(estimated, actual) > tolerance.q_error).then_some(Miss { estimated, actual, extent })
    }

    /// For a scan that stopped after looking at some of the table's rows. One with index conditions has fewer than
    /// `table_rows` to look at, and so should have found even more.
    pub fn judge_stretch(self, found: f64, looked_at: f64, table_rows: f64, tolerance: Tolerance) -> Option<Miss> {
        let estimated = (self.least * looked_at / table_rows.max(looked_at)).round();
        let is_far = estimated > found.max(1.0) * tolerance.q_error.max(STRETCH_Q_ERROR);
        let miss = Miss { estimated, actual: found, extent: Extent::Stretch };
        (is_far && estimated >= tolerance.min_rows.into()).then_some(miss)
    }
}

impl Miss {
    pub fn gap(&self) -> f64 {
        (self.estimated - self.actual).abs()
    }
}
