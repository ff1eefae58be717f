//! A table as a standby knows it. The change counters stay on the primary, so only its size tells of changes.

use super::missing::{self, Missing};
use crate::pg::{IndexShape, Oid, Relation, RelationKind, Timestamp, catalog, sql};
use crate::store::history;

pub struct Replayed {
    pub has_statistics: bool,
    /// The last full analysis that the history has.
    pub last_full: Option<Timestamp>,
    pub analyzed_rows: f64,
    /// At the last analysis, written refresh or vacuum.
    pub recorded_rows: f64,
    /// An estimate from the pages that it has now.
    pub rows: f64,
}

impl Replayed {
    /// Waits for no lock on a partition, and keeps none.
    pub fn of(table: &Relation) -> Self {
        let is_partitioned = table.kind() == RelationKind::Partitioned;
        let rows = if is_partitioned { table.descendants().into_iter().map(peek).sum() } else { rows_of(table) };
        let (recorded_rows, last) = (table.recorded_size().1, history::last_analysis(table.oid()));
        Self {
            has_statistics: recorded_rows >= 0.0 && (last.is_some() || missing::has_statistics(table)),
            last_full: last.map(|(at, _)| at),
            analyzed_rows: last.and_then(|(_, rows)| rows).unwrap_or(recorded_rows).max(0.0),
            recorded_rows: recorded_rows.max(0.0),
            rows,
        }
    }

    /// Since the last full analysis, as far as the size shows them.
    pub fn changes(&self) -> f64 {
        if self.has_statistics { (self.rows - self.analyzed_rows).abs().round() } else { self.rows }
    }
}

/// Whether an analysis could not fill the gap. The primary remembers that from trying, in a table that is not replicated.
pub fn is_unfillable(table: &Relation, gap: Missing) -> bool {
    match gap {
        Missing::Size => false,
        // A parent whose own rows are all deleted.
        Missing::Column { inherited, .. } => !inherited && table.recorded_size().1 == 0.0,
        // A partial index with no rows, or with so few that the last analysis met none.
        Missing::Expression { index, .. } => {
            let was_analyzed = || {
                let document = history::last_measured(table.oid()).map(|version| version.document);
                document.is_some_and(|it| it.indexes.iter().any(|entry| entry.id == Some(index.to_u32())))
            };
            catalog::entry(index).is_some_and(|entry| entry.recorded_rows == 0.0)
                || IndexShape::of(index).is_some_and(|shape| shape.partial) && was_analyzed()
        }
        Missing::Extended { object } => {
            let statement = "SELECT true FROM pg_statistic_ext s JOIN pg_attribute a ON a.attrelid = s.stxrelid
                             WHERE s.oid = $1 AND a.attnum = ANY (s.stxkeys) AND a.attstattarget = 0";
            sql::one(statement, &[&object]).unwrap_or(false)
        }
    }
}

fn rows_of(table: &Relation) -> f64 {
    let density = match (table.kind(), table.recorded_size()) {
        (RelationKind::Foreign, (_, rows)) => return rows.max(0.0),
        _ if table.pages() == 0 => return 0.0,
        (_, (pages @ 1.., rows @ 0.0..)) => rows / f64::from(pages),
        _ => table.rows_per_page(),
    };
    (density * f64::from(table.pages())).round()
}

fn peek(partition: Oid) -> f64 {
    Relation::peek(partition, rows_of).unwrap_or_else(|_| {
        let leaf = catalog::entry(partition).filter(|entry| entry.kind != RelationKind::Partitioned);
        leaf.map_or(0.0, |entry| entry.recorded_rows.max(0.0))
    })
}
