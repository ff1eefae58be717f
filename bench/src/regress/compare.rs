//! Finding and classifying the differences between two outputs of one test.

use super::transcript::{self, Entry, Script};
use super::{excuses, statement};

/// Entries that must agree for two outputs to count as in step again, and how far to look for them.
const IN_STEP: usize = 3;
const LOOK_AHEAD: usize = 400;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Plan,
    Order,
    Excused(&'static str),
    Message,
    Rows,
}

impl Kind {
    pub fn fails(self) -> bool {
        matches!(self, Self::Message | Self::Rows)
    }

    pub fn label(self) -> &'static str {
        match self {
            Self::Plan => "changed plan",
            Self::Order => "changed plan (order of rows)",
            Self::Excused(_) => "excused",
            Self::Message => "CHANGED ERROR OR MESSAGE",
            Self::Rows => "CHANGED ROWS",
        }
    }
}

pub struct Change {
    pub kind: Kind,
    /// In the output with the extension.
    pub line: usize,
    pub statement: String,
    pub without: Vec<String>,
    pub with: Vec<String>,
}

pub fn changes(test: &str, script: &Script, without: &str, with: &str) -> Vec<Change> {
    let [without, with] = [without, with].map(|text| transcript::split(script, text));
    let mut changes = Vec::new();
    let (mut i, mut j) = (0, 0);
    while i < without.len() {
        // A row may look like a line of the script. If only one side has it, it is output like any other.
        let (more_without, more_with) = out_of_step(&without[i + 1..], &with[j + 1..]);
        let (old, new) = (output(&without[i..=i + more_without]), output(&with[j..=j + more_with]));
        if old != new {
            let statement = transcript::statement(&with[..=j]);
            let mut kind = classify(&statement, &old, &new);
            if kind.fails() {
                kind = excuses::find(test, &statement, &old, &new).map_or(kind, Kind::Excused);
            } else if more_without + more_with > 0 {
                // Statements are missing or out of order, which no plan explains.
                kind = Kind::Rows;
            }
            let [without, with_lines] = [old, new].map(|lines| lines.into_iter().map(String::from).collect());
            changes.push(Change { kind, line: with[j].line, statement, without, with: with_lines });
        }
        i += more_without + 1;
        j += more_with + 1;
    }
    changes
}

/// How many entries to pass over on each side until their echoes agree. All of them if they never do.
fn out_of_step(without: &[Entry], with: &[Entry]) -> (usize, usize) {
    let agree = |&(i, j): &(usize, usize)| {
        let (Some(without), Some(with)) = (without.get(i..), with.get(j..)) else { return false };
        let run = if i + j == 0 { 1 } else { IN_STEP };
        without.iter().take(run).map(|entry| entry.echo).eq(with.iter().take(run).map(|entry| entry.echo))
    };
    let mut nearest_first = (0..LOOK_AHEAD).flat_map(|sum| (0..=sum).map(move |i| (i, sum - i)));
    nearest_first.find(agree).unwrap_or((without.len(), with.len()))
}

/// Every line after the first entry's echo.
fn output<'a>(entries: &[Entry<'a>]) -> Vec<&'a str> {
    entries.iter().flat_map(|entry| [entry.echo].into_iter().chain(entry.output.iter().copied())).skip(1).collect()
}

fn classify(statement: &str, without: &[&str], with: &[&str]) -> Kind {
    let with = without_our_notices(with);
    let is_plan = statement::shows_a_plan(statement) || without.iter().any(|line| line.trim() == "QUERY PLAN");
    // A plan also decides in which order rows reach a function that raises notices.
    if sorted(messages(without)) != sorted(messages(&with)) {
        Kind::Message
    } else if without == with || is_plan && !with.is_empty() {
        Kind::Plan
    } else if sorted(cells(without)) == sorted(cells(&with)) && !statement::promises_order(statement) {
        Kind::Order
    } else {
        Kind::Rows
    }
}

/// The extension's remarks on a plan, with their details and hints, are part of that plan.
fn without_our_notices<'a>(lines: &[&'a str]) -> Vec<&'a str> {
    let mut ours = false;
    let keep = |line: &&str| {
        let continues = ours && ["DETAIL:  ", "HINT:  "].iter().any(|start| line.starts_with(start));
        ours = continues || line.contains("NOTICE:  pg_statkeeper");
        !ours
    };
    lines.iter().copied().filter(keep).collect()
}

fn messages<'a>(lines: &[&'a str]) -> Vec<&'a str> {
    const LABELS: &[&str] = &["PANIC", "FATAL", "ERROR", "WARNING", "NOTICE", "INFO", "DETAIL", "HINT", "CONTEXT"];
    // The isolation tester puts a session's name in front.
    let labelled =
        |line: &&str| line.split_once(":  ").is_some_and(|(head, _)| LABELS.iter().any(|l| head.ends_with(l)));
    lines.iter().copied().filter(labelled).collect()
}

/// A table's lines without their padding, which follows the widest value.
pub(super) fn cells(lines: &[&str]) -> Vec<String> {
    let is_rule = |line: &str| line.starts_with("--") && line.chars().all(|c| "-+".contains(c));
    let trimmed = |line: &&str| line.split('|').map(str::trim).collect::<Vec<_>>().join("|");
    lines.iter().filter(|line| !is_rule(line)).map(trimmed).collect()
}

fn sorted<T: Ord>(mut items: Vec<T>) -> Vec<T> {
    items.sort();
    items
}
