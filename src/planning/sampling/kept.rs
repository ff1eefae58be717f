//! Where a planner's samples are kept for later statements.
//!
//! One that saw only committed rows goes to the cache, for all backends. One of uncommitted or temporary rows stays in
//! its backend, and holds only while the latest transaction id that it saw is not rolled back.

use std::cell::RefCell;
use std::rc::Rc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use pgrx::{PgXactCallbackEvent, register_xact_callback};
use serde::{Deserialize, Serialize};

use super::policy::{Pace, Staleness};
use crate::pg::{Global, Oid, Relation, SharedCounters, Timestamp, clock, xact};
use crate::publish::Overlay;
use crate::publish::overlay::Position;
use crate::refresh::partial::Saved;
use crate::store::cache::{self, Kind};

/// A backend's own samples take at most this. The oldest go first.
const MOST_BYTES: usize = 8 << 20;
const MOST_SAMPLES: usize = 1024;
/// A backend waits this many times a millisecond for another's sample.
const POLLS: u32 = 50;
/// A claim that is older, in microseconds, is that of a backend which has ended.
const CLAIMED_FOR: u64 = 1_000_000;

/// When someone began to sample a table, or zero.
pub static CLAIMS: SharedCounters<1024> = SharedCounters::new(c"statkeeper_sampling");

/// What a sample is, apart from its statistics.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Origin {
    /// The published overlay that it started from. A later one replaces it.
    pub base: Timestamp,
    pub file: u32,
    pub position: Position,
    pub pace: Pace,
    pub reason: Staleness,
    pub pages_read: u64,
}

#[derive(Clone)]
pub struct Sample {
    pub origin: Origin,
    pub overlay: Rc<Overlay>,
    /// None if it is in the cache. Otherwise the transaction that it depends on, if that has not committed.
    pub own: Option<Option<u32>>,
}

struct Own {
    table: Oid,
    sample: Sample,
    saved: Vec<u8>,
}

static OWN: Global<RefCell<Vec<Own>>> = Global::new(RefCell::new(Vec::new()));

impl Sample {
    pub fn is_rolled_back(&self) -> bool {
        self.own.flatten().is_some_and(|xid| !xact::is_current(xid))
    }

    /// What the next sample starts from.
    pub fn saved(&self, table: Oid) -> Option<Saved> {
        match self.own {
            Some(_) => postcard::from_bytes(&OWN.borrow().iter().find(|own| own.table == table)?.saved).ok(),
            None => {
                let ((_, overlay), saved) = cache::get_with_tail::<(Origin, Overlay), Saved>(table, Kind::Sampled)?;
                (overlay.made_at == self.overlay.made_at).then_some(saved)
            }
        }
    }
}

fn own(table: Oid) -> Option<Sample> {
    OWN.borrow().iter().find(|own| own.table == table).map(|own| own.sample.clone())
}

/// The last sample that this backend could have used, even if that is void.
pub fn last(table: Oid) -> Option<Origin> {
    let own = OWN.borrow().iter().find(|own| own.table == table).map(|own| own.sample.origin);
    own.into_iter().chain(cache::get(table, Kind::Sampled)).max_by(|a: &Origin, b| a.pace.at.total_cmp(&b.pace.at))
}

/// The later of this backend's and the cache's, as far as it holds.
pub fn find(table: &Relation, base: Timestamp) -> Option<Sample> {
    let shared = cache::get::<(Origin, Overlay)>(table.oid(), Kind::Sampled);
    let shared = shared.map(|(origin, overlay)| Sample { origin, overlay: overlay.into(), own: None });
    // A sample of this transaction's rows must not give way to one that lacks them.
    let rank = |sample: &Sample| (sample.own.flatten().is_some(), sample.overlay.made_at);
    let holding =
        own(table.oid()).into_iter().chain(shared).filter(|it| it.origin.base == base && !it.is_rolled_back());
    let sample = holding.max_by_key(rank)?;
    Some(Sample {
        overlay: Rc::unwrap_or_clone(sample.overlay).checked(table).filter(Overlay::covers_anything)?.into(),
        ..sample
    })
}

/// Keeps it for all backends, if there is room.
pub fn share(table: Oid, origin: Origin, overlay: &Overlay, saved: &Saved) -> bool {
    cache::put_with_tail(table, Kind::Sampled, &(origin, overlay), saved)
}

pub fn keep(table: &Relation, sample: Sample, saved: &Saved) {
    let (oid, saved) = (table.oid(), postcard::to_stdvec(saved).expect("a state can be written to memory"));
    if let Some(xid) = sample.own.flatten() {
        register_xact_callback(PgXactCallbackEvent::PreCommit, move || {
            if xact::is_current(xid) {
                register_xact_callback(PgXactCallbackEvent::Commit, move || settle(oid, xid));
            }
        });
    }
    let mut all = OWN.borrow_mut();
    all.retain(|own| own.table != oid);
    all.push(Own { table: oid, sample, saved });
    let bytes = |all: &[Own]| all.iter().map(|own| own.saved.len() + own.sample.overlay.bytes()).sum::<usize>();
    while all.len() > MOST_SAMPLES || all.len() > 1 && bytes(&all) > MOST_BYTES {
        all.remove(0);
    }
}

fn settle(table: Oid, xid: u32) {
    let mut all = OWN.borrow_mut();
    let committed = all.iter_mut().filter(|own| own.table == table && own.sample.own == Some(Some(xid)));
    committed.for_each(|own| own.sample.own = Some(None));
}

/// The right to sample a table for all backends.
pub struct Claim(Oid);

impl Claim {
    /// None if another backend has it. That one has then been given a moment to finish.
    pub fn take(table: Oid) -> Option<Self> {
        let (claim, now) = (CLAIMS.at(table.to_u32()), Timestamp::now().0 as u64);
        let Err(held) =
            claim.fetch_update(Relaxed, Relaxed, |since| (since.abs_diff(now) > CLAIMED_FOR).then_some(now))
        else {
            return Some(Self(table));
        };
        // Nobody waits for a sample that has taken too long already.
        let polls = POLLS.saturating_sub((now.abs_diff(held) / 1000) as u32);
        (0..polls).take_while(|_| claim.load(Relaxed) == held).for_each(|_| clock::sleep(Duration::from_millis(1)));
        None
    }
}

impl Drop for Claim {
    fn drop(&mut self) {
        CLAIMS.at(self.0.to_u32()).store(0, Relaxed);
    }
}
