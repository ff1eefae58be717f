//! Statistics for a parent that has none, from the children that the query reads.
//!
//! Scans are estimated from each child's own statistics, but joins and grouping from the parent's. Another query may
//! read other children, so the result stays in this backend, for the same children at about the same size.

use super::acquire::Subject;
use super::budget::Budget;
use super::cache::{InheritedColumn, LOCAL};
use super::is_on;
use super::staleness::Scope;
use crate::pg::planner::Asked;
use crate::pg::scan::Heap;
use crate::pg::statistic::{Key, Tuple};
use crate::pg::{Oid, Relation, catalog, clock, planner};
use crate::samples::may_sample;
use crate::statements::explain;

/// For one parent.
const MOST_BYTES: usize = 2 << 20;

/// For a column that has no row in any overlay.
#[inline]
pub fn statistics(parent: &Asked, key: Key) -> Option<Tuple> {
    if key.inherited && key.attnum > 0 && is_on() { of_children(parent, key) } else { None }
}

#[cold]
fn of_children(parent: &Asked, key: Key) -> Option<Tuple> {
    let (attnum, call) = (key.attnum, planner::planner_calls());
    if let Some(cached) = find(parent.oid, |it| it.attnum == attnum && it.checked_in == call, call) {
        return cached;
    }
    if key.stamp().is_some() || !may_sample(parent.oid) {
        return None;
    }
    let column_type = catalog::column_type(parent.oid, attnum).filter(|it| catalog::is_plain_type(it.0))?;
    let mut heaps = parent.surviving_children();
    heaps.retain(|heap| Heap::holds(heap) && may_sample(heap.oid()));
    let children: Vec<_> = heaps.iter().map(|heap| (heap.oid(), heap.file())).collect();
    let pages = Some(heaps.iter().map(|heap| u64::from(heap.pages())).sum()).filter(|pages| *pages > 0)?;
    let holds = |it: &InheritedColumn| {
        (it.attnum, it.column_type, &it.children) == (attnum, column_type, &children)
            && (it.pages * 4 / 5..=it.pages * 5 / 4).contains(&pages)
            && !it.scope.is_rolled_back()
    };
    if let Some(cached) = find(parent.oid, holds, call) {
        return cached;
    }
    let table = parent.table();
    let budget = Budget::of(&table, pages, &[attnum])?;
    // This stays if the sample does not finish, so that it is not tried again.
    let empty =
        InheritedColumn { attnum, column_type, children, pages, scope: Scope::Backend, checked_in: call, tuple: None };
    store(parent.oid, empty.clone());
    let (tuple, scope) = sample(&table, key, &heaps, &budget)?;
    store(parent.oid, InheritedColumn { tuple: tuple.clone(), scope, ..empty });
    tuple
}

/// The row of the cached column that is wanted, which then counts as checked in this call of the planner.
fn find(parent: Oid, wanted: impl Fn(&InheritedColumn) -> bool, call: u64) -> Option<Option<Tuple>> {
    LOCAL.with(parent, |local| {
        let column = local.inherited.iter_mut().find(|column| wanted(column))?;
        column.checked_in = call;
        Some(column.tuple.clone())
    })?
}

fn store(parent: Oid, column: InheritedColumn) {
    LOCAL.update(parent, |local| {
        local.inherited.retain(|old| (old.attnum, &old.children) != (column.attnum, &column.children));
        while local.inherited.iter().map(InheritedColumn::bytes).sum::<usize>() > MOST_BYTES {
            local.inherited.remove(0);
        }
        local.inherited.push(column);
    });
}

fn sample(table: &Relation, key: Key, heaps: &[Relation], budget: &Budget) -> Option<(Option<Tuple>, Scope)> {
    let (subject, started) = (Subject { table, inherited: true, heaps, columns: &[key.attnum] }, clock::now());
    let (tuple, scope, pages) = budget.spend(table, |reader| {
        let (_, row) = subject.sample(reader)?.columns.pop()?;
        Some((row.map(|row| Tuple::form(key, &row)), subject.scope(reader), reader.snapshot.pages_read()))
    })?;
    explain::note(|| {
        let (name, count, took) = (table.name(), heaps.len(), (clock::now() - started) * 1e3);
        format!(
            "sampled {count} of the children of \"{name}\", because it lacks statistics: {pages} pages in {took:.1} ms"
        )
    });
    Some((tuple, scope))
}
