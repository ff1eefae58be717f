//! Pinning a plan, and leaving a statement to the server.

use super::listed::{self, Listed};
use super::{access, plans};
use crate::manage::pins::{Dumped, MOST_PINS, resolve};
use crate::pg::{Code, Error, Oid, Timestamp, catalog, planner, security};
use crate::plan::PlanTree;
use crate::sql_function;
use crate::statements::{local, store};
use crate::store::pins::{self, Head, Pin};

fn refusal(message: String, detail: impl Into<String>) -> Error {
    Error::new(Code::ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE, message).detail(detail)
}

/// A pin changes what others' queries cost, as a table's statistics do. So it takes the same right, on each table.
fn may_hold(tables: impl Iterator<Item = impl Into<Oid>>) -> bool {
    let mut tables = tables.map(Into::into).filter(|table| catalog::entry(*table).is_some()).peekable();
    security::owns_database(catalog::database()) || tables.peek().is_some() && tables.all(security::may_analyze)
}

fn check_room() {
    if pins::count() >= MOST_PINS {
        let message = format!("cannot pin or leave alone more than {MOST_PINS} statements in a database");
        Error::new(Code::ERRCODE_PROGRAM_LIMIT_EXCEEDED, message).hint("Let go of some with unpin_plan().").raise();
    }
}

/// The statement's row, or a new one, for a caller who may change it.
fn open(listed: Listed) -> Pin {
    security::require_writable("a change of pins");
    let (id, query, is_new) = (listed.id, listed.query(), listed.pin.is_none());
    let pin = listed.pin.or_else(|| {
        let (key, set_at) = (listed.key?, Timestamp::now());
        let signature = store::signature(key)?;
        Some(Pin { head: Head::new(id, key.role, key.fingerprint, &signature), plan: None, signature, query, set_at })
    });
    let Some(pin) = pin else {
        if let Some(key) = listed.key.filter(|_| may_hold(listed.statement.tables())) {
            store::renew_signature(key);
            listed.statement.tables().for_each(planner::replan_queries_on);
        }
        let message = format!("statement {id} has not been planned since it came on record");
        refusal(message, "Its connections will plan it anew.").hint("Try again after its next run.").raise()
    };
    if !may_hold(pin.signature.tables()) {
        Error::new(
            Code::ERRCODE_INSUFFICIENT_PRIVILEGE,
            format!("permission denied to change the plan of statement {id}"),
        )
        .detail("Only a role that may ANALYZE all of its tables can.")
        .raise();
    }
    if is_new {
        if pin.signature.tables().any(|table| catalog::entry(table.into()).is_some_and(|it| it.temporary)) {
            let message = format!("statement {id} reads a temporary table");
            refusal(message, "Each temporary table makes a statement of its own, which ends with it.").raise();
        }
        check_room();
    }
    access::warn_of_publications();
    Pin { set_at: Timestamp::now(), ..pin }
}

fn find_plan(id: i64) -> (Listed, plans::ListedPlan) {
    let with_plan = |listed| plans::of(&listed).into_iter().find(|plan| plan.id == id).map(|plan| (listed, plan));
    listed::all().into_iter().find_map(with_plan).unwrap_or_else(|| {
        Error::new(Code::ERRCODE_UNDEFINED_OBJECT, format!("plan {id} does not exist"))
            .hint("The view statkeeper.plans lists the plans that you may see.")
            .raise()
    })
}

fn pinnable(tree: Option<PlanTree>) -> Result<PlanTree, String> {
    let mut tree = resolve(&tree.ok_or("it was too large to keep")?)?;
    if tree.nodes.iter().any(|node| node.table().is_some() && node.key.is_none()) {
        return Err("it reads a table inside a function that the planner has inlined".into());
    }
    // Estimates would tell a dump's reader about the rows, and a name may have changed since the plan came.
    tree.nodes.iter_mut().for_each(|node| node.rows = 0.0);
    for (oid, name) in &mut tree.names {
        catalog::entry((*oid).into()).into_iter().for_each(|entry| *name = entry.name);
    }
    Ok(tree)
}

sql_function!(statkeeper_pin_plan, |call| {
    let id: i64 = call.required(0, "plan_id");
    let (listed, plan) = find_plan(id);
    let (key, pin) = (listed.key, open(listed));
    let tree = pinnable(plan.tree)
        .unwrap_or_else(|why| refusal(format!("plan {id} cannot be pinned"), format!("Cause: {why}.")).raise());
    if pin.head.is_left_alone {
        Error::new(Code::ERRCODE_WARNING, format!("plan {id} is pinned, but its statement is left to the server"))
            .hint("Take it back in with statkeeper.resume_tuning().")
            .warn();
    }
    pins::save(&Pin { plan: Some((id, tree)), ..pin });
    key.inspect(|key| _ = local::update(*key, None, true, |statement, _| statement.is_pin_missed = false));
});

sql_function!(statkeeper_unpin_plan, |call| {
    let id: i64 = call.required(0, "plan_id");
    let (listed, plan) = find_plan(id);
    if !plan.is_pinned {
        refusal(format!("plan {id} is not pinned"), "The column pinned of statkeeper.plans shows those that are.")
            .raise();
    }
    pins::save(&Pin { plan: None, ..open(listed) });
});

fn set_left_alone(id: i64, is_left_alone: bool) {
    let Some(listed) = listed::all().into_iter().find(|listed| listed.id == id) else {
        Error::new(Code::ERRCODE_UNDEFINED_OBJECT, format!("statement {id} does not exist"))
            .hint("The view statkeeper.statements lists the statements that you may see.")
            .raise()
    };
    let mut pin = open(listed);
    pin.head.is_left_alone = is_left_alone;
    pins::save(&pin);
}

sql_function!(statkeeper_leave_alone, |call| set_left_alone(call.required(0, "statement_id"), true));

sql_function!(statkeeper_resume_tuning, |call| set_left_alone(call.required(0, "statement_id"), false));

/// Takes in a pin from a dump. The row could name any statement, so it takes the right to all tables.
pub fn restore(content: serde_json::Value) -> Result<(), String> {
    let pin = serde_json::from_value::<Dumped>(content).map_err(|error| error.to_string())?.into_pin()?;
    if !security::owns_database(catalog::database()) {
        return Err("only the owner of the database can restore it".into());
    }
    if pin.plan.is_none() && !pin.head.is_left_alone {
        return Err("it has no plan".into());
    }
    check_room();
    pins::save(&pin);
    Ok(())
}
