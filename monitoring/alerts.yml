# Prometheus rules for the metrics of collector.yml.
groups:
  - name: statkeeper
    rules:
      - alert: StatkeeperLauncherDown
        expr: statkeeper_launcher_up == 0
        for: 5m
        annotations:
          summary: pg_statkeeper's launcher is not running on {{ $labels.instance }}

      - alert: StatkeeperJobsFailing
        expr: statkeeper_failing_tables > 0
        for: 15m
        annotations:
          summary: The jobs of {{ $value }} tables keep failing on {{ $labels.instance }}

      - alert: StatkeeperBacklog
        expr: statkeeper_longest_wait_seconds > 3600
        for: 15m
        annotations:
          summary: A table on {{ $labels.instance }} has waited over an hour for its statistics
