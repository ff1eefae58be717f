//! Sets a referee on a run whose plan has its query with it, and holds a plan that was made from a lesson to account.

use super::forced::Forced;
use super::referee::{FIRST_CHECK, Judge, Won};
use super::{learn, rival};
use crate::pg::executor::{Meter, Referee, Running, Suspended, Watched, Work};
use crate::pg::{clock, guc};
use crate::settings::{FORCE_RACES, PLANNER, REPLAN};
use crate::statements::lessons;
use crate::statements::store::Key;

/// What is done before a plan's first step. It may race another plan.
pub trait Opening: Copy {
    fn open(&mut self, run: &mut Suspended);
}

#[derive(Clone, Copy)]
pub struct Referees<O> {
    opening: Option<O>,
    has_opened: bool,
    judge: Option<Judge>,
}

#[derive(Clone, Copy)]
pub struct Started<O> {
    referees: Option<Watched<Referees<O>>>,
    meter: Option<Meter<Taught>>,
}

/// A run that was watched.
pub struct Ended<O> {
    pub run: Suspended,
    pub opening: Option<O>,
    pub race: Option<Won>,
    /// Its next planning will have a lesson.
    pub has_taught: bool,
    pub rival_seconds: f64,
}

impl<O: Opening> Referee for Referees<O> {
    #[inline]
    fn check(&mut self, run: &mut Suspended) -> u32 {
        if let Some(opening) = self.opening.as_mut().filter(|_| !std::mem::replace(&mut self.has_opened, true)) {
            match &mut self.judge {
                Some(judge) => judge.charge(|_| opening.open(run)),
                None => opening.open(run),
            }
            self.judge.take_if(|_| !run.can_be_replaced());
            return FIRST_CHECK;
        }
        self.judge.as_mut().map_or(u32::MAX, |judge| judge.check(run))
    }
}

/// A run under a lesson.
#[derive(Clone, Copy)]
struct Taught {
    key: Key,
    values: u32,
    processes: f64,
}

#[inline]
pub(super) fn is_on() -> bool {
    guc::is_on(&REPLAN) && PLANNER.get()
}

/// For a run that is not known to be quick. One with an `opening` is watched even if it cannot run away.
pub fn start<O: Opening>(query: &Running, key: Key, opening: Option<O>) -> Option<Started<O>> {
    let kept = query.plan().kept().filter(|_| query.is_first())?;
    let taught = |values| Taught { key, values, processes: rival::processes(query) };
    let meter = kept.notes.lesson.map(|values| query.start_meter(taught(values), |it, work| _ = it.ran(work, false)));
    let may_race = kept.notes.may_run_away && is_on() && query.can_be_watched();
    let judge = kept
        .notes
        .repeatable
        .filter(|_| may_race)
        .map(|repeatable| Judge::new(key, kept.notes, repeatable.read_in_part(query.may_stop_early())));
    if judge.is_some() && FORCE_RACES.get() != 0 {
        Forced::watch(query, key);
        return Some(Started { referees: None, meter });
    }
    let (referees, first_check) = (Referees { opening, has_opened: false, judge }, opening.map_or(FIRST_CHECK, |_| 1));
    let referees = (judge.is_some() || opening.is_some()).then(|| query.watch(referees, first_check));
    referees.filter(|_| opening.is_some()).inspect(Watched::time_rows);
    Some(Started { referees, meter })
}

impl<O: Opening> Started<O> {
    #[cold]
    #[inline(never)]
    pub fn finish(self, query: &Running) -> Option<Ended<O>> {
        let watched = self.referees.map(Watched::finish);
        // A rival's win has replaced the lesson, if it has proved anything.
        let is_replaced = watched.as_ref().is_some_and(|(it, _)| it.judge.as_ref().is_some_and(Judge::has_taught));
        if self.meter.and_then(Meter::stop).is_some_and(|(taught, work)| !is_replaced && !taught.ran(work, true)) {
            learn::drop_cached_plan(query);
        }
        let (Referees { opening, mut judge, .. }, mut run) = watched?;
        judge.iter_mut().for_each(|judge| judge.finish(&mut run));
        let (race, has_taught, rival_seconds) =
            judge.map_or((None, false, 0.0), |judge| (judge.won(), judge.has_taught(), judge.rival_seconds()));
        Some(Ended { run, opening, race, has_taught, rival_seconds })
    }
}

impl Taught {
    fn ran(self, work: Work, finished: bool) -> bool {
        lessons::note_run(self.key, self.values, self.processes * work.cpu_seconds, finished, clock::now())
    }
}
