//! What this backend believes about a table, and how far the table has moved on from that.

use super::kept::{self, Sample};
use super::policy::{Drift, Staleness};
use crate::pg::counters::{self, Counters};
use crate::pg::{Relation, analyze, catalog, statistic};
use crate::publish::Overlay;
use crate::publish::overlay::{Position, SIZE};

/// The server extends a table by up to this many empty pages.
const SPARE_PAGES: u32 = 65;

/// It holds until the table is invalidated, or its version in the cache moves.
pub struct Belief {
    pub published: Overlay,
    pub sample: Option<Sample>,
    /// The columns that a planner may sample, and whether each has a row in the catalog.
    columns: Vec<(i16, bool)>,
}

/// A table at one moment.
pub struct Present {
    pub position: Position,
    /// The changes that no worker can see.
    pub own: f64,
    counters: Counters,
    /// `relpages` and `reltuples`.
    recorded: (u32, f64),
}

impl Present {
    pub fn of(table: &Relation) -> Self {
        let counters = counters::of(table);
        Self {
            position: Position {
                pages: table.pages(),
                inserted: counters.inserted,
                replaced: counters.updated + counters.deleted,
            },
            own: if table.is_temporary() { f64::MAX } else { counters::uncommitted(table) as f64 },
            counters,
            recorded: table.recorded_size(),
        }
    }

    /// Since the table was at that position, with that many rows on a page.
    pub fn since(&self, then: Position, density: f64) -> Drift {
        let now = self.position;
        // Updates fill pages too, so these count only where nothing else does.
        let added = if now.inserted + now.replaced == 0 {
            self.growth(then.pages, density)
        } else {
            (now.inserted - then.inserted).max(0) as f64
        };
        Drift {
            rows: density * f64::from(then.pages),
            added,
            replaced: (now.replaced - then.replaced).max(0) as f64,
            was_truncated: now.pages < then.pages / 2 || self.own > 0.0 && now.inserted < then.inserted,
            own: self.own,
        }
    }

    fn growth(&self, pages: u32, density: f64) -> f64 {
        f64::from(self.position.pages.saturating_sub(pages)) * density
    }

    /// Since the last analysis, whose count of changes does not say of which kind they were.
    fn since_analysis(&self) -> Drift {
        let ((pages, rows), Counters { modified, live, .. }) = (self.recorded, self.counters);
        let (modified, rows, replaced) = (modified as f64, rows.max(0.0), self.position.replaced as f64);
        // A load that was analyzed before its backend reported it counts as a change, but no page has room for it.
        let room = f64::from(self.position.pages.saturating_sub(pages) + SPARE_PAGES) * Relation::MOST_ROWS_PER_PAGE
            + replaced;
        let (modified, live) =
            if modified - replaced > room { (replaced.min(modified - rows).max(0.0), 0) } else { (modified, live) };
        let counted = (modified - replaced).max((live as f64 - rows).min(modified)).max(0.0);
        // The counters may be a standby's, or have been reset.
        let grown = self.growth(pages, rows / f64::from(pages.max(1))) - (modified - counted);
        let added = counted.max(grown).max(if rows == 0.0 && self.position.pages > pages { f64::MAX } else { 0.0 });
        let was_truncated = self.position.pages < pages / 2;
        Drift { rows, added, replaced: modified - counted, was_truncated, own: self.own }
    }
}

impl Belief {
    pub fn of(table: &Relation) -> Self {
        let (oid, published) = (table.oid(), Overlay::of(table, false));
        let analyzed = statistic::analyzed_columns(oid);
        let columns = table.column_types().into_iter().filter(|&(_, sql_type)| catalog::is_plain_type(sql_type));
        let columns = columns.map(|(number, _)| (number, analyzed.contains(&number)));
        let columns =
            columns.filter(|&(number, analyzed)| analyzed || analyze::own_target(oid, number) != Some(0)).collect();
        Self { sample: kept::find(table, published.made_at), published, columns }
    }

    pub fn overlay(&self) -> &Overlay {
        self.sample.as_ref().map_or(&self.published, |sample| &sample.overlay)
    }

    pub fn rows_per_page(&self, present: &Present) -> f64 {
        let (pages, rows) = self.overlay().size().map_or(present.recorded, |size| (size.pages, size.rows));
        rows.max(0.0) / f64::from(pages.max(1))
    }

    /// Of a column, or of the [`SIZE`].
    pub fn drift(&self, column: i16, present: &Present) -> Drift {
        let position = self.overlay().position(column);
        position.map_or_else(|| present.since_analysis(), |then| present.since(then, self.rows_per_page(present)))
    }

    /// The columns that are stale, and the [`SIZE`] if it is.
    pub fn stale(&self, present: &Present) -> Vec<(i16, Staleness)> {
        let is_counted = present.recorded.1 >= 0.0;
        // VACUUM brings the pages up to date and not the columns, and a standby has no counters that would tell.
        let unknown = catalog::in_recovery().then_some(Staleness::NewRows);
        let judge = |(column, analyzed): (i16, bool)| match self.overlay().position(column) {
            None if !analyzed || !is_counted => Some((column, Staleness::Missing)),
            None => Some((column, self.drift(column, present).staleness().or(unknown.filter(|_| column != SIZE))?)),
            Some(_) => Some((column, self.drift(column, present).staleness()?)),
        };
        let all = [(SIZE, true)].into_iter().chain(self.columns.iter().copied());
        all.filter(|_| present.position.pages > 0).filter_map(judge).collect()
    }
}
