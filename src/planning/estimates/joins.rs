//! The rows of a join, from the join of its tables' samples.
//!
//! The samples are independent, so each joined row stands for the product of what its parts stand for.

use std::collections::BTreeMap;

use super::loaded;
use super::sample::{Sample, affordable, cost};
use super::shelf::LENGTHS;
use crate::pg::planner::estimates::{Class, Join};
use crate::pg::xact;
use crate::planning::benefits::{self, Means};
use crate::planning::explain;
use crate::stats::q_error;
use crate::stats::rows::{Evidence, Numbers, Side, contributions};

/// Of looking a row's key up, and of counting the joins that it has a part in.
const ROW_COST: f64 = 0.02;
/// A join's errors cost more than a scan's, and its conditions are shared by all joins that the table has a part in.
const WEIGHT: f64 = 1.5;
/// A few rows of a parent may account for most of a join. So it is used whole at up to this many times the cost.
const WHOLE_PARENT: usize = 8;
/// The rows that all joins of a query level may pass over, for each unit of its cost.
const PASSES: f64 = 400.0;

/// What the joins of one query level share.
struct Tables {
    /// Classes that link the same tables are one key of several columns.
    keys: Vec<Key>,
    tables: BTreeMap<u32, Option<Table>>,
    passes_left: f64,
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
    let make = || (Tables::new(join, false), xact::has_id().then(|| Tables::new(join, true)));
    let estimate = || {
        join.with_memo(make, |(sampled, loaded)| {
            let has_loaded =
                || join.places().any(|place| join.scan(place).is_some_and(|scan| loaded::has_any(&scan.table)));
            let least = loaded.as_mut().filter(|_| has_loaded()).and_then(|tables| tables.estimate(join));
            least.or_else(|| sampled.estimate(join))
        })
    };
    benefits::timed(join.scan(join.places().next()?)?.table.oid(), estimate)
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
        Self { keys, tables: BTreeMap::new(), passes_left: PASSES * join.stake, of_loaded }
    }

    fn estimate(&mut self, join: &Join) -> Option<f64> {
        let mut links =
            self.keys.iter().flat_map(|key| &key.classes).filter(|class| (class.tables & join.tables).count_ones() > 1);
        if self.passes_left <= 0.0
            || links.clone().next().is_none()
            || links.any(|class| class.opaque & join.tables != 0)
        {
            return None;
        }
        let places: Vec<u32> = join.places().collect();
        // Nothing is read for a join that has a subquery in it.
        places.iter().try_for_each(|place| join.scan(*place).map(drop))?;
        for place in &places {
            self.tables
                .entry(*place)
                .or_insert_with(|| Table::of(join, *place, &mut self.keys, self.of_loaded))
                .as_ref()?;
        }
        let tables: Vec<&Table> = places.iter().filter_map(|place| self.tables[place].as_ref()).collect();
        let is_partial = |at: &usize| tables[*at].sample.design().row_share < 1.0;
        let partial: Vec<usize> = (0..tables.len()).filter(is_partial).collect();
        // A sample that is joined to itself meets its own rows far more often than chance would have it.
        if partial.iter().any(|a| partial.iter().any(|b| a < b && tables[*a].sample.overlaps(&tables[*b].sample))) {
            return None;
        }

        let sides: Vec<&Side> = tables.iter().map(|table| &table.side).collect();
        let sizes: Vec<usize> = self.keys.iter().map(|key| key.numbers.size()).collect();
        let pass = sides.iter().map(|side| side.rows).sum::<usize>() as f64;
        let scale: f64 = tables.iter().map(|table| table.scale).product();
        let (mut count, mut variance, mut missed) = (0.0, 0.0, 0.0f64);
        for at in if partial.is_empty() { &[0][..] } else { &partial } {
            self.passes_left -= pass;
            let terms = contributions(&sides, &sizes, *at)?;
            count = terms.rows.iter().copied().map(f64::from).sum();
            if (count == 0.0 && !partial.is_empty()) || q_error(count * scale, join.planned) < 1.2 {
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
        tables.iter().for_each(|table| benefits::note(table.sample.table, Means::SampleEstimates));
        explain::note(|| {
            let names: Vec<&str> = tables.iter().map(|table| table.name.as_str()).collect();
            let source = if self.of_loaded { "the rows just loaded" } else { "samples" };
            format!("estimated the join of {} from {source}", names.join(", "))
        });
        Some(rows)
    }
}

impl Table {
    fn of(join: &Join, place: u32, keys: &mut [Key], of_loaded: bool) -> Option<Self> {
        let scan = join.scan(place)?;
        let columns_of = |key: &Key| -> Option<Vec<i16>> {
            let own =
                |class: &Class| class.columns.iter().find(|(table, _)| *table == place).map(|(_, column)| *column);
            key.classes.iter().map(own).collect()
        };
        let own: Vec<(usize, Vec<i16>)> =
            keys.iter().enumerate().filter_map(|(at, key)| Some((at, columns_of(key)?))).collect();
        let columns: Vec<i16> = own.iter().flat_map(|(_, columns)| columns).copied().collect();
        let conditions = scan.may_read(&columns).then(|| scan.conditions())?;
        // The planner judges any other by each child's statistics, which no one factor for the parent would match.
        if scan.is_parent() && !scan.has_only(&conditions) {
            return None;
        }
        let most = affordable(WEIGHT * join.stake, cost(&conditions) + ROW_COST)?;
        let loaded = of_loaded.then(|| Sample::of_loaded(&scan)).flatten();
        let whole = loaded.as_ref().map(|loaded| loaded.size().min(LENGTHS[0].max(WHOLE_PARENT * most)));
        let mut sample = loaded.or_else(|| Sample::of(&scan))?;
        let length = whole.or_else(|| rows_to_use(&mut sample, &columns, most))?;
        sample.use_rows(length)?;
        let rows = sample.matching(&scan.table, &conditions)?;
        sample.keep_only(&columns)?;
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

/// For a table that is joined by these columns, and can afford about `most`.
fn rows_to_use(sample: &mut Sample, columns: &[i16], most: usize) -> Option<usize> {
    let variety = columns.iter().try_fold(0.0, |highest, column| Some(sample.variety(*column)?.max(highest)))?;
    if variety >= 1.0 && sample.is_whole() && sample.size() <= WHOLE_PARENT * most {
        return Some(sample.size());
    }
    // Keys that repeat a lot are quick to look up, and are where skew is.
    let least = if variety < 0.7 { LENGTHS[1].min(12 * most) } else { LENGTHS[0].min(4 * most) };
    // Fetching costs as much as evaluating, so a length is used in full.
    Some(LENGTHS.into_iter().rfind(|length| *length <= 2 * most).unwrap_or(0).max(least))
}
