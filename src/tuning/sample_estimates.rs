//! Corrects the estimates of scans, subqueries, joins and groups from samples of rows.

use super::strategy::Strategy;
use crate::estimates::{groups, joins, scans, subqueries};
use crate::pg::planner::estimates::{Grouping, Join, Scan, Subquery};
use crate::pg::{guc, xact};
use crate::settings::{PLANNER, SAMPLE_ESTIMATES};
use crate::statements::account;

pub struct SampleEstimates;

impl Strategy for SampleEstimates {
    #[inline]
    fn least_cost(&self) -> f64 {
        if guc::is_on(&SAMPLE_ESTIMATES) && PLANNER.get() { account::least_estimate() } else { f64::INFINITY }
    }

    fn scan(&self, scan: &Scan) -> bool {
        xact::may_attempt() && scans::correct(scan)
    }

    fn subquery(&self, subquery: &Subquery) -> Option<f64> {
        xact::may_attempt().then(|| subqueries::estimate(subquery))?
    }

    fn join(&self, join: &Join) -> Option<f64> {
        xact::may_attempt().then(|| joins::estimate(join))?
    }

    fn groups(&self, scan: &Scan, grouping: &Grouping) -> Option<f64> {
        xact::may_attempt().then(|| groups::estimate(scan, grouping))?
    }
}
