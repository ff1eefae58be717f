//! Runs a kept plan as a rival before the usual plan's first step, so that this takes over if it fails or overruns.
//!
//! That is for a plan that could meet an error which the usual one spares, and for one that suits only some of the
//! values that a cached plan is run with.

use super::make;
use crate::pg::clock::{self, Timer};
use crate::pg::executor::{Outcome, Suspended};
use crate::pg::planner::Tag;
use crate::pg::{Code, Error};
use crate::plan::trials::{Kept, TIMEOUT_SHARE};
use crate::settings::EXPLAIN_NOTICES;
use crate::statements::history::Origin;
use crate::statements::store::Key;
use crate::statements::{flips, local};
use crate::tuning::replan::{Opening, RIVAL_STEPS, off_the_record};

#[derive(Clone, Copy)]
pub struct Standby {
    pub key: Key,
    /// None if the usual plan is only to be watched.
    pub kept: Option<Kept>,
    pub is_explained: bool,
    /// The shape of the plan that has given the rows.
    pub winner: Option<u32>,
    pub has_lost: bool,
}

impl Opening for Standby {
    fn open(&mut self, run: &mut Suspended) {
        let Some(kept) = self.kept.filter(|_| run.can_be_replaced()) else { return };
        // What has won before has earned more of a timeout than a trial gets.
        let share = if kept.runs > 0 { 4.0 * TIMEOUT_SHARE } else { 2.0 * TIMEOUT_SHARE };
        let limit = kept.bar().min(clock::time_left().map_or(f64::INFINITY, |left| share * left));
        run.aside(|run| {
            run.query().with_whole_request(|request| {
                let Some(plan) = off_the_record(0.0, || make::kept(request, self.key, &kept)) else { return };
                let timer = Timer::start();
                match run.race_within(limit, plan, self.is_explained, &mut |_| {
                    (!timer.exceeds(limit)).then_some(RIVAL_STEPS)
                }) {
                    Outcome::Finished { explained, .. } => {
                        let (fingerprint, origin) = (self.key.fingerprint, Origin::Kept.to_bits());
                        let tag = Tag { fingerprint, shape: plan.shape(), origin };
                        local::find(self.key).inspect(|slot| flips::note(self.key, slot, plan, tag));
                        self.winner = Some(tag.shape);
                        explained.filter(|_| EXPLAIN_NOTICES.get()).into_iter().for_each(explain);
                    }
                    Outcome::Stopped(_) | Outcome::Failed => self.has_lost = true,
                }
            })
        });
    }
}

fn explain(plan: String) {
    let text = "pg_statkeeper ran a plan that was quicker in a trial, and that gave the result";
    Error::new(Code::ERRCODE_SUCCESSFUL_COMPLETION, text).detail(plan).notice();
}
