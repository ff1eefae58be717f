//! An entry of the queue: its score, what holds it back, and which one runs next.

use std::collections::HashMap;

use super::budget::{CLASSES, Class};
use super::crowd::{Crowds, Kind};
use super::due::Reason;
use super::score::{self, BackOff};
pub use super::task::Task;

/// A job of more seconds than this never takes the last free worker.
pub const LONG: f64 = 2.0;
/// Scores within this factor count as equal, since no two entries have waited exactly as long.
const TIE: f64 = 1.02;
/// A job in a crowd counts for this share of its score, which an hour or so of waiting makes up for.
const IN_CROWD: f64 = 0.01;
/// The length of a [`shortlist`] for each budget class, and the most that one family of tables gets of it.
const SHORTLISTED: usize = 32;
const SHORTLISTED_OF_FAMILY: usize = 16;

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum State {
    #[default]
    Ready,
    Running,
    Disabled,
    BackOff,
    Cooldown,
    Window,
    /// Someone else holds or wants the table's lock.
    Locked,
    Vacuum,
    Budget,
    /// A long job, while the other workers run long jobs.
    Workers,
}

impl State {
    pub fn name(self) -> &'static str {
        match self {
            Self::Ready => "ready",
            Self::Running => "running",
            Self::Disabled => "disabled",
            Self::BackOff => "back-off",
            Self::Cooldown => "cooldown",
            Self::Window => "window",
            Self::Locked => "table locked",
            Self::Vacuum => "vacuum",
            Self::Budget => "budget",
            Self::Workers => "workers busy",
        }
    }
}

/// Whether `full_window` confines a job that takes so many seconds.
pub fn heeds_window(task: Task, reason: Reason, seconds: f64) -> bool {
    task == Task::Full && !reason.is_first() && seconds > super::budget::CHEAP
}

/// What may start now, over all databases.
#[derive(Clone, Copy, Debug)]
pub struct Gate {
    pub now: f64,
    pub enabled: bool,
    pub window_opens_in: f64,
    /// For each [`Class`].
    pub affordable: [bool; CLASSES],
    /// Whether cheap refreshes and repairs go before other jobs, or after.
    pub owes_refreshes: bool,
    /// Whether a long job may start.
    pub long: bool,
    pub crowds: Crowds,
    /// The family of the table that had the last job.
    pub last_family: u32,
}

impl Gate {
    pub fn allows(&self, class: Class) -> bool {
        self.affordable[class as usize]
    }
}

/// A job that an assessment has found due.
#[derive(Clone, Copy, Debug, Default)]
pub struct Need {
    pub task: Task,
    pub reason: Reason,
    pub change: f64,
    pub event: f64,
    pub back_off: BackOff,
    pub cooldown_until: f64,
    /// The seconds that the job will likely take.
    pub cost: f64,
    /// The table's topmost parent, or the table.
    pub family: u32,
}

impl Need {
    pub fn kind(&self) -> Option<Kind> {
        Kind::of(self.task, self.reason, self.change * self.event)
    }
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Entry {
    pub need: Need,
    pub since: f64,
    pub running: bool,
    /// What stopped the last try, when to try again, and how long that try ran.
    pub obstacle: State,
    pub retry_at: f64,
    pub ran_for: f64,
}

impl Entry {
    /// Change, failure, event and wait.
    pub fn factors(&self, now: f64) -> [f64; 4] {
        [self.need.change, self.need.back_off.factor(now), self.need.event, score::wait(self.since, now)]
    }

    pub fn score(&self, now: f64) -> f64 {
        self.factors(now).iter().product()
    }

    pub fn cost(&self) -> f64 {
        self.need.cost.max(self.ran_for)
    }

    /// What orders the queue: the score, less for a job in a crowd.
    pub fn rank(&self, gate: &Gate) -> f64 {
        self.score(gate.now) * if gate.crowds.include(self.need.kind()) { IN_CROWD } else { 1.0 }
    }

    /// The budget class of the job, if it takes so many seconds.
    pub fn class_at(&self, seconds: f64, gate: &Gate) -> Class {
        if gate.crowds.include(self.need.kind()) { Class::Bulk } else { Class::of(self.need.task, seconds) }
    }

    fn class(&self, gate: &Gate) -> Class {
        self.class_at(self.cost(), gate)
    }

    /// The wait that ends last, among those whose end is known.
    fn longest_wait(&self, gate: &Gate) -> Option<(State, f64)> {
        let window =
            if heeds_window(self.need.task, self.need.reason, self.cost()) { gate.window_opens_in } else { 0.0 };
        let waits = [
            (self.obstacle, self.retry_at),
            (State::Cooldown, self.need.cooldown_until),
            (State::BackOff, self.need.back_off.until(gate.now).unwrap_or(gate.now)),
            (State::Window, gate.now + window),
        ];
        waits.into_iter().filter(|(_, until)| *until > gate.now).max_by(|a, b| a.1.total_cmp(&b.1))
    }

    pub fn not_before(&self, gate: &Gate) -> Option<f64> {
        self.longest_wait(gate).map(|(_, until)| until)
    }

    pub fn state(&self, gate: &Gate) -> State {
        let affordable = gate.allows(self.class(gate));
        match self.longest_wait(gate) {
            _ if self.running => State::Running,
            Some((state, _)) => state,
            None if !gate.enabled => State::Disabled,
            None if !affordable => State::Budget,
            None if self.cost() > LONG && !gate.long => State::Workers,
            None => State::Ready,
        }
    }

    /// The state that `queue` shows. Between two tries, the lock that stopped the last one is most likely still held.
    pub fn shown_state(&self, gate: &Gate) -> State {
        match (self.state(gate), self.obstacle) {
            (State::Ready, State::Locked | State::Vacuum) => self.obstacle,
            (state, _) => state,
        }
    }
}

/// The highest rank among the ready entries, and among equals the cheapest. A family of partitions does not get two
/// turns in a row while another table is ready. Refreshes and other jobs share the time, whatever their scores.
pub fn choose<K: Copy>(entries: &[(K, Entry)], gate: &Gate) -> Option<K> {
    let ready = || entries.iter().filter(|(_, entry)| entry.state(gate) == State::Ready);
    let has_turn = |entry: &Entry| (entry.class(gate) == Class::Refresh) == gate.owes_refreshes;
    let turn_is_wanted = ready().any(|(_, entry)| has_turn(entry));
    let ready = || ready().filter(|(_, entry)| !turn_is_wanted || has_turn(entry));
    let others_wait = ready().any(|(_, entry)| entry.need.family != gate.last_family);
    let scored: Vec<_> = ready()
        .filter(|(_, entry)| !others_wait || entry.need.family != gate.last_family)
        .map(|(key, entry)| (*key, entry.rank(gate), entry.cost()))
        .collect();
    let best = scored.iter().map(|&(_, score, _)| score).fold(0.0, f64::max);
    scored.into_iter().filter(|&(_, score, _)| score * TIE >= best).min_by(|a, b| a.2.total_cmp(&b.2)).map(|it| it.0)
}

/// The entries of a long queue among which [`choose`] will find the next jobs.
pub fn shortlist<K: Copy>(entries: &[(K, Entry)], gate: &Gate) -> Vec<K> {
    let waiting = entries.iter().filter(|(_, entry)| !entry.running && entry.longest_wait(gate).is_none());
    let mut ranked: Vec<(f64, &(K, Entry))> = waiting.map(|it| (it.1.rank(gate), it)).collect();
    ranked.sort_unstable_by(|a, b| b.0.total_cmp(&a.0));
    let (mut of_class, mut of_family, mut keys) = ([0; CLASSES], HashMap::new(), Vec::new());
    for (_, (key, entry)) in ranked {
        let class = entry.class(gate) as usize;
        if of_class[class] < SHORTLISTED {
            let listed = of_family.entry((class, entry.need.family)).or_insert(0);
            if *listed < SHORTLISTED_OF_FAMILY {
                (*listed, of_class[class]) = (*listed + 1, of_class[class] + 1);
                keys.push(*key);
            }
        }
    }
    keys
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::schedule::crowd::Census;
    use crate::schedule::score::Failures;

    const OPEN: Gate = Gate {
        now: 100.0,
        enabled: true,
        window_opens_in: 0.0,
        affordable: [true; CLASSES],
        crowds: Crowds::NONE,
        owes_refreshes: true,
        long: true,
        last_family: 0,
    };

    fn entry(family: u32, change: f64, cost: f64) -> Entry {
        Entry {
            need: Need { family, change, event: 1.0, cost, ..Default::default() },
            since: 99.0,
            ..Default::default()
        }
    }

    fn order(mut entries: Vec<(char, Entry)>, mut gate: Gate) -> String {
        std::iter::from_fn(|| {
            let key = choose(&entries, &gate)?;
            gate.last_family = entries.remove(entries.iter().position(|it| it.0 == key)?).1.need.family;
            Some(key)
        })
        .collect()
    }

    #[test]
    fn the_most_urgent_goes_first_and_among_equals_the_cheaper() {
        let older = Entry { since: 95.0, ..entry(4, 1.0, 0.05) };
        let entries =
            vec![('d', entry(1, 0.3, 0.0)), ('a', entry(2, 1.5, 9.0)), ('b', entry(3, 1.0, 0.01)), ('c', older)];
        assert_eq!(order(entries, OPEN), "abcd");
    }

    #[test]
    fn partitions_take_turns_with_other_tables() {
        let mut entries = vec![('p', entry(1, 1.5, 0.0)); 3];
        entries.push(('t', entry(2, 0.2, 0.0)));
        assert_eq!(order(entries, OPEN), "ptpp");
    }

    #[test]
    fn a_cheap_job_passes_what_is_held_back() {
        let mut failed = entry(1, 1.5, 0.0);
        failed.need.back_off = Failures { count: 1, last: 95.0 }.back_off(10.0);
        let mut cooling = entry(2, 1.5, 0.0);
        cooling.need.cooldown_until = 101.0;
        let entries = vec![('f', failed), ('c', cooling), ('x', entry(3, 1.5, 1.0)), ('s', entry(4, 0.1, 0.01))];
        let gate = Gate { affordable: [true, true, false, true, true], ..OPEN };
        let states: Vec<_> = entries.iter().map(|(_, entry)| (entry.state(&gate), entry.not_before(&gate))).collect();
        let held = [(State::BackOff, Some(105.0)), (State::Cooldown, Some(101.0)), (State::Budget, None)];
        assert_eq!(states[..3], held);
        assert_eq!(order(entries, gate), "s");
    }

    #[test]
    fn refreshes_and_analyses_share_the_time_whatever_their_scores() {
        for (full_score, owes_refreshes, expected) in [(1.5, true, "pf"), (0.1, false, "fp")] {
            let mut partial = entry(1, 1.0, 0.0);
            partial.need.task = Task::Partial;
            let entries = vec![('f', entry(2, full_score, 0.0)), ('p', partial)];
            assert_eq!(order(entries, Gate { owes_refreshes, ..OPEN }), expected);
        }
    }

    #[test]
    fn a_lone_table_passes_a_crowd_of_more_urgent_ones_and_has_its_own_budget() {
        let (mut entries, mut census) =
            (Vec::from_iter((1..=500).map(|n| ('c', entry(n, 1.5, 0.0)))), Census::default());
        entries.push(('t', entry(501, 0.2, 0.0)));
        entries.iter().for_each(|(_, entry)| census.add(entry.need.kind()));
        let gate = Gate { crowds: census.crowds(), ..OPEN };
        assert_eq!([choose(&entries, &OPEN), choose(&entries, &gate)], [Some('c'), Some('t')]);
        assert_eq!(order(entries, Gate { affordable: [true, true, true, false, true], ..gate }), "t");
    }

    #[test]
    fn the_shortlist_has_a_job_as_urgent_as_the_whole_queue_has() {
        let mut rng = fastrand::Rng::with_seed(8);
        for _ in 0..200 {
            let (families, mut census) = (rng.u32(1..300), Census::default());
            let mut any = |key: usize| {
                let mut entry = entry(rng.u32(..families), 1.5 * rng.f64(), [0.01, 1.0][rng.usize(..2)]);
                (entry.need.task, entry.need.cooldown_until) = (Task::ALL[rng.usize(..2)], rng.f64() * 150.0);
                census.add(entry.need.kind());
                (key, entry)
            };
            let entries: Vec<_> = (0..1000).map(&mut any).collect();
            let (affordable, owes_refreshes) = (std::array::from_fn(|_| rng.bool()), rng.bool());
            let gate = Gate { affordable, owes_refreshes, crowds: census.crowds(), ..OPEN };
            let listed: Vec<_> = shortlist(&entries, &gate).into_iter().map(|key| entries[key]).collect();
            let rank = |among: &[(usize, Entry)]| choose(among, &gate).map_or(0.0, |key| entries[key].1.rank(&gate));
            assert!(listed.len() <= CLASSES * SHORTLISTED && rank(&listed) * TIE >= rank(&entries));
        }
    }

    #[test]
    fn the_window_holds_only_costly_analyses_that_are_not_the_first() {
        let job = |task, reason, cost| Entry {
            need: Need { task, reason, ..entry(1, 1.0, cost).need },
            ..entry(1, 1.0, cost)
        };
        for (entry, waits) in [
            (job(Task::Full, Reason::Changed, 1.0), true),
            (job(Task::Full, Reason::Changed, 0.005), false),
            (Entry { ran_for: 3.0, ..job(Task::Full, Reason::Changed, 0.005) }, true),
            (job(Task::Full, Reason::NeverAnalyzed, 1.0), false),
            (job(Task::Partial, Reason::Changed, 1.0), false),
        ] {
            assert_eq!(entry.state(&Gate { window_opens_in: 5.0, ..OPEN }) == State::Window, waits, "{entry:?}");
        }
    }
}
