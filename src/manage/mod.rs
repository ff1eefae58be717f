//! What an operator does to statistics: lock, edit, delete, save, restore, export, import and dump them.
//!
//! It reads no table's rows. Whoever changes something holds the table's statistics lock.

pub mod apply;
pub mod capture;
pub mod deleted;
pub mod dump;
pub mod edit;
pub mod history;
mod joint;
pub mod locks;
pub mod pins;
mod slots;
mod texts;
pub mod transfer;
