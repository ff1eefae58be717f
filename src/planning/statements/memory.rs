//! The statements in shared memory, and the marks by which the planner hook passes over all others.

use std::sync::atomic::Ordering::Relaxed;

use super::gain::Gain;
use super::generic::Generic;
use super::guard::{Guard, State};
use super::remedy::Remedy;
use super::text::{Shown, Text, mix};
use super::work::Plans;
use crate::pg::planner::{self, Source};
use crate::pg::shared::Entries;
use crate::pg::{Oid, SharedCounters, SharedMap, catalog, security};

const CAPACITY: usize = 2400;
const WORDS: usize = 64;
/// A statement that has not been seen for this long gives way, whatever was decided about it.
const FORGOTTEN: f64 = 7.0 * 86_400.0;

/// The database, the role, and a hash of the text and the search path.
pub type Key = [u32; 4];

pub static STATEMENTS: SharedMap<4, Statement> = SharedMap::new(c"statkeeper_statements", || CAPACITY);
/// A bit for each table of a statement that is to be planned otherwise. The last word is not 0 if any is set.
pub static MARKS: SharedCounters<{ WORDS + 1 }> = SharedCounters::new(c"statkeeper_statement_marks");

#[derive(Clone, Copy)]
pub struct Statement {
    pub text: Shown,
    /// The server's, or 0 if it computes none.
    pub query_id: i64,
    /// Its first few, and then invalid ones.
    pub tables: [Oid; 8],
    pub seen_at: f64,
    pub plans: Plans,
    pub generic: Generic,
    pub guard: Guard,
    pub gain: Gain,
    /// For the guard's last case.
    pub remedy: Remedy,
}

impl Statement {
    pub fn new(text: Shown, tables: [Oid; 8], seen_at: f64) -> Self {
        Self {
            text,
            query_id: 0,
            gain: Gain::default(),
            tables,
            seen_at,
            plans: Plans::default(),
            generic: Generic::default(),
            guard: Guard::default(),
            remedy: Remedy::CatalogsOnly,
        }
    }

    pub fn tables(&self) -> impl Iterator<Item = Oid> {
        self.tables.into_iter().take_while(|table| *table != Oid::INVALID)
    }

    /// Its cached plans are out of date when this changes.
    fn treatment(&self) -> [bool; 3] {
        [self.generic.refused.is_some(), self.guard.state == State::Suspected, self.guard.is_taken_back()]
    }

    fn is_marked(&self) -> bool {
        self.generic.refused.is_some() || self.guard.is_active()
    }
}

pub fn identify(source: &Source) -> (Key, Text) {
    let text = Text::new(source.text, source.backslashes);
    let hash = mix(text.hash, source.search_path.iter().copied());
    ([catalog::database().to_u32(), security::caller().to_u32(), (hash >> 32) as u32, hash as u32], text)
}

pub fn id(key: &Key) -> i64 {
    (u64::from(key[2] ^ key[1]) << 32 | u64::from(key[3])) as i64
}

fn mark(table: Oid) -> (usize, u64) {
    (table.to_u32() as usize / 64 % WORDS, 1 << (table.to_u32() % 64))
}

#[inline]
pub fn any_is_marked() -> bool {
    MARKS.at(WORDS as u32).load(Relaxed) != 0
}

#[inline]
pub fn is_marked(table: Oid) -> bool {
    let (word, bit) = mark(table);
    MARKS.at(word as u32).load(Relaxed) & bit != 0
}

fn mark_all(all: &Entries<4, Statement>) {
    let mut words = [0; WORDS + 1];
    all.for_each(|_, statement| {
        for (word, bit) in statement.tables().filter(|_| statement.is_marked()).map(mark) {
            (words[word], words[WORDS]) = (words[word] | bit, 1);
        }
    });
    (0..).zip(words).for_each(|(at, word)| MARKS.at(at).store(word, Relaxed));
}

/// Drops the older half of those about which nothing is decided. Decisions may take up half of the room.
fn make_room(all: &mut Entries<4, Statement>, now: f64) {
    let mut seen = [Vec::new(), Vec::new()];
    all.for_each(|_, statement| seen[usize::from(statement.is_marked())].push(statement.seen_at));
    seen.iter_mut().for_each(|times| times.sort_unstable_by(|a, b| b.total_cmp(a)));
    let oldest = [seen[0].get(seen[0].len() / 2), seen[1].get(CAPACITY / 2)];
    let oldest = oldest.map(|time| time.map_or(now - FORGOTTEN, |time| time.max(now - FORGOTTEN)));
    all.retain(|_, statement| statement.seen_at > oldest[usize::from(statement.is_marked())]);
    // Only a decision is a loss.
    seen[1].iter().filter(|time| **time <= oldest[1]).for_each(|_| all.count_dropped());
    mark_all(all);
}

pub fn get(key: &Key) -> Option<Statement> {
    STATEMENTS.read(|all| all.get(key).copied())
}

/// Changes a statement, which starts as `new` if that is given. None if it is not there, or if the lock is taken and
/// the news is not `important`.
pub fn update<T>(
    key: &Key,
    new: Option<Statement>,
    important: bool,
    change: impl FnOnce(&mut Statement) -> T,
) -> Option<T> {
    let work = |all: &mut Entries<4, Statement>| {
        if let Some(new) = new.filter(|_| all.get(key).is_none()) {
            if all.is_full() {
                make_room(all, new.seen_at);
            }
            all.entry(key, new);
        }
        let statement = all.get_mut(key)?;
        let before = statement.treatment();
        let result = change(statement);
        let (after, table) = (statement.treatment(), statement.tables[0]);
        if after != before {
            mark_all(all);
        }
        // The end of a suspicion leaves the plan as it is.
        Some((result, (after != before && after != [before[0], false, before[2]]).then_some(table)))
    };
    let (result, outdated) = if important { STATEMENTS.write(work) } else { STATEMENTS.try_write(work)? }?;
    outdated.inspect(|table| planner::replan_queries_on(*table));
    Some(result)
}

/// Those of this database about which something is or was decided.
pub fn decided() -> Vec<(Key, Statement)> {
    list(|statement| statement.generic.refused.is_some() || statement.guard.take_backs > 0)
}

pub fn list(is_wanted: fn(&Statement) -> bool) -> Vec<(Key, Statement)> {
    let (database, mut found) = (catalog::database().to_u32(), Vec::new());
    STATEMENTS.read(|all| {
        all.for_each(|key, statement| {
            found.extend((key[0] == database && is_wanted(statement)).then_some((*key, *statement)))
        })
    });
    found
}

pub fn forget(key: &Key) {
    let removed = STATEMENTS.write(|all| all.remove(key).inspect(|_| mark_all(all)));
    removed.inspect(|statement| planner::replan_queries_on(statement.tables[0]));
}
