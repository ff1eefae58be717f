//! Names a statement by its rewritten query, leaving out its constants, its parameters and the lengths of its lists.
//!
//! The server's query id does not serve: it is off by default, and up to 17 it differs with the length of an IN list.
//! The walk reads no catalog but for operators' names, and gives each range table entry its [`NodeKey`].

use std::cell::Cell;
use std::ffi::{CStr, c_void};

use pgrx::pg_sys::{self, List, Node, NodeTag, Oid, Query, RTEKind, RangeTblEntry};

use crate::pg::Global;
use crate::pg::nodes::{expression_tree_walker, items, stack_has_room, tag};
use crate::plan::NodeKey;

/// Stands for a constant, a parameter, or a list of those.
const VALUE: u64 = u64::MAX;

#[derive(Clone, Copy)]
pub struct Fingerprint {
    pub hash: u64,
    /// Where some part of it stands in its text. None if all of it comes from the catalogs.
    pub location: Option<usize>,
}

#[derive(Clone, Copy)]
pub(super) enum Kind {
    Function,
    Operator,
    Collation,
    Type,
}

/// How a walk names what a query refers to. The defaults are the server's own numbers.
pub(super) trait Names: Sized {
    const IS_LOCAL: bool = true;

    unsafe fn enter(_: &mut Walk<Self>, _: &Query) {}

    fn leave(&mut self) {}

    #[inline]
    fn table(&mut self, entry: &RangeTblEntry) -> u32 {
        entry.relid.to_u32() << 1 | u32::from(entry.inh)
    }

    /// A place in the range table.
    #[inline]
    unsafe fn place(&self, place: u32) -> u32 {
        place
    }

    #[inline]
    unsafe fn column(walk: &mut Walk<Self>, var: &pg_sys::Var) {
        walk.add_pair(var.varno as u32, var.varlevelsup << 16 | u32::from(var.varattno as u16));
    }

    #[inline]
    fn object(_: Kind, oid: Oid) -> u32 {
        oid.to_u32()
    }

    #[inline]
    unsafe fn kind_of(node: *mut Node) -> u32 {
        // SAFETY: the callers pass a node.
        unsafe { tag(node) as u32 }
    }
}

struct Local;

impl Names for Local {}

/// Its unsafe methods take parts of a rewritten query.
pub(super) struct Walk<N> {
    pub hash: u64,
    pub names: N,
    location: i32,
    reads_relation: bool,
    depth: u32,
    last_key: u32,
    /// From a query level's first OR on: the hashes of its subqueries, each with the key before its first.
    alternatives: Option<Vec<(u64, u32)>>,
}

/// None if the query reads no relation.
///
/// # Safety
/// `query` comes from the rewriter, and is the planner's to change.
#[inline]
pub(in crate::pg) unsafe fn fingerprint(query: *mut Query) -> Option<Fingerprint> {
    let mut walk = Walk::new(Local);
    // SAFETY: the caller's promise.
    unsafe { walk.query(&*query) };
    walk.reads_relation.then_some(Fingerprint { hash: walk.hash, location: walk.location.try_into().ok() })
}

/// Only a trigger's transition table uses this field. The planner copies it to partitions and into the finished plan.
#[inline]
pub(in crate::pg) fn node_key(entry: &RangeTblEntry) -> Option<NodeKey> {
    (entry.rtekind != RTEKind::RTE_NAMEDTUPLESTORE && entry.enrtuples > 0.0).then_some(NodeKey(entry.enrtuples as u32))
}

/// An entry that only some server versions have: a view beside its query, or the result of a grouping.
#[inline]
pub(super) fn is_placeholder(entry: &RangeTblEntry) -> bool {
    entry.rtekind > RTEKind::RTE_RESULT || entry.rtekind == RTEKind::RTE_RELATION && entry.relkind as u8 == b'v'
}

impl<N: Names> Walk<N> {
    #[inline]
    pub fn new(names: N) -> Self {
        Self { hash: 0, names, location: -1, reads_relation: false, depth: 0, last_key: 0, alternatives: None }
    }

    #[inline]
    pub fn add(&mut self, word: impl Into<u64>) {
        self.hash = (self.hash.rotate_left(26) ^ word.into()).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    }

    #[inline]
    pub fn add_pair(&mut self, high: u32, low: u32) {
        self.add(u64::from(high) << 32 | u64::from(low));
    }

    /// The planner takes equal subqueries out of the arms of an OR, and compares their keys too. So they get the same.
    unsafe fn subquery(&mut self, query: &Query) {
        let (outer, first_key, mut alternatives) = (self.hash, self.last_key, self.alternatives.take());
        // SAFETY: the caller's promise.
        unsafe { self.query(query) };
        self.alternatives = None;
        if let Some(known) = alternatives.as_mut().filter(|_| N::IS_LOCAL) {
            if let Some((_, earlier)) = known.iter().find(|(hash, _)| *hash == self.hash) {
                self.last_key = *earlier;
                // SAFETY: as above.
                unsafe { self.query(query) };
                self.last_key = first_key;
            } else {
                known.push((self.hash, first_key));
            }
        }
        self.alternatives = alternatives;
        self.add(outer);
    }

    #[unsafe(link_section = "statkeeper_hot_text")]
    pub unsafe fn query(&mut self, query: &Query) {
        self.hash = 1;
        // SAFETY: the lists hold what their names say.
        unsafe {
            N::enter(self, query);
            self.add_pair(query.commandType, self.names.place(query.resultRelation as u32));
            items::<RangeTblEntry>(query.rtable).iter().for_each(|entry| self.entry(*entry));
            self.list(query.targetList);
            if let Some(from) = query.jointree.as_ref() {
                self.list(from.fromlist);
                self.node(from.quals);
            }
            let clauses: [*mut Node; _] = [
                query.cteList.cast(),
                query.returningList.cast(),
                query.groupClause.cast(),
                query.groupingSets.cast(),
                query.windowClause.cast(),
                query.distinctClause.cast(),
                query.sortClause.cast(),
                query.rowMarks.cast(),
                query.mergeActionList.cast(),
                query.havingQual,
                query.limitOffset,
                query.limitCount,
                query.setOperations,
                query.onConflict.cast(),
                query.withCheckOptions.cast(),
                #[cfg(not(any(feature = "pg15", feature = "pg16")))]
                query.mergeJoinCondition,
            ];
            if clauses.iter().fold(0, |any, clause| any | clause.addr()) != 0 {
                self.clauses(&clauses, query.limitOption);
            }
        }
        self.names.leave();
    }

    #[inline(never)]
    #[unsafe(link_section = "statkeeper_hot_text")]
    unsafe fn clauses(&mut self, clauses: &[*mut Node], limit_option: u32) {
        for (clause, place) in clauses.iter().zip(1u32..).filter(|(clause, _)| !clause.is_null()) {
            self.add_pair(place, limit_option);
            // SAFETY: each is a node or a list of nodes.
            unsafe { self.node(*clause) };
        }
    }

    #[inline]
    unsafe fn entry(&mut self, entry: *mut RangeTblEntry) {
        // SAFETY: each kind has the fields that are read for it.
        unsafe {
            let is_real = !is_placeholder(&*entry);
            if !N::IS_LOCAL && !is_real {
                return;
            }
            if N::IS_LOCAL && is_real && (*entry).rtekind != RTEKind::RTE_NAMEDTUPLESTORE {
                self.last_key += 1;
                (*entry).enrtuples = self.last_key.into();
            }
            let entry = &*entry;
            let table = self.names.table(entry);
            self.add_pair(table, entry.rtekind);
            self.node(entry.securityQuals.cast());
            match entry.rtekind {
                RTEKind::RTE_RELATION => {
                    self.reads_relation = true;
                    self.node(entry.tablesample.cast());
                }
                RTEKind::RTE_SUBQUERY => self.node(entry.subquery.cast()),
                RTEKind::RTE_FUNCTION => {
                    // The planner may put the function's query in its place.
                    self.reads_relation = true;
                    self.list(entry.functions);
                }
                RTEKind::RTE_TABLEFUNC => self.node(entry.tablefunc.cast()),
                RTEKind::RTE_VALUES => items(entry.values_lists).iter().take(1).for_each(|row| self.list(*row)),
                RTEKind::RTE_CTE => self.add(name_hash(CStr::from_ptr(entry.ctename).to_bytes())),
                #[cfg(feature = "pg18")]
                RTEKind::RTE_GROUP => self.list(entry.groupexprs),
                _ => {}
            }
        }
    }

    #[inline]
    unsafe fn list(&mut self, list: *mut List) {
        // SAFETY: the callers pass lists of nodes.
        unsafe { items::<Node>(list).iter().for_each(|item| self.node(*item)) }
    }

    /// The commonest nodes take no call.
    #[inline]
    pub unsafe fn node(&mut self, mut node: *mut Node) {
        // SAFETY: each cast follows the node's tag.
        unsafe {
            if tag(node) == NodeTag::T_TargetEntry {
                let target = &*node.cast::<pg_sys::TargetEntry>();
                let number = if N::IS_LOCAL { target.resno as u32 } else { 0 };
                self.add_pair(target.ressortgroupref, number << 1 | u32::from(target.resjunk));
                node = target.expr.cast();
            }
            match tag(node) {
                NodeTag::T_Invalid => {}
                NodeTag::T_Var => {
                    let var = &*node.cast::<pg_sys::Var>();
                    self.location = self.location.max(var.location);
                    N::column(self, var);
                }
                NodeTag::T_RangeTblRef => {
                    self.add(self.names.place((*node.cast::<pg_sys::RangeTblRef>()).rtindex as u32))
                }
                NodeTag::T_Const => self.add(VALUE),
                _ => self.branch(node),
            }
        }
    }

    /// What lies too deep for the stack is left out. The planner is about to refuse it.
    #[inline(never)]
    #[unsafe(link_section = "statkeeper_hot_text")]
    unsafe fn branch(&mut self, node: *mut Node) {
        self.depth += 1;
        // SAFETY: each cast follows the node's tag.
        unsafe {
            match tag(node) {
                _ if self.depth > 8 && !stack_has_room() => {}
                // `c IN (1)` is parsed as `c = 1`, and the types of a list's constants choose among the operators.
                NodeTag::T_OpExpr => {
                    let call = &*node.cast::<pg_sys::OpExpr>();
                    self.add(operator_name(call.opno));
                    self.list(call.args);
                }
                NodeTag::T_ScalarArrayOpExpr => {
                    let call = &*node.cast::<pg_sys::ScalarArrayOpExpr>();
                    self.add(operator_name(call.opno));
                    self.list(call.args);
                }
                NodeTag::T_BoolExpr => {
                    let boolean = &*node.cast::<pg_sys::BoolExpr>();
                    self.add(boolean.boolop);
                    if boolean.boolop != pg_sys::BoolExprType::AND_EXPR {
                        self.alternatives.get_or_insert_default();
                    }
                    self.operands(boolean, 8);
                    self.add(VALUE - 1);
                }
                NodeTag::T_RelabelType => self.node((*node.cast::<pg_sys::RelabelType>()).arg.cast()),
                _ => self.uncommon(node),
            }
        }
        self.depth -= 1;
    }

    /// A view's or a policy's `(a AND b) AND c` comes back from a dump as `a AND b AND c`, so they count alike.
    #[inline]
    unsafe fn operands(&mut self, boolean: &pg_sys::BoolExpr, levels: u8) {
        let may_flatten = !N::IS_LOCAL && levels > 0 && boolean.boolop != pg_sys::BoolExprType::NOT_EXPR;
        // SAFETY: the cast follows the node's tag.
        unsafe {
            for &operand in items::<Node>(boolean.args) {
                match (may_flatten && tag(operand) == NodeTag::T_BoolExpr).then(|| &*operand.cast::<pg_sys::BoolExpr>())
                {
                    Some(inner) if inner.boolop == boolean.boolop => self.operands(inner, levels - 1),
                    _ => self.node(operand),
                }
            }
        }
    }

    #[inline(never)]
    #[unsafe(link_section = "statkeeper_hot_text")]
    unsafe fn uncommon(&mut self, node: *mut Node) {
        unsafe extern "C-unwind" fn visit<N: Names>(node: *mut Node, walk: *mut c_void) -> bool {
            // SAFETY: the context is the walk below.
            unsafe { (*walk.cast::<Walk<N>>()).node(node) };
            false
        }
        macro_rules! field {
            ($kind:ident . $field:ident) => {
                (*node.cast::<pg_sys::$kind>()).$field
            };
        }

        // SAFETY: each cast follows the node's tag. The server's walker gets only nodes that it knows, and stack.
        unsafe {
            let detail = match tag(node) {
                _ if is_value(node, 4) => return self.add(VALUE),
                NodeTag::T_List => return self.list(node.cast()),
                NodeTag::T_Query => return self.subquery(&*node.cast()),
                NodeTag::T_FuncExpr => N::object(Kind::Function, field!(FuncExpr.funcid)),
                NodeTag::T_Aggref => {
                    self.location = self.location.max(field!(Aggref.location));
                    N::object(Kind::Function, field!(Aggref.aggfnoid))
                }
                NodeTag::T_WindowFunc => {
                    N::object(Kind::Function, field!(WindowFunc.winfnoid)) ^ field!(WindowFunc.winref) << 24
                }
                NodeTag::T_WindowClause => field!(WindowClause.frameOptions) as u32,
                NodeTag::T_SortGroupClause => {
                    self.add(N::object(Kind::Operator, field!(SortGroupClause.sortop)));
                    field!(SortGroupClause.tleSortGroupRef) << 1 | u32::from(field!(SortGroupClause.nulls_first))
                }
                NodeTag::T_JoinExpr => field!(JoinExpr.jointype),
                NodeTag::T_SubLink => field!(SubLink.subLinkType),
                NodeTag::T_NullTest => field!(NullTest.nulltesttype),
                NodeTag::T_BooleanTest => field!(BooleanTest.booltesttype),
                NodeTag::T_MinMaxExpr => field!(MinMaxExpr.op),
                NodeTag::T_SQLValueFunction => field!(SQLValueFunction.op),
                NodeTag::T_FieldSelect => field!(FieldSelect.fieldnum) as u32,
                NodeTag::T_CoerceViaIO => N::object(Kind::Type, field!(CoerceViaIO.resulttype)),
                NodeTag::T_CollateExpr => N::object(Kind::Collation, field!(CollateExpr.collOid)),
                // The server's walker would also count every column of the table, even the dropped ones.
                NodeTag::T_OnConflictExpr => {
                    let own = &*node.cast::<pg_sys::OnConflictExpr>();
                    let parts =
                        [own.arbiterElems.cast(), own.arbiterWhere, own.onConflictSet.cast(), own.onConflictWhere];
                    return self.clauses(&parts, own.action);
                }
                NodeTag::T_MergeAction => field!(MergeAction.commandType),
                NodeTag::T_CommonTableExpr => field!(CommonTableExpr.ctematerialized),
                NodeTag::T_SetOperationStmt => {
                    field!(SetOperationStmt.op) << 1 | u32::from(field!(SetOperationStmt.all))
                }
                // The server's walker does not know the next three.
                NodeTag::T_RowMarkClause => {
                    let lock = field!(RowMarkClause.strength) << 8 | field!(RowMarkClause.waitPolicy);
                    return self.add_pair(self.names.place(field!(RowMarkClause.rti)), lock);
                }
                NodeTag::T_GroupingSet => {
                    self.add(field!(GroupingSet.kind));
                    return self.node(field!(GroupingSet.content).cast());
                }
                NodeTag::T_IntList => {
                    return crate::pg::list::cells(node.cast()).iter().for_each(|cell| self.add(cell.int_value as u32));
                }
                _ => 0,
            };
            self.add_pair(N::kind_of(node), detail);
            if stack_has_room() {
                expression_tree_walker(node, visit::<N>, std::ptr::from_mut(self).cast());
            }
        }
    }
}

/// Whether it is a constant or a client's parameter, a cast of one, or an array of those.
unsafe fn is_value(node: *mut Node, levels: u8) -> bool {
    // SAFETY: the callers pass an expression, and each cast follows its tag.
    unsafe {
        let is = |inner: *mut pg_sys::Expr| levels > 0 && is_value(inner.cast(), levels - 1);
        match tag(node) {
            NodeTag::T_Const => true,
            NodeTag::T_Param => (*node.cast::<pg_sys::Param>()).paramkind == pg_sys::ParamKind::PARAM_EXTERN,
            NodeTag::T_RelabelType => is((*node.cast::<pg_sys::RelabelType>()).arg),
            NodeTag::T_CoerceViaIO => is((*node.cast::<pg_sys::CoerceViaIO>()).arg),
            NodeTag::T_ArrayCoerceExpr => is((*node.cast::<pg_sys::ArrayCoerceExpr>()).arg),
            NodeTag::T_ArrayExpr => items((*node.cast::<pg_sys::ArrayExpr>()).elements).iter().all(|it| is(*it)),
            NodeTag::T_FuncExpr => {
                use pg_sys::CoercionForm::{COERCE_EXPLICIT_CAST, COERCE_IMPLICIT_CAST};
                let call = &*node.cast::<pg_sys::FuncExpr>();
                matches!(call.funcformat, COERCE_EXPLICIT_CAST | COERCE_IMPLICIT_CAST)
                    && items(call.args).iter().all(|it| is(*it))
            }
            _ => false,
        }
    }
}

pub(super) fn name_hash(name: &[u8]) -> u32 {
    name.iter().fold(1, |hash: u32, byte| hash.wrapping_mul(131).wrapping_add((*byte).into()))
}

/// A hash of it. An operator cannot be renamed, so that is remembered.
#[inline]
fn operator_name(operator: Oid) -> u32 {
    static KNOWN: Global<[Cell<(Oid, u32)>; 128]> = Global::new([const { Cell::new((Oid::INVALID, 0)) }; _]);
    #[cold]
    fn look_up(operator: Oid) -> u32 {
        // SAFETY: a catalog lookup, whose result is NULL or a string of ours.
        unsafe { crate::pg::text::take(pg_sys::get_opname(operator)) }.map_or(0, |name| name_hash(name.as_bytes()))
    }

    let slot = &KNOWN[operator.to_u32() as usize % KNOWN.len()];
    if slot.get().0 != operator {
        slot.set((operator, look_up(operator)));
    }
    slot.get().1
}
