//! No argument crashes a function or gets an internal error out of it.

use pg_test::{Cluster, SqlState};

use super::{Function, tried};

#[test]
fn every_function_survives_nulls_and_every_kind_of_relation() {
    let cluster = Cluster::builder().without_workers().start();
    let (db, other) = (cluster.connect(), cluster.connect());
    db.run(
        "CREATE TABLE t AS SELECT i AS open, md5(i::text) AS closed FROM generate_series(1, 100) i;
            CREATE INDEX t_closed ON t (closed); ANALYZE t; CREATE INDEX hashed ON t USING hash (open);
            CREATE VIEW v AS TABLE t; CREATE SEQUENCE s; CREATE TYPE c AS (closed text); CREATE TABLE bare ();
            CREATE MATERIALIZED VIEW m AS TABLE t WITH NO DATA; CREATE INDEX m_closed ON m (closed);
            CREATE TABLE p (closed text) PARTITION BY LIST (closed); CREATE INDEX p_closed ON p (closed);
            CREATE FOREIGN DATA WRAPPER w; CREATE SERVER far FOREIGN DATA WRAPPER w;
            CREATE FOREIGN TABLE f (closed text) SERVER far; CREATE TEMP TABLE mine AS TABLE t; CREATE TABLE gone ()",
    );
    other.run("CREATE TEMP TABLE theirs AS TABLE t; CREATE INDEX theirs_closed ON theirs (closed); ANALYZE theirs");
    let oids = |names: &str| other.column::<String>(&format!("SELECT unnest('{{{names}}}'::regclass[])::oid::text"));
    let mut refused = oids("v, s, c, gone, theirs, theirs_closed, pg_class, pg_class_oid_index, statkeeper._jobs");
    refused
        .extend(db.rows("SELECT 'mine'::regclass::oid, reltoastrelid, 0 FROM pg_class WHERE relname = 't'").remove(0));
    refused.push("NULL".into());
    let unusual = oids("t, t_closed, hashed, bare, m, m_closed, p, p_closed, f");
    db.run("DROP TABLE gone");

    let (functions, mut faults) = (Function::all(&db), Vec::new());
    assert!(functions.iter().any(|function| function.name == "why"));
    for function in functions {
        let with = |place: usize, value: &str| {
            function.call(|at, kind| if at == place { value.into() } else { function.usual(at, kind) })
        };
        let mut calls = vec![(function.call(|_, _| "NULL".into()), false)];
        for (at, kind) in function.types.iter().enumerate() {
            calls.push((with(at, "NULL"), false));
            if kind == "regclass" || kind == "oid" {
                calls.extend(unusual.iter().map(|oid| (with(at, oid), false)));
                calls.extend(refused.iter().map(|oid| (with(at, oid), !function.name.starts_with('_'))));
            }
        }
        for (call, must_fail) in calls {
            match tried(&db, &call) {
                Ok(_) if must_fail => faults.push(format!("{call}: no error")),
                Err(error) if [SqlState::INTERNAL_ERROR, SqlState::SYNTAX_ERROR].contains(error.code()) => {
                    faults.push(format!("{call}: {error}"))
                }
                _ => {}
            }
        }
    }
    assert!(faults.is_empty(), "{}", faults.join("\n"));
}
