//! The statements whose plans were taken back.

use crate::pg::{Code, Error, Timestamp, security, text, visibility};
use crate::settings::OBSERVE_ONLY;
use crate::statements::guard::State;
use crate::statements::record::Statement;
use crate::statements::runs::PlanRuns;
use crate::statements::store::{self, Key};

/// Those about which something is or was decided.
fn decided() -> Vec<(Key, Statement)> {
    store::list(|statement| statement.generic.refused.is_some() || statement.guard.take_backs > 0)
}

crate::sql_function!(statkeeper_take_backs, |call| {
    let mut rows = call.rows();
    let visible = |key: &Key| visibility::reads_searches(Some(key.role));
    for (key, statement) in decided().into_iter().filter(|(key, _)| visible(key)) {
        let (id, role, tables) = (key.id(), key.role, Vec::from_iter(statement.tables()));
        let query_id = Some(statement.query_id).filter(|id| *id != 0);
        let query = store::text(key).map(|it| text::from_server(&it));
        let mut push = |kind: &str, state: &str, at: f64, times: u8, work: [Option<(f64, f64)>; 3]| {
            let is_suspended = OBSERVE_ONLY.get() && ["on trial", "taken back"].contains(&state);
            let state = if is_suspended { "suspended" } else { state };
            let (at, times) = (Timestamp::from_seconds(at), i32::from(times));
            let ms = work.map(|work| work.map(|(seconds, _)| seconds * 1e3));
            let pages = work.map(|work| work.map(|(_, pages)| pages.round() as i64));
            rows.push(&[
                &id, &role, &tables, &query, &kind, &state, &at, &times, &ms[0], &ms[1], &ms[2], &pages[0], &pages[1],
                &pages[2], &query_id,
            ]);
        };
        let work = |usual: &PlanRuns| (usual.runs > 0).then_some((usual.seconds, usual.pages));
        if let Some(refusal) = statement.generic.refused {
            let after = statement.plans.all().next().filter(|_| statement.seen_at > refusal.at).and_then(work);
            push("generic plan", "taken back", refusal.at, 1, [None, Some((refusal.seconds, refusal.pages)), after]);
        }
        let (guard, case) = (&statement.guard, &statement.guard.case);
        let state = match guard.state {
            State::OnTrial => "on trial",
            State::TakenBack => "taken back",
            State::Retried => "tried again",
            State::Undone => "did not help",
            State::Calm | State::Suspected | State::Blamed => continue,
        };
        push("regression", state, case.at, guard.take_backs, [&case.before, &case.slow, &case.after].map(work));
    }
});

crate::sql_function!(statkeeper_clear_take_back, |call| {
    let id: i64 = call.required(0, "id");
    let Some((key, _)) =
        decided().into_iter().find(|(key, _)| key.id() == id && visibility::reads_searches(Some(key.role)))
    else {
        Error::new(Code::ERRCODE_UNDEFINED_OBJECT, format!("take-back {id} does not exist"))
            .hint("The view statkeeper.take_backs lists them.")
            .raise()
    };
    if !security::acts_as(key.role) {
        Error::new(Code::ERRCODE_INSUFFICIENT_PRIVILEGE, format!("permission denied to clear take-back {id}"))
            .detail("Only the role that ran the statement, and its members, may clear it.")
            .raise();
    }
    store::forget(key);
});
