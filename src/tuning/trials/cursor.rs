//! Adds up the fetches of a cursor, which is judged once it has been read to its end.

use std::cell::Cell;

use super::facts::Facts;
use crate::pg::Global;
use crate::pg::executor::{Running, Work};

/// The cursors of one connection that are followed at a time.
const MOST: usize = 4;

#[derive(Clone, Copy)]
struct Cursor {
    query: usize,
    facts: Facts,
    work: Work,
}

static OPEN: Global<[Cell<Option<Cursor>>; MOST]> = Global::new([const { Cell::new(None) }; _]);

fn place(query: &Running) -> &'static Cell<Option<Cursor>> {
    &OPEN[crate::plan::Mixer::of(query.identity()) as usize % MOST]
}

pub fn open(query: &Running, facts: Facts) {
    place(query).set(Some(Cursor { query: query.identity(), facts, work: Work::default() }));
    if facts.is_cursor && facts.run.kept.is_some() {
        query.start_meter((query.identity(), facts), closed);
    }
}

/// A plan for all rows has lost if its cursor is closed before the end. This may be during an abort.
fn closed((identity, mut facts): (usize, Facts), _: Work) {
    if OPEN.iter().any(|place| place.get().is_some_and(|cursor| cursor.query == identity)) {
        facts.update(None, |facts, statement| (statement.trials.add_loss(&facts.run, facts.run.kept), true));
    }
}

/// Before a later fetch.
pub fn find(query: &Running) -> Option<Facts> {
    let is_own =
        |it: &Cursor| it.query == query.identity() && query.plan().tag().is_some_and(|tag| tag.shape == it.facts.shape);
    place(query).get().filter(is_own).map(|cursor| cursor.facts)
}

/// Returns the work of all fetches after the last. A cursor that goes back, or takes a row at a time as it does for
/// WHERE CURRENT OF, is not followed further.
pub fn add_fetch(query: &Running, work: Work) -> Option<Work> {
    let cursor = place(query).take().filter(|it| it.query == query.identity() && query.fetches_ahead())?;
    let work =
        Work { pages: cursor.work.pages + work.pages, cpu_seconds: cursor.work.cpu_seconds + work.cpu_seconds, ..work };
    place(query).set((!query.is_drained()).then_some(Cursor { work, ..cursor }));
    query.is_drained().then_some(work)
}
