//! A statement that is raced is audited once.

use crate::{in_both_orders, preloading};

in_both_orders!("pgaudit": a_rival_is_not_audited);

fn a_rival_is_not_audited(libraries: &str) {
    let cluster = preloading(libraries).start();
    let db = cluster.connect();
    db.run("CREATE TABLE audited AS SELECT generate_series(1, 5000) AS n; ANALYZE audited");
    db.run("SET pgaudit.log = 'read'; SET pgaudit.log_relation = on; SET statkeeper.debug_force_races = 2");
    for rows in ["off", "on"] {
        db.run(&format!("SET pgaudit.log_rows = {rows}"));
        (0..20).for_each(|_| assert_eq!(db.text("SELECT count(*) FROM audited"), "5000"));
    }
    assert_eq!(cluster.log().matches("READ,SELECT,TABLE,public.audited").count(), 40);
    assert_eq!(db.text("SELECT count(*) > 20 FROM statkeeper.races"), "t");
}
