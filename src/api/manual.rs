//! A job that a caller runs by hand, in their own transaction.

use super::access;
use crate::collect::reader::Destination;
use crate::manage::locks;
use crate::pg::{Oid, Relation};
use crate::refresh;
use crate::store::jobs::{Job, Outcome};

/// Checks the caller, runs `work` as the table's owner, and returns the id of its row of `jobs`.
pub fn run(oid: Oid, work: impl FnOnce(&Relation) -> Outcome) -> i64 {
    crate::pg::security::refuse_if_restricted();
    let table = access::changeable(oid);
    locks::refuse_if_locked(&table);
    let job = Job::start("manual", false);
    refresh::run(&table, &job, Destination::Catalog, || vec![work(&table)]);
    job.id
}
