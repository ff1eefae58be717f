
-- Volatile, so that it sees what the statement around it has just written.
CREATE FUNCTION statkeeper._refreshed(relid oid, started timestamptz) RETURNS SETOF statkeeper.partial_stats
LANGUAGE sql VOLATILE
BEGIN ATOMIC
    SELECT * FROM statkeeper._partial_rows WHERE rel = relid AND collected_at = started ORDER BY column_name, inherited;
END;
COMMENT ON FUNCTION statkeeper._refreshed IS 'Internal: the rows of partial_stats that one refresh wrote for a table.';

CREATE FUNCTION statkeeper._analyze_extremes(regclass, text, float8, OUT relid oid, OUT started timestamptz)
RETURNS SETOF record LANGUAGE c AS 'MODULE_PATHNAME', 'statkeeper_analyze_extremes';
COMMENT ON FUNCTION statkeeper._analyze_extremes IS 'Internal: analyze_extremes, returning the keys of its rows.';

CREATE FUNCTION statkeeper.analyze_extremes(rel regclass, column_name text DEFAULT NULL, throttle float8 DEFAULT 0)
RETURNS SETOF statkeeper.partial_stats LANGUAGE sql
BEGIN ATOMIC
    SELECT p.* FROM statkeeper._analyze_extremes(rel, column_name, throttle) r, statkeeper._refreshed(r.relid, r.started) p;
END;
COMMENT ON FUNCTION statkeeper.analyze_extremes IS
    'Reads what lies beyond the known ends of a column, or of every index, and its NULLs, and merges it. Returns its rows of partial_stats.';

CREATE FUNCTION statkeeper._analyze_range(regclass, text, text, text, text, float8, OUT relid oid, OUT started timestamptz)
RETURNS SETOF record LANGUAGE c AS 'MODULE_PATHNAME', 'statkeeper_analyze_range';
COMMENT ON FUNCTION statkeeper._analyze_range IS 'Internal: analyze_range, returning the keys of its rows.';

CREATE FUNCTION statkeeper.analyze_range(rel regclass, column_name text, lower text, upper text,
                                         bounds text DEFAULT '[)', throttle float8 DEFAULT 0)
RETURNS SETOF statkeeper.partial_stats LANGUAGE sql
BEGIN ATOMIC
    SELECT p.* FROM statkeeper._analyze_range(rel, column_name, lower, upper, bounds, throttle) r, statkeeper._refreshed(r.relid, r.started) p;
END;
COMMENT ON FUNCTION statkeeper.analyze_range IS
    'Reads a range of a column through an index and replaces what was believed about it. A NULL end is open, and equal ends mean that value.';

CREATE FUNCTION statkeeper._analyze_index_range(regclass, text, text, text, float8, OUT relid oid, OUT started timestamptz)
RETURNS SETOF record LANGUAGE c AS 'MODULE_PATHNAME', 'statkeeper_analyze_index_range';
COMMENT ON FUNCTION statkeeper._analyze_index_range IS 'Internal: analyze_index_range, returning the keys of its rows.';

CREATE FUNCTION statkeeper.analyze_index_range(index regclass, lower text, upper text,
                                               bounds text DEFAULT '[)', throttle float8 DEFAULT 0)
RETURNS SETOF statkeeper.partial_stats LANGUAGE sql
BEGIN ATOMIC
    SELECT p.* FROM statkeeper._analyze_index_range(index, lower, upper, bounds, throttle) r, statkeeper._refreshed(r.relid, r.started) p;
END;
COMMENT ON FUNCTION statkeeper.analyze_index_range IS
    'As analyze_range, on the first column or expression of a B-tree.';

CREATE FUNCTION statkeeper._analyze_appended(regclass, float8, OUT relid oid, OUT started timestamptz)
RETURNS SETOF record LANGUAGE c AS 'MODULE_PATHNAME', 'statkeeper_analyze_appended';
COMMENT ON FUNCTION statkeeper._analyze_appended IS 'Internal: analyze_appended, returning the keys of its rows.';

CREATE FUNCTION statkeeper.analyze_appended(rel regclass, throttle float8 DEFAULT 0)
RETURNS SETOF statkeeper.partial_stats LANGUAGE sql
BEGIN ATOMIC
    SELECT p.* FROM statkeeper._analyze_appended(rel, throttle) r, statkeeper._refreshed(r.relid, r.started) p;
END;
COMMENT ON FUNCTION statkeeper.analyze_appended IS
    'Reads the rows added since the last look, with no need of an index, and merges them into all chosen columns. Returns its rows of partial_stats.';
