//! The statements whose plans were taken back.

use crate::pg::{Code, Error, Timestamp, security, text, visibility};
use crate::plan::trials::{Candidate, Kept, State, Work};
use crate::settings::OBSERVE_ONLY;
use crate::statements::record::Statement;
use crate::statements::store::{self, Key};

/// A statement has at most one row of each kind: its latest plan that is in force, or else the latest that was.
fn take_backs(statement: &Statement) -> impl Iterator<Item = (&'static str, &Kept)> {
    let latest = |is_of_kind: fn(Candidate) -> bool| {
        let all = statement.trials.all().filter(move |kept| is_of_kind(kept.candidate));
        all.max_by(|a, b| a.is_in_force().cmp(&b.is_in_force()).then(a.since.total_cmp(&b.since)))
    };
    let both = [("generic plan", latest(|it| it == Candidate::Custom)), ("regression", latest(Candidate::is_way_back))];
    both.into_iter().filter_map(|(kind, kept)| Some((kind, kept?)))
}

fn decided() -> Vec<(Key, Statement)> {
    store::list(|statement| take_backs(statement).next().is_some())
}

crate::sql_function!(statkeeper_take_backs, |call| {
    let mut rows = call.rows();
    let visible = |key: &Key| visibility::reads_searches(Some(key.role));
    for (key, statement) in decided().into_iter().filter(|(key, _)| visible(key)) {
        let (id, role, tables) = (key.id(), key.role, Vec::from_iter(statement.tables()));
        let query_id = Some(statement.query_id).filter(|id| *id != 0);
        let query = store::text(key).map(|it| text::from_server(&it));
        for (kind, kept) in take_backs(&statement) {
            let state = match kept.state {
                State::OnTrial | State::Kept if OBSERVE_ONLY.get() => "suspended",
                State::OnTrial => "on trial",
                State::Kept => "taken back",
                State::Expired => "tried again",
                State::Lost => "did not help",
            };
            let (at, times) = (Timestamp::from_seconds(kept.since), i32::from(kept.times));
            let before = kept.shape.and_then(|shape| statement.plans.get(shape));
            let before = before.map(|plan| Work { seconds: plan.seconds as f32, pages: plan.pages as f32 });
            let work = [before, Some(kept.slow), (kept.runs > 0).then_some(kept.after)];
            let ms = work.map(|work| work.map(|it| f64::from(it.seconds) * 1e3));
            let pages = work.map(|work| work.map(|it| it.pages.round() as i64));
            rows.push(&[
                &id, &role, &tables, &query, &kind, &state, &at, &times, &ms[0], &ms[1], &ms[2], &pages[0], &pages[1],
                &pages[2], &query_id,
            ]);
        }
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
