//! Writes a document's statistics to a table.

use super::capture::{Layout, Place, canonically};
use super::joint::Pair;
use super::slots::{self, Unsorted};
use super::texts;
use crate::document::{Column, Document, Sizes, Stats};
use crate::pg::statistic::{Key, Statistic};
use crate::pg::{Code, Error, IndexShape, Relation, RelationKind};
use crate::publish;
use crate::store::index_stats;

#[derive(Clone, Copy, PartialEq)]
pub enum Origin {
    /// A version or a lock of this very table. What no longer fits is left out, with a warning.
    Stored,
    /// Anything that does not fit is an error.
    Imported,
    /// With many other tables. What does not fit is left out, for the caller to sum up.
    ImportedInBulk,
}

/// What is left for the caller, which knows whether they go to a lock or to the catalog.
pub struct Applied {
    pub sizes: Sizes,
    /// The names of the document's indexes that the table lacks.
    pub missing_indexes: Vec<String>,
    /// The same for its extended statistics.
    pub missing_extended: Vec<String>,
    /// Why something was left out of an import in bulk.
    pub problems: Vec<String>,
}

/// What the document does not list keeps its statistics. The caller holds the lock that ANALYZE takes.
pub fn apply(table: &Relation, document: &Document, origin: Origin) -> Applied {
    canonically(table, || {
        let (layout, mut writer) =
            (Layout::of(table), Writer { table, origin, rows: Vec::new(), problems: Vec::new() });
        writer.columns(document, &layout);
        let (sizes, missing_indexes) = writer.indexes(document, &layout);
        let missing_extended = writer.extended(document, &layout);
        publish::write(table, writer.rows);
        Applied { sizes, missing_indexes, missing_extended, problems: writer.problems }
    })
}

struct Writer<'a> {
    table: &'a Relation,
    origin: Origin,
    rows: Vec<(Key, Option<Statistic>)>,
    problems: Vec<String>,
}

impl Writer<'_> {
    fn imports(&self) -> bool {
        self.origin != Origin::Stored
    }

    fn mismatch(&mut self, code: Code, cause: String) {
        let table = self.table.name();
        match self.origin {
            Origin::Stored => Error::new(
                Code::ERRCODE_WARNING,
                format!("some saved statistics of table \"{table}\" were not put back: {cause}"),
            )
            .hint("To collect new ones, unlock the table's statistics and analyze it.")
            .warn(),
            Origin::Imported => Error::new(
                code,
                format!("statistics document does not fit table \"{table}\": {cause}"),
            )
            .hint("Columns are matched by name, and must have the same types. Indexes are matched by their definition.")
            .raise(),
            Origin::ImportedInBulk => self.problems.push(cause),
        }
    }

    fn refuse(&mut self, subject: &str, cause: &str) {
        let table = self.table.name();
        match self.origin {
            // The cause may quote a value, which whoever may restore statistics need not be allowed to read.
            Origin::Stored => Error::new(
                Code::ERRCODE_WARNING,
                format!(
                    "saved statistics of {subject} of table \"{table}\" are no longer valid, and were not put back"
                ),
            )
            .detail("They hold a value that the type does not accept any more.")
            .warn(),
            Origin::Imported => invalid(subject, self.table, cause),
            Origin::ImportedInBulk => self.problems.push(format!("invalid statistics for {subject}: {cause}")),
        }
    }

    /// Which of an entry's rows becomes the table's own, and which its inherited one. True is the entry's inherited row.
    /// A plain copy can stand in for a partitioned table, and the other way round.
    fn sources(&self, has_row: impl Fn(bool) -> bool) -> [(bool, Option<bool>); 2] {
        let [own, inherited] = if self.table.kind() == RelationKind::Partitioned {
            [None, Some(has_row(true))]
        } else if self.imports() && self.table.descendants().is_empty() {
            [Some(!has_row(false)), None]
        } else {
            [Some(false), Some(true)]
        };
        [(false, own), (true, inherited)]
    }

    fn columns(&mut self, document: &Document, layout: &Layout) {
        if self.imports() && document.columns.is_empty() && !layout.columns.is_empty() {
            self.mismatch(Code::ERRCODE_INVALID_PARAMETER_VALUE, "it has no columns".into());
        }
        for entry in &document.columns {
            let name = &entry.name;
            let Some(at) = layout.document.columns.iter().position(|column| column.name == *name) else {
                if self.imports() {
                    self.mismatch(Code::ERRCODE_UNDEFINED_COLUMN, format!("column \"{name}\" does not exist"));
                }
                continue;
            };
            let column = &layout.document.columns[at];
            if column.type_name == entry.type_name {
                for (inherited, source) in self.sources(|row| entry.row(row).is_some()) {
                    let stats = source.and_then(|row| entry.row(row));
                    self.row(&format!("column \"{name}\""), (entry, column), &layout.columns[at], inherited, stats);
                }
            } else if self.imports() || entry.has_stats() {
                let cause = format!("column \"{name}\" has type {}, not {}", column.type_name, entry.type_name);
                self.mismatch(Code::ERRCODE_DATATYPE_MISMATCH, cause);
            }
        }
    }

    /// Returns the names of the document's objects that the table lacks.
    fn extended(&mut self, document: &Document, layout: &Layout) -> Vec<String> {
        let mut missing: Vec<String> = document.extended.iter().map(|entry| entry.name.clone()).collect();
        for (own, object) in layout.document.extended.iter().zip(&layout.extended) {
            let subject = format!("statistics object \"{}\"", own.name);
            let Some((entry, places)) = document.extended_for(own, layout.document.server_version) else {
                if !self.imports() && document.extended.iter().any(|it| it.name == own.name && it.has_stats()) {
                    self.mismatch(Code::ERRCODE_DATATYPE_MISMATCH, format!("{subject} has other keys"));
                }
                continue;
            };
            missing.retain(|name| *name != entry.name);
            // A stored document lacks a column that was dropped. One that changed type has been reported.
            let is_same = |name: &String| match document.column(name).zip(layout.document.column(name)) {
                Some((given, column)) => given.type_name == column.type_name,
                None => self.imports(),
            };
            if !own.columns().iter().all(is_same) {
                continue;
            }
            let pair = Pair { entry, own, object, places };
            for (inherited, source) in self.sources(|row| entry.row(row).is_some()) {
                match source.map_or(Ok(None), |row| pair.to_row(row, self.imports())) {
                    Ok(data) => object.write(inherited, data.as_ref()),
                    Err(cause) => self.refuse(&subject, &cause),
                }
            }
        }
        missing
    }

    /// Returns the sizes, and the names of the document's indexes that the table lacks.
    fn indexes(&mut self, document: &Document, layout: &Layout) -> (Sizes, Vec<String>) {
        let mut sizes = Sizes { table: document.size.clone(), ..layout.document.sizes() };
        let mut missing_indexes: Vec<String> = document.indexes.iter().map(|entry| entry.name.clone()).collect();
        for (index, places) in layout.document.indexes.iter().zip(&layout.expressions) {
            let Some(entry) = document.entry_for(index, layout.document.server_version) else {
                let namesake = document.indexes.iter().find(|entry| entry.name == index.name);
                if let Some(entry) =
                    namesake.filter(|it| self.imports() || it.expressions.iter().any(Column::has_stats))
                {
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
        (sizes, missing_indexes)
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
        let checked = if self.imports() { texts::check(stats, &place.kind) } else { Ok(()) };
        let unsorted =
            if self.imports() && given.collation == own.collation { Unsorted::Refuse } else { Unsorted::Sort };
        match checked.and_then(|()| slots::to_row(stats, &place.kind, unsorted, present)) {
            Ok(row) => self.rows.push((key, Some(row))),
            Err(cause) => self.refuse(subject, &cause),
        }
    }
}

pub fn invalid(subject: &str, table: &Relation, cause: &str) -> ! {
    let message = format!("invalid statistics for {subject} of table \"{}\": {cause}", table.name());
    Error::new(Code::ERRCODE_INVALID_PARAMETER_VALUE, message).raise()
}
