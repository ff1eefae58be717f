//! The server's lists.

use pgrx::pg_sys;

/// # Safety
/// `list` is null or a list that is not changed while the slice is used.
pub(super) unsafe fn cells<'a>(list: *const pg_sys::List) -> &'a [pg_sys::ListCell] {
    // SAFETY: the caller's promise. A list that is not null has at least one element.
    unsafe { list.as_ref().map_or(&[], |list| std::slice::from_raw_parts(list.elements, list.length as usize)) }
}

pub(super) fn of_pointers<T>(pointers: impl IntoIterator<Item = *mut T>) -> *mut pg_sys::List {
    // SAFETY: the server only stores the pointers.
    pointers.into_iter().fold(std::ptr::null_mut(), |list, pointer| unsafe { pg_sys::lappend(list, pointer.cast()) })
}

/// Frees the list.
///
/// # Safety
/// `list` is null or a list of OIDs that nobody else uses.
pub(super) unsafe fn take_oids(list: *mut pg_sys::List) -> Vec<pg_sys::Oid> {
    // SAFETY: the caller's promise.
    unsafe {
        let oids = cells(list).iter().map(|cell| cell.oid_value).collect();
        pg_sys::list_free(list);
        oids
    }
}
