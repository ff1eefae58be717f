//! Long runs for `make soak`, and short versions of them for every run. `SEED` picks another random sequence.

mod ddl;
mod growth;
mod memory;
mod workload;

fn seed() -> u64 {
    std::env::var("SEED").map_or(1, |seed| seed.parse().expect("SEED is a number"))
}
