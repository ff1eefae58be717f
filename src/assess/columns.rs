//! Which of a table's columns are analyzed and refreshed.

use std::cell::Cell;

use crate::pg::{Oid, Relation, Timestamp, analyze, sql};
use crate::store::options::{ColumnChoice, Options};
use crate::store::usage;

/// Sorted lists of column numbers.
pub struct Columns {
    /// All but those with `SET STATISTICS 0`.
    pub all: Vec<i16>,
    /// What partial refreshes and narrowed analyses cover.
    pub chosen: Vec<i16>,
    /// The keys of extended statistics, which ANALYZE builds only if it covers them all.
    pub extended: Vec<i16>,
    choice: ColumnChoice,
}

impl Columns {
    pub fn of(table: &Relation, options: &Options) -> Self {
        let oid = table.oid();
        let (numbers, excluded) = (table.columns().into_iter().map(|it| it.number), analyze::excluded_columns(table));
        let all: Vec<i16> = numbers.filter(|number| !excluded.contains(number)).collect();
        let choice = match options.column_choice() {
            ColumnChoice::Adaptive if standby_attached() => ColumnChoice::All,
            choice => choice,
        };
        let extended = if analyze::has_extended_statistics(table) { extended_columns(oid) } else { Vec::new() };
        let mut wanted = match choice {
            ColumnChoice::All => all.clone(),
            ColumnChoice::List => options.column_list.clone().unwrap_or_default(),
            ColumnChoice::Predicate | ColumnChoice::Adaptive => usage::used_columns(table),
        };
        wanted.extend(indexed_columns(table).into_iter().chain(extended.iter().copied()));
        let chosen = all.iter().copied().filter(|number| wanted.contains(number)).collect();
        Self { all, chosen, extended, choice }
    }

    /// The columns that must never be without statistics.
    pub fn required(&self) -> &[i16] {
        if self.choice == ColumnChoice::Adaptive { &self.all } else { &self.chosen }
    }

    /// Whether no plan is known to depend on the table's statistics, and the choice is to keep none then.
    pub fn skips_table(&self) -> bool {
        self.chosen.is_empty() && matches!(self.choice, ColumnChoice::Predicate | ColumnChoice::List)
    }

    /// What the next full analysis covers.
    pub fn for_full(&self, rest_is_due: bool) -> Vec<i16> {
        if rest_is_due || self.chosen.is_empty() { self.required().to_vec() } else { self.chosen.clone() }
    }
}

/// Keys, and what the expressions and predicates of indexes mention.
fn indexed_columns(table: &Relation) -> Vec<i16> {
    let indexes = table.indexes();
    let computed: Vec<Oid> = indexes.iter().filter(|it| it.partial || it.keys.contains(&0)).map(|it| it.oid).collect();
    let mut columns: Vec<i16> = indexes.into_iter().flat_map(|index| index.keys).collect();
    if !computed.is_empty() {
        columns.extend(sql::column::<i16>(
            "SELECT refobjsubid::smallint FROM pg_depend
             WHERE classid = 'pg_class'::regclass AND objid = ANY ($2) AND refclassid = classid AND refobjid = $1",
            &[&table.oid(), &computed],
        ));
    }
    columns
}

fn extended_columns(table: Oid) -> Vec<i16> {
    sql::column(
        "SELECT DISTINCT refobjsubid::smallint FROM pg_depend
         WHERE classid = 'pg_statistic_ext'::regclass AND refclassid = 'pg_class'::regclass AND refobjid = $1
           AND refobjsubid > 0",
        &[&table],
    )
}

/// A physical standby plans with our statistics, and its queries are not seen here.
fn standby_attached() -> bool {
    // `health` asks for each table.
    thread_local!(static LAST: Cell<Option<(Timestamp, bool)>> = const { Cell::new(None) });
    let statement = "SELECT true FROM pg_stat_get_wal_senders() s
                     WHERE s.state <> 'backup' AND (SELECT a.datid IS NULL FROM pg_stat_get_activity(s.pid) a) LIMIT 1";
    let (start, ask) = (Timestamp::statement_start(), || sql::one(statement, &[]).unwrap_or(false));
    let attached = LAST.get().filter(|(at, _)| *at == start).map_or_else(ask, |(_, attached)| attached);
    LAST.set(Some((start, attached)));
    attached
}
