//! `make regress`. The arguments are the folder with the suites, and the one for the results.

use std::fmt::Write;
use std::fs;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use bench::regress::compare::{Change, Kind, changes};
use bench::regress::suite::Suite;
use bench::regress::transcript::Script;

const SIDES: [&str; 2] = ["without", "with"];

fn read(path: PathBuf) -> Option<String> {
    fs::read(path).ok().map(|bytes| String::from_utf8_lossy(&bytes).into_owned())
}

/// Whether the output is one of those that PostgreSQL accepts.
fn is_expected(source: &Path, test: &str, output: &str) -> bool {
    let names = (0..10).map(|n| format!("{test}_{n}.out")).chain([format!("{test}.out")]);
    names.filter_map(|name| read(source.join("expected").join(name))).any(|expected| expected == output)
}

#[derive(Default)]
struct Report {
    tests: usize,
    unexpected_anyway: Vec<String>,
    changes: Vec<(String, Change)>,
}

impl Report {
    fn compare(&mut self, suite: Suite, source: &Path, results: &Path, test: &str) {
        let [without, with] = SIDES.map(|side| {
            read(results.join(side).join(format!("results/{test}.out")))
                .unwrap_or_else(|| panic!("{test} did not run {side} the extension"))
        });
        self.tests += 1;
        if !is_expected(source, test, &without) {
            self.unexpected_anyway.push(test.into());
        }
        if !is_expected(source, test, &with) {
            let sql = read(source.join(format!("sql/{test}.sql"))).unwrap_or_default();
            let script = if suite == Suite::Regress { Script::sql(&sql) } else { Script::Isolation };
            let place = |change: Change| (format!("{}/{test}.out:{}", suite.name(), change.line), change);
            self.changes.extend(changes(test, &script, &without, &with).into_iter().map(place));
        }
    }

    /// Prints the changes, the failures last and in full, and writes all of them in full to a file.
    fn show(&mut self, file: &Path) {
        self.changes.sort_by_key(|(_, change)| change.kind.fails());
        let mut all = String::new();
        for (place, change) in &self.changes {
            let mut text = format!("{}: {place}: {}\n", change.kind.label(), change.statement);
            for (sign, lines) in [('-', &change.without), ('+', &change.with)] {
                lines.iter().for_each(|line| writeln!(text, "  {sign} {line}").expect("a string grows"));
            }
            match change.kind {
                Kind::Excused(reason) => println!("excused: {place}: {reason}"),
                kind if kind.fails() => print!("{text}"),
                kind => println!("{}: {place}: {:.100}", kind.label(), change.statement),
            }
            all += &text;
        }
        fs::write(file, all).expect("the changes can be written");
        if !self.unexpected_anyway.is_empty() {
            println!("Not as expected even without the extension: {}", self.unexpected_anyway.join(", "));
        }
        let plans = self.count(|kind| matches!(kind, Kind::Plan | Kind::Order));
        let (tests, failures) = (self.tests, self.count(Kind::fails));
        println!(
            "{tests} tests, {failures} failures, {plans} changed plans. The differences are in {}",
            file.display()
        );
    }

    fn count(&self, wanted: impl Fn(Kind) -> bool) -> usize {
        self.changes.iter().filter(|(_, change)| wanted(change.kind)).count()
    }
}

fn main() -> ExitCode {
    let arguments: Vec<PathBuf> = std::env::args_os().skip(1).map(PathBuf::from).collect();
    let [suites, kept] = &arguments[..] else { panic!("expected two folders: run this through make") };
    let mut report = Report::default();
    for suite in [Suite::Regress, Suite::Isolation] {
        let results = kept.join(suite.name());
        if results.exists() {
            fs::remove_dir_all(&results).expect("the last run's results can be removed");
        }
        std::thread::scope(|scope| {
            for side in SIDES {
                let keep = results.join(side);
                scope.spawn(move || suite.run(suites, side == "with", &keep));
            }
        });
        for test in suite.tests(suites) {
            report.compare(suite, &suites.join(suite.name()), &results, &test);
        }
    }
    report.show(&kept.join("changes.txt"));
    if report.count(Kind::fails) == 0 { ExitCode::SUCCESS } else { ExitCode::FAILURE }
}
