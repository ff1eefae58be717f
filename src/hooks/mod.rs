//! What the extension does inside the application's statements: planning, execution, utility statements and commit.
//!
//! An entrance. `pg` owns the server's hooks, and calls these with safe views. Nothing here may fail a statement or
//! make it wait.

mod commit;
mod planner;
mod review;
mod utility;

use crate::pg::executor::{self, Callbacks, Miss, Scan, Tolerance};
use crate::pg::guc;
use crate::{feedback, pg, planning, settings, usage};

pub fn install() {
    pg::query::install::<usage::Recorder>();
    pg::planner::install::<planner::Hooks>();
    executor::install(Callbacks { before_run, misestimated, inserted: planning::growth::note_inserts });

    executor::install_meter::<planning::statements::Runs>();
    // After the other hooks of the planner.
    pg::planner::install_reviewer::<review::Review>();
    // After the other hooks on paths, which are to see its corrections.
    pg::planner::estimates::install::<planning::estimates::FromSamples>();
    utility::install();
    commit::install();
}

fn before_run() -> Option<Tolerance> {
    if usage::cached_plans_are_old() {
        executor::reset_plan_cache();
    }
    (guc::is_on(&settings::FEEDBACK) && !pg::internal()).then(|| Tolerance {
        q_error: guc::value(&settings::FEEDBACK_Q_ERROR),
        min_rows: guc::value(&settings::FEEDBACK_MIN_ROWS),
    })
}

#[cold]
fn misestimated(scan: &Scan, miss: Miss) {
    if feedback::is_sampled(scan, &miss) {
        feedback::report(scan, miss);
        planning::statements::note_misestimate(scan, miss);
    }
}
