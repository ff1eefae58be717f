//! The workers and their running jobs, in shared memory, with what they share: the budget and the job counts.

use std::cell::Cell;

use super::budget::{Budget, Class};
use super::crowd::Crowds;
use super::due::Reason;
use super::entry::{Gate, LONG, Task};
use crate::pg::{Oid, SharedCell, Timestamp, clock};
use crate::settings::{self, WORKER_SLOTS};

#[derive(Clone, Copy)]
pub struct Running {
    pub id: i64,
    pub table: Oid,
    pub task: Task,
    pub reason: Reason,
    pub started: Timestamp,
    /// The seconds that the job was expected to take.
    pub cost: f64,
}

impl Running {
    pub fn age(&self, now: f64) -> f64 {
        (now - self.started.seconds()).max(0.0)
    }

    pub fn is_long(&self, now: f64) -> bool {
        self.cost.max(self.age(now)) > LONG
    }
}

/// A worker's transaction outside a job, such as an assessment. A table's code may run in it too.
#[derive(Clone, Copy, PartialEq)]
pub struct Housekeeping {
    pub table: Option<Oid>,
    pub started: f64,
}

/// Why the launcher interrupts a worker.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Stop {
    Waiter,
    Database,
    Timeout,
    Window,
    Disabled,
    /// Every worker runs a long job, and other work waits.
    Crowded,
}

impl Stop {
    pub fn text(self) -> &'static str {
        match self {
            Self::Waiter => "gave way to a statement that waited for it",
            Self::Database => "gave way to a statement that needs the whole database",
            Self::Timeout => "ran longer than statkeeper.job_timeout",
            Self::Window => "outlasted statkeeper.full_window",
            Self::Disabled => "statkeeper.enabled was turned off, or statkeeper.observe_only on",
            Self::Crowded => "gave way to shorter jobs",
        }
    }
}

#[derive(Clone, Copy, Default)]
pub struct Slot {
    pub database: Oid,
    /// Tells a worker whether the slot is still meant for it.
    pub ticket: u32,
    /// Zero until the worker has started.
    pub pid: i32,
    pub since: f64,
    pub idle: bool,
    /// The worker should leave after its present job.
    pub dismissed: bool,
    pub job: Option<Running>,
    pub housekeeping: Option<Housekeeping>,
    /// Why the launcher is interrupting the worker, and since when.
    pub stop: Option<(Stop, f64)>,
}

impl Slot {
    /// The worker's housekeeping, if it has taken more than so many seconds and has not become a job.
    pub fn housekeeping_beyond(&self, seconds: f64, now: f64) -> Option<Housekeeping> {
        self.housekeeping.filter(|housekeeping| self.job.is_none() && now - housekeeping.started > seconds)
    }
}

/// A job whose worker ended before it could write the row of `jobs`.
#[derive(Clone, Copy)]
pub struct Orphan {
    pub database: Oid,
    pub job: Running,
    pub stop: Option<Stop>,
}

#[derive(Clone, Copy, Default)]
pub struct Workers {
    pub launcher: i32,
    pub utc_offset: f64,
    pub tickets: u32,
    pub slots: [Option<Slot>; WORKER_SLOTS],
    pub orphans: [Option<Orphan>; WORKER_SLOTS],
    pub budget: Budget,
    pub last_family: u32,
    pub crowds: Crowds,
    /// Since when there has been work, no worker, and no room for one in `max_worker_processes`.
    pub no_worker_since: Option<f64>,
    /// Automatic jobs since the server started.
    pub done: i64,
    pub failed: i64,
    pub cancelled: i64,
}

pub static WORKERS: SharedCell<Workers> = SharedCell::new(c"statkeeper_workers");

impl Workers {
    pub fn slots(&self) -> impl Iterator<Item = (usize, Slot)> {
        self.slots.into_iter().enumerate().filter_map(|(at, slot)| Some((at, slot?)))
    }
}

pub fn snapshot() -> Workers {
    WORKERS.read(|pool| *pool)
}

/// Charges the budget with all CPU time that this process has used since it last did, or since it was forked.
pub fn charge(class: Class) {
    thread_local!(static CHARGED: Cell<f64> = const { Cell::new(0.0) });
    let (cpu, now, rate) = (clock::cpu_seconds(), clock::now(), settings::BUDGET.get());
    WORKERS.write(|pool| {
        pool.budget.advance(rate, now);
        pool.budget.charge(class, cpu - CHARGED.replace(cpu));
    });
}

pub fn gate(now: f64) -> Gate {
    let (mut pool, rate) = (snapshot(), settings::BUDGET.get());
    pool.budget.advance(rate, now);
    let long_jobs = pool.slots().filter(|(_, slot)| slot.job.is_some_and(|job| job.is_long(now))).count();
    Gate {
        now,
        enabled: settings::runs_jobs(),
        window_opens_in: window_opens_in(now),
        affordable: Class::ALL.map(|class| pool.budget.allows(class, rate)),
        owes_refreshes: pool.budget.owes_refreshes(),
        long: long_jobs == 0 || long_jobs + 1 < settings::MAX_WORKERS.get() as usize,
        last_family: pool.last_family,
        crowds: pool.crowds,
    }
}

/// A worker's hold on its slot.
#[derive(Clone, Copy)]
pub struct SlotHandle {
    at: usize,
    ticket: u32,
}

impl SlotHandle {
    pub fn new(at: usize, ticket: u32) -> Self {
        Self { at, ticket }
    }

    pub fn from_argument(argument: u64) -> Self {
        Self { at: argument as u32 as usize, ticket: (argument >> 32) as u32 }
    }

    pub fn argument(self) -> u64 {
        u64::from(self.ticket) << 32 | self.at as u64
    }

    /// None if the launcher gave up waiting for this worker, or if it has left.
    pub fn update<T>(self, change: impl FnOnce(&mut Slot) -> T) -> Option<T> {
        WORKERS.write(|pool| pool.slots[self.at].as_mut().filter(|slot| slot.ticket == self.ticket).map(change))
    }

    pub fn vacate(self) -> Option<Slot> {
        WORKERS.write(|pool| pool.slots[self.at].take_if(|slot| slot.ticket == self.ticket))
    }
}

/// The seconds until `full_window` opens, in its own time zone or the launcher's, which no database or role can override.
pub fn window_opens_in(now: f64) -> f64 {
    settings::full_window().map_or(0.0, |window| {
        let own = window.zone.as_deref().and_then(crate::pg::cluster::utc_offset_of);
        window.opens_in(now + own.unwrap_or_else(|| WORKERS.read(|pool| pool.utc_offset)))
    })
}
