//! A pass over all of a database's tables, in slices between jobs. It finds what no commit announced.

use super::look::Looker;
use super::now;
use crate::pg::{Lock, Oid, Relation, Timestamp, analyze, clock, cluster, counters, sql};
use crate::schedule::databases::{self, Sweep};
use crate::{collect, feedback, settings, store, usage};

/// CPU seconds of looks between two jobs.
const SLICE: f64 = 0.05;
/// The next sweep waits this many times as long as this one's listing, or its looks, took.
const REST_AFTER_LISTING: f64 = 100.0;
const REST_AFTER_LOOKS: f64 = 20.0;

#[derive(Default)]
pub struct Sweeper {
    tables: Vec<Oid>,
    deep: bool,
    cpu: f64,
}

impl Sweeper {
    pub fn is_done(&self) -> bool {
        self.tables.is_empty()
    }

    pub fn begin(&mut self, database: Oid, sweep: Sweep, looker: &mut Looker) {
        if sweep == Sweep::None {
            return;
        }
        let (start, deep) = (clock::cpu_seconds(), sweep == Sweep::Deep);
        match looker.chore("list the tables", || candidates(deep)) {
            Some(tables) => *self = Self { tables, deep, cpu: 0.0 },
            None => databases::ask(database, sweep),
        }
        for prune in PRUNES {
            looker.chore("remove old rows", prune);
        }
        let rest = (REST_AFTER_LISTING * (clock::cpu_seconds() - start)).clamp(settings::naptime().min(1.0), 60.0);
        databases::update(database, |database| {
            database.no_sweep_before = now() + rest.min(databases::sweep_interval())
        });
        if cluster::autovacuum_runs() && !cluster::core_analyzes() && settings::ENABLED.get() {
            for table in looker.chore("list the catalogs", stale_catalogs).unwrap_or_default() {
                looker.chore("analyze a catalog", || {
                    Relation::try_open(table, Lock::Statistics).map(|table| analyze::run(&table, None))
                });
            }
        }
    }

    /// Whether there was anything to do.
    pub fn advance(&mut self, database: Oid, looker: &mut Looker) -> bool {
        if self.is_done() {
            return false;
        }
        let start = clock::cpu_seconds();
        while let Some(table) = (clock::cpu_seconds() - start < SLICE).then(|| self.tables.pop()).flatten() {
            looker.look(table);
        }
        self.cpu += clock::cpu_seconds() - start;
        if self.is_done() && self.deep {
            databases::update(database, |database| database.no_deep_sweep_before = now() + REST_AFTER_LOOKS * self.cpu);
        }
        true
    }

    /// Leaves what remains to the next worker.
    pub fn abandon(self, database: Oid) {
        if !self.is_done() {
            databases::ask(database, if self.deep { Sweep::Deep } else { Sweep::Light });
        }
    }
}

const PRUNES: [fn(); 7] = [
    store::jobs::prune,
    store::options::prune,
    store::tables::prune,
    store::prune,
    collect::partial::prune,
    usage::prune,
    feedback::prune,
];

/// Newest first, since they are taken from the end. A light sweep keeps those that are unknown, have lost their
/// statistics, have changes that only a look can judge, or were analyzed by someone else.
fn candidates(deep: bool) -> Vec<Oid> {
    let statement = "
        SELECT c.oid, t.seen_analysis, t.refreshed_changes, t.last_full,
               t.relid IS NULL OR c.relhassubclass OR c.relkind = 'f' OR t.counters_lost
                   OR t.n_rows > 0 AND NOT EXISTS (SELECT FROM pg_statistic s WHERE s.starelid = c.oid),
               t.n_rows
        FROM pg_class c LEFT JOIN statkeeper._tables t ON t.relid = c.oid
        WHERE statkeeper._looks_after(c.oid, c.relkind, c.relpersistence, c.relnamespace)
        ORDER BY c.oid DESC";
    let ages_by = now() + 2.0 * databases::sweep_interval() - settings::MAX_AGE.get();
    let least = f64::from(settings::PARTIAL_MIN_ROWS.get().min(settings::FULL_MIN_ROWS.get()));
    let rows = sql::query(statement, &[], |row| {
        let table = row.get(0);
        if deep || row.get(4) {
            return Some(table);
        }
        let counters = counters::reported(table);
        let unrefreshed = counters.modified as f64 - row.get::<f64>(2);
        let old = row.get::<Option<Timestamp>>(3).is_none_or(|analyzed| analyzed.seconds() <= ages_by);
        let changed = counters.modified > 0 && (old || unrefreshed >= least.min(row.get::<f64>(5) / 2.0));
        (changed || counters.last_analysis != row.get(1)).then_some(table)
    });
    rows.into_iter().flatten().collect()
}

/// Once analysis is handed over, nobody else keeps the statistics of the catalogs and of our own tables.
fn stale_catalogs() -> Vec<Oid> {
    sql::column(
        "SELECT oid FROM pg_class
         WHERE relkind = 'r' AND (oid < 16384 OR relnamespace = 'statkeeper'::regnamespace)
           AND oid <> 'pg_statistic'::regclass AND pg_stat_get_mod_since_analyze(oid) > $1 + $2 * reltuples",
        &[&settings::FULL_MIN_ROWS.get(), &settings::FULL_RATIO.get()],
    )
}
