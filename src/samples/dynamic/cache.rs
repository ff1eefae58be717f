//! Where dynamic samples are kept for later statements.
//!
//! One that saw only committed rows goes to shared memory, for all backends. One of uncommitted or temporary rows stays
//! in its backend, as does a parent's. A sample that has begun leaves a record until it is done, so that neither another
//! backend meanwhile nor a later statement after its failure does the same work again.

use std::rc::Rc;

use pgrx::{PgXactCallbackEvent, register_xact_callback};
use serde::{Deserialize, Serialize};

use super::policy::Unfinished;
use super::staleness::{Check, Origin, Sample, Scope};
use crate::pg::statistic::Tuple;
use crate::pg::{Global, Oid, Relation, Timestamp, xact};
use crate::publish::Overlay;
use crate::publish::overlay::Position;
use crate::refresh::partial::Saved;
use crate::store::cache::{self, Kind};
use crate::store::local::{Cached, TableCache};

pub static LOCAL: Global<TableCache<Local>> = Global::new(TableCache::new());

/// All that dynamic sampling knows of a table in this backend.
#[derive(Default)]
pub struct Local {
    pub check: Option<Rc<Check>>,
    /// With the state that the next sample starts from.
    sample: Option<(Sample, Vec<u8>)>,
    attempt: Option<Attempt>,
    /// Oldest first.
    pub inherited: Vec<InheritedColumn>,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Attempt {
    pub file: u32,
    pub position: Position,
    pub unfinished: Unfinished,
}

/// The statistics of a parent's column, from some of its children.
#[derive(Clone)]
pub struct InheritedColumn {
    pub attnum: i16,
    /// Its type and collation.
    pub column_type: (Oid, Oid),
    /// Each child, and its file.
    pub children: Vec<(Oid, Oid)>,
    pub pages: u64,
    pub scope: Scope,
    /// The call of the planner for which all that was last checked. One call asks many times.
    pub checked_in: u64,
    pub tuple: Option<Tuple>,
}

impl InheritedColumn {
    pub fn bytes(&self) -> usize {
        size_of::<Self>() + size_of_val(&*self.children) + self.tuple.as_ref().map_or(0, Tuple::size)
    }
}

impl Cached for Local {
    fn bytes(&self) -> usize {
        self.check.as_ref().map_or(0, |check| size_of::<Check>() + check.baseline.bytes())
            + self.sample.as_ref().map_or(0, |(sample, saved)| sample.overlay.bytes() + saved.capacity())
            + self.inherited.iter().map(InheritedColumn::bytes).sum::<usize>()
    }

    /// The samples say themselves what they depend on.
    fn invalidate(&mut self) {
        self.check = None;
    }
}

fn local_sample(table: Oid) -> Option<Sample> {
    LOCAL.with(table, |local| local.sample.as_ref().map(|(sample, _)| sample.clone()))?
}

/// The last sample that this backend could have used, even if that is void.
pub fn last(table: Oid) -> Option<Origin> {
    let local = local_sample(table).map(|sample| sample.origin);
    local.into_iter().chain(cache::get(table, Kind::Sampled)).max_by(|a: &Origin, b| a.pace.at.total_cmp(&b.pace.at))
}

/// The later of this backend's and the shared one, as far as it holds.
pub fn find(table: &Relation, base: Timestamp) -> Option<Sample> {
    let shared = cache::get::<(Origin, Overlay)>(table.oid(), Kind::Sampled);
    let shared = shared.map(|(origin, overlay)| Sample { origin, overlay: overlay.into(), scope: Scope::Shared });
    // A sample of this transaction's rows must not give way to one that lacks them.
    let rank = |sample: &Sample| (matches!(sample.scope, Scope::Transaction(_)), sample.overlay.made_at);
    let both = local_sample(table.oid()).into_iter().chain(shared);
    let sample = both.filter(|it| it.origin.base == base && !it.scope.is_rolled_back()).max_by_key(rank)?;
    let overlay = Rc::unwrap_or_clone(sample.overlay).checked(table).filter(Overlay::covers_anything)?;
    Some(Sample { overlay: overlay.into(), ..sample })
}

/// Moves the sample that all planners use into the catalogs, for a lock to keep. Needs the table's statistics lock.
pub fn write_shared(table: &Relation) {
    let base = Overlay::of(table, false).made_at;
    let shared = cache::get::<(Origin, Overlay)>(table.oid(), Kind::Sampled).filter(|(origin, _)| origin.base == base);
    shared.and_then(|(_, overlay)| overlay.checked(table)).map(|overlay| overlay.write(table));
}

/// The state that the sample has left for the next one.
pub fn saved(table: Oid, sample: &Sample) -> Option<Saved> {
    if sample.scope != Scope::Shared {
        return LOCAL.with(table, |local| postcard::from_bytes(&local.sample.as_ref()?.1).ok())?;
    }
    let ((_, overlay), saved) = cache::get_with_tail::<(Origin, Overlay), Saved>(table, Kind::Sampled)?;
    (overlay.made_at == sample.overlay.made_at).then_some(saved)
}

/// Records that a sample begins, unless an unfinished one is in the way.
pub fn begin(table: Oid, attempt: Attempt, is_shared: bool, allows: impl Fn(&Attempt) -> bool) -> bool {
    let local = LOCAL.with(table, |local| local.attempt).flatten();
    // Two backends can both pass here, if within a microsecond. Both then read the table, which does no harm.
    let shared = is_shared.then(|| cache::get(table, Kind::Sampling)).flatten();
    if !local.iter().chain(&shared).all(allows) {
        return false;
    }
    if is_shared {
        cache::put(table, Kind::Sampling, &attempt);
    }
    LOCAL.update(table, |local| local.attempt = Some(attempt));
    true
}

/// Removes the record that [`begin`] made.
pub fn end(table: Oid, is_shared: bool) {
    LOCAL.with(table, |local| local.attempt = None);
    if is_shared {
        cache::remove(table, Kind::Sampling);
    }
}

/// One that finds no room in shared memory stays in this backend.
pub fn store(table: Oid, mut sample: Sample, saved: &Saved) {
    match sample.scope {
        Scope::Shared if cache::put_with_tail(table, Kind::Sampled, &(sample.origin, &*sample.overlay), saved) => {
            return;
        }
        Scope::Shared | Scope::Backend => sample.scope = Scope::Backend,
        Scope::Transaction(xid) => {
            _ = register_xact_callback(PgXactCallbackEvent::PreCommit, move || {
                if xact::is_current(xid) {
                    register_xact_callback(PgXactCallbackEvent::Commit, move || note_commit(table, xid));
                }
            })
        }
    }
    let saved = postcard::to_stdvec(saved).expect("a state can be written to memory");
    LOCAL.update(table, |local| local.sample = Some((sample, saved)));
}

fn note_commit(table: Oid, xid: u32) {
    LOCAL.with(table, |local| {
        let committed = local.sample.as_mut().filter(|(sample, _)| sample.scope == Scope::Transaction(xid));
        committed.map(|(sample, _)| sample.scope = Scope::Backend)
    });
}
