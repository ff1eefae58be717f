
DROP FUNCTION statkeeper._sees(oid, name);

ALTER TABLE statkeeper._jobs ADD private boolean NOT NULL DEFAULT false,
    ADD fail_sqlstate text, ADD fail_detail text, ADD fail_hint text, ADD fail_context text;
UPDATE statkeeper._jobs SET private = true WHERE automatic AND kind = 'range' AND fail_reason IS NOT NULL;

CREATE OR REPLACE VIEW statkeeper._job_rows WITH (security_barrier) AS
SELECT id, relid::regclass AS rel, kind, reason, state, started_at, finished_at, pages_read, cpu_ms, automatic, columns,
       CASE WHEN fail_reason IS NOT NULL AND statkeeper._reads_error(relid, private) THEN fail_reason END AS fail_reason,
       CASE WHEN fail_sqlstate IS NOT NULL AND statkeeper._reads_error(relid, private) THEN fail_sqlstate END AS fail_sqlstate,
       CASE WHEN fail_detail IS NOT NULL AND statkeeper._reads_error(relid, private) THEN fail_detail END AS fail_detail,
       CASE WHEN fail_hint IS NOT NULL AND statkeeper._reads_error(relid, private) THEN fail_hint END AS fail_hint,
       -- A manual call's context may quote its caller's statement.
       CASE WHEN fail_context IS NOT NULL AND statkeeper._reads_error(relid, private OR NOT automatic)
            THEN fail_context END AS fail_context
FROM (SELECT * FROM statkeeper._jobs
      UNION ALL
      (SELECT DISTINCT ON (id) * FROM (
          SELECT id, relid, kind, reason, true, NULL::text[], 'running', started_at, NULL::timestamptz AS finished_at,
                 NULL::bigint, NULL::float8, NULL, false, NULL, NULL, NULL, NULL
          FROM statkeeper._running_jobs()
          UNION ALL
          SELECT * FROM statkeeper._cached_jobs()) r
      WHERE NOT EXISTS (SELECT FROM statkeeper._jobs j WHERE j.id = r.id) ORDER BY id, finished_at)) j
WHERE statkeeper._sees(relid);

CREATE OR REPLACE VIEW statkeeper._partial_rows WITH (security_barrier) AS
WITH cached AS (SELECT * FROM statkeeper._cached_results()), results AS (
    SELECT *, array_agg(stamp) OVER (PARTITION BY relid, inherited, source, attnum) AS stamps
    FROM (SELECT * FROM cached
          UNION ALL
          SELECT * FROM statkeeper._partial_stats WHERE (relid, inherited) NOT IN (SELECT relid, inherited FROM cached)) p)
SELECT p.relid::regclass AS rel, coalesce(expression, a.attname::text) AS column_name, p.kind,
       CASE WHEN statkeeper._reads_condition(p.relid, own_column, p.private, NULL)
            THEN format(p.predicate, coalesce('(' || expression || ')', quote_ident(a.attname))) END AS predicate,
       CASE WHEN counts THEN p.n_rows END AS n_rows, CASE WHEN counts THEN p.n_distinct END AS n_distinct,
       CASE WHEN counts THEN p.prefix_distinct END AS prefix_distinct, p.inherited, p.collected_at
FROM results p
JOIN pg_attribute a ON (a.attrelid, a.attnum) = (p.source, p.attnum),
     LATERAL (SELECT CASE WHEN p.source <> p.relid
                          THEN coalesce(statkeeper._index_key(p.source, p.attnum), a.attname) END AS expression,
                     CASE WHEN p.source = p.relid THEN p.attnum END AS own_column) known,
     statkeeper._sees_findings(p.relid, own_column) counts
WHERE statkeeper._sees(p.relid)
  AND EXISTS (SELECT FROM pg_statistic s
              WHERE (s.starelid, s.staattnum, s.stainherit) = (p.source, p.attnum, p.inherited)
                AND s.xmin::text || s.ctid::text = ANY (p.stamps));
COMMENT ON COLUMN statkeeper.partial_stats.n_rows IS
    'The live rows among them: counted, or estimated if there were many. Counts are shown to the owner and to roles that may read the column.';

COMMENT ON COLUMN statkeeper.misestimates.outcome IS
    'pending, repaired, no such value, or why fresh statistics do not help and what would. Shown to the owner and to roles that may read the columns.';

CREATE FUNCTION statkeeper._texts(list anyarray) RETURNS text[]
LANGUAGE c STABLE STRICT AS 'MODULE_PATHNAME', 'statkeeper_texts';
COMMENT ON FUNCTION statkeeper._texts IS 'Internal: each element of an array as text.';

CREATE OR REPLACE VIEW statkeeper.column_stats WITH (security_barrier) AS
SELECT c.oid::regclass AS rel,
       a.attname::text COLLATE "default" AS column_name,
       s.stainherit AS inherited,
       coalesce(m.null_frac, s.stanullfrac) AS null_frac,
       coalesce(m.avg_width, s.stawidth) AS avg_width,
       coalesce(m.n_distinct, s.stadistinct) AS n_distinct,
       CASE WHEN m.null_frac IS NOT NULL THEN m.common_vals WHEN readable THEN statkeeper._texts(CASE 1
           WHEN stakind1 THEN stavalues1 WHEN stakind2 THEN stavalues2 WHEN stakind3 THEN stavalues3
           WHEN stakind4 THEN stavalues4 WHEN stakind5 THEN stavalues5 END) END AS most_common_vals,
       CASE WHEN m.null_frac IS NOT NULL THEN m.common_freqs WHEN readable THEN CASE 1
           WHEN stakind1 THEN stanumbers1 WHEN stakind2 THEN stanumbers2 WHEN stakind3 THEN stanumbers3
           WHEN stakind4 THEN stanumbers4 WHEN stakind5 THEN stanumbers5 END END AS most_common_freqs,
       CASE WHEN m.null_frac IS NOT NULL THEN m.bounds WHEN readable THEN statkeeper._texts(CASE 2
           WHEN stakind1 THEN stavalues1 WHEN stakind2 THEN stavalues2 WHEN stakind3 THEN stavalues3
           WHEN stakind4 THEN stavalues4 WHEN stakind5 THEN stavalues5 END) END AS histogram_bounds,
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
  AND statkeeper._sees_findings(c.oid, a.attnum);

CREATE OR REPLACE VIEW statkeeper._sample_rows WITH (security_barrier) AS
SELECT relid, indexid, stat_name, CASE WHEN statkeeper._sees_index_figure(relid, stat_name) THEN stat_value END AS stat_value,
       sample_size, updated_at
FROM statkeeper._index_samples
WHERE statkeeper._sees(relid);

CREATE OR REPLACE VIEW statkeeper.index_stats WITH (security_barrier) AS
SELECT s.relid::regclass AS rel, c.relname::text COLLATE "default" AS index_name, s.stat_name,
       CASE WHEN statkeeper._sees_index_figure(s.relid, s.stat_name) THEN s.stat_value END AS stat_value, s.sample_size,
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
COMMENT ON COLUMN statkeeper.index_stats.stat_value IS
    'Pages, or distinct values that have a live row, where NULL counts as one. The latter are shown to the owner and to roles that may read the table.';
