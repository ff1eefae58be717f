//! The latest races of all statements, in shared memory.

use super::store::Key;
use crate::pg::{Oid, SharedCell, catalog};
use crate::plan::runaway::Culprit;

const MOST: usize = 256;
pub const MOST_RELATIONS: usize = 16;

pub static RACES: SharedCell<Log> = SharedCell::new(c"statkeeper_races");

#[derive(Clone, Copy, PartialEq)]
pub enum Outcome {
    Won,
    Lost,
    Failed,
    /// There was no race, but the statement's next run gets another plan.
    Learned,
}

#[derive(Clone, Copy)]
pub struct Race {
    pub key: Key,
    pub at: f64,
    pub outcome: Outcome,
    /// None for a race that was forced.
    pub culprit: Option<Culprit>,
    /// All that the statement reads, and then invalid ones. None if they are too many.
    pub relations: Option<[Oid; MOST_RELATIONS]>,
    /// What the first plan had had, and what planning and running the rival took.
    pub first_seconds: f64,
    pub rival_seconds: f64,
    /// What the first plan is likely to have needed still.
    pub remaining_seconds: Option<f64>,
}

#[derive(Clone, Copy)]
pub struct Log {
    /// With their databases.
    races: [Option<(Oid, Race)>; MOST],
    next: usize,
}

impl Default for Log {
    fn default() -> Self {
        Self { races: [None; MOST], next: 0 }
    }
}

pub fn add(race: Race) {
    let database = catalog::database();
    RACES.write(|log| (log.races[log.next], log.next) = (Some((database, race)), (log.next + 1) % MOST));
}

/// Those of this database.
pub fn list() -> Vec<Race> {
    let own = catalog::database();
    RACES.read(|log| {
        log.races.iter().flatten().filter(|(database, _)| *database == own).map(|(_, race)| *race).collect()
    })
}
