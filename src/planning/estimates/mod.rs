//! Corrects the planner's estimates where a sample of the tables' rows contradicts them. See docs/design/planning.md.

mod draw;
mod groups;
mod joins;
mod loaded;
mod lookups;
mod sample;
mod scans;
mod shelf;
mod source;

pub use shelf::SAMPLES;

use crate::pg::planner::estimates::{Estimator, Grouping, Join, Scan};
use crate::pg::xact::may_attempt;
use crate::pg::{self, Oid};
use crate::planning::benefits::timed;
use crate::settings::{PLANNER, SAMPLE_ESTIMATES};

pub struct FromSamples;

impl Estimator for FromSamples {
    const LEAST_SCAN_COST: f64 = 150.0;
    const LEAST_JOIN_COST: f64 = 80.0;

    #[inline]
    fn is_on() -> bool {
        crate::pg::guc::is_on(&SAMPLE_ESTIMATES) && PLANNER.get() && !pg::internal()
    }

    fn scan(scan: &Scan) -> bool {
        scan.may_be_misjudged() && may_attempt() && timed(scan.table.oid(), || scans::correct(scan))
    }

    #[inline]
    fn has_sample(table: Oid) -> bool {
        shelf::has(table)
    }

    fn lookup(scan: &Scan, columns: &[i16]) -> bool {
        lookups::correct(scan, columns).is_some()
    }

    fn groups(scan: &Scan, grouping: &Grouping) -> Option<f64> {
        may_attempt().then(|| timed(scan.table.oid(), || groups::estimate(scan, grouping)))?
    }

    fn join(join: &Join) -> Option<f64> {
        may_attempt().then(|| joins::estimate(join))?
    }
}
