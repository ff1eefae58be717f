//! Which GRANT and REVOKE statements are about the extension's objects.

use pgrx::pg_sys::{self, GrantStmt, Node, NodeTag, Oid};

use crate::pg::{extension, list, nodes, text};

const SCHEMA: &str = "statkeeper";

/// The schema, if one is given, and the name of a relation or function. A schema has only the former.
///
/// # Safety
/// `object` is one of a GRANT's.
unsafe fn name_of(object: *mut Node) -> Option<(Option<String>, String)> {
    // SAFETY: the tag is checked before each cast, and a function's name is a list of strings.
    unsafe {
        let string = |node: &*mut pg_sys::String| text::from_pointer((**node).sval);
        match nodes::tag(object) {
            NodeTag::T_String => Some((Some(string(&object.cast())), String::new())),
            NodeTag::T_RangeVar => {
                let name = &*object.cast::<pg_sys::RangeVar>();
                let schema = (!name.schemaname.is_null()).then(|| text::from_pointer(name.schemaname));
                Some((schema, text::from_pointer(name.relname)))
            }
            NodeTag::T_ObjectWithArgs => {
                let parts = nodes::items((*object.cast::<pg_sys::ObjectWithArgs>()).objname);
                let (name, qualifiers) = parts.split_last()?;
                Some((qualifiers.last().map(string), string(name)))
            }
            _ => None,
        }
    }
}

/// Whether it may have granted something in the extension's schema, or on it.
pub fn may_open_schema(grant: &GrantStmt) -> bool {
    // SAFETY: the statement's own list of objects, and the server's list of schemas.
    unsafe {
        let is_searched = |ours| list::cells(pg_sys::fetch_search_path(false)).iter().any(|it| it.oid_value == ours);
        let mut names = nodes::items::<Node>(grant.objects).iter().filter_map(|object| name_of(*object));
        grant.is_grant
            && extension::schema().is_some_and(|ours| {
                names.any(|(schema, _)| schema.map_or_else(|| is_searched(ours), |it| it == SCHEMA))
            })
    }
}

/// The name of its only object, if that is an internal one which this version does not have. An earlier version's dump
/// has such statements wherever default privileges were in force.
pub fn retired_object(grant: &GrantStmt) -> Option<String> {
    // SAFETY: the statement's own list of objects, which `name_of` finds to be a relation or a function.
    unsafe {
        let &[object] = nodes::items::<Node>(grant.objects) else { return None };
        let (schema, name) = name_of(object)?;
        let is_missing = || match nodes::tag(object) {
            NodeTag::T_RangeVar => super::find(object.cast()).is_none(),
            _ => pg_sys::LookupFuncWithArgs(pg_sys::ObjectType::OBJECT_ROUTINE, object.cast(), true) == Oid::INVALID,
        };
        (schema? == SCHEMA && name.starts_with('_') && is_missing()).then_some(name)
    }
}
