\echo Use "ALTER EXTENSION pg_statkeeper UPDATE" to load this file. \quit

-- Running backends and workers notice the new version when this table is altered.
ALTER TABLE statkeeper._jobs RESET (fillfactor);

-- What a role searched for is its own.

CREATE FUNCTION statkeeper._reads_searches(role oid) RETURNS boolean LANGUAGE sql STABLE PARALLEL SAFE
RETURN pg_has_role('pg_read_all_stats', 'USAGE') OR coalesce(pg_has_role(role, 'USAGE'), false);
COMMENT ON FUNCTION statkeeper._reads_searches IS
    'Internal: whether the caller may see the constants in a role''s queries, or with NULL in anyone''s.';

ALTER TABLE statkeeper._partial_stats ADD private boolean NOT NULL DEFAULT false;
ALTER TABLE statkeeper._partial_stats ALTER private DROP DEFAULT, ALTER private TYPE boolean USING kind = 'range';
COMMENT ON COLUMN statkeeper._partial_stats.private IS 'Whether the predicate may hold what someone searched for.';
CREATE OR REPLACE VIEW statkeeper.partial_stats WITH (security_barrier) AS
SELECT p.relid::regclass AS rel, coalesce(expression, a.attname::text) AS column_name, p.kind,
       CASE WHEN reads AND (NOT p.private OR statkeeper._reads_searches(NULL))
            THEN format(p.predicate, coalesce('(' || expression || ')', quote_ident(a.attname))) END AS predicate,
       CASE WHEN counts THEN p.n_rows END AS n_rows, CASE WHEN counts THEN p.n_distinct END AS n_distinct,
       CASE WHEN counts THEN p.prefix_distinct END AS prefix_distinct, p.inherited, p.collected_at
FROM statkeeper._partial_stats p
JOIN pg_attribute a ON (a.attrelid, a.attnum) = (p.source, p.attnum),
     LATERAL (SELECT CASE WHEN p.source <> p.relid
                          THEN coalesce(statkeeper._index_key(p.source, p.attnum), a.attname) END AS expression,
                     statkeeper._reads(p.relid, CASE WHEN p.source = p.relid THEN p.attnum END) AS reads) known,
     -- Whoever picks a range could learn the column's values from its count.
     LATERAL (SELECT reads OR p.kind <> 'range' OR pg_has_role('pg_monitor', 'USAGE') AS counts) shown
WHERE statkeeper._sees(p.relid)
  AND EXISTS (SELECT FROM statkeeper._partial_stats latest
              JOIN pg_statistic s ON (s.starelid, s.staattnum, s.stainherit) = (p.source, p.attnum, p.inherited)
              WHERE (latest.relid, latest.inherited, latest.source, latest.attnum) = (p.relid, p.inherited, p.source, p.attnum)
                AND latest.stamp = s.xmin::text || s.ctid::text);
COMMENT ON COLUMN statkeeper.partial_stats.predicate IS
    'The rows that were read. Hidden from a role that may not read the column. An automatic range also needs pg_read_all_stats.';

CREATE OR REPLACE VIEW statkeeper.jobs WITH (security_barrier) AS
SELECT id, relid::regclass AS rel, kind, reason, state, started_at, finished_at, pages_read, cpu_ms, automatic, columns,
       -- A repair's error may quote what someone searched for.
       CASE WHEN statkeeper._reads(relid) AND (reason <> 'misestimate' OR state <> 'failed' OR statkeeper._reads_searches(NULL))
            THEN fail_reason END AS fail_reason
FROM (SELECT * FROM statkeeper._jobs
      UNION ALL
      SELECT id, relid, kind, reason, true, NULL, 'running', started_at, NULL, NULL, NULL, NULL
      FROM statkeeper._running_jobs() r
      WHERE NOT EXISTS (SELECT FROM statkeeper._jobs j WHERE j.id = r.id)) j
WHERE statkeeper._sees(relid);
COMMENT ON COLUMN statkeeper.jobs.fail_reason IS
    'Why it failed or was cancelled. Hidden from a role that may not read the whole table. A repair''s error also needs pg_read_all_stats.';
COMMENT ON COLUMN statkeeper._jobs.fail_reason IS
    'Why it failed or was cancelled. Hidden from a role that may not read the whole table. A repair''s error also needs pg_read_all_stats.';

ALTER TABLE statkeeper._misestimates ADD searcher oid;
COMMENT ON COLUMN statkeeper._misestimates.searcher IS 'The role whose query had these values, if that is known.';
CREATE OR REPLACE VIEW statkeeper.misestimates WITH (security_barrier) AS
SELECT m.relid::regclass AS rel, a.attname::text COLLATE "default" AS column_name, m.estimated, m.actual, o.q_error,
       m.times_seen, m.last_seen_at, o.outcome,
       CASE WHEN statkeeper._reads(m.relid, a.attnum) AND statkeeper._reads_searches(m.searcher)
            THEN nullif(format(tested.predicate, a.attname), '') END COLLATE "default" AS predicate,
       m.id
FROM statkeeper._misestimates m
JOIN statkeeper._misestimate_outcomes o USING (relid, id)
CROSS JOIN unnest(m.attnums, m.predicates) tested (attnum, predicate)
JOIN pg_attribute a ON (a.attrelid, a.attnum) = (m.relid, tested.attnum)
WHERE statkeeper._sees(m.relid);
COMMENT ON COLUMN statkeeper.misestimates.predicate IS
    'What the condition says of this column. Shown to the role that searched and to pg_read_all_stats, if they may read the column.';
