//! What automatic work keeps in shared memory until it is written back, by table and kind.
//!
//! Nothing here is transactional, takes a transaction id or survives a restart. Each call takes the cache's lightweight
//! lock by itself, so whoever reads, changes and puts back a value must keep other writers of it away.

use std::sync::atomic::Ordering::{Acquire, Release};

use pgrx::{PgXactCallbackEvent, register_xact_callback};
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::pg::extension::{self, State};
use crate::pg::strings::{Key, SharedStrings};
use crate::pg::{Oid, SharedCounters, Timestamp, catalog};
use crate::settings::CACHE_SIZE;

/// By database, installation, table and kind.
pub static CACHE: SharedStrings =
    SharedStrings::new(c"statkeeper_cache", || CACHE_SIZE.get() as usize / 2, || CACHE_SIZE.get() as usize * 1024);
crate::pg::hot! {
    pub static VERSIONS: SharedCounters<4096> = SharedCounters::new(c"statkeeper_cache_versions");
}

#[derive(Clone, Copy, PartialEq)]
pub enum Kind {
    Statistics,
    InheritedStatistics,
    /// What a planner has sampled. It is never written, and gives way to anything else.
    Sampled,
    /// How far refreshes have covered the table's changes.
    Progress,
    Jobs,
    Misestimates,
    /// That a planner has begun a sample and not finished it. It gives way as a sample does.
    Sampling,
}

impl Kind {
    const WRITTEN: [Self; 5] =
        [Self::Statistics, Self::InheritedStatistics, Self::Progress, Self::Jobs, Self::Misestimates];

    pub fn statistics(inherited: bool) -> Self {
        if inherited { Self::InheritedStatistics } else { Self::Statistics }
    }
}

fn key(table: Oid, kind: Kind) -> Key {
    let installation = if let State::Known { anchor, .. } = extension::state() { anchor } else { Oid::INVALID };
    [catalog::database().to_u32(), installation.to_u32(), table.to_u32(), kind as u32]
}

/// Changes after the table's statistics in the cache have, and now and then besides. Takes no lock.
#[inline]
pub fn version(table: Oid) -> u64 {
    VERSIONS.at(table.to_u32()).load(Acquire)
}

fn note_change([_, _, table, kind]: Key) {
    if kind < Kind::Progress as u32 {
        VERSIONS.at(table).fetch_add(1, Release);
    }
}

pub fn has(table: Oid, kind: Kind) -> bool {
    CACHE.label(&key(table, kind)).is_some()
}

/// The value, or the head of one that has a tail.
pub fn get<T: DeserializeOwned>(table: Oid, kind: Kind) -> Option<T> {
    postcard::from_bytes(&CACHE.get(&key(table, kind), false)?.0).ok()
}

pub fn get_with_tail<H: DeserializeOwned, T: DeserializeOwned>(table: Oid, kind: Kind) -> Option<(H, T)> {
    postcard::from_bytes(&CACHE.get(&key(table, kind), true)?.0).ok()
}

/// False if there is no room. The old value then stays, and `status.entries_dropped` counts it.
pub fn put(table: Oid, kind: Kind, value: &impl Serialize) -> bool {
    put_with_tail(table, kind, value, &())
}

/// The tail is replaced together with the head, but costs the head's readers nothing.
pub fn put_with_tail(table: Oid, kind: Kind, head: &impl Serialize, tail: &impl Serialize) -> bool {
    let bytes = postcard::to_stdvec(head).expect("a value can be written to memory");
    let (key, head) = (key(table, kind), bytes.len());
    let bytes = postcard::to_extend(tail, bytes).expect("a value can be written to memory");
    let stored = CACHE.put(&key, &bytes, head) || {
        let sampled = CACHE.labels(|key| [Kind::Sampled as u32, Kind::Sampling as u32].contains(&key[3]));
        sampled.iter().for_each(|(key, _)| remove_key(*key));
        !sampled.is_empty() && CACHE.put(&key, &bytes, head)
    };
    note_change(key);
    stored
}

pub fn remove(table: Oid, kind: Kind) {
    remove_key(key(table, kind));
}

fn remove_key(key: Key) {
    if CACHE.remove(&key) {
        note_change(key);
    }
}

/// For what this transaction has written back. Do not call it in a subtransaction, which could be rolled back.
pub fn remove_at_commit(table: Oid, kind: Kind) {
    let key = key(table, kind);
    register_xact_callback(PgXactCallbackEvent::Commit, move || remove_key(key));
}

/// This database's tables that have a value of the kind.
pub fn tables(kind: Kind) -> Vec<Oid> {
    let [database, installation, _, kind] = key(Oid::INVALID, kind);
    let labels = CACHE.labels(|key| [key[0], key[1], key[3]] == [database, installation, kind]);
    labels.into_iter().map(|(key, _)| key[2].into()).collect()
}

/// Since when something of the table has waited to be written back.
pub fn unwritten_since(table: Oid) -> Option<Timestamp> {
    Kind::WRITTEN.into_iter().filter_map(|kind| Some(CACHE.label(&key(table, kind))?.since)).min()
}

/// For a database that is gone, or that no longer has the extension.
pub fn forget_database(database: Oid) {
    CACHE.labels(|key| key[0] == database.to_u32()).into_iter().for_each(|(key, _)| remove_key(key));
}

/// Leaves the statistics as the catalogs have them, as a crash would.
pub fn forget_refreshes() {
    let kinds = [Kind::Statistics, Kind::InheritedStatistics, Kind::Progress].map(|kind| kind as u32);
    CACHE.labels(|key| kinds.contains(&key[3])).into_iter().for_each(|(key, _)| remove_key(key));
}

/// Removes what belongs to dropped tables, or to an earlier installation.
pub fn prune() {
    let [database, installation, ..] = key(Oid::INVALID, Kind::Jobs);
    for (key, _) in CACHE.labels(|key| key[0] == database) {
        if key[1] != installation || catalog::entry(key[2].into()).is_none() {
            remove_key(key);
        }
    }
}
