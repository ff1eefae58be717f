//! Plans that bet on stopping early. docs/design/planning.md has more.
//!
//! A bet is tried before it is made. If it does not find its rows in time, the statement is planned without that walk,
//! and `odds` picks one of the plans. `trust` keeps statements that do well from paying for this.

mod odds;
mod trust;

use odds::{Odds, Trial};
use trust::Trust;

use super::{explain, is_left_alone};
use crate::pg::planner::{Bet, Plan, Request, Walk};
use crate::pg::{self, Global, Oid, extension};
use crate::planning::benefits::{self, Means};
use crate::settings::{EARLY_STOP, PLANNER};
use crate::store::cache;

/// Other plans that are tried, since one may be a bet too.
const MOST_ROUNDS: usize = 3;
/// Bets of one plan that are tried.
const MOST_BETS: usize = 4;

/// By a statement's signature: that its plan has no bet, so that its query need not be copied.
static WITHOUT_BETS: Global<Trust> = Global::new(Trust::new());
/// By a plan's shape and a bet's estimate: that it holds.
static WINNERS: Global<Trust> = Global::new(Trust::new());

struct Doubted<'a> {
    bet: Bet<'a>,
    odds: Odds,
    trial: Trial,
}

/// The statement's signature, if its plan is to be reviewed. New statistics give it another.
#[inline]
pub fn before(request: &Request) -> Option<u32> {
    let (form, table) = (request.may_bet()?, request.first_table().unwrap_or(Oid::INVALID));
    let signature = form << 20 ^ table.to_u32() ^ (cache::version(table) as u32) << 12;
    (!WITHOUT_BETS.skips(signature) && crate::pg::guc::is_on(&EARLY_STOP) && PLANNER.get() && !pg::internal())
        .then_some(signature)
}

/// After a run that did far more work than its plan promised, which may have been a bet that was taken on trust.
pub fn doubt() {
    WITHOUT_BETS.doubt();
    WINNERS.doubt();
}

pub fn review<'a>(request: &'a Request, signature: u32, plan: Plan<'a>) -> Plan<'a> {
    let bets = stakes(plan);
    WITHOUT_BETS.record(signature, bets.is_empty());
    if bets.is_empty() || extension::schema().is_none() || request.has_hints() {
        return plan;
    }
    let shape = plan.shape();
    let key = |bet: &Bet| shape ^ (bet.estimated_rows() as f32).to_bits() ^ bet.wanted as u32;
    let try_unless_trusted = |(bet, odds): (Bet<'a>, Odds)| {
        let doubted = (!WINNERS.skips(key(&bet))).then(|| try_first(request, bet, odds))?;
        WINNERS.record(key(&bet), doubted.is_none());
        doubted
    };
    let doubted: Vec<Doubted> = bets.into_iter().filter_map(try_unless_trusted).collect();
    let Some(other) = other_plan(request, &doubted) else { return plan };
    // The rest of the statement is taken to cost the same in both.
    let instead = other.cost() - plan.cost() + doubted.iter().map(|it| it.odds.expected).sum::<f64>();
    if !doubted.iter().any(|it| it.loses_to(request, instead, other.firm_cost())) {
        return plan;
    }
    doubted.iter().flat_map(|it| it.bet.tables()).for_each(|table| benefits::note(table, Means::EarlyStop));
    explain::note(|| "tried a plan that bets on finding its rows early, and chose another".into());
    other
}

fn stakes(plan: Plan) -> Vec<(Bet, Odds)> {
    let odds = |bet: &Bet| Odds::new(bet.wanted as f64, bet.estimated_rows(), bet.startup_cost(), bet.whole_cost());
    plan.bets().into_iter().filter_map(|bet| Some((bet, odds(&bet)?))).take(MOST_BETS).collect()
}

fn probe(request: &Request, bet: &Bet, budget: f64) -> Option<Trial> {
    let seen = benefits::timed(bet.tables().next()?, || request.probe(bet, budget))?;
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
        let (other, known) = (request.plan_without(&avoided)?, avoided.len());
        for (bet, odds) in stakes(other) {
            let walks: Vec<Walk> = bet.walks().into_iter().filter(|walk| !avoided.contains(walk)).collect();
            if !walks.is_empty() && try_first(request, bet, odds).is_some() {
                avoided.extend(walks);
            }
        }
        if avoided.len() == known {
            return Some(other).filter(|other| !other.is_forbidden());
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
