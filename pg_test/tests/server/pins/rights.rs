//! Who sees a plan, and who may pin it.

use pg_test::SqlState;

use super::*;

#[test]
fn plans_are_seen_with_their_statement_and_pinned_by_who_may_analyze() {
    let (cluster, db) = with_tables(quiet());
    db.run(
        "CREATE ROLE app LOGIN; CREATE ROLE stranger LOGIN; CREATE ROLE monitor LOGIN IN ROLE pg_monitor;
         CREATE ROLE owner LOGIN IN ROLE pg_read_all_stats; GRANT SELECT ON orders, customers TO app, stranger;
         ALTER TABLE orders OWNER TO owner, ENABLE ROW LEVEL SECURITY; CREATE POLICY own ON orders USING (id > 0)",
    );
    let [app, stranger, monitor, owner] =
        ["app", "stranger", "monitor", "owner"].map(|it| cluster.connect_as(it, "postgres"));
    app.run(JOIN);
    let seen = format!("SELECT plan ~ 'Nested Loop', plan ~ '[0-9]' FROM {PLANS}");
    assert_eq!([&app, &stranger, &monitor, &db].map(|db| db.text(&seen)), ["t|f", "", "t|f", "t|t"]);

    let (id, statement): (i64, i64) =
        ["plan_id", "statement_id"].map(|it| db.one(&format!("SELECT {it} FROM {PLANS}"))).into();
    let calls = [format!("SELECT statkeeper.pin_plan({id})"), format!("SELECT statkeeper.leave_alone({statement})")];
    for call in &calls {
        assert_eq!(stranger.error(call).code(), &SqlState::UNDEFINED_OBJECT);
        for db in [&app, &monitor, &owner] {
            assert_eq!(db.error(call).code(), &SqlState::INSUFFICIENT_PRIVILEGE);
        }
    }
    db.run("ALTER TABLE customers OWNER TO owner");
    owner.run(&calls[0]);
    assert_eq!(app.error(&calls[0].replace("pin_", "unpin_")).code(), &SqlState::INSUFFICIENT_PRIVILEGE);
    let dumped = "SELECT count(*) FROM statkeeper._dump() WHERE schema_name = 'statkeeper'";
    assert_eq!([&stranger, &app].map(|db| db.text(dumped)), ["0", "1"]);
    db.run(SHIFT);
    assert_eq!([&app, &db].map(|db| shape(db, JOIN).contains("Nested Loop")), [true, false], "a pin is for one role");
}

#[test]
fn what_cannot_be_pinned_gets_a_clear_error() {
    let (_cluster, db) = with_tables(quiet());
    let error = |call: &str| db.error(&format!("SELECT statkeeper.{call}"));
    assert_eq!(error("pin_plan(1)").message(), "plan 1 does not exist");
    assert_eq!(error("resume_tuning(1)").message(), "statement 1 does not exist");
    assert_eq!(error("unpin_plan(NULL)").code(), &SqlState::NULL_VALUE_NOT_ALLOWED);
    db.run(
        "CREATE TEMP TABLE passing AS TABLE customers;
         CREATE FUNCTION inlined() RETURNS SETOF customers STABLE LANGUAGE sql AS 'TABLE customers'",
    );
    db.run("SELECT max(name) FROM passing; SELECT max(name) FROM inlined()");
    let on = |function: &str, from: &str| error(&format!("{function}(plan_id) FROM {PLANS} WHERE query ~ '{from}'"));
    assert!(on("pin_plan", "passing").message().ends_with("reads a temporary table"));
    assert!(on("pin_plan", "inlined").detail().unwrap().contains("inlined"));
    assert!(on("unpin_plan", "inlined").message().ends_with("is not pinned"));

    pin(&db, JOIN);
    let content = db.text("SELECT content FROM statkeeper._dump() WHERE schema_name = 'statkeeper'");
    db.run("DELETE FROM statkeeper._pins");
    db.notices();
    let damaged =
        [("\"depth\": 1", "\"depth\": 9"), ("customers", "gone"), ("\"postgres\"", "\"nobody\""), ("Inner", "x")];
    for (old, new) in damaged {
        db.run(&format!("INSERT INTO statkeeper._dumped VALUES ('statkeeper', '1', '{}')", content.replace(old, new)));
        assert!(db.notices()[0].message().ends_with("was not restored"), "{new}");
    }
    assert_eq!(db.text("SELECT count(*) FROM statkeeper._pins"), "0");
}
