//! Assessing the tables that commits have marked, most urgent first, in slices between jobs.

use super::assessor::Assessor;
use crate::assess::screen;
use crate::pg::clock::{cpu_seconds, now};
use crate::pg::{Oid, catalog};
use crate::schedule::{databases, due, watch};
use crate::store::tables;

/// The tables that one slice looks at.
const MOST: usize = 500;
/// The seconds that it takes to screen a table, at most.
const SCREENING: f64 = 1e-4;

/// Works for about `slice` CPU seconds, and on one table at least. Returns whether tables may be left.
pub fn assess(database: Oid, slice: f64, assessor: &mut Assessor) -> bool {
    let (start, wanted) = (cpu_seconds(), watch::wanted(database, MOST));
    let mut written: Vec<Oid> = wanted.iter().filter(|it| it.is_first_write).map(|it| it.table).collect();
    written.truncate((slice / SCREENING) as usize);
    if !written.is_empty() {
        assessor.transaction("look at changed tables", || screen_out(database, &written));
    }
    for it in wanted.iter().filter(|it| watch::take(database, it.table)) {
        assessor.assess_with_parents(it.table);
        if cpu_seconds() - start > slice {
            return true;
        }
    }
    wanted.len() == MOST
}

/// Settles the tables whose changes are too few to matter, without opening them.
fn screen_out(database: Oid, written: &[Oid]) {
    let now = now();
    let next_sweep = databases::next_sweep_by(now);
    for summary in tables::summaries(Some(written)) {
        let Some((facts, rules)) = screen::facts(&summary) else { continue };
        if facts.changes > 0.0 && !due::decide(&facts, &rules, next_sweep).is_any() {
            let quiet_changes = facts.quiet_changes(&rules, now, next_sweep);
            watch::screened(database, summary.table, facts.changes as i64, quiet_changes as i64);
            catalog::ancestors(summary.table)
                .into_iter()
                .for_each(|it| super::assessor::assess_later(database, it, now));
        }
    }
}
