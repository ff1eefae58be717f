//! Parents with foreign children, or with more children than a job may lock.

use super::{Scheduled, eager};

/// Reading `far` fails, since its file does not exist.
const FAR: &str = "CREATE EXTENSION file_fdw; CREATE SERVER files FOREIGN DATA WRAPPER file_fdw;
                   CREATE FOREIGN TABLE far (a int, b int, c text) SERVER files OPTIONS (filename 'far.txt')";

#[test]
fn a_parent_gets_statistics_without_its_foreign_descendants() {
    let cluster = eager().start();
    let db = cluster.connect();
    db.change(&format!(
        "{FAR}; CREATE TABLE p (LIKE far) PARTITION BY RANGE (a);
         CREATE TABLE old PARTITION OF p FOR VALUES FROM (MINVALUE) TO (0) PARTITION BY RANGE (a);
         ALTER TABLE old ATTACH PARTITION far DEFAULT;
         CREATE TABLE near (c text, b int, a int); ALTER TABLE p ATTACH PARTITION near DEFAULT;
         ALTER TABLE p ALTER a SET (n_distinct_inherited = 77);
         INSERT INTO p SELECT i, i % 700, CASE WHEN i % 2 = 0 THEN repeat(i::text, 2000) END FROM generate_series(1, 7000) i"
    ));
    db.analysis("p", 1);
    let stats = "SELECT attname, n_distinct, null_frac FROM pg_stats WHERE tablename = 'p' ORDER BY 1";
    assert_eq!(db.text(stats), "a|77|0\nb|700|0\nc|-0.5|0.5");
    db.settle();
    assert_eq!(db.text("SELECT rel, fail_reason FROM statkeeper.jobs WHERE state = 'failed'"), "");
    assert_eq!(db.text("SELECT rel FROM statkeeper.queue"), "");

    // What someone has fetched is not replaced by the local part.
    let file = cluster.data().join("far.txt");
    db.run(&format!("COPY (SELECT -i, -i, 'x' FROM generate_series(1, 7000) i) TO '{}'", file.display()));
    db.run("ANALYZE p");
    db.settle();
    let done = db.analyses("p", "done").len();
    db.change("UPDATE near SET b = b");
    db.settle();
    assert_eq!(db.analyses("p", "done").len(), done);
    assert!(db.text("SELECT statkeeper.why('p')").contains("not read unasked"));
    db.run("SELECT statkeeper.set_options('far', auto => true)");
    db.analysis("p", done + 1);
    assert!(db.one::<bool>("SELECT n_distinct < -0.15 FROM pg_stats WHERE tablename = 'p' AND attname = 'b'"));
}

#[test]
fn an_inheritance_parent_of_a_foreign_table_gets_both_sets_of_statistics() {
    let cluster = eager().start();
    let db = cluster.connect();
    db.change(&format!(
        "{FAR}; CREATE TABLE base AS SELECT i % 10 AS a FROM generate_series(1, 1000) i; CREATE INDEX ON base ((-a));
         CREATE TABLE heir () INHERITS (base); INSERT INTO heir SELECT i % 30 FROM generate_series(1, 1000) i;
         ALTER TABLE far INHERIT base"
    ));
    db.analysis("base", 1);
    let stats = "SELECT tablename, inherited, n_distinct FROM pg_stats WHERE tablename LIKE 'base%' ORDER BY 1, 2";
    assert_eq!(db.text(stats), "base|f|10\nbase|t|30\nbase_expr_idx|f|10");
    assert_eq!(db.stats_estimate("SELECT FROM ONLY base"), 1000.0);
}

#[test]
fn a_job_holds_few_locks_however_many_partitions_there_are() {
    let builder = eager().set("max_locks_per_transaction", "20").set("max_connections", "10");
    let cluster = builder.set("statkeeper.auto_partial", "on").set("statkeeper.enabled", "off").start();
    let db = cluster.connect();
    db.run("CREATE TABLE p (a int, b int) PARTITION BY LIST (a); CREATE INDEX ON p (a); CREATE INDEX ON p (b, a)");
    for a in 0..100 {
        db.run(&format!("CREATE TABLE p{a} PARTITION OF p FOR VALUES IN ({a}) WITH (autovacuum_enabled = off)"));
    }
    db.change("INSERT INTO p SELECT i % 100, i % 500 FROM generate_series(1, 10000) i");
    // A job's last act is to write its row.
    db.run(
        "CREATE TABLE held (locks bigint) WITH (autovacuum_enabled = off);
         CREATE FUNCTION count_locks() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
             INSERT INTO public.held SELECT count(DISTINCT relation) FROM pg_locks JOIN pg_class c ON c.oid = relation
             WHERE pid = pg_backend_pid() AND relname ~ '^p[0-9]';
             RETURN NEW;
         END $$;
         CREATE TRIGGER count_locks BEFORE INSERT ON statkeeper._jobs FOR EACH ROW EXECUTE FUNCTION count_locks()",
    );
    cluster.set("statkeeper.enabled", "on");
    db.analysis("p", 1);
    assert_eq!(db.text("SELECT n_distinct FROM pg_stats WHERE tablename = 'p' ORDER BY attname"), "100\n500");
    assert_eq!(db.text("SELECT reltuples FROM pg_class WHERE relname = 'p'"), "10000");
    db.change("INSERT INTO p SELECT i % 100, 500 + i FROM generate_series(1, 3000) i");
    db.analysis("p", 2);
    assert!(db.one::<i64>("SELECT max(locks) FROM held") <= 22);
}

#[test]
fn a_locked_parent_follows_any_number_of_partitions_with_few_locks() {
    let cluster = eager().set("max_locks_per_transaction", "20").set("max_connections", "10").without_workers().start();
    let db = cluster.connect();
    let locked = "SELECT count(*) FROM statkeeper.table_stats WHERE locked";
    db.run("CREATE TABLE p (a int, b int) PARTITION BY LIST (a); CREATE TABLE tree (LIKE p) PARTITION BY LIST (b)");
    (0..40).for_each(|b| db.run(&format!("CREATE TABLE leaf{b} PARTITION OF tree FOR VALUES IN ({b})")));
    db.run("SELECT statkeeper.lock_stats('p'); ALTER TABLE p ATTACH PARTITION tree FOR VALUES IN (-1)");
    assert_eq!(db.text(locked), "42", "the statement has locked these itself");

    // The hook leaves a serializable transaction's partitions to whoever comes next.
    for a in 0..100 {
        db.run(&format!(
            "BEGIN ISOLATION LEVEL SERIALIZABLE; CREATE TABLE p{a} PARTITION OF p FOR VALUES IN ({a}); COMMIT"
        ));
    }
    db.run(
        "CREATE TABLE held (pid int, locks bigint) WITH (autovacuum_enabled = off);
         CREATE FUNCTION count_locks() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
             INSERT INTO public.held SELECT pg_backend_pid(), count(DISTINCT relation)
             FROM pg_locks JOIN pg_class c ON c.oid = relation WHERE pid = pg_backend_pid() AND relname ~ '^p[0-9]';
             RETURN NEW;
         END $$;
         CREATE TRIGGER count_locks BEFORE INSERT ON statkeeper._locks FOR EACH ROW EXECUTE FUNCTION count_locks()",
    );
    db.run("CREATE TABLE p100 PARTITION OF p FOR VALUES IN (100)");
    cluster.set("max_worker_processes", "4");
    cluster.restart();
    let db = cluster.connect();
    db.wait_for(&format!("({locked}) = 143"));
    assert_eq!(db.text("SELECT count(DISTINCT pid) > 1, max(locks) <= 30 FROM held"), "t|t");
}
