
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
-- It holds values as they lie in memory, which are not for pg_read_all_data.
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

CREATE VIEW statkeeper.partial_stats WITH (security_barrier) AS
SELECT * FROM statkeeper._on_primary(NULL::statkeeper._partial_rows);

CALL statkeeper._describe('statkeeper.partial_stats',
    'What partial refreshes found, until a later one or a full analysis supersedes it. At most 16 rows for a column.',
    'rel', 'The table.',
    'column_name', 'The column, or an index''s expression.',
    'kind', 'extremes, range or appended.',
    'predicate', 'The rows that were read. Hidden from a role that may not read the column. An automatic range also needs pg_read_all_stats.',
    'n_rows', 'The live rows among them: counted, or estimated if there were many. Counts are shown to the owner and to roles that may read the column.',
    'n_distinct', 'Their distinct values, without NULL.',
    'prefix_distinct', 'If an index of several columns leads with this one, the distinct values of each of its prefixes.',
    'inherited', 'Whether it is about the table together with its partitions or children.',
    'collected_at', 'When the refresh started.');
