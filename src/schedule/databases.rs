//! What each database needs from a worker apart from jobs, in shared memory.

use std::sync::atomic::Ordering::Relaxed;

use crate::pg::{Oid, SharedCounter, SharedMap};
use crate::settings;

const MAX_DATABASES: usize = 8192;
const SWEEP_EVERY: f64 = 600.0;

/// A pass over all of a database's tables.
#[derive(Clone, Copy, Debug, Default, PartialEq, PartialOrd, Eq, Ord)]
pub enum Sweep {
    #[default]
    None,
    /// Looks only at tables whose counters or statistics stand out.
    Light,
    Deep,
}

#[derive(Clone, Copy, Default)]
pub struct Database {
    /// A table of the extension, as a worker last found it. It tells one installation from the next.
    pub anchor: Option<Oid>,
    /// Its SQL version is not ours, and the log says so.
    pub unknown_version: bool,
    /// When its counters were last reset, as the launcher last saw it.
    pub reset_at: i64,
    pub sweep: Sweep,
    pub swept_at: f64,
    /// A sweep that its worker left before the end, and the lowest OID that it had not reached.
    pub unfinished_sweep: Option<(Sweep, u32)>,
    /// The rest after a sweep, in proportion to its cost.
    pub no_sweep_before: f64,
    pub no_deep_sweep_before: f64,
    pub has_changes: bool,
    pub has_usage: bool,
    pub has_misestimates: bool,
    pub wants_samples: bool,
    pub served_at: f64,
    /// Workers in a row that ended badly, and when to start the next.
    pub lost_workers: u32,
    pub no_worker_before: f64,
}

pub static DATABASES: SharedMap<1, Database> = SharedMap::new(c"statkeeper_databases", || MAX_DATABASES);
/// Counts changes to `pg_database`.
pub static LIST_VERSION: SharedCounter = SharedCounter::new(c"statkeeper_database_list");

/// The longest time between two sweeps, which also enforce the retentions.
pub fn sweep_interval() -> f64 {
    let retentions = [&settings::JOBS_RETENTION, &settings::HISTORY_RETENTION, &settings::USAGE_RETENTION];
    retentions.iter().map(|setting| f64::from(setting.get()).max(2.0)).fold(SWEEP_EVERY, f64::min)
}

/// By when a database will have been swept again, even if its sweep is late.
pub fn next_sweep_by(now: f64) -> f64 {
    now + 2.0 * sweep_interval()
}

impl Database {
    pub fn is_installed(&self) -> bool {
        self.anchor.is_some()
    }

    pub fn due_sweep(&self, now: f64) -> Sweep {
        if let Some((sweep, _)) = self.unfinished_sweep {
            return sweep;
        }
        let periodic = (self.is_installed() || self.unknown_version) && now >= self.swept_at + sweep_interval();
        match self.sweep {
            _ if now < self.no_sweep_before => Sweep::None,
            Sweep::Deep if now >= self.no_deep_sweep_before => Sweep::Deep,
            asked if periodic || asked == Sweep::Light => Sweep::Light,
            _ => Sweep::None,
        }
    }

    /// Whether commits or queries have left something for a worker.
    pub fn has_news(&self) -> bool {
        self.has_changes || self.has_usage || self.has_misestimates || self.wants_samples
    }
}

/// Does nothing for a database that the launcher does not know. It sweeps each one that it finds.
pub fn update<T>(database: Oid, change: impl FnOnce(&mut Database) -> T) -> Option<T> {
    DATABASES.write(|databases| databases.get_mut(&[database.to_u32()]).map(change))
}

pub fn ask(database: Oid, sweep: Sweep) {
    update(database, |database| database.sweep = database.sweep.max(sweep));
}

pub fn update_all(mut change: impl FnMut(&mut Database)) {
    DATABASES.write(|databases| {
        databases.retain(|_, database| {
            change(database);
            true
        });
    });
}

pub fn all() -> Vec<(Oid, Database)> {
    let mut all = Vec::new();
    DATABASES.read(|databases| databases.for_each(|key, database| all.push((key[0].into(), *database))));
    all
}

pub fn note_list_changed() {
    LIST_VERSION.fetch_add(1, Relaxed);
}

/// Makes these the known databases.
pub fn set_list(list: &[Oid]) {
    DATABASES.write(|databases| {
        databases.retain(|key, _| list.contains(&key[0].into()));
        for oid in list {
            databases.entry(&[oid.to_u32()], Database { sweep: Sweep::Deep, ..Default::default() });
        }
    });
}
