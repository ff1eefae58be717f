# Prometheus rules for the metrics of collector.yml.
groups:
  - name: statkeeper
    rules:
      - alert: StatkeeperNotPreloaded
        expr: statkeeper_preloaded == 0
        for: 5m
        annotations:
          summary: pg_statkeeper is not in shared_preload_libraries on {{ $labels.instance }}

      - alert: StatkeeperSchemaOutdated
        expr: statkeeper_schema_outdated == 1
        for: 15m
        annotations:
          summary: A database on {{ $labels.instance }} needs ALTER EXTENSION pg_statkeeper UPDATE

      # The views raise an error for another reason than those two, which would silence every rule below.
      - alert: StatkeeperMetricsMissing
        expr: (statkeeper_preloaded == 1 and statkeeper_schema_outdated == 0) unless statkeeper_launcher_up
        for: 15m
        annotations:
          summary: pg_statkeeper's views cannot be read on {{ $labels.instance }}; see the exporter's log

      - alert: StatkeeperNoWorkerSlot
        expr: statkeeper_no_worker_seconds > 0
        for: 5m
        annotations:
          summary: pg_statkeeper cannot start a worker on {{ $labels.instance }}; raise max_worker_processes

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

      - alert: StatkeeperStatisticsMissing
        expr: statkeeper_tables_without_statistics > 0
        for: 1h
        annotations:
          summary: Tables on {{ $labels.instance }} have lacked statistics for an hour; statkeeper.health lists them first

      - alert: StatkeeperMisestimatesUnrepaired
        expr: statkeeper_misestimated_tables > 0
        for: 1h
        annotations:
          summary: Misestimates on {{ $labels.instance }} have awaited repair for an hour; see statkeeper.misestimates

      # It takes drops in every half hour, so one burst does not fire it.
      - alert: StatkeeperMemoryFull
        expr: increase(statkeeper_memory_dropped_total{setting!=""}[30m]) > 0
        for: 1h
        annotations:
          summary: Shared memory ({{ $labels.memory }}) keeps filling on {{ $labels.instance }}; raise {{ $labels.setting }}

      - alert: StatkeeperPinBroken
        expr: statkeeper_broken_pins > 0
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: A pinned plan cannot be followed on {{ $labels.instance }}; see the column broken of statkeeper.plans

      - alert: StatkeeperPlanTakenBack
        expr: statkeeper_take_backs{kind="regression",state="taken back"} > 0
        for: 15m
        labels:
          severity: info
        annotations:
          summary: Statements on {{ $labels.instance }} got slower and were given their earlier plan; see statkeeper.take_backs
