//! Samples a table's B-trees, and lets the planner profit. The design is in docs/design/refreshes.md.

mod count;
mod parts;
mod target;

use crate::pg::btree::BtreeReader;
use crate::pg::{Code, Error, IndexShape, Lock, Oid, Relation, RelationKind, Timestamp, catalog, sql};
use crate::stats::btree::{self, IndexSample};
use crate::store::jobs::{Kind, Outcome};
use crate::store::{index_stats, locks};
use count::Accuracy;
use count::Count;
use parts::Extent;
pub use target::Target;

/// ANALYZE reads a table of this many rows whole, and then counts exactly.
const ANALYZED_WHOLE: f64 = 30_000.0;
/// In a smaller table, columns that depend on each other cost little.
const MIN_ROWS_FOR_ADVICE: f64 = 5_000.0;
/// Where ANALYZE finds this share of the rows distinct, it cannot have missed many values.
const NEARLY_UNIQUE: f32 = 0.8;
/// An index over more partitions is sampled as a whole only by hand. Each partition still gets its own samples.
const MAX_AUTOMATIC_PARTITIONS: usize = 64;

/// The indexes to sample after an analysis: those whose sample is outdated, and those where a first one can matter.
pub fn worthwhile(table: &Relation) -> Vec<Oid> {
    let mut indexes = table.indexes();
    indexes.retain(|index| index.btree && index.valid);
    if indexes.is_empty()
        || crate::store::deleted::is_deleted(table.oid())
        || table.kind() == RelationKind::Partitioned
            && table.descendants().len()
                > MAX_AUTOMATIC_PARTITIONS.min(crate::pg::locks::allowance() / (1 + indexes.len()))
    {
        return Vec::new();
    }
    let (counts, rows) = (index_stats::first_counts::<Count>(table.oid()), table.recorded_size().1);
    let due = |index: &IndexShape| match counts.iter().find(|(oid, _)| *oid == index.oid) {
        Some((_, count)) => Extent::of(index).is_some_and(|now| count.is_outdated(&now.state, now.rows)),
        None if index.keys.len() > 1 => !index.partial && rows >= MIN_ROWS_FOR_ADVICE,
        None => !index.unique && rows > ANALYZED_WHOLE && may_be_underestimated(table, index),
    };
    indexes.into_iter().filter(due).map(|index| index.oid).collect()
}

fn may_be_underestimated(table: &Relation, index: &IndexShape) -> bool {
    let target = Target::of(table, index).filter(|target| !target.set_by_user);
    target.and_then(|target| target.key.read()).is_some_and(|statistic| statistic.n_distinct > -NEARLY_UNIQUE)
}

/// Samples one of the table's indexes, stores the result, and gives the planner the first column's count if better.
pub fn analyze(table: &Relation, index: Oid, sample_pages: u32) -> Outcome {
    let (index, shape) = open(table, index);
    let sample = if index.kind() == RelationKind::PartitionedIndex {
        sample_partitions(table, &shape, sample_pages)
    } else {
        let sample = read(table, &index, sample_pages);
        keep(table, &shape, &sample, false);
        sample
    };
    let columns = shape.keys.iter().filter_map(|&key| table.column(key)).map(|column| column.name).collect();
    Outcome { kind: Kind::Index, columns, pages_read: sample.pages_read }
}

/// Puts the first columns' counts back after an analysis has overwritten them.
pub fn reapply(table: &Relation) {
    let mut done = Vec::new();
    for (index, count) in index_stats::first_counts::<Count>(table.oid()) {
        if let Some(index) = IndexShape::of(index).filter(|index| index.table == table.oid())
            && let Some(target) = Target::of(table, &index).filter(|target| !done.contains(&target.key))
            && let Some(now) = Extent::of(&index)
        {
            target.offer(table, &count, &now);
            // Of several indexes on one column, an older one has a say only if the newer ones are out of date.
            done.extend((!count.is_outdated(&now.state, now.rows)).then_some(target.key));
        }
    }
}

/// Lines for `why`: CREATE STATISTICS statements for each set of key columns that depend on each other.
///
/// The planner estimates a condition on a partitioned table from each partition, and only its groups from the table.
pub fn advice(table: &Relation) -> Vec<String> {
    const MOST_STATEMENTS: usize = 20;
    let is_parent = table.kind() == RelationKind::Partitioned;
    let mut targets = if is_parent { table.descendants() } else { Vec::new() };
    targets.push(table.oid());
    let rows: Vec<(String, Oid, String)> = sql::query(
        "SELECT format('Columns %s depend on each other: index %s holds %s combinations, '
                       'where independent columns would make %s.', keys, index_name, found, expected), target, statement
         FROM (SELECT *, rank() OVER (PARTITION BY keys ORDER BY index_name) FROM statkeeper._dependent_prefixes($1, $2)) p
         WHERE rank = 1 ORDER BY keys, target = $1, target",
        &[&table.oid(), &targets],
        |row| (row.get(0), row.get(1), row.get(2)),
    );
    let mut lines = Vec::new();
    for rows in rows.chunk_by(|a, b| a.0 == b.0) {
        let (own, partitions): (Vec<_>, Vec<_>) = rows.iter().partition(|row| row.1 == table.oid());
        if !partitions.is_empty() {
            lines.push(format!("{} For conditions, tell the planner on each partition with:", rows[0].0));
            lines.extend(partitions.iter().take(MOST_STATEMENTS).map(|row| row.2.clone()));
        }
        if partitions.len() > MOST_STATEMENTS {
            lines.push(format!("Then ask again, for the other {} partitions.", partitions.len() - MOST_STATEMENTS));
        }
        for (finding, _, statement) in own {
            let purpose = if is_parent { "For GROUP BY and DISTINCT, tell" } else { "Tell" };
            let finding = if partitions.is_empty() { format!("{finding} ") } else { String::new() };
            lines.extend([format!("{finding}{purpose} the planner with:"), statement.clone()]);
        }
    }
    lines
}

/// Raises an error unless it is a usable B-tree of this table.
pub fn open(table: &Relation, oid: Oid) -> (Relation, IndexShape) {
    let opened = Relation::open(oid, Lock::Read).zip(IndexShape::of(oid).filter(|shape| shape.table == table.oid()));
    let Some((index, shape)) = opened else {
        Error::new(Code::ERRCODE_UNDEFINED_TABLE, format!("index with OID {} does not exist", oid.to_u32())).raise()
    };
    if !shape.btree {
        Error::new(Code::ERRCODE_FEATURE_NOT_SUPPORTED, format!("index \"{}\" is not a B-tree", index.name()))
            .hint("Only btree indexes can be sampled.")
            .raise();
    }
    if !shape.valid {
        Error::new(Code::ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE, format!("index \"{}\" is not valid", index.name()))
            .hint("Wait until it is built, or rebuild it with REINDEX.")
            .raise();
    }
    (index, shape)
}

fn read(table: &Relation, index: &Relation, sample_pages: u32) -> IndexSample {
    btree::sample(&mut BtreeReader::new(index, table), sample_pages, Timestamp::now().0 as u64)
}

fn keep(table: &Relation, index: &IndexShape, sample: &IndexSample, lower_bound: bool) {
    let now = Extent::of(index).unwrap_or_default();
    let accuracy = match (lower_bound, sample.exact) {
        (true, _) => Accuracy::AtLeast,
        (false, true) => Accuracy::Exact,
        (false, false) => Accuracy::Sampled,
    };
    let values = sample.distinct[0] - f64::from(u8::from(sample.leads_with_null));
    let count = Count { values, accuracy, taken_in: now.state };
    index_stats::save(index, sample, &serde_json::json!(count));
    if let Some(target) = Target::of(table, index) {
        // The count goes into the written row, so that must be the one that the planner has.
        super::partial::rebase(table, &[]);
        target.offer(table, &count, &now);
    }
}

/// Samples the index of each partition, and keeps both those samples and their total.
fn sample_partitions(table: &Relation, index: &IndexShape, sample_pages: u32) -> IndexSample {
    let mut samples = Vec::new();
    for part in parts::leaves(index) {
        let Some(partition) = Relation::open(part.table, Lock::Read) else { continue };
        if catalog::entry(part.oid).is_none() {
            continue;
        }
        samples.push(partition.as_owner(|| {
            let sample = read(&partition, &open(&partition, part.oid).0, sample_pages);
            // A partition that is being vacuumed, or whose statistics are locked or held, only adds to the total.
            let is_held = partition.opt_out().is_some() && crate::store::options::of(part.table).auto != Some(true);
            if !is_held && Relation::try_open(part.table, Lock::Statistics).is_ok() && !locks::is_locked(part.table) {
                keep(&partition, &part, &sample, false);
            }
            sample
        }));
    }
    let disjoint_from: Option<i32> = sql::one("SELECT statkeeper._disjoint_prefix($1)", &[&index.oid]);
    let disjoint = |columns: usize| samples.len() < 2 || disjoint_from.is_some_and(|from| columns >= from as usize);
    let total = IndexSample::total(&samples, index.keys.len(), disjoint);
    keep(table, index, &total, !disjoint(1));
    total
}
