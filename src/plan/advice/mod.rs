//! Finds in the counts of one run what only a change of the query or of `work_mem` can mend.
//!
//! A finding rests on rows and bytes, which are the same on a busy machine. The run's CPU time only rules out one that
//! is too small a part of it.

mod memory;
#[cfg(test)]
mod tests;
mod text;

use serde::{Deserialize, Serialize};

use super::cost::{EXECUTOR_ROW, SECONDS_PER_UNIT};
use super::runaway::MISTAKE;
pub use memory::Spill;

/// Fewer rows are read in a few milliseconds.
const LEAST_ROWS: f64 = 50_000.0;
/// A fault must have this share of all the rows that the run has handled.
const ROWS_SHARE: f64 = 1.0 / 3.0;
/// And by a rough price for its rows or bytes, this share of the CPU time.
const TIME_SHARE: f64 = 0.05;
/// Rows that are read this often are read needlessly.
const REPEATS: f64 = 8.0;
/// A subquery that reads fewer rows in one run is a lookup, which a join would have to make too.
const LOOKUP_ROWS: f64 = 100.0;
/// An index is clearly better than a whole scan for up to this share of the rows.
const SELECTIVE: f64 = 0.02;
const LEAST_SPILL_BYTES: f64 = 1048576.0;
/// Writing a byte to a temporary file and reading it back.
const SECONDS_PER_SPILLED_BYTE: f64 = 6e-9;

/// How a subquery stands in its expression.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Form {
    /// It gives a value, a row or an array.
    Value,
    Exists,
    In,
    /// Also written `<> ALL`.
    NotIn,
    /// Any other comparison with `ANY` or `ALL`.
    Comparison,
}

#[derive(Clone, Copy, Debug)]
pub struct Subquery {
    pub form: Form,
    pub is_correlated: bool,
    pub is_hashed: bool,
    pub estimate: f64,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Scanned {
    /// 0 for a WITH query, a function and the like.
    pub table: u32,
    pub table_rows: f64,
    /// Whether its filter has an OR with a subquery, although an index fits each arm.
    pub has_or: bool,
}

/// What one node of a plan did. Nodes refer to each other by their positions among all.
#[derive(Clone, Copy, Debug, Default)]
pub struct Counted {
    pub scan: Option<Scanned>,
    /// Set for the top node of a subquery that an expression runs.
    pub subquery: Option<Subquery>,
    /// The top node of the nearest such subquery, which may be this node.
    pub within: Option<usize>,
    /// For such a top node: the node whose expression runs it, and the node whose rows it only stores.
    pub caller: Option<usize>,
    pub stores: Option<usize>,
    /// For the outer side of a nested loop: the rows that the planner expected of one pass.
    pub loops_expected: Option<f64>,
    pub rows: u64,
    /// How often it had no more rows.
    pub ends: u64,
    /// The rows on which its filter was tried, if it has one.
    pub tried: u64,
}

pub struct Evidence<'a> {
    pub nodes: &'a [Counted],
    pub spills: &'a [Spill],
    pub temporary_bytes: f64,
    pub cpu_seconds: f64,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Fault {
    /// A subquery's whole result is searched again for each row.
    UnhashedList {
        form: Form,
        list_rows: f64,
    },
    /// `runs` is unknown if each may stop after any number of rows.
    RepeatedSubquery {
        form: Form,
        runs: Option<f64>,
    },
    OrWithSubquery {
        kept_rows: f64,
    },
    Spill {
        what: memory::Spilled,
        work_mem_bytes: f64,
    },
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Finding {
    pub fault: Fault,
    /// 0 if it is about none.
    pub table: u32,
    /// The rows that were read, or the bytes that were spilled.
    pub amount: f64,
}

impl Counted {
    pub fn read(&self) -> f64 {
        self.tried.max(self.rows) as f64
    }

    /// The mean of its passes.
    pub fn read_in_one_pass(&self) -> f64 {
        self.read() / self.ends.max(1) as f64
    }
}

impl Finding {
    /// Roughly.
    fn seconds(&self) -> f64 {
        let is_spill = matches!(self.fault, Fault::Spill { .. });
        self.amount * if is_spill { SECONDS_PER_SPILLED_BYTE } else { EXECUTOR_ROW * SECONDS_PER_UNIT }
    }
}

impl Evidence<'_> {
    /// Whether a nested loop went round far more often than it was planned for, whatever gave it its rows.
    pub fn has_misjudged_loop(&self) -> bool {
        self.nodes.iter().any(|node| {
            let loops = node.rows as f64 / node.ends.max(1) as f64;
            node.loops_expected.is_some_and(|expected| loops >= (MISTAKE * expected).max(LOOKUP_ROWS))
        })
    }

    /// The one that costs most.
    pub fn finding(&self) -> Option<Finding> {
        let handled = self.nodes.iter().filter(|node| node.scan.is_some() || node.subquery.is_some());
        let least = LEAST_ROWS.max(ROWS_SHARE * handled.map(Counted::read).sum::<f64>());
        let of_subqueries = (0..self.nodes.len()).filter_map(|top| self.of_subquery(top));
        let of_rows = of_subqueries.chain(self.of_or()).filter(|finding| finding.amount >= least);
        let all = of_rows.chain(self.of_spills()).filter(|it| it.seconds() >= TIME_SHARE * self.cpu_seconds);
        all.max_by(|a, b| a.seconds().total_cmp(&b.seconds()))
    }

    fn of_subquery(&self, top: usize) -> Option<Finding> {
        let node = &self.nodes[top];
        let Subquery { form, is_correlated, estimate, .. } = node.subquery.filter(|it| !it.is_hashed)?;
        let scans = || self.nodes.iter().filter(|it| it.within == Some(top)).filter_map(|it| Some((it, it.scan?)));
        let busiest = scans().max_by(|a, b| a.0.read().total_cmp(&b.0.read()));
        let table = busiest.map_or(0, |(_, scan)| scan.table);
        if !is_correlated {
            let list_rows = node.stores.map_or(estimate, |below| self.nodes[below].rows as f64);
            let is_searched = list_rows >= LOOKUP_ROWS && node.rows as f64 >= REPEATS * list_rows;
            let finding = Finding { fault: Fault::UnhashedList { form, list_rows }, table, amount: node.rows as f64 };
            return (is_searched && matches!(form, Form::In | Form::NotIn)).then_some(finding);
        }
        let calls = (node.rows + node.ends) as f64;
        let runs = match form {
            Form::Value => Some(node.ends as f64),
            Form::Exists => Some(calls),
            Form::In | Form::NotIn | Form::Comparison => None,
        };
        let most_runs = runs.unwrap_or(calls);
        let is_read_again = |(it, scan): &(&Counted, Scanned)| {
            it.read() >= REPEATS * scan.table_rows && it.read() >= LOOKUP_ROWS * most_runs.max(it.ends as f64)
        };
        let amount = scans().filter(is_read_again).map(|(it, _)| it.read()).sum();
        (most_runs >= REPEATS).then_some(Finding { fault: Fault::RepeatedSubquery { form, runs }, table, amount })
    }

    /// The scans of a table's partitions count together.
    fn of_or(&self) -> Option<Finding> {
        let mut found: Option<(u32, f64, f64)> = None;
        for (at, node) in self.nodes.iter().enumerate().filter(|(_, it)| it.scan.is_some_and(|scan| scan.has_or)) {
            let listed: u64 = self.nodes.iter().filter(|it| it.caller == Some(at)).map(|it| it.rows).sum();
            if node.rows.max(listed) as f64 <= SELECTIVE * node.read() {
                let (_, read, kept) = found.get_or_insert((node.scan?.table, 0.0, 0.0));
                (*read, *kept) = (*read + node.read(), *kept + node.rows as f64);
            }
        }
        found.map(|(table, amount, kept_rows)| Finding { fault: Fault::OrWithSubquery { kept_rows }, table, amount })
    }

    /// With the memory that would end them all.
    fn of_spills(&self) -> Option<Finding> {
        let needs = self.spills.iter().map(|spill| (spill.what(), spill.work_mem_bytes()));
        let (what, work_mem_bytes) = needs.max_by(|a, b| a.1.total_cmp(&b.1))?;
        let finding = Finding { fault: Fault::Spill { what, work_mem_bytes }, table: 0, amount: self.temporary_bytes };
        (self.temporary_bytes >= LEAST_SPILL_BYTES).then_some(finding)
    }
}
