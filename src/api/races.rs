//! The latest races.

use crate::pg::{Oid, Timestamp, text, visibility};
use crate::plan::runaway::{Culprit, Kind};
use crate::statements::races::{self, Outcome};
use crate::statements::store;

fn node(culprit: &Culprit) -> &'static str {
    match culprit.kind {
        _ if culprit.is_walk => "walk",
        Kind::Scan | Kind::Append => "scan",
        Kind::NestedLoop | Kind::HashJoin | Kind::MergeJoin => "join",
        _ => "subquery",
    }
}

crate::sql_function!(statkeeper_races, |call| {
    let mut rows = call.rows();
    for race in races::list().into_iter().filter(|race| visibility::reads_searches(Some(race.key.role))) {
        let query = store::text(race.key).map(|it| text::from_server(&it));
        let outcome = match race.outcome {
            Outcome::Won => "won",
            Outcome::Lost => "lost",
            Outcome::Failed => "failed",
            Outcome::Learned => "learned",
        };
        let may_read = |relation: &Oid| *relation == Oid::INVALID || visibility::sees_findings(*relation, None);
        let counts = race.culprit.filter(|_| race.relations.is_some_and(|all| all.iter().all(may_read)));
        let [estimated, seen] = [counts.map(|it| it.estimate.round()), counts.map(|it| it.rows.round())];
        let table = race.culprit.and_then(|it| it.table).map(Oid::from);
        let saved = match race.outcome {
            Outcome::Won => race.remaining_seconds.filter(|_| counts.is_some()).map(|it| it - race.rival_seconds),
            _ => Some(-race.rival_seconds),
        };
        let milliseconds = |seconds: f64| (seconds * 1e5).round() / 100.0;
        rows.push(&[
            &Timestamp::from_seconds(race.at),
            &race.key.id(),
            &race.key.role,
            &query,
            &outcome,
            &race.culprit.as_ref().map(node),
            &table,
            &estimated,
            &seen,
            &milliseconds(race.first_seconds),
            &milliseconds(race.rival_seconds),
            &saved.map(milliseconds),
        ]);
    }
});
