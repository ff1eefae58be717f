//! A materialized view as a table that is logged, and yet is never published or decoded.
//!
//! Publications take no materialized view. An insert can be kept from other output plugins too, but a delete cannot,
//! so rows leave only when the view is refreshed. The callers' statements are constant, as in [`super::sql`].

use std::ffi::{CStr, c_char};
use std::ptr::null_mut;

use pgrx::pg_sys::{self, Oid};

use super::relation::attribute;
use super::sql::Row;
use super::{Lock, Relation, extension};

unsafe extern "C-unwind" {
    fn ExecRefreshMatView(
        statement: *mut pg_sys::RefreshMatViewStmt,
        source: *const c_char,
        #[cfg(not(feature = "pg18"))] parameters: pg_sys::ParamListInfo,
        completion: *mut pg_sys::QueryCompletion,
    ) -> pg_sys::ObjectAddress;
}

fn find(name: &CStr) -> Oid {
    // SAFETY: a catalog lookup.
    unsafe { pg_sys::get_relname_relid(name.as_ptr(), extension::schema().unwrap_or_default()) }
}

/// Adds a row to one of the extension's materialized views.
pub fn insert(name: &CStr, row: &Row) {
    let view = Relation::open(find(name), Lock::Write).expect("the extension has the view");
    // SAFETY: the view is checked to be a heap with the row's columns. The rest is what `CatalogTupleInsert` does, in
    // an executor's memory.
    unsafe {
        let (heap, descriptor) = (view.raw(), (*view.raw()).rd_att);
        let types = |of: pg_sys::TupleDesc| (0..(*of).natts as usize).map(move |at| attribute(of, at).atttypid);
        assert!((*heap).rd_tableam == pg_sys::GetHeapamTableAmRoutine() && types(descriptor).eq(types(row.descriptor)));
        let executor = pg_sys::CreateExecutorState();
        let caller = pg_sys::MemoryContextSwitchTo((*executor).es_query_cxt);
        let (tuple, command) = (pg_sys::heap_copytuple(row.tuple), pg_sys::GetCurrentCommandId(true));
        pg_sys::heap_insert(heap, tuple, command, pg_sys::HEAP_INSERT_NO_LOGICAL as i32, null_mut());
        let slot = pg_sys::MakeSingleTupleTableSlot(descriptor, &raw const pg_sys::TTSOpsHeapTuple);
        (*pg_sys::MakePerTupleExprContext(executor)).ecxt_scantuple = pg_sys::ExecStoreHeapTuple(tuple, slot, false);
        for index in view.indexes().iter().filter_map(|index| Relation::open(index.oid, Lock::Write)) {
            const KEYS: usize = pg_sys::INDEX_MAX_KEYS as usize;
            let (mut values, mut nulls) = ([pg_sys::Datum::null(); KEYS], [false; KEYS]);
            let (values, nulls, info) = (values.as_mut_ptr(), nulls.as_mut_ptr(), pg_sys::BuildIndexInfo(index.raw()));
            if (*info).ii_ReadyForInserts {
                pg_sys::FormIndexDatum(info, slot, executor, values, nulls);
                let check = pg_sys::IndexUniqueCheck::UNIQUE_CHECK_NO;
                pg_sys::index_insert(index.raw(), values, nulls, &raw mut (*tuple).t_self, heap, check, false, info);
            }
        }
        pg_sys::ExecDropSingleTupleTableSlot(slot);
        pg_sys::MemoryContextSwitchTo(caller);
        pg_sys::FreeExecutorState(executor);
        pg_sys::CommandCounterIncrement();
    }
}

/// Refreshes the view unless it is in use. Unlike the statement, it fires no event trigger. For a superuser.
pub fn refresh_if_idle(name: &CStr) {
    if Relation::try_open(find(name), Lock::Exclusive).is_err() {
        return;
    }
    // SAFETY: the server only reads the statement and the names.
    super::sql::unobserved(|| unsafe {
        let relation = pg_sys::makeRangeVar(c"statkeeper".as_ptr().cast_mut(), name.as_ptr().cast_mut(), -1);
        let type_ = pg_sys::NodeTag::T_RefreshMatViewStmt;
        let mut statement = pg_sys::RefreshMatViewStmt { type_, concurrent: false, skipData: false, relation };
        let (statement, source) = (&raw mut statement, c"REFRESH MATERIALIZED VIEW".as_ptr());
        pg_sys::ffi::pg_guard_ffi_boundary(|| {
            ExecRefreshMatView(
                statement,
                source,
                #[cfg(not(feature = "pg18"))]
                null_mut(),
                null_mut(),
            )
        });
        pg_sys::CommandCounterIncrement();
    });
}
