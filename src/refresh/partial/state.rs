//! What one refresh leaves for the next.
//!
//! The state is kept where its statistics are, and is replaced together with them: behind their overlay in
//! shared memory, or in an unlogged table. All that matters in it can be rebuilt from `pg_statistic`.

use serde::{Deserialize, Serialize};

use super::cached_plans::CachedPlans;
use super::column_state::ColumnState;
use super::heap::Mark;
use super::{Refusal, results};
use crate::collect::reader::Destination;
use crate::pg::scan::Horizon;
use crate::pg::statistic::{Key, Stamp};
use crate::pg::{Lock, Oid, Relation};
use crate::publish::Overlay;
use crate::store::cache::{self, Kind};
use crate::store::locks;
use crate::store::partial::{self, ResultRow};

/// Raise it whenever the layout of anything in [`State`] changes, and have `upgrade.rs` convert the last release's.
/// A state in any other format is ignored.
const FORMAT: i16 = 3;

#[derive(Serialize, Deserialize)]
pub struct State {
    /// When the server last reported an analysis of the table.
    pub analyzed_at: Option<i64>,
    /// The last search of the heap, or the last analysis.
    pub horizon: Horizon,
    pub uncovered: f64,
    pub unsampled: f64,
    pub marks: Vec<Mark>,
    pub columns: Vec<ColumnState>,
}

/// A state with all that goes with it.
#[derive(Default, Serialize, Deserialize)]
pub struct Saved {
    pub state: Option<State>,
    pub results: Vec<ResultRow>,
    pub plans: CachedPlans,
    /// The written state that it follows from. Once that is replaced, this one is void.
    written_version: Option<i64>,
    #[serde(skip)]
    pub is_cached: bool,
}

impl Saved {
    /// The newer of the one in shared memory and the written one, with the statistics that the catalogs lack.
    pub fn load(table: &Relation, inherited: bool) -> (Overlay, Self) {
        let (oid, empty) = (table.oid(), Overlay::empty(table));
        let written_version = partial::version(oid, inherited);
        match Self::cached(oid, inherited, written_version) {
            Some((overlay, saved)) => (overlay.checked(table).unwrap_or(empty), Self { is_cached: true, ..saved }),
            None => {
                let bytes = partial::state(oid, inherited, FORMAT).or_else(|| super::upgrade::state(oid, inherited));
                let state = bytes.and_then(|bytes| postcard::from_bytes(&bytes).ok());
                (empty, Self { state, results: partial::results(oid, inherited), written_version, ..Self::default() })
            }
        }
    }

    pub fn cached(table: Oid, inherited: bool, written_version: Option<i64>) -> Option<(Overlay, Self)> {
        let cached = cache::get_with_tail::<Overlay, Self>(table, Kind::statistics(inherited));
        cached.filter(|(_, saved)| saved.written_version == written_version)
    }

    /// Follows a column to the row that has replaced the one stamped `old`, and returns its state if it had one.
    pub fn carry_over(&mut self, key: Key, old: Stamp, new: Stamp) -> Option<&mut ColumnState> {
        results::carry_over(&mut self.results, key, old, new);
        let columns = &mut self.state.as_mut()?.columns;
        let column =
            columns.iter_mut().find(|column| column.key == (key.relation, key.attnum) && column.stamp == old)?;
        column.stamp = new;
        Some(column)
    }

    /// Gives the overlay to the planner, and keeps this beside it.
    pub fn publish(
        mut self,
        table: &Relation,
        inherited: bool,
        mut overlay: Overlay,
        to: Destination,
    ) -> Result<(), Refusal> {
        if to == Destination::Cache {
            if cache::put_with_tail(table.oid(), Kind::statistics(inherited), &overlay, &self) {
                return Ok(());
            }
            // The cache is full. The catalogs are the slower way, and what someone has voided stays out of them.
            Relation::try_open(table.oid(), Lock::Statistics).map_err(|_| Refusal::InUse)?;
            overlay = overlay.checked(table).filter(|_| !locks::is_locked(table.oid())).ok_or(Refusal::InUse)?;
        }
        for (key, old, new) in overlay.write(table) {
            self.carry_over(key, old, new);
        }
        self.write(table.oid(), inherited);
        Ok(())
    }

    pub fn write(&self, table: Oid, inherited: bool) {
        if let Some(state) = &self.state {
            let bytes = postcard::to_stdvec(state).expect("a state can be written to memory");
            partial::save_state(table, inherited, FORMAT, &bytes);
        }
        if partial::results(table, inherited) != self.results {
            partial::save_results(table, inherited, &self.results);
        }
    }
}
