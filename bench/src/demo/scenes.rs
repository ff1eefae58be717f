//! The demo's slow queries. All tables start vacuumed and analyzed, and none changes enough for autovacuum.

pub struct Scene {
    pub name: &'static str,
    pub story: &'static str,
    pub tables: &'static str,
    /// Runs and commits once, before the first run.
    pub change: &'static str,
    /// Runs untimed before each run, in its transaction. Here and in `query`, `:run` is the run's number.
    pub load: &'static str,
    /// Its rows must have one order.
    pub query: &'static str,
}

impl Scene {
    /// The query of the first run, indented by four.
    pub fn shown(&self) -> String {
        self.query.replace(":run", "0").lines().map(str::trim).collect::<Vec<_>>().join("\n    ")
    }
}

pub const SCENES: [Scene; 5] = [
    Scene {
        name: "A new tenant's report",
        story: "A tenant has just moved in with 1% of the rows, and the statistics say that it has none.",
        tables: "
            CREATE TABLE tickets AS
            SELECT n AS id, n % 60 AS tenant, n % 4 AS priority FROM generate_series(1, 200000) n;
            CREATE TABLE replies AS SELECT id AS ticket, tenant, id % 90 AS minutes FROM tickets;
            ALTER TABLE tickets ADD PRIMARY KEY (id);
            CREATE INDEX ON tickets (tenant);
            CREATE INDEX ON replies (tenant)",
        change: "
            INSERT INTO tickets SELECT 200000 + n, 60, n % 4 FROM generate_series(1, 2000) n;
            INSERT INTO replies SELECT 200000 + n, 60, n % 90 FROM generate_series(1, 2000) n",
        load: "",
        query: "SELECT t.priority, avg(r.minutes) FROM tickets t JOIN replies r ON r.ticket = t.id
                WHERE t.tenant = 60 AND r.tenant = 60 GROUP BY 1 ORDER BY 1",
    },
    Scene {
        name: "A join after a load, in one transaction",
        story: "An import checks its 2,000 rows before it commits. Autovacuum cannot see them.",
        tables: "
            CREATE TABLE invoices AS
            SELECT n AS number, n / 5000 AS batch, n % 700 AS amount FROM generate_series(1, 200000) n;
            CREATE TABLE payments AS SELECT number AS invoice, batch, amount FROM invoices;
            CREATE INDEX ON invoices (batch);
            CREATE INDEX ON payments (batch)",
        change: "",
        load: "
            INSERT INTO invoices SELECT 10:run * 10000 + n, 10:run, n % 700 FROM generate_series(1, 2000) n;
            INSERT INTO payments
            SELECT number, batch, amount - (number % 400 = 0)::int FROM invoices WHERE batch = 10:run",
        query: "SELECT i.number FROM invoices i JOIN payments p ON p.invoice = i.number
                WHERE i.batch = 10:run AND p.batch = 10:run AND p.amount < i.amount ORDER BY 1",
    },
    Scene {
        name: "Filters on correlated columns",
        story: "A postcode implies its city and region, but the planner multiplies all three.",
        tables: "
            CREATE TABLE pickups AS
            SELECT n AS parcel, n % 200 AS postcode, n % 200 / 2 AS city, n % 200 / 10 AS region
            FROM generate_series(1, 200000) n;
            CREATE TABLE deliveries AS
            SELECT parcel, postcode, postcode / 2 AS city, postcode / 10 AS region
            FROM (SELECT n AS parcel, (n + n / 200 % 10) % 200 AS postcode FROM generate_series(1, 200000) n) routed;
            CREATE INDEX ON pickups (postcode);
            CREATE INDEX ON deliveries (postcode)",
        change: "",
        load: "",
        query: "SELECT parcel FROM pickups p JOIN deliveries d USING (parcel)
                WHERE p.region = 12 AND p.city = 63 AND p.postcode = 127
                AND d.region = 13 AND d.city = 65 AND d.postcode = 130 ORDER BY 1",
    },
    Scene {
        name: "The latest rows, with LIMIT",
        story: "The account has been quiet for long, so the walk back from the newest row crosses the table.",
        tables: "
            CREATE TABLE messages AS
            SELECT n AS id, CASE WHEN n <= 5000 THEN 100 ELSE n % 80 END AS account, 'message ' || n AS subject
            FROM generate_series(1, 1000000) n;
            ALTER TABLE messages ADD PRIMARY KEY (id);
            CREATE INDEX ON messages (account)",
        change: "",
        load: "",
        query: "SELECT id, subject FROM messages WHERE account = 100 ORDER BY id DESC LIMIT 10",
    },
    Scene {
        name: "A prepared statement's generic plan",
        story: "From its sixth run a queue's poll is planned without its value, and loses its partial index.",
        tables: "
            CREATE TABLE tasks AS
            SELECT n AS id, CASE WHEN n > 499000 THEN 'waiting' ELSE 'done' END AS state
            FROM generate_series(1, 500000) n;
            ALTER TABLE tasks ADD PRIMARY KEY (id);
            CREATE INDEX ON tasks (id) WHERE state = 'waiting'",
        change: "
            PREPARE next_task(text) AS SELECT id FROM tasks WHERE state = $1 ORDER BY id LIMIT 1;
            EXECUTE next_task('waiting'); EXECUTE next_task('waiting'); EXECUTE next_task('waiting');
            EXECUTE next_task('waiting'); EXECUTE next_task('waiting')",
        load: "",
        query: "EXECUTE next_task('waiting') -- SELECT id FROM tasks WHERE state = $1 ORDER BY id LIMIT 1",
    },
];
