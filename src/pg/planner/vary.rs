//! Plans a statement again with one thing changed: a method turned off, or all of a cursor's rows wanted.

use std::cell::Cell;
use std::ffi::c_int;
use std::ptr::null_mut;

use pgrx::pg_sys;

use super::{Plan, Request, follow};
use crate::plan::trials::Method;

/// Whether the user has turned a method off.
pub fn has_method_off() -> bool {
    // SAFETY: reads the process's own variables.
    follow::variables().into_iter().any(|variable| !unsafe { *variable })
}

impl Request {
    /// After the planning, of a statement whose planning runs none of a user's code: that would see the setting too.
    pub fn plan_without(&self, method: Method) -> Option<Plan<'_>> {
        struct Restore(*mut bool, bool);
        impl Drop for Restore {
            fn drop(&mut self) {
                // SAFETY: it is one of the process's own variables.
                unsafe { self.0.write(self.1) };
            }
        }
        let variable = match method {
            Method::NestedLoop => &raw mut pg_sys::enable_nestloop,
            Method::HashJoin => &raw mut pg_sys::enable_hashjoin,
            Method::MergeJoin => &raw mut pg_sys::enable_mergejoin,
            Method::SeqScan => &raw mut pg_sys::enable_seqscan,
            Method::IndexScan => &raw mut pg_sys::enable_indexscan,
            Method::BitmapScan => &raw mut pg_sys::enable_bitmapscan,
            Method::Sort => &raw mut pg_sys::enable_sort,
            Method::Workers => return self.without_workers(|request| request.plan_again(false)),
        };
        // SAFETY: as above.
        let _restore = Restore(variable, unsafe { variable.replace(false) });
        self.plan_again(false)
    }

    /// After the planning of a cursor. None if that plan could not be read backward as the `usual` one can.
    pub fn plan_for_all_rows(&self, usual: Plan) -> Option<Plan<'_>> {
        // SAFETY: both are finished plans.
        let goes_back = |plan: Plan| unsafe { pg_sys::ExecSupportsBackwardScan(plan.0.planTree) };
        self.without_option(pg_sys::CURSOR_OPT_FAST_PLAN)
            .plan_again(false)
            .map(|plan| self.adopt(plan))
            .filter(|plan| goes_back(*plan) || !goes_back(usual))
    }

    /// After the planning. Has `plan` make one that needs no workers.
    pub fn without_workers(&self, plan: impl FnOnce(&Self) -> Option<Plan<'_>>) -> Option<Plan<'_>> {
        plan(&self.without_option(pg_sys::CURSOR_OPT_PARALLEL_OK)).map(|plan| self.adopt(plan))
    }

    fn without_option(&self, option: u32) -> Self {
        let (original, kept, made) = (self.original.clone(), self.kept.clone(), Cell::new(null_mut()));
        let options = self.options & !(option as c_int);
        Self { original, kept, made, is_transient: Cell::new(false), options, ..*self }
    }

    /// The same plan, for as long as this request lasts.
    fn adopt(&self, plan: Plan) -> Plan<'_> {
        // SAFETY: a plan lies in the present memory context, and does not refer to its request.
        Plan(unsafe { &*std::ptr::from_ref(plan.0) })
    }

    /// Returns the plan without JIT.
    pub fn uncompiled<'a>(&self, plan: Plan<'a>) -> Plan<'a> {
        // SAFETY: the copy is made in the memory context of the plan, and shares its nodes.
        unsafe {
            let copy = pg_sys::palloc(size_of::<pg_sys::PlannedStmt>()).cast::<pg_sys::PlannedStmt>();
            copy.write(pg_sys::PlannedStmt { jitFlags: 0, ..*plan.0 });
            Plan(&*copy)
        }
    }
}
