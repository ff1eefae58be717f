use super::*;
use crate::plan::cost::SECONDS_PER_UNIT;

const OLD: u32 = 1;
const NEW: u32 = 2;

/// A statement, its planner and its clock.
#[derive(Default)]
struct World {
    guard: Guard,
    plans: Plans,
    now: f64,
    table_pages: f64,
}

impl World {
    /// Runs it with these values, where our plan is `ours` and the catalogs' is `plain`. Returns the plan that it got.
    fn run(&mut self, values: u16, ours: Run, plain: Run) -> u32 {
        self.guard.compared(ours.shape, Some(plain.shape), &self.plans, self.now);
        let run =
            Run { values, table_pages: self.table_pages, ..if self.guard.is_taken_back() { plain } else { ours } };
        self.guard.ran(&run, &self.plans, self.now);
        self.plans.add(&run);
        self.now += 1.0;
        run.shape
    }

    fn used_to_take(seconds: f64) -> Self {
        let mut world = Self { table_pages: 1000.0, ..Self::default() };
        (0..5).for_each(|_| _ = world.run(0, honest(OLD, seconds), honest(OLD, seconds)));
        world
    }
}

fn honest(shape: u32, seconds: f64) -> Run {
    Run { shape, seconds, cost: seconds / SECONDS_PER_UNIT, finished: true, ..Run::default() }
}

fn misled(shape: u32, seconds: f64) -> Run {
    Run { cost: 10.0, ..honest(shape, seconds) }
}

#[test]
fn a_regression_is_taken_back_for_the_third_run_and_retried_when_the_data_has_moved_on() {
    for (values, ours) in [(0, honest(NEW, 0.1)), (9, misled(NEW, 0.1))] {
        let mut world = World::used_to_take(0.001);
        let got: Vec<u32> = (0..5).map(|_| world.run(values, ours, honest(OLD, 0.001))).collect();
        assert_eq!((got, world.guard.state), (vec![NEW, NEW, OLD, OLD, OLD], State::TakenBack));
        world.table_pages *= 2.0;
        world.run(values, ours, honest(OLD, 0.001));
        assert_eq!(world.guard.state, State::Retried);
    }
}

#[test]
fn a_take_back_that_does_not_help_is_undone() {
    for (seconds, trials) in [(1.0, 1), (0.08, 2)] {
        let mut world = World::used_to_take(0.001);
        let tried = (0..500).filter(|_| world.run(0, honest(NEW, 0.1), honest(OLD, seconds)) == OLD).count();
        assert_eq!((tried, world.guard.state), (trials, State::Undone));
    }
}

#[test]
fn nothing_is_taken_back_unless_the_old_plan_can_be_had() {
    let mut world = World::used_to_take(0.001);
    (0..500).for_each(|_| _ = world.run(0, misled(NEW, 0.1), misled(NEW, 0.1)));
    assert_eq!(world.guard.take_backs, 0);
}

#[test]
fn skewed_values_are_no_regression() {
    for seed in 0..200 {
        let (mut random, mut world) = (fastrand::Rng::with_seed(seed), World::used_to_take(1e-4));
        for _ in 0..1000 {
            let tenant = random.u16(1..200);
            let seconds = 1.0 / f64::from(tenant).powi(2);
            let ours = honest(if tenant < 10 { NEW } else { OLD }, seconds);
            world.run(tenant, Run { seconds: seconds * (0.5 + 2.0 * random.f64()), ..ours }, honest(OLD, seconds));
        }
        assert_eq!(world.guard.take_backs, 0, "seed {seed}");
    }
}

#[test]
fn it_does_not_flap_whatever_runs_take() {
    for seed in 0..100 {
        let (mut random, mut world) = (fastrand::Rng::with_seed(seed), World::used_to_take(0.001));
        let mut seconds = [0.1, 0.001];
        for _ in 0..86_400 {
            if random.u32(..50) == 0 {
                seconds[random.usize(..2)] = 10f64.powf(-4.0 * random.f64());
                world.table_pages = 1000.0 * (1.0 + random.f64());
            }
            world.run(0, misled(NEW, seconds[0]), honest(OLD, seconds[1]));
        }
        assert!(world.guard.take_backs <= 20, "{} in a day, with seed {seed}", world.guard.take_backs);
    }
}
