//! The data and the queries of a suite, which DuckDB generates for each run.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::{env, fs, io};

use pg_test::Connection;

pub struct Suite {
    /// As DuckDB knows it.
    pub name: &'static str,
    /// The scale factor of a full run.
    pub size: f64,
    /// The primary keys that are not a table's first column, and the other indexes.
    keys: &'static [(&'static str, &'static str)],
    indexes: &'static [&'static str],
}

/// With indexes on its foreign keys, without which several queries take minutes.
pub const TPC_H: Suite = Suite {
    name: "tpch",
    size: 0.3,
    keys: &[("lineitem", "l_orderkey, l_linenumber"), ("partsupp", "ps_partkey, ps_suppkey")],
    indexes: &[
        "customer (c_nationkey)",
        "lineitem (l_partkey, l_suppkey)",
        "lineitem (l_suppkey)",
        "nation (n_regionkey)",
        "orders (o_custkey)",
        "partsupp (ps_suppkey)",
        "supplier (s_nationkey)",
    ],
};

pub const TPC_DS: Suite = Suite {
    name: "tpcds",
    size: 0.2,
    keys: &[
        ("catalog_returns", "cr_item_sk, cr_order_number"),
        ("catalog_sales", "cs_item_sk, cs_order_number"),
        ("inventory", "inv_date_sk, inv_item_sk, inv_warehouse_sk"),
        ("store_returns", "sr_item_sk, sr_ticket_number"),
        ("store_sales", "ss_item_sk, ss_ticket_number"),
        ("web_returns", "wr_item_sk, wr_order_number"),
        ("web_sales", "ws_item_sk, ws_order_number"),
    ],
    indexes: &[],
};

/// The name and the path of each file with this extension, in order.
fn files(folder: &Path, extension: &str) -> Vec<(String, PathBuf)> {
    let paths = fs::read_dir(folder).expect("the folder was made").map(|entry| entry.expect("it can be read").path());
    let named = |path: PathBuf| Some((path.file_stem()?.to_str()?.to_owned(), path));
    let mut files: Vec<_> =
        paths.filter(|it| it.extension().is_some_and(|it| it == extension)).filter_map(named).collect();
    files.sort();
    files
}

fn read(path: &Path) -> String {
    fs::read_to_string(path).unwrap_or_else(|error| panic!("could not read {}: {error}", path.display()))
}

impl Suite {
    /// Fills the database, and returns each query with its name.
    pub fn load(&self, db: &Connection, size: f64) -> Vec<(String, String)> {
        let python = env::var_os("STATKEEPER_DUCKDB_PYTHON").expect("make tpc names a Python that has DuckDB");
        let folder = env::temp_dir().join(format!("{}-{}", self.name, std::process::id()));
        fs::create_dir(&folder).expect("the temporary folder can be written");
        let mut generator = Command::new(python);
        generator.args(["-c", include_str!("generate.py"), self.name, &size.to_string()]).arg(&folder);
        assert!(generator.status().is_ok_and(|status| status.success()), "DuckDB could not generate {}", self.name);

        for (table, path) in files(&folder, "columns") {
            let columns = read(&path);
            db.run(&format!("CREATE TABLE {table} ({columns})"));
            copy(db, &table, &path.with_extension("csv")).unwrap_or_else(|error| panic!("loading {table}: {error:?}"));
            let listed = self.keys.iter().find(|(own, _)| *own == table).map(|(_, key)| *key);
            let key = listed.or(columns.split(' ').next()).expect("a table has a column");
            db.run(&format!("ALTER TABLE {table} ADD PRIMARY KEY ({key})"));
        }
        self.indexes.iter().for_each(|index| db.run(&format!("CREATE INDEX ON {index}")));
        let queries = files(&folder, "sql").into_iter().map(|(name, path)| (name, read(&path))).collect();
        fs::remove_dir_all(folder).expect("the temporary folder can be removed");
        queries
    }
}

fn copy(db: &Connection, table: &str, rows: &Path) -> Result<u64, Box<dyn std::error::Error>> {
    let mut client = db.client();
    let mut writer = client.copy_in(&format!("COPY {table} FROM STDIN (FORMAT csv)"))?;
    io::copy(&mut fs::File::open(rows)?, &mut writer)?;
    Ok(writer.finish()?)
}
