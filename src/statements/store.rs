//! The statements in shared memory. One lock guards the records, and another their details of varying length.

use std::collections::HashSet;
use std::sync::atomic::Ordering::Relaxed;

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::record::Statement;
use crate::pg::shared::Entries;
use crate::pg::strings::SharedStrings;
use crate::pg::{Oid, SharedCounter, SharedMap, catalog, clock, planner};
use crate::plan::budget::Budget;
use crate::plan::{PlanTree, Signature};
use crate::settings::MAX_STATEMENTS;

/// The bytes of details that a statement has on average, and of one detail at most.
const DETAIL_BYTES: usize = 2048;
pub const LONGEST_DETAIL: usize = 16 << 10;
const MOST_QUERY_IDS: usize = 1000;
/// One in so many statements is evicted at a time, since that takes a pass over all.
const EVICTED: usize = 10;
/// For these seconds after an eviction, a statement without a record may well have had one.
const CROWDED: f64 = 30.0;

pub static LAST_EVICTION: SharedCounter = SharedCounter::new(c"statkeeper_statement_eviction");
pub static STATEMENTS: SharedMap<4, Statement> = SharedMap::new(c"statkeeper_statements", capacity);
pub static DETAILS: SharedStrings =
    SharedStrings::new(c"statkeeper_statement_details", || 4 * capacity(), || DETAIL_BYTES * capacity());
crate::pg::hot! {
    /// Goes up when anything is decided about a statement, which is rare.
    pub static GENERATION: SharedCounter = SharedCounter::new(c"statkeeper_statement_decisions");
}

/// A statement of this database.
#[derive(Clone, Copy, PartialEq)]
pub struct Key {
    pub fingerprint: u64,
    pub role: Oid,
}

#[derive(Clone, Copy)]
enum Detail {
    Text,
    QueryIds,
    Plans,
    Signature,
}

pub(super) const DETAIL_MASK: u32 = 3;

fn capacity() -> usize {
    MAX_STATEMENTS.get() as usize
}

impl Key {
    pub const NONE: Self = Self { fingerprint: 0, role: Oid::INVALID };

    /// A plan's copy of the fingerprint has its top bit set, and the lowest bits number the details.
    #[inline]
    pub fn new(fingerprint: u64, role: Oid) -> Self {
        Self { fingerprint: (fingerprint | 1 << 63) & !u64::from(DETAIL_MASK), role }
    }

    /// As the views show it.
    pub fn id(self) -> i64 {
        (self.fingerprint ^ u64::from(self.role.to_u32()) << 31) as i64 & i64::MAX
    }

    /// Of its plan with that shape, as the views show it.
    pub fn plan_id(self, shape: u32) -> i64 {
        crate::plan::Mixer::of((self.id(), shape)) as i64 & i64::MAX
    }

    pub(super) fn shared(self) -> [u32; 4] {
        [catalog::database().to_u32(), self.role.to_u32(), (self.fingerprint >> 32) as u32, self.fingerprint as u32]
    }

    fn of_detail(self, detail: Detail) -> [u32; 4] {
        Self { fingerprint: self.fingerprint | detail as u64, ..self }.shared()
    }
}

pub fn get(key: Key) -> Option<Statement> {
    let key = key.shared();
    STATEMENTS.read(|all| all.get(&key).copied())
}

/// Adds a record unless there is one, and returns it.
pub fn create(key: Key, text: Option<Vec<u8>>) -> Option<Statement> {
    let (shared, now) = (key.shared(), clock::now());
    let (statement, was_full) = STATEMENTS.write(|all| {
        let is_full = all.is_full() && all.get(&shared).is_none();
        if is_full {
            evict(all, now);
        }
        let is_crowded = (now - LAST_EVICTION.load(Relaxed) as f64).abs() < CROWDED;
        let budget = if is_crowded { Budget::without_floor() } else { Budget::default() };
        (all.entry(&shared, Statement { seen_at: now, budget, ..Statement::default() }).copied(), is_full)
    });
    if was_full {
        remove_orphans();
    }
    text.inspect(|text| put(key, Detail::Text, text));
    statement
}

fn evict(all: &mut Entries<4, Statement>, now: f64) {
    LAST_EVICTION.store(now as u64, Relaxed);
    let mut ranked = Vec::new();
    all.for_each(|key, statement| ranked.push((statement.worth(now), *key)));
    let last = ranked.len() / EVICTED;
    if last < ranked.len() {
        ranked.select_nth_unstable_by(last, |a, b| a.0.total_cmp(&b.0));
    }
    for (_, key) in ranked.iter().take(last + 1) {
        // Only a decision is a loss.
        if all.remove(key).is_some_and(|statement| statement.has_decisions()) {
            all.count_dropped();
        }
    }
}

/// Removes the details of statements that are gone.
fn remove_orphans() {
    let mut kept = HashSet::new();
    STATEMENTS.read(|all| all.for_each(|key, _| _ = kept.insert(*key)));
    let is_orphan =
        |&[database, role, high, low]: &[u32; 4]| !kept.contains(&[database, role, high, low & !DETAIL_MASK]);
    DETAILS.labels(is_orphan).iter().for_each(|(key, _)| _ = DETAILS.remove(key));
}

/// None if the lock is taken and the caller would not `wait`, and Some(None) if the statement is gone.
pub fn update<T>(key: Key, wait: bool, change: impl FnOnce(&mut Statement) -> T) -> Option<Option<T>> {
    let key = key.shared();
    let work = |all: &mut Entries<4, Statement>| {
        let statement = all.get_mut(&key)?;
        let (before, kept) = (statement.decisions(), statement.kept);
        Some((change(statement), before, statement.decisions(), statement.kept != kept, statement.tables[0]))
    };
    let Some((result, before, after, has_other_plan, table)) =
        (if wait { STATEMENTS.write(work) } else { STATEMENTS.try_write(work)? })
    else {
        return Some(None);
    };
    if after != before || has_other_plan {
        GENERATION.fetch_add(1, Relaxed);
        // The end of a suspicion leaves the plan as it is.
        if after != [before[0], false, before[2], before[3]] || has_other_plan {
            replan(table);
        }
    }
    Some(Some(result))
}

/// The server would take a statement without tables for news of all tables.
fn replan(table: Oid) {
    if table != Oid::INVALID {
        planner::replan_queries_on(table);
    }
}

/// Those of this database.
pub fn list(is_wanted: fn(&Statement) -> bool) -> Vec<(Key, Statement)> {
    let (own, mut found) = (catalog::database().to_u32(), Vec::new());
    STATEMENTS.read(|all| {
        all.for_each(|&[database, role, high, low], statement| {
            let key = Key { fingerprint: u64::from(high) << 32 | u64::from(low), role: role.into() };
            found.extend((database == own && is_wanted(statement)).then_some((key, *statement)))
        })
    });
    found
}

/// Forgets all about a statement, in every backend.
pub fn forget(key: Key) {
    let shared = key.shared();
    let Some(statement) = STATEMENTS.write(|all| all.remove(&shared)) else { return };
    for detail in [Detail::Text, Detail::QueryIds, Detail::Plans, Detail::Signature] {
        DETAILS.remove(&key.of_detail(detail));
    }
    GENERATION.fetch_add(1, Relaxed);
    replan(statement.tables[0]);
}

pub fn forget_database(database: Oid) {
    STATEMENTS.write(|all| all.retain(|key, _| key[0] != database.to_u32()));
    remove_orphans();
}

/// Long details can use up their memory before the records do theirs, and then evict statements likewise.
fn put(key: Key, detail: Detail, value: &impl Serialize) {
    let bytes = postcard::to_stdvec(value).expect("a value can be written to memory");
    if bytes.len() <= 2 * LONGEST_DETAIL && !DETAILS.put(&key.of_detail(detail), &bytes, 0) {
        let now = clock::now();
        STATEMENTS.write(|all| evict(all, now));
        remove_orphans();
        DETAILS.put(&key.of_detail(detail), &bytes, 0);
    }
}

fn detail<T: DeserializeOwned>(key: Key, detail: Detail) -> Option<T> {
    postcard::from_bytes(&DETAILS.get(&key.of_detail(detail), true)?.0).ok()
}

/// In the server's encoding, and without constants.
pub fn text(key: Key) -> Option<Vec<u8>> {
    detail(key, Detail::Text)
}

/// All that the server has given the statement.
pub fn query_ids(key: Key) -> Vec<i64> {
    detail(key, Detail::QueryIds).unwrap_or_default()
}

/// Two backends that add ids at the same moment may lose one. So the caller may take an id for listed only once this
/// has returned true, which means that it was there already.
pub fn add_query_id(key: Key, id: i64) -> bool {
    let mut ids = query_ids(key);
    let is_done = ids.contains(&id) || ids.len() >= MOST_QUERY_IDS;
    if !is_done {
        ids.push(id);
        put(key, Detail::QueryIds, &ids);
    }
    is_done
}

/// The descriptions of the plans in its record, as far as they were small enough to keep.
pub fn plans(key: Key) -> Vec<PlanTree> {
    detail(key, Detail::Plans).unwrap_or_default()
}

pub fn plan(key: Key, shape: u32) -> Option<PlanTree> {
    plans(key).into_iter().find(|tree| tree.shape() == shape)
}

/// If they do not all fit, those of the plans with the fewest runs go.
pub fn add_plan(key: Key, statement: &Statement, new: PlanTree) {
    let runs = |shape: u32| {
        let is_needed = [statement.earlier_plan, statement.kept.map(|kept| kept.shape)].contains(&Some(shape));
        if is_needed { Some(u64::MAX) } else { statement.history.get(shape).map(|plan| plan.runs) }
    };
    let mut plans = plans(key);
    plans.retain(|old| old.shape() != new.shape() && runs(old.shape()).is_some());
    plans.push(new);
    while postcard::to_stdvec(&plans).is_ok_and(|bytes| bytes.len() > 2 * LONGEST_DETAIL) {
        let least = (0..plans.len()).min_by_key(|at| runs(plans[*at].shape()));
        plans.remove(least.expect("an empty list is short"));
    }
    put(key, Detail::Plans, &plans);
}

pub fn signature(key: Key) -> Option<Signature> {
    detail(key, Detail::Signature)
}

pub fn set_signature(key: Key, signature: &Signature) {
    put(key, Detail::Signature, signature);
    update(key, true, |statement| statement.signature = signature.hash());
}

/// Has the statement's next planning in any backend store it again.
pub fn renew_signature(key: Key) {
    update(key, true, |statement| statement.signature = 0);
    GENERATION.fetch_add(1, Relaxed);
}
