//! "This query was quick yesterday. What changed, and how do I put it back?"

use super::*;

#[test]
fn a_flipped_plan_is_found_and_pinned_and_holds_everywhere_until_its_index_goes() {
    let (cluster, db) = with_tables(Cluster::builder());
    let (app, standby) = (cluster.connect(), cluster.standby());
    let replica = standby.connect();
    let good = shape(&db, JOIN);
    assert!(good.contains("Nested Loop") && good.contains("by_shop"), "{good}");
    (0..300).for_each(|_| db.run(JOIN));
    // A refresh right after the analysis would be named as the cause.
    cluster.set("statkeeper.enabled", "off");
    db.run(SHIFT);
    for connection in [&db, &app] {
        connection.run(&format!("PREPARE cached AS {JOIN}; EXECUTE cached"));
    }
    let (bad, answer) = (shape(&db, JOIN), db.text(JOIN));
    assert!(bad.contains("Hash Join"), "{bad}");
    let listed =
        format!("SELECT plan ~ 'Nested Loop', in_use, pinned, runs >= 300 FROM {PLANS} ORDER BY first_used_at");
    assert_eq!(db.text(&listed), "t|f|f|t\nf|t|f|f");
    let reason = db.text(&format!("SELECT reason FROM {PLANS} WHERE in_use"));
    assert!(reason.ends_with("it came after an analysis of orders"), "{reason}");
    cluster.set("statkeeper.enabled", "on");

    standby.catch_up_with(&cluster);
    replica.run(&format!("PREPARE cached AS {JOIN}; EXECUTE cached"));
    let id: i64 = db.one(&format!("SELECT plan_id FROM {PLANS} WHERE NOT in_use"));
    db.run(&format!("SELECT statkeeper.pin_plan({id})"));
    standby.catch_up_with(&cluster);
    for connection in [&db, &app, &replica] {
        assert_eq!([shape(connection, JOIN), shape(connection, "EXECUTE cached")], [&*good; 2]);
        assert_eq!(connection.text("EXECUTE cached"), answer);
    }
    assert_eq!(db.text(&listed), "t|t|t|t\nf|f|f|f");

    let pinned = format!("SELECT plan_id, in_use, broken FROM {PLANS} WHERE pinned");
    cluster.kill();
    cluster.start();
    cluster.connect().run("CREATE DATABASE copy");
    cluster.run("pg_dump", &["-Fc", "-f", "dump"]);
    cluster.run("pg_restore", &["-e", "-d", "copy", "dump"]);
    for db in ["postgres", "copy"].map(|name| cluster.connect_to(name)) {
        assert_eq!(db.text(&pinned), format!("{id}|t|NULL"), "before the statement has run");
        db.run("ANALYZE");
        assert_eq!((shape(&db, JOIN), db.text(JOIN)), (good.clone(), answer.clone()));
        assert_eq!(db.text(&pinned), format!("{id}|t|NULL"));

        db.run("DROP INDEX by_shop");
        assert_eq!((shape(&db, JOIN), db.text(JOIN)), (bad.clone(), answer.clone()));
        assert_eq!(db.text(&pinned), format!("{id}|f|index by_shop was dropped, or is not valid"));
        assert!(crate::monitoring::prometheus::firing(&db).contains(&"StatkeeperPinBroken".into()));
        db.run("CREATE INDEX by_shop ON orders (shop)");
        assert_eq!((shape(&db, JOIN), db.text(&pinned)), (good.clone(), format!("{id}|t|NULL")));
        db.run(&format!("SELECT statkeeper.unpin_plan({id})"));
        assert_eq!((shape(&db, JOIN), db.text(&pinned)), (bad.clone(), String::new()));
    }
    assert_eq!(cluster.log().matches("cannot follow the pin of statement").count(), 2);
}
