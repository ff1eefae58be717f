//! Autovacuum options by which an owner holds a table's statistics.

use super::{Scheduled, eager};

#[test]
fn a_table_that_opts_out_of_autovacuums_analysis_opts_out_of_ours() {
    let cluster = eager().set("statkeeper.auto_partial", "on").start();
    let db = cluster.connect();
    let options = [
        ("autovacuum_enabled", "off"),
        ("autovacuum_analyze_threshold", "2000000000"),
        ("autovacuum_analyze_scale_factor", "100"),
    ];
    for (name, value) in options {
        db.change(&format!(
            "CREATE TABLE {name} WITH ({name} = {value}) AS SELECT generate_series(1, 1000) a;
             CREATE INDEX ON {name} (a); ANALYZE {name}"
        ));
        db.change(&format!("INSERT INTO {name} SELECT generate_series(1001, 3000)"));
    }
    db.change("CREATE TABLE tuned WITH (autovacuum_analyze_threshold = 1000000) AS SELECT 1 a");
    db.analysis("tuned", 1);
    db.settle();
    assert_eq!(db.text("SELECT rel FROM statkeeper.jobs WHERE rel::text LIKE 'autovacuum%'"), "");
    for (name, _) in options {
        assert!(db.text(&format!("SELECT statkeeper.why('{name}')")).contains(&format!("its option {name} holds")));
    }

    db.run("SELECT statkeeper.set_options('autovacuum_enabled', auto => true)");
    db.analysis("autovacuum_enabled", 1);
    db.run("ALTER TABLE autovacuum_analyze_threshold RESET (autovacuum_analyze_threshold)");
    db.analysis("autovacuum_analyze_threshold", 1);
}
