//! Tells the extension's own statements from the application's.

use std::cell::Cell;

use super::Global;

crate::pg::hot! {
    static INTERNAL: Global<Cell<bool>> = Global::new(Cell::new(false));
}

/// Whether the statement at hand is the extension's own, which the hooks leave alone.
#[inline]
pub fn internal() -> bool {
    INTERNAL.get()
}

/// Runs `work` with the hooks off.
pub fn unobserved<T>(work: impl FnOnce() -> T) -> T {
    struct Restore(bool);
    impl Drop for Restore {
        fn drop(&mut self) {
            INTERNAL.set(self.0);
        }
    }
    let _restore = Restore(INTERNAL.replace(true));
    work()
}
