//! A cluster's folder, its settings, and the ways to reach it.

use std::fs::OpenOptions;
use std::io::Write;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::Mutex;

use rustix::process::Signal;
use tempfile::TempDir;

use crate::builder::{Builder, demand_reason, refuse_unexplained};
use crate::connection::{Connection, quote_ident, quote_literal, succeeded};
use crate::log;
use crate::postmaster::Processes;
use crate::server::{Server, output, owned_folder, unprivileged};

/// Dropping a cluster stops and removes it, and panics if it crashed other than by the caller's hand.
pub struct Cluster {
    pub(crate) recipe: Builder,
    pub(crate) processes: Mutex<Processes>,
    folder: TempDir,
}

impl Cluster {
    /// A running cluster with the extension created and the defaults for tests.
    #[track_caller]
    pub fn with_extension() -> Self {
        Self::builder().start()
    }

    pub fn builder() -> Builder {
        Builder::new()
    }

    /// A cluster that has yet to get a data directory.
    pub(crate) fn empty(recipe: Builder) -> Self {
        Self { recipe, processes: Mutex::default(), folder: owned_folder(&std::env::temp_dir()) }
    }

    pub fn server(&self) -> &Server {
        &self.recipe.server
    }

    /// Holds the socket, the log and the data directory. Programs run here, so it is the place for dumps.
    pub fn folder(&self) -> &Path {
        self.folder.path()
    }

    pub fn data(&self) -> PathBuf {
        self.folder().join("data")
    }

    /// Everything that the server has logged, over all its starts.
    pub fn log(&self) -> String {
        log::read(self.folder())
    }

    /// Connects to the database `postgres` as the superuser `postgres`.
    #[track_caller]
    pub fn connect(&self) -> Connection {
        self.connect_to("postgres")
    }

    #[track_caller]
    pub fn connect_to(&self, database: &str) -> Connection {
        self.connect_as("postgres", database)
    }

    #[track_caller]
    pub fn connect_as(&self, role: &str, database: &str) -> Connection {
        succeeded(&format!("connecting to {database} as {role}"), self.try_connect_as(role, database))
    }

    pub fn try_connect_as(&self, role: &str, database: &str) -> Result<Connection, postgres::Error> {
        Connection::open(self.folder(), role, database)
    }

    /// Makes a database with the extension in it, and connects to it.
    #[track_caller]
    pub fn create_database(&self, name: &str) -> Connection {
        self.connect().run(&format!("CREATE DATABASE {}", quote_ident(name)));
        let db = self.connect_to(name);
        db.run("CREATE EXTENSION pg_statkeeper");
        db
    }

    /// A connection string for the database `postgres`, as a subscription or a foreign server needs.
    pub fn conninfo(&self) -> String {
        format!("host={} user=postgres dbname=postgres", self.folder().display())
    }

    /// Changes `postgresql.conf`. A running server reloads it, and must accept the value unless it needs a restart.
    #[track_caller]
    pub fn set(&self, name: &str, value: &str) {
        refuse_unexplained(name, value);
        self.configure(name, value);
    }

    /// [`Builder::turn_off`] for a cluster that exists.
    #[track_caller]
    pub fn turn_off(&self, name: &str, why: &str) {
        demand_reason(name, why);
        self.configure(name, "off");
    }

    #[track_caller]
    pub(crate) fn configure(&self, name: &str, value: &str) {
        let mut file =
            OpenOptions::new().append(true).open(self.data().join("postgresql.conf")).expect("a configuration");
        writeln!(file, "{name} = {}", quote_literal(value)).expect("the configuration can be written");
        if self.is_running() {
            self.reload();
            let refused = self.connect().text(&format!(
                "SELECT error FROM pg_file_settings f LEFT JOIN pg_settings s USING (name)
                 WHERE name = {} AND error IS NOT NULL AND s.context IS DISTINCT FROM 'postmaster'",
                quote_literal(name)
            ));
            assert!(refused.is_empty(), "{name} = {value}: {refused}");
        }
    }

    /// Returns once every connection's next statement sees the present configuration.
    #[track_caller]
    pub fn reload(&self) {
        // The server discards the signal for a background worker that is still starting.
        self.connect().wait_for(
            "pg_is_in_recovery() OR current_setting('max_worker_processes')::int < 2
             OR current_setting('shared_preload_libraries') !~ 'pg_statkeeper'
             OR EXISTS (SELECT FROM pg_stat_activity WHERE backend_type = 'pg_statkeeper launcher')",
        );
        let loaded_at = || self.connect().text("SELECT pg_conf_load_time()");
        let before = loaded_at();
        self.postmaster().signal(Signal::HUP);
        assert!(crate::wait::poll(|| loaded_at() != before), "the server did not reload its configuration");
    }

    /// A client program such as `pg_dump`, `psql` or `pgbench`, aimed at this cluster and run as the server's user.
    pub fn command(&self, program: &str) -> Command {
        let mut command = unprivileged(self.server().program(program), self.folder());
        command.env("PGHOST", self.folder()).env("PGUSER", "postgres").env("PGDATABASE", "postgres");
        command
    }

    /// Runs a [`Self::command`] that must succeed, and returns what it printed.
    #[track_caller]
    pub fn run(&self, program: &str, arguments: &[&str]) -> String {
        output(self.command(program).args(arguments))
    }
}
