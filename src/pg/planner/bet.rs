//! The parts of a plan that are cheap only if they find their rows early.

use pgrx::pg_sys::{self, NodeTag, Oid};

use super::plan::{cast, children, descend, index_of};
use super::{Plan, Request};
use crate::pg::nodes::{items, nth, tag};

/// What lies beneath a LIMIT, `min`, `max` or an EXISTS that is worked out once.
#[derive(Clone, Copy)]
pub struct Bet<'a> {
    pub(super) plan: Plan<'a>,
    pub(super) top: &'a pg_sys::Plan,
    /// The rows after which it stops, those of an OFFSET among them.
    pub wanted: u64,
}

/// A way of reading a table.
#[derive(Clone, Copy, PartialEq)]
pub struct Walk {
    pub table: Oid,
    pub(super) bitmap: bool,
    pub(super) index: Option<Oid>,
}

impl Request {
    /// A quick test before the planning: false if its plan can have no bet.
    pub fn may_bet(&self) -> bool {
        let query = self.query();
        // SAFETY: the query is a rewritten one.
        let entries = || unsafe { items::<pg_sys::RangeTblEntry>(query.rtable).iter().map(|entry| &**entry) };
        !query.limitCount.is_null()
            || query.hasSubLinks
            || query.hasAggs && query.groupClause.is_null()
            || !query.cteList.is_null()
            || entries().any(|entry| !entry.subquery.is_null())
    }
}

/// None unless it is a constant. NULL counts as `otherwise`.
unsafe fn number(expression: *mut pg_sys::Node, otherwise: Option<u64>) -> Option<u64> {
    // SAFETY: the tag is checked before the cast, and the parser has made the value a bigint.
    unsafe {
        match tag(expression) {
            NodeTag::T_Invalid => otherwise,
            NodeTag::T_Const => match &*expression.cast::<pg_sys::Const>() {
                value if value.constisnull => otherwise,
                value => u64::try_from(value.constvalue.value() as i64).ok(),
            },
            _ => None,
        }
    }
}

impl<'a> Plan<'a> {
    fn walk_of(self, node: &pg_sys::Plan) -> Option<Walk> {
        let bitmap = node.type_ == NodeTag::T_BitmapHeapScan;
        self.table_of(node).map(|table| Walk { table, bitmap, index: index_of(node) })
    }

    /// Those that can pass over rows.
    pub fn bets(self) -> Vec<Bet<'a>> {
        let mut bets = Vec::new();
        // SAFETY: the tag is checked before the cast, and the lists are of what their names say.
        unsafe {
            for node in self.nodes() {
                if node.type_ == NodeTag::T_Limit {
                    let limit = cast::<pg_sys::Limit>(node);
                    let parts = number(limit.limitCount, None).zip(number(limit.limitOffset, Some(0)));
                    let wanted = parts.filter(|(count, _)| *count > 0).map(|(count, offset)| count + offset);
                    bets.extend(wanted.map(|wanted| Bet::new(self, &*node.lefttree, wanted)));
                }
                for once in items::<pg_sys::SubPlan>(node.initPlan).iter().map(|once| &**once) {
                    let exists = once.subLinkType == pg_sys::SubLinkType::EXISTS_SUBLINK;
                    bets.extend(
                        nth(self.0.subplans, once.plan_id).filter(|_| exists).map(|top| Bet::new(self, top, 1)),
                    );
                }
            }
        }
        bets.retain(Bet::passes_over_rows);
        bets
    }
}

impl<'a> Bet<'a> {
    /// Leaves out the locking of rows, and the working out of what is returned.
    fn new(plan: Plan<'a>, mut top: &'a pg_sys::Plan, wanted: u64) -> Self {
        // SAFETY: the tag is checked before the cast, and a child is NULL or a node.
        unsafe {
            while let Some(child) = top.lefttree.as_ref()
                && (top.type_ == NodeTag::T_LockRows
                    || top.type_ == NodeTag::T_Result && cast::<pg_sys::Result>(top).resconstantqual.is_null())
            {
                top = child;
            }
        }
        Self { plan, top, wanted }
    }

    pub(super) fn nodes(&self) -> impl Iterator<Item = &'a pg_sys::Plan> {
        descend(vec![std::ptr::from_ref(self.top).cast_mut()])
    }

    fn passes_over_rows(&self) -> bool {
        self.nodes().any(|node| !node.qual.is_null() || !node.righttree.is_null())
    }

    pub fn estimated_rows(&self) -> f64 {
        self.top.plan_rows
    }

    pub fn startup_cost(&self) -> f64 {
        self.top.startup_cost
    }

    /// If it has to go to its end.
    pub fn whole_cost(&self) -> f64 {
        self.top.total_cost
    }

    pub fn tables(&self) -> impl Iterator<Item = Oid> {
        self.nodes().filter_map(|node| self.plan.table_of(node))
    }

    /// The scans whose order decides how soon it finds its rows.
    pub fn walks(&self) -> Vec<Walk> {
        let (mut walks, mut pending) = (Vec::new(), vec![self.top]);
        while let Some(node) = pending.pop() {
            walks.extend(self.plan.walk_of(node));
            let leading = match node.type_ {
                NodeTag::T_NestLoop | NodeTag::T_HashJoin => 1,
                NodeTag::T_Sort | NodeTag::T_Agg => 0,
                _ => usize::MAX,
            };
            // SAFETY: they are nodes of the same plan.
            pending.extend(children(node).take(leading).map(|child| unsafe { &*child }));
        }
        walks
    }
}
