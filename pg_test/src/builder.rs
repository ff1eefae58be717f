//! What a cluster is made of, before it exists.

use std::fs;
use std::path::{Path, PathBuf};

use crate::cluster::Cluster;
use crate::server::{Server, output};

/// Nothing here changes what the planner or the extension does.
const ALWAYS: &[(&str, &str)] = &[
    ("listen_addresses", ""),
    ("fsync", "off"),
    ("timezone", "UTC"),
    ("log_timezone", "UTC"),
    ("log_checkpoints", "off"),
    ("log_line_prefix", "%m [%p] %b: "),
];

/// Small and quick, and with no statement that hangs for ever.
const FOR_TESTS: &[(&str, &str)] = &[
    ("shared_buffers", "32MB"),
    // VACUUM passes over a page that is being written.
    ("bgwriter_lru_maxpages", "0"),
    ("statement_timeout", "2min"),
    ("statkeeper.naptime", "100ms"),
];

/// The features that mend an estimate at planning time, whatever the statistics say.
pub(crate) const SAMPLES: [&str; 2] = ["statkeeper.dynamic_sampling", "statkeeper.sample_estimates"];

/// What users have on, so that a test must give its reason for doing without.
const SHIPPED_ON: [&str; 9] = [
    "autovacuum",
    "jit",
    "statkeeper.planner",
    SAMPLES[0],
    SAMPLES[1],
    "statkeeper.early_stop",
    "statkeeper.replan",
    "statkeeper.generic_plans",
    "statkeeper.plan_guard",
];

#[track_caller]
pub(crate) fn refuse_unexplained(name: &str, value: &str) {
    assert!(
        value == "on" || !SHIPPED_ON.contains(&name),
        "{name} is on for users: call turn_off, which takes the reason"
    );
}

#[track_caller]
pub(crate) fn demand_reason(name: &str, why: &str) {
    assert!(!why.trim().is_empty(), "say why {name} is turned off");
}

/// By default the library is preloaded, the extension is created in the database `postgres`, and every feature is on.
#[derive(Clone, Debug)]
pub struct Builder {
    pub(crate) server: Server,
    pub(crate) environment: Vec<(String, String)>,
    pub(crate) fake_clock: bool,
    initdb_options: Vec<String>,
    presets: &'static [(&'static str, &'static str)],
    settings: Vec<(String, String)>,
    create_extension: bool,
}

impl Builder {
    pub(crate) fn new() -> Self {
        let builder = Self {
            server: Server::staged(),
            environment: Vec::new(),
            fake_clock: false,
            initdb_options: Vec::new(),
            presets: FOR_TESTS,
            settings: Vec::new(),
            create_extension: true,
        };
        builder.encoding("UTF8").locale("C").set("shared_preload_libraries", "pg_statkeeper")
    }

    /// A line of `postgresql.conf`. The value needs no quotes, and the last one for a name wins.
    #[track_caller]
    pub fn set(mut self, name: &str, value: &str) -> Self {
        refuse_unexplained(name, value);
        self.settings.push((name.into(), value.into()));
        self
    }

    /// The only way to start without autovacuum, JIT or one of the planner's features.
    #[track_caller]
    pub fn turn_off(mut self, name: &str, why: &str) -> Self {
        demand_reason(name, why);
        self.settings.push((name.into(), "off".into()));
        self
    }

    /// For a test that needs statistics to stay stale, or that waits for a job to mend them. Autovacuum comes within
    /// the minute that a wait may take, and would let such a test pass without the job.
    #[track_caller]
    pub fn without_autovacuum(self, why: &str) -> Self {
        self.turn_off("autovacuum", why)
    }

    /// For a test whose statements must run under wrong estimates. To only read what the statistics say, there is
    /// [`crate::Connection::stats_estimate`].
    #[track_caller]
    pub fn without_samples(self, why: &str) -> Self {
        self.turn_off(SAMPLES[0], why).turn_off(SAMPLES[1], why)
    }

    /// The server's and the extension's own sizes and pace, in place of the small and quick ones for tests.
    pub fn real_defaults(self) -> Self {
        Self { presets: &[], ..self }
    }

    /// Preloads the library, but leaves `CREATE EXTENSION` to the caller.
    pub fn without_extension(self) -> Self {
        Self { create_extension: false, ..self }
    }

    /// Runs no background worker at all. With only `statkeeper.enabled` off, one still looks at tables, and at any
    /// moment may hold a lock or a snapshot, or take over what a statement has left to it.
    pub fn without_workers(self) -> Self {
        self.set("max_worker_processes", "0")
    }

    /// A plain server: nothing is preloaded or created.
    pub fn without_preload(self) -> Self {
        self.without_extension().set("shared_preload_libraries", "")
    }

    pub fn encoding(self, encoding: &str) -> Self {
        self.initdb_option(&format!("--encoding={encoding}"))
    }

    pub fn locale(self, locale: &str) -> Self {
        self.initdb_option(&format!("--locale={locale}"))
    }

    pub fn initdb_option(mut self, option: &str) -> Self {
        self.initdb_options.push(option.into());
        self
    }

    /// An environment variable for the server's processes.
    pub fn env(mut self, name: &str, value: &str) -> Self {
        self.environment.push((name.into(), value.into()));
        self
    }

    /// Runs the server under libfaketime, so that [`Cluster::shift_clock`] works.
    pub fn fake_clock(self) -> Self {
        Self { fake_clock: true, ..self }
    }

    #[track_caller]
    pub fn start(self) -> Cluster {
        launch(self.create())
    }

    /// Like [`Self::start`], on a copy of a stopped cluster's data. The settings are this builder's alone.
    #[track_caller]
    pub fn start_from(self, original: &Cluster) -> Cluster {
        assert!(!original.is_running(), "the cluster to copy is running");
        launch(self.create_from(&original.data()))
    }

    /// A cluster fresh from `initdb` that has not been started.
    pub fn create(self) -> Cluster {
        let template = self.template();
        self.create_from(&template)
    }

    fn template(&self) -> PathBuf {
        self.server.template(&self.initdb_options)
    }

    fn create_from(self, data: &Path) -> Cluster {
        let pristine = self.template().join("postgresql.conf");
        let given = self.settings.clone();
        let presets = self.presets;
        let cluster = Cluster::empty(self);
        output(cluster.command("cp").arg("-a").arg(data).arg(cluster.data()));
        fs::copy(pristine, cluster.data().join("postgresql.conf")).expect("the configuration can be replaced");
        let given = given.iter().map(|(name, value)| (name.as_str(), value.as_str()));
        for (name, value) in ALWAYS.iter().chain(presets).copied().chain(given) {
            cluster.configure(name, value);
        }
        cluster
    }
}

#[track_caller]
fn launch(cluster: Cluster) -> Cluster {
    cluster.start();
    if cluster.recipe.create_extension {
        cluster.connect().run("CREATE EXTENSION pg_statkeeper");
    }
    cluster
}
