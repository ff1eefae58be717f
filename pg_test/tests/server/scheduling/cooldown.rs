//! The pause between full analyses.

use super::{Scheduled, eager};

#[test]
fn a_hot_table_pauses_longer_each_time_up_to_the_limit() {
    let cluster = eager().set("statkeeper.cooldown_min", "400ms").set("statkeeper.cooldown_max", "1200ms");
    let cluster = cluster.set("statkeeper.naptime", "400ms").start();
    let db = cluster.connect();
    db.fill("t", 100);
    db.wait_until("four analyses", || {
        db.touch("t", 100);
        db.analyses("t", "done").len() >= 4
    });
    let entries = "FROM statkeeper.health, jsonb_array_elements(cooldown_history -> 'history') e LIMIT 4";
    let [times, pauses] =
        ["timestamp", "cooldown"].map(|key| db.column::<i64>(&format!("SELECT (e ->> '{key}')::bigint {entries}")));
    assert_eq!(pauses, [400_000, 800_000, 1_200_000, 1_200_000]);
    assert!(times.windows(2).zip(&pauses).all(|(two, pause)| two[1] - two[0] >= *pause), "{times:?}");
    let first: i64 = db.one("SELECT (extract(epoch FROM min(started_at)) * 1e6)::bigint FROM statkeeper.jobs");
    assert!((first..times[1]).contains(&times[0]));
    assert_eq!(db.text("SELECT cooldown FROM statkeeper.health"), "00:00:01.2");

    let micros = |column| format!("(extract(epoch FROM {column}) * 1e6)::bigint");
    let shown = |value: String| db.column::<i64>(&format!("SELECT {value} FROM statkeeper.cooldown_history LIMIT 4"));
    assert_eq!(shown(micros("cooldown")), pauses);
    assert_eq!(shown(micros("cooldown_until - analyzed_at")), pauses);
    assert!(shown(micros("analyzed_at")).iter().zip(&times).all(|(row, json)| row.abs_diff(*json) <= 1));
    db.run("CREATE ROLE stranger; CREATE ROLE monitor IN ROLE pg_monitor");
    for (role, tables) in [("stranger", ""), ("monitor", "t")] {
        assert_eq!(db.text(&format!("SET ROLE {role}; SELECT DISTINCT rel FROM statkeeper.cooldown_history")), tables);
    }
}

#[test]
fn a_cooldown_yields_to_a_tenfold_size_and_to_a_manual_call() {
    let cluster = eager().set("statkeeper.cooldown_min", "1h").start();
    let db = cluster.connect();
    db.fill("t", 100);
    db.analysis("t", 1);
    db.change("INSERT INTO t SELECT t.* FROM t, generate_series(1, 8)");
    db.queued_as("t", "cooldown");
    db.change("INSERT INTO t SELECT * FROM t LIMIT 100");
    db.analysis("t", 2);

    db.touch("t", 1000);
    db.queued_as("t", "cooldown");
    assert_eq!(
        db.text("SELECT kind, reason, state, columns FROM statkeeper.analyze_table('t')"),
        "full|manual|done|{a,b,c}"
    );
    db.wait_for("NOT EXISTS (SELECT FROM statkeeper.queue)");
}
