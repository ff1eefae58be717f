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
            let queries = pg_sys::pg_analyze_and_rewrite_fixedparams(raw, text, std::ptr::null(), 0, null_mut());
            match *items::<pg_sys::Query>(queries) {
                [query] if (*query).commandType != pg_sys::CmdType::CMD_UTILITY => Self { text, query },
                [_] => refuse("It has an INTO clause, or a rule turns it into NOTIFY."),
                ref all => refuse(&format!("Rules turn it into {} statements.", all.len())),
            }
        }
    }

    pub fn plan(&self, mode: Mode) -> Plan<'_> {
        // SAFETY: the planner gets a copy, and a function has an active snapshot.
        unsafe {
            let (query, options) = (pg_sys::copyObjectImpl(self.query.cast()), pg_sys::CURSOR_OPT_PARALLEL_OK);
            STATE.next_mode.set(marked(mode));
            let plan = pg_sys::pg_plan_query(query.cast(), self.text, options as i32, null_mut());
            STATE.next_mode.set(None);
            Plan(&*plan)
        }
    }

    /// Raises the executor's error if the caller may not run it.
    pub fn explain(&self, plan: Plan) -> String {
        // SAFETY: EXPLAIN's own sequence, without the run.
        unsafe {
            let (plan, snapshot) = (std::ptr::from_ref(plan.0).cast_mut(), pg_sys::GetActiveSnapshot());
            let (state, to) = (pg_sys::NewExplainState(), pg_sys::None_Receiver);
            let query = pg_sys::CreateQueryDesc(plan, self.text, snapshot, null_mut(), to, null_mut(), null_mut(), 0);
            pg_sys::ExecutorStart(query, pg_sys::EXEC_FLAG_EXPLAIN_ONLY as i32);
            pg_sys::ExplainPrintPlan(state, query);
            pg_sys::ExecutorEnd(query);
            pg_sys::FreeQueryDesc(query);
            text::from_pointer((*(*state).str_).data)
        }
    }
}
