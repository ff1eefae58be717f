//! Random schemas, changes and queries. A seed always gives the same.

use fastrand::Rng;

/// Accounts and their events, in a schema of their own.
pub struct Scene {
    pub tables: String,
    /// Too few for autovacuum to analyze.
    pub changes: String,
    pub queries: Vec<String>,
}

struct Column {
    name: &'static str,
    /// They run from 0. The changes bring this one as a new value.
    values: u32,
}

struct Generator {
    random: Rng,
    schema: String,
    rows: u32,
    /// Of the events. The first is their account.
    columns: [Column; 4],
}

impl Scene {
    pub fn new(seed: u64, queries: usize) -> Self {
        let mut random = Rng::with_seed(seed);
        let sizes = [("account", 200..5000), ("tenant", 20..400), ("state", 2..8), ("day", 100..1000)];
        let columns = sizes.map(|(name, values)| Column { name, values: random.u32(values) });
        let mut it = Generator { rows: random.u32(30_000..120_000), schema: format!("s{seed}"), random, columns };
        Self { tables: it.tables(), changes: it.changes(), queries: (0..queries).map(|_| it.query()).collect() }
    }
}

impl Generator {
    /// Row `i`'s value: even, skewed, in the table's order, or in step with other columns.
    fn spread(&mut self, values: u32) -> String {
        let share = match self.random.u8(..4) {
            0 => "random()".into(),
            1 => "random() ^ 4".into(),
            2 => format!("(i - 1.0) / {}", self.rows),
            _ => "i % 997 / 997.0".into(),
        };
        format!("floor({values} * ({share}))::int")
    }

    fn tables(&mut self) -> String {
        let (s, rows, accounts) = (self.schema.clone(), self.rows, self.columns[0].values);
        let columns =
            [0, 1, 2, 3].map(|at| format!("{} AS {}", self.spread(self.columns[at].values), self.columns[at].name));
        let indexes = ["(account)", "(tenant)", "(state)", "(day)", "(tenant, day)", "(day) WHERE state = 1"];
        let chosen = indexes.iter().filter(|_| self.random.u8(..3) > 0);
        let indexes: String = chosen.map(|index| format!("CREATE INDEX ON {s}.events {index};")).collect();
        format!(
            "CREATE SCHEMA {s};
             CREATE TABLE {s}.accounts AS
             SELECT i AS id, i * 20 / {accounts} AS region, floor(50 * random() ^ 3)::int AS plan
             FROM generate_series(0, {accounts}) i;
             CREATE TABLE {s}.events AS SELECT i AS id, {}, md5(i::text) AS note FROM generate_series(1, {rows}) i;
             ALTER TABLE {s}.accounts ADD PRIMARY KEY (id); ALTER TABLE {s}.events ADD PRIMARY KEY (id); {indexes}",
            columns.join(", ")
        )
    }

    fn changes(&mut self) -> String {
        let (s, rows) = (self.schema.clone(), self.rows);
        let change = |_| {
            let (some, column) = (self.random.u32(rows / 200..rows / 40), &self.columns[self.random.usize(1..4)]);
            let (name, new, from) = (column.name, column.values, self.random.u32(..rows));
            match self.random.u8(..4) {
                0 => format!("UPDATE {s}.events SET {name} = {new} WHERE id BETWEEN {from} AND {from} + {some};"),
                1 => format!("DELETE FROM {s}.events WHERE id <= {some};"),
                _ => {
                    let value = |it: &Column| {
                        if it.name == name || it.name == "day" { it.values.to_string() } else { it.name.into() }
                    };
                    format!(
                        "INSERT INTO {s}.events SELECT id + (SELECT max(id) FROM {s}.events), {}, note
                         FROM {s}.events WHERE id BETWEEN {from} AND {from} + {some};",
                        self.columns.each_ref().map(value).join(", ")
                    )
                }
            }
        };
        (0..3).map(change).collect()
    }

    fn test(&mut self) -> String {
        let Column { name, values } = self.columns[self.random.usize(..4)];
        let value = [0, 1, values - 1, values, values, self.random.u32(..values)][self.random.usize(..6)];
        match self.random.u8(..6) {
            0 => format!("e.{name} >= {value}"),
            1 => format!("e.{name} BETWEEN {value} AND {}", value + values / 20),
            2 => format!("e.{name} IN ({value}, {})", self.random.u32(..values)),
            _ => format!("e.{name} = {value}"),
        }
    }

    fn query(&mut self) -> String {
        let s = self.schema.clone();
        let mut from = format!("{s}.events e WHERE {}", self.test());
        if self.random.bool() {
            from += &format!(" AND {}", self.test());
        }
        if self.random.u8(..3) == 0 {
            let (column, value) = (["region", "plan"][self.random.usize(..2)], self.random.u8(..20));
            from = format!("{s}.accounts a, {from} AND a.id = e.account AND a.{column} = {value}");
        }
        let (key, limit) = (["id", "id", "day"][self.random.usize(..3)], [1, 20, 100][self.random.usize(..3)]);
        match self.random.u8(..8) {
            0 => format!("SELECT e.* FROM {from} ORDER BY e.{key} LIMIT {limit}"),
            1 => format!("SELECT e.* FROM {from} ORDER BY e.{key} DESC LIMIT {limit}"),
            2 => format!("SELECT e.* FROM {from} LIMIT {limit}"),
            3 => format!("SELECT {}(e.{key}) FROM {from}", ["min", "max"][self.random.usize(..2)]),
            4 => format!("SELECT EXISTS (SELECT FROM {from})"),
            5 => format!("SELECT e.tenant, count(*) FROM {from} GROUP BY 1"),
            _ => format!("SELECT count(e.note) FROM {from}"),
        }
    }
}
