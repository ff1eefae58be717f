
-- The merge by itself, and a look at its result

CREATE FUNCTION statkeeper.merge_stats(base jsonb, partial jsonb) RETURNS jsonb
LANGUAGE c STABLE STRICT AS 'MODULE_PATHNAME', 'statkeeper_merge_stats';
COMMENT ON FUNCTION statkeeper.merge_stats IS
    'Merges a partial statistic into a base, both given as JSON, and returns the result. Changes nothing.';

CREATE FUNCTION statkeeper.show_histogram(rel regclass, column_name text) RETURNS SETOF text
LANGUAGE c AS 'MODULE_PATHNAME', 'statkeeper_show_histogram';
COMMENT ON FUNCTION statkeeper.show_histogram IS
    'Draws a column''s common values and ranges as bars, with * on what partial refreshes supplied. Needs SELECT on the column.';
