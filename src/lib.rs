//! pg_statkeeper keeps the planner's statistics true while data changes. docs/design.md shows how the parts fit.

mod api;
mod assess;
mod collect;
mod document;
mod estimates;
mod feedback;
mod hooks;
mod manage;
mod pg;
mod plan;
mod publish;
mod refresh;
mod samples;
mod schedule;
mod settings;
mod statements;
mod stats;
mod store;
mod tuning;
mod usage;
mod worker;

use pg::shared::Segment;

pgrx::pg_module_magic!();

static SHARED_MEMORY: &[&dyn Segment] = &[
    &schedule::queue::QUEUE,
    &schedule::watch::WATCHED,
    &schedule::watch::POLLS,
    &schedule::watch::BULK_COMMITS,
    &samples::cache::SAMPLES,
    &samples::cache::LAST_USES,
    &samples::wanted::WANTED,
    &schedule::databases::DATABASES,
    &schedule::databases::LIST_VERSION,
    &schedule::workers::WORKERS,
    &usage::COLUMNS,
    &usage::GENERATION,
    &usage::DUMP_FILE,
    &feedback::INBOXES[0],
    &feedback::INBOXES[1],
    &pg::executor::SHARES,
    &pg::executor::WORKERS_TIME,
    &statements::store::STATEMENTS,
    &statements::store::DETAILS,
    &statements::store::GENERATION,
    &statements::store::LAST_EVICTION,
    &statements::file::HISTORY_FILE,
    &statements::lessons::LESSONS,
    &tuning::trials::PAID_UNTIL,
    &statements::races::RACES,
    &store::benefits::BENEFITS,
    &store::cache::CACHE,
    &store::cache::VERSIONS,
    &store::jobs::LAST_ID,
];

#[pgrx::pg_guard]
extern "C-unwind" fn _PG_init() {
    if !pg::extension::preload() {
        return;
    }
    settings::define();
    pg::shared::register(SHARED_MEMORY);
    hooks::install();
    worker::launcher::register();
}

/// What pgrx-tests asks of the crate.
#[cfg(all(test, feature = "pg_test"))]
mod pg_test {
    pub fn setup(_options: Vec<&str>) {}

    pub fn postgresql_conf_options() -> Vec<&'static str> {
        vec!["shared_preload_libraries = 'pg_statkeeper'", "statkeeper.enabled = off"]
    }
}
