//! `health` and `why`.

use super::{Scheduled, Trap, eager};

#[test]
fn health_lists_the_worst_table_first() {
    let cluster = eager().without_workers().start();
    let db = cluster.connect();
    for table in ["fresh", "worn"] {
        db.fill(table, 1000);
    }
    db.run("CREATE TABLE p (LIKE worn) PARTITION BY RANGE (a); ALTER TABLE p ATTACH PARTITION worn DEFAULT");
    db.run("SELECT statkeeper.analyze_table(rel) FROM statkeeper.health");
    db.touch("worn", 300);
    db.fill("never", 10);
    assert_eq!(
        db.text("SELECT rel, health, n_rows, modified, last_full IS NULL FROM statkeeper.health"),
        "never|0|NULL|10|t\nworn|70|1000|300|f\np|70|1000|300|f\nfresh|100|1000|0|f"
    );
}

#[test]
fn why_says_what_comes_next_and_what_holds_it() {
    let cluster = eager().set("statkeeper.cooldown_min", "1h").set("statkeeper.enabled", "off").start();
    let db = cluster.connect();
    let says = |text: &str| {
        let why = db.text("SELECT statkeeper.why('t')");
        assert!(why.contains(text), "\"{text}\" is missing from:\n{why}");
    };
    db.run("CREATE TABLE t (a int PRIMARY KEY, b int, c text)");
    says("public.t has never been analyzed");
    db.change("INSERT INTO t SELECT i, i, i FROM generate_series(1, 1000) i");
    cluster.set("statkeeper.enabled", "on");
    db.analysis("t", 1);
    says("Watched columns (adaptive): a.");
    says("full (never analyzed), done");
    says("a full analysis after 151 more changes");
    db.touch("t", 200);
    says("200 rows have changed (20.0%)");
    db.queued_as("t", "cooldown");
    says("in 60 min, when its cooldown ends");
    db.trap("t", Trap::Fail);
    db.queued_as("t", "back-off");
    says("failed: the trap sprang");
    says("after the back-off");
    cluster.set("statkeeper.enabled", "off");
    says("statkeeper.enabled is off");
    db.run("SELECT statkeeper.set_options('t', auto => false)");
    says("SELECT statkeeper.set_options('public.t', auto => true);");
    db.run("SELECT statkeeper.lock_stats('t')");
    says("SELECT statkeeper.unlock_stats('public.t');");
}

#[test]
fn why_names_an_exclusive_lock_and_does_not_wait_for_it() {
    let cluster = eager().start();
    let (db, holder) = (cluster.connect(), cluster.connect());
    db.fill("t", 10);
    holder.run("BEGIN; LOCK t");
    db.run("SET lock_timeout = '1s'");
    assert!(db.text("SELECT statkeeper.why('t')").contains("exclusive lock"));
}
