//! The rows of a join, from the join of its tables' samples.
//!
//! The samples are independent, so each joined row stands for the product of what its parts stand for.
//!
//! Joins of the same number of tables are rivals, and correcting only some would favour the others. So all joins of a
//! size are paid for before the first is estimated, or none is.

use std::collections::{BTreeMap, BTreeSet};

use super::sample::{LEAST_ROWS, Sample, affordable};
use crate::pg::planner::estimates::{Class, Join, Scan, places};
use crate::pg::xact;
use crate::plan::cost;

use crate::samples::loaded;
use crate::statements::{Means, account, explain, marks};
use crate::stats::q_error;
use crate::stats::rows::{CLOSE, Evidence, Numbers, Side, contributions};

/// Larger joins find too few rows in independent samples.
const MOST_TABLES: u32 = 6;

/// What one join costs for each row of its tables.
const PASS: f64 = 2.0 * cost::SAMPLE_ROW;
/// A table's rows are budgeted for its joins with every choice among this many other tables.
const JOINED_TO: usize = 3;
/// The share of the balance that the tables' rows are budgeted for. The rest is for fetching them.
const USED_SHARE: f64 = 0.8;

/// The work that one table may take.
#[derive(Clone, Copy)]
struct Share {
    own: f64,
    /// For it and the larger tables together.
    left: f64,
    joins_per_row: f64,
}

/// What the joins of one query level share.
struct Tables {
    /// Classes that link the same tables are one key of several columns.
    keys: Vec<Key>,
    /// Those that have a sample, by their places.
    tables: BTreeMap<u32, Table>,
    /// The largest joins that are paid for, and how many tables each has. There are none once the account has run out.
    paid: (BTreeSet<u64>, u32),
    /// Work that was charged for joins and is not used yet.
    prepaid: f64,
    /// Whether a table that this transaction has loaded takes part with those rows alone.
    of_loaded: bool,
}

struct Key {
    classes: Vec<Class>,
    numbers: Numbers,
}

struct Table {
    name: String,
    sample: Sample,
    rows: Vec<u16>,
    side: Side,
    /// The rows that each of them stands for.
    scale: f64,
}

pub fn estimate(join: &Join) -> Option<f64> {
    let has_loaded = || join.places().any(|place| join.scan(place).is_some_and(|scan| loaded::has_any(&scan.table)));
    join.with_memo(<[Option<Tables>; 2]>::default, |[sampled, loaded]| {
        if sampled.is_none() {
            account::raise_estimate_to(join.least_cost());
        }
        let estimate = |tables: &mut Option<Tables>, of_loaded| {
            if tables.as_ref().is_some_and(|it| !it.may_pay_for(join)) {
                return None;
            }
            let table = join.scan(join.places().next()?)?.table.oid();
            account::spend_on(table, || tables.get_or_insert_with(|| Tables::new(join, of_loaded)).estimate(join))
        };
        (xact::has_id() && has_loaded()).then(|| estimate(loaded, true)).flatten().or_else(|| estimate(sampled, false))
    })
}

impl Tables {
    fn new(join: &Join, of_loaded: bool) -> Self {
        let mut keys: Vec<Key> = Vec::new();
        for class in join.classes().into_iter().filter(|class| class.tables.count_ones() > 1) {
            match keys.iter_mut().find(|key| key.classes[0].tables == class.tables) {
                Some(key) => key.classes.push(class),
                None => keys.push(Key { classes: vec![class], numbers: Numbers::default() }),
            }
        }
        let (tables, prepaid) = Table::all(join, &mut keys, of_loaded).unwrap_or_default();
        Self { keys, paid: (tables.keys().map(|place| 1 << place).collect(), 1), prepaid, tables, of_loaded }
    }

    fn may_pay_for(&self, join: &Join) -> bool {
        let size = join.tables.count_ones();
        size <= MOST_TABLES
            && (size <= self.paid.1 || !self.paid.0.is_empty())
            && join.places().all(|place| self.tables.contains_key(&place))
    }

    /// For all joins that have one table more than those paid for so far.
    fn pay_for_larger_joins(&mut self) -> Option<()> {
        let (smaller, mut larger, mut work) = (std::mem::take(&mut self.paid.0), BTreeSet::new(), 0.0);
        let sampled = self.tables.keys().fold(0, |all, place| all | 1 << place);
        for join in smaller {
            let links = self.keys.iter().map(|key| key.classes[0].tables).filter(|tables| tables & join != 0);
            for other in places(links.fold(0, |all, tables| all | tables) & sampled & !join) {
                if larger.insert(join | 1 << other) {
                    let rows: usize = places(join | 1 << other).map(|place| self.tables[&place].side.rows).sum();
                    work += cost::SAMPLE_JOIN + rows as f64 * PASS;
                }
            }
            (work <= self.prepaid + account::balance()).then_some(())?;
        }
        account::charge((work - self.prepaid).max(0.0))?;
        self.prepaid = (self.prepaid - work).max(0.0);
        self.paid = (larger, self.paid.1 + 1);
        Some(())
    }

    fn estimate(&mut self, join: &Join) -> Option<f64> {
        let mut links =
            self.keys.iter().flat_map(|key| &key.classes).filter(|class| (class.tables & join.tables).count_ones() > 1);
        if !self.may_pay_for(join)
            || links.clone().next().is_none()
            || links.any(|class| class.opaque & join.tables != 0)
        {
            return None;
        }
        while self.paid.1 < join.tables.count_ones() {
            self.pay_for_larger_joins()?;
        }
        let tables: Vec<&Table> = join.places().map(|place| &self.tables[&place]).collect();
        let is_partial = |at: &usize| tables[*at].sample.design().row_share < 1.0;
        let partial: Vec<usize> = (0..tables.len()).filter(is_partial).collect();
        // A sample that is joined to itself meets its own rows far more often than chance would have it.
        if partial.iter().any(|a| partial.iter().any(|b| a < b && tables[*a].sample.overlaps(&tables[*b].sample))) {
            return None;
        }

        let sides: Vec<&Side> = tables.iter().map(|table| &table.side).collect();
        let sizes: Vec<usize> = self.keys.iter().map(|key| key.numbers.size()).collect();

        let scale: f64 = tables.iter().map(|table| table.scale).product();
        let (mut count, mut variance, mut missed) = (0.0, 0.0, 0.0f64);
        for at in if partial.is_empty() { &[0][..] } else { &partial } {
            let terms = contributions(&sides, &sizes, *at)?;
            count = terms.rows.iter().copied().map(f64::from).sum();
            if (count == 0.0 && !partial.is_empty()) || q_error(count * scale, join.planned) < CLOSE {
                return None;
            }
            let design = tables[*at].sample.design();
            variance += design.variance(tables[*at].rows.iter().copied().zip(terms.rows.into_iter().map(f64::from)));
            missed = missed.max(f64::from(terms.heaviest) * (1.0 - design.row_share));
        }
        // Changed rows are taken to join as the planner expects.
        let changed: f64 =
            tables.iter().map(|table| table.sample.unseen() / (table.rows.len() as f64 * table.scale).max(1.0)).sum();
        // A count may be low because the sample lacks one row with many partners, which its variance would not show.
        let unit = (variance / count.max(1.0)).max(if count * scale < join.planned { missed } else { 0.0 });
        let evidence = Evidence { rows: count * scale, unit: unit * scale };
        let rows = evidence
            .overrule(join.planned, changed * join.planned)
            .filter(|rows| !self.of_loaded || *rows > join.planned)?;
        tables.iter().for_each(|table| marks::note(table.sample.table, Means::SampleEstimates));
        explain::note(|| {
            let names: Vec<&str> = tables.iter().map(|table| table.name.as_str()).collect();
            let source = if self.of_loaded { "the rows just loaded" } else { "samples" };
            format!("estimated the join of {} from {source}", names.join(", "))
        });
        Some(rows)
    }
}

impl Table {
    /// The samples of all tables that are joined by equalities, and the work paid for their joins. None if one is still being drawn, or if the account does
    /// not reach for all.
    fn all(join: &Join, keys: &mut [Key], of_loaded: bool) -> Option<(BTreeMap<u32, Self>, f64)> {
        let linked = keys.iter().fold(0, |all, key| all | key.classes[0].tables);
        let scans: Vec<_> = places(linked).filter_map(|place| Some((place, join.scan(place)?))).collect();
        let least = LEAST_ROWS * (cost::SAMPLE_KEY + PASS) * scans.len() as f64;
        (scans.len() > 1 && account::balance() >= least).then_some(())?;

        // A cheap join that starts from a unique key is very common, and a sample rarely holds that key.
        (account::pays_for_sample() || !scans.iter().any(|(_, scan)| scan.is_unique_lookup())).then_some(())?;

        let awaited = account::current().samples_awaited;
        let sample = |scan| of_loaded.then(|| Sample::of_loaded(scan)).flatten().or_else(|| Sample::of(scan));
        let mut samples: Vec<_> =
            scans.iter().filter_map(|(place, scan)| Some((*place, scan, sample(scan)?))).collect();
        // The loaded rows only ever raise an estimate to what they alone yield.
        (samples.len() > 1 && (of_loaded || account::current().samples_awaited == awaited)).then_some(())?;

        // What a small table leaves of its share goes to the larger ones. Each also pays for its joins in advance.
        samples.sort_by_key(|(_, _, sample)| sample.size());
        let (count, mut tables, mut prepaid) = (samples.len(), BTreeMap::new(), 0.0);
        let joins_per_row = PASS * f64::from((1 << (count - 1).min(JOINED_TO)) - 1);
        for (done, (place, scan, sample)) in samples.into_iter().enumerate() {
            let left = account::balance() * USED_SHARE;
            let budget = Share { own: left / (count - done) as f64, left, joins_per_row };
            if let Some(table) = Self::of(scan, place, sample, keys, budget) {
                account::charge(table.side.rows as f64 * joins_per_row)?;
                prepaid += table.side.rows as f64 * joins_per_row;
                tables.insert(place, table);
            }
        }
        account::charge(0.0).map(|()| (tables, prepaid))
    }

    fn of(scan: &Scan, place: u32, mut sample: Sample, keys: &mut [Key], share: Share) -> Option<Self> {
        let columns_of = |key: &Key| -> Option<Vec<i16>> {
            let own =
                |class: &Class| class.columns.iter().find(|(table, _)| *table == place).map(|(_, column)| *column);
            key.classes.iter().map(own).collect()
        };
        let own: Vec<(usize, Vec<i16>)> =
            keys.iter().enumerate().filter_map(|(at, key)| Some((at, columns_of(key)?))).collect();
        let columns: Vec<i16> = own.iter().flat_map(|(_, columns)| columns).copied().collect();
        let (conditions, per_row) = scan.may_read(&columns).then(|| affordable(scan, share.own))?;
        // The planner judges any other by each child's statistics, which no one factor for the parent would match.
        if scan.is_parent() && !scan.has_only(&conditions) {
            return None;
        }
        let key_cost = columns.len() as f64 * cost::SAMPLE_KEY;
        // Each column of a parent is put together from its children's.
        let merging =
            if scan.is_parent() { (1 + columns.len() + conditions.len()) as f64 * cost::SAMPLE_KEY } else { 0.0 };
        let length = rows_to_use(&mut sample, &columns, share, per_row + key_cost + merging)?;
        sample.use_rows(length)?;
        let rows = sample.matching(&scan.table, &conditions)?;
        sample.keep_only(&columns)?;
        account::charge(rows.len() as f64 * key_cost)?;
        let numbered = own.iter().map(|(at, columns)| {
            let columns: Vec<_> = columns.iter().map(|column| sample.column(*column)).collect();
            Some((*at, keys[*at].numbers.of(&columns, &rows)?))
        });
        let side = Side { rows: rows.len(), keys: numbered.collect::<Option<_>>()? };
        sample.keep_only(&[])?;
        let mut scale = sample.scale() * scan.selectivity_beside(&conditions);
        if 2.0 * sample.unseen() > rows.len() as f64 * scale {
            // The matches may be the very rows that have changed, which the table's own estimate allows for.
            scale = scale.min(scan.rows() / rows.len().max(1) as f64);
        }
        Some(Self { name: scan.table.sql_name(), sample, rows, side, scale })
    }
}

/// For a table that is joined by these columns.
fn rows_to_use(sample: &mut Sample, columns: &[i16], share: Share, per_row: f64) -> Option<usize> {
    let per_row = per_row + share.joins_per_row;
    let variety = columns.iter().try_fold(0.0, |highest, column| Some(sample.variety(*column)?.max(highest)))?;
    // A few rows of a referenced table may account for most of a join. So it is used whole, at the others' expense.
    if variety >= 1.0 && sample.is_whole() && sample.size() as f64 * per_row <= share.left {
        return Some(sample.size());
    }
    Some((share.own / per_row).max(LEAST_ROWS) as usize)
}
