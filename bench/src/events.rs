//! The event log that several parts grow and query. Its event number `n` happens `n` seconds into 2026.

use pg_test::Connection;

/// Rows that a busy log gains each second.
pub const BATCH: u64 = 2_000;
const OLD_TENANT: &str = "(random() * 49)::int";

pub struct Events {
    /// The number of the newest event.
    pub last: u64,
}

impl Events {
    pub fn create(db: &Connection, rows: u64) -> Self {
        db.run(
            "CREATE TABLE events (id bigint, at timestamptz, tenant int, account int, kind text, amount numeric,
                                  url text, payload jsonb)",
        );
        let mut events = Self { last: 0 };
        events.append(db, rows);
        db.run(
            "ALTER TABLE events ADD PRIMARY KEY (id); CREATE INDEX ON events (at); CREATE INDEX ON events (tenant, at)",
        );
        events
    }

    pub fn append(&mut self, db: &Connection, rows: u64) {
        self.insert(db, rows, OLD_TENANT);
    }

    /// Three in ten of the rows belong to `tenant`.
    pub fn append_with(&mut self, db: &Connection, rows: u64, tenant: u64) {
        self.insert(db, rows, &format!("CASE WHEN random() < 0.3 THEN {tenant} ELSE {OLD_TENANT} END"));
    }

    fn insert(&mut self, db: &Connection, rows: u64, tenant: &str) {
        db.run(&format!(
            "INSERT INTO events
             SELECT n, {}, {tenant}, random() * 100000,
                    (ARRAY['view', 'click', 'buy', 'refund'])[1 + 3 * random() * random()],
                    (random() * 50000)::int * 0.01, '/item/' || md5(n::text), jsonb_build_object('session', n / 7)
             FROM (SELECT generate_series({}, {}) AS n) numbers",
            time("n"),
            self.last + 1,
            self.last + rows
        ));
        self.last += rows;
    }

    /// A query for the newest rows.
    pub fn newest(&self, rows: u64) -> String {
        format!("SELECT FROM events WHERE at > {}", time(self.last.saturating_sub(rows)))
    }
}

/// A query for the events from number `first` on.
pub fn span(first: u64, rows: u64) -> String {
    format!("SELECT FROM events WHERE at >= {} AND at < {}", time(first), time(first + rows))
}

/// Immutable, so that the planner sees a constant.
fn time(number: impl std::fmt::Display) -> String {
    format!("to_timestamp(1767225600 + {number})")
}
