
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
    'event', '1.5 if statistics are missing or the size has changed tenfold, otherwise 1.',
    'wait', 'Doubles with every ten minutes in the queue.',
    'queued_at', 'When it became due.',
    'cost_ms', 'How long it will likely take, in milliseconds. Among equal scores the cheaper goes first.');

CREATE FUNCTION statkeeper._modified(relid oid, children_written bigint) RETURNS bigint
LANGUAGE c STRICT AS 'MODULE_PATHNAME', 'statkeeper_modified';
COMMENT ON FUNCTION statkeeper._modified IS 'Internal: the changes to a table and its children since its analysis.';

CREATE FUNCTION statkeeper._health(relid oid)
RETURNS TABLE (trusted boolean, reason text, n_rows float8, children_written bigint, last_full timestamptz,
               last_partial timestamptz, pause_starts float8[], pause_lengths float8[], failures int)
LANGUAGE c STRICT ROWS 1 AS 'MODULE_PATHNAME', 'statkeeper_trust';
COMMENT ON FUNCTION statkeeper._health IS
    'Internal: whether the planner can be trusted on a table, and the scheduler''s record. No row unless the caller sees it.';

CREATE FUNCTION statkeeper._replayed(relid oid, OUT has_statistics boolean, OUT last_full timestamptz,
                                     OUT analyzed_rows float8, OUT modified bigint)
RETURNS SETOF record LANGUAGE c STRICT ROWS 1 AS 'MODULE_PATHNAME', 'statkeeper_replayed';
COMMENT ON FUNCTION statkeeper._replayed IS 'Internal: what a standby knows of a table''s analysis and changes. No row on a primary.';

-- A condition on rel reaches pg_class, so that only the tables asked for are judged.
CREATE VIEW statkeeper.health WITH (security_barrier) AS
SELECT oid::regclass AS rel,
       CASE WHEN coalesce(NOT has_statistics, last_full IS NULL OR reltuples < 0)
                 AND (modified > 0 OR pg_stat_get_live_tuples(oid) > 0) THEN 0
            ELSE greatest(0, round(100 - 100 * modified / greatest(analyzed_rows, 1)))::int END AS health,
       CASE WHEN reltuples >= 0 THEN reltuples::bigint END AS n_rows,
       modified, last_full, last_partial,
       make_interval(secs => pause_lengths[cardinality(pause_lengths)]) AS cooldown,
       failures,
       CASE WHEN cardinality(pause_starts) = 0 THEN '{"history": []}' ELSE (
           SELECT jsonb_build_object('history', jsonb_agg(jsonb_build_object(
                      'timestamp', (start * 1e6)::bigint + 946684800000000, 'cooldown', (length * 1e6)::bigint)
                      ORDER BY place))
           FROM unnest(pause_starts, pause_lengths) WITH ORDINALITY p (start, length, place)) END AS cooldown_history,
       trusted, reason AS trust_reason
FROM (SELECT c.oid, coalesce(m.n_rows, c.reltuples) AS reltuples, greatest(m.last_partial, t.last_partial) AS last_partial,
             t.pause_starts, t.pause_lengths, t.failures,
             coalesce(r.analyzed_rows, nullif(t.n_rows, 0), c.reltuples) AS analyzed_rows,
             coalesce(r.modified, statkeeper._modified(c.oid, t.children_written)) AS modified,
             greatest(t.last_full, r.last_full, pg_stat_get_last_analyze_time(c.oid), pg_stat_get_last_autoanalyze_time(c.oid))
                 AS last_full,
             r.has_statistics, t.trusted, t.reason
      FROM pg_class c
      CROSS JOIN statkeeper._health(c.oid) t
      LEFT JOIN statkeeper._cached_table(c.oid) m ON true
      LEFT JOIN statkeeper._replayed(c.oid) r ON true
      WHERE statkeeper._looks_after(c.oid, c.relkind, c.relpersistence, c.relnamespace)) tables
ORDER BY trusted IS TRUE, trusted IS NULL, health, modified DESC, oid;

CALL statkeeper._describe('statkeeper.health',
    'How far each table has changed since its full analysis, and whether its statistics are up to date. Untrusted first.',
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
    'trusted', 'Whether its statistics are up to date, counting refreshes and repairs. It says nothing of plans. '
               'NULL while another statement has an exclusive lock on the table.',
    'trust_reason', 'Why, in a few words. why() says what happens next.');

CREATE VIEW statkeeper.cooldown_history WITH (security_barrier) AS
SELECT t.relid::regclass AS rel, analyzed_at, cooldown, analyzed_at + cooldown AS cooldown_until
FROM statkeeper._on_primary(NULL::statkeeper._table_rows) t
CROSS JOIN unnest(t.pause_starts, t.pause_lengths) WITH ORDINALITY p (start, length, place),
LATERAL (SELECT to_timestamp(start + 946684800) AS analyzed_at, make_interval(secs => length) AS cooldown) pause
ORDER BY t.relid, place;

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

CREATE FUNCTION statkeeper._no_worker_since() RETURNS timestamptz
LANGUAGE c AS 'MODULE_PATHNAME', 'statkeeper_no_worker_since';
COMMENT ON FUNCTION statkeeper._no_worker_since IS 'Internal: since when the launcher has failed to start any worker.';

CREATE VIEW statkeeper.status AS SELECT *, statkeeper._no_worker_since() AS no_worker_since FROM statkeeper._status();

CALL statkeeper._describe('statkeeper.status', 'One row on the whole server. Counts start with the server.',
    'launcher_running', 'Whether the launcher runs. It does not on a standby.',
    'enabled', 'Whether automatic jobs are on.',
    'core_analyzes', 'Whether autovacuum still analyzes tables too.',
    'workers', 'Worker processes, busy or idle.',
    'shared_memory_bytes', 'The size of the extension''s shared memory.',
    'entries_used', 'Entries in shared memory: tables, columns, misestimates and databases.',
    'entries_dropped', 'Entries that found no room there, or gave way. The view memory says where, and which setting to raise.',
    'budget_used', 'The share of statkeeper.budget that the launcher and the workers have used over the last minute or so.',
    'jobs_queued', 'Entries of the queue that wait, in all databases.',
    'jobs_running', 'Automatic jobs that run now.',
    'jobs_done', 'Automatic jobs that finished.',
    'jobs_failed', 'Automatic jobs that failed.',
    'jobs_cancelled', 'Automatic jobs that gave way, and were tried again.',
    'no_worker_since', 'Since when work has waited because max_worker_processes leaves no room for any worker. Otherwise NULL.');

CREATE FUNCTION statkeeper._memory()
RETURNS TABLE (name text, used bigint, capacity bigint, unit text, dropped bigint, setting text)
LANGUAGE c ROWS 10 AS 'MODULE_PATHNAME', 'statkeeper_memory';
COMMENT ON FUNCTION statkeeper._memory IS 'Internal: the rows of memory.';

CREATE VIEW statkeeper.memory AS SELECT * FROM statkeeper._memory() ORDER BY dropped DESC, name;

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
