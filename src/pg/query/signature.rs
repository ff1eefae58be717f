//! Names a statement in a way that survives a dump and a new server version, which its fingerprint does not.
//!
//! The fingerprint's walk is repeated with other names: tables and columns are numbered as they come, and functions,
//! types and kinds of node go by their names. Entries that only some versions have in a range table are passed over.

use pgrx::pg_sys::{self, Node, NodeTag, Oid, Query, RTEKind, RangeTblEntry};

use super::fingerprint::{Kind, Names, Walk, is_placeholder, name_hash};
use crate::pg::nodes::{items, nth};
use crate::pg::text;
use crate::plan::Signature;

#[derive(Default)]
struct Portable {
    /// The query that is being walked comes last, after those around it.
    levels: Vec<*const Query>,
    columns: Vec<(u32, i16)>,
    numbers: std::collections::HashMap<(u32, i16), u32>,
}

/// # Safety
/// `query` comes from the rewriter.
pub(in crate::pg) unsafe fn signature(query: *mut Query) -> Signature {
    let mut walk = Walk::new(Portable::default());
    // SAFETY: the caller's promise.
    unsafe { walk.query(&*query) };
    Signature { structure: walk.hash as i64, columns: walk.names.columns }
}

impl Portable {
    fn number(&mut self, table: Oid, column: i16) -> u32 {
        *self.numbers.entry((table.to_u32(), column)).or_insert_with(|| {
            self.columns.push((table.to_u32(), column));
            self.columns.len() as u32
        })
    }

    unsafe fn place_in(query: *const Query, place: u32) -> u32 {
        // SAFETY: the callers pass a query that is being walked.
        let entries = unsafe { items::<RangeTblEntry>((*query).rtable).iter().map(|entry| &**entry) };
        entries.take(place as usize).filter(|entry| !is_placeholder(entry)).count() as u32
    }
}

impl Names for Portable {
    const IS_LOCAL: bool = false;

    unsafe fn enter(walk: &mut Walk<Self>, query: &Query) {
        walk.names.levels.push(query);
        // SAFETY: the list holds targets. Those of a statement that writes are numbered as the table's columns are.
        unsafe {
            let Some(table) = nth::<RangeTblEntry>(query.rtable, query.resultRelation) else { return };
            for target in items::<pg_sys::TargetEntry>(query.targetList).iter().filter(|it| !(***it).resjunk) {
                let number = walk.names.number(table.relid, (**target).resno);
                walk.add(number);
            }
        }
    }

    fn leave(&mut self) {
        self.levels.pop();
    }

    fn table(&mut self, entry: &RangeTblEntry) -> u32 {
        if entry.rtekind == RTEKind::RTE_RELATION { self.number(entry.relid, 0) << 1 | u32::from(entry.inh) } else { 0 }
    }

    unsafe fn place(&self, place: u32) -> u32 {
        // SAFETY: the levels are being walked.
        self.levels.last().map_or(0, |query| unsafe { Self::place_in(*query, place) })
    }

    unsafe fn column(walk: &mut Walk<Self>, var: &pg_sys::Var) {
        let Some(depth) = walk.names.levels.len().checked_sub(1 + var.varlevelsup as usize) else { return };
        let query = walk.names.levels[depth];
        // SAFETY: the level is being walked, and its lists hold what their names say.
        unsafe {
            let Some(entry) = nth::<RangeTblEntry>((*query).rtable, var.varno) else { return };
            // Before 18 a grouped expression stands where it is used.
            #[cfg(feature = "pg18")]
            if entry.rtekind == RTEKind::RTE_GROUP {
                let inner = walk.names.levels.split_off(depth + 1);
                if let Some(grouped) = nth::<Node>(entry.groupexprs, var.varattno.into()) {
                    walk.node(std::ptr::from_ref(grouped).cast_mut());
                }
                return walk.names.levels.extend(inner);
            }
            let is_of_table = entry.rtekind == RTEKind::RTE_RELATION && var.varattno > 0;
            let column = if is_of_table { walk.names.number(entry.relid, var.varattno) } else { var.varattno as u32 };
            walk.add_pair((depth as u32) << 16 | Self::place_in(query, var.varno as u32), column);
        }
    }

    fn object(kind: Kind, oid: Oid) -> u32 {
        // SAFETY: catalog lookups, whose results are NULL or strings of ours.
        let name = unsafe {
            text::take(match kind {
                Kind::Function => pg_sys::get_func_name(oid),
                Kind::Operator => pg_sys::get_opname(oid),
                Kind::Collation => pg_sys::get_collation_name(oid),
                // Its name would depend on the search path.
                Kind::Type => return u32::from(pg_sys::get_typtype(oid) as u8),
            })
        };
        name.map_or(0, |name| name_hash(name.as_bytes()))
    }

    unsafe fn kind_of(node: *mut Node) -> u32 {
        // SAFETY: the callers pass a node.
        let tag: NodeTag = unsafe { (*node).type_ };
        name_hash(format!("{tag:?}").as_bytes())
    }
}
