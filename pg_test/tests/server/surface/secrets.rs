//! A column's values reach no role that `pg_stats` would hide them from.

use pg_test::{Cluster, Connection};

use super::{Function, tried};

const MARKER: &str = "zmarker";

/// The relations and functions whose rows, errors or notices hold the marker, as text or as bytes.
fn revealing(db: &Connection) -> Vec<String> {
    let relations: Vec<String> = db.column(
        "SELECT relname::text FROM pg_class WHERE relnamespace = 'statkeeper'::regnamespace AND relkind IN ('r', 'v')",
    );
    let mut statements: Vec<_> = relations.into_iter().map(|name| (format!("TABLE statkeeper.{name}"), name)).collect();
    for function in Function::all(db) {
        statements.push((function.call(|at, kind| function.usual(at, kind)), function.name));
    }
    statements.push(("SELECT * FROM pg_stats WHERE schemaname = 'statkeeper'".into(), "pg_stats".into()));
    // The planner runs so cheap a function before a view's own conditions, unless the view is a barrier.
    db.run(
        "CREATE FUNCTION pg_temp.tell(text) RETURNS bool COST 0.0001 LANGUAGE plpgsql
            AS $$ BEGIN RAISE NOTICE '%', $1; RETURN true; END $$",
    );
    let hex: String = MARKER.bytes().map(|byte| format!("{byte:02x}")).collect();
    statements.retain(|(statement, _)| {
        let result = tried(db, &format!("SELECT * FROM ({statement}) r WHERE pg_temp.tell(r::text)"));
        let seen = format!("{result:?} {:?}", db.notices());
        seen.contains(MARKER) || seen.contains(&hex)
    });
    statements.into_iter().map(|(_, name)| name).collect()
}

#[test]
fn no_object_shows_a_value_to_a_role_that_cannot_read_it() {
    // `why` shows three jobs, and a refresh could push the failed one out.
    let cluster = Cluster::builder()
        .without_autovacuum("it would analyze the tables whose statistics must stay stale")
        .set("statkeeper.cooldown_min", "1h")
        .set("statkeeper.auto_partial", "off")
        .start();
    let db = cluster.connect();
    let load = |from: u32, to: u32| {
        db.change(&format!("INSERT INTO t SELECT i, '{MARKER}' || i / 500 FROM generate_series({from}, {to}) i"))
    };
    db.run("CREATE ROLE stranger LOGIN; CREATE ROLE partly LOGIN; CREATE ROLE fenced LOGIN;
            CREATE ROLE watcher LOGIN IN ROLE pg_monitor;
            CREATE TABLE t (open int, closed text); CREATE INDEX t_closed ON t (closed); CREATE INDEX ON t (lower(closed));
            GRANT SELECT (open), INSERT, UPDATE, DELETE ON t TO partly; GRANT SELECT ON t TO fenced;
            SELECT statkeeper.set_options('t', auto => false)");
    load(1, 2000);
    db.run("SELECT statkeeper.analyze_table('t')");
    load(2001, 3499);
    db.wait_until("a misestimate", || {
        db.without_samples(|| {
            db.run(&format!("SELECT count(open) FROM t WHERE closed = '{MARKER}5'; SELECT statkeeper.flush()"))
        });
        db.one("SELECT EXISTS (TABLE statkeeper.misestimates)")
    });
    db.run(&format!(
        "CREATE FUNCTION fail(text) RETURNS int IMMUTABLE LANGUAGE plpgsql AS $$ BEGIN RAISE '%', $1; END $$;
         SELECT statkeeper.analyze_range('t', 'closed', '{MARKER}4', NULL);
         CREATE STATISTICS failing ON (public.fail(closed)) FROM t; SELECT statkeeper.set_options('t', auto => true)"
    ));
    db.wait_for("EXISTS (SELECT FROM statkeeper.jobs WHERE state = 'failed')");
    db.run("SELECT statkeeper.set_options('t', auto => false); DROP STATISTICS failing");
    db.run(&format!("SELECT statkeeper.analyze_range('t', 'closed', '{MARKER}4', NULL)"));

    let check = |expected: &[&str]| {
        let shown = revealing(&cluster.connect());
        assert!(expected.iter().all(|name| shown.iter().any(|it| it == name)), "a superuser sees only {shown:?}");
        for role in ["stranger", "partly", "watcher", "fenced"] {
            let switch = if role == "fenced" { "ENABLE" } else { "DISABLE" };
            db.run(&format!("ALTER TABLE t {switch} ROW LEVEL SECURITY"));
            assert_eq!(revealing(&cluster.connect_as(role, "postgres")), [""; 0], "{role}");
        }
    };
    check(&["column_stats", "jobs", "misestimates", "partial_stats", "show_histogram", "why", "export_stats"]);
    db.run("SELECT statkeeper.lock_stats('t'); ANALYZE statkeeper._jobs, statkeeper._misestimates");
    check(&["_to_dump", "_dump", "_locks", "diff_stats"]);
}

#[test]
fn a_role_under_row_security_cannot_tell_a_hidden_value_from_a_missing_one() {
    let builder = Cluster::builder().set("statkeeper.cooldown_min", "1h").set("statkeeper.auto_partial", "off");
    let builder = builder.without_autovacuum("its analysis would hide the repairs' results");
    let cluster = builder.without_samples("both searches must be misestimated").start();
    let db = cluster.connect();
    db.run("CREATE ROLE app LOGIN IN ROLE pg_monitor");
    let app = cluster.connect_as("app", "postgres");
    let searches = [("one", "rival"), ("two", "nobody")];
    for (table, value) in searches {
        db.change(&format!(
            "CREATE TABLE {table} AS SELECT 1 + i % 2 AS tenant, 'p' || i / 2 % 50 AS who FROM generate_series(1, 24000) i;
             CREATE INDEX {table}_who ON {table} (who); ALTER TABLE {table} ALTER who SET STATISTICS 10"
        ));
        db.run(&format!("SELECT statkeeper.analyze_table('{table}'), statkeeper.analyze_index('{table}_who')"));
        db.change(&format!(
            "INSERT INTO {table} SELECT 2, 'rival' FROM generate_series(1, 500); GRANT SELECT ON {table} TO app;
             ALTER TABLE {table} ENABLE ROW LEVEL SECURITY; CREATE POLICY own ON {table} USING (tenant = 1)"
        ));
        app.run(&format!("SELECT count(*) FROM {table} WHERE who = '{value}'"));
        db.wait_for(&format!(
            "EXISTS (SELECT FROM statkeeper.misestimates WHERE rel = '{table}'::regclass AND outcome <> 'pending')"
        ));
    }
    let seen = |db: &Connection| {
        searches.map(|(table, _)| {
            let shown = [
                "outcome, predicate FROM statkeeper.misestimates",
                "predicate, n_rows, n_distinct FROM statkeeper.partial_stats",
                "trusted, trust_reason FROM statkeeper.health",
            ];
            shown.map(|shown| db.text(&format!("SELECT {shown} WHERE rel = '{table}'::regclass ORDER BY 1, 2")))
        })
    };
    let [[hidden, missing], [one, two]] = [seen(&db), seen(&app)];
    assert!(hidden[0] != missing[0] && hidden[1] != missing[1], "{hidden:?} {missing:?}");
    assert_eq!(one, two);
    let figures = "SELECT (SELECT count(*) FROM statkeeper.column_stats) > 0, count(stat_value) > 0
                   FROM statkeeper.index_stats WHERE stat_name = 'n_diff_pfx01'";
    assert_eq!([db.text(figures), app.text(figures)], ["t|t", "f|f"]);
}
