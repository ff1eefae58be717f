//! Other encodings, collations and odd names give the same results as plain ones, through every function.

use pg_test::{Cluster, Connection, quote_ident, quote_literal};

use super::eager;

/// `{t}`, `{c}` and `{i}` stand for the table, its column and its index, and `{T}`, `{C}` and `{I}` for the same as
/// arguments. `~` in a value stands for a letter that need not be ASCII. Every result must be free of names.
const STEPS: &[&str] = &[
    "SELECT state, columns = ARRAY[{C}] FROM statkeeper.analyze_table({T}, ARRAY[{C}])",
    "SELECT FROM statkeeper.set_options({T}, column_choice => 'list', column_list => ARRAY[{C}])",
    "SELECT column_list::text[] = ARRAY[{C}] FROM statkeeper.options WHERE rel = {T}::regclass",
    "SELECT FROM statkeeper.reset_options({T})",
    "SELECT state FROM statkeeper.analyze_table({T})",
    "INSERT INTO {t} SELECT 'z~' || n % 3, 200 FROM generate_series(1, 300) n",
    "SELECT sum(n_rows), bool_and(column_name = {C}) FROM statkeeper.analyze_extremes({T}, {C})",
    "INSERT INTO {t} SELECT 'm~', 201 FROM generate_series(1, 200) n",
    "SELECT n_rows, strpos(predicate, 'm~') > 0 FROM statkeeper.analyze_range({T}, {C}, 'm~', 'm~', '[]')",
    "SELECT sum(n_rows) FROM statkeeper.analyze_index_range({I}, 'm', 'n')",
    "INSERT INTO {t} SELECT 'p~', 202 FROM generate_series(1, 400) n",
    "SELECT count(*) FROM statkeeper.analyze_appended({T})",
    "SELECT stat_value, description IN ({C}, {C} || ',n') FROM statkeeper.analyze_index({I}) WHERE sample_size > 0",
    "SELECT count(*) FROM {t} WHERE {c} = 'p~'",
    "SELECT FROM statkeeper.flush()",
    "SELECT column_name = {C} FROM statkeeper.column_usage WHERE rel = {T}::regclass",
    "SELECT bool_or(strpos(line, 'p~') > 0) FROM statkeeper.show_histogram({T}, {C}) line",
    "SELECT bool_or(line LIKE '%CREATE STATISTICS%') FROM statkeeper.why({T}) line",
    "DO $$ BEGIN EXECUTE (SELECT substring(line FROM 'CREATE STATISTICS.*;') FROM statkeeper.why({T}) line
                          WHERE line LIKE '%CREATE STATISTICS%'); END $$",
    "SELECT count(*) FROM pg_statistic_ext WHERE stxrelid = {T}::regclass",
    "CREATE TEMP TABLE saved AS SELECT statkeeper.export_stats({T}) AS stats",
    "UPDATE statkeeper.column_stats SET most_common_vals = '{m~}', most_common_freqs = '{0.5}'
     WHERE rel = {T}::regclass AND column_name = {C}",
    "UPDATE statkeeper.index_stats SET stat_value = 77 WHERE rel = {T}::regclass AND stat_name = 'n_diff_pfx01'",
    "ANALYZE {t}",
    "SELECT bool_or(column_name = {C}) FROM statkeeper.diff_stats({T},
         (SELECT min(version) FROM statkeeper.stats_history WHERE rel = {T}::regclass))",
    "SELECT FROM statkeeper.restore_stats({T},
         (SELECT min(version) FROM statkeeper.stats_history WHERE rel = {T}::regclass))",
    "SELECT FROM saved, statkeeper.import_stats({T}, stats)",
    "SELECT FROM statkeeper.unlock_stats({T})",
    "SELECT FROM statkeeper.lock_stats({T})",
    "SELECT FROM statkeeper.unlock_stats({T})",
    r#"SELECT merged -> 'rows', merged -> 'buckets' -> -1 ->> 'upper' = 'z~' FROM statkeeper.merge_stats(
         '{"type": "text", "rows": 5, "distinct": 1, "buckets": [{"upper": "a~", "equal": 5, "below": 0, "distinct_below": 0}]}',
         '{"type": "text", "rows": 7, "distinct": 1, "buckets": [{"upper": "b~", "equal": 0, "below": 0, "distinct_below": 0},
            {"upper": "z~", "equal": 7, "below": 0, "distinct_below": 0}]}') merged"#,
];

struct Names {
    schema: &'static str,
    table: &'static str,
    column: &'static str,
    index: &'static str,
    letter: &'static str,
}

const PLAIN: Names = Names { schema: "s", table: "t", column: "c", index: "i", letter: "e" };
const ODD: Names =
    Names { schema: "Sché ma", table: "Tá\"b'le; --%s", column: "Cöl \"u\",m\\n{}", index: "Ïn.dex", letter: "é" };

impl Names {
    fn fill(&self, statement: &str) -> String {
        let qualified = |name| format!("{}.{}", quote_ident(self.schema), quote_ident(name));
        let (table, index) = (qualified(self.table), qualified(self.index));
        let statement = statement.replace('~', self.letter).replace("{s}", &quote_ident(self.schema));
        let statement = statement.replace("{T}", &quote_literal(&table)).replace("{t}", &table);
        let statement = statement.replace("{I}", &quote_literal(&index)).replace("{i}", &quote_ident(self.index));
        statement.replace("{C}", &quote_literal(self.column)).replace("{c}", &quote_ident(self.column))
    }

    /// The padding before `n` makes rows equally wide in every encoding.
    fn create(&self, db: &Connection, collation: &str) {
        db.change(&self.fill(&format!(
            "CREATE SCHEMA {{s}}; CREATE TABLE {{t}} ({{c}} text COLLATE \"{collation}\", n bigint);
             INSERT INTO {{t}} SELECT 'a~' || n % 40, n % 120 FROM generate_series(1, 6000) n;
             CREATE INDEX {{i}} ON {{t}} ({{c}}, n)"
        )));
    }

    /// Each step's result, with the estimates that it leaves.
    fn results(&self, db: &Connection) -> Vec<(String, [f64; 4])> {
        let estimate = |value| db.stats_estimate(&self.fill(&format!("SELECT FROM {{t}} WHERE {{c}} = '{value}'")));
        STEPS.iter().map(|step| (db.text(&self.fill(step)), ["a~1", "z~1", "m~", "p~"].map(estimate))).collect()
    }
}

/// Databases of each kind, with the collation to use in them.
fn databases(cluster: &Cluster) -> Vec<(Connection, String)> {
    let db = cluster.connect();
    let linguistic =
        db.text("SELECT collname FROM pg_collation WHERE collname IN ('en-x-icu', 'en_US', 'C.utf8') ORDER BY 1 DESC");
    let kinds = [("UTF8", linguistic.lines().next().unwrap_or("POSIX")), ("LATIN1", "C"), ("SQL_ASCII", "C")];
    let create = |(encoding, collation): (&str, &str)| {
        let name = format!("Dä\"ta {encoding}");
        db.run(&format!("CREATE DATABASE {} ENCODING '{encoding}' TEMPLATE template0", quote_ident(&name)));
        let db = cluster.connect_to(&name);
        db.run("CREATE EXTENSION pg_statkeeper");
        (db, collation.to_owned())
    };
    kinds.into_iter().map(create).collect()
}

#[test]
fn every_function_gives_the_same_results() {
    let cluster = eager().without_workers().start();
    let db = cluster.connect();
    PLAIN.create(&db, "C");
    let expected = PLAIN.results(&db);
    assert!(expected.iter().all(|(result, _)| !result.split(['|', '\n']).any(|value| value == "f")), "{expected:?}");
    for (db, collation) in databases(&cluster) {
        ODD.create(&db, &collation);
        for ((found, expected), step) in ODD.results(&db).iter().zip(&expected).zip(STEPS) {
            assert_eq!(found, expected, "{step} in {}", db.text("SHOW server_encoding"));
        }
        let error = db.error(&ODD.fill("SELECT statkeeper.analyze_extremes({T}, 'gone ~')"));
        assert!(error.message().contains("gone é") && error.message().contains(ODD.table), "{error}");
    }
}

#[test]
fn the_worker_serves_them_all() {
    let cluster = eager().start();
    let databases = databases(&cluster);
    databases.iter().for_each(|(db, collation)| ODD.create(db, collation));
    for (db, _) in &databases {
        let settles = |value: &str, rows: f64| {
            let query = ODD.fill(&format!("SELECT FROM {{t}} WHERE {{c}} = '{value}'"));
            db.wait_until(&query, || pg_test::q_error(db.stats_estimate(&query), rows) < 1.3);
        };
        settles("a~1", 150.0);
        db.change(&ODD.fill("INSERT INTO {t} SELECT 'z~', 1 FROM generate_series(1, 400)"));
        settles("z~", 400.0);
        db.change(&ODD.fill("UPDATE {t} SET {c} = 'm~' WHERE {c} IN ('a~1', 'a~2')"));
        db.run(&ODD.fill("SELECT FROM {t} WHERE {c} = 'm~'"));
        settles("m~", 300.0);
        assert_eq!(db.text("SELECT * FROM statkeeper.jobs WHERE state = 'failed'"), "");
    }
}

/// The scripts are read in the database's encoding, which refuses most bytes that are not ASCII.
#[test]
fn the_extension_can_be_created_in_a_multibyte_encoding() {
    let cluster = Cluster::builder().without_workers().encoding("EUC_JP").start();
    assert_eq!(cluster.connect().text("SELECT count(*) FROM statkeeper.health"), "0");
    for script in std::fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/../sql")).unwrap() {
        let path = script.unwrap().path();
        assert!(path.is_dir() || std::fs::read(&path).unwrap().is_ascii(), "{}", path.display());
    }
}
