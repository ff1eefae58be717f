
-- The merge by itself, and a look at its result

CREATE FUNCTION statkeeper.merge_stats(base jsonb, partial jsonb) RETURNS jsonb
LANGUAGE c STABLE STRICT AS 'MODULE_PATHNAME', 'statkeeper_merge_stats';
COMMENT ON FUNCTION statkeeper.merge_stats IS
    'Merges a partial statistic into a base, both given as JSON, and returns the result. Changes nothing.';
