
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

CREATE VIEW statkeeper.column_usage WITH (security_barrier) AS
SELECT * FROM statkeeper._on_primary(NULL::statkeeper._usage_rows);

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
