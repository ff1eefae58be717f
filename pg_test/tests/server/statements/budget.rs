//! What a statement's plannings may spend.

use pg_test::{Cluster, Connection};

use super::start;

fn corrections(db: &Connection) -> i64 {
    db.one("SELECT sum(sample_estimates)::bigint FROM statkeeper.benefits")
}

fn without_jobs() -> pg_test::Builder {
    Cluster::builder().set("statkeeper.enabled", "off")
}

#[test]
fn a_quick_statement_whose_plan_does_not_change_soon_gets_no_more_work() {
    let (_cluster, db) = start(without_jobs());
    db.run("CREATE INDEX ON pairs (id)");
    db.await_samples("SELECT FROM pairs WHERE a = 1 AND b = 1");
    db.run("CREATE FUNCTION own(bigint) RETURNS bigint LANGUAGE plpgsql AS 'BEGIN RETURN $1; END'");
    // The plans of the second cannot be compared.
    for query in [
        "SELECT FROM pairs WHERE id < 400 AND id + a > 0",
        "SELECT own(1) FROM pairs WHERE id < 400 AND id + a > 0 LIMIT 1",
    ] {
        let before = corrections(&db);
        db.plan(query);
        assert_eq!(corrections(&db), before + 1, "a new statement reads the sample that is there");
        db.wait_until("a hundred runs without a correction", || {
            let before = corrections(&db);
            (0..100).for_each(|_| db.run(query));
            corrections(&db) == before
        });
    }
}

#[test]
fn a_lookup_by_unique_key_reads_no_sample() {
    let (_cluster, db) = start(without_jobs());
    db.run("CREATE UNIQUE INDEX ON pairs (id)");
    db.await_samples("SELECT FROM pairs WHERE a = 1 AND b = 1");
    let spent = || db.one::<f64>("SELECT planning_ms FROM statkeeper.benefits WHERE rel = 'pairs'::regclass");
    let before = spent();
    (0..3).for_each(|_| db.run("SELECT FROM pairs WHERE id = 7 AND a = 7 AND b = 7"));
    assert_eq!(spent(), before);
}

#[test]
fn a_statement_that_is_quick_thanks_to_its_samples_keeps_them() {
    let (cluster, db) = start(without_jobs());
    db.change("CREATE INDEX ON pairs (a); CREATE TABLE others AS TABLE pairs; CREATE INDEX ON others (a); ANALYZE");
    let query = "SELECT count(*) FROM pairs p JOIN others o USING (id)
                 WHERE p.a = 7 AND p.b = 7 AND p.c = '7' AND o.a = 9 AND o.b = 9 AND o.c = '9'";
    assert!(db.plan(query).contains("Nested Loop"), "no statement waits for a sample");
    db.await_samples(query);
    let good = db.plan(query);
    assert!(good.contains("Hash Join"), "{good}");
    let before = corrections(&db);
    for _ in 0..12 {
        cluster.connect().run(&format!("{query};").repeat(100));
    }
    assert!(db.plan(query).contains("Hash Join"));
    assert!(corrections(&db) > before);
    assert_eq!(db.text("SELECT sum(misestimates) FROM statkeeper.statements WHERE query LIKE '%JOIN%'"), "0");
}

#[test]
fn no_statement_reads_a_table_for_a_shared_sample() {
    let (_cluster, db) = start(without_jobs());
    db.run("BEGIN");
    let read = || db.one::<i64>("SELECT pg_stat_get_xact_blocks_fetched('pairs'::regclass)");
    let before = read();
    db.wait_until("a sample", || db.estimate("SELECT FROM pairs WHERE a = 1 AND b = 1") > 700.0);
    assert_eq!(read(), before);
}

#[test]
fn a_costly_condition_is_left_to_the_planner_and_the_others_are_still_tried() {
    let (_cluster, db) = start(without_jobs());
    db.change("CREATE TABLE texts AS SELECT a, b, repeat(md5(id::text), 30) AS body, 'x' || id AS pattern FROM pairs LIMIT 5000");
    db.change("CREATE INDEX ON texts (a); ANALYZE texts");
    db.await_samples("SELECT FROM texts WHERE a + b = 2");
    // The planner takes each to hold for a third of the rows at most, and a sample would show that all do.
    for costly in ["(body ~ '[0-9a-f]+')::int > 0", r"(body !~ '(x+)\1')::int > 0", "('y' !~ pattern)::int > 0"] {
        let estimate = db.estimate(&format!("SELECT FROM texts WHERE a < 10 AND b < 10 AND {costly}"));
        assert!((200.0..500.0).contains(&estimate), "{estimate} for {costly}");
    }
}

#[test]
fn rival_joins_are_corrected_together_or_not_at_all() {
    let (_cluster, db) = start(without_jobs());
    // Half of the rows of each table have the key 0.
    for table in 0..8 {
        db.change(&format!(
            "CREATE TABLE t{table} AS SELECT i % 2 * i AS k, i % 2 = 0 AS flag FROM generate_series(1, 3000) i; ANALYZE t{table}"
        ));
    }
    let query = |count: usize| {
        let joins: String =
            (1..count).map(|table| format!(" JOIN t{table} ON t{table}.k = t0.k AND t{table}.flag")).collect();
        format!("SELECT FROM t0{joins} WHERE t0.flag")
    };
    let corrected = |query: &str| {
        db.notices();
        db.run(&format!("EXPLAIN (VERBOSE) {query}"));
        let joins = db.notices().into_iter().filter(|notice| notice.message().contains("the join of"));
        joins.fold([0; 9], |mut by_size, notice| {
            by_size[notice.message().matches("public.").count()] += 1;
            by_size
        })
    };
    db.await_samples(&query(2));
    assert_eq!(corrected(&query(2))[2], 1, "{}", db.plan(&query(2)));
    assert_eq!(corrected(&query(3)), [0; 9], "one table's sample is still missing");
    db.await_samples(&query(8));
    assert_eq!(corrected(&query(3))[2], 3);
    assert_eq!(db.estimate(&query(3)), 1500f64.powi(3));
    let shares: Vec<f64> = (3..=8).map(|n| f64::from(corrected(&query(n))[2]) / (n * (n - 1) / 2) as f64).collect();
    assert!(shares.iter().all(|share| [0.0, 1.0].contains(share)), "{shares:?}");
    assert_eq!([shares[0], shares[5]], [1.0, 0.0], "the account pays for 3 pairs, and not for 28");
}
