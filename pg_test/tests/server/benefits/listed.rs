//! `compare_plans` for what `statements` lists: an id, or text with parameters.

use pg_test::{SqlState, quote_literal};

use super::{REPORT, builder, compared, new_shop, shops};

#[test]
fn text_with_parameters_gets_generic_plans_or_those_for_its_values() {
    let cluster = builder().without_workers().start();
    let db = cluster.connect();
    shops(&db);
    new_shop(&db);
    let query = REPORT.replace("77", "$1");
    let call =
        |query: &str, values: &str| format!("SELECT statkeeper.compare_plans({}, {values})", quote_literal(query));
    let generic = compared(&db, &query);
    assert!(generic.contains("These are generic plans") && generic.contains("shop = $1"), "{generic}");
    assert_eq!(db.text(&call(&query, "'{77}'")), compared(&db, REPORT));
    assert!(db.text(&call(&query, "'{NULL}'")).contains("One-Time Filter: false"));
    for (values, cause) in [
        ("'{}'", "wrong number"),
        ("'{1,2}'", "wrong number"),
        ("'{seven}'", "invalid input syntax for type integer"),
        ("NULL", "must not be null"),
    ] {
        assert!(db.error(&call(&query, values)).message().contains(cause), "{values}");
    }

    db.run(
        "CREATE TABLE parted (shop int, note text) PARTITION BY LIST (shop);
         CREATE TABLE one PARTITION OF parted FOR VALUES IN (1); CREATE TABLE two PARTITION OF parted FOR VALUES IN (2)",
    );
    let query =
        "SELECT (SELECT max(note) FROM parted WHERE shop = $1) FROM parted WHERE shop = $1 AND note = $2 LIMIT $3";
    let (generic, custom) = (compared(&db, query), db.text(&call(query, "'{2,it''s,5}'")));
    assert!(generic.contains("on one") && generic.contains("on two"), "{generic}");
    assert!(!custom.contains("on one") && custom.contains("'it''s'"), "{custom}");
}

#[test]
fn an_id_gets_the_plans_that_have_run_and_rows_only_for_a_reader() {
    let cluster = builder().without_workers().set("statkeeper.observe_only", "on").start();
    let db = cluster.connect();
    shops(&db);
    new_shop(&db);
    db.run(&format!("CREATE ROLE watcher IN ROLE pg_read_all_stats; CREATE ROLE stranger; {REPORT}"));
    let id = db.text("SELECT id FROM statkeeper.statements WHERE query LIKE 'SELECT sum(l.amount)%'");
    let call = format!("SELECT statkeeper.compare_plans({id})");
    let observed = db.text(&call);
    assert!(
        observed.contains("only run under the server's own plans, and statkeeper.observe_only is on"),
        "{observed}"
    );
    assert!(observed.contains("1 run of") && observed.contains("Nested Loop") && !observed.contains("With pg_"));

    cluster.set("statkeeper.observe_only", "off");
    db.run(REPORT);
    let shown = db.text(&call);
    for part in ["in place of a nested loop", "Without pg_statkeeper (plan ", "planned with dynamic_sampling", "rows="]
    {
        assert!(shown.contains(part), "{part} in {shown}");
    }
    db.run("SET ROLE watcher");
    let shown = db.text(&call);
    assert!(shown.contains("With pg_statkeeper") && !shown.contains("rows="), "{shown}");
    db.run("SET ROLE stranger");
    assert_eq!(db.error(&call).code(), &SqlState::UNDEFINED_OBJECT);
}
