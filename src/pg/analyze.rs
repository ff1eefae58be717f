//! The server's own ANALYZE, for one table and without its children.

use pgrx::pg_sys;

use super::{Code, Error, Raw, Relation, RelationKind, lookup, security, sql, text};

/// With None, covers all columns and the expression indexes, and resets the change counter.
/// The caller holds the table's lock, and has an active snapshot.
pub fn run(table: &Relation, columns: Option<&[String]>) {
    // From 17 an owner can lack the privilege, which does not stop autovacuum either. The server becomes the owner
    // before it runs any of the table's code, except for a foreign-data wrapper's.
    if security::may_analyze(table.oid()) || table.kind() == RelationKind::Foreign {
        run_as_caller(table, columns);
    } else {
        let superuser = pg_sys::BOOTSTRAP_SUPERUSERID.into();
        security::as_role(superuser, pg_sys::SECURITY_RESTRICTED_OPERATION, || run_as_caller(table, columns));
    }
}

fn run_as_caller(table: &Relation, columns: Option<&[String]>) {
    let mut parameters =
        pg_sys::VacuumParams { options: pg_sys::VACOPT_ANALYZE, log_min_duration: -1, ..Default::default() };
    // SAFETY: the list and the strategy live in the current context. Saying that a transaction is open around the
    // analysis only keeps it from clearing flags in pg_class that a rollback could need.
    unsafe {
        let mut list = std::ptr::null_mut();
        for name in columns.unwrap_or_default() {
            list = pg_sys::lappend(list, pg_sys::makeString(pg_sys::pstrdup(text::to_server(name).as_ptr())).cast());
        }
        let strategy = pg_sys::GetAccessStrategy(pg_sys::BufferAccessStrategyType::BAS_VACUUM);
        let _running = Running::start();
        pg_sys::analyze_rel(table.oid(), std::ptr::null_mut(), &mut parameters, list, true, strategy);
        pg_sys::FreeAccessStrategy(strategy);
        pg_sys::CommandCounterIncrement();
    }
}

/// Moves the pending entries of the table's GIN indexes into their trees, as only autovacuum's ANALYZE does.
/// No other kind of index in the server has such work. Call it as the table's owner.
pub fn clean_pending_lists(table: &Relation) {
    let is_gin = |index| Relation::class_of(index).is_some_and(|class| class.relam == pg_sys::GIN_AM_OID);
    let indexes = table.indexes().into_iter().filter(|index| index.valid && is_gin(index.oid));
    for index in indexes.filter(|_| table.kind() == RelationKind::Table) {
        // SAFETY: the function takes an index's OID, and checks all about it.
        let clean = || unsafe {
            pgrx::direct_function_call_as_datum(pg_sys::gin_clean_pending_list, &[Some(index.oid.into())])
        };
        match super::attempt(clean) {
            // An insert is at it already.
            Err(error) if !error.gave_way() => error.into_error().raise(),
            _ => {}
        }
    }
}

struct Running;

impl Running {
    fn start() -> Self {
        RUNNING.set(true);
        Self
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        RUNNING.set(false);
    }
}

thread_local!(static RUNNING: std::cell::Cell<bool> = const { std::cell::Cell::new(false) });

/// ANALYZE keeps its state in static variables, so none may start inside ours, as from an index expression.
pub(super) fn refuse_nesting() {
    if RUNNING.get() {
        Error::new(Code::ERRCODE_FEATURE_NOT_SUPPORTED, "ANALYZE cannot be executed from VACUUM or ANALYZE").raise();
    }
}

/// A column's own `SET STATISTICS`, of a table or an index.
pub fn own_target(relation: pg_sys::Oid, column: i16) -> Option<i32> {
    // SAFETY: the value is read before the row is released. It is an int2 from 16, and never exceeds one.
    unsafe {
        let cache = pg_sys::SysCacheIdentifier::ATTNUM as i32;
        let row = pg_sys::SearchSysCache2(cache, relation.into(), column.into());
        if row.is_null() {
            return None;
        }
        let mut null = false;
        let target = pg_sys::SysCacheGetAttr(cache, row, pg_sys::Anum_pg_attribute_attstattarget as i16, &mut null);
        pg_sys::ReleaseSysCache(row);
        Some(i32::from(target.value() as i16)).filter(|target| !null && *target >= 0)
    }
}

/// The columns with `SET STATISTICS 0`.
pub fn excluded_columns(table: &Relation) -> Vec<i16> {
    let read = |row: &sql::Row| {
        // The target's type differs between versions, and it never exceeds an int2.
        let target = row.get::<Raw>(pg_sys::Anum_pg_attribute_attstattarget as usize - 1).datum;
        target
            .filter(|it| it.value() as i16 == 0)
            .map(|_| row.get::<i16>(pg_sys::Anum_pg_attribute_attnum as usize - 1))
    };
    lookup::catalog_rows(pg_sys::AttributeRelationId, table.oid(), read).into_iter().flatten().collect()
}

/// The columns that have a row in `pg_statistic`, and whether that is the inherited one.
pub fn described_columns(table: &Relation) -> Vec<(i16, bool)> {
    let [number, inherited] =
        [pg_sys::Anum_pg_statistic_staattnum, pg_sys::Anum_pg_statistic_stainherit].map(|it| it as usize - 1);
    lookup::catalog_rows(pg_sys::StatisticRelationId, table.oid(), |row| (row.get(number), row.get(inherited)))
}

/// Whether the type has an analysis function of its own. A domain has its base type's.
pub fn has_own_statistics(sql_type: pg_sys::Oid) -> bool {
    let read = |row| {
        // SAFETY: the row is one of pg_type.
        unsafe { (*pg_sys::heap_tuple_get_struct::<pg_sys::FormData_pg_type>(row)).typanalyze != pg_sys::Oid::INVALID }
    };
    // SAFETY: the cache's key is an OID.
    unsafe { super::relation::with_cached_row(pg_sys::SysCacheIdentifier::TYPEOID, sql_type, read) }.unwrap_or(false)
}

/// A column's own `n_distinct` or `n_distinct_inherited` option.
pub fn own_distinct(relation: pg_sys::Oid, column: i16, inherited: bool) -> Option<f32> {
    /// `AttributeOpts`, which has no binding.
    #[repr(C)]
    struct Options {
        length: i32,
        distinct: [f64; 2],
    }
    unsafe extern "C-unwind" {
        fn get_attribute_options(relation: pg_sys::Oid, column: i32) -> *mut Options;
    }
    // SAFETY: returns null, or a copy in the current memory context.
    let options =
        unsafe { pg_sys::ffi::pg_guard_ffi_boundary(|| get_attribute_options(relation, column.into())).as_ref() };
    options.map(|options| options.distinct[usize::from(inherited)] as f32).filter(|distinct| *distinct != 0.0)
}

pub fn has_extended_statistics(table: &Relation) -> bool {
    // SAFETY: returns a copy of the list.
    !unsafe { super::list::take_oids(pg_sys::RelationGetStatExtList(table.raw())) }.is_empty()
}
