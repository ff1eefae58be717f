//! A statement that is planned and shown as EXPLAIN would, and never run.

use std::ffi::{c_char, c_int, c_void};
use std::ptr::null_mut;

use pgrx::pg_sys::{self, NodeTag};

use super::mode::{STATE, marked};
use super::{Mode, Plan};
use crate::pg::nodes::{items, tag};
use crate::pg::{Code, Error, text};

/// It lies in the present memory context.
pub struct Statement {
    text: *const c_char,
    query: *mut pg_sys::Query,
    /// Of `$1`, `$2` and so on, as the parser has inferred them.
    types: Vec<pg_sys::Oid>,
    /// Null unless they were given.
    values: pg_sys::ParamListInfo,
}

fn refuse(detail: &str) -> ! {
    Error::new(Code::ERRCODE_INVALID_PARAMETER_VALUE, "query must be one SELECT, INSERT, UPDATE, DELETE or MERGE")
        .detail(detail)
        .raise()
}

/// Takes our entry off the stack of error contexts.
struct Context(*mut pg_sys::ErrorContextCallback);

impl Drop for Context {
    fn drop(&mut self) {
        // SAFETY: it was the top of the stack before ours.
        unsafe { pg_sys::error_context_stack = self.0 };
    }
}

/// An error's position is in our text, and not in the client's statement.
unsafe extern "C-unwind" fn point_into(text: *mut c_void) {
    unsafe extern "C-unwind" {
        fn geterrposition() -> c_int;
        fn errposition(position: c_int) -> c_int;
        fn internalerrposition(position: c_int) -> c_int;
        fn internalerrquery(query: *const c_char) -> c_int;
    }
    // SAFETY: the server calls this while it builds a message, and the text is a C string.
    unsafe {
        if let position @ 1.. = geterrposition() {
            errposition(0);
            internalerrposition(position);
            internalerrquery(text.cast());
        }
    }
}

impl Statement {
    /// Raises the server's errors for its syntax and its names.
    pub fn parse(source: &str) -> Self {
        use NodeTag::{T_DeleteStmt, T_InsertStmt, T_MergeStmt, T_SelectStmt, T_UpdateStmt};
        // SAFETY: the server's own sequence. The lists hold raw statements, and then queries.
        unsafe {
            let text = pg_sys::pstrdup(text::to_server(source).as_ptr());
            let mut frame = pg_sys::ErrorContextCallback {
                previous: pg_sys::error_context_stack,
                callback: Some(point_into),
                arg: text.cast(),
            };
            let _context = Context((&raw mut pg_sys::error_context_stack).replace(&raw mut frame));
            let raw = match *items::<pg_sys::RawStmt>(pg_sys::raw_parser(text, pg_sys::RawParseMode::RAW_PARSE_DEFAULT))
            {
                [raw] => raw,
                [] => refuse("The text is empty."),
                ref all => refuse(&format!("The text has {} statements.", all.len())),
            };
            if !matches!(tag((*raw).stmt), T_SelectStmt | T_InsertStmt | T_UpdateStmt | T_DeleteStmt | T_MergeStmt) {
                let name = text::from_pointer(pg_sys::GetCommandTagName(pg_sys::CreateCommandTag((*raw).stmt)));
                refuse(&format!("The text is a statement of the kind {name}."));
            }
            let (mut types, mut count) = (null_mut(), 0);
            let queries = pg_sys::pg_analyze_and_rewrite_varparams(raw, text, &mut types, &mut count, null_mut());
            let (types, values) = ((0..count as usize).map(|at| *types.add(at)).collect(), null_mut());
            match *items::<pg_sys::Query>(queries) {
                [query] if (*query).commandType != pg_sys::CmdType::CMD_UTILITY => Self { text, query, types, values },
                [_] => refuse("It has an INTO clause, or a rule turns it into NOTIFY."),
                ref all => refuse(&format!("Rules turn it into {} statements.", all.len())),
            }
        }
    }

    /// Raises the errors of the types' input functions.
    pub fn with_values(self, values: &[Option<String>]) -> Self {
        let (given, needed) = (values.len(), self.types.len());
        if given != needed {
            Error::new(Code::ERRCODE_INVALID_PARAMETER_VALUE, "wrong number of parameters for the query")
                .detail(format!("It has {needed}, and {given} were given."))
                .raise();
        }
        // SAFETY: the sequence of the protocol's Bind. The list has room for each parameter. An input function may keep
        // its text, which so lies in the server's memory too.
        unsafe {
            let list = pg_sys::makeParamList(needed as c_int);
            for (at, (&ptype, value)) in self.types.iter().zip(values).enumerate() {
                let (mut function, mut element) = Default::default();
                pg_sys::getTypeInputInfo(ptype, &mut function, &mut element);
                let input = value.as_ref().map_or(null_mut(), |it| pg_sys::pstrdup(text::to_server(it).as_ptr()));
                let (isnull, pflags) = (value.is_none(), pg_sys::PARAM_FLAG_CONST as u16);
                let value = pg_sys::OidInputFunctionCall(function, input, element, -1);
                (*list).params.as_mut_ptr().add(at).write(pg_sys::ParamExternData { value, isnull, pflags, ptype });
            }
            Self { values: list, ..self }
        }
    }

    /// Whether it has parameters without values.
    pub fn is_generic(&self) -> bool {
        !self.types.is_empty() && self.values.is_null()
    }

    pub fn plan(&self, mode: Mode) -> Plan<'_> {
        // SAFETY: the planner gets a copy, and a function has an active snapshot.
        unsafe {
            let (query, options) = (pg_sys::copyObjectImpl(self.query.cast()), pg_sys::CURSOR_OPT_PARALLEL_OK);
            STATE.next_mode.set(marked(mode));
            let plan = pg_sys::pg_plan_query(query.cast(), self.text, options as i32, self.values);
            STATE.next_mode.set(None);
            Plan(&*plan)
        }
    }

    /// Raises the executor's error if the caller may not run it.
    pub fn explain(&self, plan: Plan) -> String {
        let flags = pg_sys::EXEC_FLAG_EXPLAIN_ONLY | if self.is_generic() { without_pruning(plan) } else { 0 };
        // SAFETY: EXPLAIN's own sequence, without the run.
        unsafe {
            let (plan, snapshot) = (std::ptr::from_ref(plan.0).cast_mut(), pg_sys::GetActiveSnapshot());
            let (state, to) = (pg_sys::NewExplainState(), pg_sys::None_Receiver);
            let query = pg_sys::CreateQueryDesc(plan, self.text, snapshot, null_mut(), to, self.values, null_mut(), 0);
            pg_sys::ExecutorStart(query, flags as i32);
            pg_sys::ExplainPrintPlan(state, query);
            pg_sys::ExecutorEnd(query);
            pg_sys::FreeQueryDesc(query);
            text::from_pointer((*(*state).str_).data)
        }
    }
}

/// The executor's start would otherwise prune partitions by values that nobody has given. Returns the flags for it.
#[cfg(not(feature = "pg15"))]
fn without_pruning(_: Plan) -> u32 {
    pg_sys::EXEC_FLAG_EXPLAIN_GENERIC
}

#[cfg(feature = "pg15")]
fn without_pruning(plan: Plan) -> u32 {
    // SAFETY: the plan was made only to be shown, and each cast follows the node's tag. An Append without that
    // information reads all its children.
    unsafe {
        let mut pending: Vec<_> = items(plan.0.subplans).iter().copied().chain([plan.0.planTree]).collect();
        while let Some(node) = pending.pop() {
            match tag(node) {
                NodeTag::T_Append => (*node.cast::<pg_sys::Append>()).part_prune_info = null_mut(),
                NodeTag::T_MergeAppend => (*node.cast::<pg_sys::MergeAppend>()).part_prune_info = null_mut(),
                _ => {}
            }
            pending.extend(node.as_ref().into_iter().flat_map(super::plan::children));
        }
    }
    0
}
