//! A query's plan with and without the extension.

use std::collections::BTreeSet;

use crate::pg::planner::{Estimates, Mode, Plan, Statement};
use crate::pg::{Oid, Relation, catalog, clock, text, visibility};
use crate::settings::{OBSERVE_ONLY, PLANNER};
use crate::statements::Means;
use crate::statements::marks::{self, Mark};
use crate::stats::q_error;
use crate::store::history;

/// A smaller difference between two estimates is not worth a line.
const WORTH_A_LINE: f64 = 1.2;
const MOST_TABLES: usize = 32;

crate::sql_function!(statkeeper_compare_plans, |call| {
    let mut rows = call.rows();
    let statement = Statement::parse(&call.required::<String>(0, "query"));
    let plan = |mode| {
        Estimates::record();
        (statement.plan(mode), Estimates::recorded())
    };
    // The plain plan comes first, so that no table is read for a caller whom the executor refuses.
    let (plain, plain_estimates) = plan(Mode::CatalogsOnly);
    let without = statement.explain(plain);

    let outer = marks::open();
    let ((ours, estimates), mut marks) = (plan(Mode::Trial), marks::take());
    marks::close(outer);
    marks.retain(|mark| name_of(mark.table, ours).is_some());
    let with = statement.explain(ours);

    let mut lines = differences((plain, &plain_estimates), (ours, &estimates));
    lines.extend(marks.iter().flat_map(reasons));
    lines.extend(written_statistics(ours));
    if !PLANNER.follows_locks() {
        lines.push("statkeeper.planner is off in this session, so both plans come from the catalogs alone.".into());
    } else if OBSERVE_ONLY.get() {
        lines.push("statkeeper.observe_only is on, so the query still gets the first plan.".into());
    } else if marks.iter().all(|mark| mark.means.is_empty()) && with == without {
        lines.push("The extension has nothing to add to the statistics in the catalogs.".into());
    }
    for (heading, plan) in [("Without pg_statkeeper:", without), ("With pg_statkeeper:", with)] {
        lines.extend([String::new(), heading.into()]);
        lines.extend(plan.lines().map(|line| format!("  {line}")));
    }
    lines.iter().for_each(|line| rows.push(&[line]));
});

fn differences(plain: (Plan, &Estimates), ours: (Plan, &Estimates)) -> Vec<String> {
    let trees = [plain.0.describe(), ours.0.describe()];
    let name = |relation: u32| Some(text::quote_identifier(&catalog::entry(relation.into())?.name));
    let [before, after] = trees.each_ref().map(|tree| tree.steps(name));
    let only = |own: &[String], others: &[String]| {
        let steps: Vec<&str> = own.iter().filter(|step| !others.contains(step)).map(String::as_str).collect();
        match steps.split_last() {
            Some((last, rest @ [_, ..])) => format!("{} and {last}", rest.join(", ")),
            _ => steps.concat(),
        }
    };
    let verdict = match (&*only(&after, &before), &*only(&before, &after)) {
        _ if trees[0].shape() == trees[1].shape() => "The plan is the same with and without pg_statkeeper.".into(),
        ("", "") => "The plan differs in the order or the details of its steps.".into(),
        (new, "") => format!("The plan differs: it now has {new}."),
        ("", old) => format!("The plan differs: it now does without {old}."),
        (new, old) => format!("The plan differs: it now has {new} in place of {old}."),
    };
    let mut pairs: Vec<_> = plain
        .1
        .beside(ours.1)
        .into_iter()
        .map(|(table, without, with)| {
            let name = table.map_or(Some("the join".into()), |table| name_of(table, ours.0));
            (name, without, with)
        })
        .collect();
    if pairs.iter().all(|(_, without, with)| q_error(*without, *with) < WORTH_A_LINE) {
        pairs.push((Some("the result".into()), plain.0.rows(), ours.0.rows()));
    }
    let line = |(name, without, with): (Option<String>, f64, f64)| {
        let name = name.filter(|_| q_error(without, with) >= WORTH_A_LINE)?;
        Some(format!("The estimated rows of {name} go from {without:.0} to {with:.0}."))
    };
    [verdict].into_iter().chain(pairs.into_iter().filter_map(line)).collect()
}

/// None for a table that only a function of the query has planned on, or that a view hides from the caller.
fn name_of(table: Oid, plan: Plan) -> Option<String> {
    (plan.tables().any(|own| own == table) && visibility::sees(table))
        .then(|| Relation::locked_already(table).sql_name())
}

/// A gain that came with these no longer shows as a difference.
fn written_statistics(plan: Plan) -> Vec<String> {
    let mut seen = BTreeSet::new();
    let tables = plan.tables().filter(|table| seen.insert(table.to_u32())).take(MOST_TABLES);
    let line = |table| {
        let (at, name) = (history::made_here_at(table)?, name_of(table, plan)?);
        let ago = super::why::span(clock::now() - at.seconds());
        Some(format!("Both plans use the statistics of {name} that pg_statkeeper wrote to the catalogs {ago} ago."))
    };
    tables.filter_map(line).collect()
}

fn reasons(mark: &Mark) -> Vec<String> {
    let reason = |means| {
        let name = Relation::locked_already(mark.table).sql_name();
        match means {
            Means::FreshStatistics => format!("The statistics of {name} were refreshed since they were last written."),
            Means::DynamicSampling => format!("The statistics of {name} are stale or missing, so it was sampled."),
            Means::SampleEstimates => format!("A sample of the rows of {name} contradicts the usual estimate."),
            Means::EarlyStop => format!("A scan of {name} was meant to stop early, but did not when it was tried."),
            Means::GenericPlans => format!("The generic plan on {name} was slow, so it is planned for its values."),
            Means::PlanGuard => format!("A newer plan on {name} was slower, and has been taken back."),
            Means::Replan => format!("An earlier run on {name} met other rows than were estimated."),
        }
    };
    mark.means.iter().map(reason).collect()
}
