//! A scan's condition, in a form that can be handed to the worker. Nothing in it is evaluated here.

use std::collections::BTreeSet;
use std::ffi::c_void;

use pgrx::pg_sys::{self, BoolTestType, Node, NodeTag, Oid, ParamKind, PlanState};
use serde::{Deserialize, Serialize};

use super::indexed::{Expression, Indexed, predicate};
use super::operand::Operand;
use super::operation::{Operation, Quantifier};
use crate::pg::nodes::{expression_tree_walker, items, nth, stack_has_room, tag, unlabeled};
use crate::pg::planner::Plan;
use crate::stats::condition::{Comparison, Condition, Test};

/// ANDs and ORs that are nested deeper are not taken apart.
const DEEPEST: u8 = 6;

/// A test of one column, as a backend found it.
#[derive(Serialize, Deserialize)]
pub enum Clause {
    Plain(Test),
    Operation(Operation),
}

/// A scan whose query is running.
pub struct Scan {
    node: *mut PlanState,
    rescanned: bool,
}

impl Scan {
    /// # Safety
    /// `node` is a scan of a table, and the result is dropped before the query's run ends.
    pub(super) unsafe fn new(node: *mut PlanState, rescanned: bool) -> Self {
        Self { node, rescanned }
    }

    pub fn table(&self) -> Oid {
        // SAFETY: the scan has its table open.
        unsafe { (*(*self.node.cast::<pg_sys::ScanState>()).ss_currentRelation).rd_id }
    }

    /// Of its whole statement.
    pub fn plan(&self) -> Plan<'_> {
        // SAFETY: a running query has its plan.
        Plan(unsafe { &*(*(*self.node).state).es_plannedstmt })
    }

    /// The same for scans of one shape with equal estimates, and seldom for others.
    pub fn cost(&self) -> f64 {
        // SAFETY: a running node has its plan.
        unsafe { (*(*self.node).plan).total_cost }
    }

    /// The condition, the index expressions in it, and whether the plan was made without the values of its parameters.
    /// None if the scan ran with keys from other rows of the query, so that its estimate is only an average.
    pub fn condition(&self) -> Option<(Condition<Clause>, Vec<Expression>, bool)> {
        // SAFETY: the tag is checked before each cast. A running scan has its index open, and a snapshot.
        unsafe {
            let plan = (*self.node).plan;
            let mut index_columns = std::ptr::null_mut();
            // The planner leaves out whatever a partial index implies.
            let (keys, implied) = match tag(plan) {
                NodeTag::T_IndexScan => {
                    let index = (*self.node.cast::<pg_sys::IndexScanState>()).iss_RelationDesc;
                    ((*plan.cast::<pg_sys::IndexScan>()).indexqualorig, predicate(index))
                }
                NodeTag::T_IndexOnlyScan => {
                    let index = (*self.node.cast::<pg_sys::IndexOnlyScanState>()).ioss_RelationDesc;
                    index_columns = (*plan.cast::<pg_sys::IndexOnlyScan>()).indextlist;
                    ((*plan.cast::<pg_sys::IndexOnlyScan>()).indexqual, predicate(index))
                }
                NodeTag::T_BitmapHeapScan => {
                    ((*plan.cast::<pg_sys::BitmapHeapScan>()).bitmapqualorig, std::ptr::null_mut())
                }
                NodeTag::T_TidRangeScan => ((*plan.cast::<pg_sys::TidRangeScan>()).tidrangequals, std::ptr::null_mut()),
                _ => (std::ptr::null_mut(), std::ptr::null_mut()),
            };
            let indexed = Indexed::of(self.table(), (*plan.cast::<pg_sys::Scan>()).scanrelid);
            let reader = Reader { index_columns, indexed, parameters: (*(*self.node).state).es_param_list_info };
            let quals = || [keys, implied, (*plan).qual].into_iter().flat_map(|list| items::<Node>(list)).copied();
            let inputs = reader.inputs(quals());
            if self.rescanned && inputs.from_query {
                return None;
            }
            let condition = Condition::All(quals().map(|qual| reader.condition(qual, DEEPEST)).collect());
            let expressions = reader.expressions(&condition.columns());
            Some((condition, expressions, inputs.from_client))
        }
    }
}

/// Its unsafe methods take expressions of the scan's plan.
struct Reader {
    /// What the columns of an index-only scan stand for.
    index_columns: *mut pg_sys::List,
    indexed: Indexed,
    parameters: pg_sys::ParamListInfo,
}

struct Inputs<'a> {
    reader: &'a Reader,
    columns: BTreeSet<i16>,
    from_query: bool,
    from_client: bool,
}

impl Reader {
    unsafe fn condition(&self, node: *mut Node, depth: u8) -> Condition<Clause> {
        // SAFETY: the caller's promise.
        unsafe {
            let opaque = || Condition::Opaque(self.inputs([node]).columns.into_iter().collect());
            self.understood(node, depth).unwrap_or_else(opaque)
        }
    }

    unsafe fn understood(&self, node: *mut Node, depth: u8) -> Option<Condition<Clause>> {
        let test = |column, test| Condition::Test(column, Clause::Plain(test));
        let is = |column, value: bool| test(column, Test::Compare(Comparison::Equal, value.to_string()));
        let or_null = |column, value| Condition::Any(vec![is(column, value), test(column, Test::Null)]);
        // SAFETY: the tag is checked before each cast.
        unsafe {
            Some(match tag(node) {
                NodeTag::T_BoolExpr => {
                    let (boolean, depth) = (&*node.cast::<pg_sys::BoolExpr>(), depth.checked_sub(1)?);
                    let parts = items(boolean.args).iter().map(|&part| self.condition(part, depth));
                    match boolean.boolop {
                        pg_sys::BoolExprType::AND_EXPR => Condition::All(parts.collect()),
                        pg_sys::BoolExprType::OR_EXPR => Condition::Any(parts.collect()),
                        _ => is(self.column(*items(boolean.args).first()?)?, false),
                    }
                }
                NodeTag::T_NullTest => {
                    let null = node.cast::<pg_sys::NullTest>().as_ref().filter(|null| !null.argisrow)?;
                    let is_null = null.nulltesttype == pg_sys::NullTestType::IS_NULL;
                    test(self.column(null.arg.cast())?, if is_null { Test::Null } else { Test::NotNull })
                }
                NodeTag::T_BooleanTest => {
                    let truth = &*node.cast::<pg_sys::BooleanTest>();
                    let column = self.column(truth.arg.cast())?;
                    match truth.booltesttype {
                        BoolTestType::IS_TRUE => is(column, true),
                        BoolTestType::IS_FALSE => is(column, false),
                        BoolTestType::IS_NOT_TRUE => or_null(column, false),
                        BoolTestType::IS_NOT_FALSE => or_null(column, true),
                        BoolTestType::IS_UNKNOWN => test(column, Test::Null),
                        _ => test(column, Test::NotNull),
                    }
                }
                NodeTag::T_OpExpr => {
                    let call = &*node.cast::<pg_sys::OpExpr>();
                    self.operation(call.opno, call.args, Quantifier::One)?
                }
                NodeTag::T_FuncExpr if (*node.cast::<pg_sys::FuncExpr>()).funcid.to_u32() == pg_sys::F_STARTS_WITH => {
                    self.operation(Operation::STARTS_WITH, (*node.cast::<pg_sys::FuncExpr>()).args, Quantifier::One)?
                }
                NodeTag::T_ScalarArrayOpExpr => {
                    let call = &*node.cast::<pg_sys::ScalarArrayOpExpr>();
                    self.operation(call.opno, call.args, if call.useOr { Quantifier::Any } else { Quantifier::All })?
                }
                _ => is(self.column(node)?, true),
            })
        }
    }

    unsafe fn operation(&self, operator: Oid, args: *mut pg_sys::List, of: Quantifier) -> Option<Condition<Clause>> {
        // SAFETY: the arguments are expressions, and looking for a commutator is a catalog lookup.
        unsafe {
            let &[left, right] = items::<Node>(args) else { return None };
            let (column, operator, operand) = match self.column(left) {
                Some(column) => (column, operator, right),
                None if of == Quantifier::One => (self.column(right)?, pg_sys::get_commutator(operator), left),
                None => return None,
            };
            let operand = Operand::capture(operand, self.parameters)?;
            Some(Condition::Test(column, Clause::Operation(Operation::new(operator, of, operand))))
        }
    }

    /// The number of the table's column or index expression, if the expression is nothing else.
    unsafe fn column(&self, node: *mut Node) -> Option<i16> {
        // SAFETY: the tag is checked before the cast.
        unsafe {
            let node = unlabeled(self.resolved(unlabeled(node)));
            match tag(node) {
                NodeTag::T_Var => Some((*node.cast::<pg_sys::Var>()).varattno).filter(|&number| number > 0),
                _ => self.indexed.number_of(node),
            }
        }
    }

    fn expressions(&self, numbers: &BTreeSet<i16>) -> Vec<Expression> {
        // SAFETY: they are expressions on the scan's table.
        let describe = |&(number, node): &(i16, *mut Node)| unsafe {
            let (sql_type, collation) = (pg_sys::exprType(node).to_u32(), pg_sys::exprCollation(node).to_u32());
            Some(Expression { number, sql_type, collation, column: *self.inputs([node]).columns.first()? })
        };
        self.indexed.all().iter().filter(|(number, _)| numbers.contains(number)).filter_map(describe).collect()
    }

    /// The table's expression for a column of an index, and any other expression as it is.
    unsafe fn resolved(&self, node: *mut Node) -> *mut Node {
        // SAFETY: the tag is checked before the cast, and the index's columns are a target list.
        unsafe {
            let var = node.cast::<pg_sys::Var>();
            if tag(node) != NodeTag::T_Var || (*var).varno != pg_sys::INDEX_VAR {
                return node;
            }
            let column = nth::<pg_sys::TargetEntry>(self.index_columns, (*var).varattno.into());
            column.map_or(std::ptr::null_mut(), |column| column.expr.cast())
        }
    }

    unsafe fn inputs(&self, nodes: impl IntoIterator<Item = *mut Node>) -> Inputs<'_> {
        unsafe extern "C-unwind" fn visit(node: *mut Node, context: *mut c_void) -> bool {
            // SAFETY: the context is the one below, the tag is checked before each cast, and the stack has room.
            unsafe {
                let inputs = &mut *context.cast::<Inputs>();
                let node = inputs.reader.resolved(node);
                match tag(node) {
                    NodeTag::T_Var => inputs.columns.extend(inputs.reader.column(node)),
                    NodeTag::T_Param => match (*node.cast::<pg_sys::Param>()).paramkind {
                        ParamKind::PARAM_EXTERN => inputs.from_client = true,
                        _ => inputs.from_query = true,
                    },
                    NodeTag::T_SubPlan if !(*node.cast::<pg_sys::SubPlan>()).useHashTable => inputs.from_query = true,
                    _ => {}
                }
                stack_has_room() && expression_tree_walker(node, visit, context)
            }
        }

        let mut inputs = Inputs { reader: self, columns: BTreeSet::new(), from_query: false, from_client: false };
        for node in nodes {
            // SAFETY: the caller's promise.
            unsafe { visit(node, (&raw mut inputs).cast()) };
        }
        inputs
    }
}
