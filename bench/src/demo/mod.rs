//! Plays a scene of the demo on several servers.

mod scenes;

use std::time::Instant;

use pg_test::Connection;

pub use scenes::{SCENES, Scene};

pub const RUNS: usize = 5;

/// Each server's milliseconds for each run. Panics unless all return the same rows, and some.
pub fn play<const N: usize>(scene: &Scene, servers: &[Connection; N]) -> [[f64; RUNS]; N] {
    servers.iter().for_each(|db| db.change(scene.change));
    let mut times = [[0.0; RUNS]; N];
    for run in 0..RUNS {
        // The servers take turns, so that a slow moment of the machine falls on all.
        let results = servers.each_ref().map(|db| timed_run(scene, db, run));
        for (times, (time, rows)) in times.iter_mut().zip(&results) {
            assert!(!rows.is_empty(), "{}: the query found nothing", scene.name);
            assert_eq!(rows, &results[0].1, "{}: the servers returned different rows", scene.name);
            times[run] = *time;
        }
    }
    times
}

/// The query's time as the client sees it, and its rows.
fn timed_run(scene: &Scene, db: &Connection, run: usize) -> (f64, Vec<Vec<String>>) {
    let [load, query] = [scene.load, scene.query].map(|sql| sql.replace(":run", &run.to_string()));
    db.run(&format!("BEGIN; {load}"));
    let start = Instant::now();
    let rows = db.rows(&query);
    let time = start.elapsed().as_secs_f64() * 1000.0;
    db.run("COMMIT");
    (time, rows)
}
