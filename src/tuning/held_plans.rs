//! Gives a statement the plan that it is held to. That comes before all other means.

use crate::manage::pins;
use crate::pg::planner::{self, Request};
use crate::pg::{Code, Error, catalog, guc};
use crate::settings::{PINS, PLANNER};
use crate::statements::held::{self, Hold};
use crate::statements::history::Origin;
use crate::statements::record::Statement;
use crate::statements::store::Key;
use crate::statements::{explain, local};

/// The seconds between two log lines about one statement's pin.
const LOG_PAUSE: f64 = 3600.0;

/// None if the statement is to be planned as any other.
#[cold]
pub fn apply(request: &Request, key: Key) -> Option<Origin> {
    let (hold, statement) = held::of(request, key).filter(|_| PLANNER.follows_locks())?;
    let origin = match hold {
        Hold::LeftAlone => {
            request.use_catalogs_only();
            explain::note(|| "leaves this statement to the server, as it was told".into());
            Origin::SERVER
        }
        Hold::Pinned(_) if !guc::is_on(&PINS) || request.has_hints() => return None,
        // WHERE CURRENT OF would fail under such a plan.
        Hold::Pinned(tree) if request.is_for_cursor() && tree.only_sorts() => return None,
        Hold::Kept(tree) if request.is_for_cursor() && tree.only_sorts() => return None,
        Hold::Pinned(tree) => {
            let followed = pins::resolve(&tree).and_then(|tree| {
                request.follow(&tree, true).then_some(()).ok_or("the planner cannot make its scans or joins".into())
            });
            if statement.is_pin_missed != followed.is_err() && planner::mode().is_none() {
                note_miss(key, &statement, followed.as_ref().err());
            }
            explain::note(|| match &followed {
                Ok(()) => "has the statement follow its pinned plan".into(),
                Err(why) => format!("cannot follow the statement's pinned plan: {why}"),
            });
            followed.ok().map(|()| Origin::Pinned)?
        }
        Hold::Kept(_) if !PLANNER.get() || request.has_hints() => return None,
        Hold::Kept(tree) => {
            let Ok(tree) = pins::resolve(&tree) else {
                held::release(key);
                return None;
            };
            request.follow(&tree, false).then_some(())?;
            explain::note(|| "has the statement follow a plan that was quicker than the server's".into());
            Origin::Kept
        }
    };
    if request.is_forced() && origin != Origin::Kept {
        request.prepared().inspect(|prepared| prepared.stop_forcing());
    }
    Some(origin)
}

fn note_miss(key: Key, statement: &Statement, why: Option<&String>) {
    let is_due = local::update(key, None, true, |own, now| {
        let is_due = why.is_some() && (now - own.pin_logged_at).abs() > LOG_PAUSE;
        (own.is_pin_missed, own.pin_logged_at) = (why.is_some(), if is_due { now } else { statement.pin_logged_at });
        is_due
    });
    if let Some(why) = why.filter(|_| is_due == Some(true)) {
        let (id, database) = (key.id(), catalog::database_name());
        let message =
            format!("pg_statkeeper cannot follow the pin of statement {id} in database \"{database}\": {why}");
        Error::new(Code::ERRCODE_WARNING, message).hint("See statkeeper.plans.").log();
    }
}
