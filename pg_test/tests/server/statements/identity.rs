//! Which runs count as one statement, and under which text.

use pg_test::{Cluster, Connection};

use super::start;

const WHERE: &str = "FROM pairs WHERE a = 7 AND b = 7";

fn listed(db: &Connection) -> Vec<String> {
    db.column(r#"SELECT query || ': ' || calls FROM statkeeper.statements ORDER BY query COLLATE "C""#)
}

#[test]
fn constants_parameters_layout_and_the_lengths_of_lists_do_not_count() {
    let (_cluster, db) = start(Cluster::builder().without_workers());
    db.run(&format!("SELECT id /* secret */ {WHERE}  AND id NOT IN (1, 2) AND c IN ('7', $x$it's$x$) AND true"));
    for (ids, names) in [("1", "'7'"), ("1, 2, 5000000000", "'7', E'\\'', 'z'")] {
        db.run(&format!("select ID from public.pairs p where 1*0+a=7 and b=7 -- another\n and id not in ({ids})"));
        db.run(&format!("select ID {WHERE} and id not in ({ids}) and c in ({names}) and true"));
    }
    db.run(&format!(
        "PREPARE p(int, int, text) AS SELECT id {WHERE} AND id NOT IN ($1, $2) AND c IN ($3, '7') AND true"
    ));
    db.run("EXECUTE p(1, 2, 'x')");
    assert_eq!(
        listed(&db),
        [
            "SELECT id FROM pairs WHERE a = ? AND b = ? AND id NOT IN (?) AND c IN (?) AND ?: 4",
            "select ID from public.pairs p where ?*?+a=? and b=? and id not in (?): 2"
        ]
    );
}

#[test]
fn whatever_can_change_the_plan_counts() {
    let (_cluster, db) = start(Cluster::builder().without_workers());
    let endings = [
        "ORDER BY 1",
        "ORDER BY 2",
        "ORDER BY 2 DESC",
        "ORDER BY 2, 1",
        "GROUP BY 1, 2",
        "GROUP BY ROLLUP (id, c)",
        "FOR SHARE",
        "FOR UPDATE",
        "FOR UPDATE SKIP LOCKED",
        "AND c IS NOT NULL",
        "AND id > a",
        "AND id >= a",
        "AND lower(c) = c",
        "AND upper(c) = c",
        "AND (a = b) IS TRUE",
        "UNION TABLE empty",
        "UNION ALL TABLE empty",
    ];
    db.run("CREATE TABLE empty AS SELECT id, c FROM pairs LIMIT 0");
    endings.iter().for_each(|ending| db.run(&format!("SELECT id, c {WHERE} {ending}")));
    let mut expected = endings.map(|ending| format!("SELECT id, c FROM pairs WHERE a = ? AND b = ? {ending}: 1"));
    let mut listed = listed(&db);
    assert!(listed.remove(0).starts_with("CREATE TABLE empty"));
    expected.sort();
    listed.sort();
    assert_eq!(listed, expected);
}

#[test]
fn a_number_is_shown_only_where_it_names_a_column() {
    let (_cluster, db) = start(Cluster::builder().without_workers());
    db.run(&format!("SELECT a, 1 {WHERE} GROUP BY 1 UNION ALL SELECT a, 4111 {WHERE} ORDER BY 2 DESC, 1 LIMIT 5"));
    db.run(&format!("SELECT a {WHERE} ORDER BY 4111 IN (a, b), 4111 + a"));
    let listed = listed(&db).concat();
    assert!(
        listed.contains("GROUP BY 1 UNION") && listed.contains("BY 2 DESC, 1 LIMIT ?") && !listed.contains("4111"),
        "{listed}"
    );
}

#[test]
fn each_statement_is_filed_under_its_own_text() {
    let (_cluster, db) = start(Cluster::builder().without_workers());
    db.run(&format!("CREATE FUNCTION f() RETURNS bigint LANGUAGE sql BEGIN ATOMIC SELECT count(id) {WHERE}; END"));
    db.run("SELECT f()");
    db.run(&format!("BEGIN; DECLARE c CURSOR WITH HOLD FOR SELECT a {WHERE}; FETCH 500 c; FETCH ALL c; COMMIT"));
    db.run(&format!("CREATE ROLE z PASSWORD 'p;'; CREATE TABLE w AS SELECT b {WHERE}; DROP ROLE z"));
    db.run(&format!("SELECT 1; EXPLAIN (ANALYZE) SELECT c {WHERE}"));
    let listed = listed(&db);
    assert_eq!(
        listed[..3],
        [
            "CREATE TABLE w AS SELECT b FROM pairs WHERE a = ? AND b = ?: 1",
            "SELECT a FROM pairs WHERE a = ? AND b = ?: 1",
            "SELECT c FROM pairs WHERE a = ? AND b = ?: 1"
        ]
    );
    assert!(listed.len() == 4 && listed[3].starts_with("SELECT count(") && !listed[3].contains('7'), "{listed:?}");
}

#[test]
fn a_statement_joins_to_all_its_rows_in_pg_stat_statements() {
    let libraries = "pg_stat_statements, pg_statkeeper";
    let (cluster, db) = start(Cluster::builder().without_workers().set("shared_preload_libraries", libraries));
    db.run("CREATE EXTENSION pg_stat_statements");
    for lengths in [1..=20, 21..=40] {
        let client = cluster.connect();
        for length in lengths.flat_map(|length| [length; 3]) {
            client.run(&format!("SELECT id {WHERE} AND id NOT IN ({})", vec!["0"; length].join(", ")));
        }
    }
    db.wait_for("SELECT calls = 120 FROM statkeeper.statements");
    let joined =
        "SELECT sum(p.calls) FROM statkeeper.statements s JOIN pg_stat_statements p ON queryid = ANY (query_ids)";
    assert_eq!(db.text(joined), "120");
}

#[test]
fn cheap_statements_give_way_to_costly_ones() {
    let (_cluster, db) = start(Cluster::builder().without_workers().set("statkeeper.max_statements", "100"));
    let costly = format!("SELECT id, (SELECT pg_sleep(0.5)) {WHERE}");
    db.run(&costly);
    db.run(
        "DO $$ BEGIN FOR i IN 1..700 LOOP
             EXECUTE format('CREATE TEMP TABLE t (%1$I int); SELECT %1$I FROM t; DROP TABLE t', repeat('x', 50));
             COMMIT;
         END LOOP; END $$",
    );
    db.run(&costly);
    assert_eq!(listed(&db), ["SELECT id, (SELECT pg_sleep(?)) FROM pairs WHERE a = ? AND b = ?: 2"]);
    let memory = "SELECT used BETWEEN 80 AND 100, capacity FROM statkeeper.memory WHERE name = 'statements'";
    assert_eq!(db.text(memory), "t|100");
}

#[test]
fn a_burst_of_quick_calls_is_counted_once_its_connection_runs_other_statements() {
    let (cluster, db) = start(Cluster::builder().without_workers());
    let (pooled, query) = (cluster.connect(), "SELECT a FROM pairs LIMIT 1");
    (0..50).for_each(|_| pooled.run(query));
    db.wait_until("all calls are listed", || {
        pooled.run("SELECT b FROM pairs LIMIT 1");
        listed(&db).contains(&"SELECT a FROM pairs LIMIT ?: 50".into())
    });
}
