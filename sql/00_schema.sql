
CREATE FUNCTION statkeeper._looks_after(relid oid, kind "char", persistence "char", namespace oid) RETURNS boolean
LANGUAGE sql STABLE PARALLEL SAFE
RETURN kind IN ('r', 'm', 'p', 'f') AND persistence <> 't' AND relid >= 16384 AND namespace <> 'statkeeper'::regnamespace;
COMMENT ON FUNCTION statkeeper._looks_after IS 'Internal: whether a row of pg_class is a table that is looked after.';

CREATE FUNCTION statkeeper._index_key(index oid, number int) RETURNS text
LANGUAGE c STABLE STRICT AS 'MODULE_PATHNAME', 'statkeeper_index_key';
COMMENT ON FUNCTION statkeeper._index_key IS 'Internal: an index''s key as SQL. NULL while its table is locked or gone.';

-- What automatic work writes is unlogged, and a standby refuses even to plan a query on such a table.
CREATE FUNCTION statkeeper._on_primary(shape anyelement, table_id oid DEFAULT NULL) RETURNS SETOF anyelement
LANGUAGE plpgsql STABLE AS $$
BEGIN
    -- The search path stays the caller's, since names in the rows are shown by it.
    IF NOT pg_catalog.pg_is_in_recovery() THEN
        RETURN QUERY EXECUTE pg_catalog.format('SELECT * FROM %s %s', pg_catalog.pg_typeof(shape),
            CASE WHEN table_id IS NOT NULL THEN 'WHERE relid OPERATOR(pg_catalog.=) $1' END) USING table_id;
    END IF;
END $$;
COMMENT ON FUNCTION statkeeper._on_primary IS
    'Internal: the rows of the view whose row type is given, or those of one table, with the caller''s rights. None on a standby.';

-- Comments on a view's columns, as pairs of a name and a text. Dropped at the end of this script.
CREATE PROCEDURE statkeeper._describe(view regclass, summary text, VARIADIC pairs text[]) LANGUAGE plpgsql AS $$
BEGIN
    EXECUTE format('COMMENT ON VIEW %s IS %L', view, summary);
    FOR i IN 1 .. cardinality(pairs) BY 2 LOOP
        EXECUTE format('COMMENT ON COLUMN %s.%I IS %L', view, pairs[i], pairs[i + 1]);
    END LOOP;
END $$;
