//! Counting a statement's CPU instructions with valgrind. Unlike time, they do not depend on the machine's load.

use std::fs::{self, File};

use pg_test::Cluster;

/// What a single-user backend runs, one statement to a line.
pub struct Script<'a> {
    pub before: &'a str,
    /// The statement to measure, for each number of a repeat.
    pub statement: &'a (dyn Fn(u64) -> String + Sync),
    pub after: &'a str,
}

impl Script<'_> {
    /// On a stopped cluster. The difference between a long and a short run leaves out starting up.
    pub fn per_statement(&self, cluster: &Cluster, repeats: u64) -> f64 {
        // The first run does work that later ones are spared, such as saving the columns that it used.
        self.total(cluster, 1);
        (self.total(cluster, 2 * repeats) - self.total(cluster, repeats)) / repeats as f64
    }

    fn total(&self, cluster: &Cluster, repeats: u64) -> f64 {
        let statements: Vec<String> = (0..repeats).map(self.statement).collect();
        let path = cluster.folder().join("script.sql");
        let written = fs::write(&path, [self.before, &statements.join("\n"), self.after, ""].join("\n"));
        let mut command = cluster.command("valgrind");
        command.args(["--tool=cachegrind", "--cache-sim=no", "--cachegrind-out-file=counts"]);
        command.arg(cluster.server().bin().join("postgres")).arg("--single").arg("-D").arg(cluster.data());
        command.arg("postgres").stdin(written.and_then(|()| File::open(path)).expect("a script file"));
        let done = command.output().expect("valgrind is installed");
        let log = String::from_utf8_lossy(&done.stderr);
        assert!(done.status.success() && !log.contains("ERROR:"), "the script failed:\n{log}");

        let counts = fs::read_to_string(cluster.folder().join("counts")).expect("valgrind wrote its counts");
        let summary = counts.lines().find_map(|line| line.strip_prefix("summary:"));
        summary.and_then(|total| total.trim().parse().ok()).expect("the counts end with their sum")
    }
}
