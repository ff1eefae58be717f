//! `why`: the state of a table's statistics in plain English.

use super::access;
use crate::assess::{Assessment, Replayed, cooldown_rules};
use crate::pg::clock::now;
use crate::pg::{Lock, Relation, Unavailable, catalog, locks, text, visibility};
use crate::schedule::due::Facts;
use crate::schedule::entry::{Entry, Gate, State, Task};
use crate::schedule::queue;
use crate::schedule::workers;
use crate::settings::OBSERVE_ONLY;
use crate::store::jobs::{self, JobRow};
use crate::{refresh, settings, store};

const MAX_NAMES: usize = 12;
const LAST_JOBS: usize = 3;

crate::sql_function!(statkeeper_why, |call| {
    let oid = call.required(0, "rel");
    access::visible(oid);
    // The lock may be the very thing that the caller is asking about.
    if matches!(Relation::try_open(oid, Lock::Read), Err(Unavailable::Locked)) {
        let line = "Another statement holds or awaits an exclusive lock on the table. No job runs until it ends.";
        return call.rows().push(&[&line]);
    }
    let table = access::readable(oid);
    let (state, now) = (Assessment::of(&table), now());
    let facts = state.facts();
    let on_standby = catalog::in_recovery();
    let lines = [
        if on_standby { vec![replayed(&table, now)] } else { staleness(&state, &facts, now) },
        Vec::from_iter(state.alteration().map(|it| {
            format!(
                "Its statistics were {} {} ago, and no analysis has replaced them.",
                it.verb,
                span(now - it.at.seconds())
            )
        })),
        vec![trust(&state, now)],
        // Only the primary knows which columns are used.
        Vec::from_iter((!on_standby).then(|| watched(&state))),
        last_jobs(&state, now),
        outlook(&state, &facts, now),
        advice(&table),
    ];
    let mut rows = call.rows();
    lines.iter().flatten().for_each(|line| rows.push(&[line]));
});

fn advice(table: &Relation) -> Vec<String> {
    if !visibility::sees_findings(table.oid(), None) {
        return Vec::new();
    }
    [store::misestimates::advice(table.oid()), refresh::index::advice(table)].concat()
}

pub(super) fn span(seconds: f64) -> String {
    match seconds.max(0.0) {
        seconds @ ..120.0 => format!("{seconds:.0} s"),
        seconds @ ..7200.0 => format!("{:.0} min", seconds / 60.0),
        seconds @ ..172_800.0 => format!("{:.0} h", seconds / 3600.0),
        seconds => format!("{:.0} days", seconds / 86_400.0),
    }
}

fn staleness(state: &Assessment, facts: &Facts, now: f64) -> Vec<String> {
    let (name, record) = (state.table.sql_name(), &state.record);
    let Some(last_full) = record.last_full else { return vec![format!("{name} has never been analyzed.")] };
    let (ago, share) = (span(now - last_full.seconds()), 100.0 * facts.changes / record.rows.max(1.0));
    let mut lines = vec![format!(
        "{name} was analyzed {ago} ago, at {:.0} rows. Since then {:.0} rows have changed ({share:.1}%).",
        record.rows, facts.changes
    )];
    if let Some(refreshed) = record.last_partial.filter(|refreshed| *refreshed > last_full) {
        let (ago, covered) = (span(now - refreshed.seconds()), (facts.refreshed_changes - facts.uncovered).max(0.0));
        lines.push(format!("Partial refreshes have covered {covered:.0} of these changes, the last one {ago} ago."));
    }
    if facts.counters_lost {
        lines.push("The server lost its change counters, so more may have changed.".into());
    }
    lines
}

fn replayed(table: &Relation, now: f64) -> String {
    let (name, it) = (table.sql_name(), Replayed::of(table));
    if !it.has_statistics {
        let what = if it.last_full.is_some() { "has lost its statistics" } else { "has never been analyzed" };
        return format!("{name} {what}.");
    }
    let when = it.last_full.map(|at| format!(" {} ago,", span(now - at.seconds()))).unwrap_or_default();
    let share = 100.0 * it.changes() / it.analyzed_rows.max(1.0);
    format!(
        "{name} was analyzed{when} at {:.0} rows. Judging by its size, about {:.0} rows have changed ({share:.1}%).",
        it.analyzed_rows,
        it.changes()
    )
}

fn trust(state: &Assessment, now: f64) -> String {
    let trust = state.trust(now);
    format!("Its statistics {} be trusted: {}.", if trust.trusted { "can" } else { "cannot" }, trust.reason)
}

fn watched(state: &Assessment) -> String {
    let (choice, chosen) = (state.options.column_choice().name(), &state.columns.chosen);
    let columns = state.table.columns().into_iter().filter(|column| chosen.contains(&column.number));
    let names: Vec<String> = columns.take(MAX_NAMES).map(|column| text::quote_identifier(&column.name)).collect();
    let more = if chosen.len() > MAX_NAMES { format!(" and {} more", chosen.len() - MAX_NAMES) } else { String::new() };
    let names = if names.is_empty() { "none, since no query or index uses one".into() } else { names.join(", ") };
    format!("Watched columns ({choice}): {names}{more}.")
}

fn last_jobs(state: &Assessment, now: f64) -> Vec<String> {
    let table = state.table.oid();
    let line = |JobRow { kind, reason, state, finished_at, problem, private, .. }| {
        let ago = span(now - finished_at.seconds());
        let problem = problem.filter(|_| visibility::reads_error(table, private)).map(|problem| format!(": {problem}"));
        format!("Job {ago} ago: {kind} ({reason}), {}{}.", state.name(), problem.unwrap_or_default())
    };
    jobs::latest(table, LAST_JOBS).into_iter().map(line).collect()
}

fn outlook(state: &Assessment, facts: &Facts, now: f64) -> Vec<String> {
    let name = text::quote_literal(&state.table.sql_name());
    if catalog::in_recovery() {
        return vec!["This server is a standby. Its statistics come from the primary, so ask there.".into()];
    }
    if state.locked {
        return vec![format!(
            "Its statistics are locked, so no job runs. To unlock: SELECT statkeeper.unlock_stats({name});"
        )];
    }
    if !state.is_automatic() {
        let option = state.table.opt_out().filter(|_| state.options.auto.is_none());
        let cause = option.map(|option| format!(", because its option {option} holds its statistics"));
        return vec![format!(
            "Automatic jobs are off for it{}. To turn them on: SELECT statkeeper.set_options({name}, auto => true);",
            cause.unwrap_or_default()
        )];
    }
    if let Some(until) = state.drained_until(facts, now) {
        return vec![format!(
            "It was emptied, or nearly, and may fill again. No job runs unless it does, or stays small for {} more. \
             To analyze it now: SELECT statkeeper.analyze_table({name});",
            span(until - now)
        )];
    }
    if state.is_remnant() {
        return vec![format!(
            "Nearly all rows of its children were compressed or truncated, so no job runs until they have more. \
             To analyze the rest now: SELECT statkeeper.analyze_table({name});"
        )];
    }
    if state.columns.skips_table() {
        return vec!["It is skipped until a query or an index uses one of its columns.".into()];
    }
    let gate = workers::gate(now);
    let queued = |task| queue::get(&queue::key(catalog::database(), state.table.oid(), task));
    let needs = state.needs(facts, queued(Task::Repair).is_some(), now);
    let entries = needs.iter().map(|&need| Entry { need, ..queued(need.task).unwrap_or_default() });
    let mut lines: Vec<String> = entries.map(|entry| next_job(&entry, &gate)).collect();
    if facts.mostly_remote {
        lines.push(format!(
            "Many of its rows are in foreign tables, which are not read unasked, so it gets no automatic full analysis. \
             To read them now: SELECT statkeeper.analyze_table({name});"
        ));
    } else if needs.iter().all(|need| need.task != Task::Full) {
        lines.push(thresholds(state, facts, now));
    }
    if !gate.enabled {
        lines.push("Automatic jobs are switched off, because statkeeper.enabled is off.".into());
    } else if workers::snapshot().launcher == 0 {
        lines.push("The launcher is not running. Check max_worker_processes and the server's log.".into());
    }
    if !settings::AUTO_PARTIAL.get() {
        lines.push("Partial refreshes are switched off, because statkeeper.auto_partial is off.".into());
    }
    if needs.iter().any(|need| need.task == Task::Full) && locks::held_by_vacuum(state.table.oid()) {
        let line = "No analysis can start while the vacuum runs. Until then, estimates miss the changes that partial \
                    refreshes and repairs do not cover.";
        lines.push(line.into());
    } else if !needs.is_empty() {
        lines.push(format!("To analyze it now: SELECT statkeeper.analyze_table({name});"));
    }
    lines
}

fn next_job(entry: &Entry, gate: &Gate) -> String {
    let what = match entry.need.task {
        Task::Full => "a full analysis",
        Task::Partial => "a partial refresh",
        Task::Repair => "a refresh of a range",
        Task::Index => "a sample of its indexes",
    };
    let wait = span(entry.not_before(gate).map_or(0.0, |time| time - gate.now));
    let when = match entry.shown_state(gate) {
        State::Ready => "as soon as a worker is free".into(),
        State::Running => "running now".into(),
        State::Disabled if OBSERVE_ONLY.get() => "once statkeeper.observe_only is turned off".into(),
        State::Disabled => "once automatic jobs are enabled".into(),
        State::BackOff => format!("in {wait}, after the back-off that follows a failure"),
        State::Cooldown => format!("in {wait}, when its cooldown ends"),
        State::Window => format!("in {wait}, when statkeeper.full_window opens"),
        State::Locked => "once another statement releases its lock on the table".into(),
        State::Vacuum => "once the running vacuum ends, which is never cancelled for this".into(),
        State::Budget => "once statkeeper.budget allows".into(),
        State::Workers => "once another long job ends, since a worker is kept for short ones".into(),
    };
    format!("Next: {what} ({}), {when}.", entry.need.reason.text())
}

fn thresholds(state: &Assessment, facts: &Facts, now: f64) -> String {
    if state.record.last_full.is_none() {
        return "Next: a full analysis, once it has rows.".into();
    }
    let rules = state.rules();
    let to_full = (rules.full.at(facts.analyzed_rows) - facts.changes).floor() + 1.0;
    let to_partial = (facts.partial_at(&rules) - facts.changes).ceil();
    let partial = (facts.refreshable && (1.0..to_full).contains(&to_partial))
        .then(|| format!("a partial refresh after {to_partial:.0} more changes, and "));
    let cooldown = state.record.pauses.until(&cooldown_rules(), now);
    let cooldown = cooldown.map(|until| format!(", but not before its cooldown ends in {}", span(until - now)));
    format!(
        "Next: {}a full analysis after {to_full:.0} more changes{}.",
        partial.unwrap_or_default(),
        cooldown.unwrap_or_default()
    )
}
