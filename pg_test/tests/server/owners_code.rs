//! A table's types and indexes run their code as its owner, whoever asks, and a query's own code is not run again.

use std::collections::BTreeSet;

use pg_test::{Cluster, Connection};

/// `tell` logs who runs it and in what kind of context, unless the connection has asked for silence.
const SETUP: &str = "
    CREATE ROLE app; CREATE ROLE tenant; GRANT CREATE ON SCHEMA public TO app, tenant;
    CREATE FUNCTION tell(what text) RETURNS boolean IMMUTABLE LANGUAGE plpgsql AS $$ BEGIN
        IF current_setting('my.silence', true) IS DISTINCT FROM 'on' THEN
            RAISE LOG 'told: % as % in %', what, current_user, current_setting('search_path');
        END IF;
        RETURN true;
    END $$";

fn start(workers: bool) -> (Cluster, Connection) {
    let builder = Cluster::builder().set("statkeeper.column_choice", "all").set("statkeeper.auto_partial", "off");
    let builder = builder
        .set("statkeeper.full_min_rows", "1000000")
        .without_autovacuum("its analysis would run the tables' code too");
    let cluster = if workers { builder } else { builder.without_workers() }.start();
    let db = cluster.connect();
    db.run(SETUP);
    (cluster, db)
}

fn silently(db: &Connection, statements: &str) {
    // A sample would mend the estimates that the statements must get wrong.
    db.without_samples(|| db.run(&format!("SET my.silence = on; {statements}; RESET ROLE; SET my.silence = off")));
}

#[track_caller]
fn assert_told(cluster: &Cluster, expected: &[&str]) {
    let log = cluster.log();
    let told = log.lines().filter_map(|line| Some(line.split_once("LOG:  told: ")?.1.to_owned()));
    let expected = expected.iter().map(|it| format!("{it} in pg_catalog, pg_temp"));
    assert_eq!(BTreeSet::from_iter(told), BTreeSet::from_iter(expected));
}

fn misestimate_an_array_of_a_domain(db: &Connection) {
    silently(
        db,
        "SET ROLE app; CREATE DOMAIN tag AS int CHECK (VALUE <> 77 OR public.tell('check'));
         CREATE TABLE t AS SELECT i AS id, ARRAY[i % 5]::tag[] AS tags FROM generate_series(1, 5000) i; ANALYZE t;
         UPDATE t SET tags = '{77}' WHERE id <= 500; SELECT count(*) FROM t WHERE tags = '{77}'",
    );
}

#[test]
fn filing_a_constant_runs_no_check() {
    let (cluster, db) = start(false);
    misestimate_an_array_of_a_domain(&db);
    db.run("SELECT statkeeper.flush()");
    assert_eq!(db.text("SELECT predicate FROM statkeeper.misestimates WHERE column_name = 'tags'"), "tags = '{77}'");
    assert_told(&cluster, &[]);
}

#[test]
fn a_repair_reads_a_constant_back_as_the_owner() {
    let (cluster, db) = start(true);
    misestimate_an_array_of_a_domain(&db);
    db.wait_for("EXISTS (SELECT FROM statkeeper.misestimates WHERE column_name = 'tags' AND outcome <> 'pending')");
    assert_told(&cluster, &["check as app"]);
}

#[test]
fn the_domain_of_a_query_is_not_checked_again() {
    let (cluster, db) = start(true);
    silently(
        &db,
        "CREATE TABLE t AS SELECT i AS a FROM generate_series(1, 5000) i; ANALYZE t; GRANT SELECT ON t TO tenant;
         UPDATE t SET a = -1 - a % 2 WHERE a <= 600;
         SET ROLE tenant; CREATE DOMAIN mine AS int CHECK (public.tell('check'));
         PREPARE q (mine) AS SELECT count(*) FROM t WHERE a = $1; EXECUTE q (-1);
         SELECT count(*) FROM t WHERE a = ANY ('{-2}'::mine[])",
    );
    db.wait_for("(SELECT count(*) = 2 FROM statkeeper.misestimates WHERE outcome = 'repaired')");
    assert_told(&cluster, &[]);
}

/// A range type compares its bounds by an operator class, here one that tells.
const TELLING_ORDER: &str = "
    CREATE FUNCTION compare(a int, b int) RETURNS int IMMUTABLE LANGUAGE plpgsql AS $$ BEGIN
        PERFORM public.tell('order') WHERE a % 50 = 0; RETURN btint4cmp(a, b); END $$;
    CREATE OPERATOR CLASS telling FOR TYPE int USING btree AS
        OPERATOR 1 <, OPERATOR 2 <=, OPERATOR 3 =, OPERATOR 4 >=, OPERATOR 5 >, FUNCTION 1 compare(int, int)";

#[test]
fn every_function_runs_the_code_of_nested_types_as_the_owner() {
    let (cluster, db) = start(false);
    silently(
        &db,
        &format!(
            "{TELLING_ORDER}; SET ROLE app; CREATE DOMAIN tag AS int CHECK (VALUE <> 50 OR public.tell('check'));
             CREATE TYPE span AS RANGE (subtype = int, subtype_opclass = telling); CREATE TYPE mood AS ENUM ('a', 'b');
             CREATE TYPE tags AS RANGE (subtype = tag); CREATE TYPE pair AS (t tag, s span, m mood);
             CREATE TABLE t AS SELECT (i, span(i, NULL), 'a')::pair AS p, tags(i, NULL) AS r, ARRAY[i::tag] AS l,
                                      ARRAY[span(i, NULL)] AS s FROM generate_series(1, 100) i;
             CREATE INDEX ON t (p); CREATE INDEX t_s ON t (s); SELECT statkeeper.analyze_table('t');
             CREATE TABLE copy (LIKE t)"
        ),
    );
    for call in [
        "show_histogram('t', 's')",
        "analyze_range('t', 'p', '(50,\"[50,)\",a)', NULL)",
        "analyze_index_range('t_s', '{\"[50,)\"}', NULL)",
        "analyze_extremes('t')",
        "analyze_index('t_s')",
        "analyze_table('t')",
        "import_stats('copy', statkeeper.export_stats('t'))",
        "diff_stats('t', (SELECT min(version) FROM statkeeper.stats_history))",
        "restore_stats('t', (SELECT min(version) FROM statkeeper.stats_history))",
    ] {
        db.run(&format!("SELECT statkeeper.{call}"));
    }
    db.run(
        "UPDATE statkeeper.column_stats SET histogram_bounds = ARRAY['{50}', '{51}']
         WHERE rel = 't'::regclass AND column_name = 'l'",
    );
    assert_told(&cluster, &["check as app", "order as app"]);
}

#[test]
fn the_indexes_of_a_partition_run_as_its_own_owner() {
    let (cluster, db) = start(false);
    silently(
        &db,
        &format!(
            "{TELLING_ORDER}; CREATE TABLE t (a int, b int) PARTITION BY LIST (b); CREATE TABLE part PARTITION OF t DEFAULT;
             INSERT INTO t SELECT i, i FROM generate_series(1, 1000) i;
             CREATE INDEX ON part (a telling); CREATE INDEX ON part (b, (public.tell('expression' || left(b::text, 0))));
             ALTER TABLE t OWNER TO app; ALTER TABLE part OWNER TO tenant; ANALYZE t"
        ),
    );
    db.run("SELECT statkeeper.analyze_range('t', 'a', '50', '100'); SELECT statkeeper.analyze_extremes('t')");
    db.run("SELECT statkeeper.analyze_range('part', 'b', '50', '100')");
    assert_told(&cluster, &["expression as tenant", "order as tenant"]);
}
