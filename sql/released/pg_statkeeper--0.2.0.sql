\echo Use "CREATE EXTENSION pg_statkeeper" to load this file. \quit

-- The worker runs what is in this schema with a superuser's rights, so nobody else may be able to replace it.
DO $$
BEGIN
    IF NOT (SELECT r.rolsuper FROM pg_catalog.pg_namespace n JOIN pg_catalog.pg_roles r ON r.oid = n.nspowner
            WHERE n.nspname = 'statkeeper') THEN
        RAISE EXCEPTION 'schema "statkeeper" must be owned by a superuser'
            USING ERRCODE = 'object_not_in_prerequisite_state', HINT = 'Drop or rename the schema, and try again.';
    END IF;
END $$;

GRANT USAGE ON SCHEMA statkeeper TO PUBLIC;

CREATE FUNCTION statkeeper._looks_after(relid oid, kind "char", persistence "char", namespace oid) RETURNS boolean
LANGUAGE sql STABLE PARALLEL SAFE
RETURN kind IN ('r', 'm', 'p', 'f') AND persistence <> 't' AND relid >= 16384 AND namespace <> 'statkeeper'::regnamespace;
COMMENT ON FUNCTION statkeeper._looks_after IS 'Internal: whether a row of pg_class is a table that is looked after.';

CREATE FUNCTION statkeeper._sees(relid oid, role name) RETURNS boolean LANGUAGE sql STABLE PARALLEL SAFE
RETURN EXISTS (
    SELECT FROM pg_class c
    WHERE c.oid = relid
      AND (pg_has_role(role, c.relowner, 'USAGE') OR pg_has_role(role, 'pg_monitor', 'USAGE')
           OR pg_has_role(role, 'pg_database_owner', 'USAGE')
           OR has_any_column_privilege(role, c.oid, 'SELECT, INSERT, UPDATE')
           OR has_table_privilege(role, c.oid, CASE WHEN current_setting('server_version_num')::int >= 170000
                                                    THEN 'DELETE, MAINTAIN' ELSE 'DELETE' END)));
COMMENT ON FUNCTION statkeeper._sees(oid, name) IS 'Internal: whether a role sees a table in the views.';

CREATE FUNCTION statkeeper._sees(relid oid) RETURNS boolean LANGUAGE sql STABLE PARALLEL SAFE
RETURN statkeeper._sees(relid, current_user);
COMMENT ON FUNCTION statkeeper._sees(oid) IS 'Internal: whether the caller sees a table in the views.';

CREATE FUNCTION statkeeper._reads(relid oid, attnum smallint DEFAULT NULL) RETURNS boolean
LANGUAGE sql STABLE PARALLEL SAFE
RETURN coalesce(CASE WHEN attnum IS NULL THEN has_table_privilege(relid, 'SELECT')
                     ELSE has_column_privilege(relid, attnum, 'SELECT') END
                AND NOT row_security_active(relid), false);
COMMENT ON FUNCTION statkeeper._reads IS
    'Internal: whether the caller may see the values of a column, or of all columns, by the rule of pg_stats.';

CREATE FUNCTION statkeeper._reads_searches(role oid) RETURNS boolean LANGUAGE sql STABLE PARALLEL SAFE
RETURN pg_has_role('pg_read_all_stats', 'USAGE') OR coalesce(pg_has_role(role, 'USAGE'), false);
COMMENT ON FUNCTION statkeeper._reads_searches IS
    'Internal: whether the caller may see the constants in a role''s queries, or with NULL in anyone''s.';

CREATE FUNCTION statkeeper._index_key(index oid, number int) RETURNS text
LANGUAGE c STABLE STRICT AS 'MODULE_PATHNAME', 'statkeeper_index_key';
COMMENT ON FUNCTION statkeeper._index_key IS 'Internal: an index''s key as SQL. NULL while its table is locked or gone.';

-- What automatic work writes is unlogged, and a standby refuses even to plan a query on such a table.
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

-- Comments on a view's columns, as pairs of a name and a text. Dropped at the end of this script.
CREATE PROCEDURE statkeeper._describe(view regclass, summary text, VARIADIC pairs text[]) LANGUAGE plpgsql AS $$
BEGIN
    EXECUTE format('COMMENT ON VIEW %s IS %L', view, summary);
    FOR i IN 1 .. cardinality(pairs) BY 2 LOOP
        EXECUTE format('COMMENT ON COLUMN %s.%I IS %L', view, pairs[i], pairs[i + 1]);
    END LOOP;
END $$;

-- Jobs

CREATE UNLOGGED TABLE statkeeper._jobs (
    id bigint PRIMARY KEY,
    relid oid NOT NULL,
    kind text NOT NULL,
    reason text NOT NULL,
    automatic boolean NOT NULL,
    columns text[] NOT NULL,
    state text NOT NULL,
    started_at timestamptz NOT NULL,
    finished_at timestamptz NOT NULL,
    pages_read bigint NOT NULL,
    cpu_ms float8,
    fail_reason text
);
CREATE INDEX _jobs_of_table ON statkeeper._jobs (relid, id);
-- An error may quote what a role searched for, which is not for pg_read_all_data either.
ALTER TABLE statkeeper._jobs ENABLE ROW LEVEL SECURITY;

CREATE FUNCTION statkeeper._running_jobs()
RETURNS TABLE (id bigint, relid oid, kind text, reason text, started_at timestamptz)
LANGUAGE c ROWS 2 AS 'MODULE_PATHNAME', 'statkeeper_running_jobs';
COMMENT ON FUNCTION statkeeper._running_jobs IS 'Internal: the jobs that run in this database.';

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

CREATE VIEW statkeeper.jobs WITH (security_barrier) AS
SELECT * FROM statkeeper._on_primary(NULL::statkeeper._job_rows);
GRANT SELECT ON statkeeper.jobs TO PUBLIC;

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

CREATE FUNCTION statkeeper.analyze_table(rel regclass, columns text[] DEFAULT NULL, column_choice text DEFAULT NULL)
RETURNS SETOF statkeeper.jobs
LANGUAGE c ROWS 1 AS 'MODULE_PATHNAME', 'statkeeper_analyze_table';
COMMENT ON FUNCTION statkeeper.analyze_table IS
    'Analyzes a table now, under its options unless columns or a column choice are given. Returns its row of jobs.';

-- Options. Columns are kept by number, so that renames are followed.

CREATE TABLE statkeeper._options (
    relid oid PRIMARY KEY,
    column_choice text,
    column_list smallint[],
    sample_rows int,
    sample_rate float8,
    buckets int,
    top_values int,
    index_sample_pages int,
    full_ratio float8,
    full_min_rows int,
    auto boolean
);

CREATE VIEW statkeeper.options WITH (security_barrier) AS
SELECT relid::regclass AS rel, column_choice,
       CASE WHEN column_list IS NOT NULL THEN ARRAY(
           SELECT a.attname::text FROM unnest(column_list) WITH ORDINALITY l (attnum, place)
           JOIN pg_attribute a ON a.attrelid = relid AND a.attnum = l.attnum AND NOT a.attisdropped
           ORDER BY l.place) END AS column_list,
       sample_rows, sample_rate, buckets, top_values, index_sample_pages, full_ratio, full_min_rows, auto
FROM statkeeper._options
WHERE statkeeper._sees(relid);
GRANT SELECT ON statkeeper.options TO PUBLIC;

CALL statkeeper._describe('statkeeper.options', 'Tables with options of their own. NULL follows the settings.',
    'rel', 'The table.',
    'column_choice', 'all, predicate, list or adaptive.',
    'column_list', 'The columns that the choice "list" analyzes, beside the indexed ones.',
    'sample_rows', 'Rows that a full analysis samples, 1 to 3,000,000.',
    'sample_rate', 'The same as a share of the table, above 0 and up to 1.',
    'buckets', 'Most histogram buckets for a column, 1 to 10,000.',
    'top_values', 'Most common values for a column, 0 to 10,000.',
    'index_sample_pages', 'Replaces statkeeper.index_sample_pages.',
    'full_ratio', 'Replaces statkeeper.full_ratio.',
    'full_min_rows', 'Replaces statkeeper.full_min_rows.',
    'auto', 'Whether automatic jobs run. They do by default, except on foreign tables.');

CREATE FUNCTION statkeeper.set_options(
    rel regclass, column_choice text DEFAULT NULL, column_list text[] DEFAULT NULL, sample_rows int DEFAULT NULL,
    sample_rate float8 DEFAULT NULL, buckets int DEFAULT NULL, top_values int DEFAULT NULL,
    index_sample_pages int DEFAULT NULL, full_ratio float8 DEFAULT NULL, full_min_rows int DEFAULT NULL,
    auto boolean DEFAULT NULL)
RETURNS void LANGUAGE c AS 'MODULE_PATHNAME', 'statkeeper_set_options';
COMMENT ON FUNCTION statkeeper.set_options IS 'Sets the options named for a table, and keeps the others.';

CREATE FUNCTION statkeeper.reset_options(rel regclass) RETURNS void
LANGUAGE c AS 'MODULE_PATHNAME', 'statkeeper_reset_options';
COMMENT ON FUNCTION statkeeper.reset_options IS 'Removes all options of a table, which then follows the settings.';

-- What the scheduler remembers of each table. It is not dumped: a restored table starts anew.

CREATE UNLOGGED TABLE statkeeper._tables (
    relid oid PRIMARY KEY,
    last_full timestamptz,
    n_rows float8 NOT NULL,
    pages bigint NOT NULL,
    file oid NOT NULL,
    seen_analysis timestamptz,
    counters_lost boolean NOT NULL,
    children bigint NOT NULL,
    children_written bigint NOT NULL,
    hopeless bigint[] NOT NULL,
    narrowings_left int NOT NULL,
    watched smallint[] NOT NULL,
    skipped smallint[] NOT NULL,
    wants_index boolean NOT NULL,
    last_partial timestamptz,
    refreshed_changes float8 NOT NULL,
    uncovered float8 NOT NULL,
    -- The automatic full analyses, in seconds since 2000, and the pause after each.
    pause_starts float8[] NOT NULL,
    pause_lengths float8[] NOT NULL,
    -- One element for each task: full, partial, repair, index.
    failures int[] NOT NULL,
    last_failures float8[] NOT NULL,
    costs float8[] NOT NULL,
    indexes oid[] NOT NULL
) WITH (fillfactor = 70);

CREATE VIEW statkeeper._table_rows WITH (security_barrier) AS
SELECT relid, n_rows, children_written, last_full, last_partial, pause_starts, pause_lengths, failures
FROM statkeeper._tables
WHERE statkeeper._sees(relid);
GRANT SELECT ON statkeeper._table_rows TO PUBLIC;

CREATE FUNCTION statkeeper._cached_table(relid oid, OUT n_rows float8, OUT pages bigint, OUT last_partial timestamptz)
RETURNS SETOF record LANGUAGE c STRICT ROWS 1 AS 'MODULE_PATHNAME', 'statkeeper_cached_table';
COMMENT ON FUNCTION statkeeper._cached_table IS 'Internal: a table''s size and last refresh, if shared memory has them.';

-- The columns that queries depend on

CREATE UNLOGGED TABLE statkeeper._usage (
    relid oid,
    attnum smallint,
    -- A bit for each kind of clause, in the order that column_usage names them.
    uses smallint NOT NULL,
    -- Those that reach partitions and inheritance children too, which is all but the uses under ONLY.
    child_uses smallint NOT NULL,
    last_used_at timestamptz NOT NULL,
    PRIMARY KEY (relid, attnum)
);

-- One row for a table rather than for each column, so that analyzing a wide one writes little.
CREATE UNLOGGED TABLE statkeeper._analyzed (
    relid oid PRIMARY KEY,
    -- By column number.
    times timestamptz[] NOT NULL
);

CREATE FUNCTION statkeeper._usage_horizon() RETURNS timestamptz LANGUAGE sql STABLE PARALLEL SAFE
RETURN statement_timestamp() - coalesce(current_setting('statkeeper.usage_retention', true), '30d')::interval;
COMMENT ON FUNCTION statkeeper._usage_horizon IS 'Internal: the time before which the use of a column has expired.';

CREATE FUNCTION statkeeper._virtual_column_inputs(relid oid, number smallint) RETURNS SETOF smallint
LANGUAGE sql STABLE PARALLEL SAFE
BEGIN ATOMIC
    SELECT d.refobjsubid::smallint
    FROM pg_attribute a
    JOIN pg_attrdef e ON (e.adrelid, e.adnum) = (a.attrelid, a.attnum)
    JOIN pg_depend d ON (d.classid, d.objid, d.deptype) = ('pg_attrdef'::regclass, e.oid, 'n')
    WHERE (a.attrelid, a.attnum, a.attgenerated) = (relid, number, 'v')
      AND (d.refclassid, d.refobjid) = ('pg_class'::regclass, relid) AND d.refobjsubid > 0;
END;
COMMENT ON FUNCTION statkeeper._virtual_column_inputs IS
    'Internal: the columns that the planner puts in the place of a virtual generated column.';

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

CREATE VIEW statkeeper.column_usage WITH (security_barrier) AS
SELECT * FROM statkeeper._on_primary(NULL::statkeeper._usage_rows);
GRANT SELECT ON statkeeper.column_usage TO PUBLIC;

CALL statkeeper._describe('statkeeper.column_usage',
    'The columns that queries have depended on lately. A parent''s use counts for its children.',
    'rel', 'The table.',
    'column_name', 'The column.',
    'uses', 'The kinds of clause: filter, join, group_by, distinct, set_operation, order_by and window.',
    'last_used_at', 'When a query that uses it was last planned. It lags by up to a minute.',
    'last_analyzed_at', 'When it was last analyzed. An ANALYZE of over 100 tables, or a serializable one, is not seen.');

CREATE FUNCTION statkeeper.flush() RETURNS void LANGUAGE c AS 'MODULE_PATHNAME', 'statkeeper_flush';
COMMENT ON FUNCTION statkeeper.flush IS
    'Writes the used columns and the misestimates that shared memory holds for this database to the tables now.';

-- Partial refreshes

-- Large and rewritten whole, so it is not compressed.
CREATE UNLOGGED TABLE statkeeper._partial_state (
    relid oid,
    inherited boolean,
    format smallint NOT NULL,
    state bytea NOT NULL,
    PRIMARY KEY (relid, inherited)
);
ALTER TABLE statkeeper._partial_state ALTER state SET STORAGE EXTERNAL, ALTER state SET STATISTICS 0;
-- It holds values as they lie in memory, so even pg_write_all_data must not write it.
ALTER TABLE statkeeper._partial_state ENABLE ROW LEVEL SECURITY;

CREATE UNLOGGED TABLE statkeeper._partial_stats (
    relid oid,
    inherited boolean,
    -- The table, or the index of an expression.
    source oid,
    attnum smallint,
    slot smallint,
    collected_at timestamptz NOT NULL,
    kind text NOT NULL,
    -- A template for format(), so that it follows a renamed column.
    predicate text NOT NULL,
    n_rows bigint NOT NULL,
    n_distinct bigint NOT NULL,
    prefix_distinct bigint[],
    -- The xmin and ctid of the row of pg_statistic that was current afterwards.
    stamp text NOT NULL,
    private boolean NOT NULL,
    PRIMARY KEY (relid, inherited, source, attnum, slot)
) WITH (fillfactor = 50);
-- What a role searched for is not for pg_read_all_data either.
ALTER TABLE statkeeper._partial_stats ENABLE ROW LEVEL SECURITY;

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

CREATE VIEW statkeeper.partial_stats WITH (security_barrier) AS
SELECT * FROM statkeeper._on_primary(NULL::statkeeper._partial_rows);
GRANT SELECT ON statkeeper.partial_stats TO PUBLIC;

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

CREATE FUNCTION statkeeper.analyze_extremes(rel regclass, column_name text DEFAULT NULL, throttle float8 DEFAULT 0)
RETURNS SETOF statkeeper.partial_stats
LANGUAGE c AS 'MODULE_PATHNAME', 'statkeeper_analyze_extremes';
COMMENT ON FUNCTION statkeeper.analyze_extremes IS
    'Reads what lies beyond the known ends of a column, or of every index, and its NULLs, and merges it. Returns its rows of partial_stats.';

CREATE FUNCTION statkeeper.analyze_range(rel regclass, column_name text, lower text, upper text,
                                         bounds text DEFAULT '[)', throttle float8 DEFAULT 0)
RETURNS SETOF statkeeper.partial_stats
LANGUAGE c AS 'MODULE_PATHNAME', 'statkeeper_analyze_range';
COMMENT ON FUNCTION statkeeper.analyze_range IS
    'Reads a range of a column through an index and replaces what was believed about it. A NULL end is open, and equal ends mean that value.';

CREATE FUNCTION statkeeper.analyze_index_range(index regclass, lower text, upper text,
                                               bounds text DEFAULT '[)', throttle float8 DEFAULT 0)
RETURNS SETOF statkeeper.partial_stats
LANGUAGE c AS 'MODULE_PATHNAME', 'statkeeper_analyze_index_range';
COMMENT ON FUNCTION statkeeper.analyze_index_range IS
    'As analyze_range, on the first column or expression of a B-tree.';

CREATE FUNCTION statkeeper.analyze_appended(rel regclass, throttle float8 DEFAULT 0)
RETURNS SETOF statkeeper.partial_stats
LANGUAGE c AS 'MODULE_PATHNAME', 'statkeeper_analyze_appended';
COMMENT ON FUNCTION statkeeper.analyze_appended IS
    'Reads the rows added since the last look, with no need of an index, and merges them into all chosen columns. Returns its rows of partial_stats.';

-- The merge by itself, and a look at its result

CREATE FUNCTION statkeeper.merge_stats(base jsonb, partial jsonb) RETURNS jsonb
LANGUAGE c STABLE STRICT AS 'MODULE_PATHNAME', 'statkeeper_merge_stats';
COMMENT ON FUNCTION statkeeper.merge_stats IS
    'Merges a partial statistic into a base, both given as JSON, and returns the result. Changes nothing.';

CREATE FUNCTION statkeeper.show_histogram(rel regclass, column_name text) RETURNS SETOF text
LANGUAGE c AS 'MODULE_PATHNAME', 'statkeeper_show_histogram';
COMMENT ON FUNCTION statkeeper.show_histogram IS
    'Draws a column''s common values and ranges as bars, with * on what partial refreshes supplied. Needs SELECT on the column.';

-- Misestimates

-- Shared memory holds the rows that have changed since they were written.
CREATE UNLOGGED TABLE statkeeper._misestimates (
    relid oid,
    -- A hash of the condition: with its values if it is simple, and else of its shape.
    key bigint,
    attnums smallint[] NOT NULL,
    -- For each column, a format() string that takes its name.
    predicates text[] NOT NULL,
    estimated float8 NOT NULL,
    actual float8 NOT NULL,
    times_seen bigint NOT NULL,
    last_seen_at timestamptz NOT NULL,
    wants_job boolean NOT NULL,
    verdict text NOT NULL,
    in_vain_at timestamptz,
    -- The worker's own notes, as JSON.
    state text NOT NULL,
    searcher oid,
    id bigint NOT NULL,
    PRIMARY KEY (relid, key)
);
-- What a role searched for is not for pg_read_all_data either.
ALTER TABLE statkeeper._misestimates ENABLE ROW LEVEL SECURITY;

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

CREATE FUNCTION statkeeper._have_joint_statistics(relid oid, attnums smallint[]) RETURNS boolean
LANGUAGE sql STABLE PARALLEL SAFE
RETURN EXISTS (SELECT FROM pg_statistic_ext WHERE stxrelid = relid AND stxkeys::smallint[] @> attnums[:8]
                                                 AND 'm' = ANY (stxkind));
COMMENT ON FUNCTION statkeeper._have_joint_statistics IS
    'Internal: whether extended statistics list the common combinations of these columns.';

CREATE VIEW statkeeper._misestimate_outcomes AS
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

CREATE VIEW statkeeper.misestimates WITH (security_barrier) AS
SELECT m.relid::regclass AS rel, a.attname::text COLLATE "default" AS column_name, m.estimated, m.actual, m.q_error,
       m.times_seen, m.last_seen_at, m.outcome, nullif(format(tested.predicate, a.attname), '') COLLATE "default" AS predicate,
       m.id
FROM statkeeper._misestimate_outcomes m
CROSS JOIN unnest(m.attnums, m.predicates) tested (attnum, predicate)
JOIN pg_attribute a ON (a.attrelid, a.attnum) = (m.relid, tested.attnum);
GRANT SELECT ON statkeeper.misestimates TO PUBLIC;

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
-- Stored statistics. A `document` is in the format of export_stats, with an "id" on each column and index.

CREATE TABLE statkeeper._locks (
    relid oid PRIMARY KEY,
    -- What the planner is told in place of pg_class's counts. The library reads these first two columns by number.
    sizes jsonb NOT NULL,
    -- False for a partition that is only locked because its parent is.
    own boolean NOT NULL,
    -- The table's autovacuum_analyze_threshold before the lock replaced it.
    threshold text,
    -- The partitions that the lock has met, by which it tells the attached and the detached ones.
    children oid[] NOT NULL,
    -- _lock_stamp when the catalogs last agreed with the document. NULL if they have yet to.
    stamp bigint,
    -- True between the first row that a statement edits and the statement's end.
    editing boolean NOT NULL DEFAULT false,
    locked_at timestamptz NOT NULL DEFAULT clock_timestamp(),
    document jsonb NOT NULL
);

-- The history must survive a crash and stay out of publications, and of all relations only a materialized view does
-- both. The library adds rows to it directly. A refresh, by anyone, drops just the versions that have expired.
CREATE SEQUENCE statkeeper._versions;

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

-- A table keeps its last measured version, and up to 100 others: beyond the last two, no more than fit in 32 MB.
-- A version's age counts from when the next one replaced it. Otherwise the analysis that flips a plan on a quiet table
-- would expire the very version to go back to.
CREATE VIEW statkeeper._kept_history AS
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

-- Tables whose row was deleted from table_stats.
CREATE TABLE statkeeper._deleted (
    relid oid PRIMARY KEY,
    analyzed_at timestamptz,
    -- The columns whose rows have been inserted since, with 0 for the table's own row.
    inserted smallint[] NOT NULL DEFAULT '{}'
);

CREATE FUNCTION statkeeper._analyzed_at(relid oid) RETURNS timestamptz
LANGUAGE sql STABLE
RETURN greatest(pg_stat_get_last_analyze_time(relid), pg_stat_get_last_autoanalyze_time(relid));
COMMENT ON FUNCTION statkeeper._analyzed_at IS 'Internal: when anyone last analyzed a table. NULL after a crash.';

-- Times are compared for equality only, because the clock may have been set back.
CREATE VIEW statkeeper._hidden AS
SELECT relid, inserted
FROM statkeeper._deleted
WHERE statkeeper._analyzed_at(relid) IS NULL OR statkeeper._analyzed_at(relid) = analyzed_at;
COMMENT ON VIEW statkeeper._hidden IS 'Internal: tables whose statistics were deleted, and not collected again since.';
COMMENT ON COLUMN statkeeper._hidden.relid IS 'The table.';
COMMENT ON COLUMN statkeeper._hidden.inserted IS 'The columns whose rows were inserted since, with 0 for the table.';

CREATE FUNCTION statkeeper._stamp(relid oid) RETURNS bigint
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    RETURN (SELECT hashtextextended(coalesce(string_agg(concat(s.xmin, s.ctid), '' ORDER BY s.ctid), ''), 0)
            FROM pg_statistic s
            WHERE starelid = ANY (relid || ARRAY(SELECT indexrelid FROM pg_index WHERE indrelid = relid)));
END $$;
COMMENT ON FUNCTION statkeeper._stamp IS 'Internal: a number that changes whenever anyone writes a table''s statistics.';

CREATE FUNCTION statkeeper._children(relid oid) RETURNS oid[]
LANGUAGE sql STABLE
RETURN ARRAY(SELECT inhrelid FROM pg_inherits JOIN pg_class c ON c.oid = inhrelid
             WHERE inhparent = relid AND relpersistence <> 't' ORDER BY 1);
COMMENT ON FUNCTION statkeeper._children IS 'Internal: a table''s direct partitions and children.';

CREATE FUNCTION statkeeper._threshold(relid oid) RETURNS text
LANGUAGE sql STABLE
RETURN (SELECT option_value FROM pg_class, pg_options_to_table(reloptions)
        WHERE oid = relid AND option_name = 'autovacuum_analyze_threshold');
COMMENT ON FUNCTION statkeeper._threshold IS 'Internal: a table''s own autovacuum_analyze_threshold.';

-- ALTER TABLE would fire the application's event triggers, and refuses a table that the calling query reads.
CREATE FUNCTION statkeeper._set_threshold(relid oid, threshold text) RETURNS void
LANGUAGE sql
BEGIN ATOMIC
    UPDATE pg_class
    SET reloptions = nullif(CASE
        WHEN statkeeper._threshold(relid) IS NULL THEN reloptions || ('autovacuum_analyze_threshold=' || threshold)
        ELSE array_remove(array_replace(reloptions, 'autovacuum_analyze_threshold=' || statkeeper._threshold(relid),
                                        'autovacuum_analyze_threshold=' || threshold), NULL) END, '{}')
    WHERE oid = relid AND relkind IN ('r', 'm') AND statkeeper._threshold(relid) IS DISTINCT FROM threshold;
END;
COMMENT ON FUNCTION statkeeper._set_threshold IS 'Internal: sets or resets a table''s autovacuum_analyze_threshold.';

CREATE FUNCTION statkeeper._lock_stamp(relid oid) RETURNS bigint
LANGUAGE sql STABLE
RETURN hashtextextended(concat(
    statkeeper._stamp(relid), statkeeper._children(relid), statkeeper._threshold(relid),
    ARRAY(SELECT indexrelid FROM pg_index WHERE indrelid = relid AND indisvalid ORDER BY 1)), 0);
COMMENT ON FUNCTION statkeeper._lock_stamp IS 'Internal: a number that changes whenever a lock may need repair.';

REVOKE ALL ON FUNCTION statkeeper._stamp, statkeeper._set_threshold, statkeeper._lock_stamp FROM PUBLIC;
-- The part of a statistics document that names things: what a table, its columns and its indexes are called today.

CREATE FUNCTION statkeeper._type_names(typid oid, collid oid) RETURNS jsonb
LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp SET quote_all_identifiers = off
RETURN jsonb_strip_nulls(jsonb_build_object(
    'type', format_type(typid, NULL),
    -- A composite type has no collation, but the text in it does.
    'collation', CASE WHEN collid = 100 OR (SELECT typtype = 'c' FROM pg_type WHERE oid = typid)
        THEN (SELECT coalesce(to_jsonb(d) ->> 'datlocale', to_jsonb(d) ->> 'daticulocale', datcollate)
              FROM pg_database d WHERE datname = current_database())
        ELSE (SELECT collname FROM pg_collation WHERE oid = collid) END));
COMMENT ON FUNCTION statkeeper._type_names IS 'Internal: the names of a type and a collation, as a document gives them.';

-- All of it survives pg_upgrade, which a collation's OID does not.
CREATE FUNCTION statkeeper._column_id(a pg_attribute) RETURNS text
LANGUAGE sql STABLE
RETURN concat_ws(' ', a.attnum, a.atttypid, a.atttypmod, (SELECT collname FROM pg_collation WHERE oid = a.attcollation));
COMMENT ON FUNCTION statkeeper._column_id IS 'Internal: what a column keeps through a rename, but not a change of type.';

CREATE FUNCTION statkeeper._index_names(index oid) RETURNS jsonb
LANGUAGE sql STABLE
SET search_path = pg_catalog, pg_temp SET quote_all_identifiers = off SET standard_conforming_strings = on
SET DateStyle = 'ISO, YMD' SET IntervalStyle = postgres SET TimeZone = 'UTC' SET extra_float_digits = 3
SET bytea_output = hex SET lc_monetary = 'C'
RETURN (SELECT jsonb_build_object('id', c.oid::bigint, 'name', relname, 'definition', concat(
            amname, ' (',
            (SELECT string_agg(pg_get_indexdef(c.oid, n, false), ', ' ORDER BY n) FROM generate_series(1, indnkeyatts) n),
            ')', ' WHERE ' || pg_get_expr(indpred, indrelid)))
        FROM pg_index JOIN pg_class c ON c.oid = indexrelid JOIN pg_am am ON am.oid = relam
        WHERE indexrelid = index);
COMMENT ON FUNCTION statkeeper._index_names IS 'Internal: an index''s name and keys, as a document gives them.';

CREATE FUNCTION statkeeper._catalog_size(c pg_class) RETURNS jsonb
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN jsonb_build_object('n_rows', CASE WHEN c.reltuples >= 0 THEN c.reltuples::float8 END,
                          'pages', greatest(c.relpages, 0), 'all_visible_pages', greatest(c.relallvisible, 0));
COMMENT ON FUNCTION statkeeper._catalog_size IS 'Internal: the counts in pg_class, as a document gives them.';

CREATE FUNCTION statkeeper._layout(table_id oid) RETURNS jsonb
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
COMMENT ON FUNCTION statkeeper._layout IS 'Internal: a table''s document without its columns'' statistics.';

-- An index that is gone keeps its entry, because REINDEX CONCURRENTLY and a restore make the same index anew.
CREATE FUNCTION statkeeper._renamed(relid oid, document jsonb) RETURNS jsonb
LANGUAGE sql STABLE
RETURN document || jsonb_build_object(
    'columns', ARRAY(
        SELECT entry || jsonb_strip_nulls(jsonb_build_object('name', attname))
        FROM jsonb_array_elements(document -> 'columns') WITH ORDINALITY entries (entry, n)
        LEFT JOIN pg_attribute a ON attrelid = relid AND attnum = split_part(entry ->> 'id', ' ', 1)::smallint
        WHERE NOT entry ? 'id' OR statkeeper._column_id(a) = entry ->> 'id'
        ORDER BY n),
    'indexes', ARRAY(
        SELECT entry || coalesce((SELECT statkeeper._index_names(indexrelid) FROM pg_index
                                  WHERE indexrelid = (entry ->> 'id')::oid AND indrelid = relid), '{}')
        FROM jsonb_array_elements(document -> 'indexes') entry));
COMMENT ON FUNCTION statkeeper._renamed IS
    'Internal: a stored document under today''s names, without the columns that were dropped or changed type.';

REVOKE ALL ON FUNCTION statkeeper._layout FROM PUBLIC;
-- What the planner believes, as views that can be edited.

CREATE VIEW statkeeper.table_stats WITH (security_barrier) AS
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

COMMENT ON VIEW statkeeper.table_stats IS
    'The size that the planner believes each table to have. Editing a row locks the table''s statistics; deleting it undoes the edits and the lock.';
COMMENT ON COLUMN statkeeper.table_stats.rel IS 'The table.';
COMMENT ON COLUMN statkeeper.table_stats.n_rows IS 'Its rows. The planner scales this as the table''s pages grow or shrink.';
COMMENT ON COLUMN statkeeper.table_stats.heap_pages IS 'Its pages when it had that many rows.';
COMMENT ON COLUMN statkeeper.table_stats.index_pages IS 'The pages of all its indexes.';
COMMENT ON COLUMN statkeeper.table_stats.locked IS 'Whether its statistics are locked.';
COMMENT ON COLUMN statkeeper.table_stats.updated_at IS 'When it was last analyzed, or a version of its statistics saved.';

CREATE FUNCTION statkeeper._cached_column(relid oid, attnum smallint, inherited boolean)
RETURNS TABLE (null_frac real, avg_width int, n_distinct real, common_vals text[], common_freqs real[], bounds text[])
LANGUAGE c STRICT ROWS 1 AS 'MODULE_PATHNAME', 'statkeeper_cached_column';
COMMENT ON FUNCTION statkeeper._cached_column IS
    'Internal: a column''s statistics, if shared memory has newer ones than the catalog, less what the caller may not see.';

CREATE VIEW statkeeper.column_stats WITH (security_barrier) AS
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

COMMENT ON VIEW statkeeper.column_stats IS
    'What the planner believes about each column. Editing, inserting or deleting a row locks the table''s statistics.';
COMMENT ON COLUMN statkeeper.column_stats.rel IS 'The table.';
COMMENT ON COLUMN statkeeper.column_stats.column_name IS 'The column.';
COMMENT ON COLUMN statkeeper.column_stats.inherited IS 'Whether the row describes the table together with its partitions or children.';
COMMENT ON COLUMN statkeeper.column_stats.null_frac IS 'The share of rows that are NULL.';
COMMENT ON COLUMN statkeeper.column_stats.avg_width IS 'The mean width of a value, in bytes.';
COMMENT ON COLUMN statkeeper.column_stats.n_distinct IS 'The number of distinct values. From -1 to 0 it is a share of the rows, negated; 0 is unknown.';
COMMENT ON COLUMN statkeeper.column_stats.most_common_vals IS 'The most common values. NULL for a role that may not read the column.';
COMMENT ON COLUMN statkeeper.column_stats.most_common_freqs IS 'The share of rows that has each of them. NULL for a role that may not read the column.';
COMMENT ON COLUMN statkeeper.column_stats.histogram_bounds IS 'Ascending values that split the other rows into equal parts. NULL for a role that may not read the column.';
COMMENT ON COLUMN statkeeper.column_stats.correlation IS 'How well the order of the values follows that of the rows on disk, from -1 to 1.';

CREATE VIEW statkeeper.stats_history WITH (security_barrier) AS
SELECT c.oid::regclass AS rel, h.version, h.saved_at, h.source, h.n_rows
FROM statkeeper._kept_history h JOIN pg_class c ON c.oid = h.relid
WHERE statkeeper._sees(c.oid);

COMMENT ON VIEW statkeeper.stats_history IS 'The saved versions of each table''s statistics, for restore_stats and diff_stats.';
COMMENT ON COLUMN statkeeper.stats_history.rel IS 'The table.';
COMMENT ON COLUMN statkeeper.stats_history.version IS 'The version''s number. A later one is higher, and no two tables share one.';
COMMENT ON COLUMN statkeeper.stats_history.saved_at IS 'When it was saved.';
COMMENT ON COLUMN statkeeper.stats_history.source IS 'What made it: full (our analysis), core (ANALYZE or autovacuum), partial, edit, restore or import.';
COMMENT ON COLUMN statkeeper.stats_history.n_rows IS 'The table''s rows in that version.';

GRANT SELECT ON statkeeper.table_stats, statkeeper.column_stats, statkeeper.stats_history TO PUBLIC;

CREATE FUNCTION statkeeper._edit_table() RETURNS trigger LANGUAGE c AS 'MODULE_PATHNAME', 'statkeeper_edit_table';
CREATE FUNCTION statkeeper._edit_column() RETURNS trigger LANGUAGE c AS 'MODULE_PATHNAME', 'statkeeper_edit_column';
CREATE FUNCTION statkeeper._finish_edits() RETURNS trigger LANGUAGE c AS 'MODULE_PATHNAME', 'statkeeper_finish_edits';
COMMENT ON FUNCTION statkeeper._edit_table IS 'Internal: carries out a change to a row of table_stats.';
COMMENT ON FUNCTION statkeeper._edit_column IS 'Internal: carries out a change to a row of column_stats.';
COMMENT ON FUNCTION statkeeper._finish_edits IS 'Internal: saves one version of each table that a statement edited.';
-- Whoever could put these on a view of their own could edit without a grant.
REVOKE ALL ON FUNCTION statkeeper._edit_table, statkeeper._edit_column, statkeeper._finish_edits FROM PUBLIC;

CREATE TRIGGER start BEFORE UPDATE ON statkeeper.table_stats
FOR EACH STATEMENT EXECUTE FUNCTION statkeeper._edit_table();
CREATE TRIGGER edit INSTEAD OF INSERT OR UPDATE OR DELETE ON statkeeper.table_stats
FOR EACH ROW EXECUTE FUNCTION statkeeper._edit_table();
CREATE TRIGGER edit INSTEAD OF INSERT OR UPDATE OR DELETE ON statkeeper.column_stats
FOR EACH ROW EXECUTE FUNCTION statkeeper._edit_column();
CREATE TRIGGER finish AFTER INSERT OR UPDATE ON statkeeper.table_stats
FOR EACH STATEMENT EXECUTE FUNCTION statkeeper._finish_edits();
CREATE TRIGGER finish AFTER INSERT OR UPDATE OR DELETE ON statkeeper.column_stats
FOR EACH STATEMENT EXECUTE FUNCTION statkeeper._finish_edits();
-- Locking, restoring, comparing and moving statistics.

CREATE FUNCTION statkeeper.lock_stats(rel regclass) RETURNS void
LANGUAGE c AS 'MODULE_PATHNAME', 'statkeeper_lock_stats';
COMMENT ON FUNCTION statkeeper.lock_stats IS
    'Holds what the planner believes about a table and its partitions, through jobs, autovacuum, ANALYZE and VACUUM.';

CREATE FUNCTION statkeeper.unlock_stats(rel regclass) RETURNS void
LANGUAGE c AS 'MODULE_PATHNAME', 'statkeeper_unlock_stats';
COMMENT ON FUNCTION statkeeper.unlock_stats IS
    'Lets a table and its partitions be analyzed again. Column statistics stay as they are until then.';

CREATE FUNCTION statkeeper.restore_stats(rel regclass, version bigint, lock boolean DEFAULT true) RETURNS bigint
LANGUAGE c AS 'MODULE_PATHNAME', 'statkeeper_restore_version';
COMMENT ON FUNCTION statkeeper.restore_stats(regclass, bigint, boolean) IS
    'Puts back a version from stats_history, and the partitions'' versions of that time. Locks them unless lock is false. Returns the version.';

CREATE FUNCTION statkeeper.restore_stats(rel regclass, as_of timestamptz, lock boolean DEFAULT true) RETURNS bigint
LANGUAGE c AS 'MODULE_PATHNAME', 'statkeeper_restore_as_of';
COMMENT ON FUNCTION statkeeper.restore_stats(regclass, timestamptz, boolean) IS
    'Puts back the last version saved by that time, for a table and its partitions. Locks them unless lock is false. Returns the version.';

CREATE FUNCTION statkeeper.restore_stats(rel regclass, as_of text, lock boolean DEFAULT true) RETURNS bigint
LANGUAGE sql RETURN statkeeper.restore_stats(rel, as_of::timestamptz, lock);
COMMENT ON FUNCTION statkeeper.restore_stats(regclass, text, boolean) IS 'The same for a time in quotes, with no cast.';

CREATE FUNCTION statkeeper.diff_stats(rel regclass, from_version bigint, to_version bigint DEFAULT NULL)
RETURNS TABLE (column_name text, inherited boolean, statistic text, old_value text, new_value text, change float8)
LANGUAGE c AS 'MODULE_PATHNAME', 'statkeeper_diff_stats';
COMMENT ON FUNCTION statkeeper.diff_stats IS
    'What differs between two versions of a table''s statistics, largest change (0 to 1) first. A NULL to_version is the present.';

CREATE FUNCTION statkeeper.export_stats(rel regclass) RETURNS jsonb
LANGUAGE c AS 'MODULE_PATHNAME', 'statkeeper_export_stats';
COMMENT ON FUNCTION statkeeper.export_stats IS
    'The statistics of a table, its indexes and its partitions as one document for import_stats. The caller must be able to read every column.';

CREATE FUNCTION statkeeper.import_stats(rel regclass, stats jsonb, lock boolean DEFAULT true) RETURNS void
LANGUAGE c AS 'MODULE_PATHNAME', 'statkeeper_import_stats';
COMMENT ON FUNCTION statkeeper.import_stats IS
    'Gives a table the statistics in a document from export_stats (at most 64 MB), matched by name. Locks them unless lock is false.';
REVOKE ALL ON FUNCTION statkeeper.import_stats FROM PUBLIC;

-- Samples of B-trees

-- What users have stored. A figure is here or among the samples, and never in both.
CREATE TABLE statkeeper._index_stats (
    relid oid,
    indexid oid,
    stat_name text,
    stat_value bigint NOT NULL,
    sample_size bigint,
    updated_at timestamptz NOT NULL DEFAULT clock_timestamp(),
    PRIMARY KEY (relid, indexid, stat_name)
);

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

CREATE VIEW statkeeper.index_stats WITH (security_barrier) AS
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
GRANT SELECT ON statkeeper.index_stats TO PUBLIC;

CALL statkeeper._describe('statkeeper.index_stats',
    'What samples of B-trees found. An UPDATE or INSERT locks the table''s statistics, and one of n_diff_pfx01 reaches the planner.',
    'rel', 'The table.',
    'index_name', 'The index.',
    'stat_name', 'size, n_leaf_pages, or n_diff_pfxNN for the distinct values of the first NN key columns.',
    'stat_value', 'Pages, or distinct values that have a live row. NULL counts as one value.',
    'sample_size', 'The leaf pages that a distinct count was taken from.',
    'description', 'The columns of the prefix, or what is counted.',
    'updated_at', 'When it was sampled or edited.');

CREATE FUNCTION statkeeper._edit_index() RETURNS trigger LANGUAGE c AS 'MODULE_PATHNAME', 'statkeeper_edit_index';
COMMENT ON FUNCTION statkeeper._edit_index IS 'Internal: carries out a change to a row of index_stats.';
REVOKE ALL ON FUNCTION statkeeper._edit_index FROM PUBLIC;

CREATE TRIGGER edit INSTEAD OF INSERT OR UPDATE OR DELETE ON statkeeper.index_stats
FOR EACH ROW EXECUTE FUNCTION statkeeper._edit_index();
CREATE TRIGGER finish AFTER INSERT OR UPDATE ON statkeeper.index_stats
FOR EACH STATEMENT EXECUTE FUNCTION statkeeper._finish_edits();

CREATE FUNCTION statkeeper.analyze_index(index regclass) RETURNS SETOF statkeeper.index_stats
LANGUAGE c AS 'MODULE_PATHNAME', 'statkeeper_analyze_index';
COMMENT ON FUNCTION statkeeper.analyze_index IS
    'Counts the distinct values of each key prefix of a B-tree from a sample of its pages. Returns its rows of index_stats.';

-- Partitions share no value of a prefix that holds every column by which they are split, compared the same way.
CREATE FUNCTION statkeeper._disjoint_prefix(index oid) RETURNS int LANGUAGE sql STABLE
RETURN (
    SELECT CASE WHEN bool_and(prefix IS NOT NULL) THEN max(prefix) END
    FROM (SELECT (SELECT min(k + 1) FROM generate_series(0, i.indnkeyatts - 1) k
                  WHERE i.indkey[k] = p.partattrs[n] AND i.indkey[k] <> 0
                    AND i.indcollation[k] = p.partcollation[n]) AS prefix
          FROM pg_partition_tree(index) t
          JOIN pg_index i ON i.indexrelid = t.relid
          JOIN pg_partitioned_table p ON p.partrelid = i.indrelid,
               generate_series(0, p.partnatts - 1) n) keys);
COMMENT ON FUNCTION statkeeper._disjoint_prefix IS
    'Internal: the shortest prefix of a partitioned index whose values each lie in one partition.';

-- For each index, the longest prefix whose last column adds far fewer combinations than chance would.
-- p equally likely combinations leave p * (1 - e^(-rows / p)) distinct ones.
CREATE FUNCTION statkeeper._dependent_prefixes(table_id oid)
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
COMMENT ON FUNCTION statkeeper._dependent_prefixes IS
    'Internal: key prefixes whose columns depend on each other, and that no extended statistics cover.';
REVOKE ALL ON FUNCTION statkeeper._dependent_prefixes FROM PUBLIC;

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

-- Monitoring

CREATE FUNCTION statkeeper._queue()
RETURNS TABLE (relid oid, kind text, reason text, state text, not_before timestamptz, score float8, change float8,
               failure float8, event float8, wait float8, queued_at timestamptz, cost_ms float8)
LANGUAGE c AS 'MODULE_PATHNAME', 'statkeeper_queue';
COMMENT ON FUNCTION statkeeper._queue IS 'Internal: the entries of the queue for this database.';

CREATE VIEW statkeeper.queue WITH (security_barrier) AS
SELECT relid::regclass AS rel, kind, reason, state, not_before, score, change, failure, event, wait, queued_at, cost_ms
FROM statkeeper._queue()
WHERE statkeeper._sees(relid)
ORDER BY score DESC, cost_ms;
GRANT SELECT ON statkeeper.queue TO PUBLIC;

CALL statkeeper._describe('statkeeper.queue', 'The work that is due in this database, most urgent first.',
    'rel', 'The table.',
    'kind', 'full, partial (whichever partial kinds cover the changes), range (for a misestimate) or index.',
    'reason', 'Why it is due.',
    'state', 'ready, running, or what holds it back: disabled, cooldown, back-off, window, budget, table locked, '
             'vacuum or workers busy.',
    'not_before', 'The earliest time at which it can start.',
    'score', 'change * failure * event * wait.',
    'change', 'Grows with the share of rows changed: 1 from 50%, 1.3 from 70%, 1.5 from 80%.',
    'failure', '0 and then 0.5 for a while after a failure, otherwise 1.',
    'event', '1.5 if statistics are missing, otherwise 1.',
    'wait', 'Doubles with every ten minutes in the queue.',
    'queued_at', 'When it became due.',
    'cost_ms', 'How long it will likely take, in milliseconds. Among equal scores the cheaper goes first.');

CREATE FUNCTION statkeeper._modified(relid oid, children_written bigint) RETURNS bigint
LANGUAGE c STRICT AS 'MODULE_PATHNAME', 'statkeeper_modified';
COMMENT ON FUNCTION statkeeper._modified IS 'Internal: the changes to a table and its children since its analysis.';

CREATE FUNCTION statkeeper._trust(relid oid, OUT trusted boolean, OUT reason text)
RETURNS SETOF record LANGUAGE c STRICT ROWS 1 AS 'MODULE_PATHNAME', 'statkeeper_trust';
COMMENT ON FUNCTION statkeeper._trust IS 'Internal: whether the planner''s belief about a table can be trusted, and why.';

CREATE FUNCTION statkeeper._replayed(relid oid, OUT has_statistics boolean, OUT last_full timestamptz,
                                     OUT analyzed_rows float8, OUT modified bigint)
RETURNS SETOF record LANGUAGE c STRICT ROWS 1 AS 'MODULE_PATHNAME', 'statkeeper_replayed';
COMMENT ON FUNCTION statkeeper._replayed IS 'Internal: what a standby knows of a table''s analysis and changes. No row on a primary.';

CREATE VIEW statkeeper.health WITH (security_barrier) AS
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
GRANT SELECT ON statkeeper.health TO PUBLIC;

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

CREATE FUNCTION statkeeper._status()
RETURNS TABLE (launcher_running boolean, enabled boolean, core_analyzes boolean, workers int,
               shared_memory_bytes bigint, entries_used bigint, entries_dropped bigint, budget_used float8,
               jobs_queued bigint, jobs_running bigint, jobs_done bigint, jobs_failed bigint, jobs_cancelled bigint)
LANGUAGE c ROWS 1 AS 'MODULE_PATHNAME', 'statkeeper_status';
COMMENT ON FUNCTION statkeeper._status IS 'Internal: the row of status.';

CREATE VIEW statkeeper.status AS SELECT * FROM statkeeper._status();
GRANT SELECT ON statkeeper.status TO PUBLIC;

CALL statkeeper._describe('statkeeper.status', 'One row on the whole server. Counts start with the server.',
    'launcher_running', 'Whether the launcher runs. It does not on a standby.',
    'enabled', 'Whether automatic jobs are on.',
    'core_analyzes', 'Whether autovacuum still analyzes tables too.',
    'workers', 'Worker processes, busy or idle.',
    'shared_memory_bytes', 'The size of the extension''s shared memory.',
    'entries_used', 'Entries in shared memory: tables, columns, misestimates and databases.',
    'entries_dropped', 'Entries that found no room there, or gave way. The view memory says where, and which setting to raise.',
    'budget_used', 'The share of statkeeper.budget that jobs have used over the last minute or so.',
    'jobs_queued', 'Entries of the queue that wait, in all databases.',
    'jobs_running', 'Automatic jobs that run now.',
    'jobs_done', 'Automatic jobs that finished.',
    'jobs_failed', 'Automatic jobs that failed.',
    'jobs_cancelled', 'Automatic jobs that gave way, and were tried again.');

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

CREATE FUNCTION statkeeper.why(rel regclass) RETURNS SETOF text LANGUAGE c ROWS 10 AS 'MODULE_PATHNAME', 'statkeeper_why';
COMMENT ON FUNCTION statkeeper.why IS
    'Says in plain English how stale a table''s statistics are, what happens next and when, and what would help.';
-- What pg_dump keeps: options, column usage and locks.
--
-- Our tables name things by OID and number, which a restore changes, and only a superuser may read them. So pg_dump is
-- pointed at a table that is always empty, with a condition that adds one row for each table, by name. On the way back
-- a trigger takes each row apart.

CREATE TABLE statkeeper._dumped (
    schema_name text,
    table_name text,
    content jsonb NOT NULL,
    PRIMARY KEY (schema_name, table_name),
    -- Everyone can read this table, so a row that got past a disabled trigger must not stay.
    CONSTRAINT restore_needs_triggers_enabled CHECK (false)
);
GRANT SELECT ON statkeeper._dumped TO PUBLIC;
GRANT INSERT ON statkeeper._dumped TO pg_database_owner;

CREATE VIEW statkeeper._usage_to_dump WITH (security_barrier) AS
SELECT relid, jsonb_agg(jsonb_build_object('column_name', attname, 'uses', uses, 'child_uses', child_uses,
                                           'last_used_at', extract(epoch FROM last_used_at)) ORDER BY a.attnum) AS usage
FROM statkeeper._usage u JOIN pg_attribute a ON (a.attrelid, a.attnum) = (u.relid, u.attnum)
WHERE NOT attisdropped AND statkeeper._sees(relid)
GROUP BY relid;
GRANT SELECT ON statkeeper._usage_to_dump TO PUBLIC;

CREATE VIEW statkeeper._to_dump WITH (security_barrier) AS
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
GRANT SELECT ON statkeeper._to_dump TO PUBLIC;

CALL statkeeper._describe('statkeeper._to_dump', 'Internal: what pg_dump keeps of each table that the caller sees.',
    'schema_name', 'The table''s schema.',
    'table_name', 'The table.',
    'content', 'Its options, column usage and lock. The locked statistics only if the caller may read the table.');

-- It needs no library, so that a dump works on a server that has stopped preloading it.
CREATE FUNCTION statkeeper._dump() RETURNS SETOF statkeeper._dumped
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    -- pg_dump turns off all views but the system's. Older servers lack the setting.
    restricted text := current_setting('restrict_nonsystem_relation_kind', true);
BEGIN
    PERFORM set_config('restrict_nonsystem_relation_kind', '', true) WHERE restricted <> '';
    RETURN QUERY SELECT * FROM statkeeper._to_dump ORDER BY 1, 2;
    PERFORM set_config('restrict_nonsystem_relation_kind', restricted, true) WHERE restricted <> '';
END $$;
COMMENT ON FUNCTION statkeeper._dump IS 'Internal: the rows that pg_dump writes for the extension.';

SELECT pg_extension_config_dump('statkeeper._dumped', 'WHERE false UNION ALL SELECT * FROM statkeeper._dump()');

CREATE FUNCTION statkeeper._restore() RETURNS trigger LANGUAGE c AS 'MODULE_PATHNAME', 'statkeeper_restore_dumped';
COMMENT ON FUNCTION statkeeper._restore IS 'Internal: takes in one row of a dump.';
REVOKE ALL ON FUNCTION statkeeper._restore FROM PUBLIC;

CREATE TRIGGER restore BEFORE INSERT ON statkeeper._dumped FOR EACH ROW EXECUTE FUNCTION statkeeper._restore();
ALTER TABLE statkeeper._dumped ENABLE ALWAYS TRIGGER restore;
-- A publication FOR ALL TABLES carries the extension's logged tables too, whose rows name OIDs of one database only.

CREATE FUNCTION statkeeper._discard_replicated() RETURNS trigger
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    -- An ordinary connection can be in the replica role too, and its writes count.
    IF EXISTS (SELECT FROM pg_stat_get_subscription(NULL) WHERE pid = pg_backend_pid()) THEN
        RETURN NULL;
    END IF;
    RETURN CASE TG_OP WHEN 'DELETE' THEN OLD ELSE NEW END;
END $$;
COMMENT ON FUNCTION statkeeper._discard_replicated IS 'Internal: drops the rows that a subscription brings to our tables.';

CREATE FUNCTION statkeeper._warn_of_publication(publication name) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    IF EXISTS (SELECT FROM pg_publication WHERE pubname = publication AND puballtables) THEN
        RAISE WARNING 'publication "%" includes the tables of extension "pg_statkeeper"', publication USING
            DETAIL = 'Storing options, locks or edits stops a subscriber that lacks these tables. One that has them discards their rows.',
            HINT = 'Create the same version of the extension on each subscriber, or publish FOR TABLES IN SCHEMA.';
    END IF;
END $$;
COMMENT ON FUNCTION statkeeper._warn_of_publication IS 'Internal: warns if a publication carries our tables.';

-- An upgrade script that adds a table calls this again.
CREATE FUNCTION statkeeper._guard_tables() RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    rel regclass;
BEGIN
    FOR rel IN SELECT oid FROM pg_class
               WHERE relnamespace = 'statkeeper'::regnamespace AND relkind = 'r' AND relpersistence = 'p'
    LOOP
        EXECUTE format('CREATE OR REPLACE TRIGGER discard_replicated BEFORE INSERT OR UPDATE OR DELETE ON %s '
                       'FOR EACH ROW EXECUTE FUNCTION statkeeper._discard_replicated()', rel);
        EXECUTE format('ALTER TABLE %s ENABLE REPLICA TRIGGER discard_replicated', rel);
    END LOOP;
END $$;
COMMENT ON FUNCTION statkeeper._guard_tables IS 'Internal: makes each of our tables discard replicated rows.';
REVOKE ALL ON FUNCTION statkeeper._guard_tables FROM PUBLIC;

SELECT statkeeper._guard_tables();
SELECT statkeeper._warn_of_publication(pubname) FROM pg_publication;
-- Comments on the internal tables, and on the views between them and the public ones

-- A column that is not listed is `relid`, or has the comment of its namesake in the view that shows the table.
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

CALL statkeeper._describe_table('statkeeper._options', 'statkeeper.options', 'the options of tables, shown by options.');

CALL statkeeper._describe_table('statkeeper._tables', NULL, 'what the scheduler remembers of each table.',
    'last_full', 'The last full analysis, by anyone.',
    'n_rows', 'Its rows then.',
    'pages', 'Its pages then.',
    'file', 'Its file then.',
    'seen_analysis', 'The counters'' time of the last analysis that is accounted for.',
    'counters_lost', 'Whether the change counters were lost since.',
    'children', 'A hash of its children then.',
    'children_written', 'The sum of their write counters then.',
    'hopeless', 'The statistics that an analysis could not make.',
    'narrowings_left', 'Full analyses that may still leave columns out.',
    'watched', 'The columns that are kept fresh.',
    'skipped', 'The columns that the last full analysis left out.',
    'wants_index', 'Whether an index should be sampled.',
    'last_partial', 'The last partial refresh.',
    'refreshed_changes', 'The changes that had been counted by then.',
    'uncovered', 'Those that no refresh could cover.',
    'pause_starts', 'When each cooldown started.',
    'pause_lengths', 'Its seconds.',
    'failures', 'Failures in a row, for each task.',
    'last_failures', 'The time of the last, for each task.',
    'costs', 'The seconds that each task last took.',
    'indexes', 'Its valid indexes.');

CALL statkeeper._describe_table('statkeeper._usage', NULL, 'the used columns, shown by column_usage.',
    'attnum', 'The column.',
    'uses', 'A bit for each kind of clause.',
    'child_uses', 'Those that reach its children too.',
    'last_used_at', 'When a query that uses it was last planned.');

CALL statkeeper._describe_table('statkeeper._analyzed', NULL, 'when the extension or a manual ANALYZE last analyzed each column.',
    'times', 'By column number.');

CALL statkeeper._describe_table('statkeeper._partial_state', NULL, 'what the next partial refresh starts from.',
    'inherited', 'Whether it includes the children.',
    'format', 'The version of the encoding.',
    'state', 'The encoded state.');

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

CALL statkeeper._describe_table('statkeeper._locks', NULL, 'locked statistics.',
    'sizes', 'What the planner is told in place of the counts in pg_class.',
    'own', 'False if it is only locked through its parent.',
    'threshold', 'Its autovacuum_analyze_threshold before the lock.',
    'children', 'The partitions that the lock has met.',
    'stamp', 'Identifies the catalogs'' state when they last agreed with the document.',
    'editing', 'Whether a statement is editing it.',
    'locked_at', 'When it was locked.',
    'document', 'The statistics.');

CALL statkeeper._describe_table('statkeeper._history', 'statkeeper.stats_history', 'saved statistics, shown by stats_history.',
    'stamp', 'Identifies the rows of pg_statistic that were saved.',
    'analyzed_at', 'The last analysis by then.',
    'document', 'The statistics.');

CALL statkeeper._describe_table('statkeeper._deleted', NULL, 'tables whose row was deleted from table_stats.',
    'analyzed_at', 'The last analysis by then.',
    'inserted', 'The columns whose rows were inserted since, with 0 for the table''s own.');

CALL statkeeper._describe_table('statkeeper._index_stats', 'statkeeper.index_stats', 'figures of B-trees that users stored, shown by index_stats.',
    'indexid', 'The index.');
CALL statkeeper._describe_table('statkeeper._index_samples', 'statkeeper._index_stats', 'samples of B-trees, shown by index_stats.',
    'first_count', 'What decides whether the planner is given the first column''s count.');

CALL statkeeper._describe_table('statkeeper._dumped', NULL, 'always empty. A dump passes through it.',
    'schema_name', 'The table''s schema.',
    'table_name', 'The table.',
    'content', 'Its options, column usage and lock.');

CALL statkeeper._describe_table('statkeeper._job_rows', 'statkeeper.jobs', 'jobs on a primary.');
CALL statkeeper._describe_table('statkeeper._usage_rows', 'statkeeper.column_usage', 'column_usage on a primary.');
CALL statkeeper._describe_table('statkeeper._partial_rows', 'statkeeper.partial_stats', 'partial_stats on a primary.');
CALL statkeeper._describe_table('statkeeper._table_rows', 'statkeeper._tables', 'what health shows of the scheduler''s records.');
CALL statkeeper._describe_table('statkeeper._sample_rows', 'statkeeper._index_stats', 'the samples that the caller sees.');
CALL statkeeper._describe_table('statkeeper._kept_history', 'statkeeper._history', 'the versions that have not expired.');
CALL statkeeper._describe_table('statkeeper._usage_to_dump', NULL, 'the used columns that pg_dump keeps.',
    'usage', 'Its used columns, by name.');

DROP PROCEDURE statkeeper._describe_table;

DROP PROCEDURE statkeeper._describe;
