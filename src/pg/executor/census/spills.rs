//! What the sorts and hash tables of a finished run say of their use of the disk, as EXPLAIN ANALYZE would read it.

use pgrx::pg_sys::{self, NodeTag};

use super::{Place, number};
use crate::pg::nodes::items;
use crate::plan::advice::{Counted, Spill};

/// What a sorted row takes on disk besides its columns.
const ROW_ON_DISK: f64 = 10.0;

unsafe extern "C-unwind" {
    /// It only reads a few fields of the table.
    fn ExecHashAccumInstrumentation(figures: *mut pg_sys::HashInstrumentation, table: pg_sys::HashJoinTable);
}

/// # Safety
/// The place's node is alive, and `counts` are those of its plan.
pub unsafe fn of(place: &Place, counts: &[Counted]) -> Option<Spill> {
    let Place { node, processes, .. } = *place;
    // SAFETY: the caller's promise. The tag is checked before each cast. A sort's state and a hash table are NULL or alive.
    unsafe {
        let (plan, multiplier) = (&*(*node).plan, pg_sys::hash_mem_multiplier);
        match (*node).type_ {
            NodeTag::T_SortState => {
                let (sort, mut figures) = (&*node.cast::<pg_sys::SortState>(), Default::default());
                (sort.sort_Done && !sort.tuplesortstate.is_null()).then_some(())?;
                pg_sys::tuplesort_get_stats(sort.tuplesortstate.cast(), &mut figures);
                (figures.spaceType == pg_sys::TuplesortSpaceType::SORT_SPACE_TYPE_DISK).then_some(())?;
                let (disk_bytes, rows) = (figures.spaceUsed as f64 * 1024.0, &counts[number((*node).lefttree)]);
                // A parallel hash join replaces the function that counts its rows.
                let rows = match rows.rows {
                    0 => disk_bytes / (f64::from(plan.plan_width) + ROW_ON_DISK),
                    all => all as f64 / rows.ends.max(1) as f64,
                };
                let is_word =
                    |column: &*mut pg_sys::TargetEntry| pg_sys::get_typbyval(pg_sys::exprType((**column).expr.cast()));
                Some(match sort.datumSort && items(plan.targetlist).iter().all(is_word) {
                    true => Spill::SortOfWords { rows, processes },
                    false => Spill::Sort { rows, disk_bytes, processes },
                })
            }
            NodeTag::T_HashState => {
                let table = Some((*node.cast::<pg_sys::HashState>()).hashtable).filter(|it| !it.is_null())?;
                let mut figures = pg_sys::HashInstrumentation::default();
                ExecHashAccumInstrumentation(&mut figures, table);
                let of_all = (*(*node).plan.cast::<pg_sys::Hash>()).rows_total;
                (figures.nbatch > 1).then_some(Spill::HashJoin {
                    batches: figures.nbatch.into(),
                    peak_bytes: figures.space_peak as f64,
                    estimated_rows: if plan.parallel_aware { of_all } else { plan.plan_rows },
                    width: plan.plan_width.into(),
                    multiplier,
                })
            }
            NodeTag::T_AggState => {
                let (aggregate, count) = (&*node.cast::<pg_sys::AggState>(), &counts[number(node)]);
                // A LIMIT may have left groups unread.
                let groups = if count.ends > 0 { count.read_in_one_pass() } else { count.read().max(plan.plan_rows) };
                let group_bytes = place.group_bytes.max(aggregate.hashentrysize);
                aggregate.hash_ever_spilled.then_some(Spill::HashAggregate {
                    groups,
                    group_bytes,
                    processes,
                    multiplier,
                })
            }
            _ => None,
        }
    }
}
