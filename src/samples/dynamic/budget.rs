//! How much one planning may read for its dynamic samples. Times are in seconds.
//!
//! The limit is counted in work, so that the same table gives the same sample. The clock is the backstop.

use std::cell::Cell;

use crate::collect::reader::{Effort, Reader};
use crate::pg::statistic::typanalyze::{self, Method};
use crate::pg::{Global, Oid, Relation, clock, planner, xact};
use crate::settings::DYNAMIC_SAMPLING_PAGES;
use crate::statements::account;

const ROWS: f64 = 3000.0;
/// A sample that has a smaller share of its usual pages and rows would say too little.
pub const LEAST_ROWS: usize = 300;
/// One planning reads at most as many pages as this many tables may take. Later statements read the rest.
const TABLES: u64 = 10;
/// What a sample costs beside its pages, in pages.
const OVERHEAD: u64 = 10;
/// One planning's samples end after this long, or after this share of the time until the statement's timeout.
const LONGEST: f64 = 1.0;
const SHARE_OF_TIMEOUT: f64 = 0.25;
/// Twice what a page in memory usually takes.
const PAGE_COST: f64 = 10e-6;

/// Likewise for a value of this type.
fn value_cost(sql_type: Oid) -> f64 {
    match typanalyze::method(sql_type) {
        Method::FixedWidth => 0.4e-6,
        Method::VariableWidth => 2e-6,
        Method::Elements => 16e-6,
    }
}

/// A call of the planner, and the pages and the time that its samples have taken.
static SPENT: Global<Cell<(u64, u64, f64)>> = Global::new(Cell::new((0, 0, 0.0)));

fn spent() -> (u64, f64) {
    let (call, pages, seconds) = SPENT.get();
    if call == planner::planner_calls() { (pages, seconds) } else { (0, 0.0) }
}

/// The limits of one sample.
pub struct Budget {
    effort: Effort,
    pub time_limit: f64,
    /// The columns that it is enough for. The costliest go first if time is short.
    pub columns: Vec<i16>,
}

impl Budget {
    /// For these columns of a table or a parent that has this many pages. None if there can be no sample now.
    pub fn of(table: &Relation, pages: u64, columns: &[i16]) -> Option<Self> {
        let (most_pages, (spent_pages, spent_time)) = (DYNAMIC_SAMPLING_PAGES.get() as u64, spent());
        if spent_pages + most_pages > TABLES * most_pages || !xact::may_attempt_briefly() {
            return None;
        }
        let time_limit = clock::time_left().map_or(LONGEST, |left| LONGEST.min(left * SHARE_OF_TIMEOUT)) - spent_time;
        let wanted = table.column_types().into_iter().filter(|(number, _)| columns.contains(number));
        let mut costs: Vec<_> = wanted.map(|(number, sql_type)| (number, value_cost(sql_type))).collect();
        costs.sort_by(|a, b| a.1.total_cmp(&b.1));
        let pages = pages.min(most_pages) as f64;
        let rows = ROWS.min(pages * Relation::MOST_ROWS_PER_PAGE);
        let share = |costs: &[(i16, f64)]| {
            time_limit / ((pages + OVERHEAD as f64) * PAGE_COST + rows * costs.iter().map(|it| it.1).sum::<f64>())
        };
        let is_enough = |share: f64| share >= 1.0 || share * rows >= LEAST_ROWS as f64;
        let count = (costs.len().min(1)..=costs.len()).rev().find(|count| is_enough(share(&costs[..*count])))?;
        let effort = match share(&costs[..count]) {
            1.0.. => Effort::in_statement(most_pages, ROWS as usize),
            share => Effort::in_statement((pages * share).ceil() as u64, (rows * share) as usize),
        };
        Some(Self { effort, time_limit, columns: costs[..count].iter().map(|it| it.0).collect() })
    }

    /// Reads as the table's owner and in a subtransaction, so that no error becomes the statement's. None after one.
    pub fn spend<T>(&self, table: &Relation, read: impl FnOnce(&Reader) -> Option<T>) -> Option<T> {
        let (started, (spent_pages, spent_time), call) = (clock::now(), spent(), planner::planner_calls());
        let mut pages = self.effort.all_pages;
        let counted = |reader: &Reader| read(reader).inspect(|_| pages = reader.snapshot.pages_read());
        let attempt = || xact::attempt_briefly(|| table.as_owner(|| Reader::run(self.effort, counted)));
        let result = account::spend_on(table.oid(), || clock::with_deadline(self.time_limit, attempt));
        SPENT.set((call, spent_pages + pages + OVERHEAD, spent_time + (clock::now() - started).max(0.0)));
        result.inspect_err(|error| error.report("sample a table while planning")).ok()?
    }
}
