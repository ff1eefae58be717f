# For `promtool test rules`: the alerts that depend on how a metric moves over time.
rule_files: [../../../../monitoring/alerts.yml]
evaluation_interval: 1m

tests:
  - name: one burst of drops does not fire, and drops that go on do
    interval: 1m
    input_series:
      - { series: 'statkeeper_memory_dropped_total{instance="burst",setting="s"}', values: 0 500x120 }
      - { series: 'statkeeper_memory_dropped_total{instance="steady",setting="s"}', values: 0+1x120 }
      - { series: 'statkeeper_memory_dropped_total{instance="fixed size"}', values: 0+1x120 }
    promql_expr_test:
      - expr: count by (alertname, instance) (count_over_time(ALERTS{alertstate="firing"}[2h]))
        eval_time: 2h
        exp_samples:
          - { labels: '{alertname="StatkeeperMemoryFull",instance="steady"}', value: 1 }

  - name: a fault fires only if it lasts
    interval: 1m
    input_series:
      - { series: 'statkeeper_no_worker_seconds{instance="brief"}', values: 0 1 60 0x60 }
      - { series: 'statkeeper_launcher_up{instance="brief"}', values: 1 0 0 1x60 }
      - { series: 'statkeeper_failing_tables{instance="brief"}', values: 1x10 0x60 }
      - { series: 'statkeeper_longest_wait_seconds{instance="brief"}', values: 0+60x60 }
      - { series: 'statkeeper_failing_tables{instance="lasting"}', values: 1x60 }
      - { series: 'statkeeper_longest_wait_seconds{instance="lasting"}', values: 3000+60x60 }
    promql_expr_test:
      - expr: count by (alertname, instance) (count_over_time(ALERTS{alertstate="firing"}[1h]))
        eval_time: 1h
        exp_samples:
          - { labels: '{alertname="StatkeeperJobsFailing",instance="lasting"}', value: 1 }
          - { labels: '{alertname="StatkeeperBacklog",instance="lasting"}', value: 1 }
