//! Telling the launcher what each transaction changed. This runs in every commit that wrote, so it must be cheap.

use std::cell::RefCell;
use std::sync::atomic::Ordering::Relaxed;

use crate::assess;
use crate::pg::commit::{self, Change, End, Ending, Observer};
use crate::pg::extension::{self, State};
use crate::pg::{Global, Oid, catalog};
use crate::schedule::databases::{self, Sweep};
use crate::schedule::queue;
use crate::schedule::watch::{self, Mark};

/// A backend reports its counters at once after a transaction of this many rows, or after small ones of this many.
const BULK_ROWS: i64 = 20;
const UNREPORTED_ROWS: i64 = 500;
const REMEMBERED: usize = 64;

struct Notes {
    /// Tables that need no second mark before the next poll, with the poll's number.
    marked: [(Oid, u64); REMEMBERED],
    unreported_rows: i64,
    /// The poll during which a commit last had the counters reported.
    reported_in: Option<u64>,
    pending: Pending,
}

/// What to announce if the transaction commits.
struct Pending {
    marks: Vec<(Oid, Mark)>,
    dropped: Vec<Oid>,
    /// Many of their rows changed.
    loaded: Vec<Oid>,
    /// The extension's anchor, if one of its own tables was made or altered.
    installation: Option<Oid>,
    /// A definition changed while the extension is at a version that this library does not know.
    unknown: bool,
    statistics: bool,
    databases: bool,
}

impl Pending {
    const NONE: Self = Self {
        marks: Vec::new(),
        dropped: Vec::new(),
        loaded: Vec::new(),
        installation: None,
        unknown: false,
        statistics: false,
        databases: false,
    };

    fn is_empty(&self) -> bool {
        let Self { marks, dropped, loaded, installation, unknown, statistics, databases } = self;
        let has_tables = !marks.is_empty() || !loaded.is_empty() || !dropped.is_empty();
        !(has_tables || installation.is_some() || *unknown || *statistics || *databases)
    }
}

static NOTES: Global<RefCell<Notes>> = Global::new(RefCell::new(Notes {
    marked: [(Oid::INVALID, 0); REMEMBERED],
    unreported_rows: 0,
    reported_in: None,
    pending: Pending::NONE,
}));

pub fn install() {
    commit::observe(Observer { before, after });
}

fn before(ending: &Ending) -> bool {
    let (state, poll) = (extension::state(), watch::POLLS.load(Relaxed));
    let installed = matches!(state, State::Known { .. });
    let Notes { marked, unreported_rows, reported_in, pending: announced } = &mut *NOTES.borrow_mut();
    let mut pending = Pending::NONE;
    let (mut rows, mut altered, is_busy) = (0, Vec::new(), *reported_in == Some(poll));
    ending.changes(|change| match change {
        Change::Databases => pending.databases = true,
        Change::Definition(_) if state.is_mismatched() => pending.unknown = true,
        _ if !installed => {}
        Change::Statistics => pending.statistics = true,
        Change::Definition(relation) => altered.push(relation),
        Change::Rows { table, count, updated } => {
            *unreported_rows += count;
            // A stream of small updates is no load, and would pay more for the reports than for anything else of ours.
            let count = if is_busy && updated < UNREPORTED_ROWS { count - updated } else { count };
            rows += count;
            if count >= BULK_ROWS {
                pending.loaded.push(table);
            }
            let place = &mut marked[table.to_u32() as usize % REMEMBERED];
            if std::mem::replace(place, (table, poll)) != (table, poll)
                && catalog::entry(table).is_some_and(|entry| assess::looks_after(&entry))
            {
                pending.marks.push((table, Mark::Written));
            }
        }
    });
    altered.sort_unstable_by_key(|oid| oid.to_u32());
    altered.dedup();
    for relation in altered {
        match (catalog::entry(relation), state) {
            (None, _) => pending.dropped.push(relation),
            (Some(entry), State::Known { schema, anchor, .. }) if entry.schema == schema => {
                pending.installation = Some(anchor)
            }
            (Some(entry), _) if assess::looks_after(&entry) => pending.marks.push((relation, Mark::Altered)),
            _ => {}
        }
    }

    let defined = pending.marks.iter().any(|(_, mark)| *mark == Mark::Altered);
    if rows >= BULK_ROWS || *unreported_rows >= UNREPORTED_ROWS || defined {
        (*unreported_rows, *reported_in) = (0, Some(poll));
        ending.report_counters();
    }
    let has_news = !pending.is_empty();
    if has_news {
        *announced = pending;
    }
    has_news
}

fn after(end: End) {
    if end == End::Aborted {
        NOTES.borrow_mut().marked.fill((Oid::INVALID, 0));
    }
    let mut pending = std::mem::replace(&mut NOTES.borrow_mut().pending, Pending::NONE);
    let database = catalog::database();
    match end {
        End::Aborted => return,
        End::Prepared => pending.marks.iter_mut().for_each(|(_, mark)| *mark = Mark::Prepared),
        End::Committed => pending.dropped.iter().for_each(|&table| {
            queue::replace(database, table, &[], 0.0);
            watch::forget(database, table);
        }),
    }
    pending.loaded.iter().for_each(|table| _ = watch::BULK_COMMITS.at(table.to_u32()).fetch_add(1, Relaxed));
    if !pending.marks.is_empty() && !watch::mark(database, &pending.marks) {
        let altered = pending.marks.iter().any(|(_, mark)| *mark != Mark::Written);
        databases::ask(database, if altered { Sweep::Deep } else { Sweep::Light });
    }
    if pending.statistics {
        databases::ask(database, Sweep::Light);
    }
    if pending.installation.is_some() || pending.unknown {
        databases::update(database, |entry| {
            if entry.anchor != pending.installation || entry.unknown_version != pending.unknown {
                (entry.sweep, entry.no_sweep_before, entry.no_deep_sweep_before) = (Sweep::Deep, 0.0, 0.0);
            }
        });
    }
    if pending.databases {
        databases::note_list_changed();
    }
}
