//! Counts the rows of some runs of a statement that is not quick, and puts what they show on its record.

use super::advice::{Found, Setting};
use super::local::{self, Slot};
use super::store::{self, Key};
use crate::pg::executor::{Census, Meter, Running, Work};
use crate::pg::{clock, guc};
use crate::plan::advice::{Evidence, Spill};
use crate::plan::cost::SECONDS_PER_UNIT;
use crate::settings::{self, OBSERVE_ONLY, TRACK_BENEFITS};

/// A sort or a hash that takes fewer seconds cannot spill much.
const LEAST_SECONDS: f64 = 0.002;

#[derive(Clone, Copy)]
struct Study {
    key: Key,
    setting: Setting,
    census: Option<Census>,
    is_parallel: bool,
}

#[derive(Clone, Copy)]
pub struct Started(Meter<Study>);

/// None for most runs.
#[inline]
pub fn start(query: &Running, key: Key, slot: &Slot) -> Option<Started> {
    if slot.is_quick() || !query.is_first() { None } else { start_if_due(query, key, slot.shape()) }
}

#[cold]
#[inline(never)]
fn start_if_due(query: &Running, key: Key, shape: u32) -> Option<Started> {
    let seems_costly = query.has_subqueries() || query.plan().cost() * SECONDS_PER_UNIT >= LEAST_SECONDS;
    let (setting, now) = ((shape, guc::work_mem()), clock::now());
    let is_due = store::read(key, |it| {
        let is_costly = seems_costly || it.advice.found.is_some() || it.seconds > LEAST_SECONDS * it.calls as f64;
        is_costly && it.advice.is_due(setting, it.calls, now)
    });
    (is_due? && guc::is_on(&TRACK_BENEFITS)).then_some(())?;
    // Otherwise races count the loops, and mend them.
    let census = query.take_census(OBSERVE_ONLY.get());
    let study = Study { key, setting, census, is_parallel: query.is_parallel() };
    Some(Started(query.start_meter(study, |study, work| study.file(work, &[], false))))
}

impl Started {
    #[cold]
    #[inline(never)]
    pub fn finish(self, query: &Running) {
        let Some((study, work)) = self.0.stop() else { return };
        let spills = study.census.filter(|census| census.temporary_bytes() > 0.0).map(|census| census.spills(query));
        study.file(work, &spills.unwrap_or_default(), true);
    }
}

impl Study {
    /// Unless the run has `finished`, this is called during the abort.
    fn file(self, Work { cpu_seconds, .. }: Work, spills: &[Spill], finished: bool) {
        let census = self.census.filter(|_| cpu_seconds >= settings::min_duration());
        let evidence = census.as_ref().map(|census| Evidence {
            nodes: census.nodes(),
            spills,
            temporary_bytes: census.temporary_bytes(),
            cpu_seconds,
        });
        let finding = evidence.as_ref().and_then(Evidence::finding);
        let has_misjudged_loop = evidence.is_some_and(|it| it.has_misjudged_loop());
        let (is_partial, shape) = (self.is_parallel || !finished, self.setting.0);
        let found = finding.map(|finding| Found { finding, is_partial, cpu_seconds, shape });
        if finished || found.is_some() || has_misjudged_loop {
            local::update(self.key, None, found.is_some() || cpu_seconds >= LEAST_SECONDS, |statement, now| {
                statement.gain.has_misjudged_loop |= has_misjudged_loop;
                // A run that was cut short does not show that the fault is gone.
                if finished || found.is_some() {
                    statement.advice.add(self.setting, found, statement.calls, now);
                }
            });
        }
    }
}
