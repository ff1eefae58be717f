//! The work that generated queries do without and with the extension.

use pg_test::Cluster;

use crate::generator::Scene;
use crate::measure::{settle, side_by_side};
use crate::options::Scale;
use crate::report::{Findings, progress};
use crate::setup::{self, Setup};
use crate::table::{Table, count, figure};

const QUERIES_PER_SCENE: usize = 50;
/// What any statement takes, so that a few pages more on next to nothing are no factor.
const LEAST_WORK: f64 = 200.0;

/// Pages touched in planning and running, and an eighth for each row that a node returned or passed over. The
/// outline has both numbers of pages, and each node with its real and its estimated rows.
const WORK: &str = r#"
CREATE FUNCTION work(query text, OUT work float8, OUT outline text) LANGUAGE plpgsql AS $$
DECLARE run jsonb; planning float8; running float8;
BEGIN
    EXECUTE 'EXPLAIN (ANALYZE, BUFFERS, TIMING off, FORMAT JSON) ' || query INTO run;
    planning := (run #>> '{0, Planning, Shared Hit Blocks}')::float8 + (run #>> '{0, Planning, Shared Read Blocks}')::float8;
    running := (run #>> '{0, Plan, Shared Hit Blocks}')::float8 + (run #>> '{0, Plan, Shared Read Blocks}')::float8;
    SELECT planning + running + sum((node->>'Actual Loops')::float8 * handled) / 8,
           format('%s + %s pages: ', planning, running)
           || string_agg(concat_ws(' ', node->>'Node Type', coalesce(node->>'Index Name', node->>'Relation Name'),
                                   format('(%s of %s rows)', node->>'Actual Rows', node->>'Plan Rows')), ', ')
    INTO work, outline
    FROM jsonb_path_query(run, 'strict $.** ? (exists (@."Actual Loops"))') node,
         LATERAL (SELECT sum((node->>kind)::float8) AS handled
                  FROM unnest('{Actual Rows, Rows Removed by Filter, Rows Removed by Join Filter}'::text[]) kind) counted;
END $$"#;

struct Run {
    work: f64,
    outline: String,
}

pub fn run(scale: Scale) -> Findings {
    let scenes: Vec<Scene> = (0..scale.of(20, 2)).map(|seed| Scene::new(seed, QUERIES_PER_SCENE)).collect();
    progress(&format!("loading {} schemas", scenes.len()));
    let original = setup::original(|db| {
        db.run(WORK);
        scenes.iter().for_each(|scene| db.run(&scene.tables));
    });
    progress("running their queries");
    let works = side_by_side(&[Setup::Stock, Setup::Extension], |setup| {
        let cluster = setup.builder().set("statkeeper.budget", "1").start_from(&original);
        measure(&cluster, &scenes, *setup == Setup::Extension)
    });
    let queries = scenes.iter().flat_map(|scene| &scene.queries);
    let compare = |((stock, ours), query): ((&Run, &Run), &String)| {
        let story = format!("{query}\n  stock: {}\n  ours:  {}", stock.outline, ours.outline);
        ((ours.work + LEAST_WORK) / (stock.work + LEAST_WORK), story)
    };
    let mut ratios: Vec<(f64, String)> = works[0].iter().zip(&works[1]).zip(queries).map(compare).collect();
    ratios.sort_by(|a, b| b.0.total_cmp(&a.0));
    let how_many = |test: fn(f64) -> bool| count(ratios.iter().filter(|(ratio, _)| test(*ratio)).count() as f64);
    let sum = |runs: &[Run]| runs.iter().map(|run| run.work).sum::<f64>();
    let total = sum(&works[1]) / sum(&works[0]);
    let mut table = Table::new(&["Queries", "Half the work or less", "Twice or more", "Worst factor", "All the work"]);
    let cells = [how_many(|ratio| ratio <= 0.5), how_many(|ratio| ratio >= 2.0), figure(ratios[0].0), figure(total)];
    table.row(&count(ratios.len() as f64), cells);
    for (ratio, story) in ratios.iter().take_while(|(ratio, _)| *ratio >= 2.0) {
        progress(&format!("{} times the work: {story}", figure(*ratio)));
    }
    table.to_string().into()
}

/// The queries run once before the changes, as an application's would have. Their first run afterwards counts.
fn measure(cluster: &Cluster, scenes: &[Scene], extended: bool) -> Vec<Run> {
    let db = setup::loader(cluster);
    db.run("RESET work_mem");
    let work = |query: &String| {
        let row = db.client().query_one("SELECT * FROM work($1)", &[query]).expect("a generated query runs");
        Run { work: row.get(0), outline: row.get(1) }
    };
    let run_all = || scenes.iter().flat_map(|scene| &scene.queries).map(work).collect();
    let rest = || extended.then(|| settle(cluster));
    let _: Vec<Run> = run_all();
    rest();
    scenes.iter().for_each(|scene| db.change(&scene.changes));
    rest();
    run_all()
}
