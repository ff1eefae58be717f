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
        let mut holders = vec![None; column.codes()];
        rows.iter().for_each(|row| holders[column.code(*row)] = Some(*row));
        let known: Vec<T> = holders.into_iter().map(|row| row.map(&mut work).unwrap_or_default()).collect();
        rows.iter().for_each(|row| take(*row, known[column.code(*row)]));
    } else {
        rows.iter().for_each(|row| take(*row, work(*row)));
    }
}

/// Those of the first `rows` rows that meet all the clauses, tried in order. None after an error, or if values that
/// were too wide to keep leave the answer open.
pub fn matching(table: &Relation, clauses: &[Clause], inputs: &[Inputs], rows: usize) -> Option<Vec<u16>> {
    let (mut left, mut open): (Vec<u16>, _) = ((0..rows as u16).collect(), 0);
    if clauses.is_empty() {
        return Some(left);
    }
    let forms = table.forms();
    evaluate(table, clauses, |evaluator| {
        for (at, (clause, inputs)) in clauses.iter().zip(inputs).enumerate() {
            let (mut passed, mut count) = (vec![0; left.len()], 0);
            let test = |row| {
                // SAFETY: the columns have just been set.
                load(evaluator, &forms, clause, inputs, row)
                    .then(|| unsafe { evaluator.value(at) }.is_some_and(|value| value.value() != 0))
            };
            for_rows(inputs, &left, test, |row, verdict| {
                passed[count] = row;
                count += usize::from(verdict == Some(true));
                open += usize::from(verdict.is_none());
            });
            passed.truncate(count);
            left = passed;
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
