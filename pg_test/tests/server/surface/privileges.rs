//! Default privileges reach none of our objects, by way of an installation, an update or a restore.

use pg_test::{Cluster, Connection, SqlState};

/// A database's name for each.
const RELEASES: [(&str, &str); 2] = [("first", "0.1.0"), ("second", "0.2.0")];
const UPDATE: &str = "ALTER EXTENSION pg_statkeeper UPDATE";
const DEFAULTS: &str = "
    ALTER DEFAULT PRIVILEGES GRANT ALL ON TABLES TO app WITH GRANT OPTION;
    ALTER DEFAULT PRIVILEGES GRANT SELECT, UPDATE ON TABLES TO PUBLIC;
    ALTER DEFAULT PRIVILEGES GRANT ALL ON SEQUENCES TO app;
    ALTER DEFAULT PRIVILEGES GRANT ALL ON FUNCTIONS TO app;
    ALTER DEFAULT PRIVILEGES GRANT ALL ON TYPES TO app;
    ALTER DEFAULT PRIVILEGES GRANT ALL ON SCHEMAS TO app";
const NO_FUNCTIONS: &str = "ALTER DEFAULT PRIVILEGES REVOKE EXECUTE ON FUNCTIONS FROM PUBLIC";
const DELIBERATE: &str = "
    GRANT INSERT, UPDATE, DELETE ON statkeeper.column_stats TO dba; GRANT UPDATE (n_rows) ON statkeeper.table_stats TO dba;
    GRANT EXECUTE ON FUNCTION statkeeper.import_stats TO dba; REVOKE ALL ON statkeeper.queue FROM PUBLIC";

fn start() -> Cluster {
    crate::versions::stage_released();
    let cluster = Cluster::builder().without_workers().start();
    cluster.connect().run("CREATE ROLE app LOGIN; CREATE ROLE friend; CREATE ROLE dba");
    cluster
}

fn database(cluster: &Cluster, name: &str, setup: &str) -> Connection {
    cluster.connect().run(&format!("CREATE DATABASE {name}"));
    let db = cluster.connect_to(name);
    db.run(setup);
    db
}

/// What roles other than the owner may do with each object of the schema.
fn privileges(db: &Connection) -> Vec<String> {
    db.column(
        "SELECT concat_ws(' ', name, grantee::regrole, privilege_type)
         FROM (SELECT nspname::text, nspacl FROM pg_namespace WHERE nspname = 'statkeeper'
               UNION ALL SELECT relname, relacl FROM pg_class WHERE relnamespace = 'statkeeper'::regnamespace
               UNION ALL SELECT relname || '.' || attname, attacl FROM pg_class c JOIN pg_attribute ON attrelid = c.oid
                         WHERE relnamespace = 'statkeeper'::regnamespace
               UNION ALL SELECT typname, typacl FROM pg_type WHERE typnamespace = 'statkeeper'::regnamespace
               UNION ALL SELECT oid::regprocedure::text, coalesce(proacl, acldefault('f', proowner)) FROM pg_proc
                         WHERE pronamespace = 'statkeeper'::regnamespace) o (name, acl), aclexplode(acl)
         WHERE grantee <> 'postgres'::regrole ORDER BY 1",
    )
}

#[track_caller]
fn assert_same_privileges(db: &Connection, expected: &Connection) {
    let [found, expected] = [db, expected].map(privileges);
    let only = |own: &[String], other: &[String]| Vec::from_iter(own.iter().filter(|it| !other.contains(it)).cloned());
    assert_eq!((only(&found, &expected), only(&expected, &found)), (vec![], vec![]), "extra and missing");
}

fn restored(cluster: &Cluster, source: &str) -> Connection {
    let name = format!("{source}_copy");
    let copy = database(cluster, &name, "");
    cluster.run("pg_dump", &["--format=custom", "--file", &name, source]);
    cluster.run("pg_restore", &["--exit-on-error", "--dbname", &name, &name]);
    copy
}

fn warnings(db: &Connection) -> String {
    let notices = db.notices().into_iter().filter(|notice| notice.severity() == "WARNING");
    notices.map(|notice| format!("{notice}\n")).collect()
}

#[test]
fn a_new_installation_ignores_default_privileges() {
    let cluster = start();
    let db = database(&cluster, "new", &format!("{DEFAULTS}; {NO_FUNCTIONS}; CREATE EXTENSION pg_statkeeper"));
    assert_eq!(warnings(&db), "");
    assert_same_privileges(&db, &cluster.connect());
    let for_schema =
        "CREATE SCHEMA statkeeper; ALTER DEFAULT PRIVILEGES IN SCHEMA statkeeper GRANT ALL ON TABLES TO app";
    assert_same_privileges(&database(&cluster, "own", &format!("{for_schema}; CREATE EXTENSION pg_statkeeper")), &db);
    assert!(!cluster.run("pg_dump", &["new"]).contains("statkeeper TO app"));

    let stored =
        "SELECT relname FROM pg_class WHERE relnamespace = 'statkeeper'::regnamespace AND relkind IN ('r', 'm', 'S')
                  AND has_table_privilege('app', oid, 'SELECT, INSERT, UPDATE, DELETE, TRUNCATE, REFERENCES, TRIGGER')";
    assert_eq!(db.text(stored), "_dumped");
    let app = cluster.connect_as("app", "new");
    for refused in ["SELECT statkeeper._set_threshold(0, '')", "SELECT statkeeper.import_stats(NULL, NULL)"] {
        assert_eq!(app.error(refused).code(), &SqlState::INSUFFICIENT_PRIVILEGE, "{refused}");
    }
    for view in super::public_views(&db) {
        app.run(&format!("TABLE {view}"));
    }
}

#[test]
fn an_update_takes_default_privileges_back_and_keeps_deliberate_ones_also_in_later_dumps() {
    let cluster = start();
    let expected = cluster.connect();
    expected.run(DELIBERATE);
    for (name, version) in RELEASES {
        let install = format!("CREATE EXTENSION pg_statkeeper VERSION '{version}'");
        let db = database(&cluster, name, &format!("{DEFAULTS}; {NO_FUNCTIONS}; {install}; {DELIBERATE}"));
        db.run("SET ROLE app; GRANT ALL ON statkeeper._locks, statkeeper.table_stats TO friend; RESET ROLE");
        db.run(UPDATE);
        assert!(warnings(&db).contains("revoked privileges on objects of pg_statkeeper from app"), "{version}");
        assert_same_privileges(&db, &expected);
        assert_same_privileges(&restored(&cluster, name), &expected);
        // From 17 on, a role that is named in the extension's initial privileges cannot be dropped.
        assert_eq!(
            db.text("SELECT objid FROM pg_shdepend WHERE deptype = 'i' AND refobjid <> 'postgres'::regrole"),
            ""
        );
    }
}

#[test]
fn an_update_keeps_a_function_closed_that_the_dba_has_closed() {
    const CLOSE: &str =
        "REVOKE EXECUTE ON FUNCTION statkeeper.why FROM PUBLIC; GRANT EXECUTE ON FUNCTION statkeeper.why TO dba";
    let cluster = start();
    let expected = cluster.connect();
    expected.run(CLOSE);
    let db = database(&cluster, "old", &format!("CREATE EXTENSION pg_statkeeper VERSION '0.2.0'; {CLOSE}; {UPDATE}"));
    assert_eq!(warnings(&db), "");
    assert_same_privileges(&db, &expected);
    assert_same_privileges(&restored(&cluster, "old"), &expected);
}

#[test]
fn an_update_removes_strangers_triggers_and_refuses_their_functions() {
    let cluster = start();
    for (name, version) in RELEASES {
        let db = database(&cluster, name, &format!("{DEFAULTS}; CREATE EXTENSION pg_statkeeper VERSION '{version}'"));
        db.run(
            "CREATE SCHEMA app AUTHORIZATION app; SET ROLE app;
             CREATE FUNCTION app.audit() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN RAISE 'ran as %', current_user; END $$;
             CREATE TRIGGER audit BEFORE INSERT OR UPDATE ON statkeeper._jobs EXECUTE FUNCTION app.audit();
             CREATE TRIGGER audit BEFORE DELETE ON statkeeper._index_stats EXECUTE FUNCTION app.audit();
             CREATE TABLE app.notes (relid oid REFERENCES statkeeper._locks);
             CREATE FUNCTION statkeeper.helper() RETURNS int RETURN 1; RESET ROLE",
        );
        assert!(db.error(UPDATE).detail().unwrap().contains("statkeeper.helper()"));
        db.run(&format!("ALTER FUNCTION statkeeper.helper SET SCHEMA app; {UPDATE}"));
        let warnings = warnings(&db);
        assert!(warnings.contains("CREATE TRIGGER audit") && warnings.contains("FOREIGN KEY (relid)"), "{warnings}");
        db.run("CREATE TABLE t (a int); SELECT statkeeper.analyze_table('t'); INSERT INTO app.notes VALUES (1)");
    }
}

#[test]
fn an_old_dump_opens_no_internal_object() {
    let cluster = start();
    let shipped = privileges(&cluster.connect());
    for (name, version) in RELEASES {
        database(
            &cluster,
            name,
            &format!("{DEFAULTS}; CREATE EXTENSION pg_statkeeper VERSION '{version}'; {DELIBERATE}"),
        );
        assert!(cluster.run("pg_dump", &[name]).contains("GRANT ALL ON TABLE statkeeper._locks TO app"));
        let mut extra = privileges(&restored(&cluster, name));
        assert!(extra.contains(&"column_stats dba UPDATE".into()));
        // What everyone may do anyway is no gain.
        extra.retain(|it| !it.contains(" dba ") && !shipped.contains(&it.replace(" app ", " - ")));
        assert_eq!(extra, [""; 0], "{version}");
    }
}

#[test]
fn a_grant_on_an_internal_object_is_undone_with_a_warning() {
    let cluster = start();
    let db = cluster.connect();
    let shipped = privileges(&db);
    for grant in [
        "GRANT CREATE ON SCHEMA statkeeper TO app",
        "GRANT SELECT (document) ON statkeeper._locks TO app",
        "GRANT ALL ON ALL SEQUENCES IN SCHEMA statkeeper TO PUBLIC",
        "SET LOCAL search_path = statkeeper; GRANT EXECUTE ON FUNCTION _set_threshold TO app",
    ] {
        db.run(grant);
        assert!(warnings(&db).contains("were not granted"), "{grant}");
        assert_eq!(privileges(&db), shipped, "{grant}");
    }
    assert_eq!(db.error("GRANT SELECT ON statkeeper.typo TO app").code(), &SqlState::UNDEFINED_TABLE);
}
