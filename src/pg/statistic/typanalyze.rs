//! The statistics of sampled values, worked out by their type's own function, as ANALYZE does it.

use std::ffi::c_int;

use pgrx::pg_sys::{self, Datum, Oid};

use super::{MAX_SLOTS, Slot, Statistic};
use crate::pg::clock;
use crate::pg::error::guard;
use crate::pg::relation::with_cached_row;
use crate::pg::value::{Value, ValueType};

/// What computing a type's statistics comes to.
pub enum Method {
    /// Sorting values of a fixed width.
    FixedWidth,
    VariableWidth,
    /// The type has a function of its own, which takes each value apart, as for arrays and `tsvector`.
    Elements,
}

pub fn method(sql_type: Oid) -> Method {
    // SAFETY: the cache has one key, and its rows start with that struct.
    let facts = unsafe {
        with_cached_row(pg_sys::SysCacheIdentifier::TYPEOID, sql_type, |row| {
            let form = &*pg_sys::heap_tuple_get_struct::<pg_sys::FormData_pg_type>(row);
            (form.typanalyze, form.typlen)
        })
    };
    match facts {
        Some((Oid::INVALID, 1..)) => Method::FixedWidth,
        Some((Oid::INVALID, _)) => Method::VariableWidth,
        _ => Method::Elements,
    }
}

unsafe extern "C-unwind" fn fetch(stats: *mut pg_sys::VacAttrStats, row: c_int, is_null: *mut bool) -> Datum {
    // SAFETY: `compute` has set both arrays, and the type's function asks only for the rows that it was told of.
    // This frame has no destructors.
    unsafe {
        guard(|| clock::check_deadline(1));
        *is_null = *(*stats).exprnulls.add(row as usize);
        *(*stats).exprvals.add(row as usize)
    }
}

/// `sample` is in the table's order, and not empty. None if the type can have no statistics.
pub fn compute(kind: &ValueType, sample: &[Option<Value>], table_rows: f64, target: i32) -> Option<Statistic> {
    let mut datums: Vec<Datum> =
        sample.iter().map(|value| value.as_ref().map_or(Datum::null(), Value::datum)).collect();
    let mut nulls: Vec<bool> = sample.iter().map(Option::is_none).collect();
    // SAFETY: fills in what `examine_attribute` does. All that the type's function allocates lies in a context of its
    // own, from which the result is copied. The values outlive the call.
    kind.run(|| unsafe {
        pgrx::PgMemoryContexts::new("pg_statkeeper expression").switch_to(|_| {
            let row = pg_sys::SearchSysCacheCopy(
                pg_sys::SysCacheIdentifier::TYPEOID as i32,
                kind.oid().into(),
                0.into(),
                0.into(),
                0.into(),
            );
            assert!(!row.is_null(), "the type of an expression exists");
            let form = pg_sys::heap_tuple_get_struct::<pg_sys::FormData_pg_type>(row);
            #[cfg(any(feature = "pg15", feature = "pg16"))]
            let mut attribute = pg_sys::FormData_pg_attribute {
                attstattarget: target as _,
                atttypid: kind.oid(),
                ..Default::default()
            };
            let mut stats = pg_sys::VacAttrStats {
                #[cfg(any(feature = "pg15", feature = "pg16"))]
                attr: &mut attribute,
                #[cfg(not(any(feature = "pg15", feature = "pg16")))]
                attstattarget: target,
                attrtypid: kind.oid(),
                attrtypmod: -1,
                attrtype: form,
                attrcollid: kind.collation(),
                anl_context: pg_sys::CurrentMemoryContext,
                statypid: [kind.oid(); MAX_SLOTS],
                statyplen: [kind.length(); MAX_SLOTS],
                statypbyval: [kind.by_value(); MAX_SLOTS],
                statypalign: [kind.alignment(); MAX_SLOTS],
                exprvals: datums.as_mut_ptr(),
                exprnulls: nulls.as_mut_ptr(),
                rowstride: 1,
                ..Default::default()
            };
            let stats = &raw mut stats;
            let possible = match (*form).typanalyze {
                Oid::INVALID => pg_sys::std_typanalyze(stats),
                function => pg_sys::OidFunctionCall1Coll(function, Oid::INVALID, stats.into()).value() as u8 != 0,
            };
            let compute = (*stats).compute_stats.filter(|_| possible)?;
            pg_sys::ffi::pg_guard_ffi_boundary(|| compute(stats, Some(fetch), sample.len() as c_int, table_rows));
            (*stats).stats_valid.then(|| copy(&*stats))
        })
    })
}

/// # Safety
/// The type's function has filled in `stats`.
unsafe fn copy(stats: &pg_sys::VacAttrStats) -> Statistic {
    let slot = |at: usize| {
        let kind = ValueType::new(stats.statypid[at], stats.stacoll[at]);
        // SAFETY: each array has as many elements as its count says, the values of the type beside them.
        let (numbers, values) = unsafe {
            let value = |i| Value::from_datum(&kind, *stats.stavalues[at].add(i));
            (
                (0..stats.numnumbers[at] as usize).map(|i| *stats.stanumbers[at].add(i)).collect(),
                (0..stats.numvalues[at] as usize).map(value).collect(),
            )
        };
        Slot { kind: stats.stakind[at], operator: stats.staop[at], collation: stats.stacoll[at], numbers, values }
    };
    let slots = (0..MAX_SLOTS).filter(|&at| stats.stakind[at] != 0).map(slot).collect();
    Statistic { null_frac: stats.stanullfrac, width: stats.stawidth, n_distinct: stats.stadistinct, slots }
}
