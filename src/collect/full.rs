//! A full analysis: the server's ANALYZE on the chosen columns, and what follows from a new base.

use super::{Kind, Outcome, expressions, index, partial, shape};
use crate::assess::gaps::{self, Gap};
use crate::assess::{Assessment, Columns};
use crate::pg::{Lock, Relation, Timestamp, analyze, counters, guc};
use crate::store::history;
use crate::usage;

/// Under `adaptive`, every third full analysis covers all columns.
const NARROWINGS: i32 = 2;

/// The columns of a full analysis for which nobody named any.
pub fn usual_columns(state: &Assessment, columns: &Columns) -> Vec<i16> {
    let gaps = gaps::find(state.table, &state.family, columns.required());
    if gaps.contains(&Gap::Size) || state.table.file() != state.memory.file {
        return columns.required().to_vec();
    }
    let lacking = gaps.into_iter().filter_map(|gap| match gap {
        Gap::Column { number, .. } if !state.memory.hopeless.contains(&gap.code()) => Some(number),
        _ => None,
    });
    columns.for_full(state.memory.narrowings_left == 0).into_iter().chain(lacking).collect()
}

/// If the columns include all chosen ones, the table's changes count from here. Otherwise only they are made fresh.
pub fn analyze(state: &mut Assessment, wanted: &[i16]) -> Outcome {
    let table = state.table;
    let (all, extended) = (state.columns.all.clone(), &state.columns.extended);
    let mut covered: Vec<i16> = all.iter().copied().filter(|it| wanted.contains(it) || extended.contains(it)).collect();
    if covered != all && covered.is_empty() {
        return Outcome { kind: Kind::Full, columns: Vec::new(), pages_read: 0 };
    }

    let (started, before) = (Timestamp::now(), counters::reported(table.oid()));
    let shape = shape::Shape::of(&state.options, state.facts().rows.max(table.recorded_size().1));
    let computed = gaps::expressions(table);
    if covered != all && !expressions::analyze(table, &computed, shape.target) {
        covered.clone_from(&all);
    }
    let columns = table.columns().into_iter().filter(|column| covered.contains(&column.number));
    let (names, narrowed): (Vec<String>, _) = (columns.map(|column| column.name).collect(), covered != all);
    let target = [(c"default_statistics_target", &*shape.target.to_string())];
    guc::with(&target, || analyze::run(table, narrowed.then_some(&names)));
    shape.apply(table, &covered, &computed);
    index::reapply(table);
    partial::rebase(table, &covered);
    usage::mark_analyzed(table, &covered);
    history::save(table, "full");

    let after = counters::reported(table.oid());
    let chosen = &state.columns.chosen;
    if chosen.iter().all(|column| covered.contains(column)) {
        // ANALYZE leaves the counter alone, or forgets the changes that came while it ran.
        counters::set_modified(table.oid(), after.written() - before.written());
        state.note_full(started);
        state.memory.skipped = all;
        state.memory.narrowings_left = if narrowed { (state.memory.narrowings_left - 1).max(0) } else { NARROWINGS };
    }
    state.memory.skipped.retain(|column| !covered.contains(column));
    state.memory.watched.extend(&covered);
    state.memory.watched.retain(|column| state.columns.chosen.contains(column));
    state.memory.watched.sort_unstable();
    state.memory.watched.dedup();
    state.memory.seen_analysis = after.last_analysis;
    state.memory.wants_index = !index::worthwhile(table).is_empty();
    let tried = |gap: &Gap| !matches!(gap, Gap::Column { number, .. } if !covered.contains(number));
    let hopeless = |gap: &Gap| tried(gap) || state.memory.hopeless.contains(&gap.code());
    state.memory.hopeless = state.gaps().into_iter().filter(hopeless).map(Gap::code).collect();

    let targets = covered.iter().map(|&column| analyze::own_target(table.oid(), column).unwrap_or(shape.target));
    let sample = shape::ROWS_PER_BUCKET * targets.max().unwrap_or(1) as u64;
    let children = table.descendants().into_iter().filter_map(|child| Relation::try_open(child, Lock::Read).ok());
    let pages = u64::from(table.pages()) + children.map(|child| u64::from(child.pages())).sum::<u64>();
    Outcome { kind: Kind::Full, columns: names, pages_read: pages.min(sample) }
}
