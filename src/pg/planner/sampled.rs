//! Evaluates admitted clauses on the columns of a sample, and reports the work as it goes.

use pgrx::pg_sys;

use super::clauses::{Clause, Evaluator, evaluate};
use super::harmless::{bytewise_kind, is_built_in};
use crate::pg::scan::Form;
use crate::plan::cost;
use crate::stats::rows::{Cell, Column, hash, mix};

/// A clause's columns, in the order of [`Clause::columns`]. Their values must be of the types that it
/// reads.
pub type Inputs<'a> = Vec<&'a Column>;

/// Takes the cost of work that was done. None stops the evaluation.
pub type Charge = fn(f64) -> Option<()>;

/// The rows that are evaluated between two charges.
const BATCH: usize = 64;

/// Sets the clause's columns to a row's. False if one is too wide.
#[inline]
fn load(evaluator: &mut Evaluator, forms: &[Form], clause: &Clause, inputs: &Inputs, row: u16) -> bool {
    clause.columns().iter().zip(inputs).zip(forms).all(|((number, column), form)| {
        let value = match column.cell(row) {
            Cell::Wide => return false,
            Cell::Null => None,
            Cell::Value(words) => Some(form.datum(words)),
        };
        // SAFETY: the value is the column's own, and outlives the evaluator.
        unsafe { evaluator.set(*number, value) };
        true
    })
}

/// One of the rows for each value that they have.
fn holders(column: &Column, rows: &[u16]) -> Vec<u16> {
    let (mut is_met, mut holders, mut count) = (vec![false; column.codes()], vec![0; column.codes() + 1], 0);
    for &row in rows {
        holders[count] = row;
        count += usize::from(!std::mem::replace(&mut is_met[column.code(row)], true));
    }
    holders.truncate(count);
    holders
}

#[derive(Clone, Copy, PartialEq)]
enum Verdict {
    Fails,
    Holds,
    /// A value is too wide.
    Open,
}

fn verdicts(
    evaluator: &mut Evaluator,
    at: usize,
    clause: &Clause,
    inputs: &Inputs,
    rows: &[u16],
    charge: Charge,
) -> Option<Vec<Verdict>> {
    let forms: Vec<_> = clause.forms().into_iter().zip(inputs).collect();
    let (mut verdicts, mut values, mut holds) = (Vec::with_capacity(rows.len()), Vec::new(), [false; BATCH]);
    // The first row goes alone, in case the clause is far slower than its cost says.
    let (first, rest) = rows.split_at(rows.len().min(1));
    for batch in [first].into_iter().chain(rest.chunks(BATCH)) {
        let (first, mut count) = (verdicts.len(), 0);
        values.clear();
        for &row in batch {
            let is_whole = forms.iter().all(|(form, column)| {
                match column.cell(row) {
                    Cell::Wide => return false,
                    Cell::Null => values.push(None),
                    Cell::Value(words) => values.push(Some(form.datum(words))),
                }
                true
            });
            count += usize::from(is_whole);
            values.truncate(count * forms.len());
            verdicts.push(if is_whole { Verdict::Fails } else { Verdict::Open });
        }
        // SAFETY: the values are the columns' own, and outlive the evaluator.
        unsafe { evaluator.test(at, clause.columns(), &values, &mut holds[..count]) };
        for (verdict, holds) in verdicts[first..].iter_mut().filter(|it| **it != Verdict::Open).zip(holds) {
            *verdict = if holds { Verdict::Holds } else { Verdict::Fails };
        }
        charge(count as f64 * clause.cost)?;
    }
    Some(verdicts)
}

/// None unless the clause is an interval.
fn keep_within(clause: &Clause, inputs: &Inputs, rows: &mut Vec<u16>) -> Option<()> {
    let (interval, column) = (clause.interval?, inputs.first()?);
    // By code. Without branches, since there is no telling which rows pass.
    let holds: Vec<bool> = column.by_code(false, |word| interval.contains(word))?;
    let mut count = 0;
    for at in 0..rows.len() {
        rows[count] = rows[at];
        count += usize::from(holds[column.code(rows[at])]);
    }
    rows.truncate(count);
    Some(())
}

/// Those of the rows that meet all the clauses, tried in order. None after an error, or if values that
/// were too wide to keep leave the answer open.
pub fn matching(clauses: &[Clause], inputs: &[Inputs], rows: std::ops::Range<u16>, charge: Charge) -> Option<Vec<u16>> {
    charge((rows.len() * clauses.len()) as f64 * cost::SAMPLE_ROW)?;
    let (mut left, mut open): (Vec<u16>, _) = (rows.collect(), 0);
    // Intervals cannot fail, so they need no guard before them.
    let (clauses, inputs): (Vec<Clause>, Vec<&Inputs>) = (clauses.iter().zip(inputs))
        .filter(|(clause, inputs)| keep_within(clause, inputs, &mut left).is_none())
        .map(|(clause, inputs)| (clause.clone(), inputs))
        .unzip();
    if clauses.is_empty() {
        return Some(left);
    }
    evaluate(&clauses, |evaluator| {
        for (at, (clause, inputs)) in clauses.iter().zip(inputs).enumerate() {
            let mut verdicts = |rows: &[u16]| verdicts(evaluator, at, clause, inputs, rows, charge);
            let mut count = 0;
            let mut take = |left: &mut [u16], at: usize, verdict: Verdict| {
                left[count] = left[at];
                count += usize::from(verdict == Verdict::Holds);
                open += usize::from(verdict == Verdict::Open);
            };
            if let [column] = inputs[..] {
                let holders = holders(column, &left);
                let mut known = vec![Verdict::Fails; column.codes()];
                holders.iter().zip(verdicts(&holders)?).for_each(|(row, verdict)| known[column.code(*row)] = verdict);
                for at in 0..left.len() {
                    let verdict = known[column.code(left[at])];
                    take(&mut left, at, verdict);
                }
            } else {
                verdicts(&left)?.into_iter().enumerate().for_each(|(at, verdict)| take(&mut left, at, verdict));
            }
            left.truncate(count);
        }
        Some(())
    })??;
    (open * 4 <= left.len()).then_some(left)
}

/// For each row, a hash of the expressions' values, on which equal values agree. None after an error, or if a value
/// is too wide.
pub fn keys(expressions: &[Clause], inputs: &[Inputs], rows: &[u16], charge: Charge) -> Option<Vec<u64>> {
    let (mut keys, mut words) = (vec![0; rows.len()], Vec::new());
    evaluate(expressions, |evaluator| {
        for (at, (expression, inputs)) in expressions.iter().zip(inputs).enumerate() {
            let (form, forms) = (Form::of(expression.sql_type()), expression.forms());
            let hasher = hash_function(expression)?;
            let mut key = |row: &u16| {
                load(evaluator, &forms, expression, inputs, *row).then_some(())?;
                // SAFETY: the columns have just been set. The value is of the expression's type, as is the function.
                unsafe {
                    match (evaluator.value(at), hasher) {
                        (Some(value), Some(function)) => {
                            Some(pg_sys::FunctionCall2Coll(function, expression.collation(), value, 0.into()).value()
                                as u64)
                        }
                        (value, _) => match form.cell(value, &mut words) {
                            Cell::Null => Some(0),
                            Cell::Wide => None,
                            Cell::Value(words) => Some(hash(words)),
                        },
                    }
                }
            };
            // An expression of one column is evaluated once for each value.
            let single = if let [column] = inputs[..] { Some((column, holders(column, rows))) } else { None };
            let (evaluated, mut parts) = (single.as_ref().map_or(rows, |(_, holders)| holders), Vec::new());
            for batch in evaluated.chunks(BATCH) {
                batch.iter().try_for_each(|row| key(row).map(|part| parts.push(part)))?;
                charge(batch.len() as f64 * (expression.cost + cost::SAMPLE_KEY))?;
            }
            if let Some((column, holders)) = single {
                let mut by_code = vec![0; column.codes()];
                holders.iter().zip(parts).for_each(|(row, part)| by_code[column.code(*row)] = part);
                parts = rows.iter().map(|row| by_code[column.code(*row)]).collect();
            }
            keys.iter_mut().zip(parts).for_each(|(key, part)| *key = mix(*key, part));
        }
        Some(())
    })??;
    Some(keys)
}

/// Some(None) if the values' bytes will do. None if the type's own function is missing, or is not the server's.
fn hash_function(expression: &Clause) -> Option<Option<*mut pg_sys::FmgrInfo>> {
    if bytewise_kind(expression.sql_type(), expression.type_modifier(), expression.collation()).is_some() {
        return Some(None);
    }
    // SAFETY: catalog lookups. The type cache keeps its entries for good.
    unsafe {
        let base = Some(pg_sys::getBaseType(expression.sql_type())).filter(|base| is_built_in(*base))?;
        let entry = pg_sys::lookup_type_cache(base, pg_sys::TYPECACHE_HASH_EXTENDED_PROC_FINFO as i32);
        let function = &raw mut (*entry).hash_extended_proc_finfo;
        let is_record = matches!(base, pg_sys::RECORDOID | pg_sys::RECORDARRAYOID);
        (!is_record && (*function).fn_oid != pg_sys::Oid::INVALID && is_built_in((*function).fn_oid))
            .then_some(Some(function))
    }
}
