//! Where a sample's rows come from: the cache, a parent's children, or this transaction's load.

use std::rc::Rc;

use crate::pg::planner::estimates::{Child, Scan};
use crate::pg::planner::{self, Mode};
use crate::pg::{Oid, Timestamp, counters, xact};
use crate::plan::cost;
use crate::samples::cache::{self, Description, Extent, PAGES};
use crate::samples::draw::{self, DUE, OLD, USELESS};
use crate::samples::loaded::{self, Loaded};
use crate::samples::{is_left_alone, may_sample, wanted, without_locker};
use crate::statements::account;
use crate::stats::rows::{Column, KeyMap, MOST_ROWS, apportion};

pub struct Source {
    pub extent: Extent,
    /// The rows that the planner takes it to stand for.
    pub tuples: f64,
    /// The rows that have changed since it was drawn.
    pub changed: f64,
    /// The matching rows that the planner expects from children without a sample.
    pub elsewhere: f64,
    place: Place,
}

enum Place {
    Cache(Oid, Description),
    /// The same share of each child's rows is a uniform sample of them all.
    Children(Vec<(Source, Vec<Option<i16>>)>),
    Loaded(Rc<Loaded>),
}

impl Source {
    /// None if the table may not have a sample, or has none that is good. A worker is then asked for one.
    /// It has as many rows as all these columns have.
    pub fn of(scan: &Scan, columns: &[i16]) -> Option<Self> {
        match () {
            _ if is_left_alone(scan.table.oid()) => None,
            _ if scan.is_parent() => Self::of_children(scan, columns),
            _ => Self::of_table(scan, columns),
        }
    }

    /// Not a sample of the table, but the rows that this transaction has loaded. Each stands only for itself.
    pub fn of_loaded(scan: &Scan) -> Option<Self> {
        let table = &scan.table;
        let may_read = !scan.is_parent() && loaded::has_any(table) && may_sample(table.oid());
        let loaded = may_read.then(|| loaded::of(table))?.filter(|loaded| loaded.rows > 0)?;
        let (rows, rows_kept) = (loaded.rows as f64, loaded.rows);
        let extent = Extent { rows, rows_kept, pages: 1, pages_read: 1 };
        Some(Self { extent, tuples: rows, changed: 0.0, elsewhere: 0.0, place: Place::Loaded(loaded) })
    }

    /// Not for a standby: a sample's age is read from the change counters, which stand still there.
    fn of_table(scan: &Scan, columns: &[i16]) -> Option<Self> {
        let table = Some(&scan.table).filter(|table| counters::are_kept(table))?;
        let (written, pages, now) = (counters::of(table).written(), table.pages(), Timestamp::now());
        // A role must not learn of rows that were deleted before it could read the table.
        let may_see = |it: &Description| {
            without_locker(table.oid(), scan.grantors()).into_iter().all(|xid| it.horizon.had_ended(xid))
        };
        // A locked table's sample stands still with its statistics.
        let is_free = may_sample(table.oid());
        let changed = |it: &Description| if is_free { it.changed_rows(written, pages) } else { 0.0 };
        let is_usable = |it: &Description| {
            it.extent.rows_kept > 0
                && it.layout == table.layout()
                && changed(it) <= USELESS * it.extent.rows
                && may_see(it)
        };
        let known = cache::description(table.oid());
        let rest = known.as_ref().map(Description::rest).unwrap_or_default();
        let has_failed = known.as_ref().is_some_and(|it| it.extent.rows_kept == 0 && rest.contains(&now));
        let mut usable = known.filter(is_usable);
        let is_due = usable.as_ref().is_none_or(|it| {
            changed(it) > if now.seconds() - it.drawn.seconds() > OLD { 0.0 } else { DUE * it.extent.rows }
        });
        if is_free && is_due && !has_failed && account::pays_for_sample() && counters::uncommitted(table) == 0 {
            if planner::mode() == Some(Mode::Trial) && !xact::has_id() {
                // Whoever asks what the extension would do waits for the answer. No statement does.
                account::off_the_clock(|| draw::draw(table, scan.family_share()));
                usable = cache::description(table.oid()).filter(is_usable);
            } else {
                wanted::add(table.oid(), scan.family_share(), rest);
                cache::note_use(table.oid());
                if usable.is_none() {
                    account::await_sample();
                }
            }
        }
        let known = usable?;
        cache::note_use(table.oid());
        let (extent, changed) = (Extent { rows_kept: known.rows_of(columns), ..known.extent }, changed(&known));
        Some(Self { extent, tuples: scan.tuples(), changed, elsewhere: 0.0, place: Place::Cache(table.oid(), known) })
    }

    fn of_children(parent: &Scan, wanted: &[i16]) -> Option<Self> {
        let family = parent.family()?;
        let (mut all, mut tuples, mut changed, mut elsewhere) = (Extent::default(), 0.0, 0.0, family.other_rows);
        let (mut children, mut share) = (Vec::new(), 1f64);
        for Child { scan, columns } in family.children.into_iter().filter(|child| child.scan.table.pages() > 0) {
            let own: Vec<i16> = wanted.iter().filter_map(|number| *columns.get(*number as usize - 1)?).collect();
            let Some(child) = Self::of(&scan, &own) else {
                elsewhere += scan.rows();
                continue;
            };
            let Extent { pages, pages_read, rows, rows_kept } = child.extent;
            (all.pages, all.pages_read) = (all.pages.saturating_add(pages), all.pages_read + pages_read);
            (all.rows, tuples, changed) = (all.rows + rows, tuples + child.tuples, changed + child.changed);
            share = share.min(rows_kept as f64 / rows);
            children.push((child, columns));
        }
        all.rows_kept = ((share * all.rows) as usize).min(MOST_ROWS);
        (all.rows_kept > 0).then_some(Self {
            extent: all,
            tuples,
            changed,
            elsewhere,
            place: Place::Children(children),
        })
    }

    pub fn is_loaded(&self) -> bool {
        matches!(self.place, Place::Loaded(_))
    }

    /// The tables whose shared samples it uses.
    pub fn tables(&self) -> Vec<Oid> {
        match &self.place {
            Place::Cache(table, _) => vec![*table],
            Place::Children(children) => children.iter().flat_map(|(child, _)| child.tables()).collect(),
            Place::Loaded(_) => Vec::new(),
        }
    }

    /// Whether more rows can be added to a column, rather than fetching it anew.
    pub fn grows(&self) -> bool {
        !matches!(self.place, Place::Children(_))
    }

    /// Gives the column at least so many rows. None if the sample has been replaced meanwhile, or the account's clock
    /// has run out.
    pub fn extend(&self, column: &mut Column, number: i16, rows: usize) -> Option<()> {
        let children = match &self.place {
            _ if column.rows() >= rows => return Some(()),
            Place::Cache(table, description) => {
                let before = column.bytes();
                cache::extend(column, *table, description, number, rows)?;
                return account::charge((column.bytes() - before) as f64 * cost::SAMPLE_BYTE);
            }
            Place::Loaded(loaded) => return loaded.columns.get(number as usize).map(|all| column.clone_from(all)),
            Place::Children(children) => children,
        };
        let sizes: Vec<_> = children.iter().map(|(it, _)| (it.extent.rows, it.extent.rows_kept)).collect();
        let mut known = KeyMap::default();
        for ((child, numbers), rows) in children.iter().zip(apportion(rows, &sizes)) {
            let own = if number == PAGES { PAGES } else { (*numbers.get(number as usize - 1)?)? };
            if number == PAGES {
                // Each child has its own pages, whatever their numbers.
                known.clear();
            }
            let mut part = Column::default();
            child.extend(&mut part, own, rows)?;
            column.append(&part, rows, &mut known);
        }
        account::charge(rows as f64 * cost::SAMPLE_KEY)
    }
}
