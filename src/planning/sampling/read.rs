//! Takes a sample for the planner, by the path that the workers' refreshes take.

use std::cell::Cell;
use std::rc::Rc;

use super::belief::{Belief, Present};
use super::kept::{self, Claim, Origin, Sample};
use super::policy::{Pace, Staleness};
use crate::collect::reader::{Effort, Reader};
use crate::pg::{self, Global, Oid, Relation, Timestamp, clock, query, xact};
use crate::publish::Overlay;
use crate::publish::overlay::SIZE;
use crate::refresh::partial::{self, Request, Saved};
use crate::settings::DYNAMIC_SAMPLING_PAGES;
use crate::store::cache::{self, Kind};

/// One call of the planner reads at most as many pages as this many tables may take. Later statements read the rest.
const TABLES: u64 = 10;
/// What a sample costs beside its pages, in pages.
const OVERHEAD: u64 = 10;

/// Seconds for which a table is left alone after its sample has failed.
const AFTER_FAILURE: f64 = 10.0;

static FAILED: Global<Cell<(Oid, f64)>> = Global::new(Cell::new((Oid::INVALID, 0.0)));
/// A call of the planner, and the pages that it has read.
static SPENT: Global<Cell<(u64, u64)>> = Global::new(Cell::new((0, 0)));

/// Reads in a subtransaction, so that no error becomes the statement's. None if it could not, or may not now.
pub fn within_bounds<T>(table: &Relation, read: impl FnOnce(&Reader) -> Option<T>) -> Option<T> {
    let (call, pages) = (query::planner_calls(), DYNAMIC_SAMPLING_PAGES.get() as u64);
    let spent = if SPENT.get().0 == call { SPENT.get().1 } else { 0 };
    let (failed, at) = FAILED.get();
    if failed == table.oid() && (at..at + AFTER_FAILURE).contains(&clock::now()) {
        return None;
    }
    if spent + pages > TABLES * pages || !xact::may_attempt_briefly() {
        return None;
    }
    let counted = |reader: &Reader| {
        let result = read(reader);
        SPENT.set((call, spent + reader.snapshot.pages_read() + OVERHEAD));
        result
    };
    let result = xact::attempt_briefly(|| table.as_owner(|| Reader::run(Effort::planning(pages), counted)));
    let fail = |error: &pg::Caught| {
        FAILED.set((table.oid(), clock::now()));
        error.report("sample a table while planning");
    };
    result.inspect_err(fail).ok()?
}

/// Whether the last sample is far enough behind, in changes or in time, for these columns to be read again.
pub fn is_due(table: &Relation, belief: &Belief, present: &Present, stale: &[(i16, Staleness)]) -> bool {
    let Some(last) = kept::last(table.oid()) else { return true };
    let is_same_job = last.pace.at >= Timestamp::transaction_start().seconds();
    stale.iter().any(|&(column, how)| {
        let is_covered = belief.sample.is_some() && belief.overlay().position(column).is_some();
        // A loop that rolls back in each round would read the table in each round.
        let is_retried = is_same_job && belief.sample.is_none() && last.base == belief.published.made_at;
        let (pace, since) = match (is_covered, is_retried && table.may_be_written_by_us()) {
            (true, _) => (last.pace, belief.drift(column, present)),
            (_, true) if last.file == table.file().to_u32() => {
                (last.pace, present.since(last.position, belief.rows_per_page(present)))
            }
            _ if how == Staleness::Missing => return true,
            _ => (Pace { covered: 0.0, ..last.pace }, belief.drift(column, present)),
        };
        pace.allows(&since, is_same_job, clock::now())
    })
}

pub enum Taken {
    Here,
    /// Or it is about to be.
    Elsewhere,
}

/// None if none can be had.
pub fn sample(table: &Relation, belief: &Belief, present: &Present, stale: &[(i16, Staleness)]) -> Option<Taken> {
    let (oid, is_shared) = (table.oid(), !table.is_temporary() && !table.may_be_written_by_us());
    let version = cache::version(oid);
    let claim = is_shared.then(|| Claim::take(oid));
    if matches!(claim, Some(None)) || cache::version(oid) != version {
        return Some(Taken::Elsewhere);
    }
    let columns = |anew: bool| {
        let chosen = stale.iter().filter(|(column, how)| *column != SIZE && anew == (*how != Staleness::NewRows));
        chosen.map(|(column, _)| *column).collect::<Vec<_>>()
    };
    let counts_anew = stale.iter().any(|(column, how)| *column == SIZE && *how != Staleness::NewRows);
    let request = Request::Planning { appended: &columns(false), whole: &columns(true), counts_anew };
    let started = clock::now();
    let read = within_bounds(table, |reader| {
        let (overlay, saved) = partial::for_planner(table, &request, reader, start(table, belief))?;
        Some((overlay, saved, reader.snapshot.pages_read(), reader.snapshot.latest_own_xid()))
    });
    let (overlay, saved, pages_read, xid) = read?;
    let before = belief.sample.as_ref().map_or(0.0, |sample| sample.origin.pace.covered);
    let covered = (before + belief.drift(SIZE, present).changes()).min(overlay.size().map_or(0.0, |size| size.rows));
    let pace = Pace { at: clock::now(), took: clock::now() - started, covered };
    let reason = stale.iter().map(|(_, how)| *how).max().unwrap_or(Staleness::NewRows);
    let origin = Origin {
        base: belief.published.made_at,
        file: table.file().to_u32(),
        position: present.position,
        pace,
        reason,
        pages_read,
    };
    if !(is_shared && kept::share(oid, origin, &overlay, &saved)) {
        kept::keep(table, Sample { origin, overlay: Rc::new(overlay), own: Some(xid.filter(|_| !is_shared)) }, &saved);
    }
    Some(Taken::Here)
}

/// The last sample, or else the last refresh, or else the catalogs alone.
fn start(table: &Relation, belief: &Belief) -> (Overlay, Saved) {
    let sampled = belief.sample.as_ref().and_then(|it| Some((Overlay::clone(&it.overlay), it.saved(table.oid())?)));
    let refreshed = || {
        let (overlay, saved) = cache::get_with_tail::<Overlay, Saved>(table.oid(), Kind::Statistics)?;
        Some((overlay.checked(table)?, saved))
    };
    sampled.or_else(refreshed).unwrap_or_else(|| (Overlay::empty(table), Saved::default()))
}
