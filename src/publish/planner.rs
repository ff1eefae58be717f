//! What this backend hands its planner beside the catalogs: copies of overlays and of locked sizes.
//!
//! A copy lasts until its table is invalidated, or its version in shared memory moves. For a table that has neither,
//! all that a query pays for is one look into an array.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::rc::Rc;

use super::{Overlay, locked_size};
use crate::document::Sizes;
use crate::pg::planner::{self, Planned};
use crate::pg::statistic::{Key, Tuple};
use crate::pg::{Global, Oid, Relation, extension};
use crate::store::cache;

const SLOTS: usize = 256;
/// Beyond this, copies go, and are made again as they are needed.
const MOST_BYTES: usize = 8 << 20;

/// Tables that need nothing, each in the slot of its OID, and their version then.
static PLAIN: Global<[Cell<(Oid, u64)>; SLOTS]> = Global::new([const { Cell::new((Oid::INVALID, 0)) }; SLOTS]);
static KNOWN: Global<RefCell<BTreeMap<u32, Rc<Known>>>> = Global::new(RefCell::new(BTreeMap::new()));
/// At least what they hold.
static BYTES: Global<Cell<usize>> = Global::new(Cell::new(0));
/// Goes up with every invalidation, so that what was read while one arrived is read again.
static INVALIDATIONS: Global<Cell<u64>> = Global::new(Cell::new(0));

struct Known {
    /// None once it must be read again. The planner that is at work may go on using it.
    version: Cell<Option<u64>>,
    locked: Option<Sizes>,
    /// The table's own, and its inherited one.
    overlays: [Overlay; 2],
    /// What this backend has last laid over its own in turn.
    sampled: RefCell<Option<Rc<Overlay>>>,
    /// If that is for the query at hand, the [`bit`]s of the columns that it may need a new sample for.
    lacking: Cell<Option<u64>>,
}

impl Known {
    fn bytes(&self) -> usize {
        size_of::<Self>()
            + self.sampled.borrow().as_ref().map_or(0, |it| it.bytes())
            + self.overlays.iter().map(Overlay::bytes).sum::<usize>()
    }
}

#[inline]
fn slot(table: Oid) -> &'static Cell<(Oid, u64)> {
    &PLAIN[table.to_u32() as usize % SLOTS]
}

pub fn forget(table: Option<Oid>) {
    INVALIDATIONS.set(INVALIDATIONS.get() + 1);
    match table {
        Some(table) => {
            slot(table).set((Oid::INVALID, 0));
            KNOWN.borrow().get(&table.to_u32()).inspect(|known| known.version.set(None));
        }
        None => {
            PLAIN.iter().for_each(|slot| slot.set((Oid::INVALID, 0)));
            KNOWN.borrow().values().for_each(|known| known.version.set(None));
        }
    }
}

/// Brings the table's copy up to date, and gives the planner its size: a locked one, or else if `fresh` an overlay's.
#[inline]
pub fn set_size(planned: &Planned, fresh: bool) {
    let version = cache::version(planned.oid);
    if slot(planned.oid).get() != (planned.oid, version) {
        consult(planned, version, fresh);
    }
}

#[inline(never)]
fn consult(planned: &Planned, version: u64, fresh: bool) {
    let current = find(planned.oid).filter(|it| it.version.get() == Some(version));
    let Some(known) = current.or_else(|| load(&planned.table(), version)).filter(|_| !planned.inherited) else {
        return;
    };
    known.lacking.set(None);
    match (&known.locked, known.overlays[0].size().filter(|_| fresh)) {
        (Some(sizes), _) => locked_size::apply(planned, sizes),
        (None, Some(size)) => planned.set_rows(size.rows_at(planned.pages())),
        (None, None) => {}
    }
}

#[cold]
fn load(table: &Relation, version: u64) -> Option<Rc<Known>> {
    let (oid, before) = (table.oid(), INVALIDATIONS.get());
    KNOWN.borrow_mut().remove(&oid.to_u32());
    if planner::is_decoding() {
        return None;
    }
    let (locked, overlays) = match extension::state().schema_of_locks() {
        Some(_) => (locked_size::of(table).ok()?, [false, true].map(|inherited| Overlay::of(table, inherited))),
        None => Default::default(),
    };
    let version = Some(version).filter(|_| INVALIDATIONS.get() == before);
    if locked.is_none() && overlays.iter().all(Overlay::is_empty) {
        slot(oid).set(version.map_or((Oid::INVALID, 0), |version| (oid, version)));
        return None;
    }
    slot(oid).set((Oid::INVALID, 0));
    let known =
        Rc::new(Known { version: version.into(), locked, overlays, sampled: None.into(), lacking: None.into() });
    make_room(known.bytes());
    KNOWN.borrow_mut().insert(oid.to_u32(), known.clone());
    Some(known)
}

/// Copies that were invalidated go first, such as those of dropped tables.
fn make_room(bytes: usize) {
    if BYTES.get() > MOST_BYTES {
        let mut known = KNOWN.borrow_mut();
        known.retain(|_, known| known.version.get().is_some());
        BYTES.set(known.values().map(|known| known.bytes()).sum());
        if BYTES.get() > MOST_BYTES / 2 {
            known.clear();
            BYTES.set(0);
        }
    }
    BYTES.set(BYTES.get() + bytes);
}

/// Lays a planner's own sample over all else, after [`set_size`] and until that is next called for the table.
pub fn supersede(planned: &Planned, sampled: &Rc<Overlay>, rows: Option<f64>, lacking: u64) {
    rows.inspect(|rows| planned.set_rows(*rows));
    let has_it = |known: &Rc<Known>| known.sampled.borrow().as_ref().is_some_and(|it| Rc::ptr_eq(it, sampled));
    let known = find(planned.oid).filter(has_it);
    known.unwrap_or_else(|| keep_sample(planned.oid, sampled)).lacking.set(Some(lacking));
}

#[cold]
fn keep_sample(table: Oid, sampled: &Rc<Overlay>) -> Rc<Known> {
    make_room(size_of::<Known>() + sampled.bytes());
    let mut known = KNOWN.borrow_mut();
    let known = known.entry(table.to_u32()).or_insert_with(|| {
        let (plain, version) = slot(table).replace((Oid::INVALID, 0));
        let version = (plain == table).then_some(version).into();
        Rc::new(Known {
            version,
            locked: None,
            overlays: Default::default(),
            sampled: None.into(),
            lacking: None.into(),
        })
    });
    known.sampled.replace(Some(sampled.clone()));
    known.clone()
}

/// In a set of columns, where some share a place.
#[inline]
pub fn bit(column: i16) -> u64 {
    1 << (column & 63)
}

#[inline(never)]
fn find(table: Oid) -> Option<Rc<Known>> {
    KNOWN.borrow().get(&table.to_u32()).cloned()
}

/// True only if [`statistics`] has nothing for the table.
#[inline]
pub fn is_plain(table: Oid) -> bool {
    slot(table).get().0 == table
}

/// The row that replaces the catalog's, and whether a planner sampled it. [`set_size`] has been called for the table.
/// `complete` is called first, once in a planning, if the sample lacks the column.
#[inline]
pub fn statistics(table: Oid, key: Key, complete: impl FnOnce()) -> Option<(Tuple, bool)> {
    // Checking the row may bring invalidations in.
    let mut known = find(table)?;
    if known.lacking.get().is_some_and(|lacking| lacking & bit(key.attnum) != 0) {
        known.lacking.set(Some(0));
        complete();
        known = find(table)?;
    }
    let sampled = known.lacking.get().and_then(|_| known.sampled.borrow().clone());
    sampled
        .and_then(|it| Some((it.tuple(key)?.clone(), true)))
        .or_else(|| Some((known.overlays[usize::from(key.inherited)].tuple(key)?.clone(), false)))
}
