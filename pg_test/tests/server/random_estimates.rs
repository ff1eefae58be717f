//! Seeded random changes to columns of many types and index shapes: after a refresh, estimates match true counts.

use fastrand::Rng;
use pg_test::{Cluster, Connection, q_error, quote_literal};

const ROWS: i64 = 20_000;
/// The keys of the first rows start here and lie this far apart, which leaves room below and between them.
const FIRST: i64 = 1_000_000;
const STEP: i64 = 100;

/// A column type, and an expression that turns the key `k` into its values in ascending order.
type Kind = (&'static str, &'static str);

/// Types in which the planner interpolates as the extension does.
const SCALED: [Kind; 9] = [
    ("int", "k - 2000000"),
    ("bigint", "k * 1000000007"),
    ("float8", "k / 7e9"),
    ("real", "k / 4.0"),
    ("numeric(14, 3)", "k / 1000.0"),
    ("date", "date '1000-01-01' + (k / 4)::int"),
    ("timestamptz", "timestamptz '2020-01-01' + k * interval '1 s'"),
    ("interval", "k * interval '1 s'"),
    ("positive", "k"),
];

const COARSE: [Kind; 7] = [
    ("text COLLATE \"C\"", "'order-' || lpad(k::text, 8, '0')"),
    ("varchar(20) COLLATE natural_order", "translate(lpad(k::text, 8, '0'), '0123456789', 'aBcDeFgHiJ')"),
    ("uuid", "rpad(lpad(to_hex(k), 7, '0'), 32, 'a')"),
    ("bytea", "int8send(k)"),
    ("inet", "inet '10.0.0.0' + k"),
    ("int[]", "ARRAY[k / 1000, k % 1000]"),
    ("pair", "ROW(k / 1000, k % 1000)"),
];

#[derive(Clone, Copy, Debug, PartialEq)]
enum Shape {
    Index(&'static str),
    Expression,
    Partitioned,
    NoIndex,
}

const SHAPES: [Shape; 8] = [
    Shape::Index("v"),
    Shape::Index("v DESC"),
    Shape::Index("v NULLS FIRST"),
    Shape::Index("v DESC NULLS LAST, k"),
    Shape::Index("v, k DESC"),
    Shape::Expression,
    Shape::Partitioned,
    Shape::NoIndex,
];

struct Trial<'a> {
    db: &'a Connection,
    kind: Kind,
    shape: Shape,
    rng: Rng,
    /// The factor by which an estimate may be off.
    bar: f64,
    misses: Vec<String>,
}

impl Trial<'_> {
    fn operand(&self) -> &'static str {
        if self.shape == Shape::Expression { "same(v)" } else { "v" }
    }

    fn value(&self) -> String {
        format!("({})::{}", self.kind.1, self.type_name())
    }

    fn literal(&self, key: i64) -> String {
        quote_literal(&self.db.text(&format!("SELECT {} FROM (SELECT {key}::bigint AS k) key", self.value())))
    }

    fn insert(&self, first: i64, rows: i64, step: i64) {
        let keys = format!("(SELECT {first} + i * {step}::bigint AS k FROM generate_series(0, {rows} - 1) i) keys");
        self.db.change(&format!("INSERT INTO t SELECT k, {} FROM {keys}", self.value()));
    }

    fn create(&self) {
        let table = format!("DROP TABLE IF EXISTS t; CREATE TABLE t (k bigint, v {})", self.kind.0);
        self.db.run(&match self.shape {
            Shape::Index(keys) => format!("{table}; CREATE INDEX i ON t ({keys})"),
            Shape::Expression => format!("{table}; CREATE INDEX i ON t (same(v))"),
            Shape::NoIndex => table,
            Shape::Partitioned => format!(
                "{table} PARTITION BY HASH (k); CREATE INDEX i ON t (v);
                 CREATE TABLE t0 PARTITION OF t FOR VALUES WITH (MODULUS 2, REMAINDER 0);
                 CREATE TABLE t1 PARTITION OF t FOR VALUES WITH (MODULUS 2, REMAINDER 1)"
            ),
        });
        self.insert(FIRST, ROWS, STEP);
        self.db.change("INSERT INTO t SELECT generate_series(1, 500)");
        self.db.change("ANALYZE t");
    }

    /// Twice, since a repeated refresh must count nothing again.
    fn refresh(&self, call: &str) {
        for _ in 0..2 {
            self.db.run(&format!("SELECT statkeeper.{call}"));
        }
    }

    fn refresh_ends(&self) {
        self.refresh(if self.shape == Shape::NoIndex { "analyze_appended('t')" } else { "analyze_extremes('t')" });
    }

    fn refresh_between(&self, lower: i64, upper: i64) {
        let bounds = format!("{}, {}, '[]'", self.literal(lower), self.literal(upper));
        self.refresh(&match self.shape {
            Shape::NoIndex => "analyze_appended('t')".into(),
            Shape::Expression => format!("analyze_index_range('i', {bounds})"),
            _ => format!("analyze_range('t', 'v', {bounds})"),
        });
    }

    fn probe(&mut self, what: &str, condition: &str) {
        let query = format!("SELECT FROM t WHERE {} {condition}", self.operand());
        let (estimate, actual) = (self.db.stats_estimate(&query), self.db.count(&query));
        // A limit that the manual states: under ICU, new keys at an end may get half of the next bucket too.
        let shares_a_bucket = self.kind.0.contains("natural_order") && ["above", "below"].contains(&what);
        let bar = if shares_a_bucket && estimate > actual { 1.7 } else { self.bar };
        // The planner expects at least one row from each partition.
        if q_error(estimate, actual) > bar && estimate.max(actual) > 2.0 {
            self.misses.push(format!("{} {:?}, {what}: {estimate} for {actual} {condition}", self.kind.0, self.shape));
        }
    }

    fn compare(&mut self, what: &str, operator: &str, key: i64) {
        self.probe(what, &format!("{operator} {}::{}", self.literal(key), self.type_name()));
    }

    fn between(&mut self, what: &str, lower: i64, upper: i64) {
        let name = self.type_name();
        self.probe(what, &format!("BETWEEN {}::{name} AND {}::{name}", self.literal(lower), self.literal(upper)));
    }

    fn type_name(&self) -> &'static str {
        self.kind.0.split(" COLLATE").next().unwrap()
    }

    fn run(mut self) -> Vec<String> {
        self.create();
        let (rows, step, gap) = (self.rng.i64(160..600), self.rng.i64(4..20), self.rng.i64(0..500_000));
        let inside = FIRST + self.rng.i64(ROWS / 10..ROWS / 2) * STEP;
        match self.rng.u8(..if self.shape == Shape::NoIndex { 3 } else { 4 }) {
            0 => {
                let start = FIRST + ROWS * STEP + gap;
                self.insert(start, rows, step);
                self.refresh_ends();
                self.compare("above", ">=", start);
            }
            1 => {
                let end = FIRST - STEP - gap;
                self.insert(end, rows, -step);
                self.refresh_ends();
                self.compare("below", "<=", end);
            }
            2 => {
                self.insert(inside + 8, 3 * rows, 4);
                self.refresh_between(inside, inside + 12 * rows + 8);
                self.between("burst", inside + 8, inside + 12 * rows + 4);
            }
            _ => {
                self.db.change(&format!("DELETE FROM t WHERE k BETWEEN {FIRST} AND {inside}"));
                self.refresh_ends();
                self.compare("purged", "<", inside + 3 * rows * STEP);
            }
        }
        let heavy = inside + ROWS / 10 * STEP + STEP / 2;
        self.insert(heavy, rows, 0);
        self.refresh_between(heavy, heavy);
        self.compare("new common value", "=", heavy);
        self.compare("old value", "=", heavy + STEP / 2);
        self.between("settled", FIRST + ROWS * STEP * 7 / 10, FIRST + ROWS * STEP * 9 / 10);
        self.probe("NULLs", "IS NULL");
        self.misses
    }
}

fn server() -> (Cluster, Connection) {
    let cluster = Cluster::builder()
        .without_autovacuum("its analysis would cover the changes that a refresh must find")
        .encoding("UTF8")
        .without_workers()
        .start();
    let db = cluster.connect();
    db.run(
        "CREATE DOMAIN positive AS bigint CHECK (VALUE > 0); CREATE TYPE pair AS (a bigint, b bigint);
         CREATE FUNCTION same(anyelement) RETURNS anyelement IMMUTABLE LANGUAGE plpgsql AS 'BEGIN RETURN $1; END'",
    );
    (cluster, db)
}

fn run_trials(kinds: &[Kind], bar: f64, rounds: u64) {
    let (_cluster, db) = server();
    // A server built without ICU has no collation that is sure to put "a" before "B".
    let has_icu = db.try_run("CREATE COLLATION natural_order (provider = icu, locale = 'und')").is_ok();
    let mut misses = Vec::new();
    for (kind, at) in kinds.iter().zip(0..).filter(|(kind, _)| has_icu || !kind.0.contains("natural_order")) {
        for seed in at * rounds..(at + 1) * rounds {
            let (shape, rng) = (SHAPES[seed as usize % SHAPES.len()], Rng::with_seed(seed));
            misses.extend(Trial { db: &db, kind: *kind, shape, rng, bar, misses: Vec::new() }.run());
        }
    }
    assert!(misses.is_empty(), "{}", misses.join("\n"));
}

#[test]
fn types_with_a_scale() {
    run_trials(&SCALED, 1.25, 3);
}

#[test]
fn types_that_the_planner_resolves_in_whole_buckets() {
    run_trials(&COARSE, 1.5, 3);
}

#[test]
#[ignore = "long"]
fn every_type_with_every_shape() {
    run_trials(&SCALED, 1.25, 16);
    run_trials(&COARSE, 1.5, 16);
}

#[test]
fn columns_that_have_only_common_values() {
    let (_cluster, db) = server();
    db.run("CREATE TYPE state AS ENUM ('queued', 'running', 'done', 'failed')");
    let mut rng = Rng::with_seed(1);
    for (kind, old, new) in [
        ("boolean", ["false", "false"], "true"),
        ("state", ["running", "done"], "queued"),
        ("state", ["queued", "done"], "running"),
        ("text", ["a", "c"], "b"),
        ("float8", ["0", "1"], "NaN"),
        ("date", ["2026-01-01", "2026-01-02"], "infinity"),
        ("text[]", ["{}", "{a,b}"], "{a}"),
    ] {
        for (keys, call) in [
            ("v DESC", format!("analyze_range('t', 'v', '{new}', '{new}', '[]')")),
            ("k", "analyze_appended('t')".into()),
        ] {
            db.change(&format!(
                "DROP TABLE IF EXISTS t; CREATE TABLE t (k int, v {kind}); CREATE INDEX ON t ({keys});
                 INSERT INTO t SELECT i, (CASE WHEN i % 10 = 0 THEN '{}' ELSE '{}' END)::{kind} FROM generate_series(1, 10000) i",
                old[0], old[1]
            ));
            db.change("ANALYZE t");
            db.change(&format!("INSERT INTO t SELECT i, '{new}' FROM generate_series(1, {}) i", rng.u32(50..900)));
            db.run(&format!("SELECT statkeeper.{call}"));
            for (operator, value) in [("=", new), ("=", old[0]), ("=", old[1]), ("<=", new), (">=", new)] {
                let query = format!("SELECT FROM t WHERE v {operator} '{value}'");
                assert!(db.stats_q_error(&query) < 1.15, "{kind}, {call}: {} for {query}", db.stats_estimate(&query));
            }
        }
    }
}
