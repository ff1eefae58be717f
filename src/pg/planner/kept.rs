//! The query that a plan carries with it, so that its statement can be planned again while it runs.
//!
//! Parsing the text again would not do: names, and constants such as `'now'`, may have come to mean something else.

use std::cell::Cell;
use std::collections::BTreeSet;
use std::ffi::{c_char, c_int, c_void};
use std::ptr::null_mut;

use pgrx::pg_sys::ffi::pg_guard_ffi_boundary;
use pgrx::pg_sys::{self, List, NestLoopParam, Node, NodeTag, Oid, ParamListInfo, PlannedStmt, Query, RangeTblEntry};

use super::mode::STATE;
use super::observed::IS_ACTIVE;
use super::plan::cast;
use super::prepared::FORCED;
use super::source::{datum_image_hash, hash_parameters};
use super::{Plan, Repeatable, Request, follow};
use crate::pg::list::cells;
use crate::pg::nodes::{expression_tree_walker, items, nth, query_tree_walker, stack_has_room, tag};
use crate::pg::{Relation, in_scratch_memory};

/// The number of no catalog cache.
const NO_CACHE: c_int = c_int::MAX;
const CURSOR: c_int = (pg_sys::CURSOR_OPT_SCROLL | pg_sys::CURSOR_OPT_HOLD | pg_sys::CURSOR_OPT_FAST_PLAN) as c_int;

/// What a plan's runs are to know of its planning.
#[derive(Clone, Copy)]
pub struct Notes {
    pub planning_seconds: f32,
    /// Names the observations that it was made with, if any.
    pub lesson: Option<u32>,
    /// None if its query is not kept.
    pub repeatable: Option<Repeatable>,
}

/// It lasts as long as its plan.
#[derive(Clone, Copy)]
pub struct Kept<'a> {
    query: Option<&'a Query>,
    options: c_int,
    pub notes: Notes,
}

impl Request {
    /// A cursor's rows are fetched a few at a time, perhaps backward, and its plan is asked where it stands.
    pub fn is_for_cursor(&self) -> bool {
        self.options & CURSOR != 0
    }

    /// A hash of its constants and of its parameters' values.
    pub fn values(&self) -> u32 {
        let mut hash = 0u32;
        // SAFETY: the query is a rewritten one, and the parameters last for the call.
        unsafe {
            add_constants(std::ptr::from_ref(self.query()).cast_mut().cast(), (&raw mut hash).cast());
            hash ^ hash_parameters(self.parameters)
        }
    }

    /// After the planning, and [`Self::keep_query`] before it. Returns the plan with the notes and the query.
    ///
    /// A plan has no field for an extension. So they are listed among its dependencies, in a node that begins as those
    /// do and names no cache. The server copies that list with the plan, and reads no further than the cache.
    pub fn leave_with<'a>(&self, plan: Plan<'a>, notes: Notes) -> Plan<'a> {
        let Notes { planning_seconds, lesson, repeatable } = notes;
        let flags = repeatable.map_or([false; 4], |it| [it.planning, it.running, it.in_any_order, it.has_row_security]);
        let numbers =
            [self.options, planning_seconds.to_bits() as c_int, lesson.is_some().into(), lesson.unwrap_or(0) as c_int];
        let numbers = numbers.into_iter().chain(flags.map(c_int::from));
        // SAFETY: the plan and the kept query were made in the present memory context, and nobody else has them yet.
        unsafe {
            // Another extension's mark on a table, which it knows by its address, would not survive a copy.
            let is_marked =
                |entry: &*mut RangeTblEntry| (**entry).relid != Oid::INVALID && !(**entry).ctename.is_null();
            let with_query = repeatable.is_some() && !items(plan.0.rtable).iter().any(is_marked);
            let numbers = numbers.fold(null_mut(), |list, number| pg_sys::lappend_int(list, number));
            let query = if with_query { self.kept.get() } else { null_mut() };
            let parts = pg_sys::lappend(pg_sys::lappend(null_mut(), numbers.cast()), query.cast());
            let item = pg_sys::palloc(size_of::<NestLoopParam>()).cast::<NestLoopParam>();
            item.write(NestLoopParam { type_: NodeTag::T_NestLoopParam, paramno: NO_CACHE, paramval: parts.cast() });
            let invalidations = pg_sys::lcons(item.cast(), pg_sys::list_copy(plan.0.invalItems));
            let copy = pg_sys::palloc(size_of::<PlannedStmt>()).cast::<PlannedStmt>();
            copy.write(PlannedStmt { invalItems: invalidations, ..*plan.0 });
            Plan(&*copy)
        }
    }
}

#[pgrx::pg_guard]
unsafe extern "C-unwind" fn add_constants(node: *mut Node, hash: *mut c_void) -> bool {
    // SAFETY: each cast follows the node's tag, and the context is the hash. The server's walkers have stack.
    unsafe {
        match tag(node) {
            NodeTag::T_Invalid => false,
            _ if !stack_has_room() => true,
            NodeTag::T_Const => {
                let (it, hash) = (&*node.cast::<pg_sys::Const>(), hash.cast::<u32>());
                let own = || datum_image_hash(it.constvalue, it.constbyval, it.constlen);
                *hash = (*hash).rotate_left(5) ^ if it.constisnull { 1 } else { pg_guard_ffi_boundary(own) };
                false
            }
            NodeTag::T_Query => pg_guard_ffi_boundary(|| query_tree_walker(node.cast(), add_constants, hash, 0)),
            _ => pg_guard_ffi_boundary(|| expression_tree_walker(node, add_constants, hash)),
        }
    }
}

impl<'a> Plan<'a> {
    /// What [`Request::leave_with`] left.
    #[inline]
    pub fn kept(self) -> Option<Kept<'a>> {
        // SAFETY: the list holds nodes, and only `leave_with` puts one of this kind there.
        unsafe {
            let item = nth::<NestLoopParam>(self.0.invalItems, 1).filter(|it| it.type_ == NodeTag::T_NestLoopParam)?;
            let &[numbers, query] = items::<List>(item.paramval.cast()) else { return None };
            let number = |at: usize| cells(numbers)[at].int_value;
            let lesson = (number(2) != 0).then_some(number(3) as u32);
            let [planning, running, in_any_order, has_row_security] = [4, 5, 6, 7].map(|at| number(at) != 0);
            let repeatable =
                (!query.is_null()).then_some(Repeatable { planning, running, in_any_order, has_row_security });
            let notes = Notes { planning_seconds: f32::from_bits(number(1) as u32), lesson, repeatable };
            Some(Kept { query: query.cast::<Query>().as_ref(), options: number(0), notes })
        }
    }

    pub fn has_nested_loop(self) -> bool {
        self.nodes().any(|node| node.type_ == NodeTag::T_NestLoop)
    }

    /// The largest whole cost of a part that LIMIT, `min`, `max` or EXISTS is to stop early.
    pub fn stake(self) -> f64 {
        // SAFETY: a LIMIT has an input, and the lists hold what their names say.
        let stake = |node: &pg_sys::Plan| unsafe {
            let once = items::<pg_sys::SubPlan>(node.initPlan).iter().map(|once| &**once);
            let exists = once.filter(|once| once.subLinkType == pg_sys::SubLinkType::EXISTS_SUBLINK);
            let is_limit = node.type_ == NodeTag::T_Limit && !cast::<pg_sys::Limit>(node).limitCount.is_null();
            let parts =
                exists.filter_map(|once| nth(self.0.subplans, once.plan_id)).chain(is_limit.then(|| &*node.lefttree));
            parts.map(|part: &pg_sys::Plan| part.total_cost - part.startup_cost).fold(0.0, f64::max)
        };
        self.nodes().map(stake).fold(0.0, f64::max)
    }

    /// Whether all its nodes are the server's own.
    pub fn is_native(self) -> bool {
        !self.nodes().any(|node| matches!(node.type_, NodeTag::T_CustomScan | NodeTag::T_ForeignScan))
    }

    /// With catalogs and views.
    pub fn relations(self) -> BTreeSet<u32> {
        // SAFETY: a range table, which lasts as long as the plan.
        let all = unsafe { items::<RangeTblEntry>(self.0.rtable).iter().map(|entry| (**entry).relid.to_u32()) };
        all.filter(|relation| *relation != 0).collect()
    }

    /// A table may have gained or lost a child since the `earlier` plan was made, which is still running. This one may
    /// only lack partitions, which it has pruned for the values.
    pub fn reads_the_same_as(self, earlier: Plan) -> bool {
        unsafe extern "C-unwind" {
            fn PartitionHasPendingDetach(partition: Oid) -> bool;
        }
        // SAFETY: catalog lookups of a table that the statement has locked. The second is for partitions only.
        let is_attached = |table: Oid| unsafe {
            pg_sys::get_rel_relispartition(table) && !pg_guard_ffi_boundary(|| PartitionHasPendingDetach(table))
        };
        let (own, earlier) = (self.relations(), earlier.relations());
        own.is_subset(&earlier) && earlier.difference(&own).all(|table| is_attached((*table).into()))
    }

    /// Takes the locks on indexes that planning takes, which a cached plan's run lacks. False if one would have to wait.
    pub fn lock_indexes(self) -> bool {
        // SAFETY: the statement has locked the relations of its range table.
        unsafe {
            let entries = items::<RangeTblEntry>(self.0.rtable).iter().map(|entry| &**entry);
            entries
                .filter(|it| it.rtekind == pg_sys::RTEKind::RTE_RELATION && b"rmp".contains(&(it.relkind as u8)))
                .all(|entry| {
                    let table = Relation::locked_already(entry.relid);
                    let indexes = crate::pg::list::take_oids(pg_sys::RelationGetIndexList(table.raw()));
                    indexes.into_iter().all(|index| pg_sys::ConditionalLockRelationOid(index, entry.rellockmode))
                })
        }
    }
}

impl Kept<'_> {
    /// Gives `work` the means of planning the query again, for these values and without workers, since a worker cannot
    /// be stopped quietly. The plans are freed afterwards.
    ///
    /// # Safety
    /// The plan is running with this text and these parameters.
    pub(in crate::pg) unsafe fn with_request<T>(
        &self,
        text: *const c_char,
        parameters: ParamListInfo,
        work: impl FnOnce(&Request) -> T,
    ) -> Option<T> {
        /// The query may be running inside a function that the planner has called.
        struct Restore(super::mode::Marked, bool, bool);
        impl Drop for Restore {
            fn drop(&mut self) {
                STATE.mode.set(self.0);
                STATE.is_steered.set(self.1);
                IS_ACTIVE.set(self.2);
            }
        }
        // Without its id, no other extension counts the planning as one of the statement.
        let mut query = Query { queryId: 0, ..*self.query? };
        let options = self.options & !(FORCED | pg_sys::CURSOR_OPT_PARALLEL_OK as c_int);
        let (original, kept, made) = (Cell::new(null_mut()), Cell::new(&raw mut query), Cell::new(null_mut()));
        let request = Request { original, kept, made, is_transient: Cell::new(false), text, options, parameters };
        follow::pause();
        let _restore = Restore(STATE.mode.take(), STATE.is_steered.replace(false), IS_ACTIVE.replace(false));
        Some(in_scratch_memory(|| work(&request)))
    }
}
