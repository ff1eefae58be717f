//! The ranking of due work, in shared memory. It holds nothing that a sweep cannot work out again.

use std::cell::{Cell, RefCell};
use std::collections::HashMap;

use super::crowd::{Census, Crowds};
use super::databases::{self, Sweep};
use super::entry::{self, Entry, Gate, Need, State, Task};
use super::workers;
use crate::pg::shared::Entries;
use crate::pg::{Oid, SharedMap};
use crate::settings;

/// Database, table and task.
pub type Key = [u32; 3];

pub static QUEUE: SharedMap<3, Entry> = SharedMap::new(c"statkeeper_queue", || settings::MAX_TABLES.get() as usize);

/// Seconds for which [`refreshes`] remembers its peak, since the queue fills and drains in bursts.
const LATELY: f64 = 10.0;

/// A queue of up to this many entries is read whole for each decision.
const SHORT: usize = 128;
/// What was found in a longer one serves for this many seconds for each entry, so that reading it takes under 1% of a core.
const SERVES_PER_ENTRY: f64 = 50e-6;
/// A full queue drops this share of its entries at a time, since finding the least urgent takes a pass over all.
const DROPPED_AT_ONCE: usize = 32;

/// The entries among which this worker chooses, until it reads the queue again.
#[derive(Default)]
struct Shortlist {
    keys: Vec<Key>,
    serves: std::ops::Range<f64>,
    has_served: bool,
}

thread_local! {
    static REFRESHES: Cell<(u32, f64)> = const { Cell::new((0, 0.0)) };
    static SHORTLIST: RefCell<Shortlist> = RefCell::default();
}

fn serves_until(entries: usize, now: f64) -> f64 {
    if entries > SHORT { now + entries as f64 * SERVES_PER_ENTRY } else { now }
}

/// The most refreshes that this worker has lately seen queued at once.
pub fn refreshes() -> u32 {
    REFRESHES.get().0
}

pub fn key(database: Oid, table: Oid, task: Task) -> Key {
    [database.to_u32(), table.to_u32(), task as u32]
}

/// Makes `needs` the table's entries. One that was there keeps its wait. If the queue is full, the least urgent entries
/// give way, and their databases are swept again later.
pub fn replace(database: Oid, table: Oid, needs: &[Need], now: f64) {
    let (gate, mut overflowed) = ((!needs.is_empty()).then(|| workers::gate(now)), Vec::new());
    QUEUE.write(|queue| {
        for task in Task::ALL {
            let key = key(database, table, task);
            match (needs.iter().find(|need| need.task == task).zip(gate.as_ref()), queue.get_mut(&key)) {
                (Some((need, _)), Some(entry)) => entry.need = *need,
                (None, Some(entry)) if !entry.running => _ = queue.remove(&key),
                (None, _) => {}
                (Some((need, gate)), None) => {
                    let new = Entry { need: *need, since: now, ..Default::default() };
                    if queue.is_full() {
                        overflowed.extend(make_room(queue, &new, gate).into_iter().chain([key[0]]));
                    }
                    queue.entry(&key, new);
                    SHORTLIST.with_borrow_mut(|list| {
                        if list.keys.len() < 4 * SHORT && !gate.crowds.include(need.kind()) {
                            list.keys.push(key);
                        }
                    });
                }
            }
        }
    });
    overflowed.dedup();
    overflowed.into_iter().for_each(|database| databases::ask(database.into(), Sweep::Deep));
}

/// Drops the least urgent entries, counting the new one among them. Returns their databases.
fn make_room(queue: &mut Entries<3, Entry>, new: &Entry, gate: &Gate) -> Vec<u32> {
    let urgency = |entry: &Entry| if entry.need.cooldown_until > gate.now { 0.0 } else { entry.rank(gate) };
    let mut all = vec![(urgency(new), None)];
    queue.for_each(|key, entry| all.extend((!entry.running).then(|| (urgency(entry), Some(*key)))));
    let last = (all.len() - 1) / DROPPED_AT_ONCE;
    all.select_nth_unstable_by(last, |a, b| a.0.total_cmp(&b.0).then(a.1.cmp(&b.1)));
    let dropped = all[..=last].iter().filter_map(|(_, key)| *key);
    let drop = |key: Key| {
        queue.remove(&key);
        queue.count_dropped();
        key[0]
    };
    dropped.map(drop).collect()
}

/// What the launcher needs to know of the queue.
#[derive(Default)]
pub struct Survey {
    /// The highest rank among each database's ready entries, and whether all of them are in crowds.
    pub ready: HashMap<u32, (f64, bool)>,
    /// When the next entry that is held back falls due.
    pub next_due: f64,
    pub crowds: Crowds,
    pub serves: std::ops::Range<f64>,
}

pub fn survey(gate: &Gate) -> Survey {
    let (mut ready, mut next_due, mut census) = (HashMap::new(), f64::INFINITY, Census::default());
    let entries = QUEUE.read(|queue| {
        queue.for_each(|key, entry| match entry.not_before(gate) {
            Some(time) => next_due = next_due.min(time),
            None => {
                census.add(entry.need.kind());
                if entry.state(gate) == State::Ready {
                    let (best, only_crowds) = ready.entry(key[0]).or_insert((0.0, true));
                    *best = entry.rank(gate).max(*best);
                    *only_crowds &= gate.crowds.include(entry.need.kind());
                }
            }
        });
        queue.len()
    });
    Survey { ready, next_due, crowds: census.crowds(), serves: gate.now..serves_until(entries, gate.now) }
}

/// The entries that are not running, over all databases.
pub fn waiting() -> usize {
    let mut count = 0;
    QUEUE.read(|queue| queue.for_each(|_, entry| count += usize::from(!entry.running)));
    count
}

pub fn get(key: &Key) -> Option<Entry> {
    QUEUE.read(|queue| queue.get(key).copied())
}

pub fn entries(database: Oid) -> Vec<(Key, Entry)> {
    let mut entries = Vec::new();
    QUEUE.read(|queue| {
        queue.for_each(|key, entry| entries.extend((key[0] == database.to_u32()).then_some((*key, *entry))))
    });
    entries
}

pub fn awaits(key: &Key) -> bool {
    get(key).is_some_and(|entry| !entry.running)
}

/// Marks the next entry as running, and returns it.
pub fn claim(database: Oid, gate: &Gate) -> Option<(Key, Entry)> {
    let key = SHORTLIST.with_borrow_mut(|list| {
        let mut entries = if list.serves.contains(&gate.now) { claimable(&list.keys) } else { Vec::new() };
        let has_run_out =
            || entries.iter().all(|(_, entry)| !matches!(entry.state(gate), State::Ready | State::Budget));
        if !list.serves.contains(&gate.now) || list.has_served && has_run_out() {
            *list = shortlist(database, gate);
            entries = claimable(&list.keys);
        }
        entry::choose(&entries, gate).inspect(|_| list.has_served = true)
    })?;
    QUEUE.write(|queue| {
        let entry = queue.get_mut(&key).filter(|entry| !entry.running)?;
        entry.running = true;
        Some((key, *entry))
    })
}

fn shortlist(database: Oid, gate: &Gate) -> Shortlist {
    let (entries, length) = (entries(database), QUEUE.read(|queue| queue.len()));
    let refreshes = entries.iter().filter(|(_, entry)| entry.need.task == Task::Partial).count() as u32;
    let (most, since) = REFRESHES.get();
    if refreshes >= most || !(since..since + LATELY).contains(&gate.now) {
        REFRESHES.set((refreshes, gate.now));
    }
    let keys =
        if entries.len() > SHORT { entry::shortlist(&entries, gate) } else { entries.iter().map(|it| it.0).collect() };
    Shortlist { keys, serves: gate.now..serves_until(length, gate.now), has_served: false }
}

/// Those of the entries that still exist, and whose table has no running job.
fn claimable(keys: &[Key]) -> Vec<(Key, Entry)> {
    QUEUE.read(|queue| {
        let is_busy = |key: &Key| {
            Task::ALL.iter().any(|task| queue.get(&[key[0], key[1], *task as u32]).is_some_and(|it| it.running))
        };
        keys.iter().filter_map(|key| Some((*key, *queue.get(key)?))).filter(|(key, _)| !is_busy(key)).collect()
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
