//! Evaluates admitted clauses on the columns of a sample.

use pgrx::pg_sys;

use super::clauses::{Clause, Evaluator, evaluate};
use crate::pg::Relation;
use crate::pg::scan::Form;
use crate::stats::rows::{Cell, Column, hash, mix};

/// A clause's columns, in the order of [`Clause::columns`]. They must have been taken from the table as it is laid out
/// now.
pub type Inputs<'a> = Vec<&'a Column>;

/// Sets the clause's columns to a row's. False if one is too wide.
#[inline]
fn load(evaluator: &mut Evaluator, forms: &[Form], clause: &Clause, inputs: &Inputs, row: u16) -> bool {
    clause.columns().iter().zip(inputs).all(|(number, column)| {
        let value = match column.cell(row) {
            Cell::Wide => return false,
            Cell::Null => None,
            Cell::Value(words) => Some(forms[*number as usize - 1].datum(words)),
        };
        // SAFETY: the value is the column's own, and outlives the evaluator.
        unsafe { evaluator.set(*number, value) };
        true
    })
}

/// Calls `work` for each row, or, if there is one input, for each of its values.
#[inline]
fn for_rows<T: Copy + Default>(
    inputs: &Inputs,
    rows: &[u16],
    mut work: impl FnMut(u16) -> T,
    mut take: impl FnMut(u16, T),
) {
    if let [column] = inputs[..] {
        let mut known = vec![T::default(); column.codes()];
        holders(column, rows).into_iter().for_each(|row| known[column.code(row)] = work(row));
        rows.iter().for_each(|row| take(*row, known[column.code(*row)]));
    } else {
        rows.iter().for_each(|row| take(*row, work(*row)));
    }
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
    forms: &[Form],
    clause: &Clause,
    inputs: &Inputs,
    rows: &[u16],
) -> Vec<Verdict> {
    const BATCH: usize = 64;
    let forms: Vec<_> = clause.columns().iter().map(|number| &forms[*number as usize - 1]).zip(inputs).collect();
    let (mut verdicts, mut values, mut holds) = (Vec::with_capacity(rows.len()), Vec::new(), [false; BATCH]);
    for batch in rows.chunks(BATCH) {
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
    }
    verdicts
}

/// None unless the clause is an interval.
fn keep_within(clause: &Clause, inputs: &Inputs, rows: &mut Vec<u16>) -> Option<()> {
    let (interval, column) = (clause.interval()?, inputs.first()?);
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

/// Those of the first `rows` rows that meet all the clauses, tried in order. None after an error, or if values that
/// were too wide to keep leave the answer open.
pub fn matching(table: &Relation, clauses: &[Clause], inputs: &[Inputs], rows: usize) -> Option<Vec<u16>> {
    let (mut left, mut open): (Vec<u16>, _) = ((0..rows as u16).collect(), 0);
    // Intervals cannot fail, so they need no guard before them.
    let (clauses, inputs): (Vec<Clause>, Vec<&Inputs>) = (clauses.iter().zip(inputs))
        .filter(|(clause, inputs)| keep_within(clause, inputs, &mut left).is_none())
        .map(|(clause, inputs)| (clause.clone(), inputs))
        .unzip();
    if clauses.is_empty() {
        return Some(left);
    }
    let forms = table.forms();
    evaluate(table, &clauses, |evaluator| {
        for (at, (clause, inputs)) in clauses.iter().zip(inputs).enumerate() {
            let mut verdicts = |rows: &[u16]| verdicts(evaluator, at, &forms, clause, inputs, rows);
            let mut count = 0;
            let mut take = |left: &mut [u16], at: usize, verdict: Verdict| {
                left[count] = left[at];
                count += usize::from(verdict == Verdict::Holds);
                open += usize::from(verdict == Verdict::Open);
            };
            if let [column] = inputs[..] {
                let holders = holders(column, &left);
                let mut known = vec![Verdict::Fails; column.codes()];
                holders.iter().zip(verdicts(&holders)).for_each(|(row, verdict)| known[column.code(*row)] = verdict);
                for at in 0..left.len() {
                    let verdict = known[column.code(left[at])];
                    take(&mut left, at, verdict);
                }
            } else {
                verdicts(&left).into_iter().enumerate().for_each(|(at, verdict)| take(&mut left, at, verdict));
            }
            left.truncate(count);
        }
    })?;
    (open * 4 <= left.len()).then_some(left)
}

/// For each row, a hash of the expressions' values. None after an error, or if a value is too wide.
pub fn keys(table: &Relation, expressions: &[Clause], inputs: &[Inputs], rows: &[u16]) -> Option<Vec<u64>> {
    let (forms, mut keys, mut words, mut complete) = (table.forms(), vec![0; rows.len()], Vec::new(), true);
    evaluate(table, expressions, |evaluator| {
        for (at, (expression, inputs)) in expressions.iter().zip(inputs).enumerate() {
            let mut form = Form { length: 0, by_value: false };
            // SAFETY: a catalog lookup.
            unsafe { pg_sys::get_typlenbyval(expression.sql_type(), &mut form.length, &mut form.by_value) };
            let key = |row| {
                load(evaluator, &forms, expression, inputs, row).then_some(())?;
                // SAFETY: the columns have just been set, and the value is of the expression's type.
                match unsafe { form.cell(evaluator.value(at), &mut words) } {
                    Cell::Null => Some(0),
                    Cell::Wide => None,
                    Cell::Value(words) => Some(hash(words)),
                }
            };
            let mut slots = keys.iter_mut();
            for_rows(inputs, rows, key, |_, part| match (slots.next(), part) {
                (Some(key), Some(part)) => *key = mix(*key, part),
                _ => complete = false,
            });
        }
    })?;
    complete.then_some(keys)
}
