//! The docs say what is true.

use std::fs;
use std::path::{Path, PathBuf};
use std::thread::sleep;
use std::time::{Duration, Instant};

use pg_test::Cluster;

const PATIENCE: Duration = Duration::from_secs(60);

fn root() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR")).parent().unwrap()
}

fn read(path: impl AsRef<Path>) -> String {
    fs::read_to_string(root().join(path)).unwrap()
}

fn pages() -> Vec<PathBuf> {
    let files = ["docs", "docs/design"].into_iter().flat_map(|folder| fs::read_dir(root().join(folder)).unwrap());
    let docs = files.map(|entry| entry.unwrap().path()).filter(|path| path.extension().is_some_and(|it| it == "md"));
    docs.chain([root().join("README.md")]).collect()
}

/// The texts that follow each `open`, up to the next `close`.
fn between<'a>(text: &'a str, open: &str, close: &str) -> Vec<&'a str> {
    text.split(open).skip(1).map(|rest| rest.split(close).next().unwrap()).collect()
}

/// Each block of SQL, with the output that the page shows right below it, if any.
fn examples(page: &str) -> Vec<(&str, &str)> {
    let blocks = page.split("```sql\n").skip(1).map(|rest| rest.split_once("```").unwrap());
    blocks
        .map(|(sql, rest)| (sql, rest.strip_prefix("\n\n```text\n").map_or("", |it| it.split("```").next().unwrap())))
        .collect()
}

/// The words, which stay the same from run to run where figures, padding and line breaks do not.
fn words(text: &str) -> Vec<&str> {
    text.split(|c: char| !c.is_alphabetic()).filter(|word| !word.is_empty()).collect()
}

/// Whether the output has all that is shown, in that order. A page writes `...` where it leaves something out.
fn has(output: &str, shown: &str) -> bool {
    let output = words(output);
    let parts = shown.split("...").map(words).filter(|part| !part.is_empty());
    let find = |from: usize, part: Vec<&str>| {
        output[from..].windows(part.len()).position(|window| window == part).map(|at| from + at + part.len())
    };
    parts.into_iter().try_fold(0, find).is_some()
}

/// What a reader sees in psql, notices included.
fn psql(cluster: &Cluster, sql: &str) -> String {
    let (script, transcript) = (cluster.folder().join("example.sql"), cluster.folder().join("transcript"));
    fs::write(&script, sql).unwrap();
    let file = fs::File::create(&transcript).unwrap();
    let mut command = cluster.command("psql");
    command.args(["-Xq", "-v", "ON_ERROR_STOP=1"]).stdin(fs::File::open(script).unwrap());
    let status = command.stdout(file.try_clone().unwrap()).stderr(file).status().unwrap();
    let output = fs::read_to_string(transcript).unwrap();
    assert!(status.success(), "{sql}\n{output}");
    output
}

#[test]
fn the_sql_of_each_page_runs_and_prints_what_the_page_shows() {
    assert!(has("a 1 | b\nc d", "a 22 b ... d") && !has("a b c", "a c") && !has("a b", "b ... a"));
    let (mut blocks, mut outputs) = (0, 0);
    for text in pages().iter().map(read).filter(|text| text.contains("```sql")) {
        // A server for each page, since pages change its settings.
        let builder =
            Cluster::builder().real_defaults().without_autovacuum("the pages show which job analyzed a table");
        let cluster =
            if text.contains("CREATE EXTENSION pg_statkeeper;") { builder.without_extension() } else { builder };
        let cluster = cluster.start();
        psql(&cluster, &read("docs/example.sql"));
        for (sql, shown) in examples(&text) {
            // A query may show what a worker has yet to do. Anything else must be right the first time.
            let (start, repeatable) = (Instant::now(), sql.starts_with("SELECT"));
            loop {
                let output = psql(&cluster, sql);
                if has(&output, shown) {
                    break;
                }
                assert!(repeatable && start.elapsed() < PATIENCE, "{sql}\nprints\n{output}\nand not\n{shown}");
                sleep(Duration::from_millis(200));
            }
            if sql.contains("pg_reload_conf") {
                cluster.reload();
            }
            blocks += 1;
            outputs += usize::from(!shown.is_empty());
        }
    }
    assert!(blocks >= 25 && outputs >= 10, "found only {blocks} blocks and {outputs} outputs");
}

#[test]
fn the_steps_to_uninstall_leave_nothing() {
    let cluster = Cluster::with_extension();
    psql(&cluster, &read("docs/example.sql"));
    let db = cluster.connect();
    db.run("ALTER TABLE orders SET (autovacuum_analyze_threshold = 7); CREATE ROLE app");
    let traces = || {
        db.rows(
            "SELECT relname || ' ' || coalesce(reloptions::text, '') FROM pg_class WHERE oid >= 16384
             UNION ALL SELECT nspname FROM pg_namespace
             UNION ALL SELECT name FROM pg_file_settings WHERE sourcefile LIKE '%auto.conf'
             UNION ALL SELECT setconfig::text FROM pg_db_role_setting
             UNION ALL SELECT n_distinct::text FROM pg_stats WHERE tablename = 'orders' AND attname = 'shop'
             ORDER BY 1",
        )
    };
    db.run("DROP EXTENSION pg_statkeeper; DROP SCHEMA statkeeper");
    let before = traces();
    psql(
        &cluster,
        "CREATE EXTENSION pg_statkeeper;
         SELECT statkeeper.lock_stats('customers');
         UPDATE statkeeper.column_stats SET n_distinct = 999 WHERE column_name = 'shop';
         ALTER SYSTEM SET statkeeper.budget = 1; ALTER SYSTEM SET autovacuum_analyze_threshold = 2147483647;
         ALTER ROLE app SET statkeeper.planner = off; ALTER DATABASE postgres SET statkeeper.feedback = off;
         ALTER ROLE app IN DATABASE postgres SET statkeeper.early_stop = off",
    );
    assert_ne!(traces(), before);
    examples(&read("docs/uninstall.md")).iter().for_each(|(sql, _)| drop(psql(&cluster, sql)));
    assert_eq!(traces(), before);
}

#[test]
fn every_link_leads_to_a_file_and_a_heading() {
    for page in pages() {
        for link in between(&read(&page), "](", ")").into_iter().filter(|link| !link.contains("://")) {
            let (file, anchor) = link.split_once('#').unwrap_or((link, ""));
            let target = if file.is_empty() { page.clone() } else { page.parent().unwrap().join(file) };
            assert!(target.exists(), "{} links to {link}", page.display());
            let slug = |heading: &str| heading.trim().to_lowercase().replace(' ', "-").replace([',', '`', ':'], "");
            let found = || {
                read(&target).lines().any(|line| line.starts_with('#') && slug(line.trim_start_matches('#')) == anchor)
            };
            assert!(anchor.is_empty() || found(), "{} links to {link}", page.display());
        }
    }
}

#[test]
fn the_reference_has_every_function_view_and_setting() {
    let (cluster, reference) = (Cluster::builder().real_defaults().start(), read("docs/reference.md"));
    // Each row holds what one row or list item of the reference must contain.
    let expected = cluster.connect().rows(
        r"SELECT format('| `%s` | `%s` |', substr(name, 12), coalesce(nullif(current_setting(name), ''), '''''')), ''
          FROM pg_settings WHERE name LIKE 'statkeeper.%'
          UNION ALL
          SELECT format('`%s(', proname), coalesce(argument, '')
          FROM pg_proc LEFT JOIN unnest(proargnames[1:pronargs]) argument ON true
          WHERE pronamespace = 'statkeeper'::regnamespace AND proname NOT LIKE '\_%'
          UNION ALL
          SELECT format('- `%s` has', relname), format('`%s`', attname) FROM pg_class c JOIN pg_attribute ON attrelid = c.oid
          WHERE relnamespace = 'statkeeper'::regnamespace AND relkind = 'v' AND relname NOT LIKE '\_%'",
    );
    assert!(expected.len() > 150);
    let entries = reference.replace("\n  ", " ");
    for parts in expected {
        assert!(entries.lines().any(|entry| parts.iter().all(|part| entry.contains(part))), "missing: {parts:?}");
    }
}

#[test]
fn everything_has_a_description() {
    let cluster = Cluster::with_extension();
    let undescribed = cluster.connect().text(
        r"SELECT oid::regprocedure::text FROM pg_proc
          WHERE pronamespace = 'statkeeper'::regnamespace AND obj_description(oid, 'pg_proc') IS NULL
          UNION ALL
          SELECT relname || '.' || attname FROM pg_class c JOIN pg_attribute ON attrelid = c.oid
          WHERE relnamespace = 'statkeeper'::regnamespace AND relkind IN ('r', 'v') AND attnum > 0
            AND (obj_description(c.oid, 'pg_class') IS NULL OR col_description(c.oid, attnum) IS NULL)
          UNION ALL
          SELECT name FROM pg_settings WHERE name LIKE 'statkeeper.%'
             AND (short_desc = '' OR name ~ 'time|age$|retention|duration|cooldown_m' AND unit IS NULL)",
    );
    assert_eq!(undescribed, "");
}
