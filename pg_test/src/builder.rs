//! What a cluster is made of, before it exists.

use std::fs;
use std::path::{Path, PathBuf};

use crate::cluster::Cluster;
use crate::server::{Server, output};

/// Nothing here changes what the planner or the extension does.
const ALWAYS: &[(&str, &str)] = &[
    ("listen_addresses", ""),
    ("fsync", "off"),
    ("jit", "off"),
    ("timezone", "UTC"),
    ("log_timezone", "UTC"),
    ("log_checkpoints", "off"),
    ("log_line_prefix", "%m [%p] %b: "),
];

/// Small and quick, with no analysis but the extension's, and no statement that hangs for ever.
const FOR_TESTS: &[(&str, &str)] = &[
    ("shared_buffers", "32MB"),
    ("autovacuum", "off"),
    // VACUUM passes over a page that is being written.
    ("bgwriter_lru_maxpages", "0"),
    ("statement_timeout", "2min"),
    ("statkeeper.naptime", "100ms"),
    // Or the planner would mend by itself what a test means to see a job or a call mend.
    ("statkeeper.dynamic_sampling", "off"),
    ("statkeeper.generic_plans", "off"),
    ("statkeeper.early_stop", "off"),
    ("statkeeper.plan_guard", "off"),
    ("statkeeper.sample_estimates", "off"),
];

/// By default the library is preloaded, and the extension is created in the database `postgres`.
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
    pub fn set(mut self, name: &str, value: &str) -> Self {
        self.settings.push((name.into(), value.into()));
        self
    }

    /// Turns on what the settings for tests turn off in the planner.
    pub fn with_planner_features(self) -> Self {
        let features = FOR_TESTS.iter().filter(|(name, value)| name.starts_with("statkeeper.") && *value == "off");
        features.fold(self, |builder, (name, _)| builder.set(name, "on"))
    }

    /// The server's and the extension's own defaults, with autovacuum on, in place of the quick ones for tests.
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
            cluster.set(name, value);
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
