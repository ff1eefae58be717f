//! The plans that a listed statement has had with and without the extension.
//!
//! Its text is not planned again. That has lost its constants, may name other tables under the caller's `search_path`,
//! and would run the functions of the statement's role with the caller's rights.

use super::advice::Adviser;
use super::plans::{self, ListedPlan};
use super::{compare, listed};
use crate::settings::OBSERVE_ONLY;

const NO_VALUES: &str = "To see the plans for certain values, pass the statement's text with them.";

crate::sql_function!(statkeeper_compare_recorded_plans, |call| {
    let (mut rows, listed) = (call.rows(), listed::find(call.required(0, "statement_id")));
    let (all, mut adviser) = (plans::of(&listed), Adviser::default());
    let latest = |is_servers: bool| {
        let of_kind = all.iter().filter(|plan| (plans::choice(&listed, plan).0 == "server") == is_servers);
        of_kind.max_by(|a, b| recency(a).total_cmp(&recency(b)))
    };
    let (without, with) = (latest(true), latest(false));
    let mut lines: Vec<String> = match (without, with) {
        (Some(without), Some(with)) => {
            let verdict = without.tree.as_ref().zip(with.tree.as_ref()).map(|(a, b)| compare::verdict([a, b]));
            let is_past = recency(with) < recency(without);
            let last = is_past.then(|| "The statement last ran under the server's own plan.".into());
            verdict
                .into_iter()
                .chain(last)
                .chain(["The runs of the two plans may have had other values.".into()])
                .collect()
        }
        (None, Some(_)) => {
            vec!["The statement has no run on record under the server's own plan.".into(), NO_VALUES.into()]
        }
        (Some(_), None) => {
            let why = if OBSERVE_ONLY.get() { ", and statkeeper.observe_only is on" } else { "" };
            vec![format!("The statement has only run under the server's own plans{why}."), NO_VALUES.into()]
        }
        (None, None) => vec!["The statement has no plan on record.".into(), NO_VALUES.into()],
    };
    for (heading, plan) in [("Without", without), ("With", with)] {
        let Some(plan) = plan else { continue };
        let runs = match plan.used.filter(|used| used.runs > 0) {
            Some(used) => {
                let (runs, mean) = (used.runs, 1000.0 * used.seconds / used.runs as f64);
                if runs == 1 { format!("1 run of {mean:.3} ms") } else { format!("{runs} runs, {mean:.3} ms each") }
            }
            None => "no finished run".into(),
        };
        let why = plans::choice(&listed, plan).1.map_or(String::new(), |why| format!("; {why}"));
        lines.extend([String::new(), format!("{heading} pg_statkeeper (plan {}, {runs}{why}):", plan.id)]);
        let text = plan.text(adviser.reads_rows(&listed, plan.shape)).unwrap_or("It was too large to keep.".into());
        lines.extend(text.lines().map(|line| format!("  {line}")));
    }
    lines.iter().for_each(|line| rows.push(&[line]));
});

/// A pinned plan is the one in force, whether or not it has run yet.
fn recency(plan: &ListedPlan) -> f64 {
    if plan.is_pinned { f64::INFINITY } else { plan.used.map_or(0.0, |used| used.last_used_at) }
}
