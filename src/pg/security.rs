//! Who is asking, what they may do, and running as someone else.

use pgrx::pg_sys::{self, Oid};

use super::{Relation, guc, sql, text};

/// Runs `work` as a role, with a safe `search_path` and the hooks off. Settings that it changes are put back.
pub(super) fn as_role<T>(role: Oid, restrictions: u32, work: impl FnOnce() -> T) -> T {
    let (mut caller, mut context) = (Oid::INVALID, 0);
    // SAFETY: changes only the process's own state. After an error the abort restores it.
    unsafe {
        pg_sys::GetUserIdAndSecContext(&mut caller, &mut context);
        pg_sys::SetUserIdAndSecContext(role, context | restrictions as i32);
    }
    let result = guc::with(&[(c"search_path", "pg_catalog, pg_temp")], || sql::unobserved(work));
    // SAFETY: as above.
    unsafe { pg_sys::SetUserIdAndSecContext(caller, context) };
    result
}

impl Relation {
    /// Index expressions, operators and domain checks are the owner's code, and must not get anyone else's rights.
    pub fn as_owner<T>(&self, work: impl FnOnce() -> T) -> T {
        as_role(self.class().relowner, pg_sys::SECURITY_RESTRICTED_OPERATION, work)
    }
}

fn caller() -> Oid {
    // SAFETY: reads the process's own state.
    unsafe { pg_sys::GetUserId() }
}

pub fn is_superuser() -> bool {
    // SAFETY: a catalog lookup.
    unsafe { pg_sys::superuser() }
}

fn has_privilege(table: Oid, privilege: u32) -> bool {
    // SAFETY: a catalog lookup, which raises an error if the table is gone.
    unsafe { pg_sys::pg_class_aclcheck(table, caller(), privilege as _) == pg_sys::AclResult::ACLCHECK_OK }
}

/// ANALYZE's own rule. Needs no lock, so that a stranger cannot queue for one.
pub fn may_analyze(table: Oid) -> bool {
    // SAFETY: catalog lookups, which raise an error if the table is gone.
    #[cfg(feature = "pg15")]
    return unsafe {
        pg_sys::pg_class_ownercheck(table, caller()) || pg_sys::pg_database_ownercheck(pg_sys::MyDatabaseId, caller())
    };
    #[cfg(not(feature = "pg15"))]
    {
        // SAFETY: as above.
        let owns = |class, object| unsafe { pg_sys::object_ownercheck(class, object, caller()) };
        #[cfg(feature = "pg16")]
        let maintains = owns(pg_sys::RelationRelationId, table);
        #[cfg(not(feature = "pg16"))]
        let maintains = has_privilege(table, pg_sys::ACL_MAINTAIN);
        maintains || owns(pg_sys::DatabaseRelationId, super::catalog::database())
    }
}

/// The rule of `pg_stats` for a column's values, or without a column for all of the table's.
pub fn may_read(table: Oid, column: Option<i16>) -> bool {
    // SAFETY: catalog lookups, which raise an error if the table or the column is gone.
    unsafe {
        let (select, allowed) = (pg_sys::ACL_SELECT as _, pg_sys::AclResult::ACLCHECK_OK);
        let readable = has_privilege(table, pg_sys::ACL_SELECT)
            || column.is_some_and(|column| pg_sys::pg_attribute_aclcheck(table, column, caller(), select) == allowed);
        readable
            && pg_sys::check_enable_rls(table, Oid::INVALID, true) != pg_sys::CheckEnableRlsResult::RLS_ENABLED as i32
    }
}

/// The rule of `statkeeper._sees`, for what shows no values.
pub fn may_see(table: Oid) -> bool {
    let role = caller();
    sql::one("SELECT statkeeper._sees($1, pg_get_userbyid($2))", &[&table, &role]).unwrap_or(false)
}

/// Whether the caller may give a table statistics of their own making.
pub fn may_import() -> bool {
    let statement = "SELECT has_function_privilege($1, 'statkeeper.import_stats(regclass, jsonb, boolean)', 'EXECUTE')";
    sql::one(statement, &[&caller()]).unwrap_or(false)
}

/// Whether the caller is the owner or `pg_monitor`, who see the figures of columns whose values they may not read.
pub fn oversees(table: Oid) -> bool {
    let statement = "SELECT pg_has_role($2, relowner, 'USAGE') OR pg_has_role($2, 'pg_monitor', 'USAGE')
                     FROM pg_class WHERE oid = $1";
    sql::one(statement, &[&table, &caller()]).unwrap_or(false)
}

/// Raises the server's own error on a standby or in a read-only transaction.
pub fn require_writable(what: &str) {
    let what = text::to_server(what);
    // SAFETY: both only read the string.
    unsafe {
        pg_sys::PreventCommandDuringRecovery(what.as_ptr());
        pg_sys::PreventCommandIfReadOnly(what.as_ptr());
    }
}

/// Keeps a job from starting inside another job, an ANALYZE or an index build, by way of the table owner's code.
pub fn refuse_if_restricted() {
    // SAFETY: reads the process's own state.
    if unsafe { pg_sys::InSecurityRestrictedOperation() } {
        let message = "cannot collect statistics within security-restricted operation";
        super::Error::new(super::Code::ERRCODE_INSUFFICIENT_PRIVILEGE, message).raise();
    }
}
