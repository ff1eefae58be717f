//! Dynamic sampling: a planner reads a few pages itself, where statistics are missing or badly stale.
//!
//! `belief` says how far a table has moved on, `policy` whether that calls for a sample, `read` takes it, and `kept`
//! holds it for later statements. docs/design/planning.md has more.

mod belief;
mod judged;
mod kept;
mod parent;
mod policy;
mod read;

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::rc::Rc;
use std::sync::atomic::Ordering::Relaxed;

pub use kept::CLAIMS;
pub use parent::statistics as parent_statistics;

use super::{INVALIDATIONS, bounded, explain, growth, is_left_alone};
use crate::pg::planner::{Asked, Planned};
use crate::pg::scan::Heap;
use crate::pg::{self, Global, Oid, Relation, Timestamp, counters, xact};
use crate::planning::benefits::{self, Means};
use crate::publish::overlay::SIZE;
use crate::publish::planner::bit;
use crate::schedule::watch::BULK_COMMITS;
use crate::stats::q_error;
use crate::store::cache;
use crate::{publish, settings};
use belief::{Belief, Present};
use judged::Judged;
use policy::Staleness;

const SLOTS: usize = 256;
/// The beliefs that a backend keeps hold at most this in statistics.
const MOST_BYTES: usize = 8 << 20;
/// This transaction may change this many rows of a table before its staleness is judged again.
const UNJUDGED_ROWS: i64 = 10;

/// What costs a query next to nothing to know. While none of it moves, a table is as stale as it was.
#[derive(Clone, Copy, PartialEq)]
struct Signs {
    table: Oid,
    pages: u32,
    version: u64,
    /// The bulk commits and the seconds, added up. Small commits show only in the counters.
    news: u64,
    uncommitted: i64,
}

/// The tables that need nothing, each in the slot of its OID.
static FRESH: Global<[Cell<Option<Signs>>; SLOTS]> = Global::new([const { Cell::new(None) }; SLOTS]);
static JUDGED: Global<RefCell<BTreeMap<u32, Rc<Judged>>>> = Global::new(RefCell::new(BTreeMap::new()));
static BYTES: Global<Cell<usize>> = Global::new(Cell::new(0));

#[inline]
fn slot(table: Oid) -> &'static Cell<Option<Signs>> {
    &FRESH[table.to_u32() as usize % SLOTS]
}

#[inline]
fn is_on() -> bool {
    pg::guc::is_on(&settings::DYNAMIC_SAMPLING) && !pg::internal()
}

pub(super) fn forget(table: Option<Oid>) {
    match table {
        Some(table) => {
            slot(table).set(None);
            JUDGED.borrow_mut().remove(&table.to_u32());
        }
        None => {
            FRESH.iter().for_each(|slot| slot.set(None));
            JUDGED.borrow_mut().clear();
        }
    }
}

impl Signs {
    #[inline]
    fn of(planned: &Planned) -> Self {
        let (table, seconds) = (planned.oid, Timestamp::statement_start().0 as u64 >> 20);
        let uncommitted = if xact::has_id() { coarse(counters::uncommitted_in(table) / UNJUDGED_ROWS) } else { 0 };
        let news = BULK_COMMITS.at(table.to_u32()).load(Relaxed) + seconds;
        Self { table, pages: planned.pages(), version: cache::version(table), news, uncommitted }
    }
}

/// Without all but its four highest bits, since a long job need not be judged as often as a short one.
fn coarse(number: i64) -> i64 {
    let dropped = (i64::BITS - number.leading_zeros()).saturating_sub(4);
    number >> dropped << dropped
}

/// Samples the table if its statistics call for it, and gives the planner whatever sample there is.
#[inline]
pub fn consider(planned: &Planned) {
    if is_on() && !planned.inherited {
        let signs = Signs::of(planned);
        if slot(planned.oid).get() != Some(signs) {
            consider_closely(planned, signs);
        }
    }
}

#[inline(never)]
fn consider_closely(planned: &Planned, signs: Signs) {
    if pg::utility::is_altering() || !planned.is_queried() {
        return;
    }
    let is_rolled_back = |it: &Rc<Judged>| it.belief.sample.as_ref().is_some_and(kept::Sample::is_rolled_back);
    let known = JUDGED.borrow().get(&planned.oid.to_u32()).filter(|it| !is_rolled_back(it)).cloned();
    match known {
        // Finding the query's columns would cost more than all the rest, so they wait until the planner asks for one.
        Some(known) if known.signs == signs && known.lacking() & bit(SIZE) == 0 && known.serves(planned) => {
            let is_lookup = !known.stale.is_empty() && planned.is_unique_lookup();
            hand_over(planned, &known, known.rows, if is_lookup { 0 } else { known.lacking() }, false);
            if is_lookup {
                growth::raise_size(planned);
            }
        }
        // A lookup by unique key needs no statistics, and so does not even pay for judging them.
        None if planned.is_unique_lookup() && !is_repeated(planned.oid) => growth::raise_size(planned),
        known => _ = consider_anew(planned, signs, known),
    }
}

#[cold]
fn consider_anew(planned: &Planned, signs: Signs, known: Option<Rc<Judged>>) -> Option<()> {
    let judged = match known {
        Some(known) if known.signs == signs => known,
        known => {
            let belief = known.filter(|known| known.signs.version == signs.version).map(|known| known.belief.clone());
            judge(&planned.table(), signs, belief)?
        }
    };
    let is_lookup = !judged.stale.is_empty() && planned.is_unique_lookup();
    let (judged, is_new) = if is_lookup { (judged, false) } else { sample_if_due(planned, judged)? };
    if judged.serves(planned) {
        judged.rows.inspect(|rows| growth::note_planned(planned.oid, *rows));
        hand_over(planned, &judged, judged.rows, 0, is_new);
    }
    if is_lookup {
        growth::raise_size(planned);
    }
    Some(())
}

/// For a column that the sample lacks. The planner has used the table's size by now, so that stays.
#[cold]
pub fn consider_late(table: &Asked) -> Option<()> {
    let (planned, judged) = (table.planned()?, JUDGED.borrow().get(&table.oid.to_u32()).cloned()?);
    let before = judged.belief.clone();
    let (judged, is_new) = sample_if_due(&planned, judged)?;
    if !Rc::ptr_eq(&before, &judged.belief) {
        hand_over(&planned, &judged, None, 0, is_new);
    }
    Some(())
}

/// Returns what holds afterwards, and whether this backend has read the table.
fn sample_if_due(planned: &Planned, judged: Rc<Judged>) -> Option<(Rc<Judged>, bool)> {
    let used = if judged.lacking() == 0 { Vec::new() } else { planned.used_columns() };
    let is_used = |(column, _): &(i16, Staleness)| *column == SIZE || used.contains(column);
    let stale: Vec<_> = judged.stale.iter().copied().filter(is_used).collect();
    if stale.iter().all(|(column, _)| judged.is_declined(*column)) {
        return Some((judged, false));
    }
    let table = planned.table();
    if !read::is_due(&table, &judged.belief, &judged.present, &stale) {
        judged.decline(&stale);
        return Some((judged, false));
    }
    match benefits::timed(planned.oid, || read::sample(&table, &judged.belief, &judged.present, &stale)) {
        Some(taken) => {
            let again = judge(&table, Signs { version: cache::version(planned.oid), ..judged.signs }, None)?;
            Some((again, matches!(taken, read::Taken::Here)))
        }
        None => Some((judged, false)),
    }
}

#[inline]
fn hand_over(planned: &Planned, judged: &Judged, rows: Option<f64>, lacking: u64, is_new: bool) {
    let Some(sample) = &judged.belief.sample else { return };
    if rows.is_some_and(|rows| q_error(rows, planned.tuples()) >= benefits::CORRECTED) {
        benefits::note(planned.oid, Means::DynamicSampling);
    }
    publish::planner::supersede(planned, &sample.overlay, rows, lacking);
    explain::note(|| {
        let kept::Origin { reason, pages_read, pace, .. } = sample.origin;
        let (what, name, took) =
            (if is_new { "sampled" } else { "reused its sample of" }, planned.table().name(), pace.took * 1e3);
        format!("{what} \"{name}\", because {}: {pages_read} pages in {took:.1} ms", reason.text())
    });
}

/// Whether this backend has looked rows of the table up so often that judging it once is cheaper than passing it over.
fn is_repeated(table: Oid) -> bool {
    static LOOKUPS: Global<[Cell<u8>; SLOTS]> = Global::new([const { Cell::new(0) }; SLOTS]);
    let lookups = &LOOKUPS[table.to_u32() as usize % SLOTS];
    lookups.replace(lookups.get().wrapping_add(1) % 32) == 31
}

/// None for a table that is not to be sampled.
fn judge(table: &Relation, signs: Signs, belief: Option<Rc<Belief>>) -> Option<Rc<Judged>> {
    let (oid, before) = (table.oid(), INVALIDATIONS.get());
    let judged = (Heap::holds(table) && !is_left_alone(oid)).then(|| {
        let belief = belief.unwrap_or_else(|| {
            let belief = Belief::of(table);
            BYTES.set(BYTES.get() + belief.published.bytes() + belief.overlay().bytes());
            Rc::new(belief)
        });
        Rc::new(Judged::new(signs, belief, Present::of(table)))
    });
    if BYTES.get() > MOST_BYTES {
        JUDGED.borrow_mut().clear();
        BYTES.set(0);
    }
    if INVALIDATIONS.get() == before {
        slot(oid)
            .set(judged.as_ref().is_none_or(|it| it.stale.is_empty() && it.belief.sample.is_none()).then_some(signs));
        judged.iter().for_each(|judged| _ = bounded(&mut JUDGED.borrow_mut()).insert(oid.to_u32(), judged.clone()));
    }
    judged
}
