//! Writes a document's statistics to a table.

use super::capture::{Layout, Place, canonically};
use super::slots::{self, Unsorted};
use super::texts;
use crate::document::{Column, Document, Sizes, Stats};
use crate::pg::statistic::{Key, Statistic};
use crate::pg::{Code, Error, IndexShape, Relation, RelationKind};
use crate::publish;
use crate::store::index_stats;

#[derive(Clone, Copy, PartialEq)]
pub enum Origin {
    /// A version or a lock of this very table. What no longer fits is left out.
    Stored,
    /// Anything that does not fit is an error.
    Imported,
}

/// What is left for the caller, which knows whether they go to a lock or to the catalog.
pub struct Applied {
    pub sizes: Sizes,
    /// The names of the document's indexes that the table lacks.
    pub missing_indexes: Vec<String>,
}

/// Columns that the document does not list keep their statistics. The caller holds the lock that ANALYZE takes.
pub fn apply(table: &Relation, document: &Document, origin: Origin) -> Applied {
    canonically(table, || {
        let (layout, mut writer) = (Layout::of(table), Writer { table, origin, rows: Vec::new() });
        writer.columns(document, &layout);
        let applied = writer.indexes(document, &layout);
        publish::write(table, writer.rows);
        applied
    })
}

struct Writer<'a> {
    table: &'a Relation,
    origin: Origin,
    rows: Vec<(Key, Option<Statistic>)>,
}

impl Writer<'_> {
    /// Raises an error for an import, and does nothing otherwise.
    fn mismatch(&self, code: Code, cause: String) {
        if self.origin == Origin::Imported {
            Error::new(code, format!("statistics document does not fit table \"{}\": {cause}", self.table.name()))
                .hint("Columns are matched by name, and must have the same types. Indexes are matched by their definition.")
                .raise();
        }
    }

    fn columns(&mut self, document: &Document, layout: &Layout) {
        if document.columns.is_empty() && !layout.columns.is_empty() {
            self.mismatch(Code::ERRCODE_INVALID_PARAMETER_VALUE, "it has no columns".into());
        }
        let partitioned = self.table.kind() == RelationKind::Partitioned;
        let alone = self.origin == Origin::Imported && self.table.descendants().is_empty();
        for entry in &document.columns {
            let name = &entry.name;
            let Some(at) = layout.document.columns.iter().position(|column| column.name == *name) else {
                self.mismatch(Code::ERRCODE_UNDEFINED_COLUMN, format!("column \"{name}\" does not exist"));
                continue;
            };
            let column = &layout.document.columns[at];
            if column.type_name != entry.type_name {
                let cause = format!("column \"{name}\" has type {}, not {}", column.type_name, entry.type_name);
                self.mismatch(Code::ERRCODE_DATATYPE_MISMATCH, cause);
                continue;
            }
            // A plain copy can stand in for a partitioned table, and the other way round.
            let rows = match (entry.stats.as_ref(), entry.inherited_stats.as_ref()) {
                (own, inherited) if partitioned => [None, inherited.or(own)],
                (own, inherited) if alone => [own.or(inherited), None],
                (own, inherited) => [own, inherited],
            };
            for (inherited, stats) in [false, true].into_iter().zip(rows) {
                self.row(&format!("column \"{name}\""), (entry, column), &layout.columns[at], inherited, stats);
            }
        }
    }

    fn indexes(&mut self, document: &Document, layout: &Layout) -> Applied {
        let mut sizes = Sizes { table: document.size.clone(), ..layout.document.sizes() };
        let mut missing_indexes: Vec<String> = document.indexes.iter().map(|entry| entry.name.clone()).collect();
        for (index, places) in layout.document.indexes.iter().zip(&layout.expressions) {
            let Some(entry) = document.entry_for(index, layout.document.server_version) else {
                if let Some(entry) = document.indexes.iter().find(|entry| entry.name == index.name) {
                    let cause = format!("index \"{}\" is {}, not {}", index.name, index.definition, entry.definition);
                    self.mismatch(Code::ERRCODE_DATATYPE_MISMATCH, cause);
                }
                continue;
            };
            missing_indexes.retain(|name| *name != entry.name);
            sizes.indexes.extend(index.id.map(|id| (id, entry.size.clone())));
            if let Some(shape) =
                index.id.filter(|_| entry.counts != index.counts).and_then(|id| IndexShape::of(id.into()))
            {
                index_stats::delete(self.table.oid(), Some(shape.oid), None);
                for count in entry.counts.iter().filter(|count| count.prefix().unwrap_or(0) <= shape.keys.len()) {
                    index_stats::put(&shape, &count.stat_name, count.stat_value, count.sample_size);
                }
            }
            for ((given, key), place) in entry.expressions.iter().zip(&index.expressions).zip(places) {
                self.row(&format!("index \"{}\"", index.name), (given, key), place, false, given.stats.as_ref());
            }
        }
        Applied { sizes, missing_indexes }
    }

    fn row(
        &mut self,
        subject: &str,
        (given, own): (&Column, &Column),
        place: &Place,
        inherited: bool,
        stats: Option<&Stats>,
    ) {
        let key = place.key(inherited);
        let Some(stats) = stats else { return self.rows.push((key, None)) };
        let present = key.read();
        if present.as_ref().is_some_and(|row| slots::to_stats(row) == *stats) {
            return;
        }
        if self.origin == Origin::Imported {
            texts::check(stats, &place.kind).unwrap_or_else(|cause| invalid(subject, self.table, &cause));
        }
        let strict = self.origin == Origin::Imported && given.collation == own.collation;
        let table = self.table.name();
        match slots::to_row(stats, &place.kind, if strict { Unsorted::Refuse } else { Unsorted::Sort }, present) {
            Ok(row) => self.rows.push((key, Some(row))),
            Err(cause) if self.origin == Origin::Imported => invalid(subject, self.table, &cause),
            // The cause may quote a value, which whoever may restore statistics need not be allowed to read.
            Err(_) => Error::new(
                Code::ERRCODE_WARNING,
                format!(
                    "saved statistics of {subject} of table \"{table}\" are no longer valid, and were not put back"
                ),
            )
            .detail("They hold a value that the type does not accept any more.")
            .warn(),
        }
    }
}

pub fn invalid(subject: &str, table: &Relation, cause: &str) -> ! {
    let message = format!("invalid statistics for {subject} of table \"{}\": {cause}", table.name());
    Error::new(Code::ERRCODE_INVALID_PARAMETER_VALUE, message).raise()
}
