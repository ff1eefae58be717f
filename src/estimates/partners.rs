//! Finds the rows of a relation that have the keys of a join's other side: in its sample, through an index, or both.

use std::rc::Rc;

use super::member::{Found, Limits, Member, Search};
use crate::pg::Oid;
use crate::plan::cost;
use crate::statements::account;
use crate::stats::rows::graph::Kind;
use crate::stats::rows::lookups::{Choice, ENOUGH_FOR_ONE, Sampled, choose};
use crate::stats::rows::{CERTAIN, Cell, Keys, Part, Partners, Values};

/// So few keys are looked up without asking the sample first.
const FEW_KEYS: usize = 8;
/// Looking up fewer keys would say too little about the others.
const LEAST_KEYS: usize = 12;
/// Entries that show whether a key has a partner, allowing for dead ones.
const WITNESSES: usize = 3;
/// Of a sample that is too long for one join's work.
const LEAST_ROWS: usize = 512;
/// A whole table of so many rows is never thinned, since that would cost the certainty about its keys.
const WHOLE_ROWS: usize = 4096;
/// A sample that has this share of the rows may be joined to itself, since it meets its own rows hardly too often.
const NEARLY_ALL: f64 = 0.8;
/// The sampled rows that show a relation's heaviest key.
const HEAVY_ROWS: usize = 256;

/// What is asked of the relation.
pub struct Request<'a> {
    pub left: &'a Part,
    pub keys: &'a Keys,
    /// The left side's columns, and the relation's that must equal them.
    pub values: &'a [Values<'a>],
    pub columns: &'a [i16],
    pub kind: Kind,
    /// Tables whose sampled rows would meet themselves.
    pub twins: Vec<Oid>,
    /// The partners that would be enough.
    pub wanted: usize,
    /// The work for this join, and that for the relation's rows if they have not been sought yet.
    pub work: f64,
    pub work_for_rows: f64,
}

pub fn find(member: &mut Member, request: &Request) -> Option<Partners> {
    let Request { keys, kind, wanted, work, .. } = *request;
    let most = (((work - cost::INDEX_OPEN) / (cost::INDEX_DESCENT + 2.0 * cost::INDEX_ROW)) as usize).min(wanted);
    let may_look_up = !member.is_whole(WHOLE_ROWS) && most >= keys.count().clamp(1, LEAST_KEYS);
    let Some(lookup) = may_look_up.then(|| member.lookup(request.columns)).flatten() else {
        return in_sample(member, request).filter(|(_, sampled)| sampled.is_independent).map(|it| it.0);
    };
    let mut sampled = (keys.count() > FEW_KEYS).then(|| in_sample(member, request)).flatten();
    let Choice { numbers, factors } = choose(keys, sampled.as_ref().map(|it| &it.1), kind, most, wanted);
    if sampled.as_ref().is_some_and(|(partners, _)| partners.part.is_whole || numbers.is_empty()) {
        return sampled.map(|(partners, _)| Partners { may_lack_heavy: false, ..partners });
    }

    let search = |number: &usize| {
        let value = |at: usize| match request.values[at].cell(keys.firsts[*number] as usize) {
            Cell::Value(words) => Some(words),
            _ => None,
        };
        let values = (0..request.values.len()).map(value).collect::<Option<_>>()?;
        Some(Search { values, weight: keys.weights[*number] * factors[*number] })
    };
    let searches: Vec<Search> = numbers.iter().map(search).collect::<Option<_>>()?;
    let has_pairs = matches!(kind, Kind::Inner | Kind::Left);
    let needs_witness = !has_pairs && member.rel.has_only(&[]);
    // Beyond these entries the sample has more of a key's rows than could be fetched.
    let fetched = (2 * most).min(wanted) / searches.len().max(1);
    let beyond =
        |member: &Member| (fetched.max(ENOUGH_FOR_ONE) as f64 / member.sampled_share(request.work_for_rows)) as usize;
    let limits =
        Limits { work, rows: wanted, entries: if needs_witness { WITNESSES } else { beyond(member).max(wanted) } };
    let Found { part, searches, has_more } = member.look_up(&lookup, &searches, limits)?;
    // The index need not have all the columns.
    let mut found = among(member, &part, request)?;
    found.keep(|row, number| numbers[searches[&row]] == number);

    if needs_witness {
        found.part.draws.fill(CERTAIN);
    }

    let witnessed: std::collections::BTreeSet<usize> = searches.values().copied().collect();
    let mut states = vec![State::Sampled; factors.len()];
    for (at, (number, has_more)) in numbers.iter().zip(&has_more).enumerate() {
        let has_witness = needs_witness && witnessed.contains(&at);
        states[*number] = if *has_more && !has_witness { State::Cut } else { State::Found };
    }
    if states.contains(&State::Cut) {
        sampled = sampled.or_else(|| in_sample(member, request));
        let of_cut = |it: &Partners| it.numbers.iter().filter(|number| states[**number as usize] == State::Cut).count();
        // The sample may be older than those entries.
        if sampled.as_ref().is_some_and(|(partners, _)| of_cut(partners) > ENOUGH_FOR_ONE / 2 || of_cut(&found) == 0) {
            found.keep(|_, number| states[number] != State::Cut);
            states.iter_mut().filter(|state| **state == State::Cut).for_each(|state| *state = State::Sampled);
        } else {
            found.part.missed = f64::INFINITY;
        }
    }
    let is_sampled = |number: usize| states[number] == State::Sampled && factors[number] > 0.0;
    if let Some((mut partners, _)) = sampled.filter(|_| (1..states.len()).any(is_sampled)) {
        partners.keep(|_, number| is_sampled(number));
        if !has_pairs {
            // They only show that their keys have partners, and say nothing about those that were looked up.
            partners.part.draws.fill(CERTAIN);
        }
        found.append(&partners);
    }
    Some(Partners { factors, may_lack_heavy: false, ..found })
}

/// Where a key's partners come from.
#[derive(Clone, Copy, PartialEq)]
enum State {
    Sampled,
    Found,
    /// The index has more entries than could be counted.
    Cut,
}

fn among(member: &mut Member, rows: &Part, request: &Request) -> Option<Partners> {
    request.columns.iter().try_for_each(|column| member.fetch(*column))?;
    let values: Vec<Values> = request.columns.iter().map(|it| member.values(*it, rows)).collect::<Option<_>>()?;
    account::charge((rows.size() * values.len()) as f64 * cost::SAMPLE_KEY)?;
    let mut partners = Partners::among(rows, request.keys, |at| Values::join_key(&values, at))?;
    if !request.left.is_whole && matches!(request.kind, Kind::Inner | Kind::Left) && rows.size() > 0 {
        // The other side may lack the one row that a great many of these refer to.
        let first = rows.size().min(HEAVY_ROWS);
        let own = Keys::of(&rows.weights[..first], |at| Values::join_key(&values, at))?;
        let is_unmatched =
            |at: &u32| Values::join_key(&values, *at as usize).is_some_and(|it| request.keys.number(it) == 0);
        let unmatched = own.weights.iter().zip(&own.firsts).skip(1).filter(|(_, at)| is_unmatched(at));
        let heaviest = unmatched.map(|(weight, at)| weight - 2.0 * rows.weights[*at as usize]).fold(0.0, f32::max);
        partners.part.missed = partners.part.missed.max(f64::from(heaviest) * rows.size() as f64 / first as f64);
    }
    Some(partners)
}

fn in_sample(member: &mut Member, request: &Request) -> Option<(Partners, Sampled)> {
    let rows = member.rows(request.work_for_rows)?;
    let most = ((request.work / 2.0 / cost::SAMPLE_KEY) as usize).max(LEAST_ROWS);
    let rows = if rows.size() <= if rows.is_whole { WHOLE_ROWS.max(4 * most) } else { 2 * most } {
        rows
    } else {
        Rc::new(rows.thinned(most))
    };
    let mut partners = among(member, &rows, request)?;
    // The rows that have changed since may be the very ones with these keys.
    let per_key = request.left.total / request.keys.count().max(1) as f64;
    partners.part.missed = partners.part.missed.max(rows.changed * rows.total * per_key);
    let is_independent =
        member.sampled_share(0.0) >= NEARLY_ALL || member.sampled_tables().iter().all(|it| !request.twins.contains(it));
    let sampled = Sampled { counts: partners.counts(), share: rows.share(), is_independent };
    Some((partners, sampled))
}
