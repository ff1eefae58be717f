//! The hooks that hand the planner a row in place of the one in `pg_statistic`.
//!
//! Whoever supplies the row also says whether functions that could leak may see its values.

use std::cell::Cell;
use std::ptr::null_mut;

use pgrx::pg_sys::{self, Oid, PlannerInfo, RangeTblEntry, VariableStatData};

use super::paths::has_rows_elsewhere;
use super::rights::ALL_ROWS_SELECTABLE;
use super::{Callbacks, Planned};
use crate::pg::error::guard;
use crate::pg::statistic::{Key, Tuple};
use crate::pg::{Global, Relation, nodes, security};

crate::pg::hot! {
    static NEXT_FOR_TABLE: Global<Cell<pg_sys::get_relation_stats_hook_type>> = Global::new(Cell::new(None));
    static NEXT_FOR_INDEX: Global<Cell<pg_sys::get_index_stats_hook_type>> = Global::new(Cell::new(None));
    static KEPT_COUNT: Global<Cell<usize>> = Global::new(Cell::new(0));
}

/// The first few rows that were handed out since the planner last met a table. It asks for each several times.
static KEPT: Global<[Cell<Option<Kept>>; 8]> = Global::new([const { Cell::new(None) }; _]);

#[derive(Clone, Copy)]
struct Kept {
    key: (*mut PlannerInfo, *mut RangeTblEntry, i16),
    /// In the memory of that planner.
    row: pg_sys::HeapTuple,
    acl_ok: bool,
}

/// Makes room for the next planner's.
#[inline]
pub(super) fn forget_rows() {
    KEPT_COUNT.set(0);
}

unsafe extern "C-unwind" fn keep(_: pg_sys::HeapTuple) {}

unsafe extern "C-unwind" fn memory_freed(_: *mut std::ffi::c_void) {
    forget_rows();
}

unsafe extern "C-unwind" {
    /// Bare, for the planner to call.
    fn heap_freetuple(tuple: pg_sys::HeapTuple);
    /// It cannot fail.
    fn MemoryContextRegisterResetCallback(context: pg_sys::MemoryContext, callback: *mut pg_sys::MemoryContextCallback);
}

/// A table whose statistics the planner asks for.
pub struct Asked {
    pub oid: Oid,
    root: *mut PlannerInfo,
    entry: *mut RangeTblEntry,
}

impl Asked {
    /// Takes no lock, since the statement has one.
    pub fn table(&self) -> Relation {
        Relation::locked_already(self.oid)
    }

    /// None for a parent, and if the planner has not sized the table.
    pub fn planned(&self) -> Option<Planned> {
        // SAFETY: the planner's arrays have that many places.
        unsafe {
            let root = self.root.as_ref()?;
            let entries = std::slice::from_raw_parts(root.simple_rte_array, root.simple_rel_array_size as usize);
            let rel = *root.simple_rel_array.add(entries.iter().position(|entry| *entry == self.entry)?);
            let planned = Planned { oid: self.oid, inherited: false, root: self.root, rel };
            (!rel.is_null() && !(*self.entry).inh).then_some(planned)
        }
    }

    /// The tables that the query reads for this parent, as far as the planner has pruned them. All are locked.
    /// There are none if their pages hold the smaller part of their rows.
    pub fn surviving_children(&self) -> Vec<Relation> {
        // SAFETY: the planner's arrays have that many places. A child comes after its parent in the list of links.
        unsafe {
            let root = &*self.root;
            let entries = std::slice::from_raw_parts(root.simple_rte_array, root.simple_rel_array_size as usize);
            let mut parents = Vec::from_iter(entries.iter().position(|entry| *entry == self.entry));
            let (mut children, mut in_pages, mut elsewhere) = (Vec::new(), 0.0, 0.0);
            for link in nodes::items::<pg_sys::AppendRelInfo>(root.append_rel_list).iter().map(|link| &**link) {
                let (child, rel) = (link.child_relid as usize, *root.simple_rel_array.add(link.child_relid as usize));
                if !parents.contains(&(link.parent_relid as usize)) || rel.is_null() || pg_sys::is_dummy_rel(rel) {
                    continue;
                }
                match (*entries[child]).inh {
                    true => parents.push(child),
                    false if has_rows_elsewhere(rel) => elsewhere += (*rel).tuples,
                    false => {
                        in_pages += (*rel).tuples;
                        children.push(Relation::locked_already((*entries[child]).relid));
                    }
                }
            }
            if elsewhere > in_pages { Vec::new() } else { children }
        }
    }
}

pub(super) fn install<C: Callbacks>() {
    // SAFETY: the server has one thread.
    unsafe {
        NEXT_FOR_TABLE.set(pg_sys::get_relation_stats_hook);
        NEXT_FOR_INDEX.set(pg_sys::get_index_stats_hook);
        pg_sys::get_relation_stats_hook = Some(for_table::<C>);
        pg_sys::get_index_stats_hook = Some(for_index::<C>);
    }
}

#[unsafe(link_section = "statkeeper_hot_text")]
unsafe extern "C-unwind" fn for_table<C: Callbacks>(
    root: *mut PlannerInfo,
    entry: *mut RangeTblEntry,
    attnum: i16,
    data: *mut VariableStatData,
) -> bool {
    // SAFETY: the arguments are the planner's, and this frame has no destructors for an error to skip.
    unsafe {
        // Another extension's own row comes first, as it would without us.
        NEXT_FOR_TABLE.get().is_some_and(|next| next(root, entry, attnum, data))
            || is_users_table(&*entry)
                && C::has_statistics((*entry).relid, (*entry).inh)
                && for_column::<C>(root, entry, attnum, data)
    }
}

#[inline(never)]
unsafe fn for_column<C: Callbacks>(
    root: *mut PlannerInfo,
    entry: *mut RangeTblEntry,
    attnum: i16,
    data: *mut VariableStatData,
) -> bool {
    // SAFETY: as in `for_table`.
    unsafe {
        let mut kept = KEPT.iter().take(KEPT_COUNT.get()).filter_map(Cell::get);
        if let Some(Kept { row, acl_ok, .. }) = kept.find(|kept| kept.key == (root, entry, attnum)) {
            ((*data).statsTuple, (*data).freefunc, (*data).acl_ok) = (row, Some(keep as _), acl_ok);
            return true;
        }
        guard(|| {
            let (table, inherited) = ((*entry).relid, (*entry).inh);
            let row = C::statistics(&Asked { oid: table, root, entry }, Key::new(table, attnum, inherited));
            row.map(|row| supply(root, entry, Some(attnum), &row, data)).is_some()
        })
    }
}

/// The hook is called for subqueries and functions too.
fn is_users_table(entry: &RangeTblEntry) -> bool {
    entry.rtekind == pg_sys::RTEKind::RTE_RELATION && entry.relid.to_u32() >= pg_sys::FirstNormalObjectId
}

#[unsafe(link_section = "statkeeper_hot_text")]
unsafe extern "C-unwind" fn for_index<C: Callbacks>(
    root: *mut PlannerInfo,
    index: Oid,
    attnum: i16,
    data: *mut VariableStatData,
) -> bool {
    // SAFETY: as above. Index costs ask without a relation, and only for the correlation, which refreshes leave alone.
    unsafe {
        NEXT_FOR_INDEX.get().is_some_and(|next| next(root, index, attnum, data))
            || place_of(root, data).is_some_and(|place| {
                let entry = *(*root).simple_rte_array.add(place);
                let row = || {
                    C::statistics(&Asked { oid: entry.as_ref()?.relid, root, entry }, Key::new(index, attnum, false))
                };
                guard(|| row().map(|row| supply(root, entry, None, &row, data)).is_some())
            })
    }
}

/// The relation's place in the range table. BRIN's costs leave the pointer uninitialized, so it is only compared.
unsafe fn place_of(root: *mut PlannerInfo, data: *mut VariableStatData) -> Option<usize> {
    // SAFETY: the callers pass the planner's arguments. The array has that many entries.
    unsafe {
        let rels = std::slice::from_raw_parts((*root).simple_rel_array, (*root).simple_rel_array_size as usize);
        rels.iter().position(|rel| !rel.is_null() && *rel == (*data).rel)
    }
}

/// Without a `column` the values are those of an index's expression, for which all columns must be readable.
#[cold]
unsafe fn supply(
    root: *mut PlannerInfo,
    entry: *mut RangeTblEntry,
    column: Option<i16>,
    row: &Tuple,
    data: *mut VariableStatData,
) {
    // SAFETY: the callers pass the planner's arguments. The array has that many entries.
    unsafe {
        let entries = std::slice::from_raw_parts((*root).simple_rte_array, (*root).simple_rel_array_size as usize);
        let own = place_of(root, data).filter(|own| entries[*own] == entry);
        let place = own.or_else(|| entries.iter().position(|other| *other == entry));
        (*data).acl_ok = place.is_some_and(|place| match ALL_ROWS_SELECTABLE.get() {
            Some(selectable) => {
                let member = |column: i16| i32::from(column) - pg_sys::FirstLowInvalidHeapAttributeNumber;
                let columns = column.map_or(null_mut(), |column| pg_sys::bms_make_singleton(member(column)));
                pg_sys::ffi::pg_guard_ffi_boundary(|| selectable(root, place as pg_sys::Index, columns))
            }
            None => (*entry).securityQuals.is_null() && security::may_read((*entry).relid, column),
        });
        let Some((slot, column)) = KEPT.get(KEPT_COUNT.get()).zip(column.filter(|_| !(*root).planner_cxt.is_null()))
        else {
            ((*data).statsTuple, (*data).freefunc) = (row.to_server(), Some(heap_freetuple as _));
            return;
        };
        let caller = pg_sys::MemoryContextSwitchTo((*root).planner_cxt);
        ((*data).statsTuple, (*data).freefunc) = (row.to_server(), Some(keep as _));
        let callback =
            pg_sys::palloc(size_of::<pg_sys::MemoryContextCallback>()).cast::<pg_sys::MemoryContextCallback>();
        (*callback).func = Some(memory_freed);
        MemoryContextRegisterResetCallback((*root).planner_cxt, callback);
        pg_sys::MemoryContextSwitchTo(caller);
        slot.set(Some(Kept { key: (root, entry, column), row: (*data).statsTuple, acl_ok: (*data).acl_ok }));
        KEPT_COUNT.set(KEPT_COUNT.get() + 1);
    }
}
