//! The record of each statement, and the budget that follows from it.

mod budget;
mod identity;

use pg_test::{Builder, Cluster, Connection};

/// `a = n AND b = n` has 1,000 rows and is estimated at 20. So each statement with it is misestimated or helped.
const PAIRS: &str = "CREATE TABLE pairs AS SELECT i::bigint AS id, i % 50 AS a, i % 50 AS b, (i % 50)::varchar AS c
                     FROM generate_series(1, 50000) i; ANALYZE pairs";

fn start(builder: Builder) -> (Cluster, Connection) {
    let cluster = builder.without_autovacuum("an analysis between two plans would make them differ").start();
    let db = cluster.connect();
    db.change(PAIRS);
    (cluster, db)
}
