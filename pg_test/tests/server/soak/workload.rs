//! A broad workload has the same results, errors and notices with the extension as on a plain server.

use fastrand::Rng;
use pg_test::{Cluster, Connection};

use super::eager;

const STATEMENTS: &str = include_str!("workload.sql");

/// All that a client can tell of a statement. Rows are sorted, since better statistics may change their order.
fn observe(db: &Connection, statement: &str) -> String {
    let result = db.try_rows(statement).map(|mut rows| {
        rows.sort();
        rows
    });
    format!("{:?} {:?}", result.as_ref().map_err(|error| error.as_db_error()), db.notices())
}

fn condition(rng: &mut Rng, alias: &str, depth: u32) -> String {
    let (n, column) = (rng.u32(..120), ["id", "k", "amount"][rng.usize(..3)]);
    match rng.u32(..if depth == 0 { 7 } else { 11 }) {
        0 => format!("{alias}.{column} = {n}"),
        1 => format!("{alias}.{column} BETWEEN {n} AND {}", n * 3),
        2 => format!("{alias}.{column} IN ({n}, {}, NULL)", n + 7),
        3 => format!("{alias}.label LIKE 'l{}%'", n % 10),
        4 => format!("{alias}.label IS NULL"),
        5 => format!("{alias}.day > date '2020-01-01' + {n}"),
        6 => format!("({alias}.k, {alias}.id) < ({n}, 500)"),
        7 => format!("({} AND {})", condition(rng, alias, depth - 1), condition(rng, alias, depth - 1)),
        8 => format!("({} OR NOT {})", condition(rng, alias, depth - 1), condition(rng, alias, depth - 1)),
        9 => format!(
            "{alias}.id IN (SELECT k FROM {} s WHERE {})",
            source(rng, depth - 1),
            condition(rng, "s", depth - 1)
        ),
        _ => {
            let inner = format!("e{depth}");
            let rest = condition(rng, &inner, depth - 1);
            format!("EXISTS (SELECT FROM items {inner} WHERE {inner}.id = {alias}.k AND {rest})")
        }
    }
}

/// Something to select from that has the columns of `items`.
fn source(rng: &mut Rng, depth: u32) -> String {
    let kind = rng.u32(..if depth == 0 { 3 } else { 9 });
    if let Some(table) = ["items", "parts", "cheap"].get(kind as usize) {
        return (*table).into();
    }
    let (from, filter) = (source(rng, depth - 1), condition(rng, "x", depth - 1));
    match kind {
        3 => format!("(SELECT * FROM {from} x WHERE {filter} ORDER BY 1, 2, 3, 4, 5 LIMIT 300)"),
        4 => format!("(SELECT * FROM {from} x WHERE {filter} UNION SELECT * FROM items WHERE k = 3)"),
        5 => format!("(WITH w AS MATERIALIZED (SELECT * FROM {from} x WHERE {filter}) SELECT DISTINCT * FROM w)"),
        6 => format!(
            "(SELECT id, y.k, x.amount, y.label, x.day FROM {from} x FULL JOIN items y USING (id) WHERE {filter})"
        ),
        7 => format!(
            "(SELECT min(id) id, k, sum(amount) amount, label, max(day) AS day FROM {from} x GROUP BY ROLLUP (k, label))"
        ),
        _ => format!(
            "(SELECT id, (rank() OVER (PARTITION BY label ORDER BY day))::int k, amount, label, day FROM {from} x)"
        ),
    }
}

fn random_statement(rng: &mut Rng) -> String {
    let table = ["items", "parts"][rng.usize(..2)];
    match rng.u32(..10) {
        0 => format!("UPDATE {table} x SET amount = {} WHERE {} RETURNING id", rng.u32(..120), condition(rng, "x", 1)),
        1 => format!("BEGIN; DELETE FROM {table} x WHERE {} RETURNING id; ROLLBACK", condition(rng, "x", 2)),
        _ => format!("SELECT count(*), sum(id), min(label) FROM {} x WHERE {}", source(rng, 3), condition(rng, "x", 2)),
    }
}

fn run(partitions: u32, random_statements: usize) {
    let locks = "1024";
    let clusters =
        [eager(), Cluster::builder().without_preload()].map(|it| it.set("max_locks_per_transaction", locks).start());
    let [ours, plain] = clusters.each_ref().map(Cluster::connect);
    let script = STATEMENTS.replace(":partitions", &partitions.to_string());
    let nested =
        (0..100).fold("items".to_owned(), |inner, n| format!("(SELECT * FROM {inner} s WHERE k <> {n} * 3 OFFSET 0)"));
    let mut rng = Rng::with_seed(super::seed());
    let statements = script.split(";\n").map(String::from).chain([format!("SELECT count(*) FROM {nested} s")]);
    for statement in statements.chain(std::iter::repeat_with(|| random_statement(&mut rng)).take(random_statements)) {
        let expected = observe(&plain, &statement);
        assert_eq!(expected.starts_with("Err"), statement.contains("-- fails"), "{statement}: {expected}");
        assert_eq!(observe(&ours, &statement), expected, "{statement}");
    }
    // The hooks and the worker did take part.
    ours.wait_for(
        "EXISTS (SELECT FROM statkeeper.column_usage) AND EXISTS (SELECT FROM statkeeper.jobs WHERE state = 'done')",
    );
    assert_eq!(ours.text("SELECT rel, fail_reason FROM statkeeper.jobs WHERE state = 'failed'"), "");
}

#[test]
fn with_a_few_partitions() {
    run(12, 150);
}

#[test]
#[ignore = "takes minutes"]
fn with_thousands_of_partitions() {
    run(2000, 300);
}

#[test]
#[ignore = "takes minutes"]
fn with_many_random_statements() {
    run(12, 5000);
}
