//! Changes made through the views. Each locks the table, and each statement saves one version of it.

use super::capture::canonically;
use super::slots::{self, Unsorted};
use super::{apply, history, locks};
use crate::document::{MAX_ROWS, Size, Sizes, Stats, apportion};
use crate::pg::scan::Field;
use crate::pg::statistic::Key;
use crate::pg::{self, Code, Column, Error, Lock, Oid, Relation, RelationKind};
use crate::publish::{self, locked_size};
use crate::store;
use crate::store::history::VersionSource;

/// Call before changing a table's statistics for a view's trigger. The view's statement trigger calls [`finish`].
pub fn begin(table: &Relation) {
    match store::locks::is_edited(table.oid()) {
        Some(true) => return,
        Some(false) => locks::repair(table),
        None => locks::lock(table),
    }
    store::locks::begin_edit(table.oid());
}

/// Takes the statement's changes into the locks and the history.
pub fn finish() {
    // Partitions come first, so that a parent's version is as of theirs.
    for table in store::locks::finish_edits().into_iter().filter_map(|oid| Relation::open(oid, Lock::Statistics)) {
        locks::resize(&table, &sizes(&table));
        history::save(&table, VersionSource::Edit);
    }
}

fn sizes(table: &Relation) -> Sizes {
    store::locks::sizes(table.oid()).expect("a table that is being edited is locked")
}

/// `None` leaves a figure as it is.
#[derive(Default, PartialEq)]
pub struct SizeEdit {
    pub n_rows: Option<f64>,
    pub heap_pages: Option<u32>,
    pub index_pages: Option<u32>,
}

/// The figures hold for the table as it is now, and scale with its pages from here.
pub fn set_size(table: &Relation, edit: &SizeEdit) {
    begin(table);
    let mut sizes = sizes(table);
    if edit.n_rows.is_some() || edit.heap_pages.is_some() {
        let n_rows = edit.n_rows.or(sizes.table.n_rows);
        // Partial indexes keep their share of the rows.
        if let Some((new, old)) = n_rows.zip(sizes.table.n_rows).filter(|(_, old)| *old > 0.0) {
            for rows in sizes.indexes.values_mut().filter_map(|size| size.n_rows.as_mut()) {
                *rows = (*rows * new / old).round().min(MAX_ROWS);
            }
        }
        sizes.table = Size { n_rows, ..locked_size::restated(table, &sizes.table) };
        if let Some(pages) = edit.heap_pages {
            sizes.table.resize(pages);
        }
    }
    if let Some(total) = edit.index_pages {
        let weights: Vec<f64> = sizes.indexes.values().map(|size| size.pages.into()).collect();
        for ((index, size), pages) in sizes.indexes.iter_mut().zip(apportion(total.into(), &weights)) {
            resize_index(table, (*index).into(), size, pages as u32);
        }
    }
    if table.kind() == RelationKind::Partitioned {
        share_among_leaves(table, edit);
    } else if sizes.indexes.is_empty() && edit.index_pages.is_some_and(|pages| pages > 0) {
        Error::new(Code::ERRCODE_WARNING, format!("table \"{}\" has no index, so index_pages stays 0", table.name()))
            .warn();
    }
    locks::resize(table, &sizes);
}

fn resize_index(table: &Relation, index: Oid, size: &mut Size, pages: u32) {
    size.pages = pages;
    size.real_pages = table.index_size(index).map(|(real, _)| real);
}

/// The planner adds up a partitioned table's leaves, so that is where its figures must go.
fn share_among_leaves(table: &Relation, edit: &SizeEdit) {
    let mut leaves = locks::partitions(table);
    leaves.retain(|leaf| leaf.kind() != RelationKind::Partitioned);
    leaves.iter().for_each(begin);
    let present: Vec<Sizes> = leaves.iter().map(sizes).collect();
    let shares = |total: Option<f64>, weight: fn(&Sizes) -> f64| {
        total.map(|total| apportion(total, &present.iter().map(weight).collect::<Vec<_>>()))
    };
    let rows = shares(edit.n_rows, |sizes| sizes.table.n_rows.unwrap_or(0.0));
    let heap = shares(edit.heap_pages.map(f64::from), |sizes| sizes.table.pages.into());
    let index =
        shares(edit.index_pages.map(f64::from), |sizes| sizes.indexes.values().map(|it| f64::from(it.pages)).sum());
    for (at, leaf) in leaves.iter().enumerate() {
        let pages = |shares: &Option<Vec<f64>>| shares.as_ref().map(|shares| shares[at] as u32);
        let n_rows = rows.as_ref().map(|shares| shares[at]);
        set_size(leaf, &SizeEdit { n_rows, heap_pages: pages(&heap), index_pages: pages(&index) });
    }
}

/// `None` leaves a field as it is. Values are as the caller typed them, under the caller's settings.
pub struct ColumnEdit {
    /// Whether to start from nothing.
    pub fresh: bool,
    pub null_frac: Option<f32>,
    pub avg_width: Option<i32>,
    pub n_distinct: Option<f32>,
    pub most_common_vals: Option<Vec<String>>,
    pub most_common_freqs: Option<Vec<f32>>,
    pub histogram_bounds: Option<Vec<String>>,
    pub correlation: Option<Option<f32>>,
}

pub fn set_column(table: &Relation, column: &Column, inherited: bool, edit: ColumnEdit) {
    begin(table);
    let (key, kind) = (Key::new(table.oid(), column.number, inherited), Field::Column(column.number).kind(table));
    let refuse = |cause: String| -> ! { apply::invalid(&format!("column \"{}\"", column.name), table, &cause) };
    let read = |name: &str, texts: &Option<Vec<String>>| {
        let parse = || texts.as_ref().map(|texts| texts.iter().map(|text| kind.parse(text)).collect::<Vec<_>>());
        table.as_owner(|| pg::attempt(parse)).unwrap_or_else(|caught| refuse(format!("{name}: {}", caught.message)))
    };
    let typed = [read("most_common_vals", &edit.most_common_vals), read("histogram_bounds", &edit.histogram_bounds)];
    canonically(table, || {
        let present = key.read().filter(|_| !edit.fresh);
        let old = present.as_ref().map(slots::to_stats).unwrap_or_default();
        let [values, bounds] =
            typed.map(|values| values.map(|values| values.iter().map(ToString::to_string).collect()));
        let keeps_frequencies = edit.most_common_freqs.is_none();
        let mut stats = Stats {
            null_frac: edit.null_frac.unwrap_or(old.null_frac),
            avg_width: edit.avg_width.unwrap_or(old.avg_width),
            n_distinct: edit.n_distinct.unwrap_or(old.n_distinct),
            most_common_vals: values.unwrap_or(old.most_common_vals),
            most_common_freqs: edit.most_common_freqs.unwrap_or(old.most_common_freqs),
            histogram_bounds: bounds.unwrap_or(old.histogram_bounds),
            correlation: edit.correlation.unwrap_or(old.correlation),
            ..old
        };
        if keeps_frequencies {
            stats.make_room_for_nulls();
        }
        let row = slots::to_row(&stats, &kind, Unsorted::Refuse, present).unwrap_or_else(|cause| refuse(cause));
        publish::write(table, [(key, Some(row))]);
    });
}

pub fn delete_column(table: &Relation, column: &Column, inherited: bool) {
    begin(table);
    publish::write(table, [(Key::new(table.oid(), column.number, inherited), None)]);
}
