//! Throughput without and with the extension. The runs alternate, so that a drifting machine favours neither.

use pg_test::Cluster;

use crate::measure::{median, percentile, settle};
use crate::options::Scale;
use crate::report::{Findings, progress};
use crate::setup::{self, Setup};
use crate::table::{Table, change, count};

const SECONDS: &str = "2";
const WORKLOADS: [(&str, &str); 3] = [("select-only", "simple"), ("select-only", "prepared"), ("tpcb-like", "simple")];

pub fn run(scale: Scale) -> Findings {
    let rounds = scale.of(6, 2);
    let original = setup::plain().start();
    original.run("pgbench", &["--initialize", "--quiet", "--scale", &scale.of(10, 1).to_string()]);
    original.stop();
    let with_extension = Setup::Extension.builder().set("autovacuum", "off");
    let clusters = [setup::plain(), with_extension].map(|builder| builder.start_from(&original));
    settle(&clusters[1]);

    let mut table = Table::new(&["Transactions a second", "Without", "With pg_statkeeper", "Change", "Range of pairs"]);
    for (script, protocol) in WORKLOADS {
        let label = format!("{script}, {protocol}");
        progress(&format!("{rounds} pairs of runs: {label}"));
        let mut rates = [Vec::new(), Vec::new()];
        for round in 0..rounds {
            for side in if round % 2 == 0 { [0, 1] } else { [1, 0] } {
                rates[side].push(throughput(&clusters[side], script, protocol));
            }
        }
        let ratios: Vec<f64> = rates[0].iter().zip(&rates[1]).map(|(without, with)| with / without).collect();
        let [least, middle, most] = [0.0, 0.5, 1.0].map(|share| change(1.0, percentile(&ratios, share)));
        table.row(&label, [count(median(&rates[0])), count(median(&rates[1])), middle, format!("{least} to {most}")]);
    }
    table.to_string().into()
}

fn throughput(cluster: &Cluster, script: &str, protocol: &str) -> f64 {
    let arguments = ["--no-vacuum", "--client=2", "--time", SECONDS, "--builtin", script, "--protocol", protocol];
    let printed = cluster.run("pgbench", &arguments);
    let rate = printed.lines().find_map(|line| line.strip_prefix("tps = ")?.split(' ').next()?.parse().ok());
    rate.expect("pgbench prints its rate")
}
