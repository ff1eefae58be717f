//! Checks that hold for every object of the schema. They walk the catalog, so a new object is covered unasked.

mod arguments;
mod privileges;
mod secrets;
mod waiting;

use pg_test::{Connection, DbError};

struct Function {
    name: String,
    types: Vec<String>,
    is_procedure: bool,
}

impl Function {
    /// All that a statement can call, internal ones too.
    fn all(db: &Connection) -> Vec<Self> {
        let rows = db.rows(
            "SELECT proname, replace(oidvectortypes(proargtypes), 'anyenum', 'statkeeper._named_only'), prokind FROM pg_proc
             WHERE pronamespace = 'statkeeper'::regnamespace AND prorettype <> 'trigger'::regtype ORDER BY 1, 2",
        );
        let types = |list: &str| list.split_terminator(", ").map(String::from).collect();
        rows.iter()
            .map(|row| Self { name: row[0].clone(), types: types(&row[1]), is_procedure: row[2] == "p" })
            .collect()
    }

    /// `argument` gives an expression for each position and type.
    fn call(&self, argument: impl Fn(usize, &str) -> String) -> String {
        let arguments = self.types.iter().enumerate().map(|(at, kind)| format!("({})::{kind}", argument(at, kind)));
        let verb = if self.is_procedure { "CALL" } else { "SELECT * FROM" };
        format!("{verb} statkeeper.{}({})", self.name, arguments.collect::<Vec<_>>().join(", "))
    }

    /// A plausible argument for a call on table `t`, its column `closed` and its index `t_closed`.
    fn usual(&self, at: usize, kind: &str) -> String {
        let name = self.name.trim_start_matches('_');
        let value = match (name, at, kind) {
            ("analyze_index" | "analyze_index_range" | "index_names", 0, _) => "'t_closed'::regclass",
            (_, _, "regclass" | "oid") => "'t'::regclass",
            ("analyze_range", 4, _) | ("analyze_index_range", 3, _) => "'[)'",
            ("analyze_range" | "analyze_extremes" | "show_histogram", 1, _) => "'closed'",
            ("set_options", ..) => "NULL",
            ("diff_stats", 2, "bigint") | ("diff_stats", 3, _) => "NULL",
            ("diff_stats" | "restore_stats", _, "bigint") => {
                "SELECT min(version) FROM statkeeper.stats_history WHERE rel = 't'::regclass"
            }
            ("restore_stats", _, "text") | (_, _, "timestamp with time zone") => "now()",
            (_, _, "smallint" | "bigint") => "2",
            (_, _, "double precision") => "0",
            (_, _, "boolean") => "true",
            (_, _, "jsonb") => "'{}'",
            (_, _, "json") => "'[{}]'",
            (_, _, "name") => "'postgres'",
            _ => "NULL",
        };
        value.into()
    }
}

/// The views that everyone may read, internal ones too.
fn public_views(db: &Connection) -> Vec<String> {
    db.column(
        "SELECT oid::regclass::text FROM pg_class
         WHERE relnamespace = 'statkeeper'::regnamespace AND relkind = 'v' AND has_table_privilege('public', oid, 'SELECT')",
    )
}

/// Runs a statement and takes its changes back. The connection must survive it.
#[track_caller]
fn tried(db: &Connection, statement: &str) -> Result<Vec<Vec<String>>, Box<DbError>> {
    db.run("BEGIN");
    let result = db.try_rows(statement);
    assert!(db.try_run("ROLLBACK").is_ok(), "the connection ended in: {statement}");
    result.map_err(|error| error.as_db_error().expect("the server sent the error").clone().into())
}
