//! Running one of the suites on a throwaway cluster.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use pg_test::Cluster;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Suite {
    Regress,
    Isolation,
}

impl Suite {
    /// Its folder, in the server's source and in its installation.
    pub fn name(self) -> &'static str {
        match self {
            Self::Regress => "regress",
            Self::Isolation => "isolation",
        }
    }

    fn driver(self) -> &'static str {
        match self {
            Self::Regress => "pg_regress",
            Self::Isolation => "pg_isolation_regress",
        }
    }

    fn schedule(self, suites: &Path) -> PathBuf {
        suites.join(self.name()).join(match self {
            Self::Regress => "parallel_schedule",
            Self::Isolation => "isolation_schedule",
        })
    }

    pub fn tests(self, suites: &Path) -> Vec<String> {
        let schedule = fs::read_to_string(self.schedule(suites)).expect("the suite has a schedule");
        let groups = schedule.lines().filter_map(|line| line.strip_prefix("test:"));
        groups.flat_map(str::split_whitespace).map(String::from).collect()
    }

    /// Leaves `results/`, the driver's output and the server's log in `keep`. Panics if the server crashed.
    pub fn run(self, suites: &Path, with_extension: bool, keep: &Path) {
        // Both suites test prepared transactions, and pg_regress allows as many on a server of its own.
        let builder = Cluster::builder()
            .real_defaults()
            .turn_off("jit", "the suites disable scans, which makes every such query look costly")
            .set("max_prepared_transactions", "2");
        // A notice sends a step's first results early, and isolationtester then waits for the rest, which may need a lock.
        let builder = builder.set("statkeeper.explain_notices", if self == Self::Regress { "on" } else { "off" });
        let builder = builder.set("statkeeper.debug_force_races", &std::env::var("FORCE_RACES").unwrap_or("0".into()));
        let cluster = if with_extension { builder.without_extension() } else { builder.without_preload() }.start();
        let installed = Path::new(&cluster.server().pg_config("--pkglibdir")).join("pgxs/src/test").join(self.name());
        let mut driver = cluster.command(&installed.join(self.driver()).to_string_lossy());
        driver.arg("--bindir").arg(cluster.server().bin()).arg("--schedule").arg(self.schedule(suites));
        driver.arg("--inputdir").arg(suites.join(self.name())).arg("--dlpath").arg(suites.join("regress"));
        driver.args(with_extension.then_some("--load-extension=pg_statkeeper"));
        let done = driver.output().expect("the suite's driver is installed");

        fs::create_dir_all(keep).expect("a folder for the results");
        let printed = [done.stdout, done.stderr].concat();
        fs::write(keep.join("driver.log"), &printed).expect("the driver's output can be kept");
        fs::write(keep.join("server.log"), cluster.log()).expect("the log can be kept");
        let copied = Command::new("cp").arg("-r").arg(cluster.folder().join("results")).arg(keep).status();
        // 1 says that some test's output is not the expected one, which the comparison looks into.
        let ran = matches!(done.status.code(), Some(0 | 1)) && copied.is_ok_and(|status| status.success());
        assert!(ran, "{} failed: {}\n{}", self.driver(), done.status, String::from_utf8_lossy(&printed));
        if with_extension {
            let database = if self == Self::Regress { "regression" } else { "isolation_regression" };
            let status = cluster.connect_to(database).text("SELECT launcher_running, jobs_done FROM statkeeper.status");
            let jobs = status.strip_prefix("t|").expect("the launcher has lived through the suite");
            println!("{}: the workers finished {jobs} jobs", self.name());
        }
    }
}
