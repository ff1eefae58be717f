//! The policy on simulated runs, whose times are noisy.

use super::*;

const METHODS: [Method; 3] = [Method::NestedLoop, Method::SeqScan, Method::Sort];

/// The seconds of the usual plan and of one without each of [`METHODS`].
type Times = [f64; 4];

struct Simulation {
    random: fastrand::Rng,
    trials: Trials,
    run: Run,
    longest: f64,
    /// Each run's plan, by its place in [`Times`].
    plans: Vec<usize>,
}

fn place(candidate: Candidate) -> usize {
    METHODS.iter().position(|method| candidate == Candidate::Without(*method)).map_or(0, |at| at + 1)
}

impl Simulation {
    fn new(seed: u64) -> Self {
        let run = Run { class: Class { shape: 7, cost: 100.0 }, finished: true, can_stop: true, ..Run::default() };
        Self { random: fastrand::Rng::with_seed(seed), trials: Trials::default(), run, longest: 0.0, plans: Vec::new() }
    }

    /// A tenth more or less, and one run in fifty takes half as long again.
    fn noisy(&mut self, seconds: f64) -> f64 {
        seconds * (0.9 + 0.2 * self.random.f64()) * if self.random.u8(..50) == 0 { 1.5 } else { 1.0 }
    }

    fn call(&mut self, values: u32, times: Times, has_cause: bool) {
        let kept = self.trials.choose(Some(values), Some(self.run.class)).copied();
        let own = kept.map_or(0, |kept| place(kept.candidate));
        let seconds = self.noisy(times[own]);
        let Run { calls, total_seconds, now, .. } = self.run;
        let (calls, total_seconds, now) = (calls + 1, total_seconds + seconds, now + seconds);
        let work = Work { seconds: seconds as f32, pages: 0.0 };
        self.run = Run { kept: kept.map(|kept| kept.id), values, work, calls, total_seconds, now, ..self.run };
        self.plans.push(own);
        self.longest = self.longest.max(seconds);
        self.trials.add_run(&self.run);
        if let Some(turn) = self.trials.take_turn(&self.run, true) {
            self.contest(turn.within(seconds, 0.0, 0.0, None), own, times, has_cause);
        }
        let earned = SHARE * total_seconds + SHARE_OF_SAVINGS * self.trials.saved;
        assert!(self.trials.spent <= earned + 2.001 * self.longest, "over the account");
    }

    fn contest(&mut self, mut turn: Turn, own: usize, times: Times, has_cause: bool) {
        let again = self.trials.promising(&self.run).map(|kept| (Candidate::Again(kept.id), place(kept.candidate)));
        let known = again.into_iter().chain(self.run.kept.map(|_| (Candidate::Usual, 0)));
        let others = METHODS.map(Candidate::Without).map(|candidate| (candidate, place(candidate)));
        let (mut winner, mut refuted) = (None, None);
        for (candidate, plan) in known.chain(others).filter(|(_, plan)| *plan != own) {
            let Some(limit) = turn.limit(Proposal { candidate, has_cause }, 0.0) else { continue };
            let seconds = self.noisy(times[plan]);
            turn.add(candidate, seconds.min(limit));
            let again = if let Candidate::Again(id) = candidate { Some(id) } else { None };
            if seconds > limit || !turn.is_won(candidate, seconds, 0.0) {
                refuted = refuted.or(again.filter(|_| seconds > limit));
                continue;
            }
            (turn.best, winner) = (seconds, Some(Kept::new(candidate, None, false)));
            if again.is_some() {
                break;
            }
        }
        assert!(turn.spent <= 1.001 * f64::from(self.run.work.seconds), "a run was more than doubled");
        self.trials.end_turn(&self.run, &turn);
        self.trials.add_loss(&self.run, refuted);
        winner.into_iter().for_each(|winner| self.trials.add_win(&self.run, winner, turn.best));
    }

    fn changes(&self) -> usize {
        self.plans.windows(2).filter(|pair| pair[0] != pair[1]).count()
    }

    /// Times between 3 ms and 3 s, of which no other is below the usual plan's.
    fn slower_plans(&mut self) -> Times {
        let usual = 0.003 * 1000f64.powf(self.random.f64());
        [0, 1, 2, 3].map(|at| if at == 0 { usual } else { usual * 1.5 * 50f64.powf(self.random.f64()) })
    }
}

#[test]
fn a_far_quicker_plan_is_kept_from_the_third_run_and_for_any_values_soon_after() {
    for seed in 0..300 {
        let (mut same, mut varied) = (Simulation::new(seed), Simulation::new(seed));
        let (mut times, best) = (same.slower_plans(), same.random.usize(1..4));
        times[best] = times[0] / 5.0 / 20f64.powf(same.random.f64());
        for call in 0..500 {
            same.call(1, times, true);
            varied.call(call, times, true);
        }
        assert!(same.plans[2..].iter().all(|plan| *plan == best), "seed {seed}");
        assert!(varied.plans[8..].iter().all(|plan| *plan == best), "seed {seed}: {:?}", &varied.plans[..40]);
    }
}

#[test]
fn without_a_cause_trials_take_their_share_and_still_find_a_small_gain() {
    for seed in 0..100 {
        let mut simulation = Simulation::new(seed);
        let mut times = simulation.slower_plans();
        times[3] = 0.5 * times[0];
        (0..6).for_each(|_| simulation.call(1, times, false));
        assert_eq!(simulation.trials.spent, 0.0, "seed {seed}");
        (0..1000).for_each(|_| simulation.call(1, times, false));
        assert!(simulation.plans[600..].iter().all(|plan| *plan == 3), "seed {seed}");
    }
}

#[test]
fn no_slower_plan_is_kept_and_like_plans_do_not_take_turns() {
    for seed in 0..200 {
        let (mut slower, mut alike) = (Simulation::new(seed), Simulation::new(seed));
        let times = slower.slower_plans();
        let like_times = times.map(|_| times[0] * (0.9 + 0.2 * alike.random.f64()));
        for _ in 0..3000 {
            slower.call(1, times, true);
            alike.call(1, like_times, true);
        }
        assert!(slower.plans.iter().filter(|plan| **plan != 0).count() <= 2, "seed {seed}");
        assert!(alike.changes() <= 6, "seed {seed}: {} changes", alike.changes());
    }
}

#[test]
fn two_tenants_get_a_plan_each() {
    for seed in 0..200 {
        let mut simulation = Simulation::new(seed);
        let (small, mut large) = (simulation.slower_plans(), simulation.slower_plans());
        large[1] = large[0] / 10.0;
        for _ in 0..400 {
            simulation.call(1, large, true);
            simulation.call(2, small, true);
        }
        assert!(simulation.plans.iter().skip(1).step_by(2).all(|plan| *plan == 0), "seed {seed}");
        // The trials go where the time is.
        let is_worth_it = large[0] > small[0];
        assert!(!is_worth_it || simulation.plans[400..].iter().step_by(2).all(|plan| *plan == 1), "seed {seed}");
    }
}

#[test]
fn the_costliest_of_many_plans_is_mended_without_a_cause_and_its_saving_is_not_overstated() {
    for seed in 0..100 {
        let (mut simulation, mut saved) = (Simulation::new(seed), 0.0);
        for call in 0..6000 {
            let shape = simulation.random.u32(0..12);
            simulation.run.class.shape = 7 + shape;
            let usual = if shape == 0 { 0.05 + 0.05 * simulation.random.f64() } else { 0.004 };
            let quickest = usual * if shape == 0 { 0.5 } else { 2.0 };
            simulation.call(call, [usual, 2.0 * usual, 2.0 * usual, quickest], false);
            let is_mended = simulation.plans.last() == Some(&3);
            saved += if is_mended { usual - quickest } else { 0.0 };
            assert!(call < 5000 || is_mended == (shape == 0), "seed {seed}, call {call}");
        }
        assert!((0.2 * saved..1.2 * saved).contains(&simulation.trials.saved), "seed {seed}");
    }
}

#[test]
fn a_plan_of_ours_is_checked_while_a_costlier_one_waits_for_funds() {
    let run = |shape, seconds, calls| Run {
        class: Class { shape, cost: 1.0 },
        work: Work { seconds, pages: 0.0 },
        calls,
        ..Run::default()
    };
    let (mut trials, heavy) = (Trials::default(), run(7, 1.0, 2));
    let mut turn = trials.take_turn(&heavy, true).unwrap();
    assert_eq!(turn.limit(Proposal { candidate: Candidate::Observed, has_cause: false }, 0.0), None);
    trials.end_turn(&heavy, &turn);
    let mut turn = trials.take_turn(&run(8, 0.01, 3), true).unwrap();
    let mut is_tried = |candidate| turn.limit(Proposal { candidate, has_cause: true }, 0.0).is_some();
    assert_eq!([is_tried(Candidate::Observed), is_tried(Candidate::Server)], [false, true]);
}

#[test]
fn a_kept_plan_that_turns_slow_is_let_go_at_once() {
    for seed in 0..200 {
        let mut simulation = Simulation::new(seed);
        let (mut times, calls) = (simulation.slower_plans(), simulation.random.usize(10..300));
        times[2] = times[0] / 8.0;
        (0..calls).for_each(|_| simulation.call(1, times, true));
        times[2] = times[0] * 3.0;
        (0..50).for_each(|_| simulation.call(1, times, true));
        assert_eq!(simulation.plans[calls - 1..=calls], [2, 2], "seed {seed}");
        assert!(simulation.plans[calls + 1..].iter().all(|plan| *plan == 0), "seed {seed}");
    }
}

#[test]
fn a_plan_on_probation_goes_at_its_first_clear_loss_or_error_and_custom_plans_once_they_have_not_paid() {
    let slow = Run { class: Class { shape: 7, cost: 9.0 }, work: Work { seconds: 1.0, pages: 0.0 }, ..Run::default() };
    let state = |candidate, runs: &[(f32, bool, u64)]| {
        let mut trials = Trials::default();
        trials.take_turn(&slow, false);
        trials.put_on_probation(&Run { planning_seconds: 1e-3, ..slow }, Kept::new(candidate, None, false), 0.1);
        for &(seconds, finished, calls) in runs {
            let work = Work { seconds, pages: 0.0 };
            trials.add_run(&Run { kept: Some(1), is_forced: true, work, finished, calls, ..slow });
        }
        trials.all().next().unwrap().state
    };
    assert_eq!(state(Candidate::Earlier, &[(0.1, true, 1), (1.2, true, 2), (0.1, true, 9000)]), State::Kept);
    assert_eq!(state(Candidate::Earlier, &[(0.1, true, 1), (2.5, true, 2)]), State::Lost);
    assert_eq!(state(Candidate::Earlier, &[(0.1, true, 1), (0.1, false, 2)]), State::Lost);
    assert_eq!(state(Candidate::Earlier, &[(0.9, true, 1), (0.9, true, 2)]), State::Lost);
    assert_eq!(state(Candidate::Custom, &[(0.1, true, 1), (0.1, false, 3000)]), State::Kept);
    assert_eq!(state(Candidate::Custom, &[(0.1, true, 1), (0.1, true, 4000)]), State::Expired);
}
