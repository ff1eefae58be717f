//! The parts of the benchmark. Each makes its own clusters, so any can run alone.

mod accuracy;
mod crowd;
mod footprint;
mod indexes;
mod loads;
mod many;
mod overhead;
pub(crate) mod pgbench;
mod plans;
mod range;
mod refresh;
mod served;
mod wide;

use crate::options::Scale;
use crate::report::Findings;

pub struct Part {
    pub name: &'static str,
    pub title: &'static str,
    pub run: fn(Scale) -> Findings,
}

pub const PARTS: &[Part] = &[
    Part { name: "accuracy", title: "Estimates and upkeep on a growing table", run: accuracy::run },
    Part { name: "refresh", title: "Refresh time against table size", run: refresh::run },
    Part { name: "served", title: "Planning on a table that is being refreshed", run: served::run },
    Part { name: "loads", title: "Jobs that load and then query", run: loads::run },
    Part { name: "plans", title: "The work of generated queries", run: plans::run },
    Part { name: "wide", title: "Narrowed analysis of a wide table", run: wide::run },
    Part { name: "overhead", title: "Instructions added to a statement", run: overhead::run },
    Part { name: "pgbench", title: "Throughput under pgbench", run: pgbench::run },
    Part { name: "range", title: "A small range query on a refreshed column", run: range::run },
    Part { name: "indexes", title: "Distinct counts from indexes", run: indexes::run },
    Part { name: "many", title: "Many tables and many databases", run: many::run },
    Part { name: "crowd", title: "Twenty thousand tables", run: crowd::run },
    Part { name: "footprint", title: "Shared memory and WAL", run: footprint::run },
];
