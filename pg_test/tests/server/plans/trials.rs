//! A costly statement tries other plans after its own runs, and keeps one that was quicker.

use pg_test::{Cluster, Connection};

use super::pages_in_earnest;

/// The planner takes the index for large, and half of the rows to be in it.
const BACKLOG: &str = "SELECT count(*), min(id) FROM letters WHERE answered IS NULL AND sort < 3";
const LETTERS: &str = "
    CREATE TABLE letters AS SELECT i AS id, i % 5 AS sort, CASE WHEN i % 5 < 3 AND i % 3000 <> 0 THEN 1 END AS answered,
        '' AS subject FROM generate_series(1, 300000) i;
    INSERT INTO letters SELECT 0, 0, NULL, lpad(md5(i::text), 480, '-') FROM generate_series(1, 30000) i;
    CREATE INDEX backlog ON letters (subject) WHERE answered IS NULL AND sort < 3;
    DELETE FROM letters WHERE id = 0";
const KEPT: &str = "SELECT reason FROM statkeeper.plans WHERE in_use AND reason LIKE '%trial%'";

fn letters() -> (Cluster, Connection) {
    let cluster = super::cluster();
    let db = cluster.connect();
    db.change(LETTERS);
    db.change("VACUUM ANALYZE letters");
    assert!(!uses_index(&db, BACKLOG));
    (cluster, db)
}

fn uses_index(db: &Connection, query: &str) -> bool {
    db.plan(query).contains("backlog")
}

/// A busy machine can spoil a trial, which is then repeated.
fn run_until_kept(db: &Connection, query: &str) {
    db.wait_until("a quicker plan is kept", || {
        assert_eq!(db.text(query), "100|3000");
        uses_index(db, query)
    });
}

#[test]
fn a_quicker_plan_is_kept_for_all_connections_and_over_a_restart_until_its_index_goes() {
    let (cluster, db) = letters();
    db.run(&format!("PREPARE cached AS {BACKLOG}"));
    assert!(!uses_index(&db, "EXECUTE cached"));
    run_until_kept(&cluster.connect(), BACKLOG);
    assert!(uses_index(&db, "EXECUTE cached") && pages_in_earnest(&db, BACKLOG) < 1000);
    assert!(
        db.text(KEPT).starts_with("it is a plan without sequential scans, kept after a trial"),
        "{}",
        db.text(KEPT)
    );
    let gain =
        "SELECT saved_ms > 0, compared_runs > 0, trials > 0 FROM statkeeper.statements WHERE query LIKE '%min(id)%'";
    db.wait_until("the gain has paid for the trials", || db.text(BACKLOG) == "100|3000" && db.text(gain) == "t|t|t");
    assert_eq!(db.text("SELECT saved_ms > 0 FROM statkeeper.summary"), "t");
    assert!(!uses_index(&db, &BACKLOG.replace("min", "max")), "it has leaked into another statement");
    cluster.restart();
    let db = cluster.connect();
    assert!(uses_index(&db, BACKLOG));
    db.run("DROP INDEX backlog");
    assert_eq!((db.text(BACKLOG), db.text(KEPT)), ("100|3000".into(), String::new()));
    assert!(!cluster.log().contains("WARNING") && !cluster.log().contains("ERROR"), "{}", cluster.log());
}

#[test]
fn settings_hints_and_pins_come_first_and_explain_starts_no_trial() {
    let (cluster, db) = letters();
    let hinted = format!("/*+ SeqScan(letters) */ {BACKLOG}");
    let settings = ["statkeeper.trials = off", "statkeeper.planner = off", "enable_mergejoin = off"];
    let statements = settings.map(|setting| format!("SET LOCAL {setting}; {BACKLOG}"));
    for statement in statements.into_iter().chain([hinted.clone(), format!("EXPLAIN ANALYZE {BACKLOG}")]) {
        (0..4).for_each(|_| db.run(&statement));
        assert_eq!(db.text(KEPT), "", "{statement}");
    }
    run_until_kept(&db, BACKLOG);
    for setting in settings {
        db.run(&format!("SET {setting}"));
        assert!(!uses_index(&db, BACKLOG) && pages_in_earnest(&db, BACKLOG) > 1000, "{setting}");
        db.run("RESET ALL");
    }
    assert!(!uses_index(&db, &hinted));
    cluster.set("statkeeper.observe_only", "on");
    db.wait_until("it only observes", || !uses_index(&db, BACKLOG));
    cluster.set("statkeeper.observe_only", "off");
    db.wait_until("it acts again", || uses_index(&db, BACKLOG));
    db.run("SELECT statkeeper.pin_plan(plan_id) FROM statkeeper.plans WHERE plan LIKE '%Seq Scan on letters%'");
    assert!((0..4).all(|_| pages_in_earnest(&db, BACKLOG) > 1000));
}

#[test]
fn a_statement_below_min_duration_tries_nothing_new() {
    let (_cluster, db) = letters();
    db.run("SET statkeeper.min_duration = '1h'");
    (0..20).for_each(|_| db.run(BACKLOG));
    assert_eq!(db.text("SELECT calls, trials FROM statkeeper.statements WHERE query LIKE '%min(id)%'"), "20|0");
}

#[test]
fn a_standby_tries_and_keeps_its_own() {
    let (cluster, db) = letters();
    let standby = cluster.standby();
    run_until_kept(&standby.connect(), BACKLOG);
    assert!(!uses_index(&db, BACKLOG));
}

#[test]
fn a_plan_serves_other_values_once_it_has_won_with_several() {
    let (_cluster, db) = letters();
    let (after, mut asked) = (|id: i32| format!("{BACKLOG} AND id > -{id}"), 0);
    run_until_kept(&db, &after(1));
    assert!(!uses_index(&db, &after(2)) && db.text(KEPT).ends_with("for some values"));
    db.wait_until("new values have the plan at once", || {
        asked += 1;
        db.run(&after(1 + asked));
        uses_index(&db, &after(99_999))
    });
    assert!(asked >= 2);
}

#[test]
fn a_kept_plan_goes_when_the_data_turns_against_it() {
    let (cluster, db) = letters();
    run_until_kept(&db, BACKLOG);
    // Nearly all rows are in the index now, in an order of their own.
    db.change("UPDATE letters SET answered = NULL, sort = 0, subject = md5(id::text)");
    db.change("VACUUM FULL letters");
    db.change("ANALYZE letters");
    db.wait_until("the plan is let go", || {
        assert_eq!(db.text(BACKLOG), "300000|1");
        !uses_index(&db, BACKLOG)
    });
    assert_eq!(cluster.log().matches("which proved slower").count(), 1);
}

#[test]
fn a_tenant_that_only_a_setting_names_keeps_its_own_plan_also_in_a_prepared_statement() {
    let (_cluster, db) = letters();
    db.change(
        "CREATE ROLE app; GRANT SELECT ON letters TO app; ALTER TABLE letters ENABLE ROW LEVEL SECURITY;
         CREATE POLICY own ON letters USING (subject <> current_setting('app.tenant'))",
    );
    db.run(&format!("SET ROLE app; SET app.tenant = 'one'; PREPARE cached AS {BACKLOG}"));
    run_until_kept(&db, BACKLOG);
    assert!(pages_in_earnest(&db, "EXECUTE cached") < 1000);
    db.run("SET app.tenant = 'two'");
    assert!(!uses_index(&db, BACKLOG) && pages_in_earnest(&db, "EXECUTE cached") > 1000);
}

#[test]
fn the_usual_plan_stands_by_for_one_that_could_fail() {
    let cluster = super::cluster();
    let db = cluster.connect();
    db.change(
        "CREATE TABLE parts AS SELECT i AS id, 1 AS share, repeat('x', 300) AS note FROM generate_series(1, 20000) i;
         CREATE INDEX ON parts (id); ANALYZE parts",
    );
    // The list is taken for a few rows, so each is looked up, and no other part is read.
    let query = "SELECT count(*) FROM generate_series(1, 200000) i JOIN parts ON id = 1 + i * 7919 % 20000
                 WHERE i % 1 = 0 AND i + 0 = i AND 100 / share > 0";
    db.wait_until("a plan is kept", || {
        assert_eq!(db.text(query), "200000");
        !db.text(KEPT).is_empty()
    });
    assert!(db.plan(query).contains("Hash Join") && pages_in_earnest(&db, query) < 50_000);
    db.run("INSERT INTO parts VALUES (0, 0)");
    (0..3).for_each(|_| assert_eq!(db.text(query), "200000"));
    assert_eq!(db.text(KEPT), "");
    assert!(!cluster.log().contains("division"), "{}", cluster.log());
}

#[test]
fn a_query_on_the_catalogs_gets_a_better_plan() {
    let cluster = super::cluster();
    let db = cluster.connect();
    db.run("CREATE SCHEMA shop; CREATE TABLE shop.t0 (id int PRIMARY KEY)");
    for n in 1..120 {
        db.run(&format!(
            "CREATE TABLE shop.t{n} (id int PRIMARY KEY, code int UNIQUE, up int REFERENCES shop.t{})",
            n - 1
        ));
    }
    let keys = "SELECT count(*) FROM information_schema.table_constraints c
                JOIN information_schema.key_column_usage k USING (constraint_schema, constraint_name)
                JOIN information_schema.constraint_column_usage u USING (constraint_schema, constraint_name)
                WHERE c.table_schema = 'shop' AND c.constraint_type = 'FOREIGN KEY'";
    db.wait_until("a plan is kept", || {
        assert_eq!(db.text(keys), "119");
        db.one(
            "SELECT EXISTS (SELECT FROM statkeeper.plans JOIN statkeeper.statements ON id = statement_id
                WHERE query LIKE '%key_column_usage%' AND chosen_by = 'pg_statkeeper')",
        )
    });
}

#[test]
fn a_trial_waits_for_no_lock() {
    let (cluster, db) = letters();
    db.run(&format!("PREPARE cached AS {BACKLOG}; EXECUTE cached"));
    let admin = cluster.connect();
    admin.run("BEGIN; REINDEX INDEX backlog");
    db.run("SET lock_timeout = '20s'");
    (0..6).for_each(|_| assert_eq!(db.text("EXECUTE cached"), "100|3000"));
    admin.run("COMMIT");
    run_until_kept(&db, "EXECUTE cached");
}

#[test]
fn a_kept_plan_is_for_one_role_and_goes_where_no_trial_can_run() {
    let (_cluster, db) = letters();
    run_until_kept(&db, BACKLOG);
    db.run(&format!("CREATE ROLE ann; GRANT SELECT ON letters TO ann; PREPARE cached AS {BACKLOG}"));
    assert!(uses_index(&db, "EXECUTE cached"));
    db.run("SET ROLE ann");
    assert!(!uses_index(&db, "EXECUTE cached"));
    db.run("RESET ROLE");
    db.change("UPDATE letters SET answered = NULL, sort = 0, subject = md5(id::text)");
    db.change("ANALYZE letters");
    db.run("SET default_transaction_isolation = serializable");
    db.wait_until("the plan is let go", || db.text(BACKLOG) == "300000|1" && db.text(KEPT).is_empty());
}

#[test]
fn a_guess_after_a_timeout_is_made_once() {
    let (_cluster, db) = letters();
    let pairs = "SELECT count(*) FROM letters a JOIN letters b ON a.id < b.id";
    db.run("SET statement_timeout = '2s'; SET jit = off");
    let scans = || {
        db.error(pairs);
        db.change("SELECT");
        db.one::<i64>("SELECT seq_scan FROM pg_stat_user_tables WHERE relname = 'letters'")
    };
    let counts = [(); 4].map(|()| scans());
    assert_eq!(counts[3] - counts[2], 2, "{counts:?}");
}

#[test]
fn a_parallel_plan_is_charged_with_its_workers_time() {
    let (_cluster, db) = letters();
    db.run(
        "SET parallel_leader_participation = off; SET min_parallel_table_scan_size = 0; SET statkeeper.trials = off",
    );
    let query = "SELECT max(md5(id::text)) FROM letters";
    let [serial, parallel] = [0, 2].map(|workers| {
        db.run(&format!("SET max_parallel_workers_per_gather = {workers}"));
        db.run(query);
        db.one::<f64>("SELECT cpu_ms_with::float8 FROM statkeeper.statements WHERE query LIKE 'SELECT max(md5%'")
    });
    assert!(db.plan(query).contains("Gather"));
    // The same work, of which the leader does next to none.
    assert!(parallel > serial / 4.0, "{parallel} against {serial}");
}
