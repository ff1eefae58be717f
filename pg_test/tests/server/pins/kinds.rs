//! Plans of many kinds come back from a pin once the statistics are spoiled, and give the same rows.

use super::*;

const QUERIES: [&str; 24] = [
    "SELECT a.id, c.kind FROM a JOIN c ON c.id = a.id ORDER BY a.id LIMIT 200",
    "SELECT count(*) FROM a JOIN c ON a.kind + c.id = 30 WHERE c.kind = 1",
    "SELECT count(*) FROM a JOIN b ON b.a = a.id JOIN c ON c.id = b.c WHERE a.kind = 3",
    "SELECT a.kind, sum(b.n) FROM a JOIN b ON b.a = a.id GROUP BY 1 HAVING count(*) > 2 ORDER BY 2, 1",
    "SELECT b.c, count(c.kind) FROM b LEFT JOIN c ON c.id = b.c AND c.kind < 3 WHERE n < 9 GROUP BY 1 ORDER BY 1",
    "SELECT count(*) FROM a FULL JOIN c ON a.id = c.id + 100",
    "SELECT count(*) FROM a WHERE EXISTS (SELECT FROM b WHERE b.a = a.id AND n = 4)",
    "SELECT count(*) FROM c WHERE id IN (SELECT c FROM b WHERE a < 9)",
    "SELECT count(*) FROM c WHERE NOT EXISTS (SELECT FROM b WHERE b.c = c.id AND n = 1)",
    "SELECT DISTINCT n FROM b WHERE a < 500 ORDER BY 1",
    "SELECT sum(n) FROM (SELECT n FROM b WHERE a < 500 EXCEPT SELECT kind FROM a) u",
    "SELECT n, a FROM b WHERE a > 1500 ORDER BY a DESC, n LIMIT 5",
    "SELECT min(a), max(a) FROM b",
    "SELECT n, c % 2, count(*) FROM b WHERE n < 3 GROUP BY ROLLUP (1, 2) ORDER BY 1, 2",
    "SELECT n FROM b GROUP BY n ORDER BY n DESC",
    "SELECT max(r) FROM (SELECT rank() OVER (PARTITION BY kind ORDER BY n) r FROM a JOIN b ON b.a = a.id WHERE c = 2) s",
    "WITH t AS MATERIALIZED (SELECT a, sum(n) s FROM b GROUP BY 1) SELECT sum(s) FROM t JOIN a ON a.id = t.a WHERE kind = 1",
    "SELECT (SELECT sum(n) FROM b WHERE a = 4), (SELECT sum(n) FROM b WHERE a > 4)",
    "SELECT sum(t.n) FROM c, LATERAL (SELECT n FROM b WHERE b.a = c.id ORDER BY n LIMIT 2) t WHERE c.kind = 2",
    "SELECT sum(c.kind) FROM b JOIN c ON c.id = b.c WHERE b.a < 300",
    "SELECT count(*) FROM b WHERE a = 7 OR c = 7",
    "SELECT sum(n) FROM b WHERE a < 30 AND c = 7",
    "SELECT sum(n) FROM c JOIN b ON b.c = c.id WHERE c.id + 0 = 7 AND b.a < 30",
    "SELECT count(*) FROM (SELECT a AS id FROM b WHERE n = 1 UNION ALL SELECT id FROM c) u JOIN a USING (id) WHERE kind = 2",
];

/// Each leads to other plans, which must then hold without it.
const SETTINGS: [&str; 6] = [
    "",
    "SET enable_hashjoin = off; SET enable_hashagg = off",
    "SET enable_hashjoin = off; SET enable_mergejoin = off; SET enable_bitmapscan = off",
    "SET enable_nestloop = off; SET enable_indexscan = off; SET cpu_operator_cost = 0.1",
    "SET parallel_setup_cost = 0; SET parallel_tuple_cost = 0; SET min_parallel_table_scan_size = 0",
    "SET parallel_setup_cost = 0; SET min_parallel_table_scan_size = 0; SET enable_hashagg = off; SET random_page_cost = 1",
];

const SPOILERS: [&str; 2] = [
    "DELETE FROM pg_statistic WHERE starelid > 16383; UPDATE pg_class SET reltuples = 1 WHERE relnamespace = 2200",
    "UPDATE pg_statistic SET stadistinct = 2, stakind1 = 0 WHERE starelid > 16383;
     UPDATE pg_class SET reltuples = reltuples * 5 WHERE relnamespace = 2200",
];

#[test]
fn pinned_plans_of_many_kinds_hold_under_spoiled_statistics() {
    let cluster = quiet().without_samples("they would mend the statistics that the test spoils").start();
    let db = cluster.connect();
    db.run(
        "CREATE TABLE a AS SELECT i AS id, i % 20 AS kind FROM generate_series(1, 2000) i;
         CREATE TABLE b AS SELECT i * 7 % 2000 AS a, i % 199 AS c, i % 50 AS n FROM generate_series(1, 12000) i;
         CREATE TABLE c AS SELECT i AS id, i % 7 AS kind FROM generate_series(1, 300) i;
         ALTER TABLE a ADD PRIMARY KEY (id); ALTER TABLE c ADD PRIMARY KEY (id);
         CREATE INDEX ON b (a); CREATE INDEX ON b (c); ANALYZE",
    );
    let (mut lost, mut flipped, mut seen) = (Vec::new(), 0, String::new());
    let nodes = |db: &Connection, query: &str| {
        let plan = shape(db, query);
        let is_node = |(at, line): &(usize, &str)| *at == 0 || line.contains("->") || line.contains("Workers");
        plan.lines().enumerate().filter(is_node).map(|(_, line)| format!("{line}\n")).collect::<String>()
    };
    for settings in SETTINGS {
        let tuner = cluster.connect();
        tuner.run(&format!("SET statkeeper.planner = off; SET jit = off; {settings}"));
        let pinned = QUERIES.map(|query| {
            let answer = tuner.text(query);
            pin(&tuner, query);
            (query, nodes(&tuner, query), answer)
        });
        for spoiler in SPOILERS {
            db.run(&format!("BEGIN; {spoiler}"));
            for (query, plan, answer) in &pinned {
                let held = nodes(&db, query);
                lost.extend((held != *plan).then(|| format!("{settings}\n{query}\n{plan}became\n{held}")));
                assert_eq!(db.text(query), *answer, "{query}\n{held}");
                seen += &held;
            }
            db.run("SET LOCAL statkeeper.pins = off");
            flipped += pinned.iter().filter(|(query, plan, _)| nodes(&db, query) != *plan).count();
            db.run("ROLLBACK");
        }
    }
    assert!(lost.is_empty(), "{} were lost:\n{}", lost.len(), lost.join("\n"));
    assert!(flipped > QUERIES.len() * SETTINGS.len(), "only {flipped} would have changed");
    for node in [
        "Memoize",
        "Materialize",
        "Gather Merge",
        "Partial HashAggregate",
        "Merge Join",
        "Unique",
        "Backward",
        "BitmapAnd",
    ] {
        assert!(seen.contains(node), "no plan had a {node}");
    }
}
