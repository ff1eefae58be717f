//! The exact columns that each kind of clause and of indirection records.

use pg_test::{Cluster, Connection};

const TABLES: &str = "CREATE TABLE t (a int, b int, c int, d int); CREATE TABLE u (w int, x int, y int, z int);";

/// Every use in the schema, as `table.column:kind+kind`.
fn recorded(db: &Connection, schema: &str) -> String {
    db.run("SELECT statkeeper.flush()");
    db.one(&format!(
        "SELECT coalesce(string_agg(format('%s.%s:%s', relname, column_name, array_to_string(uses, '+')), ' '
                                    ORDER BY relname, column_name), '')
         FROM statkeeper.column_usage JOIN pg_class c ON c.oid = rel WHERE relnamespace = '{schema}'::regnamespace"
    ))
}

/// Runs each case on tables of its own.
fn check(cases: &[(&str, &str)]) {
    let cluster = Cluster::builder().set("statkeeper.enabled", "off").start();
    let db = cluster.connect();
    let mut wrong = Vec::new();
    for (number, (statements, expected)) in cases.iter().enumerate() {
        db.run(&format!("CREATE SCHEMA s{number}; SET search_path = s{number}; {TABLES}"));
        db.run(statements);
        let found = recorded(&db, &format!("s{number}"));
        if found != *expected {
            wrong.push(format!("{statements}\n  expected {expected}\n  recorded {found}"));
        }
    }
    assert!(wrong.is_empty(), "{}", wrong.join("\n"));
}

#[test]
fn each_kind_of_clause() {
    check(&[
        ("SELECT a, b + 1, sum(c) OVER (), CASE WHEN d > 0 THEN 1 END FROM t", ""),
        ("SELECT d FROM t WHERE a = 1 AND (b IS NULL OR c IN (1, 2))", "t.a:filter t.b:filter t.c:filter"),
        ("SELECT FROM t WHERE ctid = '(0,1)' AND t IS NOT NULL", ""),
        ("SELECT * FROM t JOIN u ON a = w AND x > 0", "t.a:join u.w:join u.x:filter"),
        ("SELECT * FROM t, u WHERE a + b = w", "t.a:join t.b:join u.w:join"),
        ("SELECT * FROM t FULL JOIN t t2 USING (a) WHERE a > 0", "t.a:filter+join"),
        ("SELECT * FROM (t JOIN u ON true) j WHERE j.y = 1", "u.y:filter"),
        ("SELECT d FROM t WHERE a IN (SELECT w FROM u)", "t.a:join u.w:join"),
        ("SELECT d FROM t WHERE (a, b) NOT IN (SELECT w, x FROM u)", "t.a:join t.b:join u.w:join u.x:join"),
        ("SELECT d FROM t WHERE NOT EXISTS (SELECT z FROM u WHERE w = a)", "t.a:join u.w:join"),
        ("SELECT (SELECT max(z) + d FROM u WHERE w = a) FROM t", "t.a:join u.w:join"),
        ("SELECT FROM t WHERE a = (SELECT max(w) FROM u)", "t.a:filter u.w:filter"),
        ("SELECT d FROM t, LATERAL (SELECT z FROM u WHERE w = a) l", "t.a:join u.w:join"),
        ("SELECT FROM t LIMIT (SELECT max(w) FROM u WHERE x = 1)", "u.x:filter"),
        ("SELECT a, sum(b) FROM t GROUP BY 1", "t.a:group_by"),
        ("SELECT sum(c) FROM t GROUP BY ROLLUP (a, b + 1)", "t.a:group_by t.b:group_by"),
        ("SELECT max(c) FROM t GROUP BY a HAVING a > 0 AND sum(b) > 0", "t.a:filter+group_by t.b:filter"),
        ("SELECT DISTINCT a, b FROM t", "t.a:distinct t.b:distinct"),
        ("SELECT DISTINCT ON (a) b FROM t", "t.a:distinct"),
        ("SELECT count(DISTINCT a), sum(d) FILTER (WHERE b > 0) FROM t", "t.a:distinct t.b:filter"),
        ("SELECT array_agg(d ORDER BY a) FROM t", "t.a:order_by"),
        ("SELECT d FROM t ORDER BY a, -b", "t.a:order_by t.b:order_by"),
        ("SELECT sum(d) OVER (PARTITION BY a ORDER BY b) FROM t", "t.a:window t.b:window"),
        ("SELECT a FROM t UNION SELECT w FROM u", "t.a:set_operation u.w:set_operation"),
        ("SELECT a FROM t EXCEPT ALL SELECT w FROM u", "t.a:set_operation u.w:set_operation"),
        ("SELECT a FROM t UNION ALL SELECT w FROM u", ""),
        (
            "SELECT a FROM t UNION ALL (SELECT w FROM u INTERSECT SELECT x FROM u)",
            "u.w:set_operation u.x:set_operation",
        ),
        ("SELECT a, b FROM t UNION ALL SELECT w, x FROM u ORDER BY 2", "t.b:order_by u.x:order_by"),
    ]);
}

#[test]
fn each_kind_of_indirection() {
    check(&[
        (
            "CREATE VIEW v AS SELECT a + b AS e, c FROM t WHERE d > 0; SELECT c FROM v ORDER BY e",
            "t.a:order_by t.b:order_by t.d:filter",
        ),
        (
            "CREATE VIEW v WITH (security_barrier) AS SELECT * FROM t; CREATE VIEW v2 AS TABLE v; SELECT FROM v2 WHERE c = 1",
            "t.c:filter",
        ),
        ("CREATE MATERIALIZED VIEW m AS TABLE t; SELECT FROM m WHERE a = 1", "m.a:filter"),
        ("SELECT * FROM (SELECT b AS a, a AS b FROM t OFFSET 0) s WHERE a = 1", "t.b:filter"),
        ("SELECT FROM (SELECT a, b FROM t GROUP BY 1, 2) s WHERE a = 1", "t.a:filter+group_by t.b:group_by"),
        ("WITH q AS MATERIALIZED (TABLE t) SELECT FROM (SELECT * FROM q) s WHERE c = 1", "t.c:filter"),
        ("WITH q AS (TABLE t) SELECT FROM (WITH q AS (SELECT w AS a FROM u) TABLE q) s WHERE a = 1", "u.w:filter"),
        ("WITH unused AS (SELECT FROM t WHERE a = 1) TABLE u", ""),
        (
            "WITH RECURSIVE r (n, m) AS (SELECT a, b FROM t UNION ALL SELECT x, m FROM r JOIN u ON w = n) TABLE r",
            "t.a:join u.w:join u.x:join",
        ),
        (
            "WITH gone AS (DELETE FROM t WHERE a = 1 RETURNING c, b) SELECT c FROM gone ORDER BY b",
            "t.a:filter t.b:order_by",
        ),
        ("SELECT FROM (SELECT a, b FROM t UNION ALL SELECT w, x FROM u) s WHERE a = 1", "t.a:filter u.w:filter"),
        ("SELECT FROM t WHERE coalesce(a, abs(b))::text LIKE '1%'", "t.a:filter t.b:filter"),
        ("SELECT FROM t, LATERAL (VALUES (a, b), (c, d)) v (e, f) WHERE e = 1", "t.a:filter t.c:filter"),
        (
            "CREATE ROLE reader; GRANT pg_read_all_data TO reader; ALTER TABLE t ENABLE ROW LEVEL SECURITY;
          CREATE POLICY p ON t USING (a = 1 AND b IN (SELECT w FROM u)); SET ROLE reader; TABLE t; RESET ROLE",
            "t.a:filter t.b:join u.w:join",
        ),
        (
            "CREATE TABLE p (a int, b int) PARTITION BY LIST (a); CREATE TABLE p1 (gone int, b int, a int);
          ALTER TABLE p1 DROP gone; ALTER TABLE p ATTACH PARTITION p1 DEFAULT; SELECT FROM p WHERE b = 1;
          SELECT FROM p1 ORDER BY a",
            "p.b:filter p1.a:order_by p1.b:filter",
        ),
        (
            "CREATE TABLE kid () INHERITS (t); SELECT FROM ONLY t WHERE a = 1; SELECT FROM t WHERE b = 1",
            "kid.b:filter t.a:filter t.b:filter",
        ),
    ]);
}

#[test]
fn each_kind_of_statement() {
    check(&[
        ("UPDATE t SET d = c FROM u WHERE a = w AND b = 1 RETURNING z", "t.a:join t.b:filter u.w:join"),
        ("UPDATE t SET (c, d) = (SELECT y, z FROM u WHERE w = a)", "t.a:join u.w:join"),
        ("CREATE VIEW v AS SELECT b AS e FROM t WHERE a = 1; DELETE FROM v WHERE e = 1", "t.a:filter t.b:filter"),
        ("WITH gone AS (DELETE FROM t WHERE a = 1) SELECT", "t.a:filter"),
        ("SELECT EXISTS (SELECT FROM t WHERE a = 1)", "t.a:filter"),
        ("INSERT INTO t SELECT * FROM u WHERE x = 1", "u.x:filter"),
        ("INSERT INTO t VALUES (1), ((SELECT w FROM u ORDER BY x LIMIT 1))", "u.x:order_by"),
        ("MERGE INTO t USING u ON a = w WHEN MATCHED AND b > 0 THEN UPDATE SET d = z WHEN NOT MATCHED THEN INSERT VALUES (y)",
            "t.a:join t.b:filter u.w:join"),
        ("CREATE TABLE copy AS SELECT * FROM t WHERE a = 1", "t.a:filter"),
        ("PREPARE p (int) AS SELECT FROM t WHERE a = $1; EXECUTE p (1)", "t.a:filter"),
        ("DO $$ BEGIN PERFORM FROM t WHERE a = 1; EXECUTE 'SELECT FROM u GROUP BY w'; END $$", "t.a:filter u.w:group_by"),
        ("CREATE FUNCTION f() RETURNS int LANGUAGE sql AS 'SELECT b FROM t WHERE a = 1'; SELECT f()", "t.a:filter"),
        ("CREATE FUNCTION inlined(k int, l int = 0) RETURNS SETOF t STABLE LANGUAGE sql AS 'SELECT * FROM t WHERE a = k';
          SELECT d FROM u, inlined(k => w) WHERE b = 1",
            "t.a:join t.b:filter u.w:join"),
        ("CREATE FUNCTION inside() RETURNS SETOF t STABLE LANGUAGE sql AS 'SELECT * FROM t WHERE a = 1';
          CREATE FUNCTION outside() RETURNS SETOF t STABLE LANGUAGE sql AS 'SELECT * FROM inside() WHERE b = 1';
          SELECT FROM outside()",
            "t.a:filter t.b:filter"),
    ]);
}

#[test]
fn catalogs_temporary_tables_and_our_own_tables_are_left_out() {
    let cluster = Cluster::with_extension();
    let db = cluster.connect();
    db.run(&format!("{TABLES} CREATE TEMP TABLE scratch (a int)"));
    db.run(
        "SELECT FROM scratch JOIN t USING (a) JOIN pg_class ON relnatts = a; SELECT FROM statkeeper.jobs ORDER BY id",
    );
    db.run("SELECT statkeeper.flush()");
    assert_eq!(db.text("SELECT relid::regclass, attnum FROM statkeeper._usage"), "t|1");
}

#[test]
fn columns_that_double_at_each_level_take_no_time() {
    let cluster = Cluster::with_extension();
    let db = cluster.connect();
    db.run(TABLES);
    let nested =
        (0..100).fold("SELECT a FROM t".to_owned(), |inner, _| format!("SELECT a + a AS a FROM ({inner}) s OFFSET 0"));
    db.run(&format!("SELECT FROM ({nested}) s WHERE a = 1"));
    assert_eq!(recorded(&db, "public"), "t.a:filter");
}

#[test]
fn a_generated_column_counts_itself_if_it_is_stored_and_else_its_inputs() {
    let generated = |how| {
        format!("ALTER TABLE t ADD e int GENERATED ALWAYS AS (a + b) {how}; SELECT FROM t WHERE e = 1 ORDER BY a")
    };
    let (stored, computed) = (generated("STORED"), generated("VIRTUAL"));
    let cases = [(&*stored, "t.a:order_by t.e:filter"), (&*computed, "t.a:filter+order_by t.b:filter")];
    check(&cases[..if pg_test::Server::staged().major() >= 18 { 2 } else { 1 }]);
}
