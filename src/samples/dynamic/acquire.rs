//! Draws rows from all over a table, or from a parent's children, and computes their statistics as ANALYZE would.

use std::time::Instant;

use super::budget::LEAST_ROWS;
use super::staleness::Scope;
use crate::collect::reader::Reader;
use crate::collect::sample::RowSample;
use crate::pg::scan::{Field, Heap};
use crate::pg::statistic::Statistic;
use crate::pg::{Relation, analyze, clock};
use crate::refresh::partial::Resampled;
use crate::store::options;

/// More buckets than ANALYZE usually makes would need a larger sample.
const LARGEST_TARGET: i32 = 100;
/// Under a timeout the first trial has this share of the work, and each is at most this many times the last.
const FIRST_SHARE: f64 = 1.0 / 512.0;
const STEP: f64 = 8.0;

/// What is to be sampled: columns of `table`, from the rows of `heaps`.
pub struct Subject<'a> {
    pub table: &'a Relation,
    pub inherited: bool,
    pub heaps: &'a [Relation],
    pub columns: &'a [i16],
}

impl Subject<'_> {
    /// None if time was too short for a sample that says anything.
    ///
    /// The server's sort does not heed our deadline, and neither a type's comparisons nor a disk have a known speed. So
    /// under a timeout small trials come first, and each says how much more will fit.
    pub fn sample(&self, reader: &Reader) -> Option<Resampled> {
        let sizes: Vec<u32> = self.heaps.iter().map(Relation::pages).collect();
        let size: u64 = sizes.iter().copied().map(u64::from).sum();
        let buckets = options::peek(self.table.oid()).unwrap_or_default().buckets;
        let mut share = if clock::time_left().is_some() { FIRST_SHARE } else { 1.0 };
        loop {
            // A table that fits is read whole, and so counted exactly.
            let left = reader.effort.all_pages.saturating_sub(reader.snapshot.pages_read());
            let pages = if size <= left { size } else { reader.allowed(left).max(1) };
            let [pages, rows] = [pages as f64, reader.effort.rows as f64].map(|most| (most * share).ceil());
            let started = Instant::now();
            let sample = self.draw(reader, &sizes, pages as u64, rows as usize);
            let columns =
                (0..self.columns.len()).map(|at| (self.columns[at], self.compute(&sample, at, buckets))).collect();
            // Half of the time is kept in hand.
            let growth = clock::until_deadline() / started.elapsed().as_secs_f64() / 2.0;
            if share >= 1.0 || growth < 2.0 {
                let (rows, kept) = (sample.total, sample.rows.len());
                return (share >= 1.0 || kept >= LEAST_ROWS).then_some(Resampled {
                    rows,
                    is_exact: kept as f64 >= rows,
                    columns,
                });
            }
            share = (share * growth.min(STEP)).min(1.0);
        }
    }

    fn draw(&self, reader: &Reader, sizes: &[u32], pages: u64, rows: usize) -> RowSample {
        let all = self.table.columns();
        let named = self.columns.iter().filter_map(|number| all.iter().find(|column| column.number == *number));
        let wanted: Vec<_> =
            named.map(|column| (&column.name, Field::Column(column.number).kind(self.table))).collect();
        RowSample::draw(sizes, pages, rows, |at, read| {
            // A child numbers its columns in its own way.
            let own = self.heaps[at].columns();
            let fields = wanted.iter().map(|(name, kind)| {
                Some((Field::Column(own.iter().find(|column| column.name == **name)?.number), kind.clone()))
            });
            if let Some(fields) = fields.collect::<Option<Vec<_>>>() {
                read(&Heap::open(&self.heaps[at], reader.snapshot, &fields));
            }
        })
    }

    /// The session's default target has no part in it, since other sessions get the result too.
    fn compute(&self, sample: &RowSample, at: usize, buckets: Option<i32>) -> Option<Statistic> {
        let (oid, column) = (self.table.oid(), self.columns[at]);
        let target = analyze::own_target(oid, column).or(buckets).unwrap_or(LARGEST_TARGET).min(LARGEST_TARGET);
        let row = (target > 0).then(|| sample.statistic(at, &Field::Column(column).kind(self.table), target))??;
        let n_distinct = analyze::own_distinct(oid, column, self.inherited).unwrap_or(row.n_distinct);
        Some(Statistic { n_distinct, ..row })
    }

    /// Who may use what the reader has seen. Any write takes a lock, even one that the counters miss, and so does DDL.
    pub fn scope(&self, reader: &Reader) -> Scope {
        match reader.snapshot.latest_own_xid() {
            Some(xid) if self.heaps.iter().chain([self.table]).any(Relation::may_be_written_by_us) => {
                Scope::Transaction(xid)
            }
            _ if self.inherited || self.table.is_temporary() => Scope::Backend,
            _ => Scope::Shared,
        }
    }
}
