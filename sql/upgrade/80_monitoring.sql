
CREATE FUNCTION statkeeper._health(relid oid)
RETURNS TABLE (trusted boolean, reason text, n_rows float8, children_written bigint, last_full timestamptz,
               last_partial timestamptz, pause_starts float8[], pause_lengths float8[], failures int)
LANGUAGE c STRICT ROWS 1 AS 'MODULE_PATHNAME', 'statkeeper_trust';
COMMENT ON FUNCTION statkeeper._health IS
    'Internal: whether the planner can be trusted on a table, and the scheduler''s record. No row unless the caller sees it.';

CREATE OR REPLACE VIEW statkeeper.health WITH (security_barrier) AS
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

DROP FUNCTION statkeeper._trust;

CREATE FUNCTION statkeeper._no_worker_since() RETURNS timestamptz
LANGUAGE c AS 'MODULE_PATHNAME', 'statkeeper_no_worker_since';
COMMENT ON FUNCTION statkeeper._no_worker_since IS 'Internal: since when the launcher has failed to start any worker.';

CREATE OR REPLACE VIEW statkeeper.status AS SELECT *, statkeeper._no_worker_since() AS no_worker_since FROM statkeeper._status();

COMMENT ON COLUMN statkeeper.status.no_worker_since IS
    'Since when work has waited because max_worker_processes leaves no room for any worker. Otherwise NULL.';
COMMENT ON COLUMN statkeeper.status.budget_used IS
    'The share of statkeeper.budget that the launcher and the workers have used over the last minute or so.';
COMMENT ON COLUMN statkeeper.queue.event IS '1.5 if statistics are missing or the size has changed tenfold, otherwise 1.';

CALL statkeeper._describe('statkeeper.health',
    'How far each table has changed since its full analysis, and whether its statistics are up to date. Untrusted first.',
    'trusted', 'Whether its statistics are up to date, counting refreshes and repairs. It says nothing of plans. '
               'NULL while another statement has an exclusive lock on the table.');
