//! Which columns a full analysis covers.

use pg_test::{Cluster, Connection};

use super::{Scheduled, eager};

fn manual() -> Cluster {
    eager().without_workers().start()
}

/// The columns of a manual analysis.
fn analyze(db: &Connection, arguments: &str) -> String {
    db.text(&format!("SELECT array_to_string(columns, ' ') FROM statkeeper.analyze_table({arguments})"))
}

fn use_b(db: &Connection) {
    db.run("SELECT a, c FROM t WHERE b = 1");
    db.run("SELECT statkeeper.flush()");
}

#[test]
fn each_choice_covers_its_columns() {
    let cluster = manual();
    let db = cluster.connect();
    db.fill("t", 1000);
    db.run("ALTER TABLE t ADD d int, ADD e int, ADD f int, ADD g int");
    assert_eq!(analyze(&db, "'t', column_choice => 'predicate'"), "");
    db.run("CREATE INDEX ON t (a) INCLUDE (c); CREATE STATISTICS s ON d, e FROM t; CREATE INDEX ON t ((f + 1))");
    use_b(&db);
    assert_eq!(analyze(&db, "'t', column_choice => 'predicate'"), "a b d e f");
    assert_eq!(analyze(&db, "'t', column_choice => 'all'"), "a b c d e f g");
    assert_eq!(analyze(&db, "'t', '{c}'"), "c d e");
    db.run("SELECT statkeeper.set_options('t', column_choice => 'list', column_list => '{g}')");
    assert!(matches!(&db.notices()[..], [notice] if notice.message().contains("leaves out columns that queries use")));
    assert_eq!(analyze(&db, "'t'"), "a d e f g");
    assert!(db.notices().is_empty());
}

#[test]
fn adaptive_covers_everything_first_and_every_third_time() {
    let cluster = manual();
    let db = cluster.connect();
    db.fill("t", 1000);
    use_b(&db);
    assert_eq!([(); 5].map(|()| analyze(&db, "'t'")), ["a b c", "b", "b", "a b c", "b"]);
    let standby = cluster.standby();
    standby.catch_up_with(&cluster);
    assert_eq!(analyze(&db, "'t'"), "a b c");
}

#[test]
fn a_narrowed_analysis_keeps_the_rest_and_refreshes_expressions() {
    let cluster = manual();
    let db = cluster.connect();
    db.fill("t", 1000);
    db.run(
        "CREATE INDEX e ON t ((b * 2)); CREATE INDEX ON t USING gin ((ARRAY[b, 77])); CREATE STATISTICS s ON a, b FROM t",
    );
    analyze(&db, "'t'");
    let stats = |filter: &str| {
        db.text(&format!("SELECT s::text FROM pg_stats s WHERE schemaname = 'public' AND {filter} ORDER BY 1"))
    };
    let (unused, extended) = (stats("attname = 'c'"), db.text("SELECT n_distinct FROM pg_stats_ext"));
    db.change("UPDATE t SET a = 1, b = b % 3, c = 'x'");
    db.change("INSERT INTO t VALUES (1, 1, 'x')");
    let vacuums = "SELECT n_dead_tup, n_ins_since_vacuum FROM pg_stat_user_tables WHERE relname = 't'";
    let (inserted, modified) = (vacuums.replace("n_dead_tup, ", ""), "SELECT modified FROM statkeeper.health");
    assert_eq!([db.text(modified), db.text(&inserted)], ["1001", "1001"]);

    assert_eq!(analyze(&db, "'t'"), "a b");
    assert_eq!([db.text(modified), db.text(&inserted)], ["0", "1001"]);
    assert_eq!(stats("attname = 'c'"), unused);
    assert_ne!(db.text("SELECT n_distinct FROM pg_stats_ext"), extended);
    let ours = stats("tablename <> 't'");
    db.run("ANALYZE t");
    assert_eq!(ours, stats("tablename <> 't'"));
    assert_eq!(db.stats_estimate("SELECT FROM t WHERE b * 2 = 0"), 400.0);
}

#[test]
fn named_columns_settle_the_counter_unless_a_chosen_one_is_left_out() {
    let cluster = manual();
    let db = cluster.connect();
    let modified = "SELECT n_mod_since_analyze FROM pg_stat_user_tables WHERE relname = 't'";
    db.fill("t", 1000);
    assert_eq!([analyze(&db, "'t', '{a}'"), db.text(modified)], ["a", "0"]);
    use_b(&db);
    db.touch("t", 100);
    assert_eq!([analyze(&db, "'t', '{a}'"), db.text(modified)], ["a", "100"]);
    assert_eq!([analyze(&db, "'t', '{b}'"), db.text(modified)], ["b", "0"]);
}

#[test]
fn predicate_skips_a_table_until_a_query_uses_it() {
    let cluster = eager().set("statkeeper.column_choice", "predicate").start();
    let db = cluster.connect();
    db.fill("t", 1000);
    db.settle();
    assert_eq!(db.text("SELECT rel FROM statkeeper.queue UNION SELECT rel FROM statkeeper.jobs"), "");
    db.run("SELECT FROM t WHERE b = 1");
    db.analysis("t", 1);
    db.run("SELECT FROM t ORDER BY c");
    db.wait_for("SELECT array_agg(attname::text ORDER BY attname) = '{b,c}' FROM pg_stats WHERE tablename = 't'");
}

#[test]
fn a_stale_column_is_analyzed_when_a_query_starts_to_use_it() {
    let cluster = eager().set("statkeeper.cooldown_min", "1h").start();
    let db = cluster.connect();
    db.fill("t", 1000);
    db.analysis("t", 1);
    db.run("SELECT FROM t WHERE a = 1");
    db.wait_for("EXISTS (SELECT FROM statkeeper.column_usage)");
    db.settle();
    assert_eq!(db.analyses("t", "done").len(), 1);

    db.change("UPDATE t SET b = 42, c = 'x'");
    db.queued_as("t", "cooldown");
    db.run("SELECT FROM t WHERE b = 42");
    assert_eq!(db.analysis("t", 2), "newly used column");
    assert_eq!(db.stats_estimate("SELECT FROM t WHERE b = 42"), 1000.0);
    db.queued_as("t", "cooldown");

    assert_eq!(analyze(&db, "'t'"), "a b");
    db.run("SELECT FROM t WHERE c = 'x'");
    assert_eq!(db.analysis("t", 3), "newly used column");
    assert_eq!(db.stats_estimate("SELECT FROM t WHERE c = 'x'"), 1000.0);
}

#[test]
fn a_few_changes_to_a_newly_used_column_take_a_refresh_and_no_analysis() {
    let cluster = eager().set("statkeeper.auto_partial", "on").start();
    let db = cluster.connect();
    db.fill("t", 10_000);
    db.analysis("t", 1);
    db.change("INSERT INTO t SELECT i, 42 FROM generate_series(10001, 10500) i");
    db.wait_until("a refresh of a", || db.stats_q_error("SELECT FROM t WHERE a > 10000") < 1.2);
    db.settle();
    assert_eq!(db.analyses("t", "done"), ["never analyzed"]);

    // That refresh has passed the new rows by for the other columns, so the next goes back for them.
    db.wait_until("a refresh of b", || db.stats_q_error("SELECT FROM t WHERE b = 42") < 1.2);
    assert_eq!(db.analyses("t", "done"), ["never analyzed"]);
}
