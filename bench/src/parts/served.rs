//! What planning costs on a table whose statistics come from shared memory, and are replaced there every second.

use std::time::{Duration, Instant};

use crate::events::{BATCH, Events};
use crate::measure::{each_second, milliseconds, percentile, settle};
use crate::options::Scale;
use crate::report::{Findings, progress};
use crate::setup;
use crate::table::{Table, count, figure};

const QUERY: &str = "EXPLAIN SELECT FROM events WHERE tenant = 3 AND id BETWEEN 1000 AND 2000";

pub fn run(scale: Scale) -> Findings {
    let (rows, seconds) = (scale.of(500_000, 50_000), scale.of(15, 4));
    let original = setup::original(|db| {
        Events::create(db, rows);
    });
    let sides = [
        ("Without the extension", setup::plain()),
        ("From shared memory", setup::extension_alone()),
        ("`write_interval = 0`", setup::extension_alone().set("statkeeper.write_interval", "0")),
    ];
    let mut table =
        Table::new(&["Statistics", "Plans", "Median (µs)", "99th (µs)", "99.9th (µs)", "q-error of the newest rows"]);
    for (label, builder) in sides {
        progress(&format!("planning for {seconds} s: {label}"));
        let cluster = builder.start_from(&original);
        let (db, writer) = (cluster.connect(), setup::loader(&cluster));
        db.run(QUERY);
        settle(&cluster);
        let (times, error) = std::thread::scope(|scope| {
            let writing = scope.spawn(move || {
                let mut events = Events { last: rows };
                each_second(seconds).for_each(|_| events.append(&writer, BATCH));
                writer.q_error(&events.newest(3 * BATCH))
            });
            let start = Instant::now();
            let plans = (0..).take_while(|_| start.elapsed() < Duration::from_secs(seconds));
            (
                plans.map(|_| milliseconds(&db, QUERY) * 1000.0).collect::<Vec<_>>(),
                writing.join().expect("the writer failed"),
            )
        });
        let [median, p99, p999] = [0.5, 0.99, 0.999].map(|share| count(percentile(&times, share)));
        table.row(label, [count(times.len() as f64), median, p99, p999, figure(error)]);
    }
    table.to_string().into()
}
