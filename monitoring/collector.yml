# A collector for sql_exporter. Scrape each database that has the extension, as a role with pg_monitor.
collector_name: statkeeper

metrics:
  - metric_name: statkeeper_launcher_up
    type: gauge
    help: 1 if the launcher runs, or if the server is a standby and needs none.
    values: [up]
    query: |
      SELECT (launcher_running OR pg_is_in_recovery())::int AS up FROM statkeeper.status

  - metric_name: statkeeper_budget_used_ratio
    type: gauge
    help: The share of statkeeper.budget that jobs have used lately.
    values: [budget_used]
    query: |
      SELECT budget_used FROM statkeeper.status

  - metric_name: statkeeper_jobs_total
    type: counter
    help: Automatic jobs since the server started, in all databases.
    value_label: state
    values: [done, failed, cancelled]
    query: |
      SELECT jobs_done AS done, jobs_failed AS failed, jobs_cancelled AS cancelled FROM statkeeper.status

  - metric_name: statkeeper_entries_dropped_total
    type: counter
    help: Entries that found no room in shared memory.
    values: [entries_dropped]
    query: |
      SELECT entries_dropped FROM statkeeper.status

  - metric_name: statkeeper_failing_tables
    type: gauge
    help: Tables whose jobs have failed three times or more in a row.
    values: [tables]
    query: |
      SELECT count(*) AS tables FROM statkeeper.health WHERE failures >= 3

  - metric_name: statkeeper_longest_wait_seconds
    type: gauge
    help: The longest wait of a job that no cooldown, back-off, window or switch holds back.
    values: [seconds]
    query: |
      SELECT coalesce(max(extract(epoch FROM now() - not_before)), 0)::float8 AS seconds
      FROM statkeeper.queue WHERE state NOT IN ('running', 'cooldown', 'back-off', 'window', 'disabled')

  - metric_name: statkeeper_table_health
    type: gauge
    help: The health, from 0 to 100, of the twenty worst tables.
    key_labels: [rel]
    values: [health]
    query: |
      SELECT rel::text, health FROM statkeeper.health LIMIT 20
