//! The ranking of due work, in shared memory. It holds nothing that a sweep cannot work out again.

use std::cell::Cell;

use super::databases::{self, Sweep};
use super::entry::{self, Entry, Gate, Need, State, Task};
use crate::pg::{Oid, SharedMap};
use crate::settings;

/// Database, table and task.
pub type Key = [u32; 3];

pub static QUEUE: SharedMap<3, Entry> = SharedMap::new(c"statkeeper_queue", || settings::MAX_TABLES.get() as usize);

/// Seconds for which [`refreshes`] remembers its peak, since the queue fills and drains in bursts.
const LATELY: f64 = 10.0;

thread_local!(static REFRESHES: Cell<(u32, f64)> = const { Cell::new((0, 0.0)) });

/// The most refreshes that this worker has lately seen queued at once.
pub fn refreshes() -> u32 {
    REFRESHES.get().0
}

pub fn key(database: Oid, table: Oid, task: Task) -> Key {
    [database.to_u32(), table.to_u32(), task as u32]
}

/// Makes `needs` the table's entries. One that was there keeps its wait. If the queue is full, the least urgent entry
/// gives way, and its database is swept again later.
pub fn replace(database: Oid, table: Oid, needs: &[Need], now: f64) {
    let mut overflowed = Vec::new();
    QUEUE.write(|queue| {
        for task in Task::ALL {
            let key = key(database, table, task);
            match (needs.iter().find(|need| need.task == task), queue.get_mut(&key)) {
                (Some(need), Some(entry)) => entry.need = *need,
                (None, Some(entry)) if !entry.running => _ = queue.remove(&key),
                (None, _) => {}
                (Some(need), None) => {
                    let new = Entry { need: *need, since: now, ..Default::default() };
                    if queue.is_full() {
                        let urgency =
                            |entry: &Entry| if entry.need.cooldown_until > now { 0.0 } else { entry.score(now) };
                        let mut least = (key, urgency(&new));
                        queue.for_each(|key, entry| {
                            if !entry.running && urgency(entry) < least.1 {
                                least = (*key, urgency(entry));
                            }
                        });
                        overflowed.push(Oid::from(least.0[0]));
                        if queue.remove(&least.0).is_some() {
                            queue.count_dropped();
                        }
                    }
                    queue.entry(&key, new);
                }
            }
        }
    });
    overflowed.into_iter().for_each(|database| databases::ask(database, Sweep::Deep));
}

/// A database's entries, or with None everyone's.
pub fn entries(database: Option<Oid>) -> Vec<(Key, Entry)> {
    let mut entries = Vec::new();
    QUEUE.read(|queue| {
        queue.for_each(|key, entry| {
            if database.is_none_or(|database| key[0] == database.to_u32()) {
                entries.push((*key, *entry));
            }
        });
    });
    entries
}

pub fn awaits(key: &Key) -> bool {
    QUEUE.read(|queue| queue.get(key).is_some_and(|entry| !entry.running))
}

/// Marks the next entry as running, and returns it.
pub fn claim(database: Oid, gate: &Gate) -> Option<(Key, Entry)> {
    let mut entries = entries(Some(database));
    let refreshes = entries.iter().filter(|(_, entry)| entry.need.task == Task::Partial).count() as u32;
    let (most, since) = REFRESHES.get();
    if refreshes >= most || !(since..since + LATELY).contains(&gate.now) {
        REFRESHES.set((refreshes, gate.now));
    }
    let busy: Vec<u32> = entries.iter().filter(|(_, entry)| entry.running).map(|(key, _)| key[1]).collect();
    entries.retain(|(key, _)| !busy.contains(&key[1]));
    let key = entry::choose(&entries, gate)?;
    QUEUE.write(|queue| {
        let entry = queue.get_mut(&key).filter(|entry| !entry.running)?;
        entry.running = true;
        Some((key, *entry))
    })
}

pub fn remove(key: &Key) {
    QUEUE.write(|queue| queue.remove(key));
}

/// Gives a claimed entry back, to be tried again.
pub fn put_off(key: &Key, obstacle: State, retry_at: f64, ran_for: f64) {
    QUEUE.write(|queue| {
        if let Some(entry) = queue.get_mut(key) {
            *entry = Entry { running: false, obstacle, retry_at, ran_for: entry.ran_for.max(ran_for), ..*entry };
        }
    });
}

/// Empties the queue for the databases that `forget` picks, but for running jobs.
pub fn clear(forget: impl Fn(Oid) -> bool) {
    QUEUE.write(|queue| queue.retain(|key, entry| entry.running || !forget(key[0].into())));
}
