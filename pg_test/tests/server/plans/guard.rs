//! Trials take back a plan that truer statistics made slower, and no other.

use pg_test::{Cluster, Connection};

use super::pages_in_earnest as pages;

const OPEN: &str = "SELECT * FROM orders WHERE state = 'open' ORDER BY id LIMIT 3";
const STATE: &str = "SELECT state FROM statkeeper.take_backs";

/// The newest rows are open, and of shop 77. Their statistics will come with [`refresh`].
fn orders() -> (Cluster, Connection) {
    let off = ["enabled", "feedback"]
        .iter()
        .fold(Cluster::builder(), |it, name| it.set(&format!("statkeeper.{name}"), "off"));
    let cluster = off
        .without_autovacuum("an analysis would bring the slow plan before its time")
        .without_samples("a sample would bring the slow plan before its time")
        .turn_off("statkeeper.early_stop", "it would avoid the slow plan that must be taken back")
        .set("max_parallel_workers_per_gather", "0")
        .start();
    let db = cluster.connect();
    db.change(
        "CREATE TABLE orders AS SELECT i AS id, CASE WHEN i % 2 = 0 THEN 0 ELSE i % 4001 END AS shop, 'done' AS state
         FROM generate_series(1, 400000) i;
         ALTER TABLE orders ADD PRIMARY KEY (id); CREATE INDEX ON orders (state); CREATE INDEX ON orders (shop)",
    );
    db.run("ANALYZE orders; SELECT statkeeper.set_options('orders', full_ratio => 10, column_choice => 'all')");
    db.wait_for("SELECT last_full IS NOT NULL FROM statkeeper._tables WHERE relid = 'orders'::regclass");
    // A sample of the indexes writes to the catalogs, so it is got over with.
    cluster.set("statkeeper.enabled", "on");
    db.wait_for("EXISTS (SELECT FROM statkeeper.jobs WHERE kind = 'index') AND NOT EXISTS (TABLE statkeeper.queue)");
    cluster.set("statkeeper.enabled", "off");
    db.change("INSERT INTO orders SELECT 400000 + i, 7777, 'open' FROM generate_series(1, 1500) i");
    (cluster, db)
}

fn refresh(cluster: &Cluster, db: &Connection) {
    cluster.set("statkeeper.enabled", "on");
    db.wait_until("the plan to walk the primary key", || db.plan(OPEN).contains("orders_pkey"));
}

/// By the third run. The second is quick too if the first was watched, as on a machine where no run counts as quick.
#[track_caller]
fn assert_mended<const RUNS: usize>(pages: [i64; RUNS]) {
    assert!(pages[0] > 1000 && pages[2..].iter().all(|pages| *pages <= 1000), "{pages:?}");
}

#[test]
fn a_regression_is_taken_back_for_the_third_run() {
    let (cluster, db) = orders();
    db.run(&format!("PREPARE cached AS {OPEN}"));
    (0..4).for_each(|_| db.run(OPEN));
    assert!(pages(&db, OPEN) < 100);
    refresh(&cluster, &db);
    let other = cluster.connect();
    let runs = [(&db, OPEN), (&db, "EXECUTE cached"), (&other, OPEN), (&db, "EXECUTE cached"), (&db, OPEN)];
    assert_mended(runs.map(|(db, statement)| pages(db, statement)));
    assert_eq!(
        db.text(
            "SELECT kind, state, query, times, pages_slow > 20 * greatest(pages_before, pages_after),
                    cpu_ms_slow > 2 * greatest(cpu_ms_before, cpu_ms_after) FROM statkeeper.take_backs"
        ),
        "regression|taken back|SELECT * FROM orders WHERE state = ? ORDER BY id LIMIT ?|1|t|t"
    );
    assert!(crate::monitoring::prometheus::firing(&db).contains(&"StatkeeperPlanTakenBack".into()));
    assert_eq!(cluster.log().matches("which proved slower").count(), 1);
    // Other statements keep the statistics, also after an error in planning this one.
    db.error(&OPEN.replace("LIMIT 3", "LIMIT 99999999999999999999"));
    assert!(db.estimate("SELECT FROM orders WHERE state = 'open'") > 1000.0);
    other.run("SET statkeeper.plan_guard = off");
    assert!(other.plan(OPEN).contains("orders_pkey"));
    db.run("SELECT statkeeper.clear_take_back(id) FROM statkeeper.take_backs");
    assert!(db.text(STATE).is_empty() && db.plan("EXECUTE cached").contains("orders_pkey"));
}

#[test]
fn a_statement_below_min_duration_has_a_slower_plan_taken_back_too() {
    let analysis = "SELECT statkeeper.analyze_table('orders')";
    for (statement, change) in [(OPEN, ""), (OPEN, analysis), ("EXECUTE cached", analysis)] {
        let (cluster, db) = orders();
        db.run(&format!("SET statkeeper.min_duration = '1h'; PREPARE cached AS {OPEN}"));
        (0..300).for_each(|_| db.run(statement));
        db.run(change);
        refresh(&cluster, &db);
        assert_mended([(); 6].map(|()| pages(&db, statement)));
        assert_eq!(db.text(STATE), "taken back");
    }
}

#[test]
fn a_quick_statement_that_knows_the_slower_plan_from_other_values_is_checked_in_time() {
    let (cluster, db) = orders();
    db.run("SET statkeeper.min_duration = '1h'");
    (0..150).for_each(|_| db.run(&format!("{OPEN}; {}", OPEN.replace("open", "done"))));
    refresh(&cluster, &db);
    assert!(pages(&db, OPEN) > 1000);
    db.run(&format!(
        "DO $$ BEGIN FOR i IN 1..1400 LOOP EXECUTE $q${}$q$; END LOOP; END $$",
        OPEN.replace("open", "done")
    ));
    db.wait_until("the plan is taken back", || pages(&db, OPEN) < 1000);
    assert_eq!(db.text(STATE), "taken back");
}

#[test]
fn statistics_that_reach_the_catalogs_are_no_way_out() {
    let (cluster, db) = orders();
    (0..4).for_each(|_| db.run(OPEN));
    refresh(&cluster, &db);
    assert_mended([(); 4].map(|()| pages(&db, OPEN)));
    db.run("SELECT statkeeper.analyze_table('orders')");
    assert_mended([(); 5].map(|()| pages(&db, OPEN)));
    assert_eq!(db.text("SELECT state, times FROM statkeeper.take_backs"), "taken back|2");
    db.run("DROP INDEX orders_state_idx");
    assert_eq!(db.rows(OPEN).len(), 3);
}

#[test]
fn runs_that_fail_count_and_new_data_gets_a_new_try() {
    let (cluster, db) = orders();
    let dividing = |by: i32| OPEN.replace('*', &format!("1 / (id * {by})"));
    (0..4).for_each(|_| db.run(&dividing(1)));
    refresh(&cluster, &db);
    (0..2).for_each(|_| assert_eq!(db.error(&dividing(0)).message(), "division by zero"));
    assert_eq!(db.text(STATE), "on trial");
    (0..2).for_each(|_| db.run(&dividing(1)));
    assert_eq!(db.text(STATE), "taken back");
    db.run("INSERT INTO orders SELECT 500000 + i, 1, 'done' FROM generate_series(1, 120000) i");
    db.run(&dividing(1));
    assert_eq!(db.text(STATE), "tried again");
}

#[test]
fn skewed_values_are_no_regression() {
    let (cluster, db) = orders();
    let total = |shop: u32| format!("SELECT sum(id) FROM orders WHERE shop = {shop}");
    (1..20).for_each(|shop| db.run(&total(shop)));
    refresh(&cluster, &db);
    for round in 0..10 {
        [0, 0, 0, 7777, 7777, round + 1, round + 50].into_iter().for_each(|shop| db.run(&total(shop)));
    }
    assert_eq!(db.text(STATE), "");
}

#[test]
fn a_write_goes_back_to_its_earlier_plan() {
    let (cluster, db) = orders();
    db.run("CREATE TABLE picked (LIKE orders)");
    let pick = format!("INSERT INTO picked {OPEN}");
    (0..4).for_each(|_| db.run(&pick));
    refresh(&cluster, &db);
    assert_mended([(); 5].map(|()| pages(&db, &pick)));
    assert_eq!((db.text(STATE), db.text("SELECT count(*) FROM picked")), ("taken back".into(), "27".into()));
}

/// A write that reads the whole table for each of its rows, and fails at the hundredth.
fn failing_write() -> (Cluster, Connection, fn(u32) -> String) {
    let (cluster, db) = orders();
    db.run("CREATE TABLE picked (LIKE orders, CHECK (shop < 100))");
    refresh(&cluster, &db);
    let pick = |last: u32| {
        format!(
            "INSERT INTO picked SELECT id, n, state FROM generate_series(1, {last}) n,
             LATERAL (SELECT * FROM orders WHERE state = 'open' AND shop <> n ORDER BY id LIMIT 1) first"
        )
    };
    (cluster, db, pick)
}

#[test]
fn a_write_that_fails_late_under_our_plan_gets_the_servers_which_it_has_never_had() {
    let (_cluster, db, pick) = failing_write();
    assert!(db.error(&pick(100)).message().contains("violates check constraint"));
    assert!(pages(&db, &pick(99)) < 99 * 100);
    assert_eq!((db.text(STATE), db.text("SELECT count(*) FROM picked")), ("taken back".into(), "99".into()));
}

#[test]
fn a_write_keeps_a_plan_that_has_finished_before() {
    let (_cluster, db, pick) = failing_write();
    db.run(&pick(2));
    assert!(db.error(&pick(100)).message().contains("violates check constraint"));
    assert_eq!(db.text(STATE), "");
}

#[test]
fn one_slow_run_of_a_write_does_not_bring_back_a_plan_that_is_slower_on_the_whole() {
    let (cluster, db) = orders();
    db.run(
        "CREATE TABLE picked (LIKE orders); SET audit.rounds = 0;
         CREATE FUNCTION audit() RETURNS trigger LANGUAGE plpgsql AS $$
         BEGIN
             PERFORM md5(repeat('x', 1000000 + n)) FROM generate_series(1, current_setting('audit.rounds')::int) n;
             RETURN new;
         END $$;
         CREATE TRIGGER audit BEFORE INSERT ON picked FOR EACH ROW EXECUTE FUNCTION audit()",
    );
    refresh(&cluster, &db);
    let pick = format!("INSERT INTO picked {OPEN}");
    (0..2).for_each(|_| db.run(&pick));
    db.run("CREATE INDEX ON orders (state, id)");
    assert!([(); 3].map(|()| pages(&db, &pick)).iter().all(|pages| *pages < 1000));
    db.run("SET audit.rounds = 400");
    db.run(&pick);
    assert_eq!(db.text(STATE), "");
    db.wait_until("several slow runs bring it back", || {
        db.run(&pick);
        !db.text(STATE).is_empty()
    });
}
