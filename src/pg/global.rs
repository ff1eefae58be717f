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
