//! Puts a plan on its statement's record when it is about to run, with what is known of why it has come.

use std::cell::Cell;

use super::history::{Cause, Origin};
use super::local::{self, Slot};
use super::record::Statement;
use super::store::{self, Key};
use crate::pg::planner::{Plan, Tag};
use crate::pg::{Global, Oid, Relation, Timestamp, catalog, counters};
use crate::plan::PlanTree;
use crate::publish::overlay::Overlay;
use crate::store::cache::{self, Kind};

/// In each second a backend reports at once so many changes between plans that it knows. Others wait with its counts.
const AT_ONCE: u32 = 16;
/// A plan can go on running for a moment after the analysis that ends it, until that has committed.
const COMMIT_SECONDS: f64 = 2.0;
const MOST_TABLES: usize = 16;

/// The slot's last run had another plan.
#[cold]
#[inline(never)]
pub fn note(key: Key, slot: &Slot, plan: Plan, tag: Tag) {
    static REPORTED: Global<Cell<(i64, u32)>> = Global::new(Cell::new((0, 0)));
    let (now, (second, reported)) = (Timestamp::statement_start().0 >> 20, REPORTED.get());
    let reported = if second == now { reported.saturating_add(1) } else { 0 };
    REPORTED.set((now, reported));
    if reported >= AT_ONCE && slot.switch_to_known(tag.shape) {
        return;
    }
    let Some(before) = store::get(key) else { return };
    let tree = before.history.get(tag.shape).is_none().then(|| plan.describe_with_names());
    let tables = || plan.tables().take(MOST_TABLES);
    let cause = tree.as_ref().and_then(|tree| cause(key, &before, tree, tables()));
    let indexes = tables().filter(|_| tree.is_some()).filter_map(|table| Relation::peek(table, Relation::indexes).ok());
    let newest_index = indexes.flatten().map(|index| index.oid.to_u32()).max();
    let after = local::update(key, Some(plan), true, |statement, now| {
        let (kept, origin) = (statement.kept_shapes(), Origin::from_bits(tag.origin));
        if tree.is_some() && (cause.is_some() || origin != Origin::SERVER) {
            statement.new_plan = Some((tag.shape, statement.calls));
        }
        statement.history.begin(tag.shape, origin, cause, &kept, now);
        statement.history.newest_index = newest_index.unwrap_or(statement.history.newest_index);
        *statement
    });
    let Some(after) = after else { return };
    local::find(key).inspect(|slot| slot.switch_to(tag.shape, &after));
    tree.into_iter().for_each(|tree| store::add_plan(key, &after, tree));
}

fn cause(key: Key, statement: &Statement, new: &PlanTree, tables: impl Iterator<Item = Oid>) -> Option<Cause> {
    let old = statement.history.latest()?;
    if let Some((index, _)) = new.indexes().find(|(index, _)| *index > statement.history.newest_index.max(FIRST_OID)) {
        return Some(Cause::NewIndex { index });
    }
    let was_dropped = |index: u32| catalog::entry(index.into()).is_none();
    if store::plan(key, old.shape).is_some_and(|tree| tree.indexes().any(|(index, _)| was_dropped(index))) {
        return Some(Cause::DroppedIndex);
    }
    let events = tables.flat_map(|oid| {
        let (table, refresh) = (oid.to_u32(), cache::get::<Overlay>(oid, Kind::Statistics));
        let analysis = counters::reported(oid).last_analysis.map(|at| (at, Cause::Analysis { table }));
        analysis.into_iter().chain(refresh.map(|overlay| (overlay.made_at, Cause::Refresh { table })))
    });
    let since = old.first_used_at.max(old.last_used_at - COMMIT_SECONDS);
    events.filter(|(at, _)| at.seconds() > since).max_by_key(|(at, _)| at.0).map(|(_, cause)| cause)
}

/// Below it lie the server's own indexes, which are never new.
const FIRST_OID: u32 = 16_383;
