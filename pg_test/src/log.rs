//! Reading a server's log.

use std::path::Path;

use crate::process::Process;

const TAIL_LINES: usize = 40;

pub(crate) fn path(folder: &Path) -> std::path::PathBuf {
    folder.join("server.log")
}

pub(crate) fn read(folder: &Path) -> String {
    String::from_utf8_lossy(&std::fs::read(path(folder)).unwrap_or_default()).into_owned()
}

pub(crate) fn tail(folder: &Path) -> String {
    let log = read(folder);
    let lines: Vec<&str> = log.lines().collect();
    format!("--- the end of the server's log\n{}", lines[lines.len().saturating_sub(TAIL_LINES)..].join("\n"))
}

/// The first line that reports a crash, other than the deaths of the `killed` processes.
pub(crate) fn crash<'a>(log: &'a str, killed: &[Process]) -> Option<&'a str> {
    let ours = |line: &str| killed.iter().any(|process| line.contains(&format!("(PID {}) was term", process.0)));
    let fatal = |line: &str| ["was terminated by signal", "PANIC:", "TRAP:"].iter().any(|sign| line.contains(sign));
    // A process that exits with a bad status leaves no other sign than the restart.
    let mut restarts = log.lines().filter(|line| line.contains("terminating any other active server processes"));
    log.lines().find(|line| fatal(line) && !ours(line)).or_else(|| restarts.nth(killed.len()))
}
