//! Versions of the SQL objects: upgrading from each released one, and meeting one that the library does not know.

use std::collections::BTreeSet;
use std::fs;
use std::path::{Path, PathBuf};
use std::sync::Once;

use pg_test::{Cluster, Connection, Server};

fn checkout() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR")).parent().unwrap()
}

/// The value of the first `name = value` line of a file at the top of the checkout.
fn value_in(file: &str, name: &str) -> String {
    let text = fs::read_to_string(checkout().join(file)).unwrap();
    let value = text.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(" = "));
    value.unwrap().trim_matches(['\'', '"']).to_owned()
}

fn current() -> String {
    value_in("pg_statkeeper.control", "default_version")
}

fn script_name(versions: &str) -> String {
    format!("pg_statkeeper--{versions}.sql")
}

/// What stands between `pg_statkeeper--` and `.sql` in the names of a folder's scripts.
fn scripts_in(folder: &str) -> Vec<String> {
    let names = fs::read_dir(checkout().join(folder)).into_iter().flatten().map(|entry| entry.unwrap().file_name());
    names
        .filter_map(|name| Some(name.to_str()?.strip_prefix("pg_statkeeper--")?.strip_suffix(".sql")?.into()))
        .collect()
}

fn staged_script(versions: &str) -> PathBuf {
    Path::new(&Server::staged().pg_config("--sharedir")).join("extension").join(script_name(versions))
}

/// Gives the server's copy the install scripts of the earlier releases.
pub fn stage_released() {
    static ONCE: Once = Once::new();
    ONCE.call_once(|| {
        for version in scripts_in("sql/released").iter().filter(|version| **version != current()) {
            fs::copy(checkout().join("sql/released").join(script_name(version)), staged_script(version)).unwrap();
        }
    });
}

/// Gives the server's copy another version: today's objects, changed by `then`.
fn invent_version(version: &str, then: &str) {
    fs::write(staged_script(version), fs::read_to_string(staged_script(&current())).unwrap() + then).unwrap();
}

fn install(cluster: &Cluster, database: &str, version: &str) -> Connection {
    cluster.connect().run(&format!("CREATE DATABASE {database}"));
    let db = cluster.connect_to(database);
    db.run(&format!("CREATE EXTENSION pg_statkeeper VERSION '{version}'"));
    db
}

/// pg_dump leaves out an extension's members, so they are released first. A type may go with its table or element.
const RELEASE_MEMBERS: &str = "
    DO $$ DECLARE member text; BEGIN LOOP
        SELECT o.type || ' ' || o.identity INTO member
        FROM pg_depend d, pg_identify_object(classid, objid, 0) o
        WHERE deptype = 'e' AND refobjid = (SELECT oid FROM pg_extension WHERE extname = 'pg_statkeeper')
        ORDER BY o.type = 'type', o.identity LIKE '%[]' LIMIT 1;
        EXIT WHEN NOT FOUND;
        EXECUTE 'ALTER EXTENSION pg_statkeeper DROP ' || replace(member, 'composite type ', 'type ');
    END LOOP; END $$";

/// The members, the tables marked for dumps, and every definition, grant and comment, after updating from `version`.
fn schema_from(cluster: &Cluster, database: &str, version: &str) -> Vec<String> {
    let db = install(cluster, database, version);
    db.run("ALTER EXTENSION pg_statkeeper UPDATE");
    let membership = db.text(
        "SELECT 'member ' || pg_describe_object(classid, objid, 0) FROM pg_depend, pg_extension e
         WHERE deptype = 'e' AND refobjid = e.oid AND extname = 'pg_statkeeper'
         UNION ALL
         SELECT format('dumped %s %s', rel::regclass, filter) FROM pg_extension, unnest(extconfig, extcondition) c(rel, filter)
         ORDER BY 1",
    );
    db.run(RELEASE_MEMBERS);
    let dump = cluster.run("pg_dump", &["--schema-only", database]);
    // The lines for psql hold a random key.
    let statements = dump.split("\n\n").filter(|statement| !statement.trim_start().starts_with('\\'));
    membership.lines().chain(statements).map(String::from).collect()
}

fn differences(upgraded: &[String], new: &[String]) -> String {
    let [upgraded, new] = [upgraded, new].map(BTreeSet::from_iter);
    let extra = upgraded.difference(&new).map(|part| format!("only after the upgrade: {part}\n"));
    extra.chain(new.difference(&upgraded).map(|part| format!("only in a new one: {part}\n"))).collect()
}

fn quiet_cluster() -> Cluster {
    Cluster::builder().without_workers().without_extension().start()
}

#[test]
fn every_released_version_upgrades_to_the_schema_of_a_new_one() {
    let released = scripts_in("sql/released");
    for upgrade in scripts_in("sql") {
        let from = upgrade.split("--").next().unwrap().to_owned();
        assert!(released.contains(&from), "sql/released lacks {}, so its upgrade is untested", script_name(&from));
    }
    let cluster = quiet_cluster();
    let new = schema_from(&cluster, "new", &current());
    assert_eq!(differences(&schema_from(&cluster, "again", &current()), &new), "");
    for (number, version) in released.iter().enumerate() {
        let script = checkout().join("sql/released").join(script_name(version));
        if *version == current() {
            let unchanged = fs::read(script).unwrap() == fs::read(staged_script(version)).unwrap();
            assert!(unchanged, "{version} is released: a change to sql/ needs a new version and an upgrade script");
        } else {
            stage_released();
            assert_eq!(differences(&schema_from(&cluster, &format!("old{number}"), version), &new), "", "{version}");
        }
    }
}

/// Each public function's signature, and its calls with untyped parameters: for each number of arguments, by position
/// and by name, and with and without a cast of the first.
const UNTYPED_CALLS: &str = "
    SELECT p.oid::regprocedure, format('SELECT statkeeper.%I(%s)', proname, (
        SELECT string_agg(CASE WHEN named THEN format('%I => ', proargnames[i]) ELSE '' END || '$' || i
                          || CASE WHEN cast_first AND i = 1 THEN '::' || proargtypes[0]::regtype ELSE '' END, ', ' ORDER BY i)
        FROM generate_series(1, given) i))
    FROM pg_proc p, generate_series(pronargs - pronargdefaults, pronargs::int) given,
         unnest('{f,t}'::bool[]) named, unnest('{f,t}'::bool[]) cast_first
    WHERE pronamespace = 'statkeeper'::regnamespace AND proname !~ '^_'";

#[test]
fn released_functions_keep_their_signatures_and_the_types_of_untyped_parameters() {
    stage_released();
    let cluster = quiet_cluster();
    let new = install(&cluster, "new", &current());
    let inferred = |db: &Connection, call: &str| {
        let prepared = db.client().prepare(call).unwrap_or_else(|error| panic!("{call}: {error:?}"));
        prepared.params().iter().map(|kind| kind.name().to_owned()).collect::<Vec<_>>()
    };
    for (number, version) in scripts_in("sql/released").iter().enumerate() {
        let old = install(&cluster, &format!("old{number}"), version);
        let calls = old.rows(UNTYPED_CALLS);
        assert!(calls.len() > 100, "{version} has only {} calls", calls.len());
        for row in calls {
            let (signature, call) = (&row[0], &row[1]);
            assert!(
                new.one::<bool>(&format!("SELECT to_regprocedure('{signature}') IS NOT NULL")),
                "{signature} is gone"
            );
            assert_eq!(inferred(&new, call), inferred(&old, call), "{call} of {version}");
        }
    }
}

#[test]
fn the_comparison_finds_whatever_an_upgrade_script_forgets() {
    let old = "CREATE TABLE statkeeper._retired (id int PRIMARY KEY);
               GRANT TRUNCATE ON statkeeper.jobs TO PUBLIC;
               ALTER FUNCTION statkeeper.flush() SET work_mem = '77MB';
               ALTER VIEW statkeeper.jobs RENAME fail_reason TO complaint;
               ALTER EXTENSION pg_statkeeper DROP VIEW statkeeper.status;";
    let complete = "DROP TABLE statkeeper._retired;
                    REVOKE TRUNCATE ON statkeeper.jobs FROM PUBLIC;
                    ALTER FUNCTION statkeeper.flush() RESET work_mem;
                    ALTER VIEW statkeeper.jobs RENAME complaint TO fail_reason;
                    ALTER EXTENSION pg_statkeeper ADD VIEW statkeeper.status;";
    let cluster = quiet_cluster();
    let new = schema_from(&cluster, "new", &current());
    let upgrade = |version: &str, script: &str| {
        invent_version(version, old);
        fs::write(staged_script(&format!("{version}--{}", current())), script).unwrap();
        differences(&schema_from(&cluster, version, version), &new)
    };
    assert_eq!(upgrade("careful", complete), "");
    let found = upgrade("forgetful", "");
    for forgotten in
        ["CREATE TABLE statkeeper._retired", "TRUNCATE", "77MB", "complaint", "member view statkeeper.status"]
    {
        assert!(found.contains(forgotten), "{forgotten} is not among:\n{found}");
    }
}

#[test]
fn a_database_of_an_unknown_version_is_left_alone_with_one_log_line_until_it_is_updated() {
    const UNKNOWN: &str = "99.0.0";
    invent_version(UNKNOWN, "ALTER TABLE statkeeper._jobs ADD novelty int;");
    fs::write(staged_script(&format!("{UNKNOWN}--{}", current())), "ALTER TABLE statkeeper._jobs DROP novelty")
        .unwrap();
    let cluster =
        Cluster::builder().without_autovacuum("the tables of the unknown version must stay without statistics").start();
    let (known, unknown) = (cluster.connect(), install(&cluster, "future", UNKNOWN));
    let analyzed = |table: &str| format!("EXISTS (SELECT FROM pg_stats WHERE tablename = '{table}')");

    // The known database's jobs show that the launcher has made its rounds since each change in the other.
    for table in ["a", "b", "c"] {
        for db in [&cluster.connect_to("future"), &known] {
            db.change(&format!("CREATE TABLE {table} AS SELECT i FROM generate_series(1, 5000) i"));
            assert_eq!(db.count(&format!("SELECT FROM {table} WHERE i > 10")), 4990.0);
        }
        known.wait_for(&analyzed(table));
    }
    cluster.wait_for_log(UNKNOWN);
    assert_eq!(unknown.text("SELECT tablename FROM pg_stats WHERE schemaname = 'public'"), "");
    assert_eq!(unknown.text("SELECT relid FROM statkeeper._jobs"), "");
    let log = cluster.log();
    assert_eq!(log.lines().filter(|line| line.contains(UNKNOWN)).count(), 1, "{log}");
    assert!(unknown.error("SELECT statkeeper.analyze_table('a')").message().contains(UNKNOWN));

    unknown.run("ALTER EXTENSION pg_statkeeper UPDATE");
    unknown.wait_for(&analyzed("a"));
}

#[test]
fn the_crate_the_control_file_and_the_pgxn_metadata_name_one_version() {
    let meta: serde_json::Value = serde_json::from_slice(&fs::read(checkout().join("META.json")).unwrap()).unwrap();
    assert_eq!(value_in("Cargo.toml", "version"), current());
    assert_eq!(meta["version"], current());
    assert_eq!(meta["provides"]["pg_statkeeper"]["version"], current());
}
