//! The backend's side of a misestimate: sampling it, and describing it for the worker.

use std::cell::Cell;
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher, Hash};

use serde::{Deserialize, Serialize};

use super::inbox::{self, CAPACITY};
use crate::pg::executor::{Clause, Expression, Scan};
use crate::pg::extension;
use crate::pg::{Timestamp, catalog, guc, security};
use crate::plan::misestimate::{Extent, Miss};
use crate::stats::condition::{Condition, Test};

/// A backend reports this many like misestimates in a row, and then one in each `PAUSE` microseconds.
const BURST: i64 = 32;
const PAUSE: i64 = 250_000;

#[derive(Serialize, Deserialize)]
pub struct Description {
    pub condition: Condition<Clause>,
    pub expressions: Vec<Expression>,
    /// The plan was made without the values of its parameters.
    pub generic: bool,
    /// The query's own, on which such bounds as `current_date` depend.
    pub time_zone: String,
    /// The role that ran the query.
    pub searcher: u32,
}

/// The same in every process of this server.
pub fn fingerprint(of: impl Hash) -> u64 {
    BuildHasherDefault::<DefaultHasher>::new().hash_one(of)
}

#[cold]
pub fn report(scan: &Scan, miss: Miss) {
    // No worker runs on a standby.
    let Some(schema) = extension::schema().filter(|_| !catalog::in_recovery()) else {
        return;
    };
    if catalog::entry(scan.table()).is_none_or(|table| table.temporary || table.schema == schema) {
        return;
    }
    let Some((condition, expressions, generic)) =
        scan.condition().filter(|(condition, ..)| !condition.columns().is_empty())
    else {
        return;
    };
    let time_zone = guc::get(c"TimeZone").unwrap_or_default();
    let searcher = security::caller().to_u32();
    inbox::post(scan.table(), &encode(Description { condition, expressions, generic, time_zone, searcher }), miss);
}

/// Misestimates are alike if their table, their plan and their size are. A rare one so never waits for a common one.
pub fn is_sampled(scan: &Scan, miss: &Miss) -> bool {
    thread_local! {
        /// What each slot last saw, and when it will have its whole burst again.
        static KINDS: [Cell<(u64, i64)>; 64] = const { [const { Cell::new((0, 0)) }; _] };
    }
    let size = (miss.actual as u64).leading_zeros() * 2 + u32::from(miss.extent == Extent::SoFar);
    let kind = fingerprint([u64::from(scan.table().to_u32()) << 8 | u64::from(size), scan.cost().to_bits()]);
    let now = Timestamp::now().0;
    KINDS.with(|kinds| {
        let slot = &kinds[kind as usize % kinds.len()];
        let rested_at = match slot.get() {
            // Anything further ahead means that the clock was set back.
            (last, at) if last == kind && at - now <= (BURST + 1) * PAUSE => at.max(now),
            _ => now,
        };
        let sampled = rested_at - now < BURST * PAUSE;
        slot.set((kind, if sampled { rested_at + PAUSE } else { rested_at }));
        sampled
    })
}

/// A condition that is too long gives way to one that has its columns measured as a whole.
fn encode(mut description: Description) -> Vec<u8> {
    let bytes = |description: &Description| postcard::to_stdvec(description).unwrap_or_default();
    let whole = bytes(&description);
    if whole.len() <= CAPACITY {
        return whole;
    }
    let beneath = std::mem::take(&mut description.expressions).into_iter().map(|expression| expression.column);
    let columns = description.condition.columns().into_iter().filter(|number| *number > 0).chain(beneath);
    let columns: Vec<i16> = columns.take(CAPACITY / 16).collect();
    let tests = columns.iter().map(|&column| Condition::Test(column, Clause::Plain(Test::NotNull)));
    description.condition = Condition::All(tests.chain([Condition::Opaque(columns.clone())]).collect());
    bytes(&description)
}
