//! A full analysis: the server's ANALYZE on the chosen columns, and what follows from a new base.

use super::{expressions, family, index, load, partial, target};
use crate::assess::missing::{self, Missing};
use crate::assess::{Assessment, Columns};
use crate::manage::history;
use crate::pg::{Code, Error, Relation, RelationKind, Timestamp, analyze, counters, guc, statistic};
use crate::schedule::refill;
use crate::store::history::VersionSource;
use crate::store::jobs::{Kind, Outcome};
use crate::store::usage;

/// Under `adaptive`, every third full analysis covers all columns.
const NARROWINGS: i32 = 2;

/// The columns of a full analysis for which nobody named any.
pub fn usual_columns(state: &Assessment, columns: &Columns) -> Vec<i16> {
    let gaps = missing::find(state.table, &state.family, columns.required());
    if gaps.contains(&Missing::Size) || state.table.file() != state.record.file {
        return columns.required().to_vec();
    }
    let lacking = gaps.into_iter().filter_map(|gap| match gap {
        Missing::Column { number, .. } if !state.record.unfillable_gaps.contains(&gap.code()) => Some(number),
        _ => None,
    });
    columns.for_full(state.record.narrowings_left == 0).into_iter().chain(lacking).collect()
}

/// Analyzes the wanted columns. The table's changes count from zero again only if they include all chosen columns.
pub fn analyze(state: &mut Assessment, wanted: &[i16], automatic: bool) -> Outcome {
    let table = state.table;
    let (all, extended) = (state.columns.all.clone(), &state.columns.extended);
    let mut covered: Vec<i16> = all.iter().copied().filter(|it| wanted.contains(it) || extended.contains(it)).collect();
    if covered != all && covered.is_empty() {
        return Outcome { kind: Kind::Full, columns: Vec::new(), pages_read: 0 };
    }

    let (started, before) = (Timestamp::now(), counters::reported(table.oid()));
    let before = counters::Counters { live: table.at_most(before.live), ..before };
    let shape = target::StatisticsTarget::of(&state.options, state.facts().rows.max(table.recorded_size().1));
    let computed = missing::expressions(table);
    let piecemeal = family::is_beyond_analyze(&state.family, automatic);
    if (covered != all || piecemeal) && !expressions::analyze(table, &computed, shape.target) {
        covered.clone_from(&all);
    }
    let columns = table.columns().into_iter().filter(|column| covered.contains(&column.number));
    let (names, narrowed): (Vec<String>, _) = (columns.map(|column| column.name).collect(), covered != all);
    let target = [(c"default_statistics_target", &*shape.target.to_string())];
    let old_size = table.recorded_size();
    load::keeping_density(table, || match piecemeal {
        true => family::analyze(table, &state.family, &covered, shape.target),
        false => guc::with(&target, || analyze::run(table, narrowed.then_some(&names))),
    });
    if automatic && table.kind() == RelationKind::Table && was_drained(table, &before) {
        // The rollback does not undo the size.
        statistic::set_size(table, old_size.0, old_size.1);
        Error::new(Code::ERRCODE_QUERY_CANCELED, "the table was emptied during its analysis").raise();
    }
    shape.apply(table, &covered, &computed);
    index::reapply(table);
    partial::rebase(table, &covered);
    usage::mark_analyzed(table, &covered);
    history::save(table, VersionSource::Full);

    let after = counters::reported(table.oid());
    let chosen = &state.columns.chosen;
    if chosen.iter().all(|column| covered.contains(column)) {
        // ANALYZE leaves the counter alone, or forgets the changes that came while it ran.
        counters::set_modified(table.oid(), after.written() - before.written());
        // With the counter reset autovacuum will not analyze the table, and so will not clean its GIN indexes.
        analyze::clean_pending_lists(table);
        state.note_full(started);
        state.record.skipped = all;
        state.record.narrowings_left = if narrowed { (state.record.narrowings_left - 1).max(0) } else { NARROWINGS };
    }
    state.record.skipped.retain(|column| !covered.contains(column));
    state.record.watched.extend(&covered);
    state.record.watched.retain(|column| state.columns.chosen.contains(column));
    state.record.watched.sort_unstable();
    state.record.watched.dedup();
    state.record.seen_analysis = after.last_analysis;
    state.record.wants_index = !index::worthwhile(table).is_empty();
    let tried = |gap: &Missing| !matches!(gap, Missing::Column { number, .. } if !covered.contains(number));
    let is_unfillable = |gap: &Missing| tried(gap) || state.record.unfillable_gaps.contains(&gap.code());
    state.record.unfillable_gaps = state.gaps().into_iter().filter(is_unfillable).map(Missing::code).collect();

    let targets = covered.iter().map(|&column| analyze::own_target(table.oid(), column).unwrap_or(shape.target));
    let sample = target::ROWS_PER_BUCKET * targets.max().unwrap_or(1) as u64;
    let children = table.descendants().into_iter().filter_map(|child| Relation::peek(child, Relation::pages).ok());
    let pages = u64::from(table.pages()) + children.map(u64::from).sum::<u64>();
    Outcome { kind: Kind::Full, columns: names, pages_read: pages.min(sample) }
}

/// Whether an analysis has found the table nearly empty, and the counters had not said so.
fn was_drained(table: &Relation, before: &counters::Counters) -> bool {
    let after = counters::reported(table.oid());
    crate::settings::REFILL_WAIT.get() > 0.0
        && after.last_analysis != before.last_analysis
        && refill::is_low(after.live as f64, before.live as f64)
}
