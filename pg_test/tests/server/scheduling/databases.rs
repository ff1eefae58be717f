//! Serving every database, and none where the extension cannot work.

use pg_test::{Cluster, SqlState};

use super::{Scheduled, Trap, eager};

#[test]
fn more_databases_than_workers_are_all_served() {
    let cluster = eager().set("statkeeper.max_workers", "1").start();
    let databases = ["one", "two", "three"].map(|name| cluster.create_database(name));
    databases.iter().for_each(|db| db.fill("t", 100));
    for db in &databases {
        db.analysis("t", 1);
    }
}

#[test]
fn a_job_does_not_keep_its_database_from_being_copied_or_dropped() {
    let cluster = eager().start();
    let (admin, db) = (cluster.connect(), cluster.create_database("busy"));
    db.trapped("t", Trap::Hang);
    db.running("t");
    drop(db);
    admin.run("CREATE DATABASE copy TEMPLATE busy");
    cluster.connect_to("copy").running("t");
    admin.run("DROP DATABASE copy");
    cluster.connect_to("busy").running("t");
    admin.run("ALTER DATABASE busy RENAME TO renamed");
    admin.run("DROP DATABASE renamed");
    admin.wait_for("SELECT jobs_queued + jobs_running = 0 FROM statkeeper.status");
}

#[test]
fn an_ordinary_owner_can_force_a_drop_past_an_idle_or_a_stubborn_worker() {
    let cluster = eager().start();
    cluster.connect().run("CREATE ROLE owner LOGIN; CREATE ROLE stranger LOGIN");
    let [owner, stranger] = ["owner", "stranger"].map(|role| cluster.connect_as(role, "postgres"));
    for trap in [Trap::Pass, Trap::Stubborn] {
        let db = cluster.create_database("scratch");
        db.run("ALTER DATABASE scratch OWNER TO owner");
        db.trapped("t", trap);
        if matches!(trap, Trap::Pass) {
            _ = db.analysis("t", 1)
        } else {
            db.running("t")
        }
        let pid = db.backend().0;
        drop(db);
        owner.wait_for(&format!("NOT EXISTS (SELECT FROM pg_stat_activity WHERE pid = {pid})"));
        let _own_connection = cluster.connect_as("owner", "scratch");
        assert_eq!(stranger.error("DROP DATABASE scratch WITH (FORCE)").code(), &SqlState::INSUFFICIENT_PRIVILEGE);
        owner.run("DROP DATABASE scratch WITH (FORCE)");
    }
    owner.run("DROP DATABASE IF EXISTS scratch WITH (FORCE)");
}

#[test]
fn a_databases_own_settings_do_not_stop_the_worker() {
    let cluster = eager().start();
    let db = cluster.create_database("odd");
    db.run(
        "CREATE ROLE nobody;
         ALTER DATABASE odd SET default_transaction_read_only = on;
         ALTER DATABASE odd SET default_transaction_isolation = serializable;
         ALTER DATABASE odd SET statement_timeout = 1;
         ALTER DATABASE odd SET role = nobody",
    );
    db.run("SELECT pg_terminate_backend(pid, 60000) FROM pg_stat_activity WHERE backend_type = 'pg_statkeeper worker'");
    db.fill("t", 20_000);
    db.analysis("t", 1);
}

#[test]
fn without_preloading_there_is_one_clear_error() {
    let cluster = Cluster::builder().without_preload().start();
    let db = cluster.connect();
    db.run("CREATE EXTENSION pg_statkeeper; CREATE TABLE t (a int)");
    for query in ["SELECT statkeeper.analyze_table('t')", "SELECT statkeeper.why('t')", "TABLE statkeeper.status"] {
        let error = db.error(query);
        assert_eq!(error.code(), &SqlState::OBJECT_NOT_IN_PREREQUISITE_STATE);
        assert!(error.hint().unwrap().contains("shared_preload_libraries"), "{error:?}");
    }
    db.run("DROP EXTENSION pg_statkeeper");
}
