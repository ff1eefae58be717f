-- Records what a release stores. Run it with psql in a folder named for the version, on a new cluster with locale C and
-- encoding UTF8 that preloads the released library, with autovacuum off. Then add the release to mod.rs.
\set ON_ERROR_STOP on
CREATE EXTENSION pg_statkeeper;
SET search_path = public, statkeeper;
SET TimeZone = 'UTC';
ALTER SYSTEM SET statkeeper.enabled = off;
-- So that all is written, and the misestimate below happens.
ALTER SYSTEM SET statkeeper.write_interval = 0;
ALTER SYSTEM SET statkeeper.sample_estimates = off;
ALTER SYSTEM SET default_statistics_target = 10;
SELECT pg_reload_conf(), pg_sleep(2);
\ir tables.sql
-- So that the rows of a test, which makes the same tables, are older than what the partial refreshes have seen.
DO $$ BEGIN WHILE txid_current() < 2000 LOOP COMMIT; END LOOP; END $$;
SELECT pg_stat_force_next_flush();
ANALYZE;

-- A misestimate, which the worker gives up on.
ALTER SYSTEM SET statkeeper.enabled = on;
SELECT pg_reload_conf();
SELECT count(*) FROM paired WHERE a = 3 AND b = 3;
DO $$ BEGIN
    WHILE NOT EXISTS (SELECT FROM misestimates WHERE outcome LIKE 'gave up%') LOOP PERFORM pg_sleep(0.1); COMMIT; END LOOP;
END $$;
ALTER SYSTEM SET statkeeper.enabled = off;
SELECT pg_reload_conf(), pg_sleep(2);

SELECT set_options('events', column_list => '{day,shop}', sample_rows => 3000, buckets => 12, top_values => 8,
                   index_sample_pages => 50, full_ratio => 0.5, full_min_rows => 900);
SELECT set_options('emptied', column_choice => 'all', sample_rate => 0.5, auto => false);
SELECT set_options('held', sample_rows => 3000);
EXPLAIN SELECT shop FROM events JOIN parted ON k = id WHERE day > '2026-01-05' GROUP BY shop;

SELECT FROM analyze_table('held');
SELECT lock_stats('held'), lock_stats('parted_high'), lock_stats('parted');
UPDATE table_stats SET n_rows = 5000000 WHERE rel = 'edited'::regclass;
UPDATE column_stats SET most_common_vals = '{0,1}', most_common_freqs = '{0.9,0.05}'
WHERE rel = 'edited'::regclass AND column_name = 'kind';
DELETE FROM table_stats WHERE rel = 'emptied'::regclass;

SELECT FROM analyze_table('events');
SELECT FROM analyze_index('events_shop_day');
\ir growth.sql
SELECT FROM analyze_extremes('events', 'id');
SELECT FROM analyze_appended('events');
SELECT FROM analyze_range('events', 'shop', '2', '4');
SELECT flush();

\ir marks.sql
\pset format unaligned
\pset tuples_only on
-- Each line of the files is a table's or view's name, a tab, and JSON.
CREATE FUNCTION pg_temp.lines(name text, query text) RETURNS SETOF text LANGUAGE plpgsql AS $$
BEGIN
    RETURN QUERY EXECUTE format($q$SELECT %L || E'\t' || to_jsonb(r) FROM (%s) r ORDER BY 1$q$, name, query);
END $$;
BEGIN ISOLATION LEVEL REPEATABLE READ;
\o catalogs.tsv
SELECT pg_temp.lines('pg_class', $$SELECT relname, reltuples, relpages, relallvisible, reloptions FROM pg_class
                                   WHERE relnamespace = 'public'::regnamespace$$);
SELECT pg_temp.fill(pg_temp.lines('pg_statistic', $$
    SELECT to_jsonb(s) - '{stavalues1,stavalues2,stavalues3,stavalues4,stavalues5}'::text[] AS fields,
           atttypid::regtype AS type, ARRAY[stavalues1::text, stavalues2::text, stavalues3::text] AS values
    FROM pg_statistic s JOIN pg_attribute ON (attrelid, attnum) = (starelid, staattnum)
    WHERE starelid IN (SELECT oid FROM pg_class WHERE relnamespace = 'public'::regnamespace)$$), back => true);
\o stored.tsv
SELECT pg_temp.fill(pg_temp.lines(relname, 'TABLE ' || relname), back => true)
FROM pg_class WHERE relnamespace = 'statkeeper'::regnamespace AND relkind IN ('r', 'm') ORDER BY relname;
\o shown.tsv
SELECT pg_temp.lines(name, format('TABLE %I', name))
FROM unnest('{options, column_usage, partial_stats, misestimates, jobs, table_stats, column_stats, index_stats,
              stats_history}'::text[]) name;
SELECT pg_temp.lines('histogram', $$SELECT line FROM show_histogram('events', 'shop') line$$);
\o exports.tsv
SELECT name || E'\t' || export_stats(name) FROM unnest('{held, edited, events, parted}'::text[]) name;
\o
COMMIT;
-- Without the application's rows, and without the lines that only some minor releases understand.
\! pg_dump --exclude-table-data='public.*' | grep -v -e '^\\\(un\)\?restrict' -e pg_attver > dump.sql
