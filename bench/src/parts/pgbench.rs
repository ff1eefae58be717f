//! Throughput without and with the extension. The runs alternate, so that a drifting machine favours neither.

use pg_test::Cluster;

use crate::measure::{median, percentile, settle};
use crate::options::Scale;
use crate::report::{Findings, progress};
use crate::setup;
use crate::table::{Table, change, count};

const SECONDS: &str = "1";
const WORKLOADS: [(&str, &str); 3] = [("select-only", "simple"), ("select-only", "prepared"), ("tpcb-like", "simple")];

pub fn run(scale: Scale) -> Findings {
    let rounds = scale.of(25, 3);
    let original = setup::plain().start();
    original.run("pgbench", &["--initialize", "--quiet", "--scale", &scale.of(10, 1).to_string()]);
    original.stop();
    let with_extension = setup::extension_alone();
    let clusters = [setup::plain(), with_extension].map(|builder| builder.start_from(&original));
    settle(&clusters[1]);

    let mut table = Table::new(&["Workload", "Without (tps)", "With (tps)", "Change", "Range of pairs", "Server CPU"]);
    for (script, protocol) in WORKLOADS {
        let label = format!("{script}, {protocol}");
        progress(&format!("{rounds} pairs of runs: {label}"));
        let (mut rates, mut costs) = ([Vec::new(), Vec::new()], [Vec::new(), Vec::new()]);
        for round in 0..rounds {
            for side in if round % 2 == 0 { [0, 1] } else { [1, 0] } {
                let (rate, cost) = measure(&clusters[side], script, protocol);
                rates[side].push(rate);
                costs[side].push(cost);
            }
        }
        let [without, with] = rates.each_ref().map(|rates| count(median(rates)));
        let [least, middle, most] = [0.0, 0.5, 1.0].map(|share| change_in_pairs(&rates, share));
        table.row(&label, [without, with, middle, format!("{least} to {most}"), change_in_pairs(&costs, 0.5)]);
    }
    table.to_string().into()
}

fn change_in_pairs([without, with]: &[Vec<f64>; 2], share: f64) -> String {
    let ratios: Vec<f64> = without.iter().zip(with).map(|(without, with)| with / without).collect();
    change(1.0, percentile(&ratios, share))
}

/// Transactions a second, and the whole server's CPU time for each.
fn measure(cluster: &Cluster, script: &str, protocol: &str) -> (f64, f64) {
    let arguments = ["--no-vacuum", "--client=1", "--time", SECONDS, "--builtin", script, "--protocol", protocol];
    let before = cluster.cpu_time();
    let printed = cluster.run("pgbench", &arguments);
    let cpu = (cluster.cpu_time() - before).as_secs_f64();
    let number = |label| {
        let number = printed.lines().find_map(|line| line.strip_prefix(label)?.split(' ').next()?.parse::<f64>().ok());
        number.expect("pgbench prints its figures")
    };
    (number("tps = "), cpu / number("number of transactions actually processed: "))
}
