//! Random schemas, privileges and queries give the same rows, errors and notices with the feature on and off.

use fastrand::Rng;
use pg_test::Connection;

use super::{start, without};

const TABLES: usize = 3;
const COLUMNS: [(&str, &str); 8] = [
    ("a", "i % 40"),
    ("b", "CASE WHEN i % 11 > 0 THEN i % 40 / 2 END::bigint"),
    ("k", "CASE WHEN i % 9 = 0 THEN i % 50 ELSE i * 7 % 6000 END"),
    ("s", "CASE WHEN i % 40 < 30 THEN (i % 40)::text ELSE 'word ' || i % 7 END"),
    ("j", "jsonb_build_object('n', i % 40, 'w', CASE WHEN i % 900 = 0 THEN repeat(md5(i::text), 300) END)"),
    ("v", "ARRAY[i % 40, i % 3]"),
    ("d", "timestamptz '2020-01-01' + i * interval '1 hour'"),
    ("n", "(i % 40 / 4.0)::numeric(6, 2)"),
];

fn pick<'a>(random: &mut Rng, choices: &[&'a str]) -> &'a str {
    choices[random.usize(..choices.len())]
}

fn schema(random: &mut Rng, table: &str) -> String {
    let mut columns = COLUMNS.map(|(name, value)| format!("{value} AS {name}"));
    random.shuffle(&mut columns);
    let (columns, rows) = (columns.join(", "), random.u32(6000..14000));
    let mut steps =
        vec![format!("CREATE TABLE source AS SELECT 0 AS gone, i AS id, {columns} FROM generate_series(1, {rows}) i")];
    steps.push(pick(random, &[
        "ALTER TABLE source RENAME TO @",
        "ALTER TABLE source RENAME TO @; ALTER TABLE @ DROP gone",
        "CREATE TABLE @ (LIKE source) PARTITION BY RANGE (a); CREATE TABLE @_low PARTITION OF @ FOR VALUES FROM (0) TO (15);
         CREATE TABLE @_rest PARTITION OF @ DEFAULT; INSERT INTO @ TABLE source; DROP TABLE source",
    ]).into());
    for index in
        ["(id)", "(k)", "(a, b)", "(b, s)", "(d)", "(lower(s))", "(k) WHERE a < 9", "USING gin (v)", "USING hash (s)"]
    {
        steps.extend(random.bool().then(|| format!("CREATE INDEX ON @ {index}")));
    }
    steps.push(pick(random, &[
        "GRANT SELECT ON @ TO guest",
        "GRANT SELECT ON @ TO guest",
        "GRANT SELECT (id, a, b, k, s, d) ON @ TO guest",
        "GRANT SELECT ON @ TO guest; ALTER TABLE @ ENABLE ROW LEVEL SECURITY; CREATE POLICY p ON @ USING (a BETWEEN 1 AND 29)",
    ]).into());
    let barrier = random.bool();
    steps.push(format!("CREATE VIEW @_view WITH (security_barrier = {barrier}) AS SELECT * FROM @ WHERE id % 5 > 0"));
    steps.push("GRANT SELECT ON @_view TO guest; ANALYZE @".into());
    steps.join(";").replace('@', table)
}

/// Each is true or false for every row, whatever the plan, or else fails for all.
fn condition(random: &mut Rng, alias: &str, depth: u32) -> String {
    if depth > 0 && random.u8(..3) > 0 {
        let [left, right] = [(); 2].map(|()| condition(random, alias, depth - 1));
        return format!("({left} {} {right})", pick(random, &["AND", "AND", "AND", "OR", "AND NOT"]));
    }
    let text = pick(
        random,
        &[
            "$.a = #",
            "$.a < #",
            "$.b = # / 2",
            "$.b >= # / 2",
            "$.b IS NULL",
            "$.a IN (#, 3, 5, 7, 9, 11, 13, 15, 17, 19)",
            "$.a > $.b",
            "$.s = '#'",
            "lower($.s) LIKE '%#%'",
            "$.s ~ '^[1-3]'",
            "$.j ->> 'n' = '#'",
            "$.j @> '{\"n\": #}'",
            "length($.j ->> 'w') > #",
            "$.v && ARRAY[#]",
            "$.v[1] <= #",
            "$.n * 4 = #",
            "$.d::date < date '2020-06-01' + #",
            "$.d < now()",
            "coalesce($.b, 0) IS DISTINCT FROM #",
            "CASE WHEN $.a < 30 THEN $.s::int < # ELSE false END",
            "CASE WHEN $.a = # THEN false ELSE 100 / ($.a - #) > 3 END",
            "$.k < (SELECT # * 100)",
            "twice($.a) > #",
        ],
    );
    text.replace('#', &random.u32(..40).to_string()).replace("$.", &format!("{alias}."))
}

fn query(random: &mut Rng) -> String {
    let [x, y, z] =
        ["x", "y", "z"].map(|alias| format!("t{}{} {alias}", random.usize(..TABLES), pick(random, &["", "", "_view"])));
    let [on_x, on_y, on_z] = ["x", "y", "z"].map(|alias| condition(random, alias, 2));
    let groups =
        pick(random, &["x.a, x.b", "x.s, x.n", "x.id / 500", "x.b, lower(x.s), x.v", "date_trunc('month', x.d)"]);
    let join = pick(random, &["JOIN", "JOIN", "JOIN", "LEFT JOIN", "FULL JOIN"]);
    let key = pick(
        random,
        &["x.k = y.id", "x.id = y.k AND x.a = y.a", "x.id = y.id + 1", "x.d = y.d", "x.id = y.id AND x.a <= y.b"],
    );
    match random.u8(..13) {
        0 => format!("SELECT count(*), sum(x.id) FROM {x} WHERE {on_x}"),
        1 => format!("SELECT {groups}, count(*) FROM {x} WHERE {on_x} GROUP BY {groups}"),
        2 => format!("SELECT DISTINCT {groups} FROM {x} WHERE {on_x}"),
        3 => format!("SELECT x.id FROM {x} WHERE {on_x} ORDER BY x.d DESC LIMIT 30"),
        4 => format!("SELECT count(*) FROM {x} WHERE {on_x} AND EXISTS (SELECT FROM {y} WHERE {key} AND {on_y})"),
        5 => format!(
            "SELECT count(*) FROM {x} WHERE x.a >= 0 AND {}",
            pick(random, &["x.s::int >= 0", "1 / (x.a - 3) < 9"])
        ),
        6 => format!("SELECT count(*), sum(y.id) FROM {x} {join} {y} ON {key} WHERE {on_x} AND {on_y}"),
        7 => format!("SELECT count(*) FROM {x} LEFT JOIN {y} ON {key} AND {on_y} WHERE y.id IS NULL AND {on_x}"),
        8 => format!("SELECT count(*) FROM {x} WHERE {on_x} AND x.k = (SELECT y.k FROM {y} WHERE y.id = 18)"),
        9 => format!(
            "SELECT count(*) FROM (SELECT x.k, x.s FROM {x} WHERE {on_x} UNION ALL SELECT 7, y.s FROM {y}) u
             JOIN {z} ON z.id = u.k WHERE {on_z} AND u.s < '3'"
        ),
        10 => format!(
            "WITH g AS (SELECT x.k, x.s, count(*) FROM {x} WHERE {on_x} GROUP BY 1, 2)
             SELECT count(*) FROM g JOIN {z} ON z.id = g.k WHERE {on_z} AND g.k IN (SELECT k FROM g WHERE s > '2')"
        ),
        _ => format!(
            "SELECT count(*) FROM {x} {join} {y} ON {key} JOIN {z} ON z.id = y.k WHERE {on_x} AND {on_y} AND {on_z}"
        ),
    }
}

fn outcome(db: &Connection, query: &str) -> impl PartialEq + std::fmt::Debug + use<> {
    let mut rows = db.try_rows(query).map_err(|error| error.code().cloned());
    rows.iter_mut().for_each(|rows| rows.sort());
    (rows, db.notices().len())
}

#[test]
fn results_errors_and_notices_are_the_same_with_and_without() {
    let first = std::env::var("SEED").map_or(1, |seed| seed.parse().unwrap());
    let (cluster, _) = start("CREATE ROLE guest LOGIN");
    let mut replanned = 0;
    for seed in first..first + 2 {
        let (random, name) = (&mut Rng::with_seed(seed), format!("seed{seed}"));
        let owner = cluster.create_database(&name);
        owner.run("CREATE EXTENSION IF NOT EXISTS pg_statkeeper; CREATE FUNCTION twice(int) RETURNS int IMMUTABLE LANGUAGE plpgsql AS 'BEGIN RETURN 2 * $1; END'");
        (0..TABLES).for_each(|table| owner.change(&schema(random, &format!("t{table}"))));
        let guest = cluster.connect_as("guest", &name);
        for db in [&owner, &guest] {
            // Parallel plans are wanted, but not the time that starting their workers, or compiling, takes 1,200 times.
            db.run("SET jit = off; SET max_parallel_workers = 0; SET min_parallel_table_scan_size = 0");
            db.notices();
        }
        for _ in 0..150 {
            let (db, query) = (if random.bool() { &owner } else { &guest }, query(random));
            db.run(&format!("SET parallel_setup_cost = {}", pick(random, &["0", "1000", "1000"])));
            db.run(&format!(
                "SET enable_partitionwise_join = {0}; SET enable_partitionwise_aggregate = {0}",
                random.bool()
            ));
            let plan = || db.try_rows(&format!("EXPLAIN {query}")).map_err(|error| error.code().cloned());
            let [on, off] = [plan(), without(db, plan)];
            assert_eq!(on.as_ref().err(), off.as_ref().err(), "seed {seed}: {query}");
            replanned += usize::from(on != off);
            assert_eq!(outcome(db, &query), without(db, || outcome(db, &query)), "seed {seed}: {query}");
            if random.u8(..40) == 0 {
                owner.change(&format!(
                    "UPDATE t{} SET b = a WHERE id % 17 = {}",
                    random.usize(..TABLES),
                    random.u8(..17)
                ));
            }
        }
    }
    assert!(replanned > 60, "only {replanned} plans differed");
}
