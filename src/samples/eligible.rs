//! Which tables a planner may sample or plan again for, as a backend remembers it.

use crate::assess;
use crate::pg::{Global, Oid, Relation, catalog, extension, planner, security, utility};
use crate::store::local::{Cached, TableCache};
use crate::store::locks::{self, Measured};
use crate::store::options;

#[derive(Clone, Copy, PartialEq)]
enum Standing {
    Free,
    Frozen(Measured),
    LeftAlone,
}

/// None once it must be found out again.
#[derive(Default)]
struct Known(Option<Standing>);

impl Cached for Known {
    fn bytes(&self) -> usize {
        0
    }

    fn invalidate(&mut self) {
        self.0 = None;
    }
}

static KNOWN: Global<TableCache<Known>> = Global::new(TableCache::new());

pub(super) fn forget(table: Option<Oid>) {
    KNOWN.invalidate(table);
}

/// Whether the table has statistics that a user gave it, is opted out, is not to be read now, or is none of ours to look
/// after. The statement must have a lock on it, as for the next.
pub fn is_left_alone(table: Oid) -> bool {
    standing(table) == Standing::LeftAlone
}

/// Whether a new sample may be drawn. A table that was locked with measured statistics only keeps those that it has.
pub fn may_sample(table: Oid) -> bool {
    standing(table) == Standing::Free
}

/// The transactions that may have given a right to read the table, without the one that only locked it. A locked
/// table gets no newer sample, and its owner may see its past anyway, so for that role there are none.
pub fn without_locker(table: Oid, mut grantors: Vec<u32>) -> Vec<u32> {
    let Standing::Frozen(Measured { row, earlier_writer }) = standing(table) else { return grantors };
    if security::owns(table) {
        grantors.clear();
    } else if catalog::row_version(table) == Some(row)
        && let Some(locker) = grantors.iter_mut().find(|xid| **xid == row.xmin)
    {
        *locker = earlier_writer;
    }
    grantors
}

fn standing(table: Oid) -> Standing {
    if !extension::present() || planner::is_decoding() || utility::is_altering() {
        return Standing::LeftAlone;
    }
    if let Some(known) = KNOWN.with(table, |known| known.0).flatten() {
        return known;
    }
    let before = KNOWN.invalidations();
    let is_ours = catalog::entry(table).is_some_and(|entry| entry.system || Some(entry.schema) == extension::schema());
    let (Ok(lock), Ok(options)) = (locks::peek(table), options::peek(table)) else { return Standing::LeftAlone };
    let standing = match lock {
        // A lock's own option looks like an opt-out, so it is only marked if the table had none.
        Some(_) if options.auto != Some(false) => {
            locks::peek_measured(table).map_or(Standing::LeftAlone, Standing::Frozen)
        }
        None if !is_ours && assess::is_automatic(&Relation::locked_already(table), &options) => Standing::Free,
        _ => Standing::LeftAlone,
    };
    KNOWN.update(table, |known| known.0 = Some(standing).filter(|_| KNOWN.invalidations() == before));
    standing
}
