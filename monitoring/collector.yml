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

  - metric_name: statkeeper_memory_used_ratio
    type: gauge
    help: The share of each piece of shared memory that is taken.
    key_labels: [memory, setting]
    values: [used_ratio]
    query_ref: memory

  - metric_name: statkeeper_memory_dropped_total
    type: counter
    help: Entries that found no room in each piece. The setting to raise is empty if its size is fixed.
    key_labels: [memory, setting]
    values: [dropped]
    query_ref: memory

  - metric_name: statkeeper_failing_tables
    type: gauge
    help: Tables whose jobs have failed three times or more in a row.
    values: [failing]
    query_ref: tables

  - metric_name: statkeeper_untrusted_tables
    type: gauge
    help: Tables on which the planner's present belief cannot be trusted, for any reason.
    values: [untrusted]
    query_ref: tables

  - metric_name: statkeeper_tables_without_statistics
    type: gauge
    help: Tables that lack statistics, though they are neither locked nor exempt from automatic jobs.
    values: [without_statistics]
    query_ref: tables

  - metric_name: statkeeper_misestimated_tables
    type: gauge
    help: Tables with a misestimate that awaits its repair, and that are neither locked nor exempt.
    values: [misestimated]
    query_ref: tables

  - metric_name: statkeeper_take_backs
    type: gauge
    help: Statements that are or were denied a slow plan.
    key_labels: [kind, state]
    values: [statements]
    query: |
      SELECT kind, state, count(*) AS statements FROM statkeeper.take_backs GROUP BY kind, state

  - metric_name: statkeeper_longest_wait_seconds
    type: gauge
    help: The longest wait of a job that no cooldown, back-off, window or switch holds back.
    values: [seconds]
    query: |
      SELECT coalesce(max(extract(epoch FROM now() - not_before)), 0)::float8 AS seconds
      FROM statkeeper.queue WHERE state NOT IN ('running', 'cooldown', 'back-off', 'window', 'disabled')

  - metric_name: statkeeper_table_health
    type: gauge
    help: The health, from 0 to 100, of the first twenty tables of statkeeper.health. Refreshes do not raise it.
    key_labels: [rel]
    values: [health]
    query_ref: worst_tables

  - metric_name: statkeeper_table_trusted
    type: gauge
    help: For the same tables, 0 if the planner's present belief cannot be trusted, and else 1.
    key_labels: [rel, reason]
    values: [trusted]
    query_ref: worst_tables

# Each runs once in a scrape, however many metrics use it.
queries:
  - query_name: memory
    query: |
      SELECT name AS memory, coalesce(setting, '') AS setting, used::float8 / capacity AS used_ratio, dropped
      FROM statkeeper.memory

  - query_name: tables
    query: |
      SELECT count(*) FILTER (WHERE failures >= 3) AS failing,
             count(*) FILTER (WHERE NOT trusted) AS untrusted,
             count(*) FILTER (WHERE trust_reason = 'missing statistics') AS without_statistics,
             count(*) FILTER (WHERE trust_reason = 'unrepaired misestimate') AS misestimated
      FROM statkeeper.health

  - query_name: worst_tables
    query: |
      SELECT rel::text, health, coalesce(trust_reason, '') AS reason, (trusted IS NOT FALSE)::int AS trusted
      FROM statkeeper.health LIMIT 20
