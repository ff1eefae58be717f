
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
