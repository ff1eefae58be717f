//! Whether a statement must have a certain plan: the server's own, a pinned one, or one that we found and kept.
//!
//! Pins lie in a table. A backend reads which statements have one when it first plans, and again after each change.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::rc::Rc;

use super::local::{self, Slot};
use super::record::{Kept, Reason, Statement};
use super::store::{self, Key};
use crate::pg::planner::{Plan, Request};
use crate::pg::{Global, Oid};
use crate::plan::PlanTree;
use crate::store::pins::{self, Head};

const MOST_CACHED_PLANS: usize = 256;

pub enum Hold {
    LeftAlone,
    Pinned(Rc<PlanTree>),
    Kept(PlanTree),
}

struct Pins {
    heads: Vec<Head>,
    plans: RefCell<BTreeMap<i64, Rc<PlanTree>>>,
}

static PINS: Global<RefCell<Option<Rc<Pins>>>> = Global::new(RefCell::new(None));
/// The table that they were last read from.
static TABLE: Global<Cell<Oid>> = Global::new(Cell::new(Oid::INVALID));
static INVALIDATIONS: Global<Cell<u64>> = Global::new(Cell::new(0));

/// One relation was invalidated, or with `None` all.
pub fn forget(relation: Option<Oid>) {
    if relation.is_none_or(|oid| [oid, Oid::INVALID].contains(&TABLE.get())) {
        INVALIDATIONS.set(INVALIDATIONS.get() + 1);
        PINS.take().inspect(|_| local::forget_holds());
    }
}

/// None while the table cannot be read, which no statement waits for.
fn pins() -> Option<Rc<Pins>> {
    let known = PINS.borrow().clone();
    // A change may be committed during the reading, and then only makes itself known by an invalidation.
    let read = |_| {
        let before = INVALIDATIONS.get();
        let (table, heads) = pins::heads()?;
        let pins = Rc::new(Pins { heads, plans: RefCell::default() });
        let was_watched = [table, Oid::INVALID].contains(&TABLE.replace(table));
        (was_watched && INVALIDATIONS.get() == before).then(|| PINS.replace(Some(pins.clone()))).map(|_| pins)
    };
    known.or_else(|| (0..3).find_map(read))
}

impl Pins {
    fn of(&self, key: Key, statement: &Statement) -> Option<&Head> {
        self.heads.iter().find(|head| head.is_of(key.role, key.fingerprint, statement.signature))
    }

    fn plan(&self, id: i64) -> Option<Rc<PlanTree>> {
        let known = self.plans.borrow().get(&id).cloned();
        known.or_else(|| {
            let tree = Rc::new(pins::peek_plan(id)?);
            let mut plans = self.plans.borrow_mut();
            if plans.len() >= MOST_CACHED_PLANS {
                plans.pop_first();
            }
            plans.insert(id, tree.clone());
            Some(tree)
        })
    }
}

/// Before a planning of a statement that [`Slot::may_be_held`].
#[cold]
pub fn of(request: &Request, key: Key) -> Option<(Hold, Statement)> {
    let mut statement = store::get(key)?;
    if statement.signature == 0 {
        let signature = request.signature();
        store::set_signature(key, &signature);
        statement.signature = signature.hash();
    }
    // A plan that is made without knowing must not be cached for long.
    let unknown = || request.make_transient();
    let Some(pins) = pins() else {
        unknown();
        return None;
    };
    let hold = match (pins.of(key, &statement), statement.kept) {
        (Some(head), _) if head.is_left_alone => Hold::LeftAlone,
        (Some(head), _) => Hold::Pinned(pins.plan(head.id).ok_or_else(unknown).ok()?),
        (None, Some(kept)) => Hold::Kept(store::plan(key, kept.shape)?),
        (None, None) => {
            local::find(key).filter(|_| PINS.borrow().is_some()).inspect(|slot| slot.note_not_held());
            return None;
        }
    };
    Some((hold, statement))
}

/// Whether a user has pinned the statement or left it to the server, so that nothing else may change its plan.
pub fn is_fixed(key: Key) -> bool {
    local::find(key).is_none_or(Slot::may_be_held)
        && store::get(key).is_some_and(|statement| pins().is_none_or(|pins| pins.of(key, &statement).is_some()))
}

/// Has the statement follow this plan from now on, in all connections. A pin, a hint or an `enable_*` comes first.
#[expect(dead_code, reason = "nothing finds plans yet")]
pub fn keep(key: Key, plan: Plan, reason: Reason) {
    let tree = plan.describe_with_names();
    let kept = Some(Kept { shape: tree.shape(), reason });
    // The description must be there before any backend looks for it.
    if let Some(statement) = store::get(key) {
        store::add_plan(key, &Statement { kept, ..statement }, tree);
        local::update(key, Some(plan), true, |statement, _| statement.kept = kept);
    }
}

/// Lets go of a kept plan.
pub fn release(key: Key) {
    local::update(key, None, true, |statement, _| statement.kept = None);
}
