//! What was done for each table and each statement.

use super::listed;
use crate::pg::{Timestamp, visibility};
use crate::statements::runs::PlanRuns;
use crate::statements::{Means, store as records, tally};
use crate::store;

crate::sql_function!(statkeeper_benefits, |call| {
    let mut rows = call.rows();
    tally::flush();
    for (table, benefit) in store::benefits::all().into_iter().filter(|(table, _)| visibility::sees(*table)) {
        let (counts, since) = (benefit.counts, Timestamp::from_seconds(benefit.since));
        let factor = |factor: f64| (counts.corrected > 0).then(|| rounded(factor));
        let (typical, largest) = (factor((counts.log_sum / counts.corrected as f64).exp()), factor(counts.largest));
        let [planning, upkeep] = [counts.planning_seconds, counts.upkeep_seconds].map(milliseconds);
        let [fresh, sampling, estimates, early, generic, guard, _] = counts.by_means;
        rows.push(&[
            &table,
            &counts.plannings,
            &fresh,
            &sampling,
            &estimates,
            &early,
            &generic,
            &guard,
            &counts.compared,
            &counts.corrected,
            &typical,
            &largest,
            &counts.plans_changed,
            &planning,
            &upkeep,
            &since,
        ]);
    }
});

crate::sql_function!(statkeeper_statements, |call| {
    let mut rows = call.rows();
    for listed in listed::all() {
        let (statement, role, query) = (&listed.statement, listed.role, listed.query());
        let (gain, plans) = (&statement.gain, &statement.plans);
        let (query_id, tables) = (Some(statement.query_id).filter(|id| *id != 0), Vec::from_iter(statement.tables()));
        let means = Vec::from_iter(gain.means.iter().map(Means::name).map(String::from));
        let [misestimates, compared, changed] = [gain.misestimates, gain.compared, gain.plans_changed].map(i64::from);
        let [worst, largest] =
            [gain.worst_q_error, gain.largest_factor].map(|factor| (factor > 0.0).then(|| rounded(factor.into())));
        let [without, with] =
            [gain.without(), gain.with(plans)].map(|it| it.map(|it: &PlanRuns| milliseconds(it.seconds)));
        let (saved, seen_at) =
            (gain.seconds_saved(plans).map(milliseconds), Timestamp::from_seconds(statement.seen_at));
        rows.push(&[
            &query_id,
            &role,
            &tables,
            &query,
            &misestimates,
            &worst,
            &means,
            &compared,
            &changed,
            &largest,
            &without,
            &with,
            &saved,
            &seen_at,
            &listed.id,
            &listed.key.map(records::query_ids).unwrap_or_default(),
            &(statement.calls as i64),
            &milliseconds(statement.seconds),
            &milliseconds(statement.spent_seconds),
            &listed.pin.is_some_and(|pin| pin.head.is_left_alone),
        ]);
    }
});

fn rounded(number: f64) -> f64 {
    (number * 10.0).round() / 10.0
}

pub fn milliseconds(seconds: f64) -> f64 {
    (seconds * 1e5).round() / 100.0
}
