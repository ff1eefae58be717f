//! What a DBA watches: trust in `health`, `memory`, and the files for Prometheus.

mod memory;
pub mod prometheus;
mod standby;
mod trust;

use pg_test::Connection;

/// `trusted` and `trust_reason`, once `why` is seen to say the same.
#[track_caller]
fn trust(db: &Connection, table: &str) -> String {
    let mut shown = Vec::new();
    db.wait_until("health and why to agree", || {
        shown =
            db.rows(&format!("SELECT trusted, trust_reason FROM statkeeper.health WHERE rel = '{table}'::regclass"));
        let line = format!("{} be trusted: {}.", if shown[0][0] == "t" { "can" } else { "cannot" }, shown[0][1]);
        db.text(&format!("SELECT statkeeper.why('{table}')")).contains(&line)
    });
    shown[0].join("|")
}
