//! Giving a table whole documents, from its history or from elsewhere, and making them.

use super::apply::{self, Origin};
use super::capture::{Layout, canonically, capture};
use super::{history, locks};
use crate::document::{Document, Size, Sizes};
use crate::pg::{Code, Error, Relation, RelationKind, Timestamp, counters, sql};
use crate::publish::{self, locked_size};
use crate::store::history::{Version, VersionSource, as_of};
use crate::store::{self, deleted};

/// Puts `version` back, and in each partition the version that it had at `time`.
pub fn restore(table: &Relation, version: &Version, time: Timestamp, lock: bool) {
    let partitions = locks::partitions(table);
    let versions: Vec<_> = partitions.iter().filter_map(|it| Some((it, as_of(it.oid(), time)?))).collect();
    let documents = versions.iter().map(|(partition, version)| (*partition, &version.document));
    replace(table, [(table, &version.document)].into_iter().chain(documents).collect(), Origin::Stored, lock);
}

/// `document` has been checked. Returns why something was left out, if it is imported in bulk.
pub fn import(table: &Relation, document: &Document, origin: Origin, lock: bool) -> Vec<String> {
    let partitions = locks::partitions(table);
    let layouts: Vec<Document> = partitions.iter().map(|it| canonically(it, || Layout::of(it).document)).collect();
    let pairs = document.pair_partitions(&layouts);
    let unused = |at: &usize| !pairs.contains(&Some(*at));
    let missing: Vec<_> =
        (0..document.partitions.len()).filter(unused).map(|at| &document.partitions[at].table).collect();
    let lacking = report_missing(table, origin, "partitions", &missing);
    let documents = partitions.iter().zip(&pairs).filter_map(|(it, at)| Some((it, &document.partitions[(*at)?])));
    lacking
        .into_iter()
        .chain(replace(table, [(table, document)].into_iter().chain(documents).collect(), origin, lock))
        .collect()
}

/// Warns, or in bulk returns the problem.
fn report_missing(table: &Relation, origin: Origin, what: &str, names: &[impl AsRef<str>]) -> Option<String> {
    const NAMED: usize = 10;
    names.first()?;
    let list: Vec<_> = names.iter().take(NAMED).map(|name| format!("\"{}\"", name.as_ref())).collect();
    let more = if names.len() > NAMED { format!(" and {} more", names.len() - NAMED) } else { String::new() };
    if origin == Origin::ImportedInBulk {
        return Some(format!("it lacks the {what} {}{more}", list.join(", ")));
    }
    Error::new(Code::ERRCODE_WARNING, format!("table \"{}\" lacks {what} that the document describes", table.name()))
        .detail(format!("The statistics of {}{more} were left out.", list.join(", ")))
        .warn();
    None
}

/// `documents` has parents before their partitions.
fn replace(table: &Relation, documents: Vec<(&Relation, &Document)>, origin: Origin, lock: bool) -> Vec<String> {
    let mut problems = Vec::new();
    documents.iter().for_each(|(member, _)| history::keep_present(member));
    if lock {
        locks::repair(table);
        locks::lock(table);
    } else {
        locks::unlock(table);
    }
    // Partitions come first, so that a parent's version is as of theirs.
    for (member, document) in documents.into_iter().rev() {
        let applied = apply::apply(member, document, origin);
        let sizes = if origin == Origin::Stored {
            without_bloat(member, applied.sizes)
        } else {
            problems.extend(applied.problems);
            problems.extend(report_missing(member, origin, "indexes", &applied.missing_indexes));
            problems.extend(report_missing(member, origin, "extended statistics", &applied.missing_extended));
            pinned(member, applied.sizes)
        };
        // Even so, a partition may have a lock of its own.
        if lock || store::locks::is_locked(member.oid()) {
            locks::resize(member, &sizes);
        } else {
            publish::restore_size(member, &sizes.table);
        }
        deleted::reveal(member.oid());
        history::save(member, if origin == Origin::Stored { VersionSource::Restore } else { VersionSource::Import });
    }
    problems
}

/// Makes a version's sizes follow the table's rows, and not its pages, where the two have gone different ways since.
pub fn without_bloat(table: &Relation, mut sizes: Sizes) -> Sizes {
    let (real, counters, (pages, rows)) = (table.pages(), counters::reported(table.oid()), table.recorded_size());
    let counted = if counters.last_analysis.is_some() || counters.vacuums > 0 {
        let unreported = "SELECT pg_stat_get_xact_tuples_inserted($1) - pg_stat_get_xact_tuples_deleted($1)";
        (counters.live + sql::one::<i64>(unreported, &[&table.oid()]).unwrap_or(0)) as f64
    } else if rows >= 0.0 && pages > 0 {
        // The counters were lost.
        rows * f64::from(real) / f64::from(pages)
    } else {
        // Nothing has counted the rows, as after pg_upgrade, and growth is not to be taken for bloat.
        return sizes;
    };
    if let Some(growth) = sizes.table.growth_despite_pages(real, counted) {
        sizes.table = sizes.table.grown(growth, real);
        for (index, size) in &mut sizes.indexes {
            if let Some((real, _)) = table.index_size((*index).into()).filter(|_| size.pages > 0) {
                *size = size.grown(growth, real);
            }
        }
    }
    sizes
}

/// Makes another table's sizes hold for this one as it is now, however small it really is.
fn pinned(table: &Relation, mut sizes: Sizes) -> Sizes {
    let real = table.pages();
    if sizes.table.pages == 0 && sizes.table.n_rows > Some(0.0) {
        // It came from a partitioned table, which has no pages to offer.
        sizes.table.pages = real;
    }
    sizes.table.real_pages = (table.kind() == RelationKind::Table).then_some(real);
    for (index, size) in &mut sizes.indexes {
        size.real_pages = table.index_size((*index).into()).map(|(real, _)| real);
    }
    sizes
}

/// One table's document, with the sizes that the planner would work out now.
pub fn export(table: &Relation) -> Document {
    let mut document = capture(table);
    document.size = locked_size::restated(table, &document.size);
    for index in &mut document.indexes {
        if let Some((real, height)) = index.id.and_then(|id| table.index_size(id.into())) {
            let tree_height = index.size.tree_height.or(height.and_then(|height| height.try_into().ok()));
            index.size = Size { tree_height, ..index.size.restated(real, || 0.0) };
        }
    }
    portable(document)
}

/// The document without what holds only in this database.
pub fn portable(mut document: Document) -> Document {
    document.forget_ids();
    document.size.real_pages = None;
    document.indexes.iter_mut().for_each(|index| index.size.real_pages = None);
    document
}
