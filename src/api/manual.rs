//! A job that a caller runs by hand, in their own transaction.

use super::access;
use crate::collect::Outcome;
use crate::pg::{Oid, Relation};
use crate::store::jobs::{Ending, Job};
use crate::store::{history, locks};

/// Checks the caller, runs `work` as the table's owner, and returns the id of its row of `jobs`.
pub fn run(oid: Oid, work: impl FnOnce(&Relation) -> Outcome) -> i64 {
    crate::pg::security::refuse_if_restricted();
    let table = access::changeable(oid);
    locks::refuse_if_locked(&table);
    let job = Job::start(oid, "manual", false);
    let outcome = table.as_owner(|| work(&table));
    history::save(&table, "partial");
    job.record(&[outcome], Ending::Done);
    job.id
}
