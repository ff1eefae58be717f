//! What the view `plans` says, and for how long.

use std::fs;

use super::*;

#[test]
fn each_run_counts_for_its_own_plan_and_a_flip_names_its_cause() {
    let (_cluster, db) = with_tables(quiet().turn_off("statkeeper.trials", "they would add a plan of their own"));
    db.run(&format!("{SHIFT}; DROP INDEX by_shop"));
    let for_shop = |shop: u32| JOIN.replace('7', &shop.to_string());
    (0..3).for_each(|_| db.run(&for_shop(10)));
    db.run("CREATE INDEX by_shop ON orders (shop)");
    // Far more changes of plan than are reported at once.
    db.run(&format!("{};{};{};", for_shop(10), for_shop(7), for_shop(20)).repeat(60));
    db.run("ALTER INDEX customers_pkey RENAME TO by_id");
    assert_eq!(
        db.text(&format!("SELECT runs, calls, p.total_ms > 0, chosen_by, reason FROM {PLANS} ORDER BY first_used_at")),
        "3|183|t|server|NULL\n120|183|t|server|it came with the new index by_shop\n60|183|t|server|NULL"
    );
    let text = db.text(&format!("SELECT plan FROM {PLANS} WHERE runs = 120"));
    let nodes = db.plan(&for_shop(10));
    let without = |line: &str, mark: &str| line.split(mark).next().unwrap().to_owned();
    let explained = nodes.lines().filter(|line| line.contains("(cost=")).map(|line| without(line, "  (cost="));
    assert_eq!(Vec::from_iter(text.lines().map(|line| without(line, "  (rows="))), Vec::from_iter(explained));
}

#[test]
fn history_survives_a_restart_and_a_damaged_file_is_skipped() {
    let (cluster, db) = with_tables(quiet());
    (0..5).for_each(|_| db.run(JOIN));
    db.run(SHIFT);
    db.run(JOIN);
    let all = format!("SELECT p.*, calls, query FROM {PLANS}");
    let before = db.text(&all);
    assert_eq!(db.rows(&all).len(), 2);
    cluster.restart();
    assert_eq!(cluster.connect().text(&all), before);
    cluster.connect().run(&format!("SELECT statkeeper.pin_plan(plan_id) FROM {PLANS} WHERE runs = 5"));

    let file = cluster.data().join("pg_stat/pg_statkeeper_plans.stat");
    let damages: [fn(&mut Vec<u8>); 2] = [|bytes| *bytes.last_mut().unwrap() ^= 1, |bytes| bytes.truncate(40)];
    for (damage, times) in damages.into_iter().zip(1..) {
        cluster.connect().run(JOIN);
        cluster.stop();
        let mut bytes = fs::read(&file).unwrap();
        damage(&mut bytes);
        fs::write(&file, bytes).unwrap();
        cluster.start();
        assert_eq!(cluster.log().matches("ignoring invalid data in file").count(), times);
        assert_eq!(cluster.connect().text(&format!("SELECT pinned, runs FROM {PLANS}")), "t|0");
    }
}

#[test]
fn a_crash_loses_only_the_last_minutes() {
    let (cluster, db) = with_tables(Cluster::builder().set("statkeeper.naptime", "10ms"));
    (0..5).for_each(|_| db.run(JOIN));
    let runs = format!("SELECT sum(runs) FROM {PLANS}");
    assert_eq!(db.text(&runs), "5");
    // A file that was begun before the last run may still land after it. The one after that has them all.
    let file = cluster.data().join("pg_stat/pg_statkeeper_plans.stat");
    for _ in 0..2 {
        _ = fs::remove_file(&file);
        db.wait_until("the history to be written", || {
            !db.text("TABLE statkeeper.statements").is_empty() && file.exists()
        });
    }
    cluster.kill();
    cluster.start();
    assert_eq!(cluster.connect().text(&runs), "5");
}
