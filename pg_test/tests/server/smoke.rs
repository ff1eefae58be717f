//! The whole path once: preload, create, and statistics appear unasked.

use pg_test::Cluster;

#[test]
fn a_new_table_gets_statistics_with_no_manual_step() {
    let cluster = Cluster::with_extension();
    let db = cluster.connect();
    db.change("CREATE TABLE t AS SELECT i, i % 4 AS quarter FROM generate_series(1, 10000) i");
    db.wait_for("EXISTS (SELECT FROM statkeeper.jobs WHERE rel = 't'::regclass AND state = 'done')");
    assert!(db.stats_q_error("SELECT FROM t WHERE quarter = 1") < 1.1);
}
