//! Long runs for `make soak`, and short versions of them for every run. `SEED` picks another random sequence, and
//! `MINUTES` the length of those that run for a time.

mod ddl;
mod growth;
mod memory;
mod races;
mod workload;

use std::time::Duration;

use pg_test::Builder;

/// Quick to start jobs, and with an autovacuum that comes often enough for a short run to meet it.
fn eager() -> Builder {
    crate::faults::eager().set("autovacuum", "on").set("autovacuum_naptime", "1s")
}

fn length() -> Duration {
    Duration::from_mins(std::env::var("MINUTES").map_or(10, |minutes| minutes.parse().expect("MINUTES is a number")))
}

fn seed() -> u64 {
    std::env::var("SEED").map_or(1, |seed| seed.parse().expect("SEED is a number"))
}
