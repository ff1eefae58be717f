//! What a statement's record keeps for advice, and which of its runs are studied.

use serde::{Deserialize, Serialize};

use crate::plan::advice::Finding;

/// Counting slows a run by a few percent. So after the first runs, only one in so many is studied, or one after a pause.
const FIRST_RUNS: u8 = 3;
const ONE_IN: u64 = 16;
const PAUSE: f64 = 60.0;
/// Other values may be harmless, so a finding lasts for so many studied runs without it.
const PATIENCE: u8 = 8;

/// What decides whether a run has the fault, besides its values: the plan's shape, and `work_mem`.
pub type Setting = (u32, i32);

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Found {
    pub finding: Finding,
    /// The run was cut short, or parallel workers did a part of it.
    pub is_partial: bool,
    pub cpu_seconds: f64,
    pub shape: u32,
}

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Advice {
    pub found: Option<Found>,
    /// Of the last run that was studied.
    setting: Setting,
    studied_at: f64,
    call: u64,
    /// The studied runs in all, and since the finding was last made.
    runs: u8,
    misses: u8,
}

impl Advice {
    pub fn is_due(&self, setting: Setting, call: u64, now: f64) -> bool {
        self.runs < FIRST_RUNS
            || self.found.is_some() && setting != self.setting
            || call >= self.call + ONE_IN
            || (now - self.studied_at).abs() >= PAUSE
    }

    pub fn add(&mut self, setting: Setting, found: Option<Found>, call: u64, now: f64) {
        let is_mended = self.found.is_some() && setting != self.setting;
        self.misses = if found.is_some() { 0 } else { self.misses.saturating_add(1) };
        self.found = found.or(self.found.filter(|_| !is_mended && self.misses < PATIENCE));
        (self.setting, self.studied_at, self.call, self.runs) = (setting, now, call, self.runs.saturating_add(1));
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::plan::advice::Fault;

    const FOUND: Found = Found {
        finding: Finding { fault: Fault::OrWithSubquery { kept_rows: 1.0 }, table: 7, amount: 1e6 },
        is_partial: false,
        cpu_seconds: 1.0,
        shape: 1,
    };

    #[test]
    fn few_runs_are_studied_whatever_their_plans() {
        let (mut advice, mut studied) = (Advice::default(), 0);
        for call in 0..1600 {
            let setting = (call as u32 % 2, 4096);
            if advice.is_due(setting, call, 0.0) {
                advice.add(setting, None, call, 0.0);
                studied += 1;
            }
        }
        assert!((100..=103).contains(&studied), "{studied}");
    }

    #[test]
    fn a_finding_outlasts_other_values_but_not_another_plan_or_more_memory() {
        let lasts = |setting, runs| {
            let mut advice = Advice::default();
            advice.add((1, 4096), Some(FOUND), 0, 0.0);
            (0..runs).for_each(|_| advice.add(setting, None, 0, 0.0));
            advice.found.is_some()
        };
        assert_eq!([lasts((1, 4096), PATIENCE - 1), lasts((1, 4096), PATIENCE)], [true, false]);
        assert_eq!([lasts((2, 4096), 1), lasts((1, 65536), 1)], [false, false]);
    }
}
