//! A parent's children, summed up without keeping or awaiting a lock on any.

use crate::pg::{Oid, Relation, RelationKind, catalog, counters};
use crate::store::options;

/// All zero for a table without children.
#[derive(Clone, Copy, Debug, Default)]
pub struct Family {
    pub children: usize,
    /// Differs once a child is attached, detached, truncated or rewritten.
    pub hash: i64,
    pub rows: f64,
    /// The rows that were put into the children and never deleted, wherever they are now.
    pub received: f64,
    /// The children's counters of all writes, which their own analyses do not reset.
    pub written: i64,
    /// The foreign tables among them that nobody has asked us to read, and the rows that those are known to have.
    pub remote: usize,
    pub remote_rows: f64,
}

impl Family {
    pub fn of(table: Oid) -> Self {
        let mut family = Self::default();
        if !catalog::entry(table).is_some_and(|entry| entry.has_children) {
            return family;
        }
        for child in catalog::family(table).split_off(1) {
            let Some(entry) = catalog::entry(child).filter(|entry| !entry.temporary) else { continue };
            let counters = counters::reported(child);
            let identity = u64::from(child.to_u32()) << 32 | u64::from(entry.file.to_u32());
            family.children += 1;
            family.hash = family.hash.wrapping_add(mix(identity) as i64);
            family.written += counters.written();
            family.received += (counters.inserted - counters.deleted).max(0) as f64;
            if entry.kind == RelationKind::Foreign && options::of(child).auto != Some(true) {
                family.remote += 1;
                family.remote_rows += entry.recorded_rows.max(0.0);
            }
            family.rows += match entry.kind {
                RelationKind::Partitioned => 0.0,
                // Unknown until the parent's analysis asks the other server.
                RelationKind::Foreign => entry.recorded_rows.max(1.0),
                _ if entry.recorded_rows < 0.0 && counters.live > 0 => at_most(child, counters.live) as f64,
                _ if counters.last_analysis.is_some() => counters.live as f64,
                _ => entry.recorded_rows.max(counters.live as f64),
            };
        }
        family
    }

    /// Whether statistics of the local rows alone would misrepresent the family.
    pub fn is_mostly_remote(&self) -> bool {
        self.remote_rows > self.rows / 10.0
    }

    /// Since the counters summed to `mark`. If they went back, whatever they hold is new.
    pub fn changes_since(&self, mark: i64) -> i64 {
        if self.written >= mark { self.written - mark } else { self.written }
    }
}

/// For a child whose file is newer than its last count.
fn at_most(child: Oid, rows: i64) -> i64 {
    Relation::peek(child, |table| table.at_most(rows)).unwrap_or(rows)
}

/// The hash is stored, so it cannot be the standard library's, which may change.
fn mix(value: u64) -> u64 {
    let product = u128::from(value) * 0x9e37_79b9_7f4a_7c15;
    (product >> 64) as u64 ^ product as u64
}
