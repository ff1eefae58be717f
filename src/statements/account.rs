//! The account of the planning that is under way, on which all our work in it draws.
//!
//! Work is counted in the units of [`crate::plan::cost`], so that the same statement on the same data gets the same
//! estimate. The clock only ends work that takes far longer than it is counted for, or that nears a timeout.

use std::cell::Cell;

use super::marks;
use crate::pg::{Global, Oid, clock};
use crate::plan::budget::{Allowance, FLOOR};
use crate::plan::cost::SECONDS_PER_UNIT;

/// Work may take this many times the CPU time that the whole allowance stands for.
const SLACK: f64 = 8.0;
/// And this share of the time that is left until a timeout.
const TIMEOUT_SHARE: f64 = 0.1;

#[derive(Clone, Copy)]
pub struct Account {
    allowance: Allowance,
    /// What the statement is known to cost so far.
    estimate: f32,
    pub work: f32,
    pub seconds: f32,
    /// How often it has lacked a sample that a worker has yet to draw.
    pub samples_awaited: u16,
    is_closed: bool,
}

/// When the present piece of work began, on the clock and in CPU time, and how long timeouts let it take.
#[derive(Clone, Copy)]
struct Stopwatch {
    ticks: u64,
    cpu_seconds: f64,
    waits: i64,
    time_left: f64,
}

crate::pg::hot! {
    static ACCOUNT: Global<Cell<Account>> = Global::new(Cell::new(Account::new(Allowance::NOTHING)));
}
static STOPWATCH: Global<Cell<Option<Stopwatch>>> = Global::new(Cell::new(None));

impl Account {
    const fn new(allowance: Allowance) -> Self {
        Self { allowance, estimate: 0.0, work: 0.0, seconds: 0.0, samples_awaited: 0, is_closed: false }
    }

    /// What it may spend in all.
    pub fn limit(&self) -> f64 {
        self.allowance.work(self.estimate.into())
    }

    /// Without what its own estimate has earned, which a planning for lighter values has no claim to.
    pub fn limit_for_any_estimate(&self) -> f64 {
        self.allowance.work(0.0)
    }
}

fn change(change: impl FnOnce(&mut Account)) {
    let mut account = ACCOUNT.get();
    change(&mut account);
    ACCOUNT.set(account);
}

/// Returns that of the planning around this one, for [`close`].
#[inline]
pub fn open(allowance: Allowance) -> Account {
    ACCOUNT.replace(Account::new(allowance))
}

#[inline]
pub fn close(outer: Account) -> Account {
    ACCOUNT.replace(outer)
}

#[inline]
pub fn current() -> Account {
    ACCOUNT.get()
}

/// The estimate below which there is nothing to spend.
#[inline]
pub fn least_estimate() -> f64 {
    ACCOUNT.get().allowance.least_estimate()
}

/// The statement will cost this much more than was known.
pub fn add_to_estimate(cost: f64) {
    change(|account| account.estimate += cost as f32);
}

pub fn raise_estimate_to(cost: f64) {
    change(|account| account.estimate = account.estimate.max(cost as f32));
}

/// The work that is left.
pub fn balance() -> f64 {
    let account = ACCOUNT.get();
    if account.is_closed { 0.0 } else { (account.limit() - f64::from(account.work)).max(0.0) }
}

pub fn pays_for_sample() -> bool {
    let account = ACCOUNT.get();
    account.allowance.pays_for_sample(account.estimate.into())
}

pub fn await_sample() {
    change(|account| account.samples_awaited = account.samples_awaited.saturating_add(1));
}

/// Takes work that the caller had found affordable, inside [`spend_on`]. None if the clock has run out, and then
/// nothing more is affordable.
pub fn charge(work: f64) -> Option<()> {
    charge_reading(work, false)
}

/// The same for work that may have waited for a disk, which then counts as if it had used the CPU meanwhile.
pub fn charge_reading(work: f64, has_waited: bool) -> Option<()> {
    change(|account| account.work += work as f32);
    let (account, stopwatch) = (ACCOUNT.get(), STOPWATCH.get()?);
    let most = SLACK * SECONDS_PER_UNIT * account.limit().max(FLOOR);
    let elapsed = clock::since(stopwatch.ticks);
    // On a busy machine the clock runs while we do not.
    let is_over = elapsed > stopwatch.time_left
        || elapsed > most
            && (has_waited && clock::waits() > stopwatch.waits || clock::cpu_seconds() - stopwatch.cpu_seconds > most);
    change(|account| account.is_closed |= is_over);
    (!ACCOUNT.get().is_closed).then_some(())
}

/// The seconds that timeouts leave for further work.
pub fn time_left() -> f64 {
    clock::time_left().map_or(f64::INFINITY, |left| TIMEOUT_SHARE * left - f64::from(current().seconds))
}

/// Times a piece of work for the statement and for the table.
pub fn spend_on<T>(table: Oid, work: impl FnOnce() -> T) -> T {
    let (result, seconds) = spend(work);
    marks::add_seconds(table, seconds);
    result
}

/// The same for work that has yet to find its tables. Returns the seconds too.
pub fn spend<T>(work: impl FnOnce() -> T) -> (T, f64) {
    let stopwatch = Stopwatch {
        ticks: clock::ticks(),
        cpu_seconds: clock::cpu_seconds(),
        waits: clock::waits(),
        time_left: time_left(),
    };
    let outer = STOPWATCH.replace(Some(stopwatch));
    let result = work();
    STOPWATCH.set(outer);
    let seconds = clock::since(stopwatch.ticks);
    change(|account| account.seconds += seconds as f32);
    (result, seconds)
}

/// For work inside [`spend_on`] that the caller has asked for, and that so must not end the rest.
pub fn off_the_clock(work: impl FnOnce()) {
    work();
    STOPWATCH.set(STOPWATCH.get().map(|it| Stopwatch {
        ticks: clock::ticks(),
        cpu_seconds: clock::cpu_seconds(),
        ..it
    }));
}

/// For planning the statement once more, which needs the same work to reach the same estimates.
pub fn again<T>(plan: impl FnOnce() -> T) -> T {
    apart(ACCOUNT.get().allowance, plan)
}

/// For a planning that is to try no sample.
pub fn without_funds<T>(plan: impl FnOnce() -> T) -> T {
    apart(Allowance::NOTHING, plan)
}

fn apart<T>(allowance: Allowance, plan: impl FnOnce() -> T) -> T {
    let outer = open(allowance);
    let result = plan();
    let seconds = close(outer).seconds;
    change(|account| account.seconds += seconds);
    result
}
