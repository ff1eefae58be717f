//! Whether the role that plans a query may learn about a table's rows, and since when.

use std::cell::Cell;
use std::ptr::null_mut;

use pgrx::pg_sys::SysCacheIdentifier::{ATTNUM, AUTHMEMMEMROLE, AUTHOID, DATABASEOID, NAMESPACEOID, RELOID};
use pgrx::pg_sys::{self, Datum, Oid, PlannerInfo, RangeTblEntry, RelOptInfo};

use crate::pg::relation::with_cached_row;
use crate::pg::{Global, catalog, nodes, security};

/// `pg_auth_members.roleid`, which has no binding.
const ROLE_COLUMN: i16 = if cfg!(feature = "pg15") { 1 } else { 2 };

type Selectable = unsafe extern "C-unwind" fn(*mut PlannerInfo, pg_sys::Index, *mut pg_sys::Bitmapset) -> bool;

/// The server's rule, which minor releases before August 2025 do not export.
pub(super) static ALL_ROWS_SELECTABLE: Global<Cell<Option<Selectable>>> = Global::new(Cell::new(None));

pub(super) fn install() {
    // SAFETY: the symbol is null, or a function of that type.
    unsafe {
        let symbol = libc::dlsym(libc::RTLD_DEFAULT, c"all_rows_selectable".as_ptr());
        ALL_ROWS_SELECTABLE.set(std::mem::transmute::<*mut std::ffi::c_void, Option<Selectable>>(symbol));
    }
}

/// Whether the role may read these columns in every row. Even a count from a leakproof condition would otherwise tell
/// more about hidden rows than the server's statistics do.
///
/// # Safety
/// `rel` is a table of `root`.
pub(super) unsafe fn may_read(root: *mut PlannerInfo, rel: *mut RelOptInfo, columns: &[i16]) -> bool {
    // SAFETY: the caller's promise. A range table holds entries.
    unsafe {
        // Inside a security barrier the rights are those of the view's owner, while the plan is the caller's to see.
        let mut outer = (*root).parent_root;
        while let Some(level) = outer.as_ref() {
            let entries = nodes::items::<pg_sys::RangeTblEntry>((*level.parse).rtable);
            if entries.iter().any(|entry| (**entry).security_barrier) {
                return false;
            }
            // The server tries none of the caller's conditions inside a view's WITH query either.
            let table = (**(*root).simple_rte_array.add((*rel).relid as usize)).relid;
            if !(*level.parse).cteList.is_null() && !security::may_read(table, None) {
                return false;
            }
            outer = level.parent_root;
        }
        all_rows_selectable(root, rel, columns)
    }
}

/// The server's rule for showing a table's statistics to any function. Without `columns` it asks for the whole table.
///
/// # Safety
/// `rel` is a table of `root`.
unsafe fn all_rows_selectable(root: *mut PlannerInfo, rel: *mut pg_sys::RelOptInfo, columns: &[i16]) -> bool {
    // SAFETY: the caller's promise.
    unsafe {
        let Some(selectable) = ALL_ROWS_SELECTABLE.get() else {
            // A child's row security is its parent's, so only a table that stands for itself can be judged here.
            let entry = &**(*root).simple_rte_array.add((*rel).relid as usize);
            return (*rel).reloptkind == pg_sys::RelOptKind::RELOPT_BASEREL
                && entry.securityQuals.is_null()
                && security::may_read(entry.relid, None);
        };
        let members = columns.iter().map(|column| i32::from(*column) - pg_sys::FirstLowInvalidHeapAttributeNumber);
        let columns = members.fold(null_mut(), |set, member| pg_sys::bms_add_member(set, member));
        pg_sys::ffi::pg_guard_ffi_boundary(|| selectable(root, (*rel).relid, columns))
    }
}

/// The transactions that wrote the catalog rows from which the present role may have its right to read the table:
/// those of the table, its columns, its parents, the query's views, their schemas, and the roles that it acts through.
///
/// # Safety
/// `rel` is a table of `root`.
pub(super) unsafe fn grantors(root: *mut PlannerInfo, rel: *mut RelOptInfo) -> Vec<u32> {
    // SAFETY: the caller's promise. Each catalog row is of its cache's catalog, and is read before it is released.
    unsafe {
        let xmin = |row: pg_sys::HeapTuple| pg_sys::htup::HeapTupleHeaderGetXmin((*row).t_data).into_inner();
        let mut xids = Vec::from_iter(with_cached_row(DATABASEOID, catalog::database(), xmin));
        let mut roles = vec![pg_sys::GetUserId()];

        let levels = std::iter::successors(root.as_ref(), |level| level.parent_root.as_ref());
        let entries = levels.flat_map(|level| nodes::items::<RangeTblEntry>((*level.parse).rtable)).map(|it| &**it);
        let views = entries.filter(|entry| entry.relkind as u8 == pg_sys::RELKIND_VIEW).map(|entry| entry.relid);
        let links = (*root).append_rel_array;
        let parent =
            |place: &u32| Some(links.as_ref().and_then(|_| (*links.add(*place as usize)).as_ref())?.parent_relid);
        let tables = std::iter::successors(Some((*rel).relid), parent);
        for relation in tables.map(|place| (**(*root).simple_rte_array.add(place as usize)).relid).chain(views) {
            let read = |row| (xmin(row), *pg_sys::heap_tuple_get_struct::<pg_sys::FormData_pg_class>(row));
            let Some((xid, class)) = with_cached_row(RELOID, relation, read) else { continue };
            xids.push(xid);
            xids.extend(with_cached_row(NAMESPACEOID, class.relnamespace, xmin));
            roles.extend((class.relkind as u8 == pg_sys::RELKIND_VIEW).then_some(class.relowner));
            // The rights to single columns matter only to a role that lacks the right to all.
            let columns = if security::may_read(relation, None) { 0 } else { class.relnatts };
            for column in 1..=columns {
                let row = pg_sys::SearchSysCache2(ATTNUM as i32, relation.into(), column.into());
                if !row.is_null() {
                    xids.push(xmin(row));
                    pg_sys::ReleaseSysCache(row);
                }
            }
        }

        let mut done = 0;
        while let Some(&role) = roles.get(done) {
            done += 1;
            xids.extend(with_cached_row(AUTHOID, role, xmin));
            let list = pg_sys::SearchSysCacheList(AUTHMEMMEMROLE as i32, 1, role.into(), Datum::null(), Datum::null());
            for &member in (*list).members.as_slice((*list).n_members as usize) {
                let row = &raw mut (*member).tuple;
                xids.push(xmin(row));
                let group = Oid::from(
                    pg_sys::SysCacheGetAttr(AUTHMEMMEMROLE as i32, row, ROLE_COLUMN, &mut false).value() as u32,
                );
                roles.extend((!roles.contains(&group)).then_some(group));
            }
            pg_sys::ReleaseCatCacheList(list);
        }
        xids
    }
}
