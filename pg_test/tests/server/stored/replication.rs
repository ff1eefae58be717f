//! A publication FOR ALL TABLES, which carries the extension's tables too.

use super::*;

#[test]
fn replication_goes_on_and_the_subscriber_keeps_its_own_statistics() {
    let (publisher, db) = with_table(watched().set("wal_level", "logical"));
    let expected = ["publication \"everything\" includes the tables of extension \"pg_statkeeper\""];
    db.run("ALTER TABLE t ADD PRIMARY KEY (i); CREATE PUBLICATION one FOR TABLE t; CREATE PUBLICATION everything FOR ALL TABLES");
    assert_eq!(warnings(&db), expected);
    db.run("DROP EXTENSION pg_statkeeper; CREATE EXTENSION pg_statkeeper");
    assert_eq!(warnings(&db), expected);
    db.run("UPDATE table_stats SET n_rows = 5");

    // A table gets the same OID on both sides, so that a row which got through would take effect or collide.
    let (_subscriber, copy) =
        with_table(watched().set("wal_retrieve_retry_interval", "20ms").set("max_logical_replication_workers", "6"));
    assert_eq!(copy.text("SELECT 't'::regclass::oid"), db.text("SELECT 't'::regclass::oid"));
    copy.run("DELETE FROM t; ALTER TABLE t ADD PRIMARY KEY (i); UPDATE table_stats SET n_rows = 7");
    copy.run(&format!("CREATE SUBSCRIPTION s CONNECTION '{}' PUBLICATION everything", publisher.conninfo()));
    copy.wait_for("SELECT bool_and(srsubstate IN ('r', 's')) FROM pg_subscription_rel");
    db.run(
        "UPDATE table_stats SET n_rows = 6; DELETE FROM table_stats; ANALYZE t; INSERT INTO t VALUES (0, 0, 'last')",
    );
    copy.wait_for("SELECT count(*) = 10001 FROM t");
    assert_eq!(
        (copy.text("SELECT n_rows, locked FROM table_stats"), sources(&copy, "t")),
        ("7|t".into(), "core edit".into())
    );

    copy.run("SET session_replication_role = replica; SELECT unlock_stats('t')");
    assert!(!is_locked(&copy, "t"), "only a subscription's rows are discarded");
    let keyless = "SELECT relname FROM pg_class c WHERE relnamespace = 'statkeeper'::regnamespace AND relkind = 'r'
                   AND NOT EXISTS (SELECT FROM pg_index WHERE indrelid = c.oid AND indisprimary)";
    assert_eq!(db.text(keyless), "", "a published table without a primary key cannot be updated");
}

#[test]
fn roles_that_read_and_write_all_data_can_replicate() {
    let (publisher, db) = with_table(watched().set("wal_level", "logical"));
    db.run(
        "CREATE PUBLICATION everything FOR ALL TABLES; UPDATE table_stats SET n_rows = 5;
         CREATE ROLE sender LOGIN REPLICATION IN ROLE pg_read_all_data; ALTER ROLE sender SET row_security = off",
    );
    let (_subscriber, copy) =
        with_table(watched().set("wal_retrieve_retry_interval", "20ms").set("max_logical_replication_workers", "6"));
    let is_15 = copy.one("SELECT current_setting('server_version_num')::int < 160000");
    let options = if is_15 { "" } else { ", run_as_owner, password_required = false" };
    copy.run("DELETE FROM t; CREATE ROLE receiver LOGIN SUPERUSER IN ROLE pg_write_all_data; SET ROLE receiver");
    copy.run(&format!(
        "CREATE SUBSCRIPTION s CONNECTION '{} user=sender' PUBLICATION everything WITH (enabled = false{options})",
        publisher.conninfo()
    ));
    copy.run("RESET ROLE; ALTER ROLE receiver NOSUPERUSER; ALTER SUBSCRIPTION s ENABLE");
    copy.wait_for("SELECT bool_and(srsubstate IN ('r', 's')) FROM pg_subscription_rel");
    assert_eq!((copy.text("SELECT count(*) FROM t"), is_locked(&copy, "t")), ("10000".into(), false));
}
