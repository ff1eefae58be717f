//! A table's own options, with the settings behind them.

use crate::pg::{Oid, Unavailable, extension, lookup, sql};
use crate::settings::{self, DefaultChoice};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum ColumnChoice {
    All,
    Predicate,
    List,
    Adaptive,
}

impl ColumnChoice {
    pub const NAMES: &str = "all, predicate, list, adaptive and default";

    /// `Some(None)` for `default`.
    pub fn parse(name: &str) -> Option<Option<Self>> {
        let name = name.to_ascii_lowercase();
        let named = [Self::All, Self::Predicate, Self::List, Self::Adaptive].into_iter().find(|it| it.name() == name);
        (named.is_some() || name == "default").then_some(named)
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::All => "all",
            Self::Predicate => "predicate",
            Self::List => "list",
            Self::Adaptive => "adaptive",
        }
    }

    pub fn of_setting() -> Self {
        match settings::COLUMN_CHOICE.get() {
            DefaultChoice::All => Self::All,
            DefaultChoice::Predicate => Self::Predicate,
            DefaultChoice::Adaptive => Self::Adaptive,
        }
    }
}

/// None wherever the table has no option of its own.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Options {
    pub column_choice: Option<ColumnChoice>,
    pub column_list: Option<Vec<i16>>,
    pub sample_rows: Option<i32>,
    pub sample_rate: Option<f64>,
    pub buckets: Option<i32>,
    pub top_values: Option<i32>,
    pub index_sample_pages: Option<i32>,
    pub full_ratio: Option<f64>,
    pub full_min_rows: Option<i32>,
    pub auto: Option<bool>,
}

impl Options {
    pub fn column_choice(&self) -> ColumnChoice {
        self.column_choice.unwrap_or_else(ColumnChoice::of_setting)
    }

    pub fn index_sample_pages(&self) -> u32 {
        self.index_sample_pages.unwrap_or_else(|| settings::INDEX_SAMPLE_PAGES.get()).max(1) as u32
    }
}

pub fn of(table: Oid) -> Options {
    let rows = sql::query(
        "SELECT column_choice, column_list, sample_rows, sample_rate, buckets, top_values, index_sample_pages,
                full_ratio, full_min_rows, auto
         FROM statkeeper._options WHERE relid = $1",
        &[&table],
        |row| read(row, 0),
    );
    rows.into_iter().next().unwrap_or_default()
}

/// The same for a hook, which must not wait.
pub fn peek(table: Oid) -> Result<Options, Unavailable> {
    let Some(schema) = extension::schema() else { return Ok(Options::default()) };
    Ok(lookup::by_oid(schema, c"_options", table, |row| read(row, 1))?.unwrap_or_default())
}

fn read(row: &sql::Row, first: usize) -> Options {
    Options {
        column_choice: row.get::<Option<String>>(first).and_then(|name| ColumnChoice::parse(&name)?),
        column_list: row.get(first + 1),
        sample_rows: row.get(first + 2),
        sample_rate: row.get(first + 3),
        buckets: row.get(first + 4),
        top_values: row.get(first + 5),
        index_sample_pages: row.get(first + 6),
        full_ratio: row.get(first + 7),
        full_min_rows: row.get(first + 8),
        auto: row.get(first + 9),
    }
}

/// The caller holds a lock on the table that keeps other writers of its options away.
pub fn save(table: Oid, options: &Options) {
    sql::execute("DELETE FROM statkeeper._options WHERE relid = $1", &[&table]);
    if *options != Options::default() {
        sql::execute(
            "INSERT INTO statkeeper._options (relid, column_choice, column_list, sample_rows, sample_rate, buckets,
                                              top_values, index_sample_pages, full_ratio, full_min_rows, auto)
             VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9, $10, $11)",
            &[
                &table,
                &options.column_choice.map(ColumnChoice::name),
                &options.column_list,
                &options.sample_rows,
                &options.sample_rate,
                &options.buckets,
                &options.top_values,
                &options.index_sample_pages,
                &options.full_ratio,
                &options.full_min_rows,
                &options.auto,
            ],
        );
    }
}

pub fn prune() {
    sql::execute(
        "DELETE FROM statkeeper._options o WHERE NOT EXISTS (SELECT FROM pg_class c WHERE c.oid = o.relid)",
        &[],
    );
}
