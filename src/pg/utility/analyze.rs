//! Which tables an ANALYZE or VACUUM ANALYZE covers, and the same statement without some of them.

use std::collections::HashSet;
use std::ffi::CStr;
use std::ptr::null_mut;

use pgrx::pg_sys::{self, DefElem, Oid, PlannedStmt, VacuumRelation, VacuumStmt};

use super::{find, may_look_up};
use crate::pg::list::of_pointers;
use crate::pg::{Relation, RelationKind, catalog, nodes, text};

/// No relation has this OID, and the server passes over an unnamed relation that is gone. An empty list would mean
/// the whole database, and not running the statement would skip the checks on its options.
const NO_RELATION: u32 = 1;

pub struct Analyze {
    statement: *mut PlannedStmt,
    entries: Vec<Entry>,
}

/// One name in the statement's list. For the whole database there is one entry with no name.
struct Entry {
    node: *mut VacuumRelation,
    /// The named table first.
    tables: Vec<Oid>,
}

/// # Safety
/// `option` is a statement's option.
unsafe fn is_named(option: *mut DefElem, name: &CStr) -> bool {
    // SAFETY: an option has a name.
    unsafe { CStr::from_ptr((*option).defname) == name }
}

/// The last mention counts. A value that is no boolean is off.
///
/// # Safety
/// `vacuum` is a valid statement.
unsafe fn is_on(vacuum: &VacuumStmt, name: &CStr) -> bool {
    // SAFETY: the list holds options.
    unsafe {
        let option = nodes::items::<DefElem>(vacuum.options).iter().rfind(|option| is_named(**option, name));
        option.is_some_and(|option| crate::pg::attempt(|| pg_sys::defGetBoolean(*option)).unwrap_or(false))
    }
}

/// # Safety
/// `node` is valid. The copy shares what it points to.
unsafe fn copy<T: Copy>(node: *const T) -> *mut T {
    // SAFETY: the allocation is large enough, and aligned for any node.
    unsafe {
        let copy = pg_sys::palloc(size_of::<T>()).cast::<T>();
        copy.write(*node);
        copy
    }
}

impl Analyze {
    /// None for a VACUUM that does not analyze. What the server will refuse is left for it to refuse.
    ///
    /// # Safety
    /// `statement` holds a `VacuumStmt`, and outlives the result.
    pub(super) unsafe fn of(statement: *mut PlannedStmt) -> Option<Self> {
        // SAFETY: the caller's promise, and the lists hold options and relations.
        unsafe {
            let vacuum = &*(*statement).utilityStmt.cast::<VacuumStmt>();
            if vacuum.is_vacuumcmd && (!is_on(vacuum, c"analyze") || is_on(vacuum, c"only_database_stats")) {
                return None;
            }
            let entries = match nodes::items::<VacuumRelation>(vacuum.rels) {
                [] => vec![Entry { node: null_mut(), tables: whole_database() }],
                named => named.iter().map(|&node| Entry { node, tables: covered(&*node) }).collect(),
            };
            Some(Self { statement, entries })
        }
    }

    /// Parents come before their partitions. They are not locked.
    pub fn tables(&self) -> Vec<Oid> {
        self.entries.iter().flat_map(|entry| entry.tables.iter().copied()).collect()
    }

    /// The numbers of those columns of one of the tables that the statement covers.
    pub fn columns(&self, table: &Relation) -> Vec<i16> {
        let covers = |entry: &Entry, name: &str| {
            // SAFETY: an entry's node is null or from the statement, and its list holds strings.
            unsafe {
                let named = entry.node.as_ref().map_or(&[][..], |node| nodes::items::<pg_sys::String>(node.va_cols));
                named.is_empty() || named.iter().any(|it| text::from_pointer((**it).sval) == name)
            }
        };
        let entries: Vec<&Entry> = self.entries.iter().filter(|entry| entry.tables.contains(&table.oid())).collect();
        let columns = table.columns().into_iter();
        columns.filter(|column| entries.iter().any(|entry| covers(entry, &column.name))).map(|it| it.number).collect()
    }

    /// The statement for all but `skipped`, and the one that still vacuums those. None if there is nothing to change.
    pub(super) fn without(&self, skipped: &[Oid]) -> Option<(*mut PlannedStmt, Option<*mut PlannedStmt>)> {
        let spared: HashSet<Oid> = (!skipped.is_empty()).then(|| skipped.iter().copied().collect())?;
        // SAFETY: the new nodes share parts with the old ones, which the server does not change. An entry with an OID
        // is not expanded to its partitions again.
        unsafe {
            let original = &*(*self.statement).utilityStmt.cast::<VacuumStmt>();
            let by_oid = |oid| pg_sys::makeVacuumRelation(null_mut(), oid, null_mut());
            let mut kept = Vec::new();
            for Entry { node, tables } in &self.entries {
                if !node.is_null() && !tables.iter().any(|table| spared.contains(table)) {
                    kept.push(*node);
                    continue;
                }
                let (name, columns) = node.as_ref().map_or((null_mut(), null_mut()), |it| (it.relation, it.va_cols));
                let stays = |table: &Oid| !spared.contains(table) && is_permitted(*table, original.is_vacuumcmd);
                for (place, table) in tables.iter().enumerate().filter(|(_, table)| stays(table)) {
                    kept.push(pg_sys::makeVacuumRelation(if place == 0 { name } else { null_mut() }, *table, columns));
                }
            }
            let rewritten = |mut options: Vec<*mut DefElem>, mut tables: Vec<*mut VacuumRelation>| {
                if tables.is_empty() {
                    tables.push(by_oid(NO_RELATION.into()));
                    // With that option the server keeps its lock on a missing relation, and others would wait for it.
                    let (name, off) = (pg_sys::pstrdup(c"skip_locked".as_ptr()), pg_sys::makeInteger(0));
                    options.push(pg_sys::makeDefElem(name, off.cast(), -1));
                }
                let (statement, options, rels) = (copy(self.statement), of_pointers(options), of_pointers(tables));
                (*statement).utilityStmt = copy(&VacuumStmt { options, rels, ..*original }).cast();
                statement
            };
            let options = nodes::items::<DefElem>(original.options);
            let vacuum = original.is_vacuumcmd.then(|| {
                // VACUUM FULL takes a buffer limit only for its analysis.
                let full = is_on(original, c"full");
                let analyzes = |option| is_named(option, c"analyze") || full && is_named(option, c"buffer_usage_limit");
                let options = options.iter().copied().filter(|option| !analyzes(*option));
                let tables = skipped.iter().copied().filter(|table| is_permitted(*table, true));
                rewritten(options.collect(), tables.map(by_oid).collect())
            });
            Some((rewritten(options.to_vec(), kept), vacuum))
        }
    }
}

/// Warns as the server does if not. Given an OID, the server would first wait for the table's lock and only then ask.
fn is_permitted(table: Oid, vacuums: bool) -> bool {
    #[cfg(not(any(feature = "pg15", feature = "pg16")))]
    use pg_sys::vacuum_is_permitted_for_relation as permits;
    #[cfg(any(feature = "pg15", feature = "pg16"))]
    use pg_sys::vacuum_is_relation_owner as permits;

    let action = if vacuums { pg_sys::VACOPT_VACUUM } else { pg_sys::VACOPT_ANALYZE };
    // SAFETY: the server only reads the copy of the table's row.
    Relation::class_of(table).is_some_and(|mut class| unsafe { permits(table, &mut class, action) })
}

/// # Safety
/// `entry` is from a statement's list.
unsafe fn covered(entry: &VacuumRelation) -> Vec<Oid> {
    if entry.oid != Oid::INVALID {
        return vec![entry.oid];
    }
    // SAFETY: an entry without an OID has a name.
    let Some(table) = (unsafe { may_look_up(entry.relation).then(|| find(entry.relation)).flatten() }) else {
        return Vec::new();
    };
    let recurses = if cfg!(feature = "pg18") {
        // SAFETY: as above.
        unsafe { (*entry.relation).inh }
    } else {
        Relation::class_of(table).is_some_and(|class| RelationKind::of(&class) == RelationKind::Partitioned)
    };
    if recurses { catalog::family(table) } else { vec![table] }
}

fn whole_database() -> Vec<Oid> {
    let mut tables = Vec::new();
    // SAFETY: a catalog scan, whose rows start with that struct.
    unsafe {
        let classes = pg_sys::table_open(pg_sys::RelationRelationId, pg_sys::AccessShareLock as i32);
        let scan = pg_sys::systable_beginscan(classes, Oid::INVALID, false, null_mut(), 0, null_mut());
        while let Some(row) = pg_sys::systable_getnext(scan).as_mut() {
            let class = &*pg_sys::heap_tuple_get_struct::<pg_sys::FormData_pg_class>(row);
            if matches!(RelationKind::of(class), RelationKind::Table | RelationKind::Partitioned) {
                tables.push(class.oid);
            }
        }
        pg_sys::systable_endscan(scan);
        pg_sys::table_close(classes, pg_sys::AccessShareLock as i32);
    }
    tables
}
