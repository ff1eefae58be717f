//! Clocks, CPU time and percentiles.

use std::thread;
use std::time::{Duration, Instant};

use pg_test::{Cluster, Connection};

/// The nearest-rank percentile, for a `share` from 0 to 1.
pub fn percentile(values: &[f64], share: f64) -> f64 {
    let mut sorted = values.to_vec();
    sorted.sort_by(f64::total_cmp);
    let rank = (share * sorted.len() as f64).ceil() as usize;
    sorted[rank.max(1) - 1]
}

pub fn median(values: &[f64]) -> f64 {
    percentile(values, 0.5)
}

/// How long the statements take, as the client sees it.
pub fn milliseconds(db: &Connection, sql: &str) -> f64 {
    let start = Instant::now();
    db.run(sql);
    start.elapsed().as_secs_f64() * 1000.0
}

/// The steps from 0, one a second. A step that overruns delays the later ones.
pub fn each_second(steps: u64) -> impl Iterator<Item = u64> {
    let mut due = Instant::now();
    (0..steps).inspect(move |_| {
        thread::sleep(due.saturating_duration_since(Instant::now()));
        due = Instant::now() + Duration::from_secs(1);
    })
}

/// Does the work for all the items at once, and returns the results in their order.
pub fn side_by_side<T: Sync, R: Send>(items: &[T], work: impl Fn(&T) -> R + Sync) -> Vec<R> {
    thread::scope(|scope| {
        let threads: Vec<_> = items.iter().map(|item| scope.spawn(|| work(item))).collect();
        threads.into_iter().map(|thread| thread.join().expect("a measurement failed")).collect()
    })
}

/// CPU seconds that the server spends during `work`, other than in the backends of the application's `clients`.
pub fn upkeep_cpu(cluster: &Cluster, clients: &[&Connection], work: impl FnOnce()) -> f64 {
    let backends: Vec<_> = clients.iter().map(|client| client.backend()).collect();
    let upkeep = || {
        let application: Duration = backends.iter().map(|backend| backend.cpu_time()).sum();
        cluster.cpu_time().as_secs_f64() - application.as_secs_f64()
    };
    let before = upkeep();
    work();
    (upkeep() - before).max(0.0)
}

/// Waits until the server has been all but idle for three seconds: taking on a database is not upkeep.
pub fn settle(cluster: &Cluster) {
    const QUIET: Duration = Duration::from_secs(3);
    const ROUNDS: usize = 40;
    let busy = || upkeep_cpu(cluster, &[], || thread::sleep(QUIET)) > 0.02 * QUIET.as_secs_f64();
    if (0..ROUNDS).all(|_| busy()) {
        eprintln!("warning: the server never fell idle, so the figures include its first work");
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn percentiles_are_by_nearest_rank() {
        let values: Vec<f64> = (1..=20).rev().map(f64::from).collect();
        assert_eq!([0.0, 0.5, 0.95, 1.0].map(|share| percentile(&values, share)), [1.0, 10.0, 19.0, 20.0]);
        assert_eq!(median(&[3.0, 1.0, 2.0]), 2.0);
    }
}
