//! What a backend does with the columns that the planner hook finds.
//!
//! It remembers for a second what it has passed on, so that a busy backend touches no lock and no catalog for them.

use std::cell::Cell;
use std::sync::atomic::Ordering::Relaxed;

use super::memory::{self, GENERATION, Usage};
use crate::pg::extension::{self, State};
use crate::pg::query::{self, ColumnUse};
use crate::pg::{self, Global, Oid, Timestamp, catalog};
use crate::settings;

const SLOT_BITS: u32 = 9;

#[derive(Clone, Copy, PartialEq)]
struct Seen {
    what: u64,
    stamp: u64,
}

static SEEN: Global<[Cell<Seen>; 1 << SLOT_BITS]> = Global::new([const { Cell::new(Seen { what: 0, stamp: 0 }) }; _]);
crate::pg::hot! {
    static PLANS_RESET: Global<Cell<i64>> = Global::new(Cell::new(0));
}

/// Collects the uses in one query.
pub struct Recorder {
    schema: Oid,
    installation: Oid,
    /// Changes about once a second, at each flush, and with the extension's installation.
    stamp: u64,
    news: Vec<ColumnUse>,
}

impl query::Recorder for Recorder {
    #[inline]
    fn start() -> Option<Self> {
        if !crate::pg::guc::is_on(&settings::TRACK_COLUMNS) || pg::internal() {
            return None;
        }
        let State::Known { schema, anchor: installation, .. } = extension::state() else { return None };
        let now = Timestamp::statement_start();
        let stamp = (now.0 >> 20) as u64 ^ GENERATION.load(Relaxed) << 20 ^ u64::from(installation.to_u32()) << 40;
        Some(Self { schema, installation, stamp, news: Vec::new() })
    }

    #[inline]
    fn note(&mut self, found: ColumnUse) {
        let column = u64::from(found.table.to_u32()) << 32 | (found.attnum as u64) << 16;
        if self.is_new(column | u64::from(uses(&found))) {
            self.news.push(found);
        }
    }

    #[inline]
    fn is_new_statement(&self, fingerprint: u64) -> bool {
        self.is_new(fingerprint)
    }

    #[inline]
    fn finish(&self) {
        self.news.iter().for_each(|found| self.pass_on(found));
    }
}

impl Recorder {
    #[inline]
    fn is_new(&self, what: u64) -> bool {
        let (slot, seen) =
            (what.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> (64 - SLOT_BITS), Seen { what, stamp: self.stamp });
        SEEN[slot as usize].replace(seen) != seen
    }

    #[cold]
    fn pass_on(&self, found: &ColumnUse) {
        let key = [catalog::database().to_u32(), found.table.to_u32(), found.attnum as u32];
        let last_used = Timestamp::now().0;
        let usage = Usage { key, installation: self.installation.to_u32(), uses: uses(found), last_used };
        memory::note(&usage, || {
            catalog::entry(found.table).is_some_and(|table| !table.temporary && table.schema != self.schema)
        });
    }
}

fn uses(found: &ColumnUse) -> u16 {
    u16::from_le_bytes([found.clause as u8, if found.with_children { found.clause as u8 } else { 0 }])
}

/// Says yes once in each quarter of `usage_retention`. The backend then plans its cached statements again as they
/// are used, which keeps their columns from expiring.
#[inline]
pub fn cached_plans_are_old() -> bool {
    let now = Timestamp::statement_start().0;
    now.abs_diff(PLANS_RESET.get()) > super::renewal()
        && PLANS_RESET.replace(now) != 0
        && crate::pg::guc::is_on(&settings::TRACK_COLUMNS)
        && extension::present()
}
