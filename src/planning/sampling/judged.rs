//! How stale a table was found to be, which holds for as long as its signs do not move.

use std::cell::{Cell, RefCell};
use std::rc::Rc;

use super::belief::{Belief, Present};
use super::policy::{self, Staleness};
use super::{Signs, UNJUDGED_ROWS};
use crate::pg::planner::Planned;
use crate::publish::planner::bit;

pub struct Judged {
    pub signs: Signs,
    pub belief: Rc<Belief>,
    pub present: Present,
    pub stale: Vec<(i16, Staleness)>,
    /// The columns for which no sample was due. That stands until the signs move.
    declined: RefCell<Vec<i16>>,
    /// The other stale ones, by their [`bit`]s.
    lacking: Cell<u64>,
    /// The table's, by the sample.
    pub rows: Option<f64>,
}

impl Judged {
    pub fn new(signs: Signs, belief: Rc<Belief>, present: Present) -> Self {
        let size = belief.sample.as_ref().and_then(|sample| sample.overlay.size());
        let (stale, rows) = (belief.stale(&present), size.map(|size| size.rows_at(present.position.pages)));
        let judged = Self { signs, belief, present, stale, declined: RefCell::default(), lacking: Cell::new(0), rows };
        judged.decline(&[]);
        judged
    }

    #[inline]
    pub fn lacking(&self) -> u64 {
        self.lacking.get()
    }

    pub fn is_declined(&self, column: i16) -> bool {
        self.declined.borrow().contains(&column)
    }

    pub fn decline(&self, columns: &[(i16, Staleness)]) {
        let mut declined = self.declined.borrow_mut();
        declined.retain(|old| columns.iter().all(|(column, _)| column != old));
        declined.extend(columns.iter().map(|(column, _)| *column));
        let lacking = self.stale.iter().filter(|(column, _)| !declined.contains(column));
        self.lacking.set(lacking.fold(0, |bits, (column, _)| bits | bit(*column)));
    }

    /// Whether it has a sample, unless others have all but emptied the table. They may fill it again, and no word of
    /// that would reach a cached plan.
    #[inline]
    pub fn serves(&self, planned: &Planned) -> bool {
        self.belief.sample.is_some()
            && (self.present.own >= UNJUDGED_ROWS as f64
                || !policy::is_drained(planned.tuples(), self.rows.unwrap_or(0.0)))
    }
}
