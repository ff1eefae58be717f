//! What a query is: its fingerprint, and the base-table columns that its plan depends on.
//!
//! The walk reads the rewritten query, in which views are subqueries already and row security is in the range table.
//! `clauses` finds the expressions that matter, `expressions` the columns in them, and `origins` where those columns
//! come from. It changes nothing, reads no catalog and cannot fail; only `inlined` does more.

mod clauses;
mod expressions;
mod fingerprint;
mod inlined;
mod origins;
mod record;
mod signature;

use std::collections::BTreeSet;

use pgrx::pg_sys::{self, Oid, Query};

pub use fingerprint::Fingerprint;
pub(super) use fingerprint::{fingerprint, node_key};
pub(super) use record::{record, record_inlined};
pub(super) use signature::signature;

/// A kind of clause. The numbers are the bits of `statkeeper._usage.uses`.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
#[repr(u8)]
pub enum Clause {
    Filter = 1,
    Join = 2,
    GroupBy = 4,
    Distinct = 8,
    SetOperation = 16,
    OrderBy = 32,
    Window = 64,
}

/// One appearance of a column in a clause.
#[derive(Clone, Copy)]
pub struct ColumnUse {
    pub table: Oid,
    pub attnum: i16,
    pub clause: Clause,
    /// False under `ONLY`.
    pub with_children: bool,
}

/// Takes the uses that the walk finds in one query.
pub trait Recorder {
    /// None if the query is not to be walked.
    fn start() -> Option<Self>
    where
        Self: Sized;
    /// Must call nothing in the server, since it runs in the middle of the walk.
    fn note(&mut self, found: ColumnUse);
    /// False if a query with this fingerprint has just been walked.
    fn is_new_statement(&self, fingerprint: u64) -> bool;
    fn finish(&self);
}

/// A query and those around it, which is what the levels in `Var`s and CTE references count through.
#[derive(Clone, Copy)]
struct QueryLevel<'a> {
    query: &'a Query,
    outer: Option<&'a QueryLevel<'a>>,
}

impl<'a> QueryLevel<'a> {
    fn up(&'a self, levels: pg_sys::Index) -> Option<&'a QueryLevel<'a>> {
        (0..levels).try_fold(self, |level, _| level.outer)
    }

    /// # Safety
    /// `query` is NULL or a query nested directly in this one.
    unsafe fn nested(&'a self, query: *const Query) -> Option<QueryLevel<'a>> {
        // SAFETY: the caller's promise.
        unsafe { query.as_ref() }.map(|query| QueryLevel { query, outer: Some(self) })
    }
}

/// One of a query's output columns as used in a clause, or None for the query's own clauses.
type Output = Option<(i16, Clause)>;

/// The state of one walk. Its unsafe methods all ask the same: that their pointers lead into the query of `level`,
/// which is a well-formed tree from the rewriter.
struct Walk<'a> {
    recorder: &'a mut dyn Recorder,
    /// The nested queries and their output columns that were dealt with. Recursive CTEs would loop without it, and
    /// columns that are each used twice would take exponential time.
    visited: Option<BTreeSet<(*const Query, Output)>>,
    functions: inlined::Functions<'a>,
}

impl Walk<'_> {
    fn first_visit(&mut self, query: *const Query, output: Output) -> bool {
        self.visited.get_or_insert_default().insert((query, output))
    }
}
