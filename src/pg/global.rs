//! Process-wide state on the path of every query.

/// Like a `thread_local!`, which in a shared library costs a function call at each use.
///
/// Only for code that runs inside the server, which has one thread. Pure code, whose tests run on many, must not use it.
pub struct Global<T>(T);

// SAFETY: see above.
unsafe impl<T> Sync for Global<T> {}

impl<T> Global<T> {
    pub const fn new(value: T) -> Self {
        Self(value)
    }
}

impl<T> std::ops::Deref for Global<T> {
    type Target = T;

    #[inline]
    fn deref(&self) -> &T {
        &self.0
    }
}

/// Puts statics beside the others that every statement touches, as the section `statkeeper_hot_text` does hooks.
///
/// After a wait for its client a backend
/// finds its caches cold, so a small statement pays for each cache line and page, and hardly for instructions.
macro_rules! hot {
    ($($(#[$attribute:meta])* $visibility:vis static $name:ident: $kind:ty = $value:expr;)*) => {$(
        $(#[$attribute])*
        #[allow(unsafe_code, reason = "the section is an ordinary writable one")]
        #[unsafe(link_section = "statkeeper_hot_data")]
        $visibility static $name: $kind = $value;
    )*};
}
pub(crate) use hot;
