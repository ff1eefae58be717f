//! What the extension does inside the application's statements: planning, execution, utility statements and commit.
//!
//! An entrance. `pg` owns the server's hooks, and calls these with safe views. Nothing here may fail a statement or
//! make it wait.

mod commit;
mod executor;
mod planner;
mod utility;

use crate::pg;

pub fn install() {
    pg::planner::install::<planner::Hooks>();
    pg::executor::install::<executor::Hooks>();
    utility::install();
    commit::install();
}
