//! Slow queries, timed on two throwaway servers of which one has the extension.

use std::time::Instant;

use bench::demo::{RUNS, SCENES, play};
use bench::measure::{median, percentile};
use bench::setup::{self, Setup};
use bench::table::{Table, count, figure};

fn main() {
    let start = Instant::now();
    println!("Loading the same data into two throwaway servers, one of them with pg_statkeeper ...");
    let original = setup::original(|db| SCENES.iter().for_each(|scene| db.run(scene.tables)));
    let clusters = [Setup::Stock, Setup::Extension].map(|setup| setup.builder().start_from(&original));
    let servers = clusters.each_ref().map(|cluster| cluster.connect());

    let mut table = Table::new(&["Slow query", "Stock (ms)", "pg_statkeeper (ms)", "Times faster", "Slowest run (ms)"]);
    for scene in &SCENES {
        println!("\n{}\n{}\n\n    {}", scene.name, scene.story, scene.shown());
        let [stock, ours] = play(scene, &servers);
        let (before, after) = (median(&stock), median(&ours));
        let gain = if before < 10.0 * after { figure(before / after) } else { count(before / after) };
        table.row(scene.name, [figure(before), figure(after), gain, figure(percentile(&ours, 1.0))]);
    }
    println!("\n{table}");
    println!(
        "Each time is the median of {RUNS} runs, planning included. The last column is pg_statkeeper's worst run."
    );
    println!("Both servers returned the same rows. The extension had its default settings, and nobody called it.");
    println!("The demo took {:.0} s.", start.elapsed().as_secs_f64());
}
