//! A table as a standby knows it. The change counters stay on the primary, so only its size tells of changes.

use super::missing;
use crate::pg::{Oid, Relation, RelationKind, Timestamp, catalog};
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
