//! Reading the server's node trees on the path of every query.
//!
//! pgrx wraps each call into the server in a `sigsetjmp`, which costs more than these hooks do in all. The functions
//! declared here are called bare instead. None of them raises an error, given the checks named beside them.

use std::ffi::{c_int, c_void};
use std::mem::MaybeUninit;

use pgrx::pg_sys::{self, List, Node, NodeTag};

pub type Visitor = unsafe extern "C-unwind" fn(*mut Node, *mut c_void) -> bool;

unsafe extern "C-unwind" {
    /// Raises when the stack is exhausted: ask [`stack_has_room`] first.
    #[cfg_attr(not(feature = "pg15"), link_name = "expression_tree_walker_impl")]
    pub fn expression_tree_walker(node: *mut Node, visitor: Visitor, context: *mut c_void) -> bool;
    /// Hands the visitor one level of the query's expressions, and does not itself check the stack.
    #[cfg_attr(not(feature = "pg15"), link_name = "query_tree_walker_impl")]
    pub fn query_tree_walker(query: *mut pg_sys::Query, visitor: Visitor, context: *mut c_void, flags: c_int) -> bool;
    safe fn stack_is_too_deep() -> bool;
}

/// Whether a few more frames fit, so that our recursion never causes "stack depth limit exceeded".
#[inline(never)]
pub fn stack_has_room() -> bool {
    let margin = MaybeUninit::<[u8; 2048]>::uninit();
    let room = !stack_is_too_deep();
    std::hint::black_box(&margin);
    room
}

/// The elements of a list of pointers.
///
/// # Safety
/// `list` is NIL or a list of `T` that stays unchanged for `'a`.
#[inline]
pub unsafe fn items<'a, T>(list: *const List) -> &'a [*mut T] {
    const { assert!(size_of::<pg_sys::ListCell>() == size_of::<*mut T>()) };
    // SAFETY: the caller's promise. A cell is a union the size of its pointer.
    unsafe {
        let cells = super::list::cells(list);
        std::slice::from_raw_parts(cells.as_ptr().cast(), cells.len())
    }
}

/// The element at a position counted from 1, as range table indexes and column numbers are.
///
/// # Safety
/// As for [`items`].
#[inline]
pub unsafe fn nth<'a, T>(list: *const List, position: c_int) -> Option<&'a T> {
    // SAFETY: the caller's promise.
    unsafe { items::<T>(list).get((position as usize).wrapping_sub(1))?.as_ref() }
}

/// The node's type, or `T_Invalid` for NULL.
///
/// # Safety
/// `node` is NULL or points to a node.
#[inline]
pub unsafe fn tag<T>(node: *const T) -> NodeTag {
    // SAFETY: every node begins with its tag.
    unsafe { node.cast::<Node>().as_ref().map_or(NodeTag::T_Invalid, |node| node.type_) }
}

/// The expression beneath any casts that leave the value as it is.
///
/// # Safety
/// `node` is NULL or an expression.
#[inline]
pub unsafe fn unlabeled(mut node: *mut Node) -> *mut Node {
    // SAFETY: the tag is checked before the cast.
    unsafe {
        while tag(node) == NodeTag::T_RelabelType {
            node = (*node.cast::<pg_sys::RelabelType>()).arg.cast();
        }
    }
    node
}
