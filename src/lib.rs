//! pg_statkeeper keeps the planner's statistics true while data changes. docs/design.md shows how the parts fit.

mod api;
mod collect;
mod installation;
mod pg;
mod schedule;
mod settings;
mod stats;
mod store;

use pg::shared::Segment;

pgrx::pg_module_magic!();

static SHARED_MEMORY: &[&dyn Segment] = &[];

#[pgrx::pg_guard]
extern "C-unwind" fn _PG_init() {
    if !pg::extension::preload() {
        return;
    }
    settings::define();
    pg::shared::register(SHARED_MEMORY);
}
