//! Who is asking, what they may change, and running as someone else.

use std::cell::Cell;

use pgrx::pg_sys::{self, Oid};

use super::{Code, Error, Global, Relation, guc, internal, text};

unsafe extern "C" {
    /// It cannot fail, so it needs none of pgrx's guard, which costs more than most comparisons.
    fn GetUserId() -> Oid;
}

/// Whose code may run now.
static IN_FORCE: Global<Cell<Option<Owner>>> = Global::new(Cell::new(None));

fn with_in_force<T>(owner: Option<Owner>, work: impl FnOnce() -> T) -> T {
    struct Restore(Option<Owner>);
    impl Drop for Restore {
        fn drop(&mut self) {
            IN_FORCE.set(self.0);
        }
    }
    let _restore = Restore(IN_FORCE.replace(owner));
    work()
}

/// Runs `work` as a role, with a safe `search_path` and the hooks off. Settings that it changes are put back.
pub(super) fn as_role<T>(role: Oid, restrictions: u32, work: impl FnOnce() -> T) -> T {
    let (mut caller, mut context) = (Oid::INVALID, 0);
    // SAFETY: changes only the process's own state. After an error the abort restores it.
    unsafe {
        pg_sys::GetUserIdAndSecContext(&mut caller, &mut context);
        pg_sys::SetUserIdAndSecContext(role, context | restrictions as i32);
    }
    let result =
        guc::with(&[(c"search_path", "pg_catalog, pg_temp")], || internal::unobserved(|| with_in_force(None, work)));
    // SAFETY: as above.
    unsafe { pg_sys::SetUserIdAndSecContext(caller, context) };
    result
}

/// The role that answers for a table's code: its index expressions and operator classes, and its types' input, output,
/// order and analysis. Each call of such code goes through [`Self::run`], and so gets nobody else's rights.
#[derive(Clone, Copy, PartialEq)]
pub struct Owner(Oid);

impl Owner {
    /// Of a table or an index, which need not be locked. None if it is gone.
    pub fn of(relation: Oid) -> Option<Self> {
        Relation::class_of(relation).map(|class| Self(class.relowner))
    }

    /// The one that we are running as, if any. Their code may have called a function that runs as someone else.
    #[inline]
    pub(super) fn in_force() -> Option<Self> {
        IN_FORCE.get().filter(|owner| owner.0 == caller())
    }

    /// Runs `work` as this role, in a security-restricted operation.
    pub fn enter<T>(self, work: impl FnOnce() -> T) -> T {
        as_role(self.0, pg_sys::SECURITY_RESTRICTED_OPERATION, || with_in_force(Some(self), work))
    }

    /// The same, and next to free inside [`Self::enter`].
    #[inline]
    pub(super) fn run<T>(self, work: impl FnOnce() -> T) -> T {
        if Self::in_force() == Some(self) { work() } else { self.enter(work) }
    }
}

impl Relation {
    pub(super) fn owner(&self) -> Owner {
        Owner(self.class().relowner)
    }

    /// Enters the context of its [`Owner`] once for a whole piece of work.
    pub fn as_owner<T>(&self, work: impl FnOnce() -> T) -> T {
        self.owner().enter(work)
    }
}

/// For values that belong to no table, of a type that the caller has named and so answers for.
pub fn as_caller<T>(work: impl FnOnce() -> T) -> T {
    with_in_force(Some(Owner(caller())), work)
}

#[inline]
pub fn caller() -> Oid {
    // SAFETY: reads the process's own state.
    unsafe { GetUserId() }
}

pub fn is_superuser() -> bool {
    // SAFETY: a catalog lookup.
    unsafe { pg_sys::superuser() }
}

/// Whether the caller has the rights of a table's owner.
pub fn owns(table: Oid) -> bool {
    Owner::of(table).is_some_and(|owner| acts_as(owner.0))
}

/// ANALYZE's own rule. Needs no lock, so that a stranger cannot queue for one.
pub fn may_analyze(table: Oid) -> bool {
    // SAFETY: a catalog lookup, which raises an error if the table is gone.
    let maintains = unsafe {
        #[cfg(feature = "pg15")]
        let maintains = pg_sys::pg_class_ownercheck(table, caller());
        #[cfg(feature = "pg16")]
        let maintains = pg_sys::object_ownercheck(pg_sys::RelationRelationId, table, caller());
        #[cfg(not(any(feature = "pg15", feature = "pg16")))]
        let maintains =
            pg_sys::pg_class_aclcheck(table, caller(), pg_sys::ACL_MAINTAIN as _) == pg_sys::AclResult::ACLCHECK_OK;
        maintains
    };
    maintains || owns_database(super::catalog::database())
}

pub fn owns_database(database: Oid) -> bool {
    // SAFETY: a catalog lookup, which raises an error if the database is gone.
    unsafe {
        #[cfg(feature = "pg15")]
        return pg_sys::pg_database_ownercheck(database, caller());
        #[cfg(not(feature = "pg15"))]
        return pg_sys::object_ownercheck(pg_sys::DatabaseRelationId, database, caller());
    }
}

/// The planner's own test for handing a column's statistics, or all of a table's, to a function that may leak them.
/// What is shown to the caller is for [`super::visibility`] to say.
pub fn may_read(table: Oid, column: Option<i16>) -> bool {
    let (select, allowed, mut gone) = (pg_sys::ACL_SELECT as _, pg_sys::AclResult::ACLCHECK_OK, false);
    // SAFETY: catalog lookups. They refuse a table or column that is gone, so it need not be locked.
    unsafe {
        let readable = pg_sys::pg_class_aclcheck_ext(table, caller(), select, &mut gone) == allowed
            || column
                .is_some_and(|it| pg_sys::pg_attribute_aclcheck_ext(table, it, caller(), select, &mut gone) == allowed);
        readable
            && pg_sys::check_enable_rls(table, Oid::INVALID, true) != pg_sys::CheckEnableRlsResult::RLS_ENABLED as i32
            && Relation::class_of(table).is_some()
    }
}

/// Whether the caller is that role, or has its privileges.
pub fn acts_as(role: Oid) -> bool {
    // SAFETY: a catalog lookup.
    unsafe { pg_sys::has_privs_of_role(caller(), role) }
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
        Error::new(Code::ERRCODE_INSUFFICIENT_PRIVILEGE, message).raise();
    }
}
