//! The extension's tables, and what is kept in them.

pub mod apply;
mod beliefs;
pub mod capture;
pub mod deleted;
pub mod document;
pub mod dump;
pub mod edit;
pub mod history;
pub mod index_stats;
pub mod jobs;
pub mod locks;
pub mod options;
mod slots;
pub mod tables;
pub mod transfer;
mod utility;

/// The hooks that keep locks and follow manual analyses.
pub fn install_hooks() {
    beliefs::install();
    utility::install();
}

/// Prunes locks, versions, index samples and deleted rows, and repairs the locks that need it.
pub fn prune() {
    history::prune();
    deleted::prune();
    index_stats::prune();
    locks::prune();
}
