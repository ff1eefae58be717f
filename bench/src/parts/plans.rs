//! The work that generated queries do without and with the extension.

use pg_test::work::{self, Comparison, Run};
use pg_test::{Cluster, Scene};

use crate::measure::{settle, side_by_side};
use crate::options::Scale;
use crate::report::{Findings, progress};
use crate::setup::{self, Setup};
use crate::table::{Table, count, figure};

const QUERIES_PER_SCENE: usize = 50;
const ROUNDS: usize = 20;

pub fn run(scale: Scale) -> Findings {
    let scenes: Vec<Scene> = (0..scale.of(20, 2)).map(|seed| Scene::new(seed, QUERIES_PER_SCENE)).collect();
    progress(&format!("loading {} schemas", scenes.len()));
    let original = setup::original(|db| {
        db.run(work::FUNCTION);
        scenes.iter().for_each(|scene| db.run(&scene.tables));
    });
    progress("running their queries");
    let works = side_by_side(&[Setup::Stock, Setup::Extension], |setup| {
        let cluster = setup.builder().set("statkeeper.budget", "1").start_from(&original);
        measure(&cluster, &scenes, *setup == Setup::Extension)
    });
    let queries = format!("{} queries", count((scenes.len() * QUERIES_PER_SCENE) as f64));
    let mut table = Table::new(&[&queries, "Half the work or less", "Twice or more", "Worst factor", "All the work"]);
    for (at, when) in ["First run", "Settled"].into_iter().enumerate() {
        let compared = Comparison::new(&works[0][at], &works[1][at]);
        let how_many = |test: fn(f64) -> bool| count(compared.count(test) as f64);
        let cells = [
            how_many(|ratio| ratio <= 0.5),
            how_many(|ratio| ratio >= 2.0),
            figure(compared.worst()),
            figure(compared.total),
        ];
        table.row(when, cells);
        for (ratio, story) in compared.queries.iter().take_while(|(ratio, _)| *ratio >= 2.0) {
            progress(&format!("{when}, {} times the work: {story}", figure(*ratio)));
        }
    }
    table.to_string().into()
}

/// The queries run once before the changes, as an application's would have. Returns their first runs afterwards,
/// and those after [`ROUNDS`] more.
fn measure(cluster: &Cluster, scenes: &[Scene], extended: bool) -> [Vec<Run>; 2] {
    let db = setup::loader(cluster);
    db.run("RESET work_mem");
    let rest = || extended.then(|| settle(cluster));
    work::run_all(&db, scenes);
    rest();
    scenes.iter().for_each(|scene| db.change(&scene.changes));
    rest();
    let first = work::run_all(&db, scenes);
    (0..ROUNDS).for_each(|_| work::practise(&db, scenes));
    [first, work::run_all(&db, scenes)]
}
