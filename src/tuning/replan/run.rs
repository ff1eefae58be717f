//! Sets a referee on a run whose plan has its query with it, and holds a plan that was made from a lesson to account.

use super::forced::Forced;
use super::referee::{FIRST_CHECK, Judge};
use super::{learn, rival};
use crate::pg::executor::{Meter, Running, Watched, Work};
use crate::pg::{clock, guc};
use crate::settings::{FORCE_RACES, PLANNER, REPLAN};
use crate::statements::lessons;
use crate::statements::local::Slot;
use crate::statements::store::Key;

#[derive(Clone, Copy)]
pub struct Started {
    judge: Option<Watched<Judge>>,
    meter: Option<Meter<Taught>>,
}

/// A run under a lesson.
#[derive(Clone, Copy)]
struct Taught {
    key: Key,
    values: u32,
    processes: f64,
}

#[inline]
pub(super) fn is_on() -> bool {
    guc::is_on(&REPLAN) && PLANNER.get()
}

/// None for most runs.
#[inline]
pub fn start(query: &Running, key: Key, slot: &Slot) -> Option<Started> {
    if slot.is_quick() { None } else { start_unless_quick(query, key) }
}

#[cold]
#[inline(never)]
fn start_unless_quick(query: &Running, key: Key) -> Option<Started> {
    let kept = query.plan().kept().filter(|_| query.is_first())?;
    let taught = |values| Taught { key, values, processes: rival::processes(query) };
    let meter = kept.notes.lesson.map(|values| query.start_meter(taught(values), |it, work| _ = it.ran(work, false)));
    let judge = kept.notes.repeatable.filter(|_| is_on() && query.can_be_watched()).and_then(|repeatable| {
        if FORCE_RACES.get() != 0 {
            Forced::watch(query, key);
            return None;
        }
        Some(query.watch(Judge::new(key, kept.notes, repeatable), FIRST_CHECK))
    });
    Some(Started { judge, meter })
}

impl Started {
    #[cold]
    #[inline(never)]
    pub fn finish(self, query: &Running) {
        let judged = self.judge.map(Watched::finish);
        // A rival's win has replaced the lesson, if it has proved anything.
        let is_replaced = judged.as_ref().is_some_and(|(judge, _)| judge.has_taught());
        if self.meter.and_then(Meter::stop).is_some_and(|(taught, work)| !is_replaced && !taught.ran(work, true)) {
            learn::drop_cached_plan(query);
        }
        if let Some((mut judge, mut run)) = judged {
            judge.finish(&mut run);
        }
    }
}

impl Taught {
    fn ran(self, work: Work, finished: bool) -> bool {
        lessons::note_run(self.key, self.values, self.processes * work.cpu_seconds, finished, clock::now())
    }
}
