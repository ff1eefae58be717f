//! What the monitoring views read from shared memory. Anyone can call these, so each hides what the caller may not see.

use crate::pg::clock::now;
use crate::pg::{Timestamp, catalog, cluster, shared, visibility};
use crate::schedule::queue;
use crate::schedule::workers;
use crate::store::jobs::Kind;
use crate::{assess, settings};

crate::sql_function!(statkeeper_queue, |call| {
    let (mut rows, gate) = (call.rows(), workers::gate(now()));
    for (key, entry) in queue::entries(catalog::database()).into_iter().filter(|it| visibility::sees(it.0[1].into())) {
        let [change, failure, event, wait] = entry.factors(gate.now);
        let (table, need) = (crate::pg::Oid::from(key[1]), entry.need);
        let [not_before, since] =
            [entry.not_before(&gate).unwrap_or(entry.since), entry.since].map(Timestamp::from_seconds);
        let (state, score) = (entry.shown_state(&gate).name(), entry.score(gate.now));
        let (kind, reason, cost) = (need.task.name(), need.reason.text(), entry.cost() * 1e3);
        rows.push(&[
            &table,
            &kind,
            &reason,
            &state,
            &not_before,
            &score,
            &change,
            &failure,
            &event,
            &wait,
            &since,
            &cost,
        ]);
    }
});

crate::sql_function!(statkeeper_running_jobs, |call| {
    let (mut rows, pool) = (call.rows(), workers::snapshot());
    let jobs = pool.slots().filter(|(_, slot)| slot.database == catalog::database()).filter_map(|(_, slot)| slot.job);
    for job in jobs.filter(|job| visibility::sees(job.table)) {
        rows.push(&[&job.id, &job.table, &Kind::of(job.task).name(), &job.reason.text(), &job.started]);
    }
});

crate::sql_function!(statkeeper_modified, |call| assess::modified(call.arg(0), call.arg(1)));

crate::sql_function!(statkeeper_status, |call| {
    let (mut pool, budget) = (workers::snapshot(), settings::BUDGET.get());
    pool.budget.advance(budget, now());
    let running = pool.slots().filter(|(_, slot)| slot.job.is_some()).count() as i64;
    let queued = queue::waiting() as i64;
    call.rows().push(&[
        &(pool.launcher != 0),
        &settings::runs_jobs(),
        &cluster::core_analyzes(),
        &(pool.slots().count() as i32),
        &(shared::total_bytes() as i64),
        &(shared::total_entries() as i64),
        &(shared::total_dropped() as i64),
        &(pool.budget.used() / budget),
        &queued,
        &running,
        &pool.done,
        &pool.failed,
        &pool.cancelled,
    ]);
});

crate::sql_function!(statkeeper_no_worker_since, |_| workers::snapshot().no_worker_since.map(Timestamp::from_seconds));
