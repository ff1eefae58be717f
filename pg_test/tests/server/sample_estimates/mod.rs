//! Estimates from samples: how close they are, what they must never do, and that they change no result.

mod accuracy;
mod joins;
mod lookups;
mod outdated;
mod parents;
mod safety;
mod same_results;

use pg_test::{Cluster, Connection};

/// In `visits`, `city`, `postcode`, `name`, `extra` and `tags` all say the same.
const VISITS: &str = "
    CREATE TABLE visits AS
    SELECT i AS id, i % 100 AS city, i % 100 + 1000 AS postcode, 'Town ' || i % 100 AS name,
           jsonb_build_object('zone', i % 100) AS extra, ARRAY[i % 100, 500] AS tags, i % 7919 AS guest
    FROM generate_series(1, 60000) i;
    ANALYZE visits";
/// 600 rows, where the columns' statistics make it 6.
const CORRELATED: &str = "SELECT FROM visits WHERE city = 7 AND postcode = 1007";

/// The 20 users who are staff have written half of the posts, and all the pinned ones.
const FORUM: &str = "
    CREATE TABLE users AS SELECT i AS id, 'u' || i AS login, i <= 20 AS staff FROM generate_series(1, 5000) i;
    CREATE TABLE posts AS SELECT i AS id, (CASE WHEN i % 2 = 0 THEN i / 2 % 20 ELSE i % 4999 END + 1)::bigint AS author,
                                 i % 2 = 0 AS pinned FROM generate_series(1, 100000) i;
    CREATE TABLE badges AS SELECT 'u' || CASE WHEN i % 2 = 0 THEN i / 2 % 20 + 1 ELSE i END AS login FROM generate_series(1, 400) i;
    ALTER TABLE users ADD PRIMARY KEY (id); ANALYZE";

/// Tag 1 has 6% of the taggings, and each further one fewer. Posts with the first tags are in state 0.
const TAGS: &str = "
    CREATE TABLE tags AS SELECT i AS id, 'tag ' || i AS name, i / 10 AS family FROM generate_series(1, 80000) i;
    CREATE TABLE taggings AS
    SELECT i AS post, floor(power(80000, i / 150000.0))::bigint AS tag FROM generate_series(0, 149999) i;
    CREATE TABLE posts AS SELECT i AS id, i / 30000 AS state, i % 900 AS author FROM generate_series(0, 149999) i;
    ALTER TABLE tags ADD PRIMARY KEY (id), ADD UNIQUE (name); ALTER TABLE posts ADD PRIMARY KEY (id);
    CREATE INDEX ON tags (family); CREATE INDEX ON taggings (tag); CREATE INDEX ON taggings (post); ANALYZE";
const TAGGED: &str = "SELECT FROM tags t JOIN taggings g ON g.tag = t.id";

fn start(setup: &str) -> (Cluster, Connection) {
    let cluster = Cluster::builder()
        .set("statkeeper.enabled", "off")
        .without_autovacuum("an analysis or a vacuum between two plans would make them differ")
        .start();
    let db = cluster.connect();
    db.change(setup);
    (cluster, db)
}

fn without<T>(db: &Connection, work: impl FnOnce() -> T) -> T {
    db.run("SET statkeeper.sample_estimates = off");
    let result = work();
    db.run("RESET statkeeper.sample_estimates");
    result
}

/// The first planning only asks for the sample.
#[track_caller]
fn assert_corrected(db: &Connection, query: &str) {
    let real = db.count(query);
    let plain = without(db, || db.estimate(query));
    assert!(pg_test::q_error(plain, real) > 2.0, "the server alone expects {plain} of {real} rows: {query}");
    db.wait_until(&format!("an estimate near {real}: {query}"), || pg_test::q_error(db.estimate(query), real) < 1.5);
}

#[track_caller]
fn assert_untouched(db: &Connection, query: &str) {
    db.await_samples(query);
    assert_eq!(db.plan(query), without(db, || db.plan(query)), "{query}");
}
