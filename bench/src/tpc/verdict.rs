//! Sums up the times of a suite's queries on both servers.

use crate::measure::median;
use crate::table::{Table, count, figure};

/// The last runs of a query, whose median is its settled time.
const SETTLED_RUNS: usize = 3;
/// A query counts as quicker or slower from this factor, if the times also differ by these milliseconds.
const FACTOR: f64 = 1.25;
const NOISE_MS: f64 = 5.0;

/// The milliseconds of each run: on the stock server, and with the extension.
pub struct Times {
    pub name: String,
    pub runs: [Vec<f64>; 2],
}

type Measure = fn(&[f64]) -> f64;

const FIRST: Measure = |runs| runs[0];
const SETTLED: Measure = |runs| median(&runs[runs.len().saturating_sub(SETTLED_RUNS)..]);
const MEAN: Measure = |runs| runs.iter().sum::<f64>() / runs.len() as f64;

impl Times {
    fn by(&self, measure: Measure) -> [f64; 2] {
        self.runs.each_ref().map(|runs| measure(runs))
    }
}

fn is_slower(time: f64, other: f64) -> bool {
    time > FACTOR * other && time > other + NOISE_MS
}

pub fn summary(queries: &[Times]) -> Table {
    let mut table = Table::new(&["Run", "Stock (s)", "pg_statkeeper (s)", "Quicker", "Slower", "Worst query (ms)"]);
    for (label, measure) in [("First", FIRST), ("Settled", SETTLED), ("Mean of all", MEAN)] {
        let pairs = || queries.iter().map(|query| (&query.name, query.by(measure)));
        let [stock, ours] = [0, 1].map(|side| figure(pairs().map(|(_, pair)| pair[side]).sum::<f64>() / 1000.0));
        let quicker = pairs().filter(|(_, [stock, ours])| is_slower(*stock, *ours));
        let slower = || pairs().filter(|(_, [stock, ours])| is_slower(*ours, *stock));
        let worst = slower().max_by(|(_, a), (_, b)| (a[1] / a[0]).total_cmp(&(b[1] / b[0])));
        let worst = worst.map(|(name, [stock, ours])| format!("{name}: {} to {}", figure(stock), figure(ours)));
        let [quicker, slower] = [quicker.count(), slower().count()].map(|number| count(number as f64));
        table.row(label, [stock, ours, quicker, slower, worst.unwrap_or("none".into())]);
    }
    table
}

pub fn details(queries: &[Times]) -> Table {
    let mut table = Table::new(&["Query (ms)", "First, stock", "First, with", "Settled, stock", "Settled, with"]);
    for query in queries {
        table.row(&query.name, [FIRST, SETTLED].into_iter().flat_map(|measure| query.by(measure)).map(figure));
    }
    table
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_clear_changes_count_and_the_worst_is_named() {
        let query =
            |name: &str, stock: f64, ours: [f64; 4]| Times { name: name.into(), runs: [vec![stock; 4], ours.into()] };
        let queries = [
            query("mended", 1000.0, [1500.0, 10.0, 900.0, 10.0]),
            query("noise", 1.0, [4.0; 4]),
            query("hurt", 100.0, [300.0, 110.0, 110.0, 110.0]),
        ];
        let text = summary(&queries).to_string();
        let cells = |line| Vec::from_iter(text.lines().nth(line).unwrap().split('|').map(str::trim).skip(1).take(6));
        assert_eq!(cells(2), ["First", "1.10", "1.80", "0", "2", "hurt: 100 to 300"]);
        assert_eq!(cells(3), ["Settled", "1.10", "0.12", "1", "0", "none"]);
    }
}
