//! The work that generated queries do without and with the extension.

use pg_test::{Cluster, Connection};

use crate::generator::Scene;
use crate::measure::{settle, side_by_side};
use crate::options::Scale;
use crate::report::{Findings, progress};
use crate::setup::{self, Setup};
use crate::table::{Table, count, figure};

const QUERIES_PER_SCENE: usize = 50;
/// What any statement takes, so that a few pages more on next to nothing are no factor.
const LEAST_WORK: f64 = 200.0;

/// Pages touched in planning and running, and an eighth for each row that a node returned or passed over.
const WORK: &str = r#"
CREATE FUNCTION work(query text) RETURNS float8 LANGUAGE plpgsql AS $$
DECLARE run jsonb;
BEGIN
    EXECUTE 'EXPLAIN (ANALYZE, BUFFERS, TIMING off, FORMAT JSON) ' || query INTO run;
    RETURN (SELECT sum((part->>'Shared Hit Blocks')::float8 + (part->>'Shared Read Blocks')::float8)
            FROM (VALUES (run->0->'Plan'), (run->0->'Planning')) parts (part))
         + (SELECT sum((node->>'Actual Loops')::float8 * (node->>kind)::float8) / 8
            FROM jsonb_path_query(run, 'strict $.** ? (exists (@."Actual Loops"))') node,
                 unnest('{Actual Rows, Rows Removed by Filter, Rows Removed by Join Filter}'::text[]) kind);
END $$"#;

pub fn run(scale: Scale) -> Findings {
    let scenes: Vec<Scene> = (0..scale.of(20, 2)).map(|seed| Scene::new(seed, QUERIES_PER_SCENE)).collect();
    progress(&format!("loading {} schemas", scenes.len()));
    let original = setup::original(|db| {
        db.run(WORK);
        scenes.iter().for_each(|scene| db.run(&scene.tables));
    });
    progress("running their queries");
    let works = side_by_side(&[Setup::Stock, Setup::Extension], |setup| {
        let cluster = setup.builder().set("jit", "off").set("statkeeper.budget", "1").start_from(&original);
        measure(&cluster, &scenes, *setup == Setup::Extension)
    });
    let queries = scenes.iter().flat_map(|scene| &scene.queries);
    let ratio = |(stock, ours): (&f64, &f64)| (ours + LEAST_WORK) / (stock + LEAST_WORK);
    let mut ratios: Vec<(f64, &String)> = works[0].iter().zip(&works[1]).map(ratio).zip(queries).collect();
    ratios.sort_by(|a, b| b.0.total_cmp(&a.0));
    let how_many = |test: fn(f64) -> bool| count(ratios.iter().filter(|(ratio, _)| test(*ratio)).count() as f64);
    let total = works[1].iter().sum::<f64>() / works[0].iter().sum::<f64>();
    let mut table = Table::new(&["Queries", "Half the work or less", "Twice or more", "Worst factor", "All the work"]);
    let cells = [how_many(|ratio| ratio <= 0.5), how_many(|ratio| ratio >= 2.0), figure(ratios[0].0), figure(total)];
    table.row(&count(ratios.len() as f64), cells);
    for (ratio, query) in ratios.iter().take_while(|(ratio, _)| *ratio >= 2.0) {
        progress(&format!("{} times the work: {query}", figure(*ratio)));
    }
    table.to_string().into()
}

/// The queries run once before the changes, as an application's would have. Their first run afterwards counts.
fn measure(cluster: &Cluster, scenes: &[Scene], extended: bool) -> Vec<f64> {
    let db = setup::loader(cluster);
    db.run("RESET work_mem");
    let work = |db: &Connection, query: &String| db.client().query_one("SELECT work($1)", &[query]).unwrap().get(0);
    let run_all = || scenes.iter().flat_map(|scene| &scene.queries).map(|query| work(&db, query)).collect();
    let rest = || extended.then(|| settle(cluster));
    let _: Vec<f64> = run_all();
    rest();
    scenes.iter().for_each(|scene| db.change(&scene.changes));
    rest();
    run_all()
}
