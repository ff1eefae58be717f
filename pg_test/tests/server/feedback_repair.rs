//! What the worker makes of misestimates. Nothing but feedback refreshes statistics here.

use pg_test::{Cluster, Connection};

use crate::gate;

fn feedback_only() -> pg_test::Builder {
    Cluster::builder()
        .without_autovacuum("it would mend what only a repair may")
        .without_samples("a sample would mend the estimates that must be seen to be wrong")
        .set("statkeeper.auto_partial", "off")
        .set("statkeeper.full_min_rows", "1000000")
}

fn start(setup: &str) -> (Cluster, Connection) {
    let cluster = feedback_only()
        .set("statkeeper.column_choice", "all")
        .set("statkeeper.budget", "2")
        .set("statkeeper.enabled", "off")
        .start();
    let db = cluster.connect();
    db.change(setup);
    db.vacuum("VACUUM ANALYZE");
    cluster.set("statkeeper.enabled", "on");
    cluster.reload();
    (cluster, db)
}

/// Has the worker meet the columns first, so that their first use starts no full analysis later on.
fn introduce(db: &Connection, table: &str, columns: &str) {
    db.estimate(&format!("SELECT FROM {table} ORDER BY {columns}"));
    db.run(&format!("SELECT statkeeper.flush(); SELECT statkeeper.analyze_table('{table}')"));
}

fn settle(db: &Connection) {
    db.run("SELECT statkeeper.flush()");
    db.wait_for(
        "NOT EXISTS (SELECT FROM statkeeper._misestimated_tables() t, statkeeper._misestimates_of(t) WHERE wants_job)",
    );
    db.wait_for("NOT EXISTS (SELECT FROM statkeeper.jobs WHERE state = 'running')");
}

fn repairs(db: &Connection, table: &str) -> i64 {
    db.one(&format!("SELECT count(*) FROM statkeeper.jobs WHERE rel = '{table}'::regclass AND kind = 'range'"))
}

fn outcomes(db: &Connection, table: &str) -> String {
    db.text(&format!("SELECT DISTINCT outcome FROM statkeeper.misestimates WHERE rel = '{table}'::regclass"))
}

fn every_kind_of_condition_is_repaired(indexed: bool) {
    let cases = [
        ("int", "i % 500", "7", "= 7"),
        ("smallint", "i % 50", "CASE WHEN c = 7 THEN 8 ELSE c END", "= 7::bigint"),
        ("varchar(9)", "'k' || i % 500", "'new' || id % 2", "IN ('new0', 'new1', 'none')"),
        ("numeric", "i", "5000.5", "BETWEEN 5000.1 AND 5000.9"),
        ("text", "md5(i::text)", "'8x' || id", "LIKE '8x%'"),
        ("uuid", "md5(i::text)::uuid", "NULL", "IS NULL"),
        ("int", "NULL", "id", "IS NOT NULL"),
        ("json", "NULL", "'{}'", "IS NOT NULL"),
        ("boolean", "false", "true", ""),
        ("xid", "(i % 3)::text::xid", "NULL", "IS NULL"),
        ("boolean", "true", "NULL", "IS NOT TRUE"),
        ("text", "'done'", "'failed'", "<> 'done'"),
        (
            "timestamptz",
            "now() - i * interval '1 day'",
            "now() - interval '100.5 days' + id * interval '1 s'",
            "BETWEEN now() - interval '100.9 days' AND current_timestamp - interval '100.1 days'",
        ),
    ];
    let table = |(n, (sql_type, before, ..)): (usize, &(&str, &str, &str, &str))| {
        let ordered = !["json", "xid"].contains(sql_type);
        let index = if indexed && ordered { format!("CREATE INDEX ON t{n} (c);") } else { String::new() };
        format!(
            "CREATE TABLE t{n} (id int, c {sql_type}) WITH (fillfactor = 70);
                 INSERT INTO t{n} SELECT i, {before} FROM generate_series(1, 10000) i; {index}"
        )
    };
    let (_cluster, db) = start(&cases.iter().enumerate().map(table).collect::<String>());
    let query = |n: usize| format!("SELECT FROM t{n} WHERE c {}", cases[n].3);
    for (n, (_, _, after, _)) in cases.iter().enumerate() {
        introduce(&db, &format!("t{n}"), "c::text, id");
        db.run(&format!(
            "SET statkeeper.feedback = off; UPDATE t{n} SET c = {after} WHERE id % 10 = 7; RESET statkeeper.feedback"
        ));
        assert!(db.q_error(&query(n)) > 5.0, "{}", query(n));
    }
    settle(&db);
    for n in 0..cases.len() {
        let table = format!("t{n}");
        assert_eq!(
            (repairs(&db, &table), outcomes(&db, &table).as_str()),
            (1, "repaired"),
            "{}\n{}",
            query(n),
            db.text(&format!("SELECT * FROM statkeeper.jobs WHERE rel = '{table}'::regclass"))
        );
        let (estimated, actual) = (db.estimate(&query(n)), db.count(&query(n)));
        let close = pg_test::q_error(estimated, actual) < 1.5 || (estimated - actual).abs() < 25.0;
        assert!(close, "{estimated} for {actual} rows in {}", query(n));
    }
}

#[test]
fn by_index() {
    every_kind_of_condition_is_repaired(true);
}

#[test]
fn by_sample() {
    every_kind_of_condition_is_repaired(false);
}

#[test]
fn a_nested_loop_from_a_stale_estimate_goes_away_unasked() {
    let (_cluster, db) = start(
        "CREATE TABLE orders AS SELECT i AS id, i % 5000 AS customer, 'done' AS state FROM generate_series(1, 50000) i;
         CREATE INDEX ON orders (state);
         CREATE TABLE customers AS SELECT i AS id, i % 7 AS region FROM generate_series(0, 4999) i;
         CREATE UNIQUE INDEX ON customers (id)",
    );
    introduce(&db, "orders", "id, customer, state");
    db.run("UPDATE orders SET state = 'held' WHERE id <= 10000");
    let join = "SELECT sum(region) FROM orders o JOIN customers c ON c.id = o.customer WHERE state = 'held'";
    assert!(db.plan(join).contains("Nested Loop"), "{}", db.plan(join));
    db.run(join);
    db.wait_until("a hash join", || db.plan(join).contains("Hash Join"));
}

#[test]
fn a_condition_on_an_index_expression_is_repaired() {
    let (_cluster, db) = start(
        "CREATE TABLE t AS SELECT i AS id, i::numeric AS n, md5(i::text)::varchar AS s FROM generate_series(1, 20000) i;
         CREATE INDEX ON t ((n * 2) DESC); CREATE INDEX ON t (upper(s), id); CREATE TABLE one AS SELECT 1",
    );
    introduce(&db, "t", "id, n, s");
    db.run("SET statkeeper.feedback = off; UPDATE t SET n = 5000 + id / 1e5, s = '8x' WHERE id % 10 = 7");
    db.run("RESET statkeeper.feedback");
    let queries = ["SELECT FROM t WHERE n * 2 BETWEEN 10000 AND 10001", "SELECT FROM one, t WHERE '8X' = upper(s)"];
    assert!(queries.iter().all(|query| db.q_error(query) > 5.0));
    settle(&db);
    assert_eq!(db.text("SELECT string_agg(column_name, ' ' ORDER BY column_name) FROM statkeeper.misestimates"), "n s");
    assert_eq!(outcomes(&db, "t"), "repaired");
    assert!(queries.iter().all(|query| db.q_error(query) < 1.5));
}

#[test]
fn overlapping_reports_become_one_job() {
    let (_cluster, db) =
        start("CREATE TABLE t AS SELECT i AS c FROM generate_series(1, 20000) i; CREATE INDEX ON t (c)");
    introduce(&db, "t", "c");
    db.run("DELETE FROM t WHERE c BETWEEN 5000 AND 7000");
    // The worker cannot file anything while this transaction has flushed.
    db.run("BEGIN; SELECT statkeeper.flush()");
    (0..5).for_each(|n| db.run(&format!("SELECT FROM t WHERE c BETWEEN {} AND {}", 5000 + 100 * n, 6000 + 200 * n)));
    db.run("COMMIT");
    settle(&db);
    assert_eq!(
        db.text("SELECT count(*), min(outcome), max(outcome) FROM statkeeper.misestimates"),
        "5|repaired|repaired"
    );
    assert_eq!(repairs(&db, "t"), 1);
}

#[test]
fn a_report_that_a_second_worker_files_during_a_repair_gets_the_next_job() {
    let (_cluster, db) = start(&format!(
        "{}; CREATE TABLE t AS SELECT i AS a, i AS b FROM generate_series(1, 2000) i; CREATE INDEX ON t (gated(a))",
        gate::CREATE
    ));
    introduce(&db, "t", "a, b");
    db.run("UPDATE t SET a = 0, b = 0 WHERE a <= 300");
    // The worker cannot file anything while this transaction has flushed.
    db.run("BEGIN; SELECT statkeeper.flush(); SELECT FROM t WHERE gated(a) = 0");
    db.run(gate::CLOSE);
    db.run("COMMIT");
    gate::held(&db);
    db.run("SELECT FROM t WHERE b = 0");
    db.wait_for("SELECT count(*) = 2 FROM statkeeper.misestimates");
    db.wait_for("EXISTS (SELECT FROM pg_stat_activity WHERE backend_type ~ 'statkeeper worker' AND wait_event_type = 'Extension')");
    db.run(gate::OPEN);
    db.wait_until("both repairs", || outcomes(&db, "t") == "repaired");
}

/// Runs the query for a thousand numbers, and lets the worker catch up after each hundred.
fn repeat(db: &Connection, query: impl Fn(u32) -> String) {
    for hundred in 0..10 {
        db.run(&(0..100).map(|n| query(hundred * 100 + n) + ";").collect::<String>());
        settle(db);
    }
}

#[test]
fn what_statistics_cannot_fix_is_given_up_with_the_reason() {
    let create = |name| {
        format!(
            "CREATE TABLE {name} AS SELECT i % 20 AS \"A\", i % 20 AS b, CASE WHEN i % 2 = 0 THEN 0 ELSE i END AS c
                 FROM generate_series(1, 3000) i;"
        )
    };
    let (_cluster, db) = start(&["\"Correlated\"", "opaque", "generic"].map(create).concat());
    repeat(&db, |n| format!("SELECT count(*) FROM \"Correlated\" WHERE \"A\" = {0} AND b = {0}", n % 20));
    repeat(&db, |n| format!("SELECT count(*) FROM opaque WHERE b % 2 = {}", n % 2));
    db.run("SET plan_cache_mode = force_generic_plan; PREPARE p (int) AS SELECT count(*) FROM generic WHERE c = $1");
    repeat(&db, |_| "EXECUTE p (0)".into());
    for (table, most, reason) in
        [("\"Correlated\"", 3, "correlated"), ("opaque", 0, "opaque"), ("generic", 1, "generic plan")]
    {
        assert!(repairs(&db, table) <= most, "{} jobs on {table}", repairs(&db, table));
        assert!(
            outcomes(&db, table).starts_with("gave up") && outcomes(&db, table).contains(reason),
            "{}",
            outcomes(&db, table)
        );
    }

    assert_eq!(db.text("SELECT count(*) FROM pg_statistic_ext"), "0");
    let outcome = outcomes(&db, "\"Correlated\"");
    let advice = &outcome[outcome.find("CREATE STATISTICS").unwrap()..];
    assert!(db.text("SELECT statkeeper.why('\"Correlated\"')").contains(advice));
    db.run(advice);
    db.run("ANALYZE \"Correlated\"");
    assert!(db.q_error("SELECT FROM \"Correlated\" WHERE \"A\" = 3 AND b = 3") < 1.1);
}

#[test]
fn what_a_query_alone_can_see_does_not_reach_the_statistics() {
    let (cluster, db) =
        start("CREATE TABLE t AS SELECT i % 100 AS c FROM generate_series(1, 10000) i; CREATE INDEX ON t (c)");
    introduce(&db, "t", "c");
    let writer = cluster.connect();
    writer.run("BEGIN; UPDATE t SET c = 7 WHERE c < 20; SELECT FROM t WHERE c = 7");
    db.wait_for("EXISTS (SELECT FROM statkeeper.misestimates WHERE outcome LIKE 'not confirmed%')");
    assert!(db.q_error("SELECT FROM t WHERE c = 7") < 1.3);
}

#[test]
fn a_locked_table_is_left_alone_until_it_is_unlocked() {
    let (_cluster, db) =
        start("CREATE TABLE t AS SELECT i % 100 AS c FROM generate_series(1, 10000) i; CREATE INDEX ON t (c)");
    introduce(&db, "t", "c");
    db.run("SELECT statkeeper.lock_stats('t')");
    db.run("UPDATE t SET c = 7 WHERE c < 20; SELECT FROM t WHERE c = 7");
    db.wait_for("EXISTS (SELECT FROM statkeeper.misestimates WHERE outcome LIKE '%locked%')");
    assert_eq!(repairs(&db, "t"), 0);
    db.run("SELECT statkeeper.unlock_stats('t')");
    db.wait_until("the repair", || db.q_error("SELECT FROM t WHERE c = 7") < 1.3);
}

#[test]
fn partitions_are_repaired_in_a_latin1_database() {
    let cluster = feedback_only().encoding("LATIN1").start();
    let db = cluster.connect();
    db.change(
        "CREATE TABLE p (id int, \"État\" text) PARTITION BY RANGE (id);
         CREATE TABLE \"p é\" (\"État\" text, id int); ALTER TABLE p ATTACH PARTITION \"p é\" DEFAULT;
         INSERT INTO p SELECT i, 'fini' FROM generate_series(1, 5000) i",
    );
    introduce(&db, "p", "id, \"État\"");
    introduce(&db, "\"p é\"", "id, \"État\"");
    db.run("UPDATE p SET \"État\" = 'arrêté à 5%' WHERE id <= 500; SELECT FROM p WHERE \"État\" = 'arrêté à 5%'");
    db.wait_for("EXISTS (SELECT FROM statkeeper.misestimates WHERE outcome = 'repaired')");
    assert_eq!(db.text("SELECT rel, predicate FROM statkeeper.misestimates"), "\"p é\"|\"État\" = 'arrêté à 5%'");
    assert!(db.q_error("SELECT FROM p WHERE \"État\" = 'arrêté à 5%'") < 1.3);
}

#[test]
fn a_rare_value_that_was_learned_outlives_the_next_full_analysis() {
    let (_cluster, db) = start(
        "CREATE TABLE t AS SELECT i AS id, NULL::int AS c FROM generate_series(1, 100000) i; CREATE INDEX ON t (c)",
    );
    introduce(&db, "t", "id, c");
    db.run("UPDATE t SET c = 4 WHERE id <= 120; SELECT FROM t WHERE c = 4");
    settle(&db);
    db.run("SELECT statkeeper.set_options('t', sample_rows => 300)");
    for _ in 0..3 {
        db.run("SELECT statkeeper.analyze_table('t')");
        assert!(pg_test::q_error(db.estimate("SELECT FROM t WHERE c = 4"), 120.0) < 1.5);
    }
}

#[test]
fn a_limit_that_finds_its_rows_late_is_seen_and_no_advice_is_given_in_vain() {
    let (_cluster, db) = start(
        "CREATE TABLE late AS SELECT i AS id, i > 57000 AS recent FROM generate_series(1, 60000) i; CREATE INDEX ON late (id);
         CREATE TABLE generic AS TABLE late; CREATE INDEX ON generic (id);
         CREATE TABLE purged AS SELECT i % 4 = 0 AND i % 300 >= 90 AS binned, i % 300 AS day FROM generate_series(1, 20000) i",
    );
    // It would avoid the walks whose rows come late.
    db.run("SET statkeeper.early_stop = off");
    db.run("SELECT * FROM late WHERE NOT recent ORDER BY id LIMIT 5; SELECT * FROM late WHERE recent ORDER BY id DESC LIMIT 5");
    settle(&db);
    assert_eq!(outcomes(&db, "late"), "");
    db.run("SELECT * FROM late WHERE recent ORDER BY id LIMIT 5");
    db.run("SELECT * FROM purged WHERE binned AND day < 90 LIMIT 100");
    db.run(
        "SET plan_cache_mode = force_generic_plan; PREPARE p (bool) AS SELECT min(id) FROM generic WHERE recent = $1",
    );
    db.run("EXECUTE p (true); RESET plan_cache_mode");
    settle(&db);
    for (table, cause) in [("late", "finds its rows late"), ("purged", "correlated"), ("generic", "a generic plan")] {
        let why = db.text(&format!("SELECT statkeeper.why('{table}')"));
        assert!(why.contains(cause) && !why.contains("CREATE STATISTICS"), "{why}");
    }
    assert_eq!(
        db.text("SELECT estimated > 2000, actual FROM statkeeper.misestimates WHERE rel = 'late'::regclass"),
        "t|5"
    );
}

#[test]
fn a_value_that_no_row_holds_has_an_outcome_of_its_own_until_rows_have_it() {
    let (_cluster, db) = start(
        "CREATE TABLE sampled AS SELECT i % 200 * 2 AS c, i % 7 AS d FROM generate_series(1, 30000) i;
         CREATE TABLE indexed AS TABLE sampled; CREATE INDEX ON indexed (c);
         CREATE TABLE listed AS TABLE sampled; CREATE TABLE paired AS TABLE sampled",
    );
    let searches =
        [("sampled", "c = 7"), ("indexed", "c = 7"), ("listed", "c IN (-1, 7)"), ("paired", "c = 7 AND d < 6")];
    searches.iter().for_each(|(table, _)| introduce(&db, table, "c, d"));
    // Longer than a statement can have been planned before a repair.
    db.wait_until("two seconds of searches", || {
        searches.iter().for_each(|(table, condition)| db.run(&format!("SELECT FROM {table} WHERE {condition}")));
        settle(&db);
        db.one(
            "SELECT coalesce(min(last_seen_at) > max(finished_at) + '2 s', false)
             FROM statkeeper.misestimates, statkeeper.jobs WHERE kind = 'range'",
        )
    });
    for (table, _) in searches {
        assert!(outcomes(&db, table).starts_with("no such value"), "{table}: {}", outcomes(&db, table));
        assert_eq!(repairs(&db, table), 1, "{table}");
        assert!(!db.text(&format!("SELECT statkeeper.why('{table}')")).contains("gave up"));
    }
    assert_eq!(db.text("SELECT DISTINCT trusted FROM statkeeper.health"), "t");

    db.change("INSERT INTO indexed SELECT 7, 0 FROM generate_series(1, 2000)");
    db.wait_until("the repair", || db.q_error("SELECT FROM indexed WHERE c = 7") < 1.3);
    db.wait_until("its outcome", || outcomes(&db, "indexed") == "repaired");
}
