//! Twenty thousand tables: taking them on, small writes to all of them, and a migration of all but a few.

use std::time::Instant;

use pg_test::{Cluster, Connection, Process};

use crate::measure::{each_second, median, milliseconds, percentile, settle};
use crate::options::Scale;
use crate::report::{Findings, progress};
use crate::setup::Setup;
use crate::table::{Table, count, figure, percent};

/// Each phase lasts this many seconds. Its first half may also spend what the budget had saved up.
const PHASE: u64 = 20;
/// The seconds for which the extension saves unused budget up.
const SAVED: f64 = 30.0;
const WRITES_PER_SECOND: u64 = 500;
/// Tables for each transaction, as the server's lock table allows.
const BATCH: u64 = 100;

pub fn run(scale: Scale) -> Findings {
    let tables = scale.of(20_000, 2 * BATCH);
    progress(&format!("creating {} tables", count(tables as f64)));
    let cluster =
        Setup::Extension.builder().without_autovacuum("it is not under the budget").without_extension().start();
    let db = cluster.connect();
    create(&db, tables);
    let budget: f64 = db.one("SELECT current_setting('statkeeper.budget')::float8");
    let mut phases = Table::new(&["Phase", "Our CPU (s)", "The budget allows (s)", "Of a core, second half"]);
    let mut phase = |name: &str, step: &dyn Fn(u64)| {
        progress(name);
        let (seconds, share) = our_cpu(&cluster, &db, step);
        phases.row(name, [figure(seconds), figure(budget * (PHASE as f64 + SAVED)), percent(share)]);
    };

    phase("Taking the tables on", &|step| db.run(if step == 0 { "CREATE EXTENSION pg_statkeeper" } else { "" }));
    progress("taking on the rest, with a raised budget");
    cluster.set("statkeeper.budget", "2");
    settle(&cluster);
    cluster.set("statkeeper.budget", &budget.to_string());
    let mut times = Table::new(&["Measure", "Seconds", "CPU (s)"]);
    let mut time = |name: &str, (seconds, cpu): (f64, Option<f64>)| {
        times.row(name, [figure(seconds), cpu.map(figure).unwrap_or_default()])
    };
    time("`health` of all tables", health(&cluster, "true"));
    time("`health` of one table", health(&cluster, "rel = 't0'::regclass"));

    phase("500 small writes a second", &|step| {
        let first = step * WRITES_PER_SECOND;
        (first..first + WRITES_PER_SECOND).for_each(|n| db.run(&format!("INSERT INTO t{} VALUES (0, 0)", n % tables)));
    });

    db.run("CREATE TEMPORARY TABLE changed (rel regclass, at timestamptz)");
    phase("ADD COLUMN on all tables", &|step| {
        let [from, to] = [step, step + 1].map(|step| (2 * step * tables / PHASE).min(tables));
        each_table(&db, from..to, "ALTER TABLE %I ADD z int");
        db.run(&format!("INSERT INTO busy{step} SELECT n, 99 FROM generate_series(20001, 20000 + {}) n", gain(step)));
        db.run(&format!("INSERT INTO changed VALUES ('busy{step}', clock_timestamp())"));
    });
    time("`health` of all tables, during the migration", health(&cluster, "true"));
    each_second(6).for_each(drop);
    let delays: Vec<f64> = db.column(
        "SELECT coalesce(extract(epoch FROM min(finished_at) - at)::float8, 'Infinity')
         FROM changed c LEFT JOIN statkeeper.jobs j ON j.rel = c.rel AND state = 'done' AND started_at >= at - interval '5 ms'
         GROUP BY c.rel, at",
    );
    time("A changed table's refresh during the migration, median", (median(&delays), None));
    time("The slowest of these", (percentile(&delays, 1.0), None));
    format!("{} tables.\n\n{phases}\n{times}", count(tables as f64)).into()
}

/// Every other busy table gains a twentieth, which takes a partial refresh. The rest grow a hundredfold.
fn size(busy: u64) -> u64 {
    if busy.is_multiple_of(2) { 20_000 } else { 200 }
}

fn gain(busy: u64) -> u64 {
    if busy.is_multiple_of(2) { size(busy) / 20 } else { size(busy) * 100 }
}

fn each_table(db: &Connection, tables: std::ops::Range<u64>, statement: &str) {
    for first in tables.clone().step_by(BATCH as usize) {
        let last = (first + BATCH).min(tables.end) - 1;
        db.run(&format!(
            "DO $$ BEGIN FOR n IN {first}..{last} LOOP EXECUTE format('{statement}', 't' || n); END LOOP; END $$"
        ));
    }
}

fn create(db: &Connection, tables: u64) {
    let rows = |count: u64| format!("SELECT n AS id, mod(n, 7) AS kind FROM generate_series(1, {count}) n");
    each_table(db, 0..tables, &format!("CREATE TABLE %I AS {}", rows(200)));
    for busy in 0..PHASE {
        db.run(&format!("CREATE TABLE busy{busy} AS {}; CREATE INDEX ON busy{busy} (id)", rows(size(busy))));
    }
    db.change("");
    db.run("ANALYZE");
}

/// The time and the CPU time, in a new connection, whose caches are empty.
fn health(cluster: &Cluster, condition: &str) -> (f64, Option<f64>) {
    let db = cluster.connect();
    let seconds = milliseconds(&db, &format!("SELECT * FROM statkeeper.health WHERE {condition}")) / 1000.0;
    (seconds, Some(db.backend().cpu_time().as_secs_f64()))
}

/// Takes a step each second. Returns the CPU seconds of the launcher and the workers, and their share of a core in the
/// second half.
fn our_cpu(cluster: &Cluster, db: &Connection, step: &dyn Fn(u64)) -> (f64, f64) {
    let read = || {
        // The postmaster's time includes that of the workers which have left, and nobody else leaves during a phase.
        let pids: Vec<i32> = db.column("SELECT pid FROM pg_stat_activity WHERE backend_type LIKE 'pg_statkeeper%'");
        let processes = pids.into_iter().map(Process).chain([cluster.postmaster()]);
        (processes.map(|process| process.cpu_time().as_secs_f64()).sum::<f64>(), Instant::now())
    };
    // The connections that asked for `health` may still be leaving.
    db.wait_for("SELECT count(*) = 1 FROM pg_stat_activity WHERE backend_type = 'client backend'");
    each_second(2).for_each(drop);
    let mut readings = Vec::new();
    for second in each_second(PHASE + 1) {
        readings.extend(second.is_multiple_of(PHASE / 2).then(read));
        (second < PHASE).then(|| step(second));
    }
    let [start, middle, end] = readings[..] else { unreachable!("there are three readings") };
    (end.0 - start.0, (end.0 - middle.0) / (end.1 - middle.1).as_secs_f64())
}
