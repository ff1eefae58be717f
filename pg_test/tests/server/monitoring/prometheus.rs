//! The collector's queries run for a monitor, and the alerts fire when they should.

use pg_test::{Cluster, Connection};
use serde_json::Value;

const COLLECTOR: &str = include_str!("../../../../monitoring/collector.yml");
const ALERTS: &str = include_str!("../../../../monitoring/alerts.yml");

/// The entries of a YAML list that begin with a key, each from its name on.
fn entries(file: &'static str, key: &str) -> Vec<&'static str> {
    file.split(&format!("- {key}: ")).skip(1).map(|rest| rest.split("\n\n").next().unwrap()).collect()
}

fn entry(key: &str, name: &str) -> &'static str {
    let found = entries(COLLECTOR, key).into_iter().find(|entry| entry.lines().next() == Some(name));
    found.unwrap_or_else(|| panic!("no {key} {name}"))
}

fn field<'a>(entry: &'a str, key: &str) -> Option<&'a str> {
    entry.split_once(&format!(" {key}: "))?.1.lines().next()
}

fn list<'a>(entry: &'a str, key: &str) -> Vec<&'a str> {
    field(entry, key).map_or_else(Vec::new, |list| list.trim_matches(['[', ']']).split(", ").collect())
}

/// A metric's series: the labels and the value of each.
fn scrape(db: &Connection, metric: &str) -> Vec<(Value, f64)> {
    let source = field(metric, "query_ref").map_or(metric, |name| entry("query_name", name));
    let query = source.split_once("query: |").unwrap().1;
    let labels: Vec<String> = list(metric, "key_labels").iter().map(|label| format!("'{label}', {label}")).collect();
    let of_column = |column| {
        db.rows(&format!("SELECT jsonb_build_object({}), {column}::float8 FROM ({query}) metric", labels.join(", ")))
    };
    let rows = list(metric, "values").into_iter().flat_map(of_column);
    rows.map(|row| (row[0].parse().unwrap(), row[1].parse().unwrap())).collect()
}

/// Counters start with the server, so their increase is their value.
fn fires(db: &Connection, condition: &str) -> bool {
    let [limit, operator, selector] = condition.rsplitn(3, ' ').collect::<Vec<_>>()[..] else { panic!("{condition}") };
    let selector = selector.trim_start_matches("increase(").split('[').next().unwrap().trim_end_matches('}');
    let (name, matchers) = selector.split_once('{').unwrap_or((selector, ""));
    let metric = entry("metric_name", name);
    let mut series = scrape(db, metric);
    for (label, wanted) in matchers.split_terminator(',').map(|matcher| matcher.split_once('=').unwrap()) {
        let (is_equal, label) = (!label.ends_with('!'), label.trim_end_matches('!'));
        assert!(list(metric, "key_labels").contains(&label), "{name} has no label {label}");
        series.retain(|(labels, _)| (labels[label] == wanted.trim_matches('"')) == is_equal);
    }
    series.iter().any(|(_, value)| db.one(&format!("SELECT {value} {} {limit}", operator.replace("==", "="))))
}

pub fn firing(db: &Connection) -> Vec<&'static str> {
    let alerts = entries(ALERTS, "alert").into_iter().filter(|alert| fires(db, field(alert, "expr").unwrap()));
    alerts.map(|alert| alert.lines().next().unwrap()).collect()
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
    assert!(entries(ALERTS, "alert").len() >= 7);
    for db in [db, standby.connect_as("exporter", "postgres")] {
        for metric in entries(COLLECTOR, "metric_name") {
            assert_eq!(scrape(&db, metric).is_empty(), metric.starts_with("statkeeper_take_backs"), "{metric}");
        }
        assert_eq!(scrape(&db, entry("metric_name", "statkeeper_untrusted_tables"))[0].1, 1.0);
        assert_eq!(firing(&db), [""; 0]);
    }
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
    assert_eq!(firing(&monitor)[2..], ["StatkeeperMemoryFull"]);
}
