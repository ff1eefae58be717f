//! A row of `pg_statistic` as the pure code takes it, and back.

use crate::pg::statistic::{self, Slot, Statistic};
use crate::pg::value::{Value, ValueType};
use crate::stats::PlannerStats;

pub fn read(row: &Statistic, kind: &ValueType) -> PlannerStats<Value> {
    // The planner, too, ignores a slot that is for another type.
    let slot = |which| row.slot(which).filter(|slot| slot.values.iter().all(|v| v.kind().base() == kind.base()));
    let own = |value: &Value| value.in_order_of(kind);
    let common = slot(statistic::COMMON_VALUES).into_iter().flat_map(|slot| slot.values.iter().zip(&slot.numbers));
    PlannerStats {
        null_frac: row.null_frac.into(),
        n_distinct: row.n_distinct.into(),
        common: common.map(|(value, share)| (own(value), f64::from(*share))).collect(),
        histogram: slot(statistic::HISTOGRAM).into_iter().flat_map(|slot| &slot.values).map(own).collect(),
    }
}

/// Rounding must not make a column that has values all NULL.
pub fn null_frac(share: f64) -> f32 {
    if share < 1.0 { (share as f32).min(1f32.next_down()) } else { 1.0 }
}

/// Replaces the common values and the histogram, and keeps the other kinds.
pub fn set_values(row: &mut Statistic, kind: &ValueType, common: Vec<(Value, f64)>, histogram: Vec<Value>) {
    let (values, shares) = common.into_iter().map(|(value, share)| (value, share as f32)).unzip();
    let ours = [Slot::common_values(kind, values, shares), Slot::histogram(kind, histogram)];
    row.slots.retain(|slot| ![statistic::COMMON_VALUES, statistic::HISTOGRAM].contains(&slot.kind));
    row.slots.splice(..0, ours.into_iter().filter(|slot| !slot.values.is_empty()));
    row.slots.truncate(statistic::MAX_SLOTS);
}
