//! The work that queries do, in pages and rows, which unlike time is the same on a busy machine.

use crate::connection::{Connection, succeeded};
use crate::generator::Scene;

/// What any statement takes, so that a few pages more on next to nothing are no factor.
const LEAST_WORK: f64 = 200.0;

/// Pages touched in planning and running, and an eighth for each row that a node returned or passed over. The
/// outline has both numbers of pages, the run's time, and each node with its real and its estimated rows.
pub const FUNCTION: &str = r#"
CREATE FUNCTION work(query text, OUT work float8, OUT outline text) LANGUAGE plpgsql AS $$
DECLARE run jsonb; planning float8; running float8;
BEGIN
    EXECUTE 'EXPLAIN (ANALYZE, BUFFERS, TIMING off, FORMAT JSON) ' || query INTO run;
    planning := (run #>> '{0, Planning, Shared Hit Blocks}')::float8 + (run #>> '{0, Planning, Shared Read Blocks}')::float8;
    running := (run #>> '{0, Plan, Shared Hit Blocks}')::float8 + (run #>> '{0, Plan, Shared Read Blocks}')::float8;
    SELECT planning + running + sum((node->>'Actual Loops')::float8 * handled) / 8,
           format('%s + %s pages, %s ms: ', planning, running, run #>> '{0, Execution Time}')
           || string_agg(concat_ws(' ', node->>'Node Type', coalesce(node->>'Index Name', node->>'Relation Name'),
                                   format('(%s of %s rows)', node->>'Actual Rows', node->>'Plan Rows')), ', ')
    INTO work, outline
    FROM jsonb_path_query(run, 'strict $.** ? (exists (@."Actual Loops"))') node,
         LATERAL (SELECT sum((node->>kind)::float8) AS handled
                  FROM unnest('{Actual Rows, Rows Removed by Filter, Rows Removed by Join Filter}'::text[]) kind) counted;
END $$"#;

pub struct Run {
    query: String,
    work: f64,
    outline: String,
}

/// Runs each query of the scenes once, in a database that has [`FUNCTION`].
#[track_caller]
pub fn run_all(db: &Connection, scenes: &[Scene]) -> Vec<Run> {
    let run = |query: &String| {
        let row = succeeded(query, db.client().query_one("SELECT * FROM work($1)", &[query]));
        Run { query: query.clone(), work: row.get(0), outline: row.get(1) }
    };
    scenes.iter().flat_map(|scene| &scene.queries).map(run).collect()
}

/// Runs each as an application would. Unlike an EXPLAIN, such a run may be followed by trials of other plans.
#[track_caller]
pub fn practise(db: &Connection, scenes: &[Scene]) {
    scenes.iter().flat_map(|scene| &scene.queries).for_each(|query| db.run(query));
}

/// Our work as a multiple of a stock server's.
pub struct Comparison {
    pub total: f64,
    /// Each query's factor, with its text and both plans. The worst comes first.
    pub queries: Vec<(f64, String)>,
}

impl Comparison {
    pub fn new(stock: &[Run], ours: &[Run]) -> Self {
        let compare = |(stock, ours): (&Run, &Run)| {
            let story = format!("{}\n  stock: {}\n  ours:  {}", stock.query, stock.outline, ours.outline);
            ((ours.work + LEAST_WORK) / (stock.work + LEAST_WORK), story)
        };
        let mut queries: Vec<(f64, String)> = stock.iter().zip(ours).map(compare).collect();
        queries.sort_by(|a, b| b.0.total_cmp(&a.0));
        let sum = |runs: &[Run]| runs.iter().map(|run| run.work).sum::<f64>();
        Self { total: sum(ours) / sum(stock), queries }
    }

    pub fn worst(&self) -> f64 {
        self.queries[0].0
    }

    /// The number of queries whose factor passes the test.
    pub fn count(&self, test: impl Fn(f64) -> bool) -> usize {
        self.queries.iter().filter(|(factor, _)| test(*factor)).count()
    }
}
