//! Plans that bet on stopping early. docs/design/planning.md has more.
//!
//! A bet is tried before it is made. If it does not find its rows in time, the statement is planned without that walk,
//! and `odds` picks one of the plans.

mod odds;

use odds::{LEAST_BUDGET, Odds, Trial};

use super::strategy::Strategy;
use crate::pg::guc;
use crate::pg::planner::{Bet, Plan, Request, Walk};
use crate::plan::cost::SECONDS_PER_UNIT;
use crate::samples::is_left_alone;
use crate::settings::{EARLY_STOP, PLANNER};
use crate::statements::local::{self, Slot};
use crate::statements::store::Key;
use crate::statements::{Means, account, explain, marks};

/// Other plans that are tried, since one may be a bet too.
const MOST_ROUNDS: usize = 3;
/// Bets of one plan that are tried.
const MOST_BETS: usize = 4;

struct Doubted<'a> {
    bet: Bet<'a>,
    odds: Odds,
    trial: Trial,
}

pub struct EarlyStop;

impl Strategy for EarlyStop {
    #[inline]
    fn prepare(&self, request: &Request, _: Key, _: &Slot) -> bool {
        account::affords(LEAST_BUDGET) && request.may_bet() && guc::is_on(&EARLY_STOP) && PLANNER.get()
    }

    fn review<'a>(&self, request: &'a Request, key: Key, plan: Plan<'a>) -> Plan<'a> {
        let Some(other) = review(request, plan) else { return plan };
        local::update(key, None, false, |statement, _| statement.budget.note_better_plan(0.0));
        other
    }
}

/// Returns the plan to use instead.
fn review<'a>(request: &'a Request, plan: Plan<'a>) -> Option<Plan<'a>> {
    let bets = stakes(plan);
    if bets.is_empty() || request.has_hints() {
        return None;
    }
    let doubted: Vec<Doubted> = bets.into_iter().filter_map(|(bet, odds)| try_first(request, bet, odds)).collect();
    let other = other_plan(request, &doubted)?;
    // The rest of the statement is taken to cost the same in both.
    let instead = other.cost() - plan.cost() + doubted.iter().map(|it| it.odds.expected).sum::<f64>();
    if !doubted.iter().any(|it| it.loses_to(request, instead, other.firm_cost())) {
        return None;
    }
    doubted.iter().flat_map(|it| it.bet.tables()).for_each(|table| marks::note(table, Means::EarlyStop));
    explain::note(|| "tried a plan that bets on finding its rows early, and chose another".into());
    Some(other)
}

fn stakes(plan: Plan) -> Vec<(Bet, Odds)> {
    let odds = |bet: &Bet| Odds::new(bet.wanted as f64, bet.estimated_rows(), bet.startup_cost(), bet.whole_cost());
    plan.bets().into_iter().filter_map(|bet| Some((bet, odds(&bet)?))).take(MOST_BETS).collect()
}

fn probe(request: &Request, bet: &Bet, budget: f64) -> Option<Trial> {
    let table = bet.tables().next().filter(|_| budget * SECONDS_PER_UNIT <= account::time_left())?;
    let seen = account::spend_on(table, || request.probe(bet, budget).inspect(|seen| _ = account::charge(seen.spent)))?;
    Some(Trial {
        found_by_half: seen.found_by_half as f64,
        found: seen.found as f64,
        spent: seen.spent,
        ended: seen.ended,
    })
}

/// None if the bet holds, or cannot be tried.
fn try_first<'a>(request: &Request, bet: Bet<'a>, odds: Odds) -> Option<Doubted<'a>> {
    if bet.tables().any(is_left_alone) {
        return None;
    }
    probe(request, &bet, odds.first_budget()).filter(|trial| !odds.holds(trial)).map(|trial| Doubted {
        bet,
        odds,
        trial,
    })
}

/// The best plan without these bets, and without others that look no better.
fn other_plan<'a>(request: &'a Request, doubted: &[Doubted]) -> Option<Plan<'a>> {
    let mut avoided: Vec<Walk> = doubted.iter().flat_map(|it| it.bet.walks()).collect();
    for _ in 0..if avoided.is_empty() { 0 } else { MOST_ROUNDS } {
        let (other, known) = (account::again(|| request.plan_without(&avoided))?, avoided.len());
        for (bet, odds) in stakes(other) {
            let walks: Vec<Walk> = bet.walks().into_iter().filter(|walk| !avoided.contains(walk)).collect();
            if !walks.is_empty() && try_first(request, bet, odds).is_some() {
                avoided.extend(walks);
            }
        }
        if avoided.len() == known {
            return Some(other);
        }
    }
    None
}

impl Doubted<'_> {
    fn loses_to(&self, request: &Request, other: f64, firm: f64) -> bool {
        let Some(to_beat) = self.odds.target(other, firm) else { return false };
        let budget = self.odds.second_budget(to_beat);
        let trial = if budget > 1.5 * self.trial.spent { probe(request, &self.bet, budget) } else { Some(self.trial) };
        trial.is_some_and(|trial| self.odds.likely_cost(&trial) > to_beat)
    }
}
