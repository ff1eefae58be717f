//! Tables that the server treats differently: one whose owner lacks privileges, and one without a file.

use pg_test::{Cluster, SqlState};

#[test]
fn a_table_is_analyzed_though_its_owner_has_given_up_all_privileges() {
    let cluster = Cluster::with_extension();
    let db = cluster.connect();
    db.change(
        "CREATE ROLE keeper;
         CREATE TABLE t AS SELECT generate_series(1, 1000) i;
         ALTER TABLE t OWNER TO keeper;
         REVOKE ALL ON t FROM keeper",
    );
    db.wait_for("EXISTS (SELECT FROM statkeeper.jobs WHERE rel = 't'::regclass AND state = 'done')");
    assert_eq!(db.text("SELECT n_distinct FROM pg_stats WHERE tablename = 't'"), "-1");

    // From 17 the owner's own ANALYZE needs the privilege.
    db.run("SET ROLE keeper; ANALYZE t");
    let refused = db.notices().iter().any(|notice| notice.message().contains("permission denied"));
    let code = db.try_run("SELECT statkeeper.analyze_table('t')").err().and_then(|error| error.code().cloned());
    assert_eq!(code, refused.then_some(SqlState::INSUFFICIENT_PRIVILEGE));
}

#[test]
fn a_standby_describes_an_unlogged_table() {
    let primary = Cluster::builder().set("statkeeper.enabled", "off").start();
    primary
        .connect()
        .run("CREATE UNLOGGED TABLE t AS SELECT generate_series(1, 1000) i; CREATE INDEX ON t (i); ANALYZE t");
    primary.connect().run("SELECT statkeeper.lock_stats('t')");
    let standby = primary.standby();
    let db = standby.connect();
    assert!(db.one::<bool>("SELECT locked FROM statkeeper.table_stats WHERE rel = 't'::regclass"));
    assert!(!db.rows("SELECT statkeeper.why('t')").is_empty());
    assert_eq!(db.text("SELECT statkeeper.export_stats('t') #>> '{columns, 0, name}'"), "i");
}
