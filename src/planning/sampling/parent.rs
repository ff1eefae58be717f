//! Statistics for a parent that has none, from the children that the query reads.
//!
//! Scans are estimated from each child's own statistics, but joins and grouping from the parent's. Another query may
//! read other children, so the result stays in this backend, for the same children at about the same size.

use std::cell::RefCell;

use super::{is_on, read};
use crate::collect::sample::RowSample;
use crate::pg::planner::Asked;
use crate::pg::scan::{Field, Heap};
use crate::pg::statistic::{Key, Statistic, Tuple};
use crate::pg::{Global, Oid, Relation, analyze, catalog, clock, query, xact};
use crate::planning::{benefits, explain, is_left_alone};
use crate::refresh::partial;

const MOST_KEPT: usize = 1024;
const MOST_BYTES: usize = 4 << 20;

#[derive(Clone)]
struct Sampled {
    key: Key,
    column: (Oid, Oid),
    /// Each child, and its file.
    children: Vec<(Oid, Oid)>,
    pages: u64,
    /// The transaction whose uncommitted rows it may have seen.
    xid: Option<u32>,
    /// The call of the planner for which all that was last checked. One call asks many times.
    checked_in: u64,
    tuple: Option<Tuple>,
}

impl Sampled {
    fn bytes(&self) -> usize {
        size_of_val(&*self.children) + self.tuple.as_ref().map_or(0, Tuple::size)
    }
}

static SAMPLED: Global<RefCell<Vec<Sampled>>> = Global::new(RefCell::new(Vec::new()));

/// For a column that has no row in any overlay.
#[inline]
pub fn statistics(parent: &Asked, key: Key) -> Option<Tuple> {
    if key.inherited && key.attnum > 0 && is_on() { of_children(parent, key) } else { None }
}

#[cold]
fn of_children(parent: &Asked, key: Key) -> Option<Tuple> {
    let call = query::planner_calls();
    if let Some(sampled) = SAMPLED.borrow().iter().find(|it| it.key == key && it.checked_in == call) {
        return sampled.tuple.clone();
    }
    if key.stamp().is_some() || is_left_alone(parent.oid) {
        return None;
    }
    let column =
        catalog::column_type(parent.oid, key.attnum).filter(|(sql_type, _)| catalog::is_plain_type(*sql_type))?;
    let mut tables = parent.surviving_children();
    tables.retain(|table| Heap::holds(table) && !is_left_alone(table.oid()));
    let sizes: Vec<u32> = tables.iter().map(Relation::pages).collect();
    let children: Vec<_> = tables.iter().map(|table| (table.oid(), table.file())).collect();
    let pages = Some(sizes.iter().copied().map(u64::from).sum()).filter(|pages| *pages > 0)?;
    let holds = |it: &&Sampled| {
        (it.key, it.column, &it.children) == (key, column, &children)
            && (it.pages * 4 / 5..=it.pages * 5 / 4).contains(&pages)
            && it.xid.is_none_or(xact::is_current)
    };
    let known = SAMPLED.borrow().iter().find(holds).cloned();
    let sampled = known.or_else(|| {
        let (tuple, xid) = benefits::timed(parent.oid, || sample(&parent.table(), key, &tables, &sizes))?;
        Some(Sampled { key, column, children, pages, xid, checked_in: call, tuple })
    })?;
    let mut all = SAMPLED.borrow_mut();
    all.retain(|it| (it.key, &it.children) != (key, &sampled.children));
    while all.len() >= MOST_KEPT || all.iter().map(Sampled::bytes).sum::<usize>() > MOST_BYTES {
        all.remove(0);
    }
    all.push(Sampled { checked_in: call, ..sampled.clone() });
    sampled.tuple
}

fn sample(parent: &Relation, key: Key, tables: &[Relation], sizes: &[u32]) -> Option<(Option<Tuple>, Option<u32>)> {
    let (name, started) = (parent.column(key.attnum)?.name, clock::now());
    let target = Some(partial::target(analyze::own_target(parent.oid(), key.attnum))).filter(|target| *target > 0)?;
    let (tuple, xid, pages) = read::within_bounds(parent, |reader| {
        let kind = Field::Column(key.attnum).kind(parent);
        let sample = RowSample::draw(sizes, reader.effort.all_pages, reader.effort.rows, |at, read| {
            // A child numbers its columns in its own way.
            if let Some(column) = tables[at].column_named(&name) {
                read(&Heap::open(&tables[at], reader.snapshot, &[(Field::Column(column.number), kind.clone())]));
            }
        });
        let tuple = sample.statistic(0, &kind, target).map(|row| {
            let n_distinct = analyze::own_distinct(parent.oid(), key.attnum, true).unwrap_or(row.n_distinct);
            Tuple::form(key, &Statistic { n_distinct, ..row })
        });
        let xid = reader.snapshot.latest_own_xid().filter(|_| tables.iter().any(Relation::may_be_written_by_us));
        Some((tuple, xid, reader.snapshot.pages_read()))
    })?;
    explain::note(|| {
        let (name, count, took) = (parent.name(), tables.len(), (clock::now() - started) * 1e3);
        format!(
            "sampled {count} of the children of \"{name}\", because it lacks statistics: {pages} pages in {took:.1} ms"
        )
    });
    Some((tuple, xid))
}
