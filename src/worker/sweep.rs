//! A pass over all of a database's tables, in slices between jobs. It finds what no commit announced.

use super::assessor::Assessor;
use crate::assess::screen;
use crate::manage::locks::Progress;
use crate::pg::clock::now;
use crate::pg::{Lock, Oid, Relation, analyze, clock, cluster, sql};
use crate::schedule::databases::{self, Sweep};
use crate::schedule::due;
use crate::store::tables::{self, Summary};
use crate::{manage, settings, store};

/// The next sweep waits this many times as long as this one's listing, or its assessments, took.
const REST_AFTER_LISTING: f64 = 100.0;
const REST_AFTER_ASSESSING: f64 = 20.0;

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

    /// Begins a sweep, or goes on with one from the table with the OID `resumed_at`.
    pub fn begin(&mut self, database: Oid, sweep: Sweep, resumed_at: Option<u32>, assessor: &mut Assessor) {
        if sweep == Sweep::None {
            return;
        }
        let (start, deep) = (clock::cpu_seconds(), sweep == Sweep::Deep);
        match assessor.transaction("list the tables", || candidates(deep, resumed_at.unwrap_or(0))) {
            Some(tables) => *self = Self { tables, deep, cpu: 0.0 },
            None => databases::ask(database, sweep),
        }
        if resumed_at.is_some() {
            return;
        }
        for prune in store::PRUNES {
            assessor.transaction("remove old rows", prune);
        }
        // A transaction for each, so that their locks do not add up.
        for table in
            assessor.transaction("list the locked tables", || store::locks::stale_tables(None)).unwrap_or_default()
        {
            let repair = || manage::locks::repair_idle(&[table]);
            while assessor.transaction_on(table, "put locked statistics back", repair) == Some(Progress::OutOfLocks) {}
        }
        let rest = (REST_AFTER_LISTING * (clock::cpu_seconds() - start)).clamp(settings::naptime().min(1.0), 60.0);
        databases::update(database, |database| {
            database.no_sweep_before = now() + rest.min(databases::sweep_interval())
        });
        if cluster::autovacuum_runs() && !cluster::core_analyzes() && settings::runs_jobs() {
            for table in assessor.transaction("list the catalogs", stale_catalogs).unwrap_or_default() {
                assessor.transaction("analyze a catalog", || {
                    let table = Relation::try_open(table, Lock::Statistics);
                    table.map(|table| crate::pg::autovacuum::paced(&table, || analyze::run(&table, None)))
                });
            }
        }
    }

    /// Assesses tables for about `slice` CPU seconds.
    pub fn advance(&mut self, database: Oid, slice: f64, assessor: &mut Assessor) {
        if self.is_done() {
            return;
        }
        let start = clock::cpu_seconds();
        while let Some(table) = (clock::cpu_seconds() - start < slice).then(|| self.tables.pop()).flatten() {
            assessor.assess(table);
        }
        self.cpu += clock::cpu_seconds() - start;
        if self.is_done() && self.deep {
            databases::update(database, |database| {
                database.no_deep_sweep_before = now() + REST_AFTER_ASSESSING * self.cpu
            });
        }
    }

    /// Leaves what remains to the next worker.
    pub fn abandon(self, database: Oid) {
        let Some(next) = self.tables.last() else { return };
        let (sweep, next) = (if self.deep { Sweep::Deep } else { Sweep::Light }, next.to_u32());
        databases::update(database, |database| {
            let (other, other_next) = database.unfinished_sweep.unwrap_or((sweep, next));
            database.unfinished_sweep = Some((sweep.max(other), next.min(other_next)));
        });
    }
}

/// Newest first, since they are taken from the end. A light sweep leaves out the tables that a first look shows to
/// need nothing before the next sweep.
fn candidates(deep: bool, from: u32) -> Vec<Oid> {
    let next_sweep = databases::next_sweep_by(now());
    let may_be_due =
        |it: &Summary| screen::facts(it).is_none_or(|(facts, rules)| due::decide(&facts, &rules, next_sweep).is_any());
    let remaining = tables::summaries(None).into_iter().filter(|it| it.table.to_u32() >= from);
    remaining.filter(|it| deep || may_be_due(it)).map(|it| it.table).collect()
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
