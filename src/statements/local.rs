//! A backend's view of the statements that it has met. A quick statement touches one cache line here, and unless
//! it is on credit, the shared record only every few hundred runs.

use std::cell::Cell;
use std::sync::atomic::Ordering::Relaxed;

use super::record::Statement;
use super::store::{self, GENERATION, Key, LONGEST_DETAIL};
use super::{MeansSet, text};
use crate::pg::planner::{Plan, Source};
use crate::pg::{Global, Oid, Timestamp, clock, process};
use crate::plan::budget::Allowance;
use crate::settings::{FORCE_RACES, min_duration};

const SLOT_BITS: u32 = 9;
/// The plans besides its last whose runs a slot can count.
const OTHER_PLANS: usize = 4;
/// Counts reach the record after this many runs, with the next second's first run, and unless the statement is quick,
/// after runs of this many seconds.
const MOST_RUNS: u16 = 256;
const MOST_SECONDS: f32 = 0.01;
/// A statement's first runs under each plan are measured closely.
const CLOSE_RUNS: u8 = 6;

/// What has yet to reach the record.
#[derive(Clone, Copy)]
struct Counts {
    /// Only those in which we were free to work.
    plannings: u16,
    runs: u16,
    seconds: f32,
    cost: f32,
    spent_seconds: f32,
}

const NO_COUNTS: Counts = Counts { plannings: 0, runs: 0, seconds: 0.0, cost: 0.0, spent_seconds: 0.0 };

/// What a statement's runs have shown about its running away.
#[derive(Clone, Copy, PartialEq)]
enum Pace {
    Quick,
    Unknown,
    Checked,
    HasLessons,
}

#[repr(align(64))]
pub struct Slot {
    /// Zero while the slot is free.
    fingerprint: Cell<u64>,
    role: Cell<Oid>,
    counts: Cell<Counts>,
    /// A part of the last query id that was seen to be listed.
    query_id: Cell<u32>,
    /// Of the plan of its last run. That plan has the counts that no other plan has.
    shape: Cell<u32>,
    /// When it last ran or was read from the record.
    moment: Cell<u32>,
    /// The rest is as the record was in this generation and at that moment.
    generation: Cell<u16>,
    allowance: Cell<Allowance>,
    until_comparison: Cell<u16>,
    close_runs: Cell<u8>,
    has_decisions: Cell<bool>,
    pace: Cell<Pace>,
    may_be_held: Cell<bool>,
    means: Cell<MeansSet>,
    uncounted: Cell<u16>,
}

const _: () = assert!(size_of::<Slot>() == 64);

static SLOTS: Global<[Slot; 1 << SLOT_BITS]> = Global::new([const { Slot::new() }; _]);

/// The shape, runs and seconds of each of a statement's other plans.
type Others = [(u32, u16, f32); OTHER_PLANS];

/// For each slot. Most statements never touch them.
static OTHERS: Global<[Cell<Others>; 1 << SLOT_BITS]> = Global::new([const { Cell::new([(0, 0, 0.0); _]) }; _]);

/// A statement may lie in either of two slots.
#[inline]
fn candidates(key: Key) -> [&'static Slot; 2] {
    let at = (key.fingerprint << 1 >> (64 - SLOT_BITS)) as usize ^ (key.role.to_u32() % (1 << SLOT_BITS)) as usize;
    [&SLOTS[at], &SLOTS[at ^ 1]]
}

/// A slot must be looked up again after anything that may plan or run another statement.
#[inline]
pub fn find(key: Key) -> Option<&'static Slot> {
    candidates(key).into_iter().find(|slot| slot.key() == key)
}

/// The same, with news of any decision. A statement that has no record gets one.
#[inline]
pub fn open<'a>(key: Key, source: impl FnOnce() -> Source<'a>) -> Option<&'static Slot> {
    let current = find(key).filter(|slot| slot.generation.get() == GENERATION.load(Relaxed) as u16);
    current.or_else(|| load(key, source))
}

#[cold]
#[inline(never)]
fn load<'a>(key: Key, source: impl FnOnce() -> Source<'a>) -> Option<&'static Slot> {
    static HAS_EXIT_CALLBACK: Global<Cell<bool>> = Global::new(Cell::new(false));
    if !HAS_EXIT_CALLBACK.replace(true) {
        process::at_exit(flush);
    }
    let generation = GENERATION.load(Relaxed);
    let create = || store::create(key, source().with_tokens(|tokens| text::shown(tokens, LONGEST_DETAIL)));
    let statement = store::get(key).or_else(create)?;
    let slot = find(key).unwrap_or_else(|| {
        let idle = |slot: &&Slot| (slot.fingerprint.get() == 0, moment().wrapping_sub(slot.moment.get()));
        let slot = candidates(key).into_iter().rev().max_by_key(idle).expect("there are two");
        slot.flush(true);
        slot.reset(key);
        statement.history.latest().inspect(|plan| slot.switch_to(plan.shape, &statement));
        slot
    });
    slot.generation.set(generation as u16);
    slot.may_be_held.set(true);
    slot.learn(&statement);
    Some(slot)
}

/// Has each statement look for its pin again. It cannot fail, and does not call the server.
pub fn forget_holds() {
    SLOTS.iter().filter(|slot| slot.fingerprint.get() != 0).for_each(|slot| slot.may_be_held.set(true));
}

/// Passes all counts on to the records.
pub fn flush() {
    SLOTS.iter().for_each(|slot| slot.flush(true));
}

/// The same once a second, for a pooled connection that has gone on to other statements.
pub fn flush_if_due() {
    static FLUSHED: Global<Cell<u16>> = Global::new(Cell::new(0));
    if FLUSHED.replace(second()) != second() {
        SLOTS.iter().for_each(|slot| slot.flush(false));
    }
}

/// Changes a statement's record, after adding this backend's counts to it. `plan` names its tables. None if it is gone,
/// or if the lock is taken and the caller would not `wait`.
pub fn update<T>(key: Key, plan: Option<Plan>, wait: bool, change: impl FnOnce(&mut Statement, f64) -> T) -> Option<T> {
    let (slot, now, mut tables) = (find(key), clock::now(), [Oid::INVALID; 8]);
    for table in plan.into_iter().flat_map(Plan::tables).take(4 * tables.len()) {
        let place = tables.iter_mut().find(|place| [table, Oid::INVALID].contains(place));
        place.into_iter().for_each(|place| *place = table);
    }
    let updated = store::update(key, wait, |statement| {
        let Counts { plannings, runs, seconds, cost, spent_seconds } =
            slot.map_or(NO_COUNTS, |it| it.counts.replace(NO_COUNTS));
        statement.plannings += u64::from(plannings);
        statement.calls += u64::from(runs);
        if statement.calls % u64::from(MOST_RUNS) < runs.into() {
            slot.inspect(|slot| slot.measure_next_run_closely());
        }
        statement.seconds += f64::from(seconds);
        statement.spent_seconds += f64::from(spent_seconds);
        statement.budget.add(plannings.into(), runs.into(), seconds.into(), cost.into());
        if statement.budget.renew_if_due(now) {
            statement.compare_soon();
        }
        slot.inspect(|slot| slot.add_to_history(statement, (runs, seconds), now));
        statement.seen_at = now;
        if let Some(plan) = plan {
            (statement.tables, statement.query_id) = (tables, plan.query_id());
        }
        let result = change(statement, now);
        slot.inspect(|slot| slot.learn(statement));
        result
    })?;
    slot.filter(|_| updated.is_none()).inspect(|slot| slot.reset(Key::NONE));
    updated
}

/// When the client's statement began, in units of about a millisecond. It wraps around in 50 days.
#[inline]
fn moment() -> u32 {
    (Timestamp::statement_start().0 >> 10) as u32
}

/// A number that changes about once a second.
#[inline]
fn second() -> u16 {
    (moment() >> 10) as u16
}

impl Slot {
    const fn new() -> Self {
        Self {
            fingerprint: Cell::new(0),
            role: Cell::new(Oid::INVALID),
            counts: Cell::new(NO_COUNTS),
            query_id: Cell::new(0),
            generation: Cell::new(0),
            moment: Cell::new(0),
            allowance: Cell::new(Allowance::NOTHING),
            shape: Cell::new(0),
            until_comparison: Cell::new(0),
            close_runs: Cell::new(0),
            has_decisions: Cell::new(false),
            pace: Cell::new(Pace::Unknown),
            means: Cell::new(MeansSet::NONE),
            may_be_held: Cell::new(false),
            uncounted: Cell::new(0),
        }
    }

    #[inline]
    fn key(&self) -> Key {
        Key { fingerprint: self.fingerprint.get(), role: self.role.get() }
    }

    fn reset(&self, key: Key) {
        self.fingerprint.set(key.fingerprint);
        self.role.set(key.role);
        self.counts.set(NO_COUNTS);
        self.query_id.set(0);
        self.close_runs.set(0);
        if self.shape.replace(0) != 0 {
            self.others().take();
        }
    }

    fn others(&self) -> &'static Cell<Others> {
        &OTHERS[(std::ptr::from_ref(self).addr() - SLOTS.as_ptr().addr()) / size_of::<Self>()]
    }

    /// Of `all` runs and seconds, those of its last plan.
    fn own_share(&self, all: (u16, f32)) -> (u16, f32) {
        self.others().get().iter().fold(all, |(runs, seconds), other| (runs.saturating_sub(other.1), seconds - other.2))
    }

    fn add_to_history(&self, statement: &mut Statement, all: (u16, f32), now: f64) {
        let age = ((Timestamp::from_seconds(now).0 >> 10) as u32).wrapping_sub(self.moment.get());
        let (runs, seconds) = self.own_share(all);
        statement.history.add_runs(self.shape.get(), runs, seconds, Some(now - f64::from(age) * 1024e-6));
        let others = self.others().get();
        if others[0].0 != 0 {
            others.iter().for_each(|&(shape, runs, seconds)| statement.history.add_runs(shape, runs, seconds, None));
            self.others().set(others.map(|(shape, ..)| (shape, 0, 0.0)));
        }
    }

    #[inline]
    pub fn shape(&self) -> u32 {
        self.shape.get()
    }

    /// Counts the next runs for another plan, if that is among the few that it has had here.
    pub fn switch_to_known(&self, shape: u32) -> bool {
        let (mut others, counts) = (self.others().get(), self.counts.get());
        let Some(place) = others.iter_mut().find(|other| other.0 == shape) else { return false };
        let (runs, seconds) = self.own_share((counts.runs, counts.seconds));
        *place = (self.shape.replace(shape), runs, seconds);
        self.others().set(others);
        true
    }

    /// The same for any plan, once the counts have reached the record.
    pub fn switch_to(&self, shape: u32, statement: &Statement) {
        if self.shape.get() != 0 && self.shape.get() != shape && !self.switch_to_known(shape) {
            let mut others = self.others().get();
            others.rotate_right(1);
            others[0] = (self.shape.get(), 0, 0.0);
            self.others().set(others);
        }
        self.shape.set(shape);
        let runs = statement.history.get(shape).map_or(0, |plan| plan.runs);
        self.close_runs.set(self.close_runs.get().max(u64::from(CLOSE_RUNS).saturating_sub(runs) as u8));
    }

    fn learn(&self, statement: &Statement) {
        if self.counts.get().runs == 0 {
            self.moment.set(moment());
        }
        self.allowance.set(statement.budget.allowance_above(min_duration()));
        self.until_comparison.set(statement.next_comparison.saturating_sub(statement.plannings) as u16);
        self.has_decisions.set(statement.has_decisions());
        self.pace.set(match () {
            _ if statement.runaways.has_lessons(statement.seen_at) || FORCE_RACES.get() != 0 => Pace::HasLessons,
            _ if statement.is_checked() => Pace::Checked,
            _ if statement.budget.is_quick(min_duration()) && !statement.has_decisions() => Pace::Quick,
            _ => Pace::Unknown,
        });
        self.means.set(statement.gain.means);
        self.uncounted.set(0);
    }

    fn flush(&self, wait: bool) {
        let counts = self.counts.get();
        if counts.plannings > 0 || counts.runs > 0 || counts.spent_seconds > 0.0 {
            update(self.key(), None, wait, |_, _| ());
        }
    }

    #[inline]
    pub fn allowance(&self) -> Allowance {
        self.allowance.get()
    }

    /// Whether it has a kept plan.
    #[inline]
    pub fn has_decisions(&self) -> bool {
        self.has_decisions.get()
    }

    /// Whether its runs are too short to be worth watching.
    #[inline]
    pub fn is_quick(&self) -> bool {
        self.pace.get() == Pace::Quick
    }

    pub fn is_checked(&self) -> bool {
        self.pace.get() == Pace::Checked
    }

    #[inline]
    pub fn has_lessons(&self) -> bool {
        self.pace.get() == Pace::HasLessons
    }

    /// False once it was found to have no pin, and not to be left to the server.
    #[inline]
    pub fn may_be_held(&self) -> bool {
        self.may_be_held.get()
    }

    pub fn note_not_held(&self) {
        self.may_be_held.set(false);
    }

    /// Whether its next planning has next to nothing to spend, and needs nothing but the statistics.
    #[inline]
    pub fn is_routine(&self) -> bool {
        self.allowance.get().least_estimate() > 0.0
            && !self.has_decisions.get()
            && matches!(self.pace.get(), Pace::Quick | Pace::Unknown)
            && !self.may_be_held.get()
            && !self.is_comparison_due()
    }

    /// Those that its record lists.
    #[inline]
    pub fn means(&self) -> MeansSet {
        self.means.get()
    }

    #[inline]
    pub fn is_comparison_due(&self) -> bool {
        self.counts.get().plannings >= self.until_comparison.get()
    }

    #[inline]
    pub fn add_planning(&self, uses_credit: bool, spent_seconds: f64) {
        let counts = self.counts.get();
        self.counts.set(Counts {
            plannings: counts.plannings.saturating_add(uses_credit.into()),
            spent_seconds: counts.spent_seconds + spent_seconds as f32,
            ..counts
        });
    }

    /// Whether the next run is to be measured closely.
    #[inline]
    pub fn wants_close_run(&self) -> bool {
        let left = self.close_runs.get();
        self.close_runs.set(left.saturating_sub(1));
        left > 0
    }

    pub fn measure_next_run_closely(&self) {
        self.close_runs.set(self.close_runs.get().max(1));
    }

    /// Whether a plan with this signature has just been found to have no scan whose rows are worth counting.
    #[inline]
    pub fn has_nothing_to_count(&self, signature: u32) -> bool {
        self.uncounted.get() == signature as u16 | 1 << 15
    }

    #[inline]
    pub fn note_nothing_to_count(&self, signature: u32) {
        self.uncounted.set(signature as u16 | 1 << 15);
    }

    /// A later fetch from a cursor is no call. Returns whether the counts are due to reach the record.
    #[inline]
    pub fn add_run(&self, is_call: bool, seconds: f64, cost: f64) -> bool {
        let (before, before_moment) = (self.counts.get(), self.moment.replace(moment()));
        let counts = Counts {
            runs: before.runs.saturating_add(is_call.into()),
            seconds: before.seconds + seconds as f32,
            cost: before.cost + if is_call { cost as f32 } else { 0.0 },
            ..before
        };
        self.counts.set(counts);
        counts.runs >= MOST_RUNS
            || counts.seconds >= MOST_SECONDS && !self.is_quick()
            || counts.plannings > 0 && self.allowance.get().is_on_credit()
            || (before_moment >> 10) as u16 != second()
    }

    /// Lists the server's id for the statement, of which it has one for each length of its lists.
    #[inline]
    pub fn note_query_id(&self, id: i64) {
        #[cold]
        fn list(key: Key, id: i64) -> bool {
            static LISTED: Global<[Cell<u64>; 512]> = Global::new([const { Cell::new(0) }; _]);
            // A record that was evicted has lost its ids, so what is remembered here lasts for a second.
            let pair = key.id() as u64 ^ id as u64 ^ u64::from(second()) << 48;
            let place = &LISTED[pair as usize % LISTED.len()];
            let is_listed = place.get() == pair || store::add_query_id(key, id);
            place.set(if is_listed { pair } else { 0 });
            is_listed
        }

        if id as u32 != self.query_id.get() && id != 0 && list(self.key(), id) {
            self.query_id.set(id as u32);
        }
    }
}
