//! How much a table has changed, by the server's counters and by its size.

use super::policy::Drift;
use crate::pg::counters::{self, Counters};
use crate::pg::{Relation, catalog};
use crate::publish::overlay::Position;

/// The server extends a table by up to this many empty pages.
const SPARE_PAGES: u32 = 65;

/// A table's counters and size at one moment.
pub struct Counts {
    pub position: Position,
    /// The changes that no worker can see.
    pub own: f64,
    /// False on a standby, and under `track_counts = off`.
    pub are_counted: bool,
    /// `relpages` and `reltuples`.
    pub recorded: (u32, f64),
    counters: Counters,
}

impl Counts {
    /// `planned_pages` spares a system call, but the planner has rounded it up if the rows were never counted.
    pub fn of(table: &Relation, planned_pages: u32) -> Self {
        // A standby has the counters of the day on which it was copied, or none, and they never move.
        let are_counted = !catalog::in_recovery() && counters::are_kept(table);
        let counters = if are_counted { counters::of(table) } else { Counters::default() };
        let recorded = table.recorded_size();
        Self {
            position: Position {
                pages: if recorded.1 < 0.0 { table.pages() } else { planned_pages },
                inserted: counters.inserted,
                replaced: counters.updated + counters.deleted,
            },
            own: if table.is_temporary() { f64::MAX } else { counters::uncommitted(table) as f64 },
            are_counted,
            counters,
            recorded,
        }
    }

    /// Since the table was at that position, with that many rows on a page.
    pub fn since(&self, then: Position, density: f64) -> Drift {
        let now = self.position;
        // Updates fill pages too, so growth counts only if there are no counters, or if they have been reset.
        let added = if now.inserted + now.replaced == 0 || now.inserted < then.inserted {
            self.growth(then.pages, density)
        } else {
            (now.inserted - then.inserted) as f64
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
    pub fn since_analysis(&self) -> Drift {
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
