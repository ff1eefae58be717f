//! What this backend hands its planner beside the catalogs: copies of overlays and of locked sizes.
//!
//! A copy lasts until its table is invalidated, or its version in shared memory moves. Each table has a [`Summary`] of
//! one cache line, and most statements read nothing else.

use std::cell::Cell;
use std::rc::Rc;

use super::overlay::Size;
use super::{Overlay, locked_size};
use crate::document::Sizes;
use crate::pg::planner::{self, Planned};
use crate::pg::statistic::{Key, Tuple};
use crate::pg::{Global, Oid, Relation, extension};
use crate::store::cache;
use crate::store::local::{Cached, TableCache};

/// By OID. A table takes its slot from any other.
static SUMMARIES: Global<[Cell<Summary>; 256]> = Global::new([const { Cell::new(Summary::NONE) }; _]);
static COPIES: Global<TableCache<Copies>> = Global::new(TableCache::new());

#[derive(Clone, Copy)]
#[repr(align(64))]
struct Summary {
    table: Oid,
    version: u64,
    /// The overlay's, if `has_size`.
    size: Size,
    has_size: bool,
    /// The [`bit`]s of the columns whose row of `pg_statistic` may be replaced.
    columns: u64,
    /// Whether there is more to the table than this says: a lock or a sample.
    is_incomplete: bool,
    /// When dynamic sampling last found that the table needs nothing.
    fresh_at: Option<Activity>,
    /// Counts the lookups by unique key for which it has not checked that.
    lookups: u8,
}

const _: () = assert!(size_of::<Summary>() == 64);

/// The signs of a table's changes that cost a statement next to nothing to read.
#[derive(Clone, Copy, PartialEq)]
pub struct Activity {
    pub pages: u32,
    /// The bulk commits and the seconds, added up, since small commits show only in the server's counters.
    pub ticks: u32,
    /// Moves with the rows that this transaction has written.
    pub uncommitted: u32,
}

impl Summary {
    const NONE: Self = Self {
        table: Oid::INVALID,
        version: 0,
        size: Size { pages: 0, rows: 0.0 },
        has_size: false,
        columns: 0,
        is_incomplete: false,
        fresh_at: None,
        lookups: 0,
    };
}

#[derive(Clone, Default)]
struct Copies {
    /// None once they must be read again. The planner that is at work may go on using them.
    version: Option<u64>,
    locked: Option<Rc<Sizes>>,
    /// The table's own, and its inherited one.
    overlays: [Option<Rc<Overlay>>; 2],
    /// For the statement that is being planned: a dynamic sample, and the [`bit`]s of the stale columns that it lacks.
    sample: Option<(Rc<Overlay>, u64)>,
}

impl Cached for Copies {
    fn bytes(&self) -> usize {
        self.overlays.iter().flatten().map(|overlay| overlay.bytes()).sum()
    }

    fn invalidate(&mut self) {
        self.version = None;
    }
}

#[inline]
fn slot(table: Oid) -> &'static Cell<Summary> {
    &SUMMARIES[table.to_u32() as usize % SUMMARIES.len()]
}

#[inline]
fn summary(table: Oid) -> Option<Summary> {
    Some(slot(table).get()).filter(|summary| summary.table == table)
}

/// In a set of columns, where some share a place.
#[inline]
pub fn bit(column: i16) -> u64 {
    1 << (column & 63)
}

/// One relation was invalidated, or with `None` all.
pub fn forget(table: Option<Oid>) {
    COPIES.invalidate(table);
    table.map_or(&SUMMARIES[..], |table| std::slice::from_ref(slot(table))).iter().for_each(|it| it.set(Summary::NONE));
}

/// Brings the table's copies up to date, and gives the planner its size: a locked one, or else if `fresh` an overlay's.
#[inline]
pub fn set_size(planned: &Planned, fresh: bool) {
    let version = cache::version(planned.oid);
    let size = match summary(planned.oid) {
        Some(summary) if summary.version == version && !summary.is_incomplete => {
            summary.has_size.then_some(summary.size)
        }
        _ => summarize(planned, version),
    };
    if let Some(size) = size.filter(|_| fresh && !planned.inherited) {
        planned.set_rows(size.rows_at(planned.pages()));
    }
}

/// Applies a locked size, or else returns the overlay's.
#[inline(never)]
fn summarize(planned: &Planned, version: u64) -> Option<Size> {
    let table = planned.oid;
    let current = COPIES.with(table, |copies| {
        copies.sample.take_if(|_| !planned.inherited);
        (copies.version == Some(version)).then(|| copies.clone())
    });
    let copies = current.flatten().or_else(|| load(&planned.table(), version))?;
    let size = copies.overlays[0].as_ref().and_then(|overlay| overlay.size());
    if copies.version.is_some() {
        let keys = copies.overlays.iter().flatten().flat_map(|overlay| overlay.keys());
        let before = summary(table).unwrap_or(Summary::NONE);
        slot(table).set(Summary {
            table,
            version,
            size: size.unwrap_or(before.size),
            has_size: size.is_some(),
            columns: if copies.sample.is_some() { u64::MAX } else { keys.fold(0, |all, key| all | bit(key.attnum)) },
            is_incomplete: copies.locked.is_some() || copies.sample.is_some(),
            ..before
        });
    }
    let Some(sizes) = copies.locked.filter(|_| !planned.inherited) else { return size };
    locked_size::apply(planned, &sizes);
    None
}

/// None if they cannot be read now.
#[cold]
fn load(table: &Relation, version: u64) -> Option<Copies> {
    let (oid, invalidations) = (table.oid(), COPIES.invalidations());
    slot(oid).set(Summary::NONE);
    COPIES.with(oid, std::mem::take);
    if planner::is_decoding() {
        return None;
    }
    let overlay = |inherited| Some(Overlay::of(table, inherited)).filter(|it| !it.is_empty()).map(Rc::new);
    let (locked, overlays) = match extension::state().schema_of_locks() {
        Some(_) => (locked_size::of(table).ok()?.map(Rc::new), [false, true].map(overlay)),
        None => Default::default(),
    };
    Some(COPIES.update(oid, |copies| {
        let version = (COPIES.invalidations() == invalidations).then_some(version);
        *copies = Copies { version, locked, overlays, sample: None };
        copies.clone()
    }))
}

/// Lays a dynamic sample over all else, after [`set_size`] and until that is next called for the table.
pub fn use_sample(table: Oid, sample: &Rc<Overlay>, lacking: u64) {
    COPIES.with(table, |copies| copies.sample = Some((sample.clone(), lacking)));
    summary(table).inspect(|it| slot(table).set(Summary { columns: u64::MAX, is_incomplete: true, ..*it }));
}

/// Whether [`note_fresh`] was called with this activity, and the table's statistics are still the same.
#[inline]
pub fn is_fresh(table: Oid, activity: Activity) -> bool {
    summary(table).is_some_and(|summary| summary.fresh_at == Some(activity))
}

pub fn note_fresh(table: Oid, activity: Activity) {
    summary(table).inspect(|it| slot(table).set(Summary { fresh_at: Some(activity), ..*it }));
}

/// Counts a lookup by unique key, and returns the count.
pub fn count_lookup(table: Oid) -> u8 {
    let summary = slot(table).get();
    slot(table).set(Summary { lookups: summary.lookups.wrapping_add(1), ..summary });
    summary.lookups.wrapping_add(1)
}

/// True only if [`statistics`] has nothing for the table.
#[inline]
pub fn is_plain(table: Oid) -> bool {
    summary(table).is_some_and(|summary| summary.columns == 0)
}

/// The row that replaces the catalog's, and whether it is a dynamic sample's. [`set_size`] has been called for the table.
/// `complete` is called first, once in a planning, if the sample lacks the column.
#[inline]
pub fn statistics(table: Oid, key: Key, complete: impl FnOnce()) -> Option<(Tuple, bool)> {
    if summary(table).is_some_and(|summary| summary.columns & bit(key.attnum) == 0) {
        return None;
    }
    let take_lacking = |copies: &mut Copies| {
        copies.sample.as_mut().filter(|(_, lacking)| lacking & bit(key.attnum) != 0).map(|(_, lacking)| *lacking = 0)
    };
    if COPIES.with(table, take_lacking).flatten().is_some() {
        complete();
    }
    // Checking a row may bring invalidations in, so it is done on a clone. The summary may have outlived its copies.
    let reload = || load(&Relation::locked_already(table), summary(table)?.version);
    let Copies { sample, overlays, .. } = COPIES.with(table, |copies| copies.clone()).or_else(reload)?;
    let sampled = sample.and_then(|(sample, _)| Some((sample.tuple(key)?.clone(), true)));
    sampled.or_else(|| Some((overlays[usize::from(key.inherited)].as_ref()?.tuple(key)?.clone(), false)))
}
