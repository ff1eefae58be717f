//! Misestimates that queries reveal.

use crate::collect::Outcome;
use crate::pg::{Oid, Relation};

pub fn pending_databases() -> Vec<Oid> {
    Vec::new()
}
pub fn receive() -> Vec<Oid> {
    Vec::new()
}
pub fn repair(_table: &Relation) -> Vec<Outcome> {
    Vec::new()
}
pub fn advice(_table: &Relation) -> Vec<String> {
    Vec::new()
}
pub fn prune() {}
