//! Samples a table: merges its new rows into the statistics that can take them, and computes the others anew.

use super::acquire::Subject;
use super::budget::Budget;
use super::cache::{self, Attempt};
use super::policy::{Pace, Staleness, Unfinished};
use super::staleness::{Baseline, Check, Origin, Sample};
use crate::collect::reader::Reader;
use crate::pg::{Relation, Timestamp, clock};
use crate::publish::Overlay;
use crate::publish::overlay::SIZE;
use crate::refresh::partial::{Draft, Saved};
use crate::store::cache::{Kind, get_with_tail, version};

/// Takes and stores a sample of these columns, if one is due and can be had.
pub fn sample(table: &Relation, check: &Check, stale: &[(i16, Staleness)]) -> Option<()> {
    let (oid, file, position) = (table.oid(), table.file().to_u32(), check.counts.position);
    if !is_due(table, check, stale) {
        check.decline(stale);
        return None;
    }
    let budget = Budget::of(table, position.pages.into(), &Vec::from_iter(stale.iter().map(|(column, _)| *column)))?;
    let (started, time_limit) = (clock::now(), budget.time_limit);
    let attempt = Attempt { file, position, unfinished: Unfinished { at: started, time_limit } };
    let allows =
        |last: &Attempt| last.file != file || last.unfinished.allows(&check.since(last.position), time_limit, started);
    let is_shared = !table.is_temporary() && !table.may_be_written_by_us();
    if !cache::begin(oid, attempt, is_shared, allows) {
        check.decline(stale);
        return None;
    }
    // Another backend may have finished one since the check.
    if is_shared && version(oid) != check.baseline.version {
        cache::end(oid, is_shared);
        return None;
    }
    let (sample, saved) = budget.spend(table, |reader| {
        let subject = Subject { table, inherited: false, heaps: std::slice::from_ref(table), columns: &budget.columns };
        let (overlay, saved) = read(reader, &subject, start(table, &check.baseline), stale)?;
        let before = check.baseline.sample.as_ref().map_or(0.0, |sample| sample.origin.pace.covered);
        let covered = (before + check.drift(SIZE).changes()).min(overlay.size().map_or(0.0, |size| size.rows));
        let origin = Origin {
            base: check.baseline.published.made_at,
            file,
            position,
            pace: Pace { at: clock::now(), took: clock::now() - started, covered },
            reason: stale.iter().map(|(_, how)| *how).max().unwrap_or(Staleness::NewRows),
            pages_read: reader.snapshot.pages_read(),
            rows_in_progress: reader.snapshot.rows_in_progress.get(),
        };
        Some((Sample { origin, overlay: overlay.into(), scope: subject.scope(reader) }, saved))
    })?;
    cache::store(oid, sample, &saved);
    cache::end(oid, is_shared);
    Some(())
}

/// Whether the last sample is far enough behind, in changes or in time, for these columns to be read again.
fn is_due(table: &Relation, check: &Check, stale: &[(i16, Staleness)]) -> bool {
    let (Some(last), baseline) = (cache::last(table.oid()), &check.baseline) else { return true };
    let is_same_job = last.pace.at >= Timestamp::transaction_start().seconds();
    // A loop that rolls back in each round would read the table in each round.
    let is_retried = is_same_job
        && baseline.sample.is_none()
        && (last.base, last.file) == (baseline.published.made_at, table.file().to_u32())
        && table.may_be_written_by_us();
    stale.iter().any(|&(column, how)| {
        let (pace, since) = match () {
            _ if baseline.sample.is_some() && baseline.overlay().position(column).is_some() => {
                (last.pace, check.drift(column))
            }
            _ if is_retried => (last.pace, check.since(last.position)),
            _ if how == Staleness::Missing => return true,
            _ => (Pace { covered: 0.0, ..last.pace }, check.drift(column)),
        };
        pace.allows(&since, is_same_job, clock::now())
    })
}

/// The last sample, or else the last refresh, or else the catalogs alone.
fn start(table: &Relation, baseline: &Baseline) -> (Overlay, Saved) {
    let sampled =
        baseline.sample.as_ref().and_then(|it| Some((Overlay::clone(&it.overlay), cache::saved(table.oid(), it)?)));
    let refreshed = || {
        let (overlay, saved) = get_with_tail::<Overlay, Saved>(table.oid(), Kind::Statistics)?;
        Some((overlay.checked(table)?, saved))
    };
    sampled.or_else(refreshed).unwrap_or_else(|| (Overlay::empty(table), Saved::default()))
}

fn read(
    reader: &Reader,
    subject: &Subject,
    start: (Overlay, Saved),
    stale: &[(i16, Staleness)],
) -> Option<(Overlay, Saved)> {
    let mut draft = Draft::resume(subject.table, reader, subject.columns, start)?;
    let is_outdated = |column: i16| stale.iter().any(|it| it.0 == column && it.1 != Staleness::NewRows);
    let (anew, merged): (Vec<i16>, Vec<i16>) =
        subject.columns.iter().partition(|column| is_outdated(**column) || !draft.can_merge(**column));
    let resamples = !anew.is_empty() || is_outdated(SIZE);
    if !merged.is_empty() || !resamples {
        draft.merge_new_rows(&merged);
    }
    if resamples {
        draft.replace(Subject { columns: &anew, ..*subject }.sample(reader)?);
    }
    Some(draft.finish())
}
