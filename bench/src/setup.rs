//! The ways of keeping statistics that are compared.

use pg_test::{Builder, Cluster, Connection};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Setup {
    Stock,
    Tuned,
    /// The caller runs `ANALYZE` after every change.
    Fresh,
    Extension,
}

/// Vacuum and parallel workers are kept out, so that all CPU time but the client's is upkeep of statistics.
const COMMON: &[(&str, &str)] = &[
    ("shared_buffers", "512MB"),
    ("max_wal_size", "8GB"),
    ("max_parallel_workers_per_gather", "0"),
    ("autovacuum_vacuum_threshold", "2000000000"),
    ("autovacuum_vacuum_insert_threshold", "-1"),
];

impl Setup {
    pub const ALL: [Self; 4] = [Self::Stock, Self::Tuned, Self::Fresh, Self::Extension];

    pub fn name(self) -> &'static str {
        match self {
            Self::Stock => "Stock",
            Self::Tuned => "Tuned autovacuum",
            Self::Fresh => "ANALYZE after every change",
            Self::Extension => "pg_statkeeper",
        }
    }

    pub fn builder(self) -> Builder {
        let common = COMMON.iter().fold(Cluster::builder(), |builder, (name, value)| builder.set(name, value));
        let common =
            common.real_defaults().turn_off("jit", "compiling would add its own time to plans that only look costly");
        match self {
            // At its default pace of a minute, autovacuum would look worse than its thresholds are.
            Self::Stock => common.without_preload().set("autovacuum_naptime", "1s"),
            Self::Tuned => Self::Stock.builder().set("autovacuum_analyze_scale_factor", "0.01"),
            Self::Fresh => common.without_preload().without_autovacuum("the caller analyzes"),
            Self::Extension => common,
        }
    }
}

/// A server without the extension on which nothing happens unasked.
pub fn plain() -> Builder {
    Setup::Fresh.builder()
}

/// A server on which only the extension keeps statistics.
pub fn extension_alone() -> Builder {
    Setup::Extension.builder().without_autovacuum("its work would be taken for the extension's")
}

/// A server with the extension on which nothing happens unasked.
pub fn manual() -> Builder {
    extension_alone().set("statkeeper.enabled", "off")
}

/// A connection for loading data: the same data in every run, and quick index builds.
pub fn loader(cluster: &Cluster) -> Connection {
    let db = cluster.connect();
    db.run("SELECT setseed(0.5); SET maintenance_work_mem = '512MB'; SET work_mem = '512MB'");
    db
}

/// A stopped cluster, loaded, vacuumed and analyzed, for each set-up to start from a copy of.
pub fn original(load: impl FnOnce(&Connection)) -> Cluster {
    let cluster = plain().start();
    let db = loader(&cluster);
    load(&db);
    // Counters that arrived after the analysis would make the tables look changed.
    db.change("");
    db.run("VACUUM ANALYZE");
    drop(db);
    cluster.stop();
    cluster
}
