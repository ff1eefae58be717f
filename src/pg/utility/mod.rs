//! The hook on utility statements. It can keep tables out of an ANALYZE, and reports what concerns statistics.

mod analyze;
mod grant;

use std::cell::{Cell, OnceCell};
use std::ffi::{CStr, c_char};

use pgrx::pg_sys::panic::pgrx_extern_c_guard;
use pgrx::pg_sys::{self, Node, NodeTag, Oid, PlannedStmt};

pub use analyze::Analyze;

use super::extension::{self, State};
use super::{Global, IndexShape, Timestamp, catalog, guc, nodes, security, text, waiters};

/// Called only where the extension exists and may write. An error in one is the statement's error.
#[derive(Clone, Copy)]
pub struct Handlers {
    /// Returns the tables to leave out, each once.
    pub before_analyze: fn(&Analyze) -> Vec<Oid>,
    pub after_analyze: fn(&Analyze),
    /// The table's options, columns, indexes, extended statistics or partitions may have changed.
    pub after_change: fn(Oid),
    /// With the index's old name.
    pub after_index_renamed: fn(Oid, &str),
    pub after_publication: fn(&str),
    /// A superuser may have granted something on the extension's objects.
    pub after_grant: fn(),
    /// A superuser's GRANT or REVOKE is skipped, because it names an internal object that does not exist.
    pub skipped_grant: fn(&str),
    /// A superuser is about to drop the extension.
    pub before_removal: fn(),
    /// These two are called wherever the library is loaded, and must not fail. COPY has added rows to the table.
    pub after_copy: fn(Oid, u64),
    /// An EXPLAIN (VERBOSE) has succeeded.
    pub after_explain: fn(),
}

thread_local! {
    static INSTALLED: OnceCell<(Handlers, pg_sys::ProcessUtility_hook_type)> = const { OnceCell::new() };
}

unsafe extern "C-unwind" {
    /// Bare, so that the statement's errors do not pass through pgrx.
    #[allow(improper_ctypes, reason = "the bindings' own types")]
    fn standard_ProcessUtility(
        statement: *mut PlannedStmt,
        source: *const c_char,
        read_only_tree: bool,
        context: pg_sys::ProcessUtilityContext::Type,
        parameters: pg_sys::ParamListInfo,
        environment: *mut pg_sys::QueryEnvironment,
        destination: *mut pg_sys::DestReceiver,
        completion: *mut pg_sys::QueryCompletion,
    );
}

/// The client's statement in which an ALTER TABLE runs. So an error cannot leave it set for later ones.
static ALTERING: Global<Cell<Option<Timestamp>>> = Global::new(Cell::new(None));

/// The same for an EXPLAIN, with its error context, to which each function that it calls adds its own, and whether
/// it is VERBOSE.
type Explaining = (Timestamp, *mut pg_sys::ErrorContextCallback, bool);
static EXPLAINING: Global<Cell<Option<Explaining>>> = Global::new(Cell::new(None));

/// Whether the query at hand is the one that an EXPLAIN (VERBOSE) is to show, and not one inside a function.
pub fn is_explaining() -> bool {
    EXPLAINING.get().is_some_and(|(.., is_verbose)| is_verbose) && is_under_explain()
}

/// The same for any EXPLAIN.
pub fn is_under_explain() -> bool {
    // SAFETY: reads a variable.
    let context = unsafe { pg_sys::error_context_stack };
    EXPLAINING.get().is_some_and(|(statement, own, _)| statement == Timestamp::statement_start() && own == context)
}

/// Whether some table's rows may not fit its definition, which ALTER TABLE changes before it rewrites them.
pub fn is_altering() -> bool {
    ALTERING.get().is_some_and(|statement| statement == Timestamp::statement_start())
}

pub fn install(handlers: Handlers) {
    // SAFETY: called once while the library is preloaded.
    unsafe {
        let next = pg_sys::ProcessUtility_hook;
        INSTALLED.with(|installed| _ = installed.set((handlers, next)));
        pg_sys::ProcessUtility_hook = Some(hook);
    }
}

#[allow(clippy::too_many_arguments, reason = "the server's signature")]
#[unsafe(link_section = "statkeeper_hot_text")]
unsafe extern "C-unwind" fn hook(
    statement: *mut PlannedStmt,
    source: *const c_char,
    read_only_tree: bool,
    context: pg_sys::ProcessUtilityContext::Type,
    parameters: pg_sys::ParamListInfo,
    environment: *mut pg_sys::QueryEnvironment,
    destination: *mut pg_sys::DestReceiver,
    completion: *mut pg_sys::QueryCompletion,
) {
    let Some((handlers, next)) = INSTALLED.with(|installed| installed.get().copied()) else { return };
    let next = next.unwrap_or(standard_ProcessUtility);
    // SAFETY: the arguments are the server's, and this frame has no destructors for an error to skip. The tree lives
    // in its portal's memory, which outlasts the commits inside VACUUM and the concurrent commands.
    unsafe {
        let run = |statement| {
            next(statement, source, read_only_tree, context, parameters, environment, destination, completion)
        };
        let node = (*statement).utilityStmt;
        if context == pg_sys::ProcessUtilityContext::PROCESS_UTILITY_SUBCOMMAND {
            return run(statement);
        }
        match nodes::tag(node) {
            NodeTag::T_VacuumStmt => {
                let split = pgrx_extern_c_guard(|| {
                    super::analyze::refuse_nesting();
                    let analyze = active().then(|| Analyze::of(statement))??;
                    analyze.without(&(handlers.before_analyze)(&analyze))
                });
                let (analysis, vacuum) = split.unwrap_or((statement, None));
                let memory = pg_sys::CurrentMemoryContext;
                run(analysis);
                if let Some(vacuum) = vacuum {
                    // VACUUM ends in a transaction's memory, but must start in memory that outlasts its commits.
                    pg_sys::CurrentMemoryContext = memory;
                    run(vacuum);
                }
                afterwards(|| Analyze::of(statement).iter().for_each(handlers.after_analyze));
            }
            NodeTag::T_AlterTableStmt
            | NodeTag::T_IndexStmt
            | NodeTag::T_ReindexStmt
            | NodeTag::T_CreateStatsStmt
            | NodeTag::T_CreateStmt
            | NodeTag::T_CreateForeignTableStmt => {
                let before = ALTERING.get();
                if nodes::tag(node) == NodeTag::T_AlterTableStmt {
                    ALTERING.set(Some(Timestamp::statement_start()));
                }
                run(statement);
                ALTERING.set(before);
                afterwards(|| changed_tables(node).into_iter().for_each(handlers.after_change));
            }
            NodeTag::T_RenameStmt => {
                let name = (*node.cast::<pg_sys::RenameStmt>()).relation;
                let index = pgrx_extern_c_guard(|| {
                    (active() && may_look_up(name)).then(|| find(name))?.filter(|it| IndexShape::of(*it).is_some())
                });
                run(statement);
                if let Some(index) = index {
                    afterwards(|| (handlers.after_index_renamed)(index, &text::from_pointer((*name).relname)));
                }
            }
            NodeTag::T_CopyStmt if (*node.cast::<pg_sys::CopyStmt>()).is_from && !completion.is_null() => {
                run(statement);
                let name = (*node.cast::<pg_sys::CopyStmt>()).relation;
                pgrx_extern_c_guard(|| {
                    let table = may_look_up(name).then(|| find(name)).flatten();
                    table.inspect(|table| (handlers.after_copy)(*table, (*completion).nprocessed));
                });
            }
            NodeTag::T_ExplainStmt => {
                let own = (Timestamp::statement_start(), pg_sys::error_context_stack, is_verbose(&*node.cast()));
                let outer = EXPLAINING.replace(Some(own));
                run(statement);
                EXPLAINING.set(outer);
                if own.2 {
                    pgrx_extern_c_guard(handlers.after_explain);
                }
            }
            NodeTag::T_CreatePublicationStmt => {
                run(statement);
                let name = (*node.cast::<pg_sys::CreatePublicationStmt>()).pubname;
                afterwards(|| (handlers.after_publication)(&text::from_pointer(name)));
            }
            NodeTag::T_GrantStmt if pgrx_extern_c_guard(|| active() && security::is_superuser()) => {
                let skips = || grant::retired_object(&*node.cast()).map(|name| (handlers.skipped_grant)(&name));
                if pgrx_extern_c_guard(skips).is_none() {
                    run(statement);
                    afterwards(|| _ = grant::may_open_schema(&*node.cast()).then(handlers.after_grant));
                }
            }
            NodeTag::T_DropdbStmt if context == pg_sys::ProcessUtilityContext::PROCESS_UTILITY_TOPLEVEL => {
                pgrx_extern_c_guard(|| forced_database(&*node.cast()).map(waiters::see_workers_out));
                run(statement);
            }
            NodeTag::T_DropStmt | NodeTag::T_DropOwnedStmt => {
                pgrx_extern_c_guard(|| {
                    if removes_extension(node) && active() && security::is_superuser() {
                        (handlers.before_removal)();
                    }
                });
                run(statement);
            }
            NodeTag::T_CreateExtensionStmt | NodeTag::T_AlterExtensionStmt => {
                // auto_explain takes each query of a script for one of the application's.
                let (name, off) = super::sql::NO_AUTO_EXPLAIN;
                let quiet = || (runs_our_script(node) && guc::is_defined(name)).then(|| guc::enter(&[(name, off)]));
                let level = pgrx_extern_c_guard(quiet);
                run(statement);
                pgrx_extern_c_guard(|| level.map(guc::leave));
            }
            _ => run(statement),
        }
    }
}

/// Raises no error for a bad option, which is the server's to refuse.
unsafe fn is_verbose(explain: &pg_sys::ExplainStmt) -> bool {
    // SAFETY: the list holds options, and the tag is checked before each cast.
    unsafe {
        let mut options = nodes::items::<pg_sys::DefElem>(explain.options).iter().map(|option| &**option);
        options.rfind(|option| CStr::from_ptr(option.defname) == c"verbose").is_some_and(|option| {
            match nodes::tag(option.arg) {
                NodeTag::T_Integer => (*option.arg.cast::<pg_sys::Integer>()).ival == 1,
                NodeTag::T_String => {
                    let value = CStr::from_ptr((*option.arg.cast::<pg_sys::String>()).sval).to_bytes();
                    value.eq_ignore_ascii_case(b"true") || value.eq_ignore_ascii_case(b"on")
                }
                _ => true,
            }
        })
    }
}

/// The database of a DROP DATABASE … WITH (FORCE), if the caller owns it and could not terminate a superuser's process.
/// None wherever the server refuses the statement anyway.
fn forced_database(drop: &pg_sys::DropdbStmt) -> Option<Oid> {
    // SAFETY: flags, and a catalog lookup by the statement's name. FORCE is the only option that the grammar has.
    let database = unsafe {
        let proceeds = !(drop.options.is_null() || pg_sys::IsTransactionBlock() || pg_sys::XactReadOnly);
        (proceeds && !security::is_superuser()).then(|| pg_sys::get_database_oid(drop.dbname, true))?
    };
    (![Oid::INVALID, catalog::database()].contains(&database) && security::owns_database(database)).then_some(database)
}

fn active() -> bool {
    // SAFETY: reads a flag.
    let upgrading = unsafe { pg_sys::IsBinaryUpgrade };
    !(super::internal() || upgrading || extension::script_runs() || catalog::in_recovery())
        && extension::state().schema_of_locks().is_some()
}

/// # Safety
/// The caller's frame has no destructors.
unsafe fn afterwards(work: impl FnOnce()) {
    // SAFETY: a statement that commits ends in a new transaction with no snapshot. After an error the abort pops ours.
    unsafe {
        pgrx_extern_c_guard(|| {
            if active() {
                pg_sys::CommandCounterIncrement();
                pg_sys::PushActiveSnapshot(pg_sys::GetTransactionSnapshot());
                work();
                pg_sys::PopActiveSnapshot();
            }
        });
    }
}

/// Takes no lock. Raises an error if the caller may not use the schema.
///
/// # Safety
/// `name` is null or a `RangeVar`.
unsafe fn find(name: *const pg_sys::RangeVar) -> Option<Oid> {
    let (lock, flags) = (pg_sys::NoLock as i32, pg_sys::RVROption::RVR_MISSING_OK);
    // SAFETY: the caller's promise.
    let oid = unsafe { pg_sys::RangeVarGetRelidExtended(name.as_ref()?, lock, flags, None, std::ptr::null_mut()) };
    (oid != Oid::INVALID).then_some(oid)
}

/// # Safety
/// `node` is one of the statements for which the hook calls this, and has succeeded.
unsafe fn changed_tables(node: *mut Node) -> Vec<Oid> {
    // SAFETY: the tag is checked before the cast. CREATE FOREIGN TABLE's node begins with CREATE TABLE's.
    unsafe {
        let names = match nodes::tag(node) {
            NodeTag::T_AlterTableStmt => &[(*node.cast::<pg_sys::AlterTableStmt>()).relation],
            NodeTag::T_IndexStmt => &[(*node.cast::<pg_sys::IndexStmt>()).relation],
            NodeTag::T_ReindexStmt => &[(*node.cast::<pg_sys::ReindexStmt>()).relation],
            // The server takes nothing but one table's name there.
            NodeTag::T_CreateStatsStmt => nodes::items((*node.cast::<pg_sys::CreateStatsStmt>()).relations),
            _ => nodes::items((*node.cast::<pg_sys::CreateStmt>()).inhRelations),
        };
        // The statement may have taken away the caller's right to the name, or never have looked it up.
        let found = names.iter().filter(|name| may_look_up(**name)).filter_map(|name| find(*name));
        found.map(|oid| IndexShape::of(oid).map_or(oid, |index| index.table)).collect()
    }
}

/// Whether [`find`] is sure to raise no error.
///
/// # Safety
/// As for [`find`].
unsafe fn may_look_up(name: *const pg_sys::RangeVar) -> bool {
    // SAFETY: the caller's promise, and catalog lookups.
    unsafe {
        let Some(name) = name.as_ref() else { return false };
        let named = |part: *mut c_char| (!part.is_null()).then(|| text::from_pointer(part));
        if named(name.catalogname).is_some_and(|it| it != catalog::database_name()) {
            return false;
        }
        if name.schemaname.is_null() {
            return true;
        }
        let (schema, role, usage) =
            (pg_sys::get_namespace_oid(name.schemaname, true), pg_sys::GetUserId(), pg_sys::ACL_USAGE);
        #[cfg(feature = "pg15")]
        let check = || pg_sys::pg_namespace_aclcheck(schema, role, usage);
        #[cfg(not(feature = "pg15"))]
        let check = || pg_sys::object_aclcheck(pg_sys::NamespaceRelationId, schema, role, usage.into());
        schema != Oid::INVALID && check() == pg_sys::AclResult::ACLCHECK_OK
    }
}

/// # Safety
/// `node` is a DROP or a DROP OWNED.
unsafe fn removes_extension(node: *mut Node) -> bool {
    // SAFETY: the tag is checked before the cast. Extensions and schemas are named by plain strings.
    unsafe {
        if nodes::tag(node) == NodeTag::T_DropOwnedStmt {
            let roles = nodes::items::<pg_sys::RoleSpec>((*node.cast::<pg_sys::DropOwnedStmt>()).roles);
            let (State::Known { owner, .. } | State::Outdated { owner, .. }) = extension::state() else { return false };
            let named = roles.iter().filter(|role| (***role).roletype != pg_sys::RoleSpecType::ROLESPEC_PUBLIC);
            return named.into_iter().any(|role| pg_sys::get_rolespec_oid(*role, true) == owner);
        }
        let drop = &*node.cast::<pg_sys::DropStmt>();
        let ours = match drop.removeType {
            pg_sys::ObjectType::OBJECT_EXTENSION => "pg_statkeeper",
            pg_sys::ObjectType::OBJECT_SCHEMA => "statkeeper",
            _ => return false,
        };
        nodes::items::<pg_sys::String>(drop.objects).iter().any(|name| text::from_pointer((**name).sval) == ours)
    }
}

/// # Safety
/// `node` is a CREATE EXTENSION or an ALTER EXTENSION … UPDATE.
unsafe fn runs_our_script(node: *mut Node) -> bool {
    // SAFETY: the tag is checked before the cast, and both statements have a name.
    unsafe {
        let name = match nodes::tag(node) {
            NodeTag::T_CreateExtensionStmt => (*node.cast::<pg_sys::CreateExtensionStmt>()).extname,
            _ => (*node.cast::<pg_sys::AlterExtensionStmt>()).extname,
        };
        std::ffi::CStr::from_ptr(name) == c"pg_statkeeper"
    }
}
