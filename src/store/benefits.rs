//! What was done for each table and what that took, counted in shared memory since the server started.

use crate::pg::shared::Entries;
use crate::pg::{Oid, SharedMap, catalog, clock};
use crate::settings::MAX_TABLES;

/// By database and table.
pub static BENEFITS: SharedMap<2, Benefit> = SharedMap::new(c"statkeeper_benefits", || MAX_TABLES.get() as usize);

/// A way of changing what the planner does.
#[derive(Clone, Copy, PartialEq)]
pub enum Means {
    FreshStatistics,
    DynamicSampling,
    SampleEstimates,
    EarlyStop,
    GenericPlans,
    PlanGuard,
    Replan,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, serde::Serialize, serde::Deserialize)]
pub struct MeansSet(pub u8);

impl Means {
    pub const ALL: [Self; 7] = [
        Self::FreshStatistics,
        Self::DynamicSampling,
        Self::SampleEstimates,
        Self::EarlyStop,
        Self::GenericPlans,
        Self::PlanGuard,
        Self::Replan,
    ];

    pub fn name(self) -> &'static str {
        [
            "fresh_statistics",
            "dynamic_sampling",
            "sample_estimates",
            "early_stop",
            "generic_plans",
            "plan_guard",
            "replan",
        ][self as usize]
    }
}

impl MeansSet {
    pub const NONE: Self = Self(0);

    pub fn with(self, means: Means) -> Self {
        Self(self.0 | 1 << means as u8)
    }

    pub fn union(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }

    pub fn has(self, means: Means) -> bool {
        self.with(means) == self
    }

    pub fn is_empty(self) -> bool {
        self.0 == 0
    }

    pub fn iter(self) -> impl Iterator<Item = Means> {
        Means::ALL.into_iter().filter(move |means| self.has(*means))
    }
}

#[derive(Clone, Copy, Default)]
pub struct Counts {
    /// Those in which any means was used, and each.
    pub plannings: i64,
    pub by_means: [i64; Means::ALL.len()],
    pub compared: i64,
    pub corrected: i64,
    pub plans_changed: i64,
    /// Of the factors of the corrections.
    pub log_sum: f64,
    pub largest: f64,
    pub planning_seconds: f64,
    pub upkeep_seconds: f64,
}

#[derive(Clone, Copy)]
pub struct Benefit {
    pub counts: Counts,
    pub since: f64,
    last_at: f64,
}

impl Counts {
    pub fn add(&mut self, other: &Self) {
        self.plannings += other.plannings;
        self.by_means.iter_mut().zip(other.by_means).for_each(|(own, more)| *own += more);
        self.compared += other.compared;
        self.corrected += other.corrected;
        self.plans_changed += other.plans_changed;
        self.log_sum += other.log_sum;
        self.largest = self.largest.max(other.largest);
        self.planning_seconds += other.planning_seconds;
        self.upkeep_seconds += other.upkeep_seconds;
    }
}

pub fn add(table: Oid, counts: &Counts) {
    let (key, now) = ([catalog::database().to_u32(), table.to_u32()], clock::now());
    BENEFITS.write(|all| {
        if all.is_full() && all.get(&key).is_none() {
            make_room(all);
        }
        if let Some(benefit) = all.entry(&key, Benefit { counts: Counts::default(), since: now, last_at: now }) {
            benefit.counts.add(counts);
            benefit.last_at = now;
        }
    });
}

/// Drops the quarter that has rested longest, where dropped tables end up.
fn make_room(all: &mut Entries<2, Benefit>) {
    let mut times = Vec::new();
    all.for_each(|_, benefit| times.push(benefit.last_at));
    let at = times.len() / 4;
    let oldest = *times.select_nth_unstable_by(at, f64::total_cmp).1;
    all.retain(|_, benefit| benefit.last_at > oldest);
}

/// This database's.
pub fn all() -> Vec<(Oid, Benefit)> {
    let (database, mut found) = (catalog::database().to_u32(), Vec::new());
    BENEFITS
        .read(|all| all.for_each(|key, benefit| found.extend((key[0] == database).then(|| (key[1].into(), *benefit)))));
    found
}
