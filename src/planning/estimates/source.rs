//! Where a sample's rows come from: the shelf, a parent's children, or this transaction's load.

use std::rc::Rc;

use super::draw::draw;
use super::loaded::{self, Loaded};
use super::shelf::{self, Description, PAGES};
use crate::pg::planner::estimates::{Child, Scan};
use crate::pg::{Oid, Timestamp, counters};
use crate::planning::is_left_alone;
use crate::stats::rows::{Column, KeyMap, MOST_ROWS, apportion};

/// The share of changed rows at which a sample is drawn again, and that at which it is no longer used.
const DUE: f64 = 0.02;
const USELESS: f64 = 0.1;
/// Seconds after which any change will do.
const OLD: f64 = 300.0;

pub struct Source {
    pub description: Description,
    /// The rows that the planner takes it to stand for.
    pub tuples: f64,
    /// The rows that have changed since it was drawn.
    pub changed: f64,
    /// The matching rows that the planner expects from children without a sample.
    pub elsewhere: f64,
    place: Place,
}

enum Place {
    Shelf(Oid),
    /// The same share of each child's rows is a uniform sample of them all.
    Children(Vec<(Source, Vec<Option<i16>>)>),
    Loaded(Rc<Loaded>),
}

impl Source {
    /// None if the table may not have a sample, or has none that is good and cannot get one now.
    pub fn of(scan: &Scan, may_draw: bool) -> Option<Self> {
        match () {
            _ if is_left_alone(scan.table.oid()) => None,
            _ if scan.is_parent() => Self::of_children(scan, may_draw),
            _ => Self::of_table(scan, may_draw),
        }
    }

    /// Not a sample of the table, but the rows that this transaction has loaded. Each stands only for itself.
    pub fn of_loaded(scan: &Scan) -> Option<Self> {
        let table = &scan.table;
        let may_read = !scan.is_parent() && loaded::has_any(table) && !is_left_alone(table.oid());
        let loaded = may_read.then(|| loaded::of(table))?.filter(|loaded| loaded.rows > 0)?;
        let (rows, rows_kept) = (loaded.rows as f64, loaded.rows);
        let description = Description { rows, rows_kept, pages: 1, pages_read: 1, ..Description::default() };
        Some(Self { description, tuples: rows, changed: 0.0, elsewhere: 0.0, place: Place::Loaded(loaded) })
    }

    /// Not for a standby: a sample's age is read from the change counters, which stand still there.
    fn of_table(scan: &Scan, may_draw: bool) -> Option<Self> {
        let table = Some(&scan.table).filter(|table| counters::are_kept(table))?;
        let (written, pages, now) = (counters::of(table).written(), table.pages(), Timestamp::now());
        let unseen = |old: &Description| {
            let grown = f64::from(pages.abs_diff(old.pages)) * old.rows.max(1.0) / f64::from(old.pages.max(1));
            // The counters are exact, but may be a second late.
            (written.abs_diff(old.written) as f64).max(grown)
        };
        let shelved = shelf::description(table.oid()).filter(|old| old.layout == table.layout());
        let is_due = shelved.is_none_or(|old| {
            let allowed = if now.seconds() - old.drawn.seconds() > OLD { 0.0 } else { DUE * old.rows };
            (old.rows_kept == 0 || unseen(&old) > allowed) && !(old.drawn..old.rests_until).contains(&now)
        });
        // What this transaction has written is not for others to see.
        let description = match may_draw && is_due && counters::uncommitted(table) == 0 {
            true => draw(table, scan.family_share(), written)?,
            false => shelved?,
        };
        let unseen = unseen(&description);
        let is_good = description.rows_kept > 0 && unseen <= USELESS * description.rows;
        is_good.then(|| Self {
            description,
            tuples: scan.tuples(),
            changed: unseen,
            elsewhere: 0.0,
            place: Place::Shelf(table.oid()),
        })
    }

    fn of_children(parent: &Scan, may_draw: bool) -> Option<Self> {
        let family = parent.family()?;
        let (mut all, mut tuples, mut changed, mut elsewhere) = (Description::default(), 0.0, 0.0, family.other_rows);
        let (mut children, mut share) = (Vec::new(), 1f64);
        for Child { scan, columns } in family.children.into_iter().filter(|child| child.scan.table.pages() > 0) {
            let Some(child) = Self::of(&scan, may_draw) else {
                elsewhere += scan.rows();
                continue;
            };
            let Description { pages, pages_read, rows, rows_kept, .. } = child.description;
            (all.pages, all.pages_read) = (all.pages.saturating_add(pages), all.pages_read + pages_read);
            (all.rows, tuples, changed) = (all.rows + rows, tuples + child.tuples, changed + child.changed);
            share = share.min(rows_kept as f64 / rows);
            children.push((child, columns));
        }
        all.rows_kept = ((share * all.rows) as usize).min(MOST_ROWS);
        (all.rows_kept > 0).then_some(Self {
            description: all,
            tuples,
            changed,
            elsewhere,
            place: Place::Children(children),
        })
    }

    pub fn is_loaded(&self) -> bool {
        matches!(self.place, Place::Loaded(_))
    }

    /// Whether a column that was fetched for `fetched` rows begins with the first `wanted`.
    pub fn serves(&self, fetched: usize, wanted: usize) -> bool {
        match self.place {
            Place::Children(_) => wanted == fetched,
            _ => shelf::length_for(wanted) <= shelf::length_for(fetched),
        }
    }

    /// The tables whose shared samples it uses.
    pub fn tables(&self) -> Vec<Oid> {
        match &self.place {
            Place::Shelf(table) => vec![*table],
            Place::Children(children) => children.iter().flat_map(|(child, _)| child.tables()).collect(),
            Place::Loaded(_) => Vec::new(),
        }
    }

    /// With at least so many rows. None if the sample has been replaced meanwhile.
    pub fn column(&self, number: i16, rows: usize) -> Option<Column> {
        let children = match &self.place {
            Place::Shelf(table) => return shelf::column(*table, &self.description, number, rows),
            Place::Loaded(loaded) => return loaded.columns.get(number as usize).cloned(),
            Place::Children(children) => children,
        };
        let sizes: Vec<_> = children.iter().map(|(it, _)| (it.description.rows, it.description.rows_kept)).collect();
        let (mut column, mut known) = (Column::default(), KeyMap::default());
        for ((child, numbers), rows) in children.iter().zip(apportion(rows, &sizes)) {
            let own = if number == PAGES { PAGES } else { (*numbers.get(number as usize - 1)?)? };
            if number == PAGES {
                // Each child has its own pages, whatever their numbers.
                known.clear();
            }
            column.append(&child.column(own, rows)?, rows, &mut known);
        }
        Some(column)
    }
}
