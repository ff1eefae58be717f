//! The means that the present planning has used, by table.

use std::cell::Cell;

use super::{Means, MeansSet};
use crate::pg::{Global, Oid, Timestamp};

/// The factor from which an estimate counts as corrected.
pub const CORRECTED: f64 = 2.0;
/// Further tables of one statement go uncounted.
const MOST: usize = 32;

#[derive(Clone, Copy)]
pub struct Mark {
    pub table: Oid,
    pub means: MeansSet,
    /// Spent on reading it, whether that changed anything or not.
    pub seconds: f64,
}

/// Those of a planning lie after those of the plannings around it.
static MARKS: Global<[Cell<Option<Mark>>; MOST]> = Global::new([const { Cell::new(None) }; _]);
crate::pg::hot! {
    static STACK: Global<Stack> =
        Global::new(Stack { first: Cell::new(0), end: Cell::new(0), statement: Cell::new(Timestamp(0)) });
}

struct Stack {
    first: Cell<u8>,
    end: Cell<u8>,
    /// The client's statement that they are from, since an error leaves them behind.
    statement: Cell<Timestamp>,
}

/// Returns what to give to [`close`].
#[inline]
pub fn open() -> u8 {
    if STACK.end.get() > 0 && STACK.statement.get() != Timestamp::statement_start() {
        STACK.first.set(0);
        STACK.end.set(0);
    }
    STACK.first.replace(STACK.end.get())
}

/// What was not taken is left to the planning around, or to whoever called the planner.
#[inline]
pub fn close(outer: u8) {
    STACK.first.set(outer);
}

#[inline]
pub fn any() -> bool {
    STACK.end.get() > STACK.first.get()
}

pub fn has(means: Means) -> bool {
    own().iter().filter_map(Cell::get).any(|mark| mark.means.has(means))
}

pub fn take() -> Vec<Mark> {
    drain().collect()
}

/// To be used up before anything is planned.
pub fn drain() -> impl Iterator<Item = Mark> {
    let own = own();
    STACK.end.set(STACK.first.get());
    own.iter().filter_map(Cell::get)
}

fn own() -> &'static [Cell<Option<Mark>>] {
    MARKS.get(STACK.first.get().into()..STACK.end.get().into()).unwrap_or(&[])
}

fn change(table: Oid, change: impl FnOnce(&mut Mark)) {
    let known = own().iter().find_map(|slot| Some((slot, slot.get().filter(|it| it.table == table)?)));
    let new = || {
        let slot = MARKS.get(usize::from(STACK.end.get()))?;
        STACK.end.set(STACK.end.get() + 1);
        STACK.statement.set(Timestamp::statement_start());
        Some((slot, Mark { table, means: MeansSet::default(), seconds: 0.0 }))
    };
    if let Some((slot, mut mark)) = known.or_else(new) {
        change(&mut mark);
        slot.set(Some(mark));
    }
}

pub fn note(table: Oid, means: Means) {
    change(table, |mark| mark.means = mark.means.with(means));
}

pub fn add_seconds(table: Oid, seconds: f64) {
    change(table, |mark| mark.seconds += seconds);
}
