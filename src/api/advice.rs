//! What `statements` advises, as far as the caller may be told.

use std::collections::HashMap;

use super::listed::Listed;
use crate::pg::{Oid, catalog, text, visibility};
use crate::settings::OBSERVE_ONLY;
use crate::statements::record::Statement;
use crate::statements::store;

/// A smaller misestimate seldom changes a plan.
const GRAVE_Q_ERROR: f32 = 10.0;

/// Remembers which tables the caller may read.
#[derive(Default)]
pub struct Adviser(HashMap<Oid, bool>);

/// Whether its rows were misjudged, and its runs took far longer than the planner promised.
pub fn is_misjudged(statement: &Statement) -> bool {
    let is_grave = statement.gain.worst_q_error >= GRAVE_Q_ERROR || statement.gain.has_misjudged_loop;
    is_grave && statement.plans.all().next().is_some_and(|it| it.has_overrun())
}

impl Adviser {
    pub fn advice(&mut self, listed: &Listed) -> Option<String> {
        let Some(found) = listed.statement.advice.found else {
            return (OBSERVE_ONLY.get() && is_misjudged(&listed.statement)).then(|| {
                "The planner misjudges its rows, and it takes far longer than estimated. With observe_only off it may get \
                 another plan: compare_plans shows that for its text with real values."
                    .into()
            });
        };
        let own = Oid::from(found.finding.table);
        let table = if catalog::is_partition(own) { catalog::ancestors(own).pop().unwrap_or(own) } else { own };
        let name = catalog::entry(table).filter(|_| visibility::sees(table)).map(|it| text::quote_identifier(&it.name));
        Some(found.finding.text(name.as_deref(), self.reads_rows(listed, found.shape), found.is_partial))
    }

    /// Whether the caller may be told the rows of a plan. A count tells something of every table that the statement
    /// names, and a table inside an inlined function is not among those.
    pub fn reads_rows(&mut self, listed: &Listed, shape: u32) -> bool {
        let Some((signature, tree)) = listed.key.and_then(|key| store::signature(key).zip(store::plan(key, shape)))
        else {
            return false;
        };
        let mut reads = |table: Oid| *self.0.entry(table).or_insert_with(|| visibility::reads(table, None));
        signature.tables().all(|table| reads(table.into()))
            && tree.nodes.iter().all(|node| node.table().is_none() || node.key.is_some())
    }
}
