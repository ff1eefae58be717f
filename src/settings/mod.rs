//! The `statkeeper.*` settings. Times are in seconds, except `NAPTIME` and `MIN_DURATION`.

pub mod window;

use std::ffi::{CStr, CString};

use pgrx::GucContext::{Postmaster, Sighup, Suset, Userset};
use pgrx::{GucContext, GucFlags, GucRegistry, GucSetting, PostgresGucEnum};

use crate::pg::guc;
use crate::pg::planner::{self, Mode};
use crate::stats::btree::DEFAULT_SAMPLE_PAGES;
use window::Window;

const DAY: i32 = 86_400;
/// The most that `max_workers` can be.
pub const WORKER_SLOTS: usize = 16;

#[derive(Clone, Copy, Debug, PartialEq, PostgresGucEnum)]
pub enum DefaultChoice {
    #[name = c"all"]
    All,
    #[name = c"predicate"]
    Predicate,
    #[name = c"adaptive"]
    Adaptive,
}

pub static ENABLED: GucSetting<bool> = GucSetting::<bool>::new(true);
// Every statement reads these.
crate::pg::hot! {
    pub static OBSERVE_ONLY: GucSetting<bool> = GucSetting::<bool>::new(false);
    static PLANNER_SETTING: GucSetting<bool> = GucSetting::<bool>::new(true);
    pub static TRACK_COLUMNS: GucSetting<bool> = GucSetting::<bool>::new(true);
    pub static USAGE_RETENTION: GucSetting<i32> = GucSetting::<i32>::new(30 * DAY);
    pub static FEEDBACK: GucSetting<bool> = GucSetting::<bool>::new(true);
    pub static FEEDBACK_Q_ERROR: GucSetting<f64> = GucSetting::<f64>::new(2.0);
    pub static FEEDBACK_MIN_ROWS: GucSetting<i32> = GucSetting::<i32>::new(100);
    pub static SAMPLE_ESTIMATES: GucSetting<bool> = GucSetting::<bool>::new(true);
    pub static DYNAMIC_SAMPLING: GucSetting<bool> = GucSetting::<bool>::new(true);
}
pub static EXPLAIN_NOTICES: GucSetting<bool> = GucSetting::<bool>::new(true);
pub static TRACK_BENEFITS: GucSetting<bool> = GucSetting::<bool>::new(true);
/// In milliseconds.
pub static NAPTIME: GucSetting<i32> = GucSetting::<i32>::new(1000);
/// In milliseconds.
static MIN_DURATION: GucSetting<f64> = GucSetting::<f64>::new(0.5);
pub static MAX_WORKERS: GucSetting<i32> = GucSetting::<i32>::new(2);
pub static BUDGET: GucSetting<f64> = GucSetting::<f64>::new(0.1);
pub static FULL_RATIO: GucSetting<f64> = GucSetting::<f64>::new(0.1);
pub static FULL_MIN_ROWS: GucSetting<i32> = GucSetting::<i32>::new(50);
pub static MAX_AGE: GucSetting<f64> = GucSetting::<f64>::new(7.0 * DAY as f64);
static FULL_WINDOW: GucSetting<Option<CString>> = GucSetting::<Option<CString>>::new(Some(c""));
pub static COOLDOWN_MIN: GucSetting<f64> = GucSetting::<f64>::new(10.0);
pub static COOLDOWN_SCALE: GucSetting<f64> = GucSetting::<f64>::new(2.0);
pub static COOLDOWN_MAX: GucSetting<f64> = GucSetting::<f64>::new(DAY as f64);
pub static REFILL_WAIT: GucSetting<f64> = GucSetting::<f64>::new(300.0);
pub static JOB_TIMEOUT: GucSetting<f64> = GucSetting::<f64>::new(3600.0);
pub static LOG_MIN_DURATION: GucSetting<f64> = GucSetting::<f64>::new(60.0);
pub static COLUMN_CHOICE: GucSetting<DefaultChoice> = GucSetting::<DefaultChoice>::new(DefaultChoice::Adaptive);
pub static AUTO_PARTIAL: GucSetting<bool> = GucSetting::<bool>::new(true);
pub static PARTIAL_RATIO: GucSetting<f64> = GucSetting::<f64>::new(0.0002);
pub static PARTIAL_MIN_ROWS: GucSetting<i32> = GucSetting::<i32>::new(25);
pub static INDEX_SAMPLE_PAGES: GucSetting<i32> = GucSetting::<i32>::new(DEFAULT_SAMPLE_PAGES as i32);
pub static JOBS_RETENTION: GucSetting<i32> = GucSetting::<i32>::new(7 * DAY);
pub static HISTORY_RETENTION: GucSetting<i32> = GucSetting::<i32>::new(31 * DAY);
pub static MAX_TABLES: GucSetting<i32> = GucSetting::<i32>::new(20_000);
pub static MAX_COLUMNS: GucSetting<i32> = GucSetting::<i32>::new(50_000);
pub static MAX_STATEMENTS: GucSetting<i32> = GucSetting::<i32>::new(3000);
pub static PLANNER: Planner = Planner;
pub static GENERIC_PLANS: GucSetting<bool> = GucSetting::<bool>::new(true);
pub static EARLY_STOP: GucSetting<bool> = GucSetting::<bool>::new(true);
pub static REPLAN: GucSetting<bool> = GucSetting::<bool>::new(true);
/// For tests: the seed of races that have no reason, or 0.
pub static FORCE_RACES: GucSetting<i32> = GucSetting::<i32>::new(0);
pub static TRIALS: GucSetting<bool> = GucSetting::<bool>::new(true);
pub static PINS: GucSetting<bool> = GucSetting::<bool>::new(true);
pub static PLAN_GUARD: GucSetting<bool> = GucSetting::<bool>::new(true);
/// In kilobytes.
pub static SAMPLE_MEMORY: GucSetting<i32> = GucSetting::<i32>::new(36 << 10);
pub static DYNAMIC_SAMPLING_PAGES: GucSetting<i32> = GucSetting::<i32>::new(300);
pub static WRITE_INTERVAL: GucSetting<f64> = GucSetting::<f64>::new(3600.0);
/// In kilobytes.
pub static CACHE_SIZE: GucSetting<i32> = GucSetting::<i32>::new(36 << 10);

/// Whether we may change the plan that is being made. Whatever does so asks here.
pub struct Planner;

impl Planner {
    /// `statkeeper.planner`, but false while we only observe, and for a statement that is to get the server's own plan.
    #[inline]
    pub fn get(&self) -> bool {
        let allows = |mode| mode == Mode::Trial;
        guc::is_on(&PLANNER_SETTING) && planner::mode().map_or(!guc::is_on(&OBSERVE_ONLY), allows)
    }

    /// A lock is a manual call, and so holds while we only observe.
    #[inline]
    pub fn follows_locks(&self) -> bool {
        guc::is_on(&PLANNER_SETTING) && planner::mode() != Some(Mode::CatalogsOnly)
    }
}

pub fn runs_jobs() -> bool {
    ENABLED.get() && !OBSERVE_ONLY.get()
}

pub fn naptime() -> f64 {
    f64::from(NAPTIME.get()) / 1000.0
}

/// The mean time below which a statement is left alone.
pub fn min_duration() -> f64 {
    guc::value(&MIN_DURATION) / 1000.0
}

/// The settings that decide what is due. When one changes, every table is assessed again.
pub fn schedule_rules() -> impl PartialEq {
    let ratios = [&FULL_RATIO, &MAX_AGE, &COOLDOWN_MIN, &COOLDOWN_MAX, &REFILL_WAIT, &PARTIAL_RATIO, &WRITE_INTERVAL]
        .map(GucSetting::get);
    let counts = [&FULL_MIN_ROWS, &PARTIAL_MIN_ROWS, &USAGE_RETENTION].map(GucSetting::get);
    (ratios, counts, AUTO_PARTIAL.get(), OBSERVE_ONLY.get(), COLUMN_CHOICE.get(), full_window())
}

pub fn full_window() -> Option<Window> {
    Window::parse(FULL_WINDOW.get()?.to_str().ok()?).ok()?
}

impl guc::Syntax for Window {
    const HINT: &str = Self::FORM;

    fn problem(text: &str) -> Option<&'static str> {
        let zone = match Self::parse(text) {
            Ok(window) => window?.zone?,
            Err(problem) => return Some(problem),
        };
        crate::pg::cluster::utc_offset_of(&zone).is_none().then_some("Its last word is no day, and no time zone.")
    }
}

fn switch(name: &'static CStr, text: &'static CStr, setting: &'static GucSetting<bool>, context: GucContext) {
    GucRegistry::define_bool_guc(name, text, c"", setting, context, GucFlags::default());
}

struct Number<T: 'static + pgrx::GucValue>(&'static CStr, &'static GucSetting<T>, [T; 2], GucContext, &'static CStr);

fn integers(unit: GucFlags, numbers: impl IntoIterator<Item = Number<i32>>) {
    for Number(name, setting, [least, most], context, text) in numbers {
        GucRegistry::define_int_guc(
            name,
            text,
            c"",
            setting,
            least,
            most,
            context,
            GucFlags::from_bits_retain(unit.bits()),
        );
    }
}

fn reals(unit: GucFlags, numbers: impl IntoIterator<Item = Number<f64>>) {
    for Number(name, setting, [least, most], context, text) in numbers {
        GucRegistry::define_float_guc(
            name,
            text,
            c"",
            setting,
            least,
            most,
            context,
            GucFlags::from_bits_retain(unit.bits()),
        );
    }
}

#[rustfmt::skip]
pub fn define() {
    const YEARS: f64 = 3650.0 * DAY as f64;
    switch(c"statkeeper.enabled", c"Runs automatic jobs.", &ENABLED, Sighup);
    guc::define_planner_switch(c"statkeeper.observe_only",
        c"Reports misestimates and what is due, but changes no statistic and no plan.", &OBSERVE_ONLY, Sighup);
    switch(c"statkeeper.track_benefits", c"Counts what is done for each table and statement.", &TRACK_BENEFITS, Suset);
    switch(c"statkeeper.explain_notices", c"Has EXPLAIN (VERBOSE) say what was done to a plan.", &EXPLAIN_NOTICES,
        Userset);
    switch(c"statkeeper.auto_partial", c"Runs automatic partial refreshes.", &AUTO_PARTIAL, Sighup);
    switch(c"statkeeper.track_columns", c"Records the columns that predicates use.", &TRACK_COLUMNS, Suset);
    switch(c"statkeeper.feedback", c"Repairs the misestimates that queries reveal.", &FEEDBACK, Suset);
    guc::define_planner_switch(c"statkeeper.planner", c"Lets the planner see more than the catalogs.",
        &PLANNER_SETTING, Userset);
    guc::define_planner_switch(c"statkeeper.generic_plans",
        c"Lets trials have a prepared statement planned for its values.",
        &GENERIC_PLANS, Userset);
    guc::define_planner_switch(c"statkeeper.early_stop",
        c"Lets replan mend a fast-start plan that finds its rows late.", &EARLY_STOP, Userset);
    guc::define_planner_switch(c"statkeeper.replan",
        c"Plans a statement that runs away again with the rows that it has met, and races that plan.", &REPLAN, Userset);
    guc::define_planner_switch(c"statkeeper.trials",
        c"Tries other plans for costly statements, and keeps those that are quicker.", &TRIALS, Userset);
    guc::define_planner_switch(c"statkeeper.pins", c"Has pinned statements follow their plans.", &PINS, Userset);
    guc::define_planner_switch(c"statkeeper.plan_guard", c"Lets trials go back to the server's own plan, or to an earlier one.",
        &PLAN_GUARD, Userset);
    guc::define_planner_switch(c"statkeeper.dynamic_sampling",
        c"Lets the planner read a few pages of a table whose statistics are missing or badly stale.",
        &DYNAMIC_SAMPLING, Userset);
    guc::define_planner_switch(c"statkeeper.sample_estimates",
        c"Corrects estimates of conditions, groups and joins that a sample of rows contradicts.",
        &SAMPLE_ESTIMATES, Userset);
    guc::define_text::<Window>(c"statkeeper.full_window",
        c"Hours to which costly automatic full analyses are confined, such as Mon-Fri 22:00-06:00.", &FULL_WINDOW);
    GucRegistry::define_enum_guc(c"statkeeper.column_choice", c"Which columns a full analysis covers.", c"",
        &COLUMN_CHOICE, Suset, GucFlags::default());
    integers(GucFlags::default(), [
        Number(c"statkeeper.max_workers", &MAX_WORKERS, [1, WORKER_SLOTS as i32], Sighup,
            c"Automatic jobs at a time, over all databases."),
        Number(c"statkeeper.full_min_rows", &FULL_MIN_ROWS, [0, i32::MAX], Sighup,
            c"Changed rows after which a full analysis is due, on top of full_ratio."),
        Number(c"statkeeper.partial_min_rows", &PARTIAL_MIN_ROWS, [0, i32::MAX], Sighup,
            c"Changed rows after which a partial refresh is due, on top of partial_ratio."),
        Number(c"statkeeper.feedback_min_rows", &FEEDBACK_MIN_ROWS, [1, i32::MAX], Suset,
            c"Rows that a scan's estimate or result must reach for a misestimate to matter."),
        Number(c"statkeeper.index_sample_pages", &INDEX_SAMPLE_PAGES, [1, 100_000], Suset,
            c"Leaf pages sampled from a B-tree."),
        Number(c"statkeeper.dynamic_sampling_pages", &DYNAMIC_SAMPLING_PAGES, [64, 30_000], Suset,
            c"Pages that the planner may read of one table."),
        Number(c"statkeeper.max_tables", &MAX_TABLES, [1, 10_000_000], Postmaster,
            c"Tables that shared memory can queue or watch at a time."),
        Number(c"statkeeper.max_columns", &MAX_COLUMNS, [1, 100_000_000], Postmaster,
            c"Used columns that shared memory can hold."),
        Number(c"statkeeper.max_statements", &MAX_STATEMENTS, [100, 1_000_000], Postmaster,
            c"Statements that shared memory keeps a record of."),
    ]);
    integers(GucFlags::NO_SHOW_ALL, [
        Number(c"statkeeper.debug_force_races", &FORCE_RACES, [0, i32::MAX], Suset,
            c"For tests: races every statement at a random step, with this seed."),
    ]);
    integers(GucFlags::UNIT_KB, [
        Number(c"statkeeper.sample_memory", &SAMPLE_MEMORY, [1 << 10, 1 << 24], Postmaster,
            c"Shared memory for the samples that estimates are taken from."),
        Number(c"statkeeper.cache_size", &CACHE_SIZE, [16, 1 << 28], Postmaster,
            c"Shared memory for statistics and records that are not written yet."),
    ]);
    integers(GucFlags::UNIT_MS, [
        Number(c"statkeeper.naptime", &NAPTIME, [10, DAY * 1000], Sighup, c"How soon changes are noticed."),
    ]);
    integers(GucFlags::UNIT_S, [
        Number(c"statkeeper.usage_retention", &USAGE_RETENTION, [1, i32::MAX], Sighup,
            c"Time after which a column that no query uses stops counting."),
        Number(c"statkeeper.jobs_retention", &JOBS_RETENTION, [0, i32::MAX], Sighup, c"How long jobs are kept."),
        Number(c"statkeeper.history_retention", &HISTORY_RETENTION, [0, i32::MAX], Sighup,
            c"How long versions of statistics are kept."),
    ]);
    reals(GucFlags::default(), [
        Number(c"statkeeper.budget", &BUDGET, [0.0001, WORKER_SLOTS as f64], Sighup,
            c"Share of one core that automatic jobs may use."),
        Number(c"statkeeper.full_ratio", &FULL_RATIO, [0.0, 100.0], Sighup,
            c"Share of changed rows after which a full analysis is due."),
        Number(c"statkeeper.partial_ratio", &PARTIAL_RATIO, [0.0, 100.0], Sighup,
            c"Share of changed rows after which a partial refresh is due."),
        Number(c"statkeeper.cooldown_scale", &COOLDOWN_SCALE, [1.0, 1000.0], Sighup,
            c"Factor by which the pause between full analyses of a table grows."),
        Number(c"statkeeper.feedback_q_error", &FEEDBACK_Q_ERROR, [1.0, 1e12], Suset,
            c"Factor between estimated and real rows above which a scan counts as misestimated."),
    ]);
    reals(GucFlags::UNIT_MS, [
        Number(c"statkeeper.min_duration", &MIN_DURATION, [0.0, 1000.0 * DAY as f64], Suset,
            c"Mean time below which a statement is not watched, tuned or given advice."),
    ]);
    reals(GucFlags::UNIT_S, [
        Number(c"statkeeper.max_age", &MAX_AGE, [0.0, YEARS], Sighup,
            c"Age of the last full analysis at which a table with any changes is due."),
        Number(c"statkeeper.write_interval", &WRITE_INTERVAL, [0.0, YEARS], Sighup,
            c"Time for which automatic refreshes stay in shared memory before they are written. 0 writes each at once."),
        Number(c"statkeeper.cooldown_min", &COOLDOWN_MIN, [0.0, YEARS], Sighup,
            c"Shortest pause between automatic full analyses of a table."),
        Number(c"statkeeper.cooldown_max", &COOLDOWN_MAX, [0.0, YEARS], Sighup,
            c"Longest pause between automatic full analyses of a table."),
        Number(c"statkeeper.refill_wait", &REFILL_WAIT, [0.0, YEARS], Sighup,
            c"Time for which an emptied table keeps its statistics, in case it fills again. 0 does not wait."),
        Number(c"statkeeper.job_timeout", &JOB_TIMEOUT, [0.0, YEARS], Sighup,
            c"Time after which an automatic job is cancelled and counts as failed. 0 sets no limit."),
        Number(c"statkeeper.log_min_duration", &LOG_MIN_DURATION, [-1.0, YEARS], Sighup,
            c"Time from which an automatic job is logged as slow. -1 logs none."),
    ]);
    guc::reserve_prefix(c"statkeeper");
}
