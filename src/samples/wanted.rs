//! The tables whose samples a worker is to draw.

use std::collections::BTreeSet;
use std::ops::Range;

use crate::pg::{Oid, SharedMap, Timestamp, catalog};

#[derive(Clone)]
pub struct Wanted {
    /// The table's share of its family.
    share: f64,
    /// The rest after its last sample.
    rest: Range<Timestamp>,
}

/// By database and table. An entry stays until its sample is drawn.
pub static WANTED: SharedMap<2, Wanted> = SharedMap::new(c"statkeeper_wanted_samples", || 1024);

fn key(table: Oid) -> [u32; 2] {
    [catalog::database().to_u32(), table.to_u32()]
}

/// One that finds no room is asked for again by the next planning.
pub fn add(table: Oid, share: f64, rest: Range<Timestamp>) {
    let key = key(table);
    if WANTED.read(|all| all.get(&key).is_none() && !all.is_full()) {
        WANTED.write(|all| _ = all.entry(&key, Wanted { share, rest }));
    }
}

pub fn remove(table: Oid) {
    let key = key(table);
    WANTED.write(|all| all.remove(&key));
}

/// The database, the table and the share of each that is not resting.
fn due() -> Vec<(u32, Oid, f64)> {
    let (now, mut due) = (Timestamp::now(), Vec::new());
    WANTED.read(|all| {
        all.for_each(|key, it| due.extend((!it.rest.contains(&now)).then_some((key[0], key[1].into(), it.share))))
    });
    due
}

/// This database's, with their shares.
pub fn tables() -> impl Iterator<Item = (Oid, f64)> {
    let own = catalog::database().to_u32();
    due().into_iter().filter(move |(database, ..)| *database == own).map(|(_, table, share)| (table, share))
}

pub fn pending_databases() -> Vec<Oid> {
    BTreeSet::from_iter(due().into_iter().map(|(database, ..)| database)).into_iter().map(Oid::from).collect()
}

pub fn forget_database(database: Oid) {
    WANTED.write(|all| all.retain(|key, _| key[0] != database.to_u32()));
}
