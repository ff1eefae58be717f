//! The refreshes that a caller asks for.

use super::appended::{self, Report};
use super::automatic::LEAST_ALLOWANCE;
use super::reader::Reader;
use super::regions::Route;
use super::scope::Scope;
use super::{Refusal, Tally, survey};
use crate::collect::Kind;
use crate::pg::scan::Field;
use crate::pg::value::Value;
use crate::pg::{Oid, Relation};
use crate::stats::Region;
use crate::store::options::{self, ColumnChoice};

/// Columns go by name, since a partition may number them differently.
#[derive(Clone)]
pub enum Request {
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

impl Request {
    pub fn kind(&self) -> Kind {
        match self {
            Self::Extremes(_) => Kind::Extremes,
            Self::Range { .. } => Kind::Range,
            Self::Appended => Kind::Appended,
        }
    }

    pub fn column(&self) -> Option<&str> {
        match self {
            Self::Extremes(column) | Self::Range { column, .. } => column.as_deref(),
            Self::Appended => None,
        }
    }

    /// Refreshes the table's own statistics and its family's, and refuses only if it can do neither.
    pub fn perform(&self, table: &Relation, reader: &Reader, tally: &mut Tally) -> Result<(), Refusal> {
        let mut result = Err(Refusal::NoStatistics);
        for mut scope in Scope::all(table, reader) {
            let done = if scope.open() { self.perform_in(&mut scope) } else { Err(Refusal::NoHeap) };
            if let Ok(positions) = &done {
                tally.note(self.kind(), positions.iter().map(|position| &scope.columns[*position].name));
                scope.close();
            }
            result = result.or(done.map(drop));
        }
        result
    }

    /// Returns the positions of the columns that it refreshed.
    fn perform_in(&self, scope: &mut Scope) -> Result<Vec<usize>, Refusal> {
        let positions = self.positions(scope);
        if positions.is_empty() {
            return Err(Refusal::NoStatistics);
        }
        let mut done = Vec::new();
        match self {
            Self::Appended => {
                appended::refresh(scope, &positions, Report::Always);
                done = positions;
            }
            Self::Extremes(_) => {
                for position in positions {
                    let route = Route::new(scope, position, None);
                    if route.is_ordered() {
                        let known = survey::ends(scope, position);
                        survey::extremes(scope, &route, known, LEAST_ALLOWANCE, Report::Always);
                        done.push(position);
                    }
                }
            }
            Self::Range { indexes, region, .. } => {
                let route = Route::new(scope, positions[0], indexes.as_deref());
                if route.finds(region) {
                    let region = region.map(|value| value.in_order_of(&scope.columns[positions[0]].kind));
                    survey::regions(scope, &route, &[region], Report::Always);
                    done = positions;
                }
            }
        }
        if done.is_empty() { Err(Refusal::NoIndex) } else { Ok(done) }
    }

    fn positions(&self, scope: &Scope) -> Vec<usize> {
        let one = |field: Field| scope.position(field);
        match (self, self.column()) {
            (_, Some(name)) => {
                scope.table.column_named(name).and_then(|it| one(Field::Column(it.number))).into_iter().collect()
            }
            (Self::Range { indexes, .. }, None) => {
                indexes.iter().flatten().filter_map(|&index| one(Field::Expression { index, position: 1 })).collect()
            }
            (Self::Extremes(_), None) => scope.positions(|_| true),
            (Self::Appended, None) => {
                let chosen = chosen_columns(scope.table);
                scope.positions(|attnum| chosen.as_ref().is_none_or(|chosen| chosen.contains(&attnum)))
            }
        }
    }
}

/// None for all. `adaptive` leaves no column without statistics, and a caller expects them all to be fresh.
fn chosen_columns(table: &Relation) -> Option<Vec<i16>> {
    let options = options::of(table.oid());
    let named = match options.column_choice() {
        ColumnChoice::All | ColumnChoice::Adaptive => return None,
        ColumnChoice::Predicate => crate::usage::used_columns(table),
        ColumnChoice::List => options.column_list.unwrap_or_default(),
    };
    Some(named.into_iter().chain(table.indexes().into_iter().flat_map(|index| index.keys)).collect())
}
