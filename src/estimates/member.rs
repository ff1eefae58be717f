//! One relation of a join, and those of its rows that are known: from its sample, or through an index.

use std::collections::BTreeMap;
use std::rc::Rc;

use super::batch::Batch;
use super::sample::{LEAST_ROWS, Sample, affordable};
use crate::pg::Oid;
use crate::pg::planner::estimates::{Condition, Lookup, Rel, Scan};
use crate::plan::cost;
use crate::samples::cache::LENGTHS;
use crate::samples::is_left_alone;
use crate::statements::account;
use crate::stats::rows::{CERTAIN, FETCHED, Part, Points, Values, draw, one_in_each};

/// So many rows give a count to within a tenth.
pub const ENOUGH: usize = 100;
/// The entries of one key that are tried for a live row, once those that were drawn have proved dead.
const MOST_DEAD: usize = 512;
/// Of the relation's own rows, since they are where its joins start.
const MOST_FETCHED: usize = 256;
/// What a sampled row is budgeted for: a few joins if it meets the conditions, and the bytes of each column.
const ROW_USES: f64 = 2.0 * cost::SAMPLE_KEY;
const KEY_BYTES: f64 = 8.0;
/// Matching rows that are quick to join, however often.
const FEW_ROWS: f64 = 8192.0;
/// The shares of a search's work for passing entries, and for fetching rows. The rest is for descending.
const ENTRY_SHARE: f64 = 0.2;
const ROW_SHARE: f64 = 0.5;

pub struct Member {
    pub rel: Rel,
    /// Its place in the parts, which is not its own for a branch of a UNION ALL.
    place: u32,
    /// The tables that it reads.
    pub tables: Vec<Oid>,
    origin: Origin,
    conditions: Vec<Condition>,
    /// Of trying those on a row.
    row_cost: f64,
    sample: Option<Sample>,
    batch: Batch,
    /// Those that meet its conditions, once they have been sought.
    rows: Option<Option<Rc<Part>>>,
}

#[derive(Clone, Copy, PartialEq)]
enum Origin {
    Table,
    /// Only the rows that this transaction has loaded, if there are any.
    Load,
    Subquery,
}

/// One search of an index: the values to find, and how many rows want to know.
pub struct Search<'a> {
    pub values: Vec<&'a [u64]>,
    pub weight: f32,
}

/// How far a search of an index goes.
#[derive(Clone, Copy)]
pub struct Limits {
    pub work: f64,
    pub rows: usize,
    /// For each key. One with more entries than these is going to be left to other means.
    pub entries: usize,
}

pub struct Found {
    pub part: Part,
    /// The position of each row's search.
    pub searches: BTreeMap<u32, usize>,
    /// By search: whether it has more entries than were passed.
    pub has_more: Vec<bool>,
}

impl Member {
    /// `columns` are those that will be asked for, and `work` decides which conditions are tried.
    pub fn of_table(scan: &Scan, place: u32, columns: &[i16], of_loaded: bool, work: f64) -> Option<Self> {
        (scan.may_read(columns) && !is_left_alone(scan.table.oid())).then_some(())?;
        let (conditions, row_cost) = affordable(scan, work);
        // The planner judges any other by each child's statistics, which no one factor for the parent would match.
        (!scan.is_parent() || scan.has_only(&conditions)).then_some(())?;
        let (batch, origin) = (Batch::new(columns, &conditions)?, if of_loaded { Origin::Load } else { Origin::Table });
        let tables = vec![scan.table.oid()];
        Some(Self { rel: **scan, place, tables, origin, conditions, row_cost, sample: None, batch, rows: None })
    }

    /// `rows` are those of the batch that meet the subquery's conditions.
    pub fn of_subquery(rel: Rel, place: u32, tables: Vec<Oid>, batch: Batch, rows: Part) -> Self {
        let (origin, rows) = (Origin::Subquery, Some(Some(Rc::new(rows))));
        Self { rel, place, tables, origin, conditions: Vec::new(), row_cost: 0.0, sample: None, batch, rows }
    }

    pub fn has_sought_rows(&self) -> bool {
        self.rows.is_some()
    }

    /// Whether all rows that meet its conditions are known, and are at most so many.
    pub fn is_whole(&self, most: usize) -> bool {
        matches!(&self.rows, Some(Some(rows)) if rows.is_whole && rows.size() <= most)
    }

    /// The tables whose shared samples it uses.
    pub fn sampled_tables(&self) -> Vec<Oid> {
        match self.origin {
            Origin::Subquery => self.tables.clone(),
            _ => self.sample.as_ref().map_or(Vec::new(), Sample::tables),
        }
    }

    /// Makes a column ready for [`Self::values`].
    pub fn fetch(&mut self, column: i16) -> Option<()> {
        self.sample.as_mut().map_or(Some(()), |sample| sample.fetch(&[column]))
    }

    pub fn values<'a>(&'a self, column: i16, part: &'a Part) -> Option<Values<'a>> {
        let sampled = self.sample.as_ref().map(|sample| sample.column(column));
        Some(Values::new(part.rows_of(self.place), sampled, self.batch.column(column)?))
    }

    /// Those that meet its conditions. They are sought once, with about this much work.
    pub fn rows(&mut self, work: f64) -> Option<Rc<Part>> {
        if self.rows.is_none() {
            self.rows = Some(self.seek(work).map(Rc::new));
        }
        self.rows.clone()?
    }

    /// An index finds a few rows exactly. It also finds more of a rare kind than the sample has.
    fn seek(&mut self, work: f64) -> Option<Part> {
        let affords = |lookup: &Lookup| cost::INDEX_OPEN + lookup.descents as f64 * cost::INDEX_DESCENT <= work / 2.0;
        let Some(lookup) = self.lookup(&[]).filter(affords) else { return self.sampled(work) };
        let (entries, fetched) =
            (lookup.selectivity * self.rel.tuples(), self.most_fetched(work).min(MOST_FETCHED) as f64);
        let limits = Limits { work, rows: MOST_FETCHED, entries: usize::MAX };
        let look_up = |this: &mut Self| {
            let Found { mut part, has_more, .. } =
                this.look_up(&lookup, &[Search { values: Vec::new(), weight: 1.0 }], limits)?;
            part.missed = if has_more[0] { f64::INFINITY } else { 0.0 };
            Some(part)
        };
        let found = (entries <= fetched).then(|| look_up(self));
        if let Some(found) = found.clone().flatten().filter(|found| found.is_whole) {
            return Some(found);
        }
        let sampled = self.sampled(work);
        let is_poor = |it: &Part| !it.is_whole && it.size() < ENOUGH && entries * it.share() < fetched;
        let is_countable = entries * cost::INDEX_ENTRY <= ENTRY_SHARE * work;
        let found =
            found.unwrap_or_else(|| (is_countable && sampled.as_ref().is_none_or(is_poor)).then(|| look_up(self))?);
        let rank = |it: &Part| (it.missed.is_finite(), it.is_whole, it.size());
        found.into_iter().chain(sampled).max_by_key(rank)
    }

    /// The share of the table that [`Self::rows`] has, or would find in the sample with this work.
    pub fn sampled_share(&self, work: f64) -> f64 {
        let tuples = self.rel.tuples().max(1.0);
        let affordable = |it: Sample| self.affordable_rows(&it, work, self.row_cost, self.rel.rows()) as f64 / tuples;
        match &self.rows {
            Some(rows) => rows.as_ref().map_or(0.0, |rows| rows.share()),
            None => self.open_sample().map_or(0.0, affordable),
        }
    }

    /// For a statement that seemed too cheap to have a sample drawn when the rows were sought.
    pub fn ask_for_sample(&self) {
        if matches!(self.rows, Some(None)) {
            self.open_sample();
        }
    }

    fn open_sample(&self) -> Option<Sample> {
        let scan = self.rel.scan()?;
        let loaded = (self.origin == Origin::Load).then(|| Sample::of_loaded(&scan)).flatten();
        loaded.or_else(|| Sample::of(&scan, &self.batch.numbers))
    }

    /// If the conditions cost `row_cost` for each, and leave `matches` of the table's rows.
    fn affordable_rows(&self, sample: &Sample, work: f64, row_cost: f64, matches: f64) -> usize {
        // Each column of a parent is put together from its children's.
        let per_column = KEY_BYTES * cost::SAMPLE_BYTE + if sample.is_of_children() { cost::SAMPLE_KEY } else { 0.0 };
        let per_row = row_cost
            + ROW_USES * (matches / self.rel.tuples()).clamp(0.1, 1.0)
            + per_column * self.batch.numbers.len() as f64;
        // Knowing all rows of a table saves every doubt about its keys, and is worth the others' expense.
        let is_all = sample.is_whole()
            && matches <= FEW_ROWS
            && sample.size() as f64 * per_row <= (3.0 * work).min(account::balance() / 2.0);
        sample.size().min(if is_all { usize::MAX } else { (work / per_row).max(LEAST_ROWS) as usize })
    }

    /// The sample's rows that meet the conditions, among as many as the work pays for. A function is called once for
    /// each distinct value, so the first rows show what it really costs.
    fn matching(&self, sample: &mut Sample, work: f64) -> Option<Vec<u16>> {
        let mut rows = self.affordable_rows(sample, work, self.row_cost, self.rel.rows());
        if rows < sample.size() && self.conditions.iter().any(|condition| condition.clause.cost > 0.0) {
            let (tried, before) = (rows.min(LENGTHS[0]), account::current().work);
            sample.use_rows(tried)?;
            let first = sample.matching(&self.conditions)?;
            let spent = f64::from(account::current().work - before);
            let (row_cost, matches) = (self.row_cost.min(spent / tried as f64), first.len() as f64 * sample.scale());
            rows = self.affordable_rows(sample, work - spent, row_cost, matches);
            if rows < sample.size().min(2 * tried) {
                return Some(first);
            }
        }
        sample.use_rows(rows)?;
        sample.matching(&self.conditions)
    }

    fn sampled(&mut self, work: f64) -> Option<Part> {
        let mut sample = self.open_sample()?;
        let rows = self.matching(&mut sample, work)?;
        account::charge(rows.len() as f64 * cost::SAMPLE_ROW)?;
        let mut part = sample.part(self.place, &rows).scaled(self.rel.selectivity_beside(&self.conditions));
        if 2.0 * part.changed > 1.0 {
            // The matches may be the very rows that have changed, which the table's own estimate allows for.
            let factor = (self.rel.rows() / part.total.max(1.0)).min(1.0);
            part = part.scaled(factor);
            part.is_whole &= self.lookup(&[]).is_none();
        }
        self.sample = Some(sample);
        Some(part)
    }

    /// The way to find its rows by values of these columns, or by its own conditions if there are none.
    pub fn lookup(&self, columns: &[i16]) -> Option<Lookup> {
        (self.origin == Origin::Table).then(|| self.rel.scan()?.lookup(&self.conditions, columns))?
    }

    fn most_fetched(&self, work: f64) -> usize {
        let per_row = cost::INDEX_ROW + self.row_cost + cost::SAMPLE_COPY * self.batch.numbers.len() as f64;
        (ROW_SHARE * work / per_row) as usize
    }

    /// Counts each search's entries, and fetches the rows of some. Dead rows have entries too,
    /// so only what is fetched counts.
    pub fn look_up(&mut self, lookup: &Lookup, searches: &[Search], limits: Limits) -> Option<Found> {
        let (scan, most_rows) = (self.rel.scan()?, self.most_fetched(limits.work).clamp(1, limits.rows));
        let (mut images, mut origins, mut has_more) = (Vec::new(), Vec::new(), Vec::new());
        let mut is_whole = true;
        lookup.search(&scan.table, |index| {
            account::charge(cost::INDEX_OPEN)?;
            let (mut left, mut all) = ((ENTRY_SHARE * limits.work / cost::INDEX_ENTRY) as usize, Vec::new());
            for (at, search) in searches.iter().enumerate() {
                let most = (left / (searches.len() - at).min(4)).max(8).min(limits.entries);
                let entries = index.entries(&search.values, most);
                let descents = lookup.descents as f64 * cost::INDEX_DESCENT;
                account::charge_reading(descents + entries.len() as f64 * cost::INDEX_ENTRY, index.has_waited())?;
                left = left.saturating_sub(entries.len());
                has_more.push(entries.len() == most);
                all.push(entries);
            }
            // Each search gets rows by its part in the result, and one at least.
            let sizes = all.iter().map(|entries| if entries.len() < limits.entries { entries.len() } else { 0 });
            let masses = sizes.clone().zip(searches).map(|(size, search)| size as f64 * f64::from(search.weight));
            let mut points = Points::new(masses.clone().sum(), most_rows);
            let are_few = sizes.sum::<usize>() <= most_rows;
            for (at, (entries, mass)) in all.iter().zip(masses).enumerate().filter(|it| !it.1.0.is_empty()) {
                let count = if are_few && mass > 0.0 {
                    entries.len()
                } else {
                    (points.within(mass) as usize).clamp(1, entries.len())
                };
                let before = images.len();
                for (position, stretch) in one_in_each(entries.len(), count) {
                    if let Some(image) = index.row(entries[(position + at) % entries.len()]) {
                        origins.push((
                            at,
                            stretch as f32,
                            if count < entries.len() { draw(images.len()) } else { CERTAIN },
                        ));
                        images.push(image);
                    }
                    account::charge_reading(cost::INDEX_ROW, index.has_waited())?;
                }
                // The live version of a row that was often updated is mostly among the last.
                let mut unseen = entries.len() - count;
                if images.len() == before && unseen > 0 {
                    unseen = entries.len();
                    for entry in entries.iter().rev().take(MOST_DEAD) {
                        account::charge_reading(cost::INDEX_ROW, index.has_waited())?;
                        if let Some(image) = index.row(*entry) {
                            origins.push((at, 1.0, CERTAIN));
                            images.push(image);
                            break;
                        }
                        unseen -= 1;
                    }
                }
                // A key whose rows were deleted, or are not committed, must look like one that never had any.
                is_whole &= unseen == 0 && !has_more[at];
            }
            Some(())
        })?;

        let (first, numbers) = (self.batch.rows(), self.batch.numbers.clone());
        (images.len() <= self.batch.room()).then_some(())?;
        scan.table.take_apart(images.iter(), &numbers, |position, cell| self.batch.push(position, cell));
        let rows = self.batch.matching(&self.conditions, first..self.batch.rows())?;
        let (searches, weights, draws): (Vec<_>, _, _) =
            rows.iter().map(|row| origins[usize::from(*row) - first]).collect();
        let rows: Vec<u32> = rows.iter().map(|row| FETCHED + u32::from(*row)).collect();
        let searches = rows.iter().copied().zip(searches).collect();
        let part = Part::new(self.place, rows, weights, draws, is_whole);
        Some(Found { part: part.scaled(self.rel.selectivity_beside(&self.conditions)), searches, has_more })
    }
}
