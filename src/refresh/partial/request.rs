//! What a refresh is asked for: which columns that concerns, and how each kind reads them.

use super::access_path::AccessPath;
use super::appended::{self, Report};
use super::changes::{self, LEAST_ALLOWANCE};
use super::rel_stats::RelStats;
use super::{Outcomes, Refusal, ranges, repaired, unordered};
use crate::assess::Columns;
use crate::pg::Oid;
use crate::pg::scan::Field;
use crate::pg::value::Value;
use crate::stats::Region;
use crate::store::jobs::Kind;
use crate::store::options;

/// Columns go by name, since a partition may number them differently.
#[derive(Clone)]
pub enum Request<'a> {
    /// Whatever has changed, in these columns and all index expressions.
    Changes(&'a [i16]),
    Misestimated(Field, &'a [Region<Value>]),
    /// Nothing but a start from the present statistics. This transaction has just analyzed these columns.
    NewBase(&'a [i16]),
    /// Of one column, or of all that lead an index.
    Extremes(Option<String>),
    /// Of a column, or else of the expression that leads one of `indexes`, which narrows the choice if given.
    Range {
        column: Option<String>,
        indexes: Option<Vec<Oid>>,
        region: Region<Value>,
    },
    Appended,
}

impl Request<'_> {
    pub fn kind(&self) -> Kind {
        match self {
            Self::Extremes(_) => Kind::Extremes,
            Self::Range { .. } | Self::Misestimated(..) | Self::NewBase(_) => Kind::Range,
            Self::Appended | Self::Changes(_) => Kind::Appended,
        }
    }

    pub fn column(&self) -> Option<&str> {
        match self {
            Self::Extremes(column) | Self::Range { column, .. } => column.as_deref(),
            _ => None,
        }
    }

    pub(super) fn just_analyzed(&self) -> &[i16] {
        if let Self::NewBase(columns) = self { columns } else { &[] }
    }

    /// Opens the heaps if there is anything to read, and returns the positions of the columns to refresh.
    pub(super) fn decide(&self, stats: &mut RelStats) -> Result<Vec<usize>, Refusal> {
        let positions = self.positions(stats);
        match self {
            Self::Changes(_) => Ok(positions),
            Self::NewBase(_) if stats.has_new_base || stats.is_unwritten() => Ok(positions),
            _ if positions.is_empty() => Err(Refusal::NoStatistics),
            Self::NewBase(_) => Ok(positions),
            _ if stats.open() => Ok(positions),
            _ => Err(if stats.is_blocked() { Refusal::InUse } else { Refusal::NoHeap }),
        }
    }

    pub(super) fn read_and_merge(
        &self,
        stats: &mut RelStats,
        positions: &[usize],
        outcomes: &mut Outcomes,
    ) -> Result<(), Refusal> {
        let mut done = positions.to_vec();
        match self {
            Self::Changes(_) => {
                changes::cover(stats, positions, outcomes);
                stats.note_covered(positions);
            }
            Self::NewBase(_) => positions.iter().for_each(|position| repaired::recheck(stats, *position)),
            Self::Misestimated(..) if !stats.columns[positions[0]].kind.is_ordered() => {
                unordered::measure(stats, positions[0])
            }
            Self::Misestimated(_, regions) => repaired::measure(stats, positions[0], regions),
            Self::Appended => _ = appended::refresh(stats, positions, Report::Always),
            Self::Extremes(_) => done.retain(|&position| {
                let path = AccessPath::new(stats, position, None);
                if path.is_ordered() {
                    let known = ranges::ends(stats, position);
                    ranges::extremes(stats, &path, known, LEAST_ALLOWANCE, Report::Always);
                }
                path.is_ordered()
            }),
            Self::Range { indexes, region, .. } => {
                let path = AccessPath::new(stats, positions[0], indexes.as_deref());
                if !path.finds(region) {
                    return Err(Refusal::NoIndex);
                }
                let region = region.map(|value| value.in_order_of(&stats.columns[positions[0]].kind));
                stats.columns[positions[0]].is_range_by_hand = true;
                ranges::regions(stats, &path, &[region], Report::Always);
            }
        }
        if done.is_empty() && matches!(self, Self::Extremes(_)) {
            return Err(Refusal::NoIndex);
        }
        outcomes.note(self.kind(), done.iter().map(|position| &stats.columns[*position].name));
        Ok(())
    }

    fn positions(&self, stats: &RelStats) -> Vec<usize> {
        let one = |field: Field| stats.position(field);
        match (self, self.column()) {
            (_, Some(name)) => {
                stats.table.column_named(name).and_then(|it| one(Field::Column(it.number))).into_iter().collect()
            }
            (Self::Range { indexes, .. }, None) => {
                indexes.iter().flatten().filter_map(|&index| one(Field::Expression { index, position: 1 })).collect()
            }
            (Self::Changes(columns), None) => stats.positions(|attnum| columns.contains(&attnum)),
            (Self::Misestimated(field, _), None) => stats.position_of_any(*field).into_iter().collect(),
            (Self::NewBase(_), None) => {
                stats.positions(|_| true).into_iter().filter(|at| stats.columns[*at].state.unchecked).collect()
            }
            (Self::Extremes(_), None) => stats.positions(|_| true),
            (Self::Appended, None) => {
                // A caller expects every column that is kept analyzed to be fresh afterwards.
                let columns = Columns::of(stats.table, &options::of(stats.table.oid()));
                stats.positions(|attnum| columns.required().contains(&attnum))
            }
        }
    }
}
