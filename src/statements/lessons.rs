//! What runaway runs have taught, by statement and values, in shared memory.
//!
//! A walk that fails for one customer is the best plan for the next, so a lesson holds for one set of values. Only
//! when several in a row call for the same plan does it hold for all.

use super::store::Key;
use crate::pg::SharedMap;
use crate::plan::observed::Observed;
use crate::plan::race::Probation;

/// Stands for any values.
pub const ANY: u32 = u32::MAX;
/// A lesson for any values is learned again after this many runs, since some may have been quicker without it.
const RUNS_FOR_ANY: u32 = 256;

pub static LESSONS: SharedMap<5, Lesson> = SharedMap::new(c"statkeeper_lessons", || 1024);

#[derive(Clone, Copy)]
pub struct Lesson {
    pub observed: Observed,
    /// One that has failed it is kept until its end too, so that it is not learned again.
    pub probation: Probation,
    pub ends_at: f64,
    pub runs: u32,
}

fn place(key: Key, values: u32) -> [u32; 5] {
    let [database, role, high, low] = key.shared();
    [database, role, high, low, values]
}

/// Unless it has ended or failed.
pub fn get(key: Key, values: u32, now: f64) -> Option<Lesson> {
    let place = place(key, values);
    LESSONS.read(|all| all.get(&place).copied()).filter(|it| now < it.ends_at && !it.probation.has_failed)
}

/// Returns whether it was taken. Only one that `is_proven` replaces one that has failed.
pub fn put(key: Key, values: u32, lesson: Lesson, is_proven: bool, now: f64) -> bool {
    let place = place(key, values);
    LESSONS.write(|all| {
        if all.is_full() && all.get(&place).is_none() {
            let mut soonest = (f64::INFINITY, place);
            all.for_each(|place, it| soonest = if it.ends_at < soonest.0 { (it.ends_at, *place) } else { soonest });
            all.remove(&soonest.1);
        }
        let old = all.entry(&place, lesson).filter(|old| is_proven || !old.probation.has_failed || old.ends_at <= now);
        old.map(|old| *old = lesson).is_some()
    })
}

/// After a run under it, which took these seconds of CPU. Returns whether it still holds.
pub fn note_run(key: Key, values: u32, seconds: f64, finished: bool, now: f64) -> bool {
    let place = place(key, values);
    LESSONS.write(|all| {
        all.get_mut(&place).is_some_and(|lesson| {
            lesson.probation.ran(seconds, finished);
            lesson.runs = lesson.runs.saturating_add(1);
            if values == ANY && lesson.runs >= RUNS_FOR_ANY && !lesson.probation.has_failed {
                lesson.ends_at = now;
            }
            now < lesson.ends_at && !lesson.probation.has_failed
        })
    })
}

pub fn forget(key: Key, values: u32) {
    let place = place(key, values);
    LESSONS.write(|all| _ = all.get(&place).is_some_and(|it| !it.probation.has_failed).then(|| all.remove(&place)));
}
