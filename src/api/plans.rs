//! The plans that each statement has had.

use std::collections::HashMap;

use super::benefits::milliseconds;
use super::listed::{self, Listed};
use crate::manage::pins;
use crate::pg::{Oid, Timestamp, catalog, text, visibility};
use crate::plan::PlanTree;
use crate::plan::trials::{Candidate, Kept};
use crate::settings::PINS;
use crate::statements::history::{Cause, Origin, PlanUse};
use crate::statements::{Means, store};

pub struct ListedPlan {
    pub id: i64,
    /// None if it was too large to keep.
    pub tree: Option<PlanTree>,
    /// None for a pinned or kept plan that has yet to run.
    pub used: Option<PlanUse>,
    pub is_pinned: bool,
    pub shape: u32,
}

impl ListedPlan {
    pub fn text(&self, with_rows: bool) -> Option<String> {
        let tree = self.tree.as_ref()?;
        let earlier = |oid| tree.names.get(&oid).map(|name| text::quote_identifier(name));
        let with_rows = with_rows && tree.nodes.iter().all(|node| node.table().is_none() || node.key.is_some());
        Some(tree.text(|oid| name_of(oid).or_else(|| earlier(oid)).unwrap_or_else(|| "?".into()), with_rows))
    }
}

/// A pinned plan is listed under the id that it was pinned by.
pub fn of(listed: &Listed) -> Vec<ListedPlan> {
    let (mut plans, statement) = (Vec::new(), &listed.statement);
    if let Some(key) = listed.key {
        let mut trees = store::plans(key);
        let unused = statement.kept_shapes().into_iter().filter(|shape| statement.history.get(*shape).is_none());
        for shape in statement.history.all().map(|plan| plan.shape).chain(unused) {
            let tree = trees.iter().position(|tree| tree.shape() == shape).map(|at| trees.swap_remove(at));
            let used = statement.history.get(shape).copied();
            plans.push(ListedPlan { id: key.plan_id(shape), tree, used, is_pinned: false, shape });
        }
    }
    if let Some((id, stored)) = listed.pin.as_ref().and_then(|pin| pin.plan.as_ref()) {
        let tree = pins::resolve(stored).unwrap_or_else(|_| stored.clone());
        let shape = tree.shape();
        let same = plans.iter().position(|plan| plan.shape == shape).map(|at| plans.remove(at));
        // An index that was rebuilt makes the same plan another.
        let earlier = plans.iter().position(|plan| plan.id == *id).map(|at| plans.remove(at));
        let used = [&same, &earlier].into_iter().flatten().filter_map(|plan| plan.used).reduce(|new, old| PlanUse {
            last_used_at: new.last_used_at,
            runs: new.runs + old.runs,
            seconds: new.seconds + old.seconds,
            ..old
        });
        let tree = same.or(earlier).and_then(|plan| plan.tree).or(Some(tree));
        plans.push(ListedPlan { id: *id, tree, used, is_pinned: true, shape });
    }
    plans
}

fn name_of(oid: u32) -> Option<String> {
    catalog::entry(oid.into()).map(|entry| text::quote_identifier(&entry.name))
}

fn in_words(cause: Cause) -> String {
    let name = |oid| name_of(oid).unwrap_or_else(|| "a dropped relation".into());
    match cause {
        Cause::Analysis { table } => format!("it came after an analysis of {}", name(table)),
        Cause::Refresh { table } => format!("it came after a refresh of the statistics of {}", name(table)),
        Cause::NewIndex { index } => format!("it came with the new index {}", name(index)),
        Cause::DroppedIndex => "it came after an index was dropped".into(),
    }
}

fn why_kept(kept: &Kept) -> String {
    let which = match kept.candidate {
        Candidate::Server => "the server's own plan".into(),
        Candidate::Earlier => "an earlier plan".into(),
        Candidate::Without(method) => format!("a plan without {}", method.name()),
        _ => "a plan for the rows that a run met".into(),
    };
    let scope = if kept.is_general { "" } else { ", for some values" };
    format!(
        "it is {which}, kept after a trial against one that took {} ms of CPU{scope}",
        milliseconds(kept.slow.seconds.into())
    )
}

/// Whose choice the plan is or was, and why.
pub fn choice(listed: &Listed, plan: &ListedPlan) -> (&'static str, Option<String>) {
    let kept = listed.statement.trials.in_force().find(|kept| kept.shape == Some(plan.shape));
    let (whose, why) = match (kept, plan.used.map_or(Origin::SERVER, |used| used.origin)) {
        _ if plan.is_pinned => ("pin", Some("it is pinned".into())),
        (Some(kept), _) => {
            (if kept.candidate == Candidate::Server { "server" } else { "pg_statkeeper" }, Some(why_kept(kept)))
        }
        (_, Origin::SERVER) => ("server", None),
        (_, Origin::Pinned) => ("pin", Some("it came from following a pin".into())),
        (_, Origin::Kept) => ("pg_statkeeper", Some("it came from following a kept plan".into())),
        (_, Origin::Planner(means)) => {
            let names: Vec<_> = means.iter().map(Means::name).collect();
            ("pg_statkeeper", Some(format!("it was planned with {}", names.join(", "))))
        }
    };
    let is_steered = plan.used.is_some_and(|used| matches!(used.origin, Origin::Pinned | Origin::Kept));
    let cause = plan.used.and_then(|used| used.cause).filter(|_| !is_steered).map(in_words);
    (whose, why.into_iter().chain(cause).reduce(|why, cause| format!("{why}; {cause}")))
}

/// Why the statement's pin is not followed.
fn fault(listed: &Listed, all: &[Listed]) -> Option<String> {
    let unresolved = pins::resolve(&listed.pin.as_ref()?.plan.as_ref()?.1).err();
    let missed = listed.statement.is_pin_missed.then(|| "the statement's last planning could not follow it".into());
    let is_successor = |other: &Listed| {
        (other.role, other.statement.tables[0]) == (listed.role, listed.statement.tables[0])
            && other.statement.seen_at > listed.statement.seen_at
            && other.statement.calls > 0
            && other.pin.is_none()
            && other.query() == listed.query()
    };
    let successor = || {
        let id = all.iter().find(|other| is_successor(other))?.id;
        Some(format!("its text is now statement {id}, as after a change of a view, a policy or the columns under *"))
    };
    unresolved.or_else(successor).or(missed)
}

crate::sql_function!(statkeeper_plans, |call| {
    let (mut rows, mut readable) = (call.rows(), HashMap::new());
    let mut reads = |table: Oid| *readable.entry(table).or_insert_with(|| visibility::reads(table, None));
    let all = listed::all();
    for listed in &all {
        crate::pg::check_for_interrupts!();
        let (plans, fault, statement) = (of(listed), fault(listed, &all), &listed.statement);
        let is_left_alone = listed.pin.as_ref().is_some_and(|pin| pin.head.is_left_alone);
        let follows_pin = PINS.get() && fault.is_none() && !is_left_alone && plans.iter().any(|plan| plan.is_pinned);
        let latest = statement.history.latest().map(|plan| plan.shape);
        let kept = if listed.pin.is_none() { statement.kept_shapes() } else { Vec::new() };
        let named = listed.key.and_then(store::signature).map(|it| Vec::from_iter(it.tables()));
        // An estimate tells something of every table that the statement names, also of one that the plan left out.
        let with_rows = named.is_some_and(|tables| tables.into_iter().all(|table| reads(table.into())));
        for plan in &plans {
            let text = plan.text(with_rows);
            let [first, last] = [plan.used.map(|it| it.first_used_at), plan.used.map(|it| it.last_used_at)]
                .map(|at| at.map(Timestamp::from_seconds));
            let (runs, seconds) = plan.used.map_or((0, 0.0), |used| (used.runs, used.seconds));
            let mean = (runs > 0).then(|| (seconds / runs as f64 * 1e6).round() / 1e3);
            let broken = fault.clone().filter(|_| plan.is_pinned);
            let in_use = if follows_pin {
                plan.is_pinned
            } else {
                broken.is_none() && (latest == Some(plan.shape) || kept.contains(&plan.shape))
            };
            let (whose, why) = choice(listed, plan);
            rows.push(&[
                &listed.id,
                &plan.id,
                &text,
                &first,
                &last,
                &(runs as i64),
                &milliseconds(seconds),
                &mean,
                &whose,
                &why,
                &in_use,
                &plan.is_pinned,
                &broken,
            ]);
        }
    }
});
