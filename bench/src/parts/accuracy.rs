//! An event log grows every second under each set-up, while an application queries its newest rows.

use pg_test::Cluster;

use crate::chart::{self, Series};
use crate::events::{self, BATCH, Events};
use crate::measure::{each_second, median, percentile, settle, side_by_side, upkeep_cpu};
use crate::options::Scale;
use crate::report::{Findings, progress};
use crate::setup::{self, Setup};
use crate::table::{Table, count, figure};

const STEPS_PER_TENANT: u64 = 10;

#[derive(Default)]
struct Trace {
    recent: Vec<f64>,
    /// The worst of each step's queries on recent rows.
    worst: Vec<f64>,
    settled: Vec<f64>,
    cpu: f64,
}

pub fn run(scale: Scale) -> Findings {
    let (rows, steps) = (scale.of(5_000_000, 100_000), scale.of(90, 30));
    progress(&format!("loading {} events", count(rows as f64)));
    let original = setup::original(|db| {
        Events::create(db, rows);
    });
    let clusters = Setup::ALL.map(|setup| (setup, setup.builder().start_from(&original)));
    side_by_side(&clusters, |(_, cluster)| settle(cluster));
    let traces = side_by_side(&clusters, |(setup, cluster)| follow(cluster, *setup, rows, steps));

    let mut table = Table::new(&["Set-up", "Recent, median", "Recent, 95th", "Settled, 95th", "Upkeep CPU (s)"]);
    let mut series = Vec::new();
    for (setup, trace) in Setup::ALL.iter().zip(&traces) {
        let high = |errors| percentile(errors, 0.95);
        table.row(
            setup.name(),
            [median(&trace.recent), high(&trace.recent), high(&trace.settled), trace.cpu].map(figure),
        );
        series.push(Series { name: setup.name(), values: &trace.worst });
    }
    let workload = format!("{} rows, {} more each second", count(rows as f64), count(BATCH as f64));
    Findings {
        markdown: format!("q-error over {steps} s ({workload}):\n\n{table}"),
        chart: Some(chart::draw(&format!("Worst estimate of recent rows ({workload})"), &series)),
    }
}

fn follow(cluster: &Cluster, setup: Setup, rows: u64, steps: u64) -> Trace {
    let (db, administrator) = (setup::loader(cluster), cluster.connect());
    let mut events = Events { last: rows };
    let mut trace = Trace::default();
    trace.cpu = upkeep_cpu(cluster, &[&db], || {
        for step in each_second(steps) {
            let tenant = 100 + step / STEPS_PER_TENANT;
            events.append_with(&db, BATCH, tenant);
            if setup == Setup::Fresh {
                administrator.run("ANALYZE events");
            }
            let mut queries = vec![events.newest(10 * BATCH), events.newest(30 * BATCH)];
            if step >= STEPS_PER_TENANT {
                queries.push(format!("SELECT FROM events WHERE tenant = {}", tenant - 1));
            }
            let errors: Vec<f64> = queries.iter().map(|query| db.q_error(query)).collect();
            trace.worst.push(percentile(&errors, 1.0));
            trace.recent.extend(errors);
            trace.settled.push(db.q_error(&events::span(1 + step * rows / (steps + 10), rows / 80)));
            if setup == Setup::Extension && step % 15 == 0 {
                progress(&format!("second {step} of {steps}"));
            }
        }
    });
    trace
}
