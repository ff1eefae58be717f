//! Runs a kept plan as a rival before the usual plan's first step, so that this takes over if it fails or overruns.
//!
//! That is for a plan that could meet an error which the usual one spares, and for one that suits only some of the
//! values that a cached plan is run with.

use super::facts::Facts;
use super::make;
use crate::pg::clock::{self, Timer};
use crate::pg::executor::{Outcome, Suspended};
use crate::pg::planner::Tag;
use crate::pg::{Code, Error};
use crate::plan::trials::{Kept, State, TIMEOUT_SHARE};
use crate::settings::EXPLAIN_NOTICES;
use crate::statements::history::Origin;
use crate::statements::{flips, local};
use crate::tuning::replan::{Opening, RIVAL_STEPS, off_the_record};

#[derive(Clone, Copy)]
pub struct Standby {
    pub facts: Facts,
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
        let (key, share) = (self.facts.key, TIMEOUT_SHARE * if kept.state == State::Kept { 3.0 } else { 1.0 });
        let limit = kept.bar().min(clock::time_left().map_or(f64::INFINITY, |left| share * left));
        run.aside(|run| {
            run.query().with_whole_request(|request| {
                let Some(plan) = off_the_record(0.0, || make::kept(request, key, &kept)) else { return };
                if plan.shape() == self.facts.shape && kept.state == State::OnTrial {
                    local::update(key, None, true, |statement, _| statement.trials.withdraw(kept.id));
                }
                if plan.shape() == self.facts.shape {
                    return;
                }
                let timer = Timer::start();
                match run.race_within(limit, plan, self.is_explained, &mut |_| {
                    (!timer.exceeds(limit)).then_some(RIVAL_STEPS)
                }) {
                    Outcome::Finished { explained, .. } => {
                        let (fingerprint, origin) = (key.fingerprint, Origin::Kept.to_bits());
                        let tag = Tag { fingerprint, shape: plan.shape(), origin };
                        local::find(key).inspect(|slot| flips::note(key, slot, plan, tag));
                        self.winner = Some(tag.shape);
                        explained.filter(|_| EXPLAIN_NOTICES.get()).into_iter().for_each(explain);
                    }
                    Outcome::Stopped(_) | Outcome::Failed => self.has_lost = true,
                }
            })
        });
        // At once, since the usual plan may not get to its end either.
        if self.has_lost {
            self.facts.update(None, |facts, statement| {
                statement.trials.add_loss(&facts.run, Some(kept.id));
                ((), kept.state == State::Kept)
            });
        }
    }
}

fn explain(plan: String) {
    let text = "pg_statkeeper ran a plan that was quicker in a trial, and that gave the result";
    Error::new(Code::ERRCODE_SUCCESSFUL_COMPLETION, text).detail(plan).notice();
}
