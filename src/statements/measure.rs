//! Times each run of a statement, and measures some closely: their CPU time and their pages.

use super::local::{self, Slot};
use super::runs::{HEAVY, Run};
use super::store::Key;
use super::{flips, held};
use crate::pg::executor::{Meter, Running, Work};
use crate::pg::planner::Tag;
use crate::pg::{clock, counters, security};
use crate::plan::cost::{self, SECONDS_PER_UNIT};
use crate::settings::PLANNER;

#[derive(Clone, Copy)]
pub struct Started {
    key: Key,
    shape: u32,
    is_call: bool,
    was_raced: bool,
    ticks: u64,
    pages: i64,
    meter: Option<Meter<Measured>>,
}

/// All that is needed of a run, should it fail and take its plan with it.
#[derive(Clone, Copy)]
pub struct Measured {
    pub key: Key,
    pub run: Run,
    /// Whether we were free to change its plan.
    pub is_tuned: bool,
    processes: f64,
}

/// None for a statement without a record.
#[inline]
pub fn slot_of(query: &Running) -> Option<(Key, &'static Slot)> {
    let tag = query.plan().tag()?;
    let key = Key::new(tag.fingerprint, security::caller());
    Some((key, slot_with_plan(key, local::open(key, || query.source())?, query, tag)?))
}

/// Has the slot count for the query's plan.
#[inline]
fn slot_with_plan(key: Key, slot: &'static Slot, query: &Running, tag: Tag) -> Option<&'static Slot> {
    if slot.shape() == tag.shape {
        return Some(slot);
    }
    flips::note(key, slot, query.plan(), tag);
    local::find(key)
}

/// `failed` gets a closely measured run that ends in an error, during the abort.
#[inline]
pub fn start(query: &Running, key: Key, slot: &Slot, failed: fn(Measured, Work)) -> Started {
    let is_call = query.is_first();
    slot.note_query_id(query.plan().query_id());
    let is_close = is_call && slot.wants_close_run();
    let meter = is_close.then(|| Some(query.start_meter(Measured::of(key, query)?, failed))).flatten();
    let (ticks, pages) = (clock::ticks(), counters::pages_touched());
    Started { key, shape: slot.shape(), is_call, was_raced: false, ticks, pages, meter }
}

impl Started {
    /// `shape` is that of a kept plan, if that has run in place of the query's own.
    pub fn under(self, shape: Option<u32>, was_raced: bool) -> Self {
        Self { shape: shape.unwrap_or(self.shape), was_raced, ..self }
    }

    /// Counts the run, and returns it if it was measured closely or its pages show that it was heavy.
    #[inline(always)]
    pub fn finish(self, query: &Running) -> Option<Measured> {
        let seconds = clock::since(self.ticks);
        // The run may have run this statement again, or others that took its slot.
        let own = local::find(self.key).filter(|slot| slot.shape() == self.shape);
        let slot = own.or_else(|| self.find_again(query))?;
        let is_due = slot.add_run(self.is_call, seconds, query.plan().cost());
        if self.meter.is_some() || is_due || seconds >= HEAVY { self.report(query, seconds) } else { None }
    }

    #[cold]
    #[inline(never)]
    fn find_again(self, query: &Running) -> Option<&'static Slot> {
        slot_with_plan(self.key, local::open(self.key, || query.source())?, query, query.plan().tag()?)
    }

    #[cold]
    #[inline(never)]
    fn report(self, query: &Running, seconds: f64) -> Option<Measured> {
        let (pages, stopped) = (counters::pages_touched() - self.pages, self.meter.and_then(Meter::stop));
        // Waiting for a lock or for the client is no fault of the plan, so the clock alone proves nothing.
        let least_seconds = (pages as f64 * cost::PAGE * SECONDS_PER_UNIT).min(seconds);
        let mut measured = match stopped {
            Some((measured, work)) => {
                Some(Measured { run: Run { elapsed: Some(seconds), ..measured.run }, ..measured }.ended(work, true))
            }
            None if self.is_call && least_seconds >= HEAVY => Measured::of(self.key, query)
                .map(|it| it.ended(Work { pages, cpu_seconds: least_seconds, ..Work::default() }, true)),
            None => None,
        };
        measured.iter_mut().for_each(|it| (it.run.shape, it.run.was_raced) = (self.shape, self.was_raced));
        if seconds >= HEAVY && measured.is_none_or(|it| it.run.seconds >= HEAVY) {
            local::find(self.key).inspect(|slot| slot.measure_next_run_closely());
        }
        if measured.is_none() {
            local::update(self.key, None, false, |_, _| ());
        }
        local::flush_if_due();
        measured
    }
}

impl Measured {
    #[cold]
    #[inline(never)]
    fn of(key: Key, query: &Running) -> Option<Self> {
        let shape = query.plan().tag().filter(|_| PLANNER.follows_locks())?.shape;
        let run = Run { shape, cost: query.plan().cost(), ..Run::default() };
        Some(Self { key, run, is_tuned: PLANNER.get() && !held::is_fixed(key), processes: query.plan().processes() })
    }

    pub fn ended(self, work: Work, finished: bool) -> Self {
        let seconds = work.of_all(self.processes, finished);
        Self { run: Run { seconds, pages: work.pages as f64, ..self.run }, ..self }
    }
}
