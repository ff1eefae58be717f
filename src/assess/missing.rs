//! The statistics that a table should have, and lacks.

use super::Family;
use crate::pg::statistic::Key;
use crate::pg::{Oid, Relation, RelationKind, analyze, sql};
use crate::schedule::due::Reason;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Missing {
    /// The rows were never counted, or not since a TRUNCATE.
    Size,
    Column {
        number: i16,
        sql_type: Oid,
        inherited: bool,
    },
    Expression {
        index: Oid,
        number: i16,
    },
    Extended {
        object: Oid,
    },
}

impl Missing {
    /// Tells one gap from another, in storage.
    pub fn code(self) -> i64 {
        let (kind, number, oid) = match self {
            Self::Size => (0, 0, Oid::INVALID),
            Self::Column { number, sql_type, inherited } => (1 + i64::from(inherited), number, sql_type),
            Self::Expression { index, number } => (3, number, index),
            Self::Extended { object } => (4, 0, object),
        };
        kind << 48 | i64::from(number) << 32 | i64::from(oid.to_u32())
    }

    pub fn reason(self) -> Reason {
        match self {
            Self::Size => Reason::StatisticsLost,
            Self::Column { .. } => Reason::NewColumn,
            Self::Expression { .. } => Reason::NewIndex,
            Self::Extended { .. } => Reason::NewExtendedStatistics,
        }
    }
}

/// Whether any column has statistics.
pub fn has_statistics(table: &Relation) -> bool {
    !analyze::described_columns(table).is_empty()
}

/// A table without a page has no gaps. ANALYZE would have it planned as empty, where the planner's guess is safer.
pub fn find(table: &Relation, family: &Family, required: &[i16]) -> Vec<Missing> {
    let own = table.kind() == RelationKind::Foreign || table.pages() > 0;
    let inherited = family.children > 0 && (own || family.rows > 0.0);
    let (described, mut gaps) = (analyze::described_columns(table), Vec::new());
    for inherited in [own.then_some(false), inherited.then_some(true)].into_iter().flatten() {
        // ANALYZE skips virtual columns, which are not among these.
        for (number, sql_type) in table.column_types().into_iter().filter(|(number, _)| required.contains(number)) {
            if !described.contains(&(number, inherited)) {
                gaps.push(Missing::Column { number, sql_type, inherited });
            }
        }
        if analyze::has_extended_statistics(table) {
            let statement = "SELECT s.oid FROM pg_statistic_ext s
                             WHERE s.stxrelid = $1 AND s.stxstattarget IS DISTINCT FROM 0 AND NOT EXISTS (
                                 SELECT FROM pg_statistic_ext_data d WHERE d.stxoid = s.oid AND d.stxdinherit = $2)";
            let objects = sql::column(statement, &[&table.oid(), &inherited]);
            gaps.extend(objects.into_iter().map(|object| Missing::Extended { object }));
        }
    }
    if own {
        let expressions = expressions(table).into_iter();
        let lacking = expressions.filter(|&(index, number)| Key::new(index, number, false).stamp().is_none());
        gaps.extend(lacking.map(|(index, number)| Missing::Expression { index, number }));
    }
    if (own || inherited) && table.recorded_size().1 < 0.0 {
        gaps.push(Missing::Size);
    }
    gaps
}

/// The index columns that have statistics of their own.
pub fn expressions(table: &Relation) -> Vec<(Oid, i16)> {
    let indexes = table.indexes().into_iter().filter(|index| index.valid && table.kind() == RelationKind::Table);
    indexes
        .flat_map(|index| {
            (1..).zip(index.keys).filter(|&(_, key)| key == 0).map(move |(number, _)| (index.oid, number))
        })
        .filter(|&(index, number)| analyze::own_target(index, number) != Some(0))
        .collect()
}
