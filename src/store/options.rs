//! A table's own options, with its parents' and then the settings behind them.

use crate::pg::{Oid, Unavailable, catalog, extension, lookup, sql};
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
    /// Whether its partitions and children inherit these. They do unless this is false.
    pub inherit: Option<bool>,
}

impl Options {
    pub const NAMES: &str = "column_choice, column_list, sample_rows, sample_rate, buckets, top_values, \
                             index_sample_pages, full_ratio, full_min_rows, auto and inherit";

    /// False if there is no such option.
    pub fn reset(&mut self, name: &str) -> bool {
        match name {
            "column_choice" => self.column_choice = None,
            "column_list" => {
                self.column_list = None;
                self.column_choice.take_if(|choice| *choice == ColumnChoice::List);
            }
            "sample_rows" => self.sample_rows = None,
            "sample_rate" => self.sample_rate = None,
            "buckets" => self.buckets = None,
            "top_values" => self.top_values = None,
            "index_sample_pages" => self.index_sample_pages = None,
            "full_ratio" => self.full_ratio = None,
            "full_min_rows" => self.full_min_rows = None,
            "auto" => self.auto = None,
            "inherit" => self.inherit = None,
            _ => return false,
        }
        true
    }

    /// These, and a parent's where there are none.
    fn or(self, parent: Self) -> Self {
        let sample = if self.sample_rows.is_some() || self.sample_rate.is_some() { &self } else { &parent };
        Self {
            sample_rows: sample.sample_rows,
            sample_rate: sample.sample_rate,
            column_choice: self.column_choice.or(parent.column_choice),
            column_list: self.column_list.or(parent.column_list),
            buckets: self.buckets.or(parent.buckets),
            top_values: self.top_values.or(parent.top_values),
            index_sample_pages: self.index_sample_pages.or(parent.index_sample_pages),
            full_ratio: self.full_ratio.or(parent.full_ratio),
            full_min_rows: self.full_min_rows.or(parent.full_min_rows),
            auto: self.auto.or(parent.auto),
            inherit: self.inherit,
        }
    }

    pub fn column_choice(&self) -> ColumnChoice {
        self.column_choice.unwrap_or_else(ColumnChoice::of_setting)
    }

    pub fn index_sample_pages(&self) -> u32 {
        self.index_sample_pages.unwrap_or_else(|| settings::INDEX_SAMPLE_PAGES.get()).max(1) as u32
    }
}

/// The options that hold for a table: its own, and then those of its nearest parents.
pub fn of(table: Oid) -> Options {
    inherited(table, |table| Ok(own(table))).unwrap_or_default()
}

/// The same for a hook, which must not wait.
pub fn peek(table: Oid) -> Result<Options, Unavailable> {
    let Some(schema) = extension::schema() else { return Ok(Options::default()) };
    inherited(table, |table| Ok(lookup::by_oid(schema, c"_options", table, read_stored)?.unwrap_or_default()))
}

fn inherited(table: Oid, own: impl Fn(Oid) -> Result<Options, Unavailable>) -> Result<Options, Unavailable> {
    catalog::ancestors(table).into_iter().try_fold(own(table)?, |options, parent| {
        let mut theirs = own(parent)?;
        let renumber = |number| catalog::inherited_column(parent, number, table);
        theirs.column_list = theirs.column_list.map(|list| list.into_iter().filter_map(renumber).collect());
        Ok(if theirs.inherit == Some(false) { options } else { options.or(theirs) })
    })
}

pub fn own(table: Oid) -> Options {
    lookup::rows(c"_options", table, read_stored).pop().unwrap_or_default()
}

fn read_stored(row: &sql::Row) -> Options {
    read(row, row.get::<Option<String>>(1).and_then(|name| ColumnChoice::parse(&name)?), row.get(2))
}

/// A row of `_options` or of the view `options`, which differ in how they give the columns.
pub fn read(row: &sql::Row, column_choice: Option<ColumnChoice>, column_list: Option<Vec<i16>>) -> Options {
    Options {
        column_choice,
        column_list,
        sample_rows: row.get(3),
        sample_rate: row.get(4),
        buckets: row.get(5),
        top_values: row.get(6),
        index_sample_pages: row.get(7),
        full_ratio: row.get(8),
        full_min_rows: row.get(9),
        auto: row.get(10),
        inherit: row.get(11),
    }
}

/// The caller holds a lock on the table that keeps other writers of its options away.
pub fn save(table: Oid, options: &Options) {
    sql::execute("DELETE FROM statkeeper._options WHERE relid = $1", &[&table]);
    if *options != Options::default() {
        sql::execute(
            "INSERT INTO statkeeper._options (relid, column_choice, column_list, sample_rows, sample_rate, buckets,
                                              top_values, index_sample_pages, full_ratio, full_min_rows, auto, inherit)
             VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9, $10, $11, $12)",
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
                &options.inherit,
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
