//! The docs say what is true.

use std::fs;
use std::path::{Path, PathBuf};

use pg_test::Cluster;

fn root() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR")).parent().unwrap()
}

fn read(path: impl AsRef<Path>) -> String {
    fs::read_to_string(root().join(path)).unwrap()
}

fn pages() -> Vec<PathBuf> {
    let docs = fs::read_dir(root().join("docs")).unwrap().map(|entry| entry.unwrap().path());
    docs.filter(|path| path.extension().is_some_and(|it| it == "md")).chain([root().join("README.md")]).collect()
}

/// The texts that follow each `open`, up to the next `close`.
fn between<'a>(text: &'a str, open: &str, close: &str) -> Vec<&'a str> {
    text.split(open).skip(1).map(|rest| rest.split(close).next().unwrap()).collect()
}

#[test]
fn the_sql_of_each_page_runs() {
    let (cluster, mut blocks) = (Cluster::with_extension(), 0);
    for page in pages() {
        let (name, text) = (page.file_stem().unwrap().to_str().unwrap(), read(&page));
        let sql = between(&text, "```sql\n", "```");
        if !sql.is_empty() {
            blocks += sql.len();
            cluster.create_database(name);
            let script = cluster.folder().join(format!("{name}.sql"));
            fs::write(&script, sql.concat()).unwrap();
            cluster.run("psql", &["-X", "-v", "ON_ERROR_STOP=1", "-d", name, "-f", script.to_str().unwrap()]);
        }
    }
    assert!(blocks >= 20, "found only {blocks} blocks");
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
    // Each row holds what one line of the reference must contain.
    let expected = cluster.connect().rows(
        r"SELECT format('| `%s` | `%s` |', substr(name, 12), coalesce(nullif(current_setting(name), ''), '''''')), ''
          FROM pg_settings WHERE name LIKE 'statkeeper.%'
          UNION ALL
          SELECT format('`%s(', proname), coalesce(argument, '')
          FROM pg_proc LEFT JOIN unnest(proargnames[1:pronargs]) argument ON true
          WHERE pronamespace = 'statkeeper'::regnamespace AND proname NOT LIKE '\_%'
          UNION ALL
          SELECT format('| `%s` |', relname), format('`%s`', attname) FROM pg_class c JOIN pg_attribute ON attrelid = c.oid
          WHERE relnamespace = 'statkeeper'::regnamespace AND relkind = 'v' AND relname NOT LIKE '\_%'",
    );
    assert!(expected.len() > 150);
    for parts in expected {
        assert!(reference.lines().any(|line| parts.iter().all(|part| line.contains(part))), "missing: {parts:?}");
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
