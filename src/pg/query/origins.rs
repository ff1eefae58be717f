//! From a column of any range table entry back to the tables' columns that it is made of.

use std::ffi::{CStr, c_int};

use pgrx::pg_sys::{self, CmdType, List, Node, RTEKind, RangeTblEntry};

use super::{Clause, ColumnUse, QueryLevel, Walk};
use crate::pg::nodes::{items, nth, stack_has_room};

impl Walk<'_> {
    #[inline]
    pub(super) unsafe fn column(&mut self, level: &QueryLevel, var: &pg_sys::Var, clause: Clause) {
        // System columns and whole rows have no statistics.
        let Some(level) = level.up(var.varlevelsup).filter(|_| var.varattno > 0) else { return };
        // SAFETY: a range table holds RangeTblEntries.
        let Some(entry) = (unsafe { nth::<RangeTblEntry>(level.query.rtable, var.varno) }) else { return };
        if entry.rtekind != RTEKind::RTE_RELATION {
            // SAFETY: the entry is of this level.
            unsafe { self.derived(level, entry, var.varattno, clause) }
        } else if is_user_table(entry) {
            self.recorder.note(ColumnUse {
                table: entry.relid,
                attnum: var.varattno,
                clause,
                with_children: entry.inh,
            });
        }
    }

    #[inline(never)]
    unsafe fn derived(&mut self, level: &QueryLevel, entry: &RangeTblEntry, column: i16, clause: Clause) {
        if !stack_has_room() {
            return;
        }
        // SAFETY: each field is read only for the kind of entry that sets it.
        unsafe {
            let mut cell = |row: *mut List| {
                if let Some(&cell) = items::<Node>(row).get(column as usize - 1) {
                    self.expression(level, cell, Some(clause));
                }
            };
            match entry.rtekind {
                RTEKind::RTE_JOIN => cell(entry.joinaliasvars),
                #[cfg(feature = "pg18")]
                RTEKind::RTE_GROUP => cell(entry.groupexprs),
                RTEKind::RTE_VALUES if level.outer.is_some() => {
                    items(entry.values_lists).iter().copied().for_each(cell)
                }
                RTEKind::RTE_SUBQUERY => self.nested_output(level, entry.subquery, column, clause),
                RTEKind::RTE_CTE => self.cte_output(level, entry, column, clause),

                _ => {}
            }
        }
    }

    unsafe fn cte_output(&mut self, level: &QueryLevel, entry: &RangeTblEntry, column: i16, clause: Clause) {
        let Some(owner) = level.up(entry.ctelevelsup) else { return };
        // SAFETY: a CTE and a reference to one both have a name, and an analyzed CTE's body is a Query.
        unsafe {
            let mut ctes = items::<pg_sys::CommonTableExpr>(owner.query.cteList).iter();
            if let Some(&cte) = ctes.find(|&&cte| CStr::from_ptr((*cte).ctename) == CStr::from_ptr(entry.ctename)) {
                self.nested_output(owner, (*cte).ctequery.cast(), column, clause);
            }
        }
    }

    pub(super) unsafe fn nested_output(
        &mut self,
        level: &QueryLevel,
        query: *const pg_sys::Query,
        column: i16,
        clause: Clause,
    ) {
        // SAFETY: the callers take `query` from this level's range table, CTEs or sublinks.
        unsafe {
            if let Some(inner) = level.nested(query)
                && self.first_visit(query, Some((column, clause)))
            {
                self.output(&inner, column, clause);
            }
        }
    }

    /// Follows one of the query's output columns.
    pub(super) unsafe fn output(&mut self, level: &QueryLevel, column: i16, clause: Clause) {
        let query = level.query;
        // SAFETY: the target list of a SELECT and a RETURNING list hold TargetEntries, numbered from 1.
        unsafe {
            if !query.setOperations.is_null() {
                return self.branches(level, query.setOperations, column, clause);
            }
            let outputs = if query.commandType == CmdType::CMD_SELECT { query.targetList } else { query.returningList };
            if let Some(target) = nth::<pg_sys::TargetEntry>(outputs, c_int::from(column)) {
                self.expression(level, target.expr.cast(), Some(clause));
            }
        }
    }
}

/// Leaves out the system's catalogs, and the views and `EXCLUDED` rows that stay in a range table.
fn is_user_table(entry: &RangeTblEntry) -> bool {
    use pg_sys::{RELKIND_FOREIGN_TABLE, RELKIND_MATVIEW, RELKIND_PARTITIONED_TABLE, RELKIND_RELATION};
    entry.relid.to_u32() >= pg_sys::FirstNormalObjectId
        && matches!(
            entry.relkind as u8,
            RELKIND_RELATION | RELKIND_PARTITIONED_TABLE | RELKIND_MATVIEW | RELKIND_FOREIGN_TABLE
        )
}
