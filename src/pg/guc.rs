//! The server's settings.

use std::ffi::{CStr, CString, c_char, c_void};

use pgrx::{GucContext, GucFlags, GucRegistry, GucSetting, pg_sys};

use super::text;

/// Runs `work` under other settings, as a function's SET clause does.
pub fn with<T>(settings: &[(&CStr, &str)], work: impl FnOnce() -> T) -> T {
    let level = enter(settings);
    let result = work();
    leave(level);
    result
}

/// The first half of [`with`], for a frame that an error must be able to jump over.
pub(super) fn enter(settings: &[(&CStr, &str)]) -> i32 {
    // SAFETY: opens a level that `leave` closes, or the abort after an error.
    let level = unsafe { pg_sys::NewGUCNestLevel() };
    for (name, value) in settings {
        set(name, value, pg_sys::GucSource::PGC_S_SESSION, pg_sys::GucAction::GUC_ACTION_SAVE);
    }
    level
}

pub(super) fn leave(level: i32) {
    // SAFETY: a level that `enter` opened in this transaction.
    unsafe { pg_sys::AtEOXact_GUC(false, level) };
}

/// Sets a value for the life of this process, over the database's, the role's and the configuration file's.
pub fn pin(name: &CStr, value: &str) {
    set(name, value, pg_sys::GucSource::PGC_S_OVERRIDE, pg_sys::GucAction::GUC_ACTION_SET);
}

fn set(name: &CStr, value: &str, source: pg_sys::GucSource::Type, action: pg_sys::GucAction::Type) {
    let (value, context) = (text::to_server(value), pg_sys::GucContext::PGC_SUSET);
    // SAFETY: the server copies the value.
    unsafe {
        pg_sys::set_config_option(
            name.as_ptr(),
            value.as_ptr(),
            context,
            source,
            action,
            true,
            pg_sys::PGERROR as i32,
            false,
        )
    };
}

/// A setting's present value, in its base unit.
pub fn get<T: std::str::FromStr>(name: &CStr) -> Option<T> {
    // SAFETY: the result is null or a C string that lasts until the next call.
    unsafe {
        let value = pg_sys::GetConfigOption(name.as_ptr(), true, false);
        (!value.is_null()).then(|| text::from_pointer(value))?.parse().ok()
    }
}

/// In kilobytes.
pub fn work_mem() -> i32 {
    // SAFETY: reads a setting.
    unsafe { pg_sys::work_mem }
}

/// Whether the server knows the name. A module's settings exist only once it is loaded, or someone has set them.
pub fn is_defined(name: &CStr) -> bool {
    // SAFETY: only looks the name up.
    unsafe { !pg_sys::GetConfigOption(name.as_ptr(), true, false).is_null() }
}

/// The syntax of a text setting.
pub trait Syntax {
    const HINT: &str;
    /// What is wrong with a value, if anything.
    fn problem(text: &str) -> Option<&'static str>;
}

pub fn define_text<S: Syntax>(
    name: &'static CStr,
    description: &'static CStr,
    setting: &'static GucSetting<Option<CString>>,
) {
    unsafe extern "C-unwind" fn check<S: Syntax>(
        value: *mut *mut c_char,
        _extra: *mut *mut c_void,
        _source: pg_sys::GucSource::Type,
    ) -> bool {
        // SAFETY: the server passes null or a C string, and reads the detail before its context is reset.
        unsafe {
            pg_sys::panic::pgrx_extern_c_guard(|| {
                let Some(problem) = (!(*value).is_null()).then(|| S::problem(&text::from_pointer(*value))).flatten()
                else {
                    return true;
                };
                pg_sys::GUC_check_errdetail_string = pg_sys::pstrdup(text::to_server(problem).as_ptr());
                pg_sys::GUC_check_errhint_string = pg_sys::pstrdup(text::to_server(S::HINT).as_ptr());
                false
            })
        }
    }
    let (context, flags) = (GucContext::Sighup, GucFlags::default());
    // SAFETY: the hook is guarded.
    unsafe {
        GucRegistry::define_string_guc_with_hooks(
            name,
            description,
            c"",
            setting,
            context,
            flags,
            Some(check::<S>),
            None,
            None,
        );
    }
}

/// Defines a switch that has cached plans made again when it is set.
pub fn define_planner_switch(
    name: &'static CStr,
    description: &'static CStr,
    setting: &'static GucSetting<bool>,
    context: GucContext,
) {
    unsafe extern "C-unwind" fn assign(_value: bool, _extra: *mut c_void) {
        unsafe extern "C" {
            /// Declared again, since an assign hook needs no guard: it must not fail, and this cannot.
            fn ResetPlanCache();
        }
        // SAFETY: the server does the same when `session_replication_role` changes.
        unsafe { ResetPlanCache() }
    }
    let flags = GucFlags::EXPLAIN;
    // SAFETY: the hook calls nothing that can fail.
    unsafe {
        GucRegistry::define_bool_guc_with_hooks(
            name,
            description,
            c"",
            setting,
            context,
            flags,
            None,
            Some(assign),
            None,
        )
    };
}

/// Makes a misspelt setting an error.
pub fn reserve_prefix(prefix: &CStr) {
    // SAFETY: the server copies the name.
    unsafe { pg_sys::MarkGUCPrefixReserved(prefix.as_ptr()) }
}

/// For the hooks that every statement passes, where pgrx's check of the thread would be most of their work.
#[inline]
pub fn is_on(setting: &GucSetting<bool>) -> bool {
    // SAFETY: the server has one thread.
    unsafe { *setting.as_ptr() }
}

/// The same for a number.
#[inline]
pub fn value<T: Number>(setting: &GucSetting<T>) -> T {
    // SAFETY: the server has one thread.
    unsafe { *T::place(setting) }
}

pub trait Number: Copy + pgrx::GucValue {
    fn place(setting: &GucSetting<Self>) -> *const Self;
}

impl Number for i32 {
    #[inline]
    fn place(setting: &GucSetting<Self>) -> *const Self {
        setting.as_ptr()
    }
}

impl Number for f64 {
    #[inline]
    fn place(setting: &GucSetting<Self>) -> *const Self {
        setting.as_ptr()
    }
}
