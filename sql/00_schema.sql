\echo Use "CREATE EXTENSION pg_statkeeper" to load this file. \quit

-- The worker runs what is in this schema with a superuser's rights, so nobody else may be able to replace it.
DO $$
BEGIN
    IF NOT (SELECT r.rolsuper FROM pg_catalog.pg_namespace n JOIN pg_catalog.pg_roles r ON r.oid = n.nspowner
            WHERE n.nspname = 'statkeeper') THEN
        RAISE EXCEPTION 'schema "statkeeper" must be owned by a superuser'
            USING ERRCODE = 'object_not_in_prerequisite_state', HINT = 'Drop or rename the schema, and try again.';
    END IF;
END $$;

GRANT USAGE ON SCHEMA statkeeper TO PUBLIC;

CREATE FUNCTION statkeeper._looks_after(relid oid, kind "char", persistence "char", namespace oid) RETURNS boolean
LANGUAGE sql STABLE PARALLEL SAFE
RETURN kind IN ('r', 'm', 'p', 'f') AND persistence <> 't' AND relid >= 16384 AND namespace <> 'statkeeper'::regnamespace;
COMMENT ON FUNCTION statkeeper._looks_after IS 'Internal: whether a row of pg_class is a table that is looked after.';

CREATE FUNCTION statkeeper._sees(relid oid, role name) RETURNS boolean LANGUAGE sql STABLE PARALLEL SAFE
RETURN EXISTS (
    SELECT FROM pg_class c
    WHERE c.oid = relid
      AND (pg_has_role(role, c.relowner, 'USAGE') OR pg_has_role(role, 'pg_monitor', 'USAGE')
           OR pg_has_role(role, 'pg_database_owner', 'USAGE')
           OR has_any_column_privilege(role, c.oid, 'SELECT, INSERT, UPDATE')
           OR has_table_privilege(role, c.oid, CASE WHEN current_setting('server_version_num')::int >= 170000
                                                    THEN 'DELETE, MAINTAIN' ELSE 'DELETE' END)));
COMMENT ON FUNCTION statkeeper._sees(oid, name) IS 'Internal: whether a role sees a table in the views.';

CREATE FUNCTION statkeeper._sees(relid oid) RETURNS boolean LANGUAGE sql STABLE PARALLEL SAFE
RETURN statkeeper._sees(relid, current_user);
COMMENT ON FUNCTION statkeeper._sees(oid) IS 'Internal: whether the caller sees a table in the views.';

CREATE FUNCTION statkeeper._reads(relid oid, attnum smallint DEFAULT NULL) RETURNS boolean
LANGUAGE sql STABLE PARALLEL SAFE
RETURN coalesce(CASE WHEN attnum IS NULL THEN has_table_privilege(relid, 'SELECT')
                     ELSE has_column_privilege(relid, attnum, 'SELECT') END
                AND NOT row_security_active(relid), false);
COMMENT ON FUNCTION statkeeper._reads IS
    'Internal: whether the caller may see the values of a column, or of all columns, by the rule of pg_stats.';

CREATE FUNCTION statkeeper._reads_searches(role oid) RETURNS boolean LANGUAGE sql STABLE PARALLEL SAFE
RETURN pg_has_role('pg_read_all_stats', 'USAGE') OR coalesce(pg_has_role(role, 'USAGE'), false);
COMMENT ON FUNCTION statkeeper._reads_searches IS
    'Internal: whether the caller may see the constants in a role''s queries, or with NULL in anyone''s.';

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
