//! A test's output, split into the lines that echo its script and what each of those printed.

use std::collections::HashSet;

/// Tells the echo of a script from results.
pub enum Script<'a> {
    /// psql echoes these lines.
    Sql(HashSet<&'a str>),
    /// The isolation tester announces each step.
    Isolation,
}

impl<'a> Script<'a> {
    pub fn sql(text: &'a str) -> Self {
        // The rule under a table without columns looks like an empty comment.
        Self::Sql(text.lines().filter(|line| !["", "--"].contains(line)).collect())
    }

    fn echoes(&self, line: &str) -> bool {
        match self {
            Self::Sql(lines) => lines.contains(line),
            Self::Isolation => line.starts_with("step ") || line.starts_with("starting permutation:"),
        }
    }
}

pub struct Entry<'a> {
    /// Counted from 1.
    pub line: usize,
    pub echo: &'a str,
    pub output: Vec<&'a str>,
}

/// The first entry has no echo, and takes whatever comes before the script's first line.
pub fn split<'a>(script: &Script, text: &'a str) -> Vec<Entry<'a>> {
    let mut entries = vec![Entry { line: 1, echo: "", output: Vec::new() }];
    for (index, line) in text.lines().enumerate() {
        match entries.last_mut() {
            Some(entry) if !script.echoes(line) => entry.output.push(line),
            _ => entries.push(Entry { line: index + 1, echo: line, output: Vec::new() }),
        }
    }
    entries
}

/// The statement that ends with the last of the entries, on one line and without comments.
pub fn statement(entries: &[Entry]) -> String {
    fn code<'a>(entry: &Entry<'a>) -> &'a str {
        entry.echo.split("--").next().unwrap_or_default().trim()
    }
    let ends = |entry: &Entry| {
        let printed = entry.output.iter().any(|line| !["", "--"].contains(line));
        printed || code(entry).ends_with(';') || code(entry).starts_with('\\')
    };
    let start = entries[..entries.len() - 1].iter().rposition(ends).map_or(0, |end| end + 1);
    entries[start..].iter().flat_map(|entry| code(entry).split_whitespace()).collect::<Vec<_>>().join(" ")
}
