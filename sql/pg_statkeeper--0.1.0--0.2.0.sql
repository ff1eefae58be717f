\echo Use "ALTER EXTENSION pg_statkeeper UPDATE" to load this file. \quit

-- What automatic work writes leaves the publications. Altering _jobs also tells running backends of the new version.
DO $$
DECLARE
    name text;
BEGIN
    FOREACH name IN ARRAY '{_jobs, _tables, _usage, _analyzed, _partial_stats, _misestimates}'::text[] LOOP
        EXECUTE format('DROP TRIGGER discard_replicated ON statkeeper.%I', name);
        EXECUTE format('ALTER TABLE statkeeper.%I SET UNLOGGED', name);
    END LOOP;
END $$;
DROP SEQUENCE statkeeper._job_ids;
ALTER TABLE statkeeper._history RENAME TO _old_history;

-- Nobody knows whose searches the old rows hold.
ALTER TABLE statkeeper._partial_stats ADD private boolean NOT NULL DEFAULT false;
ALTER TABLE statkeeper._partial_stats ALTER private DROP DEFAULT, ALTER private TYPE boolean USING kind = 'range';
ALTER TABLE statkeeper._misestimates RENAME id TO key;
-- From 18 on NOT NULL is a constraint, which is named after its column.
DO $$ BEGIN
    IF EXISTS (SELECT FROM pg_constraint
               WHERE conrelid = 'statkeeper._misestimates'::regclass AND conname = '_misestimates_id_not_null') THEN
        ALTER TABLE statkeeper._misestimates RENAME CONSTRAINT _misestimates_id_not_null TO _misestimates_key_not_null;
    END IF;
END $$;
ALTER TABLE statkeeper._misestimates ADD searcher oid, ADD id bigint, ENABLE ROW LEVEL SECURITY;
ALTER TABLE statkeeper._misestimates ALTER id TYPE bigint USING key, ALTER id SET NOT NULL;
ALTER TABLE statkeeper._partial_stats ENABLE ROW LEVEL SECURITY;
ALTER TABLE statkeeper._jobs ENABLE ROW LEVEL SECURITY;

-- An index was sampled if its first count says when. Its figures stay logged if a lock holds them.
CREATE UNLOGGED TABLE statkeeper._old_samples AS
SELECT * FROM statkeeper._index_stats
WHERE indexid IN (SELECT indexid FROM statkeeper._index_stats WHERE first_count IS NOT NULL)
  AND relid NOT IN (SELECT relid FROM statkeeper._locks);
DELETE FROM statkeeper._index_stats WHERE indexid IN (SELECT indexid FROM statkeeper._old_samples);
ALTER TABLE statkeeper._index_stats DROP first_count;

-- New and changed definitions, as a new installation has them.

CREATE FUNCTION statkeeper._reads_searches(role oid) RETURNS boolean LANGUAGE sql STABLE PARALLEL SAFE
RETURN pg_has_role('pg_read_all_stats', 'USAGE') OR coalesce(pg_has_role(role, 'USAGE'), false);
COMMENT ON FUNCTION statkeeper._reads_searches IS
    'Internal: whether the caller may see the constants in a role''s queries, or with NULL in anyone''s.';

CREATE FUNCTION statkeeper._on_primary(shape anyelement, table_id oid DEFAULT NULL) RETURNS SETOF anyelement
LANGUAGE plpgsql STABLE AS $$
BEGIN
    -- The search path stays the caller's, since names in the rows are shown by it.
    IF NOT pg_catalog.pg_is_in_recovery() THEN
        RETURN QUERY EXECUTE pg_catalog.format('SELECT * FROM %s %s', pg_catalog.pg_typeof(shape),
            CASE WHEN table_id IS NOT NULL THEN 'WHERE relid OPERATOR(pg_catalog.=) $1' END) USING table_id;
    END IF;
END $$;
COMMENT ON FUNCTION statkeeper._on_primary IS
    'Internal: the rows of the view whose row type is given, or those of one table, with the caller''s rights. None on a standby.';

CREATE PROCEDURE statkeeper._describe(view regclass, summary text, VARIADIC pairs text[]) LANGUAGE plpgsql AS $$
BEGIN
    EXECUTE format('COMMENT ON VIEW %s IS %L', view, summary);
    FOR i IN 1 .. cardinality(pairs) BY 2 LOOP
        EXECUTE format('COMMENT ON COLUMN %s.%I IS %L', view, pairs[i], pairs[i + 1]);
    END LOOP;
END $$;

CREATE FUNCTION statkeeper._cached_jobs() RETURNS SETOF statkeeper._jobs
LANGUAGE c ROWS 100 AS 'MODULE_PATHNAME', 'statkeeper_cached_jobs';
COMMENT ON FUNCTION statkeeper._cached_jobs IS 'Internal: the finished jobs that are only in shared memory.';

CREATE VIEW statkeeper._job_rows WITH (security_barrier) AS
SELECT id, relid::regclass AS rel, kind, reason, state, started_at, finished_at, pages_read, cpu_ms, automatic, columns,
       -- A repair's error may quote what someone searched for.
       CASE WHEN statkeeper._reads(relid) AND (reason <> 'misestimate' OR state <> 'failed' OR statkeeper._reads_searches(NULL))
            THEN fail_reason END AS fail_reason
FROM (SELECT * FROM statkeeper._jobs
      UNION ALL
      (SELECT DISTINCT ON (id) * FROM (
          SELECT id, relid, kind, reason, true, NULL::text[], 'running', started_at, NULL::timestamptz AS finished_at,
                 NULL::bigint, NULL::float8, NULL
          FROM statkeeper._running_jobs()
          UNION ALL
          SELECT * FROM statkeeper._cached_jobs()) r
      WHERE NOT EXISTS (SELECT FROM statkeeper._jobs j WHERE j.id = r.id) ORDER BY id, finished_at)) j
WHERE statkeeper._sees(relid);
GRANT SELECT ON statkeeper._job_rows TO PUBLIC;

CREATE OR REPLACE VIEW statkeeper.jobs WITH (security_barrier) AS
SELECT * FROM statkeeper._on_primary(NULL::statkeeper._job_rows);
CALL statkeeper._describe('statkeeper.jobs', 'Automatic jobs, running or finished, and manual calls that committed.',
    'id', 'Grows with each job.',
    'rel', 'The table.',
    'kind', 'full, extremes, range, appended or index.',
    'reason', 'Why the job ran.',
    'state', 'running, done, failed or cancelled.',
    'started_at', 'When it started.',
    'finished_at', 'When it ended.',
    'pages_read', 'Pages of the table and its indexes that it read.',
    'cpu_ms', 'CPU time that it took, in milliseconds.',
    'automatic', 'Whether the worker ran it.',
    'columns', 'The columns that it covered.',
    'fail_reason', 'Why it failed or was cancelled. Hidden from a role that may not read the whole table. A repair''s error also needs pg_read_all_stats.');

CREATE VIEW statkeeper._table_rows WITH (security_barrier) AS
SELECT relid, n_rows, children_written, last_full, last_partial, pause_starts, pause_lengths, failures
FROM statkeeper._tables
WHERE statkeeper._sees(relid);
GRANT SELECT ON statkeeper._table_rows TO PUBLIC;

CREATE FUNCTION statkeeper._cached_table(relid oid, OUT n_rows float8, OUT pages bigint, OUT last_partial timestamptz)
RETURNS SETOF record LANGUAGE c STRICT ROWS 1 AS 'MODULE_PATHNAME', 'statkeeper_cached_table';
COMMENT ON FUNCTION statkeeper._cached_table IS 'Internal: a table''s size and last refresh, if shared memory has them.';

CREATE VIEW statkeeper._usage_rows WITH (security_barrier) AS
WITH RECURSIVE reached (relid, attname, uses, child_uses, last_used_at) AS (
    SELECT u.relid, a.attname, u.uses, u.child_uses, u.last_used_at
    FROM statkeeper._usage u JOIN pg_attribute a ON (a.attrelid, a.attnum) = (u.relid, u.attnum)
    WHERE NOT a.attisdropped AND u.last_used_at > statkeeper._usage_horizon()
  UNION
    SELECT i.inhrelid, r.attname, r.child_uses, r.child_uses, r.last_used_at
    FROM reached r JOIN pg_inherits i ON i.inhparent = r.relid
    WHERE r.child_uses <> 0
)
SELECT r.relid::regclass AS rel, r.attname::text COLLATE "default" AS column_name,
       ARRAY(SELECT kind
             FROM unnest('{filter, join, group_by, distinct, set_operation, order_by, window}'::text[])
                  WITH ORDINALITY kinds (kind, n)
             WHERE r.uses & (1 << (n::int - 1)) <> 0 ORDER BY n) AS uses,
       r.last_used_at,
       greatest(z.times[a.attnum], pg_stat_get_last_autoanalyze_time(r.relid)) AS last_analyzed_at
FROM (SELECT relid, attname, bit_or(uses) AS uses, max(last_used_at) AS last_used_at FROM reached GROUP BY 1, 2) r
JOIN pg_attribute a ON (a.attrelid, a.attname) = (r.relid, r.attname)
JOIN pg_class c ON c.oid = r.relid AND c.relpersistence <> 't'
LEFT JOIN statkeeper._analyzed z ON z.relid = r.relid
WHERE statkeeper._sees(r.relid);
GRANT SELECT ON statkeeper._usage_rows TO PUBLIC;

CREATE OR REPLACE VIEW statkeeper.column_usage WITH (security_barrier) AS
SELECT * FROM statkeeper._on_primary(NULL::statkeeper._usage_rows);

CREATE FUNCTION statkeeper._cached_results() RETURNS SETOF statkeeper._partial_stats
LANGUAGE c ROWS 100 AS 'MODULE_PATHNAME', 'statkeeper_cached_results';
COMMENT ON FUNCTION statkeeper._cached_results IS
    'Internal: the results in shared memory, which replace their tables'' written ones, less what the caller may not see.';

CREATE VIEW statkeeper._partial_rows WITH (security_barrier) AS
WITH cached AS (SELECT * FROM statkeeper._cached_results()), results AS (
    SELECT *, array_agg(stamp) OVER (PARTITION BY relid, inherited, source, attnum) AS stamps
    FROM (SELECT * FROM cached
          UNION ALL
          SELECT * FROM statkeeper._partial_stats WHERE (relid, inherited) NOT IN (SELECT relid, inherited FROM cached)) p)
SELECT p.relid::regclass AS rel, coalesce(expression, a.attname::text) AS column_name, p.kind,
       CASE WHEN reads AND (NOT p.private OR statkeeper._reads_searches(NULL))
            THEN format(p.predicate, coalesce('(' || expression || ')', quote_ident(a.attname))) END AS predicate,
       CASE WHEN counts THEN p.n_rows END AS n_rows, CASE WHEN counts THEN p.n_distinct END AS n_distinct,
       CASE WHEN counts THEN p.prefix_distinct END AS prefix_distinct, p.inherited, p.collected_at
FROM results p
JOIN pg_attribute a ON (a.attrelid, a.attnum) = (p.source, p.attnum),
     LATERAL (SELECT CASE WHEN p.source <> p.relid
                          THEN coalesce(statkeeper._index_key(p.source, p.attnum), a.attname) END AS expression,
                     statkeeper._reads(p.relid, CASE WHEN p.source = p.relid THEN p.attnum END) AS reads) known,
     -- Whoever picks a range could learn the column's values from its count.
     LATERAL (SELECT reads OR p.kind <> 'range' OR pg_has_role('pg_monitor', 'USAGE') AS counts) shown
WHERE statkeeper._sees(p.relid)
  AND EXISTS (SELECT FROM pg_statistic s
              WHERE (s.starelid, s.staattnum, s.stainherit) = (p.source, p.attnum, p.inherited)
                AND s.xmin::text || s.ctid::text = ANY (p.stamps));
GRANT SELECT ON statkeeper._partial_rows TO PUBLIC;

CREATE OR REPLACE VIEW statkeeper.partial_stats WITH (security_barrier) AS
SELECT * FROM statkeeper._on_primary(NULL::statkeeper._partial_rows);
CALL statkeeper._describe('statkeeper.partial_stats',
    'What partial refreshes found, until a later one or a full analysis supersedes it. At most 16 rows for a column.',
    'rel', 'The table.',
    'column_name', 'The column, or an index''s expression.',
    'kind', 'extremes, range or appended.',
    'predicate', 'The rows that were read. Hidden from a role that may not read the column. An automatic range also needs pg_read_all_stats.',
    'n_rows', 'The live rows among them: counted, or estimated if there were many.',
    'n_distinct', 'Their distinct values, without NULL.',
    'prefix_distinct', 'If an index of several columns leads with this one, the distinct values of each of its prefixes.',
    'inherited', 'Whether it is about the table together with its partitions or children.',
    'collected_at', 'When the refresh started.');

CREATE FUNCTION statkeeper._misestimated_tables() RETURNS SETOF oid
LANGUAGE c ROWS 10 AS 'MODULE_PATHNAME', 'statkeeper_misestimated_tables';
COMMENT ON FUNCTION statkeeper._misestimated_tables IS
    'Internal: the tables that have misestimates and that the caller sees. None on a standby.';

CREATE FUNCTION statkeeper._misestimates_of(table_id oid)
RETURNS TABLE (id bigint, attnums smallint[], predicates text[], estimated float8, actual float8, times_seen bigint,
               last_seen_at timestamptz, wants_job boolean, verdict text)
LANGUAGE c STRICT ROWS 10 AS 'MODULE_PATHNAME', 'statkeeper_misestimates_of';
COMMENT ON FUNCTION statkeeper._misestimates_of IS
    'Internal: a table''s misestimates, written or in shared memory, less what the caller may not see.';

CREATE OR REPLACE VIEW statkeeper._misestimate_outcomes AS
SELECT m.relid, m.id, named.column_list,
       greatest(m.estimated, m.actual, 1) / greatest(least(m.estimated, m.actual), 1) AS q_error,
       CASE m.verdict
       WHEN 'unconfirmed' THEN 'not confirmed: the committed rows match the estimate, so the query saw other rows'
       WHEN 'absent' THEN 'no such value: no row has what was searched for, or too few to be found, '
                          'and statistics can list only values that exist'
       WHEN 'persistent' THEN 'gave up: fresh statistics do not help'
       WHEN 'opaque' THEN 'gave up: the condition has an expression that is opaque to column statistics'
       WHEN 'entangled' THEN 'gave up: the columns are correlated, in more combinations than extended statistics list'
       WHEN 'uneven' THEN 'gave up: a LIMIT finds its rows late, because they are not spread evenly along the scan'
       WHEN 'generic' THEN 'gave up: a generic plan is made without the values of its parameters; '
                           'plan_cache_mode = force_custom_plan would use them'
       WHEN 'correlated' THEN
           CASE WHEN statkeeper._have_joint_statistics(m.relid, m.attnums)
                THEN 'the columns are correlated, and have extended statistics now'
                ELSE format('gave up: the columns are correlated; this would help: '
                            'CREATE STATISTICS %1$s.%2$I ON %3$s FROM %1$s.%4$I;', c.relnamespace::regnamespace,
                            concat_ws('_', left(c.relname, 24), array_to_string(m.attnums[:8], '_'), 'stat'),
                            named.column_list, c.relname)
           END
       WHEN 'locked' THEN 'left alone: the table''s statistics are locked'
       WHEN 'unanalyzed' THEN 'waiting for a full analysis'
       ELSE m.verdict
       END COLLATE "default" AS outcome,
       m.attnums, m.predicates, m.estimated, m.actual, m.times_seen, m.last_seen_at
FROM (SELECT * FROM statkeeper._misestimated_tables() relid, statkeeper._misestimates_of(relid)) m
JOIN pg_class c ON c.oid = m.relid,
LATERAL (SELECT string_agg(quote_ident(attname), ', ' ORDER BY attnum) FILTER (WHERE attnum = ANY (m.attnums[:8]))
         FROM pg_attribute WHERE attrelid = m.relid AND attnum = ANY (m.attnums) AND NOT attisdropped
         HAVING count(*) = cardinality(m.attnums)) named (column_list);

CALL statkeeper._describe('statkeeper._misestimate_outcomes', 'Internal: each misestimate''s outcome in words.',
    'relid', 'The table.',
    'id', 'The misestimate.',
    'column_list', 'Its first eight columns, which is what extended statistics can have.',
    'q_error', 'The factor between estimated and real rows.',
    'outcome', 'What came of it.',
    'attnums', 'Its columns.',
    'predicates', 'For each that the caller may see, a template for format() that takes its name.',
    'estimated', 'The rows that the planner expected.',
    'actual', 'The rows that the scan returned.',
    'times_seen', 'How often it was reported.',
    'last_seen_at', 'When it was last reported.');

CREATE OR REPLACE VIEW statkeeper.misestimates WITH (security_barrier) AS
SELECT m.relid::regclass AS rel, a.attname::text COLLATE "default" AS column_name, m.estimated, m.actual, m.q_error,
       m.times_seen, m.last_seen_at, m.outcome, nullif(format(tested.predicate, a.attname), '') COLLATE "default" AS predicate,
       m.id
FROM statkeeper._misestimate_outcomes m
CROSS JOIN unnest(m.attnums, m.predicates) tested (attnum, predicate)
JOIN pg_attribute a ON (a.attrelid, a.attnum) = (m.relid, tested.attnum);
CALL statkeeper._describe('statkeeper.misestimates',
    'Scans whose rows were far from their estimate, with a row for each column of the condition.',
    'rel', 'The table.',
    'column_name', 'The column.',
    'estimated', 'The rows that the planner expected of the scan, when it was last seen.',
    'actual', 'The rows that the scan returned. If it stopped early, there were at least as many.',
    'q_error', 'The factor between the two.',
    'times_seen', 'How often it was reported. Frequent ones are sampled, so they ran more often.',
    'last_seen_at', 'When the last statement that reported it began.',
    'outcome', 'pending, repaired, no such value, or why fresh statistics do not help and what would.',
    'predicate', 'What the condition says of this column. Shown to the role that searched and to pg_read_all_stats, if they may read the column.',
    'id', 'The same for the columns of one condition.');

CREATE SEQUENCE statkeeper._versions;

-- The history is filled from this view, which gets its lasting definition below.
CREATE VIEW statkeeper._kept_history AS SELECT * FROM statkeeper._old_history;

CREATE FUNCTION statkeeper._history_to_keep()
RETURNS TABLE (relid oid, version bigint, saved_at timestamptz, source text, stamp bigint, analyzed_at timestamptz,
               n_rows bigint, document jsonb)
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    IF to_regclass('statkeeper._kept_history') IS NOT NULL THEN
        RETURN QUERY SELECT * FROM statkeeper._kept_history;
    END IF;
END $$;
COMMENT ON FUNCTION statkeeper._history_to_keep IS 'Internal: the rows that a refresh leaves in the history.';
REVOKE ALL ON FUNCTION statkeeper._history_to_keep FROM PUBLIC;

CREATE MATERIALIZED VIEW statkeeper._history USING heap AS SELECT * FROM statkeeper._history_to_keep();

CREATE INDEX _history_of_table ON statkeeper._history (relid, version);

CREATE OR REPLACE VIEW statkeeper._kept_history AS
SELECT relid, version, saved_at, source, stamp, analyzed_at, n_rows, document
FROM (SELECT *, row_number() OVER newer AS place, lag(saved_at) OVER newer AS replaced_at,
             sum(pg_column_size(document)) OVER newer AS bytes,
             max(version) FILTER (WHERE source IN ('full', 'core', 'partial')) OVER newer AS measured
      FROM statkeeper._history
      WINDOW newer AS (PARTITION BY relid ORDER BY version DESC)) ranked
WHERE EXISTS (SELECT FROM pg_class WHERE oid = relid)
  AND (place = 1 OR version = measured
       OR place <= 100 AND (place = 2 OR bytes <= 32 << 20)
          AND replaced_at >= now() - coalesce(current_setting('statkeeper.history_retention', true), '31d')::interval);

CREATE OR REPLACE FUNCTION statkeeper._layout(table_id oid) RETURNS jsonb
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    RETURN (SELECT jsonb_build_object(
        'format_version', 1,
        'server_version', current_setting('server_version_num')::int / 10000,
        'table', relname,
        'bound', pg_get_expr(relpartbound, oid),
        'size', statkeeper._catalog_size(c),
        'columns', ARRAY(
            SELECT jsonb_build_object('id', statkeeper._column_id(a), 'name', attname)
                   || statkeeper._type_names(atttypid, attcollation)
            FROM pg_attribute a WHERE attrelid = table_id AND attnum > 0 AND NOT attisdropped ORDER BY attnum),
        'indexes', ARRAY(
            SELECT statkeeper._index_names(i.oid)
                   || jsonb_build_object('size', statkeeper._catalog_size(i), 'expressions', '[]'::jsonb, 'counts', ARRAY(
                          SELECT jsonb_build_object('stat_name', stat_name, 'stat_value', stat_value,
                                                    'sample_size', sample_size)
                          FROM statkeeper._index_counts(c.oid) s
                          WHERE indexid = i.oid ORDER BY stat_name COLLATE "C"))
            FROM pg_index JOIN pg_class i ON i.oid = indexrelid
            WHERE indrelid = table_id AND indisvalid AND i.relkind = 'i' ORDER BY i.relname),
        'partitions', '[]'::jsonb)
    FROM pg_class c WHERE oid = table_id);
END $$;

CREATE OR REPLACE VIEW statkeeper.table_stats WITH (security_barrier) AS
SELECT c.oid::regclass AS rel,
       round((size ->> 'n_rows')::numeric)::bigint AS n_rows,
       (size ->> 'pages')::bigint AS heap_pages,
       (SELECT coalesce(sum(coalesce((l.sizes -> 'indexes' -> i.oid::text ->> 'pages')::bigint, i.relpages)), 0)::bigint
        FROM pg_index JOIN pg_class i ON i.oid = indexrelid
        WHERE indrelid = c.oid AND indisvalid AND i.relkind = 'i') AS index_pages,
       l.relid IS NOT NULL AS locked,
       greatest(statkeeper._analyzed_at(c.oid),
                (SELECT saved_at FROM statkeeper._history WHERE relid = c.oid ORDER BY version DESC LIMIT 1)) AS updated_at
FROM pg_class c
LEFT JOIN statkeeper._locks l ON l.relid = c.oid
LEFT JOIN statkeeper._hidden h ON h.relid = c.oid
LEFT JOIN statkeeper._cached_table(c.oid) m ON true
CROSS JOIN coalesce(l.sizes -> 'table', statkeeper._catalog_size(c) || jsonb_strip_nulls(to_jsonb(m)), statkeeper._catalog_size(c)) size
WHERE statkeeper._looks_after(c.oid, c.relkind, c.relpersistence, c.relnamespace)
  AND statkeeper._sees(c.oid)
  AND (l.relid IS NOT NULL OR (h.relid IS NULL OR 0 = ANY (h.inserted))
       AND (c.reltuples >= 0 OR EXISTS (SELECT FROM pg_statistic WHERE starelid = c.oid)));

CREATE FUNCTION statkeeper._cached_column(relid oid, attnum smallint, inherited boolean)
RETURNS TABLE (null_frac real, avg_width int, n_distinct real, common_vals text[], common_freqs real[], bounds text[])
LANGUAGE c STRICT ROWS 1 AS 'MODULE_PATHNAME', 'statkeeper_cached_column';
COMMENT ON FUNCTION statkeeper._cached_column IS
    'Internal: a column''s statistics, if shared memory has newer ones than the catalog, less what the caller may not see.';

CREATE OR REPLACE VIEW statkeeper.column_stats WITH (security_barrier) AS
SELECT c.oid::regclass AS rel,
       a.attname::text COLLATE "default" AS column_name,
       s.stainherit AS inherited,
       coalesce(m.null_frac, s.stanullfrac) AS null_frac,
       coalesce(m.avg_width, s.stawidth) AS avg_width,
       coalesce(m.n_distinct, s.stadistinct) AS n_distinct,
       CASE WHEN m.null_frac IS NOT NULL THEN m.common_vals WHEN readable THEN (CASE 1
           WHEN stakind1 THEN stavalues1 WHEN stakind2 THEN stavalues2 WHEN stakind3 THEN stavalues3
           WHEN stakind4 THEN stavalues4 WHEN stakind5 THEN stavalues5 END)::text::text[] END AS most_common_vals,
       CASE WHEN m.null_frac IS NOT NULL THEN m.common_freqs WHEN readable THEN CASE 1
           WHEN stakind1 THEN stanumbers1 WHEN stakind2 THEN stanumbers2 WHEN stakind3 THEN stanumbers3
           WHEN stakind4 THEN stanumbers4 WHEN stakind5 THEN stanumbers5 END END AS most_common_freqs,
       CASE WHEN m.null_frac IS NOT NULL THEN m.bounds WHEN readable THEN (CASE 2
           WHEN stakind1 THEN stavalues1 WHEN stakind2 THEN stavalues2 WHEN stakind3 THEN stavalues3
           WHEN stakind4 THEN stavalues4 WHEN stakind5 THEN stavalues5 END)::text::text[] END AS histogram_bounds,
       CASE 3
           WHEN stakind1 THEN stanumbers1[1] WHEN stakind2 THEN stanumbers2[1] WHEN stakind3 THEN stanumbers3[1]
           WHEN stakind4 THEN stanumbers4[1] WHEN stakind5 THEN stanumbers5[1] END AS correlation
FROM pg_statistic s
JOIN pg_class c ON c.oid = s.starelid
JOIN pg_attribute a ON a.attrelid = c.oid AND a.attnum = s.staattnum AND NOT a.attisdropped
LEFT JOIN statkeeper._hidden h ON h.relid = c.oid
LEFT JOIN statkeeper._cached_column(c.oid, a.attnum, s.stainherit) m ON true
CROSS JOIN statkeeper._reads(c.oid, a.attnum) readable
WHERE statkeeper._looks_after(c.oid, c.relkind, c.relpersistence, c.relnamespace)
  AND (h.relid IS NULL OR a.attnum = ANY (h.inserted))
  AND (readable OR pg_has_role(c.relowner, 'USAGE') OR pg_has_role('pg_monitor', 'USAGE'));

CREATE OR REPLACE VIEW statkeeper.stats_history WITH (security_barrier) AS
SELECT c.oid::regclass AS rel, h.version, h.saved_at, h.source, h.n_rows
FROM statkeeper._kept_history h JOIN pg_class c ON c.oid = h.relid
WHERE statkeeper._sees(c.oid);

CREATE UNLOGGED TABLE statkeeper._index_samples (
    LIKE statkeeper._index_stats INCLUDING DEFAULTS,
    -- On n_diff_pfx01: what decides whether it is the better figure for the planner.
    first_count jsonb,
    PRIMARY KEY (relid, indexid, stat_name)
);

CREATE VIEW statkeeper._sample_rows WITH (security_barrier) AS
SELECT relid, indexid, stat_name, stat_value, sample_size, updated_at
FROM statkeeper._index_samples
WHERE statkeeper._sees(relid);
GRANT SELECT ON statkeeper._sample_rows TO PUBLIC;

CREATE FUNCTION statkeeper._index_counts(table_id oid) RETURNS SETOF statkeeper._index_stats LANGUAGE sql STABLE
BEGIN ATOMIC
    SELECT * FROM statkeeper._index_stats WHERE relid = table_id
    UNION ALL
    SELECT * FROM statkeeper._on_primary(NULL::statkeeper._sample_rows, table_id);
END;
COMMENT ON FUNCTION statkeeper._index_counts IS 'Internal: the stored and the sampled figures of a table''s indexes.';
REVOKE ALL ON FUNCTION statkeeper._index_counts FROM PUBLIC;

CREATE OR REPLACE VIEW statkeeper.index_stats WITH (security_barrier) AS
SELECT s.relid::regclass AS rel, c.relname::text COLLATE "default" AS index_name, s.stat_name, s.stat_value, s.sample_size,
       CASE s.stat_name
           WHEN 'size' THEN 'Pages in the index'
           WHEN 'n_leaf_pages' THEN 'Leaf pages in the index'
           ELSE (SELECT string_agg(coalesce(a.attname::text, statkeeper._index_key(s.indexid, n), '?'), ',' ORDER BY n)
                 FROM generate_series(1, right(s.stat_name, 2)::int) n
                 LEFT JOIN pg_attribute a ON a.attrelid = s.relid AND a.attnum = i.indkey[n - 1])
       END AS description,
       s.updated_at
FROM (SELECT * FROM statkeeper._index_stats
      UNION ALL
      SELECT * FROM statkeeper._on_primary(NULL::statkeeper._sample_rows)) s
JOIN pg_index i ON i.indexrelid = s.indexid AND i.indrelid = s.relid
JOIN pg_class c ON c.oid = s.indexid
WHERE statkeeper._sees(s.relid);

CREATE OR REPLACE FUNCTION statkeeper._dependent_prefixes(table_id oid)
RETURNS TABLE (index_name name, keys text, found bigint, expected bigint, stats_name text)
LANGUAGE sql STABLE
BEGIN ATOMIC
    WITH prefix AS (
        SELECT i.indexrelid, k, i.indkey[k - 1] AS attnum, s.stat_value AS found, t.reltuples::float8 AS n_rows,
               t.relnamespace, lag(s.stat_value) OVER shorter AS found_before,
               array_agg(i.indkey[k - 1]) OVER shorter AS attnums,
               array_agg(coalesce(quote_ident(a.attname), '(' || pg_get_indexdef(i.indexrelid, k, true) || ')'))
                   OVER shorter AS keys,
               CASE WHEN c.stadistinct < 0 THEN -c.stadistinct::float8 * t.reltuples ELSE c.stadistinct END AS alone
        FROM pg_index i
        JOIN pg_class t ON t.oid = i.indrelid
        CROSS JOIN generate_series(1, least(i.indnkeyatts, 8)) k
        JOIN statkeeper._index_counts(table_id) s ON (s.indexid, s.stat_name) = (i.indexrelid, 'n_diff_pfx0' || k)
        LEFT JOIN pg_attribute a ON a.attrelid = t.oid AND a.attnum = i.indkey[k - 1]
        LEFT JOIN pg_statistic c
            ON c.starelid = coalesce(a.attrelid, i.indexrelid) AND c.staattnum = coalesce(a.attnum, k)
           AND c.stainherit = (t.relkind = 'p')
        WHERE i.indrelid = table_id AND i.indpred IS NULL AND t.reltuples > 0
        WINDOW shorter AS (PARTITION BY i.indexrelid ORDER BY k)
    ), dependent AS (
        SELECT DISTINCT ON (indexrelid) prefix.*, by_chance,
               ARRAY(SELECT key FROM unnest(keys) WITH ORDINALITY listed (key, n) GROUP BY key ORDER BY min(n)) AS once
        FROM prefix, greatest(found_before * alone, 1) possible,
             round(possible * (1 - exp(-least(n_rows / possible, 50)))) by_chance
        WHERE found > 0 AND by_chance >= 2 * found AND cardinality(keys) = k
        ORDER BY indexrelid, k DESC
    )
    SELECT c.relname, array_to_string(once, ', '), found, by_chance::bigint,
           relnamespace_name || '.' || quote_ident(
               CASE WHEN EXISTS (SELECT FROM pg_statistic_ext WHERE stxname = (c.relname || '_stats')::name)
                    THEN 'stats_' || indexrelid || '_' || k ELSE (c.relname || '_stats')::name::text END)
    FROM dependent d
    JOIN pg_class c ON c.oid = indexrelid,
         LATERAL (SELECT d.relnamespace::regnamespace::text AS relnamespace_name) named
    WHERE cardinality(once) > 1
      AND NOT EXISTS (SELECT FROM pg_statistic_ext e
                      WHERE stxrelid = table_id AND array_remove(attnums, 0::smallint) <@ stxkeys::smallint[]
                        AND (0 <> ALL (attnums) OR stxexprs IS NOT NULL))
    ORDER BY c.relname;
END;

CREATE FUNCTION statkeeper._trust(relid oid, OUT trusted boolean, OUT reason text)
RETURNS SETOF record LANGUAGE c STRICT ROWS 1 AS 'MODULE_PATHNAME', 'statkeeper_trust';
COMMENT ON FUNCTION statkeeper._trust IS 'Internal: whether the planner''s belief about a table can be trusted, and why.';

CREATE FUNCTION statkeeper._replayed(relid oid, OUT has_statistics boolean, OUT last_full timestamptz,
                                     OUT analyzed_rows float8, OUT modified bigint)
RETURNS SETOF record LANGUAGE c STRICT ROWS 1 AS 'MODULE_PATHNAME', 'statkeeper_replayed';
COMMENT ON FUNCTION statkeeper._replayed IS 'Internal: what a standby knows of a table''s analysis and changes. No row on a primary.';

CREATE OR REPLACE VIEW statkeeper.health WITH (security_barrier) AS
WITH tables AS MATERIALIZED (
    SELECT c.oid, coalesce(m.n_rows, c.reltuples) AS reltuples, greatest(m.last_partial, t.last_partial) AS last_partial,
           t.pause_starts, t.pause_lengths, t.failures,
           coalesce(r.analyzed_rows, nullif(t.n_rows, 0), c.reltuples) AS analyzed_rows,
           coalesce(r.modified, statkeeper._modified(c.oid, coalesce(t.children_written, 0))) AS modified,
           greatest(t.last_full, r.last_full, pg_stat_get_last_analyze_time(c.oid), pg_stat_get_last_autoanalyze_time(c.oid))
               AS last_full,
           r.has_statistics, j.trusted, j.reason
    FROM pg_class c
    LEFT JOIN statkeeper._on_primary(NULL::statkeeper._table_rows) t ON t.relid = c.oid
    LEFT JOIN statkeeper._cached_table(c.oid) m ON true
    LEFT JOIN statkeeper._replayed(c.oid) r ON true
    LEFT JOIN statkeeper._trust(c.oid) j ON true
    WHERE statkeeper._looks_after(c.oid, c.relkind, c.relpersistence, c.relnamespace) AND statkeeper._sees(c.oid))
SELECT oid::regclass AS rel,
       CASE WHEN coalesce(NOT has_statistics, last_full IS NULL OR reltuples < 0)
                 AND (modified > 0 OR pg_stat_get_live_tuples(oid) > 0) THEN 0
            ELSE greatest(0, round(100 - 100 * modified / greatest(analyzed_rows, 1)))::int END AS health,
       CASE WHEN reltuples >= 0 THEN reltuples::bigint END AS n_rows,
       modified, last_full, last_partial,
       make_interval(secs => pause_lengths[cardinality(pause_lengths)]) AS cooldown,
       coalesce((SELECT max(n) FROM unnest(failures) n), 0) AS failures,
       (SELECT jsonb_build_object('history', coalesce(jsonb_agg(jsonb_build_object(
                   'timestamp', (start * 1e6)::bigint + 946684800000000, 'cooldown', (length * 1e6)::bigint)
                   ORDER BY place), '[]'))
        FROM unnest(pause_starts, pause_lengths) WITH ORDINALITY p (start, length, place)) AS cooldown_history,
       trusted, reason AS trust_reason
FROM tables
ORDER BY trusted IS TRUE, trusted IS NULL, health, modified DESC, oid;

CALL statkeeper._describe('statkeeper.health',
    'How far each table has changed since its full analysis, and whether the planner can be trusted on it. Untrusted first.',
    'rel', 'The table.',
    'health', '100 less the percentage of rows changed, and 0 for rows that were never analyzed.',
    'n_rows', 'The rows at the last analysis, refresh or vacuum.',
    'modified', 'Rows changed since the last full analysis, in its partitions and children too. A standby estimates them from the size.',
    'last_full', 'The last full analysis, by anyone.',
    'last_partial', 'The last partial refresh.',
    'cooldown', 'The pause that follows its last automatic full analysis.',
    'failures', 'Automatic jobs that have failed in a row.',
    'cooldown_history', 'Its last 100 automatic full analyses, as {"history": [{"timestamp", "cooldown"}]} in '
                        'microseconds. Timestamps count from 1970. The view cooldown_history has the same as rows.',
    'trusted', 'Whether what the planner believes now can be trusted, counting refreshes and repairs. '
               'NULL while another statement has an exclusive lock on the table.',
    'trust_reason', 'Why, in a few words. why() says what happens next.');

CREATE VIEW statkeeper.cooldown_history WITH (security_barrier) AS
SELECT t.relid::regclass AS rel, analyzed_at, cooldown, analyzed_at + cooldown AS cooldown_until
FROM statkeeper._on_primary(NULL::statkeeper._table_rows) t
CROSS JOIN unnest(t.pause_starts, t.pause_lengths) WITH ORDINALITY p (start, length, place),
LATERAL (SELECT to_timestamp(start + 946684800) AS analyzed_at, make_interval(secs => length) AS cooldown) pause
ORDER BY t.relid, place;
GRANT SELECT ON statkeeper.cooldown_history TO PUBLIC;

CALL statkeeper._describe('statkeeper.cooldown_history',
    'The last 100 automatic full analyses of each table, oldest first, with the pause that each began. None on a standby.',
    'rel', 'The table.',
    'analyzed_at', 'When the analysis ended.',
    'cooldown', 'The pause before the next. It grows while the table keeps falling due.',
    'cooldown_until', 'When the pause ends. Missing statistics or a tenfold change in size cut it short.');

CREATE FUNCTION statkeeper._memory()
RETURNS TABLE (name text, used bigint, capacity bigint, unit text, dropped bigint, setting text)
LANGUAGE c ROWS 10 AS 'MODULE_PATHNAME', 'statkeeper_memory';
COMMENT ON FUNCTION statkeeper._memory IS 'Internal: the rows of memory.';

CREATE VIEW statkeeper.memory AS SELECT * FROM statkeeper._memory() ORDER BY dropped DESC, name;
GRANT SELECT ON statkeeper.memory TO PUBLIC;

CALL statkeeper._describe('statkeeper.memory',
    'Each piece of shared memory that can fill, for the whole server. The one that has dropped most comes first.',
    'name', 'What it holds.',
    'used', 'How much of it is taken now.',
    'capacity', 'How much it has.',
    'unit', 'entries or bytes.',
    'dropped', 'Entries that found no room or gave way since the server started. They add up to status.entries_dropped.',
    'setting', 'The setting to raise if dropped keeps growing, which takes a restart. NULL if the size is fixed.');

COMMENT ON COLUMN statkeeper.status.entries_dropped IS
    'Entries that found no room there, or gave way. The view memory says where, and which setting to raise.';

CREATE VIEW statkeeper._usage_to_dump WITH (security_barrier) AS
SELECT relid, jsonb_agg(jsonb_build_object('column_name', attname, 'uses', uses, 'child_uses', child_uses,
                                           'last_used_at', extract(epoch FROM last_used_at)) ORDER BY a.attnum) AS usage
FROM statkeeper._usage u JOIN pg_attribute a ON (a.attrelid, a.attnum) = (u.relid, u.attnum)
WHERE NOT attisdropped AND statkeeper._sees(relid)
GROUP BY relid;
GRANT SELECT ON statkeeper._usage_to_dump TO PUBLIC;

CREATE OR REPLACE VIEW statkeeper._to_dump WITH (security_barrier) AS
SELECT nspname::text AS schema_name, relname::text AS table_name, jsonb_build_object(
    'format_version', 1,
    'options', (SELECT to_jsonb(o) - 'relid' || jsonb_build_object('column_list', (
                    SELECT coalesce(jsonb_agg(attname ORDER BY array_position(column_list, attnum)), '[]')
                    FROM pg_attribute WHERE attrelid = c.oid AND attnum = ANY (column_list) AND NOT attisdropped
                    HAVING column_list IS NOT NULL))
                FROM statkeeper._options o WHERE relid = c.oid),
    'usage', coalesce(u.usage, '[]'),
    'lock', (SELECT jsonb_build_object(
                 'own', own, 'threshold', threshold,
                 'real_pages', pg_relation_size(c.oid) / current_setting('block_size')::int,
                 'document', CASE WHEN statkeeper._reads(c.oid) THEN statkeeper._renamed(c.oid, document) END)
             FROM statkeeper._locks WHERE relid = c.oid)) AS content
FROM pg_class c JOIN pg_namespace n ON n.oid = relnamespace
LEFT JOIN statkeeper._on_primary(NULL::statkeeper._usage_to_dump) u ON u.relid = c.oid
WHERE (u.relid IS NOT NULL OR c.oid IN (SELECT relid FROM statkeeper._options UNION SELECT relid FROM statkeeper._locks))
  AND statkeeper._looks_after(c.oid, c.relkind, c.relpersistence, c.relnamespace)
  AND statkeeper._sees(c.oid);

CREATE OR REPLACE FUNCTION statkeeper._warn_of_publication(publication name) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    IF EXISTS (SELECT FROM pg_publication WHERE pubname = publication AND puballtables) THEN
        RAISE WARNING 'publication "%" includes the tables of extension "pg_statkeeper"', publication USING
            DETAIL = 'Storing options, locks or edits stops a subscriber that lacks these tables. One that has them discards their rows.',
            HINT = 'Create the same version of the extension on each subscriber, or publish FOR TABLES IN SCHEMA.';
    END IF;
END $$;

CREATE PROCEDURE statkeeper._describe_table(stored regclass, shown regclass, summary text, VARIADIC pairs text[] DEFAULT '{}')
LANGUAGE plpgsql AS $$
DECLARE
    column_name text;
BEGIN
    EXECUTE format('COMMENT ON %s %s IS %L',
                   (pg_identify_object('pg_class'::regclass, stored, 0)).type, stored, 'Internal: ' || summary);
    FOR column_name IN SELECT attname FROM pg_attribute WHERE attrelid = stored AND attnum > 0 AND NOT attisdropped LOOP
        EXECUTE format('COMMENT ON COLUMN %s.%I IS %L', stored, column_name, coalesce(
            pairs[array_position(pairs, column_name) + 1],
            CASE column_name WHEN 'relid' THEN 'The table.' END,
            (SELECT col_description(shown, attnum) FROM pg_attribute WHERE attrelid = shown AND attname = column_name)));
    END LOOP;
END $$;
CALL statkeeper._describe_table('statkeeper._jobs', 'statkeeper.jobs', 'finished jobs, shown by jobs.');
CALL statkeeper._describe_table('statkeeper._partial_stats', 'statkeeper.partial_stats', 'what partial refreshes found, shown by partial_stats.',
    'source', 'The table, or the index of an expression.',
    'attnum', 'Its column.',
    'slot', 'Tells the rows of one column apart.',
    'predicate', 'A template for format() that takes the column''s name.',
    'private', 'Whether the predicate may hold what someone searched for.',
    'stamp', 'Identifies the row of pg_statistic that was current afterwards.');
CALL statkeeper._describe_table('statkeeper._misestimates', 'statkeeper.misestimates', 'misestimated scans, shown by misestimates.',
    'key', 'A hash of the condition.',
    'attnums', 'Its columns.',
    'predicates', 'For each, a template for format() that takes its name.',
    'wants_job', 'Whether it waits for a repair.',
    'verdict', 'Its outcome, as one word.',
    'in_vain_at', 'When a repair last did not help.',
    'searcher', 'The role whose query had these values, if that is known.',
    'state', 'The worker''s notes, as JSON.');
CALL statkeeper._describe_table('statkeeper._history', 'statkeeper.stats_history', 'saved statistics, shown by stats_history.',
    'stamp', 'Identifies the rows of pg_statistic that were saved.',
    'analyzed_at', 'The last analysis by then.',
    'document', 'The statistics.');
CALL statkeeper._describe_table('statkeeper._index_stats', 'statkeeper.index_stats', 'figures of B-trees that users stored, shown by index_stats.',
    'indexid', 'The index.');
CALL statkeeper._describe_table('statkeeper._index_samples', 'statkeeper._index_stats', 'samples of B-trees, shown by index_stats.',
    'first_count', 'What decides whether the planner is given the first column''s count.');
CALL statkeeper._describe_table('statkeeper._job_rows', 'statkeeper.jobs', 'jobs on a primary.');
CALL statkeeper._describe_table('statkeeper._usage_rows', 'statkeeper.column_usage', 'column_usage on a primary.');
CALL statkeeper._describe_table('statkeeper._partial_rows', 'statkeeper.partial_stats', 'partial_stats on a primary.');
CALL statkeeper._describe_table('statkeeper._table_rows', 'statkeeper._tables', 'what health shows of the scheduler''s records.');
CALL statkeeper._describe_table('statkeeper._sample_rows', 'statkeeper._index_stats', 'the samples that the caller sees.');
CALL statkeeper._describe_table('statkeeper._kept_history', 'statkeeper._history', 'the versions that have not expired.');
CALL statkeeper._describe_table('statkeeper._usage_to_dump', NULL, 'the used columns that pg_dump keeps.',
    'usage', 'Its used columns, by name.');
DROP PROCEDURE statkeeper._describe_table;

-- The rest of what was stored.
SELECT setval('statkeeper._versions', nextval('statkeeper._history_version_seq'));
INSERT INTO statkeeper._index_samples SELECT * FROM statkeeper._old_samples;
DROP TABLE statkeeper._old_history, statkeeper._old_samples;

-- The manual calls fetch their own results, so that no statement of ours is measured as the application's.

CREATE OR REPLACE FUNCTION statkeeper.analyze_table(rel regclass, columns text[] DEFAULT NULL, column_choice text DEFAULT NULL)
RETURNS SETOF statkeeper.jobs
LANGUAGE c ROWS 1 AS 'MODULE_PATHNAME', 'statkeeper_analyze_table';
CREATE OR REPLACE FUNCTION statkeeper.analyze_index(index regclass) RETURNS SETOF statkeeper.index_stats
LANGUAGE c AS 'MODULE_PATHNAME', 'statkeeper_analyze_index';
CREATE OR REPLACE FUNCTION statkeeper.analyze_extremes(rel regclass, column_name text DEFAULT NULL, throttle float8 DEFAULT 0)
RETURNS SETOF statkeeper.partial_stats
LANGUAGE c AS 'MODULE_PATHNAME', 'statkeeper_analyze_extremes';
CREATE OR REPLACE FUNCTION statkeeper.analyze_range(rel regclass, column_name text, lower text, upper text,
                                         bounds text DEFAULT '[)', throttle float8 DEFAULT 0)
RETURNS SETOF statkeeper.partial_stats
LANGUAGE c AS 'MODULE_PATHNAME', 'statkeeper_analyze_range';
CREATE OR REPLACE FUNCTION statkeeper.analyze_index_range(index regclass, lower text, upper text,
                                               bounds text DEFAULT '[)', throttle float8 DEFAULT 0)
RETURNS SETOF statkeeper.partial_stats
LANGUAGE c AS 'MODULE_PATHNAME', 'statkeeper_analyze_index_range';
CREATE OR REPLACE FUNCTION statkeeper.analyze_appended(rel regclass, throttle float8 DEFAULT 0)
RETURNS SETOF statkeeper.partial_stats
LANGUAGE c AS 'MODULE_PATHNAME', 'statkeeper_analyze_appended';
DROP FUNCTION statkeeper._analyze_table, statkeeper._analyze_index, statkeeper._analyze_extremes,
    statkeeper._analyze_range, statkeeper._analyze_index_range, statkeeper._analyze_appended, statkeeper._refreshed;

-- Plans that were taken back

CREATE FUNCTION statkeeper._take_backs()
RETURNS TABLE (id bigint, role oid, tables oid[], query text, kind text, state text, taken_back_at timestamptz,
               times int, cpu_ms_before float8, cpu_ms_slow float8, cpu_ms_after float8,
               pages_before bigint, pages_slow bigint, pages_after bigint, query_id bigint)
LANGUAGE c AS 'MODULE_PATHNAME', 'statkeeper_take_backs';
COMMENT ON FUNCTION statkeeper._take_backs IS 'Internal: the take-backs in this database that the caller may see.';

CREATE VIEW statkeeper.take_backs AS
SELECT id, role::regrole, tables::regclass[], query, kind, state, taken_back_at, times,
       cpu_ms_before, cpu_ms_slow, cpu_ms_after, pages_before, pages_slow, pages_after, query_id
FROM statkeeper._take_backs()
ORDER BY taken_back_at DESC;
GRANT SELECT ON statkeeper.take_backs TO PUBLIC;

CALL statkeeper._describe('statkeeper.take_backs',
    'Statements that were denied a slow plan. A role sees its own, and pg_read_all_stats sees all.',
    'id', 'The statement, for clear_take_back().',
    'role', 'The role that ran it.',
    'tables', 'Its first eight tables.',
    'query', 'The start of its text, with ? for constants.',
    'kind', 'generic plan: it is planned for its values. regression: it gets the plan that it had.',
    'state', 'on trial or taken back while that holds (suspended under observe_only), then tried again or did not help.',
    'taken_back_at', 'When that last began.',
    'times', 'How often it has begun.',
    'cpu_ms_before', 'The mean CPU time of a run before the regression.',
    'cpu_ms_slow', 'The same under the plan that was taken back.',
    'cpu_ms_after', 'The same since.',
    'pages_before', 'The mean number of shared buffers that a run touched before the regression.',
    'pages_slow', 'The same under the plan that was taken back.',
    'pages_after', 'The same since.',
    'query_id', 'As in pg_stat_statements. NULL unless that is loaded or compute_query_id is on.');

CREATE FUNCTION statkeeper.clear_take_back(id bigint) RETURNS void
LANGUAGE c AS 'MODULE_PATHNAME', 'statkeeper_clear_take_back';
COMMENT ON FUNCTION statkeeper.clear_take_back IS 'Forgets all about a statement of take_backs, in every connection.';

-- What was done for each table and statement

CREATE FUNCTION statkeeper._benefits()
RETURNS TABLE (relid oid, plannings bigint, fresh_statistics bigint, dynamic_sampling bigint, sample_estimates bigint,
               early_stop bigint, generic_plans bigint, plan_guard bigint, compared bigint, estimates_corrected bigint,
               typical_factor float8, largest_factor float8, plans_changed bigint, planning_ms float8,
               upkeep_cpu_ms float8, since timestamptz)
LANGUAGE c AS 'MODULE_PATHNAME', 'statkeeper_benefits';
COMMENT ON FUNCTION statkeeper._benefits IS 'Internal: the counts in shared memory for the tables that the caller sees.';

CREATE VIEW statkeeper.benefits WITH (security_barrier) AS
SELECT c.oid::regclass AS rel, coalesce(plannings, 0) AS plannings, coalesce(compared, 0) AS compared,
       coalesce(estimates_corrected, 0) AS estimates_corrected, typical_factor, largest_factor,
       coalesce(plans_changed, 0) AS plans_changed, coalesce(fresh_statistics, 0) AS fresh_statistics,
       coalesce(dynamic_sampling, 0) AS dynamic_sampling, coalesce(sample_estimates, 0) AS sample_estimates,
       coalesce(early_stop, 0) AS early_stop, coalesce(generic_plans, 0) AS generic_plans,
       coalesce(plan_guard, 0) AS plan_guard, coalesce(planning_ms, 0) AS planning_ms,
       coalesce(upkeep_cpu_ms, 0) AS upkeep_cpu_ms, since
FROM pg_class c LEFT JOIN statkeeper._benefits() b ON b.relid = c.oid
WHERE statkeeper._looks_after(c.oid, c.relkind, c.relpersistence, c.relnamespace) AND statkeeper._sees(c.oid)
ORDER BY b.plans_changed DESC NULLS LAST, b.plannings DESC NULLS LAST, c.oid;
GRANT SELECT ON statkeeper.benefits TO PUBLIC;

CALL statkeeper._describe('statkeeper.benefits',
    'What was done for each table since the server started, and what that took.',
    'rel', 'The table.',
    'plannings', 'How often the planner got something from the extension for it.',
    'compared', 'Of those, the few that were planned once more from the catalogs alone.',
    'estimates_corrected', 'Of the compared ones, those in which an estimate differed by a factor of 2 or more.',
    'typical_factor', 'The geometric mean of those factors. It compares two estimates, and no real rows.',
    'largest_factor', 'The largest of them.',
    'plans_changed', 'Of the compared ones, those that got another plan.',
    'fresh_statistics', 'Plannings that used statistics from shared memory.',
    'dynamic_sampling', 'Plannings that used a planner''s own sample in place of stale or missing statistics.',
    'sample_estimates', 'Plannings in which a sample of rows overruled an estimate.',
    'early_stop', 'Plannings in which a plan that bet on stopping early was replaced.',
    'generic_plans', 'Plannings for the values, in place of a slow generic plan.',
    'plan_guard', 'Plannings that got an earlier plan back.',
    'planning_ms', 'The time that planners spent on sampling it, trying scans and comparing plans.',
    'upkeep_cpu_ms', 'The CPU time of its automatic jobs.',
    'since', 'When counting began.');

CREATE FUNCTION statkeeper._statements()
RETURNS TABLE (query_id bigint, role oid, tables oid[], query text, misestimates bigint, worst_q_error float8,
               means text[], compared bigint, plans_changed bigint, largest_factor float8, cpu_ms_without float8,
               cpu_ms_with float8, cpu_ms_saved float8, last_seen_at timestamptz)
LANGUAGE c AS 'MODULE_PATHNAME', 'statkeeper_statements';
COMMENT ON FUNCTION statkeeper._statements IS 'Internal: the statements in this database that the caller may see.';

CREATE VIEW statkeeper.statements AS
SELECT query_id, role::regrole, tables::regclass[], query, misestimates, worst_q_error, means, compared, plans_changed,
       largest_factor, cpu_ms_without, cpu_ms_with, cpu_ms_saved, last_seen_at
FROM statkeeper._statements()
ORDER BY cpu_ms_saved DESC NULLS LAST, plans_changed > 0 DESC, largest_factor DESC NULLS LAST,
         worst_q_error DESC NULLS LAST;
GRANT SELECT ON statkeeper.statements TO PUBLIC;

CALL statkeeper._describe('statkeeper.statements',
    'Statements that were misestimated or helped, largest gain first. A role sees its own, and pg_read_all_stats all.',
    'query_id', 'As in pg_stat_statements. NULL unless that is loaded or compute_query_id is on.',
    'role', 'The role that ran it.',
    'tables', 'Its first eight tables.',
    'query', 'The start of its text, with ? for constants.',
    'misestimates', 'How often one of its scans was seen far from its estimate. Frequent ones are only sampled.',
    'worst_q_error', 'The largest factor between estimated and real rows among those.',
    'means', 'What the extension did for it, by the names of the columns of benefits.',
    'compared', 'How often it was planned once more from the catalogs alone.',
    'plans_changed', 'How often that gave another plan.',
    'largest_factor', 'The largest factor between an estimate of the two plannings.',
    'cpu_ms_without', 'The mean CPU time of a run under the plan that it had without the extension, if that ever ran.',
    'cpu_ms_with', 'The mean CPU time of a run under its latest plan. NULL while observe_only is on.',
    'cpu_ms_saved', 'The difference, if the plans differ. The runs may have had other values. Negative is a loss.',
    'last_seen_at', 'When it was last looked at.');

CREATE FUNCTION statkeeper.compare_plans(query text) RETURNS SETOF text
LANGUAGE c AS 'MODULE_PATHNAME', 'statkeeper_compare_plans';
COMMENT ON FUNCTION statkeeper.compare_plans IS
    'Shows a query''s plan with and without the extension, and what differs and why. It does not run the query.';

DROP PROCEDURE statkeeper._describe;
