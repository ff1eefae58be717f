# A collector for sql_exporter. Scrape each database that has the extension, as a role with pg_monitor.
collector_name: statkeeper

metrics:
  - metric_name: statkeeper_preloaded
    type: gauge
    help: 1 if the server has preloaded the library.
    values: [preloaded]
    query_ref: installation

  - metric_name: statkeeper_schema_outdated
    type: gauge
    help: 1 if the database has another version of the extension than the server's files.
    values: [outdated]
    query_ref: installation

  - metric_name: statkeeper_no_worker_seconds
    type: gauge
    help: How long work has waited because max_worker_processes leaves no room for any worker.
    values: [seconds]
    query: |
      SELECT coalesce(extract(epoch FROM clock_timestamp() - no_worker_since), 0)::float8 AS seconds FROM statkeeper.status

  - metric_name: statkeeper_launcher_up
    type: gauge
    help: 1 if the launcher runs, or if the server is a standby and needs none.
    values: [up]
    query: |
      SELECT (launcher_running OR pg_is_in_recovery())::int AS up FROM statkeeper.status

  - metric_name: statkeeper_budget_used_ratio
    type: gauge
    help: The share of statkeeper.budget that the launcher and the workers have used lately.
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

  - metric_name: statkeeper_broken_pins
    type: gauge
    help: Pinned plans that their statements cannot follow.
    values: [pins]
    query: |
      SELECT count(broken) AS pins FROM statkeeper.plans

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
    query_ref: tables

  - metric_name: statkeeper_table_trusted
    type: gauge
    help: For the same tables, 0 if the planner's present belief cannot be trusted, and else 1.
    key_labels: [rel, reason]
    values: [trusted]
    query_ref: tables

# Each runs once in a scrape, however many metrics use it.
queries:
  # It reads only the catalogs, and so works when the extension's own views raise an error.
  - query_name: installation
    query: |
      SELECT EXISTS (SELECT FROM pg_settings WHERE name = 'statkeeper.naptime')::int AS preloaded,
             EXISTS (SELECT FROM pg_available_extensions
                     WHERE name = 'pg_statkeeper' AND installed_version <> default_version)::int AS outdated

  - query_name: memory
    query: |
      SELECT name AS memory, coalesce(setting, '') AS setting, used::float8 / capacity AS used_ratio, dropped
      FROM statkeeper.memory

  # One row of totals, and one for each of the first tables. The exporter skips a value that is NULL.
  - query_name: tables
    query: |
      WITH health AS MATERIALIZED (SELECT rel, health, failures, trusted, trust_reason FROM statkeeper.health)
      SELECT count(*) FILTER (WHERE failures >= 3) AS failing,
             count(*) FILTER (WHERE NOT trusted) AS untrusted,
             count(*) FILTER (WHERE trust_reason = 'missing statistics') AS without_statistics,
             count(*) FILTER (WHERE trust_reason = 'unrepaired misestimate') AS misestimated,
             '' AS rel, '' AS reason, NULL::int AS health, NULL::int AS trusted
      FROM health
      UNION ALL
      (SELECT NULL, NULL, NULL, NULL, rel::text, coalesce(trust_reason, ''), health, (trusted IS NOT FALSE)::int
       FROM health LIMIT 20)
