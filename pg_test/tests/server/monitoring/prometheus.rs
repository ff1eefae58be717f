//! The collector's queries run for a monitor, and Prometheus's own `promtool` says which alerts their results fire.

use std::collections::{BTreeSet, HashMap};
use std::path::Path;
use std::process::{Command, Output};

use pg_test::{Cluster, Connection};
use serde_json::{Value, json};
use yaml_rust2::{Yaml, YamlLoader};

const CHECKOUT: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/..");

fn collector() -> Yaml {
    YamlLoader::load_from_str(include_str!("../../../../monitoring/collector.yml")).unwrap().remove(0)
}

fn items(list: &Yaml) -> &[Yaml] {
    list.as_vec().map_or(&[], Vec::as_slice)
}

fn text(yaml: &Yaml) -> &str {
    yaml.as_str().unwrap()
}

struct Series {
    metric: String,
    labels: String,
    value: f64,
    is_counter: bool,
}

/// What sql_exporter gives: nothing for a query that fails, or for a value that is NULL.
fn scrape(db: &Connection) -> Vec<Series> {
    let (collector, mut results, mut series) = (collector(), HashMap::new(), Vec::new());
    for metric in items(&collector["metrics"]) {
        let shared = items(&collector["queries"]).iter().find(|query| query["query_name"] == metric["query_ref"]);
        let query = text(&shared.unwrap_or(metric)["query"]);
        let run = || db.try_rows(&format!("SELECT to_jsonb(result) FROM ({query}) result")).unwrap_or_default();
        for row in results.entry(query).or_insert_with(run).iter().map(|row| row[0].parse::<Value>().unwrap()) {
            for column in items(&metric["values"]).iter().map(text) {
                let keys =
                    items(&metric["key_labels"]).iter().map(|label| format!("{}={}", text(label), row[text(label)]));
                let of_value = metric["value_label"].as_str().map(|label| format!("{label}=\"{column}\""));
                series.extend(row[column].as_f64().map(|value| Series {
                    metric: text(&metric["metric_name"]).into(),
                    labels: keys.chain(of_value).collect::<Vec<_>>().join(","),
                    value,
                    is_counter: text(&metric["type"]) == "counter",
                }));
            }
        }
    }
    series
}

fn test_rules(file: &Path) -> Output {
    let output = Command::new("promtool").args(["test", "rules"]).arg(file).output();
    output.expect("promtool is on the PATH, as make sees to")
}

/// The alerts, by name, that fire if the server stays as it is for two hours, and its counters keep growing.
pub fn firing(db: &Connection) -> Vec<String> {
    let input = scrape(db).into_iter().map(|Series { metric, labels, value, is_counter }| {
        let step = if is_counter { value } else { 0.0 };
        json!({ "series": format!("{metric}{{{labels}}}"), "values": format!("{value}+{step}x120") })
    });
    // It is told to expect none, and so lists those that it gets.
    let expectation = json!({ "expr": "count by (alertname) (ALERTS{alertstate='firing'})", "eval_time": "2h" });
    let test = json!({
        "rule_files": [format!("{CHECKOUT}/monitoring/alerts.yml")],
        "tests": [{ "interval": "1m", "input_series": input.collect::<Vec<_>>(), "promql_expr_test": [expectation] }],
    });
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, test.to_string()).unwrap();
    let output = test_rules(file.path());
    let report = String::from_utf8([output.stdout, output.stderr].concat()).unwrap();
    let names = report.split("alertname=\"").skip(1).map(|rest| rest.split('"').next().unwrap().to_owned());
    let names = Vec::from_iter(names.collect::<BTreeSet<_>>());
    assert_eq!(output.status.success(), names.is_empty(), "{report}");
    names
}

fn exporter(cluster: &Cluster) -> Connection {
    cluster.connect().run("CREATE ROLE exporter LOGIN IN ROLE pg_monitor");
    cluster.connect_as("exporter", "postgres")
}

#[test]
fn a_healthy_primary_and_its_standby_have_every_metric_and_no_alert() {
    let primary = Cluster::with_extension();
    primary
        .connect()
        .change("CREATE TABLE t AS SELECT 1 AS a; CREATE TABLE exempt WITH (autovacuum_enabled = off) AS TABLE t");
    let db = exporter(&primary);
    db.wait_for("SELECT trusted AND last_full IS NOT NULL FROM statkeeper.health WHERE rel = 't'::regclass");
    let standby = primary.standby();
    for db in [db, standby.connect_as("exporter", "postgres")] {
        let (series, collector) = (scrape(&db), collector());
        for metric in items(&collector["metrics"]).iter().map(|metric| text(&metric["metric_name"])) {
            assert_eq!(series.iter().all(|it| it.metric != metric), metric == "statkeeper_take_backs", "{metric}");
        }
        let distinct: BTreeSet<_> = series.iter().map(|it| (&it.metric, &it.labels)).collect();
        assert_eq!(distinct.len(), series.len());
        assert_eq!(series.iter().find(|it| it.metric == "statkeeper_untrusted_tables").unwrap().value, 1.0);
        assert_eq!(firing(&db), [""; 0]);
    }
}

#[test]
fn alerts_wait_for_a_fault_to_last() {
    let output = test_rules(&Path::new(CHECKOUT).join("pg_test/tests/server/monitoring/alerts_test.yml"));
    assert!(output.status.success(), "{output:?}");
}

#[test]
fn an_extension_that_cannot_work_fires_one_alert() {
    crate::versions::stage_released();
    let cluster = Cluster::builder().without_preload().start();
    cluster.connect().run("CREATE EXTENSION pg_statkeeper");
    assert_eq!(firing(&exporter(&cluster)), ["StatkeeperNotPreloaded"]);

    let cluster = Cluster::builder().without_extension().set("max_worker_processes", "1");
    let cluster = cluster.set("max_logical_replication_workers", "0").start();
    let (db, monitor) = (cluster.connect(), exporter(&cluster));
    assert_eq!(firing(&monitor), ["StatkeeperMetricsMissing"]);
    db.run("CREATE EXTENSION pg_statkeeper VERSION '0.2.0'");
    assert_eq!(firing(&monitor), ["StatkeeperSchemaOutdated"]);
    db.run("ALTER EXTENSION pg_statkeeper UPDATE");
    db.wait_for("SELECT no_worker_since IS NOT NULL FROM statkeeper.status");
    assert_eq!(firing(&monitor), ["StatkeeperNoWorkerSlot"]);
}

#[test]
fn each_fault_fires_its_alert() {
    let cluster = Cluster::builder()
        .without_workers()
        .without_autovacuum("it would analyze the tables whose statistics must stay stale")
        .without_samples("a sample would mend the estimates that must be seen to be wrong")
        .set("statkeeper.max_tables", "1")
        .start();
    let (db, monitor) = (cluster.connect(), exporter(&cluster));
    assert_eq!(firing(&monitor), ["StatkeeperLauncherDown"]);
    db.change("CREATE TABLE t AS SELECT generate_series(1, 1000) AS a");
    assert_eq!(firing(&monitor)[1..], ["StatkeeperStatisticsMissing"]);
    db.run("ANALYZE t");
    db.run("UPDATE t SET a = 0; SELECT FROM t WHERE a = 0; SELECT statkeeper.flush()");
    assert_eq!(firing(&monitor)[1..], ["StatkeeperMisestimatesUnrepaired"]);
    db.run("CREATE TABLE other (a int)");
    assert_eq!(firing(&monitor)[1..], ["StatkeeperMemoryFull", "StatkeeperMisestimatesUnrepaired"]);
}
