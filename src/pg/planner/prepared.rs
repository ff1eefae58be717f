//! This backend's prepared statements, those of PL/pgSQL among them.

use std::cell::Cell;
use std::ffi::{c_char, c_int};
use std::ptr::null_mut;

use pgrx::pg_sys::{self, CachedPlanSource, dlist_node};

use super::Plan;
use crate::pg::Global;
use crate::pg::nodes::items;

/// Beside `CURSOR_OPT_CUSTOM_PLAN` if we set that. The server has no use for this bit, and hands it to the planner hook.
pub(super) const FORCED: c_int = 1 << 28;
const CUSTOM: c_int = pg_sys::CURSOR_OPT_CUSTOM_PLAN as c_int;

static HEAD: Global<Cell<*mut dlist_node>> = Global::new(Cell::new(null_mut()));

/// Not to be kept beyond the hook that found it.
pub struct Prepared(*mut CachedPlanSource);

/// The server keeps its list of statements to itself, but the list is a ring, whose head follows the newest member.
fn head() -> *mut dlist_node {
    if HEAD.get().is_null() {
        // SAFETY: the server saves such an empty statement when a client prepares one. The head is a static variable.
        unsafe {
            let (empty, no) = (pg_sys::CreateCachedPlan(null_mut(), c"".as_ptr(), 0), null_mut());
            pg_sys::CompleteCachedPlan(empty, null_mut(), null_mut(), null_mut(), 0, None, no, 0, false);
            pg_sys::SaveCachedPlan(empty);
            HEAD.set((*empty).node.next);
            pg_sys::DropCachedPlan(empty);
        }
    }
    HEAD.get()
}

impl Prepared {
    fn find(matches: impl Fn(&CachedPlanSource) -> bool) -> Option<Self> {
        let head = head();
        // SAFETY: every node but the head lies in a saved statement, and nothing changes the list meanwhile.
        unsafe {
            let nodes = std::iter::successors(Some((*head).prev), |node| Some((**node).prev));
            let statement = |node: *mut dlist_node| node.byte_sub(std::mem::offset_of!(CachedPlanSource, node)).cast();
            nodes.take_while(|node| *node != head).map(statement).find(|it| matches(&**it)).map(Self)
        }
    }

    /// The plan cache hands the planner the statement's own copy of its text.
    pub(super) fn with_text(text: *const c_char) -> Option<Self> {
        Self::find(|statement| statement.query_string == text)
    }

    /// The one whose generic plan this is.
    pub fn with_generic_plan(plan: Plan) -> Option<Self> {
        // SAFETY: a statement holds a reference to its generic plan, whose list has planned statements.
        Self::find(|statement| unsafe {
            let only = [std::ptr::from_ref(plan.0).cast_mut()];
            statement.gplan.as_ref().is_some_and(|generic| items(generic.stmt_list) == only)
        })
    }

    /// Whether neither `plan_cache_mode` nor whoever prepared it has asked for one kind of plan.
    pub fn is_left_to_the_server(&self) -> bool {
        let asked = CUSTOM | pg_sys::CURSOR_OPT_GENERIC_PLAN as c_int;
        // SAFETY: reads a setting, and a live statement.
        unsafe {
            pg_sys::plan_cache_mode == pg_sys::PlanCacheMode::PLAN_CACHE_MODE_AUTO as c_int
                && (*self.0).cursor_options & asked == 0
        }
    }

    /// `plan_cache_mode` still comes first.
    pub fn force_custom_plans(&self) {
        if self.is_left_to_the_server() {
            // SAFETY: the server reads the options anew each time that it wants a plan, and after making a generic one.
            unsafe { (*self.0).cursor_options |= CUSTOM | FORCED };
        }
    }

    /// None until the server has made a generic plan.
    pub fn generic_cost(&self) -> Option<f64> {
        // SAFETY: reads a live statement.
        Some(unsafe { (*self.0).generic_cost }).filter(|cost| *cost >= 0.0)
    }

    /// Has the server take the custom plan that is being made for this much dearer.
    pub fn add_custom_cost(&self, cost: f64) {
        // SAFETY: the server only compares the mean of these costs with the generic plan's.
        unsafe { (*self.0).total_custom_cost += cost };
    }

    /// While a custom plan is made. The server then finds those dearer on average than the generic plan.
    pub fn prefer_generic_plan(&self) {
        // SAFETY: the server adds the present plan to both figures afterwards, and only compares their mean.
        let own = unsafe { &mut *self.0 };
        own.total_custom_cost = own.total_custom_cost.max(own.generic_cost * (own.num_custom_plans + 1) as f64);
    }

    pub fn stop_forcing(&self) {
        // SAFETY: as above.
        let options = unsafe { &mut (*self.0).cursor_options };
        if *options & FORCED != 0 {
            *options &= !(CUSTOM | FORCED);
        }
    }
}
