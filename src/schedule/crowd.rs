//! Crowds: many full analyses that are due for the same reason and equally urgent, as after a migration.
//!
//! A crowd has a budget class of its own and gives way to other jobs, so that no table waits for all of it.

use super::due::Reason;
use super::task::Task;

/// This many waiting jobs of one kind are a crowd.
const CROWD: u32 = 100;
/// The steps of urgency that are told apart, for each reason.
const STEPS: usize = 6;
const KINDS: usize = 256;

/// The kinds of job of which there is a crowd, over all databases.
#[derive(Clone, Copy, Debug, Default)]
pub struct Crowds([u64; KINDS / 64]);

/// What the jobs of one crowd have in common.
#[derive(Clone, Copy)]
pub struct Kind(usize);

impl Kind {
    /// None for refreshes and repairs, which have their own share of the budget and are wanted soon or not at all.
    pub fn of(task: Task, reason: Reason, urgency: f64) -> Option<Self> {
        let step = ((2.0 * urgency).round() as usize).min(STEPS - 1);
        matches!(task, Task::Full | Task::Index).then_some(Self(reason as usize * STEPS + step))
    }
}

impl Crowds {
    pub const NONE: Self = Self([0; KINDS / 64]);

    pub fn include(&self, kind: Option<Kind>) -> bool {
        kind.is_some_and(|Kind(kind)| self.0[kind / 64] >> (kind % 64) & 1 == 1)
    }
}

/// Counts waiting jobs by kind.
pub struct Census([u32; KINDS]);

impl Default for Census {
    fn default() -> Self {
        Self([0; KINDS])
    }
}

impl Census {
    pub fn add(&mut self, kind: Option<Kind>) {
        kind.into_iter().for_each(|Kind(kind)| self.0[kind] += 1);
    }

    pub fn crowds(&self) -> Crowds {
        let mut crowds = Crowds::NONE;
        (0..KINDS).filter(|kind| self.0[*kind] >= CROWD).for_each(|kind| crowds.0[kind / 64] |= 1 << (kind % 64));
        crowds
    }
}
