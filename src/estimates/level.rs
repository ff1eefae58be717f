//! The samples of the joins of one query level. Each is made from that of a smaller join, by the step that promises
//! the least error, so all rest on the same rows.

use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;

use super::member::{ENOUGH, Member};
use super::partners::{self, Request};
use crate::pg::Oid;
use crate::pg::planner::estimates::{Links, Query, Subquery};
use crate::plan::cost;
use crate::statements::account;
use crate::stats::rows::graph::{Kind, Step, Var, places};
use crate::stats::rows::{Cell, Keys, Part, Partners, Values, distinct, join};

/// The share of its rows below which a relation is a good start for a plan.
pub const SELECTIVE: f64 = 0.01;
/// The share of the work that is for the relations' own rows. The rest is for joining them.
const ROW_SHARE: f64 = 0.6;
/// A relation with so few rows is best followed through indexes. Tables that have one then get this share for samples.
const FEW_ROWS: usize = 16;
const INDEXED_SHARE: f64 = 0.25;
/// Joining 5,000 rows.
const ENOUGH_WORK: f64 = 5000.0 * 6.0 * cost::SAMPLE_KEY;
/// A subquery has joins and groups of its own.
const SUBQUERY_FACTOR: f64 = 6.0;
/// The rows that are kept of a join, and of all joins of a level together.
const LEAST_ROWS: usize = 256;
const MOST_ROWS: usize = 16_384;
const MOST_ROWS_IN_ALL: usize = 1 << 20;
/// The rows that one join fetches through an index, and how many times more are needed if further joins may be skewed.
const SPREAD: f64 = 3.0;
const MOST_WANTED: usize = 1024;
/// A variance that is not worth improving on, and what a step risks if a few of its rows may have most of the partners.
const SMALL_ERROR: f64 = 0.002;
const SKEW_ERROR: f64 = 0.02;
const SKEW_FACTOR: f64 = 10.0;

/// Makes the member for a subquery, with these columns, at a place, for about this much work.
pub type Derive = fn(&Subquery, &[i16], u32, f64) -> Option<Member>;

pub struct Level {
    query: Query,
    pub links: Links,
    derive: Derive,
    of_loaded: bool,
    /// The balance that it must leave to others.
    pub reserve: f64,
    members: BTreeMap<u32, Option<Member>>,
    parts: BTreeMap<u64, Rc<Part>>,
    /// The sets that are still to be joined, by their sizes and the smallest last, once they have been listed.
    pub waiting: Option<Vec<BTreeSet<u64>>>,
    /// Joins of up to so many relations are complete.
    pub complete: u32,
}

/// Runs `work` with the level's samples. With `of_loaded`, a table that this transaction has loaded has those rows alone.
pub fn with<T>(query: Query, of_loaded: bool, derive: Derive, work: impl FnOnce(&mut Level) -> Option<T>) -> Option<T> {
    let new = || {
        let (links, members, parts) = (query.links()?, BTreeMap::new(), BTreeMap::new());
        Some(Level { query, links, derive, of_loaded, reserve: 0.0, members, parts, waiting: None, complete: 1 })
    };
    query.with_memo(<[Option<Option<Level>>; 2]>::default, |both| {
        work(both[usize::from(of_loaded)].get_or_insert_with(new).as_mut()?)
    })
}

impl Level {
    pub fn balance(&self) -> f64 {
        (account::balance() - self.reserve).max(0.0)
    }

    /// For a relation's rows or for one join. More would add little, unless conditions leave few of the rows or
    /// further joins thin them out.
    fn enough_work(&self) -> f64 {
        let selectivity: f64 = places(self.links.graph.tables).map(|place| self.selectivity(1 << place)).product();
        ENOUGH_WORK * f64::from(self.links.graph.tables.count_ones().max(2) - 1) / selectivity.sqrt()
    }

    fn work_for_rows(&mut self, place: u32) -> f64 {
        let work = self.share_for_rows().min(self.enough_work());
        let leads = |(own, member): (&u32, &Option<Member>)| {
            *own != place
                && member.as_ref().is_some_and(|it| it.is_whole(FEW_ROWS))
                && self.selectivity(1 << own) < SELECTIVE
        };
        let columns: Vec<i16> =
            if self.members.iter().any(leads) { self.links.graph.columns(place).collect() } else { Vec::new() };
        let member = self.member(place).filter(|it| !columns.is_empty() && !it.has_sought_rows());
        let is_indexed = member.is_some_and(|it| columns.iter().all(|column| it.lookup(&[*column]).is_some()));
        if is_indexed { INDEXED_SHARE * work } else { work }
    }

    fn share_for_rows(&self) -> f64 {
        let is_done = |member: &&Option<Member>| member.as_ref().is_none_or(Member::has_sought_rows);
        let left = self.links.graph.tables.count_ones() as usize - self.members.values().filter(is_done).count();
        // The last leaves as much to the joins as each of the others did.
        ROW_SHARE * self.balance() / (left as f64 + 0.5)
    }

    /// None if its rows cannot be known.
    pub fn member(&mut self, place: u32) -> Option<&mut Member> {
        if !self.members.contains_key(&place) {
            let columns: Vec<i16> = self.links.graph.columns(place).chain(self.query.outputs(place)).collect();
            let (work, rel) = (self.share_for_rows(), self.query.rel(place).filter(|_| !columns.is_empty()));
            let member = rel.and_then(|rel| match rel.subquery() {
                Some(subquery) => (!self.of_loaded).then(|| {
                    (self.derive)(&subquery, &columns, place, work.min(SUBQUERY_FACTOR * self.enough_work()))
                })?,
                None => Member::of_table(&rel.scan()?, place, &columns, self.of_loaded, work),
            });
            self.members.insert(place, member);
        }
        self.members.get_mut(&place)?.as_mut()
    }

    pub fn ask_for_samples(&self) {
        self.members.values().flatten().for_each(Member::ask_for_sample);
    }

    /// The tables that have been read for these relations.
    pub fn tables(&self, set: u64) -> Vec<Oid> {
        let members = places(set).filter_map(|place| self.members.get(&place)?.as_ref());
        members.flat_map(|member| member.tables.iter().copied()).collect()
    }

    /// Of a relation, or of a join that has been made.
    pub fn part(&mut self, set: u64) -> Option<Rc<Part>> {
        if set.is_power_of_two() {
            let work = self.work_for_rows(set.trailing_zeros());
            return self.member(set.trailing_zeros())?.rows(work);
        }
        self.parts.get(&set).cloned()
    }

    /// Of the joins of so many relations, with its rows.
    pub fn smallest(&self, size: u32) -> Option<(u64, f64)> {
        let parts = self.parts.values().filter(|part| part.tables.count_ones() == size && part.error.is_finite());
        parts.map(|part| (part.tables, part.total)).min_by(|a, b| a.1.total_cmp(&b.1))
    }

    /// These columns in each of the part's rows.
    pub fn values<'a>(&'a mut self, part: &'a Part, columns: &[Var]) -> Option<Vec<Values<'a>>> {
        columns.iter().try_for_each(|(place, column)| self.member(*place)?.fetch(*column))?;
        account::charge((part.size() * columns.len()) as f64 * cost::SAMPLE_KEY)?;
        columns.iter().map(|(place, column)| self.members.get(place)?.as_ref()?.values(*column, part)).collect()
    }

    /// The planner's, for a relation's conditions. 1 for a join.
    pub fn selectivity(&self, set: u64) -> f64 {
        let rel = self.query.rel(set.trailing_zeros()).filter(|_| set.is_power_of_two());
        rel.map_or(1.0, |rel| (rel.rows() / rel.tuples().max(1.0)).clamp(1e-9, 1.0))
    }

    /// Makes a join by way of as few smaller ones as it takes. The most selective relations come first.
    pub fn join_all(&mut self, set: u64) -> Option<()> {
        if set.is_power_of_two() || self.parts.contains_key(&set) {
            return Some(());
        }
        let graph = &self.links.graph;
        let is_possible = |it: &Step| it.left.is_power_of_two() || !graph.steps(it.left).is_empty();
        let steps = graph.steps(set).into_iter().filter(is_possible);
        let last = steps.max_by(|a, b| self.selectivity(a.right).total_cmp(&self.selectivity(b.right)))?;
        let steps_left = f64::from(graph.tables.count_ones() - set.count_ones() + 1);
        self.join_all(last.left)?;
        self.join_all(last.right)?;
        self.join(set, (1.0 - ROW_SHARE) * self.balance() / steps_left, true)
    }

    /// Makes a join from parts that are known, with about this much work. Without `needs_rows` it is only counted.
    pub fn join(&mut self, set: u64, work: f64, needs_rows: bool) -> Option<()> {
        account::charge(cost::SAMPLE_JOIN)?;
        let work = work.min(self.enough_work());
        let mut steps = self.links.graph.steps(set);
        steps.retain(|it| [it.left, it.right].iter().all(|set| set.is_power_of_two() || self.parts.contains_key(set)));
        // A relation's rows are not sought if a few rows of another will do.
        let rows =
            |set: u64| self.query.rel(set.trailing_zeros()).filter(|_| set.is_power_of_two()).map(|it| it.rows());
        steps.sort_by_key(|step| rows(step.left).map_or(0, |rows| rows as u64));
        let mut ranked = Vec::new();
        for step in steps {
            let Some(left) = self.part(step.left) else { continue };
            let (error, size) = (self.expected_error(&step, &left).max(SMALL_ERROR), left.size());
            ranked.push(((error.to_bits(), size), step, left));
            if error == SMALL_ERROR && size <= LEAST_ROWS {
                break;
            }
        }
        ranked.sort_by_key(|(rank, ..)| *rank);
        let kept: usize = self.parts.values().map(|part| part.size()).sum();
        let most = ((work / 4.0 / cost::SAMPLE_COPY) as usize).min(MOST_ROWS_IN_ALL.saturating_sub(kept) / 16);
        let most = if needs_rows { most.clamp(LEAST_ROWS, MOST_ROWS) } else { 0 };
        let part = ranked.into_iter().take(2).find_map(|(_, step, left)| self.take(&step, left, work, most))?;
        account::charge(part.size() as f64 * cost::SAMPLE_COPY)?;
        self.parts.insert(set, Rc::new(part));
        Some(())
    }

    /// A step from many rows to one each is safer than the reverse, since a sample of the few may lack a popular one.
    fn expected_error(&mut self, step: &Step, left: &Part) -> f64 {
        if left.is_whole {
            return 0.0;
        }
        let columns: Vec<i16> = step.keys.iter().map(|(_, (_, column))| *column).collect();
        let member = self.member(step.right.trailing_zeros()).filter(|_| step.right.is_power_of_two());
        let is_to_one = matches!(step.kind, Kind::Semi | Kind::Anti)
            || member.and_then(|member| member.lookup(&columns)).is_some_and(|lookup| lookup.is_unique);
        let noise = 1.0 / (left.size() as f64 * self.selectivity(step.right)).max(1.0);
        left.error + if is_to_one { noise } else { SKEW_ERROR + SKEW_FACTOR * noise }
    }

    /// The tables on the left whose sampled rows are joined by the same column as those on the right are.
    fn twins(&self, step: &Step, left: &Part) -> Vec<Oid> {
        let member = |place: u32| self.members.get(&place)?.as_ref();
        let mut twins = Vec::new();
        for (own, right) in &step.keys {
            let classes = self.links.graph.classes.iter().filter(|class| class.columns.contains(right));
            for (place, column) in classes.flat_map(|class| &class.columns).chain([own]) {
                let both = member(*place).zip(member(right.0)).filter(|_| left.sampled >> place & 1 == 1);
                // A parent and its child may number a column differently.
                let twin = both.filter(|(a, b)| *column == right.1 || a.tables != b.tables);
                twins.extend(twin.into_iter().flat_map(|(twin, _)| twin.sampled_tables()));
            }
        }
        twins
    }

    fn take(&mut self, step: &Step, mut left: Rc<Part>, work: f64, most: usize) -> Option<Part> {
        let (own, theirs): (Vec<Var>, Vec<Var>) = step.keys.iter().copied().unzip();
        let keys_of = |this: &mut Self, part: &Part| {
            let values = this.values(part, &own)?;
            account::charge(part.size() as f64 * cost::SAMPLE_KEY)?;
            Keys::of(&part.weights, |at| Values::join_key(&values, at))
        };
        let most_left = ((work / 2.0 / (3.0 * cost::SAMPLE_KEY)) as usize).max(2 * LEAST_ROWS);
        if left.size() > most_left {
            left = Rc::new(left.thinned(most_left));
        }
        if step.is_left_distinct {
            left = Rc::new(distinct(&left, &keys_of(self, &left)?, f64::INFINITY));
        }
        let (keys, kind) = (keys_of(self, &left)?, if step.null.is_some() { Kind::Anti } else { step.kind });

        let partners = if let Some(right) = self.parts.get(&step.right).cloned() {
            let twins = self.twins(step, &left);
            (right.is_whole || self.tables(step.right).iter().all(|table| !twins.contains(table))).then_some(())?;
            let values = self.values(&right, &theirs)?;
            Partners::among(&right, &keys, |at| Values::join_key(&values, at))?
        } else {
            let place = step.right.trailing_zeros();
            self.member(place)?;
            let (twins, work_for_rows) = (self.twins(step, &left), self.work_for_rows(place));
            // Enough must be left when the other relations' conditions have had their say.
            let ahead: f64 = places(self.links.graph.tables & !step.left).map(|it| self.selectivity(1 << it)).product();
            let spread = if most > 0 { SPREAD } else { 1.0 };
            let wanted = ((spread * ENOUGH as f64 / ahead) as usize).min(MOST_WANTED);
            let columns: Vec<i16> = theirs.iter().map(|(_, column)| *column).collect();
            // Taken out for the time, since it gains rows while the left side's are read.
            let mut member = self.members.remove(&place)??;
            let found = self.values(&left, &own).and_then(|values| {
                let (left, keys, values, columns) = (&*left, &keys, &values[..], &columns[..]);
                partners::find(
                    &mut member,
                    &Request { left, keys, values, columns, kind, twins, wanted, work, work_for_rows },
                )
            });
            self.members.insert(place, Some(member));
            found?
        };
        if let Some(column) = step.null {
            let values = self.values(&partners.part, &[column])?[0];
            (0..partners.part.size()).all(|at| values.cell(at) != Cell::Null).then_some(())?;
        }
        account::charge((keys.count() + partners.part.size()) as f64 * cost::SAMPLE_KEY)?;
        Some(join(&left, &keys, &partners, kind, most))
    }
}
