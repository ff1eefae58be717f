//! Whether a scan's rows are far from its estimate.

use super::policy::q_error;
use crate::settings::{FEEDBACK_MIN_ROWS, FEEDBACK_Q_ERROR};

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
    pub fn ceiling(self) -> i64 {
        ((self.most * FEEDBACK_Q_ERROR.get()).min(1e18) as i64 + 1).max(FEEDBACK_MIN_ROWS.get().into())
    }

    #[inline]
    pub fn judge(self, actual: f64, extent: Extent) -> Option<Miss> {
        let estimated = match extent {
            _ if actual > self.most => self.most,
            Extent::Whole if actual < self.least => self.least,
            _ => return None,
        };
        let matters = estimated.max(actual) >= FEEDBACK_MIN_ROWS.get().into();
        (matters && q_error(estimated, actual) > FEEDBACK_Q_ERROR.get()).then_some(Miss { estimated, actual, extent })
    }
}

impl Miss {
    pub fn gap(&self) -> f64 {
        (self.estimated - self.actual).abs()
    }
}
