//! A finding in words: where the time goes, and what to change.

use super::memory::Spilled;
use super::{Fault, Finding, Form};

const NOT_EXISTS: &str = "Write it as NOT EXISTS (SELECT FROM ... WHERE ... = ...). That gives other rows if either side \
                          can be NULL: a NULL in the list makes NOT IN match nothing, and NOT EXISTS ignores it.";

impl Finding {
    /// A reader who may not read the statement's tables gets it without `figures`. `is_partial` says that the run was
    /// cut short, or that parallel workers did a part of it.
    pub fn text(&self, table: Option<&str>, figures: bool, is_partial: bool) -> String {
        let figure = |text: String| if figures { text } else { String::new() };
        let count = |number: f64| format!("{}{}", if is_partial { "at least " } else { "" }, grouped(number));
        let (on, read) = (table.map_or(String::new(), |table| format!(" on {table}")), count(self.amount));
        match self.fault {
            Fault::UnhashedList { form, list_rows } => {
                let (name, cure) = match form {
                    Form::NotIn => ("NOT IN", NOT_EXISTS),
                    _ => (
                        "IN",
                        "Write it as EXISTS (SELECT FROM ... WHERE ... = ...), with an index for that condition.",
                    ),
                };
                let work = figure(format!(": {read} comparisons with a list of {} rows", count(list_rows)));
                format!(
                    "{name} searches the whole result of its subquery{on} again for each row, because the server \
                         could not hash it within work_mem{work}. {cure}"
                )
            }
            Fault::RepeatedSubquery { form, runs } => {
                let runs = runs.map_or(String::new(), |runs| format!(" in {} runs", count(runs)));
                let cure = match form {
                    Form::NotIn => NOT_EXISTS,
                    _ if self.table == 0 => {
                        "Compute it once for all rows, with GROUP BY or a window function, and join that."
                    }
                    _ => {
                        "Compute it once for all rows, with GROUP BY or a window function, and join that; or index the \
                          columns that it compares with the outer row."
                    }
                };
                let work = figure(format!(": {read} rows{runs}"));
                format!("A subquery{on} is run again for each row, and reads the same rows each time{work}. {cure}")
            }
            Fault::OrWithSubquery { kept_rows } => {
                let work = figure(format!(": {read} rows, to keep {}", count(kept_rows)));
                format!(
                    "An OR with a subquery cannot use the indexes{on}, so it is tried on row after row{work}. Write \
                         IN (SELECT ...) as = ANY (ARRAY(SELECT ...)), or split the OR into a UNION."
                )
            }
            Fault::Spill { what, work_mem_bytes } => {
                let name = match what {
                    Spilled::Sort => "A sort",
                    Spilled::HashJoin => "A hash join",
                    Spilled::HashAggregate => "A hash aggregate",
                };
                let [written, needed] = [self.amount, work_mem_bytes].map(|bytes| (bytes / 1048576.0).ceil());
                let work = figure(format!(": the run wrote {} MB of temporary files", grouped(written)));
                let cure = if figures { format!("SET LOCAL work_mem = '{needed}MB'") } else { "raise work_mem".into() };
                let doubt = match what {
                    Spilled::Sort => " Time it both ways: while its files stay cached, a sort can be quicker on disk.",
                    _ => "",
                };
                format!(
                    "{name} spills to disk{work}. For this statement alone, {cure}, which each of its sorts, hashes \
                         and parallel workers may then use.{doubt}"
                )
            }
        }
    }
}

/// A whole number with its thousands marked.
fn grouped(number: f64) -> String {
    let mut text = format!("{number:.0}");
    for at in (1..text.len().saturating_sub(2)).rev().step_by(3) {
        text.insert(at, ',');
    }
    text
}
