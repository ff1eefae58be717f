-- The part of a statistics document that names things: what a table, its columns, its indexes and its
-- extended statistics are called today.

CREATE FUNCTION statkeeper._type_names(typid oid, collid oid) RETURNS jsonb
LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp SET quote_all_identifiers = off
RETURN jsonb_strip_nulls(jsonb_build_object(
    'type', format_type(typid, NULL),
    -- A composite type has no collation, but the text in it does.
    'collation', CASE WHEN collid = 100 OR (SELECT typtype = 'c' FROM pg_type WHERE oid = typid)
        THEN (SELECT coalesce(to_jsonb(d) ->> 'datlocale', to_jsonb(d) ->> 'daticulocale', datcollate)
              FROM pg_database d WHERE datname = current_database())
        ELSE (SELECT collname FROM pg_collation WHERE oid = collid) END));
COMMENT ON FUNCTION statkeeper._type_names IS 'Internal: the names of a type and a collation, as a document gives them.';

-- All of it survives pg_upgrade, which a collation's OID does not.
CREATE FUNCTION statkeeper._column_id(a pg_attribute) RETURNS text
LANGUAGE sql STABLE
RETURN concat_ws(' ', a.attnum, a.atttypid, a.atttypmod, (SELECT collname FROM pg_collation WHERE oid = a.attcollation));
COMMENT ON FUNCTION statkeeper._column_id IS 'Internal: a column''s number and type, which it keeps through a rename.';

-- A change of length, precision or collation leaves the type as it is.
CREATE FUNCTION statkeeper._keeps_values(was oid, is_now oid) RETURNS boolean
LANGUAGE sql STABLE
RETURN (SELECT a = b OR a IN ('text'::regtype, 'varchar'::regtype) AND b IN ('text'::regtype, 'varchar'::regtype)
               OR array_position(whole, a) < array_position(whole, b)
        FROM (SELECT coalesce(nullif(typbasetype, 0), oid) FROM pg_type WHERE oid = was) earlier (a),
             (SELECT coalesce(nullif(typbasetype, 0), oid) FROM pg_type WHERE oid = is_now) later (b),
             (SELECT ARRAY['int2'::regtype, 'int4'::regtype, 'int8'::regtype, 'numeric'::regtype]::oid[]) types (whole));
COMMENT ON FUNCTION statkeeper._keeps_values IS 'Internal: whether each value of one type reads the same in another.';

CREATE FUNCTION statkeeper._index_names(index oid) RETURNS jsonb
LANGUAGE sql STABLE
SET search_path = pg_catalog, pg_temp SET quote_all_identifiers = off SET standard_conforming_strings = on
SET DateStyle = 'ISO, YMD' SET IntervalStyle = postgres SET TimeZone = 'UTC' SET extra_float_digits = 3
SET bytea_output = hex SET lc_monetary = 'C'
RETURN (SELECT jsonb_build_object('id', c.oid::bigint, 'name', relname, 'definition', concat(
            amname, ' (',
            (SELECT string_agg(pg_get_indexdef(c.oid, n, false), ', ' ORDER BY n) FROM generate_series(1, indnkeyatts) n),
            ')', ' WHERE ' || pg_get_expr(indpred, indrelid)))
        FROM pg_index JOIN pg_class c ON c.oid = indexrelid JOIN pg_am am ON am.oid = relam
        WHERE indexrelid = index);
COMMENT ON FUNCTION statkeeper._index_names IS 'Internal: an index''s name and keys, as a document gives them.';

-- The OID does not survive pg_upgrade, after which another object of the table might have it.
CREATE FUNCTION statkeeper._extended_names(object oid) RETURNS jsonb
LANGUAGE sql STABLE
SET search_path = pg_catalog, pg_temp SET quote_all_identifiers = off SET standard_conforming_strings = on
SET DateStyle = 'ISO, YMD' SET IntervalStyle = postgres SET TimeZone = 'UTC' SET extra_float_digits = 3
SET bytea_output = hex SET lc_monetary = 'C'
RETURN (SELECT jsonb_build_object(
            'id', concat(oid, ' ', hashtext(concat(stxkeys, stxexprs))), 'name', stxname,
            'kinds', ARRAY(SELECT kind FROM (VALUES ('d', 'ndistinct'), ('f', 'dependencies'), ('m', 'mcv')) kinds (code, kind)
                           WHERE code::"char" = ANY (stxkind)),
            'keys', ARRAY(SELECT attname::text FROM pg_attribute WHERE attrelid = stxrelid AND attnum = ANY (stxkeys)
                          ORDER BY attnum) || pg_get_statisticsobjdef_expressions(oid))
        FROM pg_statistic_ext WHERE oid = object);
COMMENT ON FUNCTION statkeeper._extended_names IS 'Internal: the name and keys of extended statistics, as a document gives them.';

CREATE FUNCTION statkeeper._catalog_size(c pg_class) RETURNS jsonb
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN jsonb_build_object('n_rows', CASE WHEN c.reltuples >= 0 THEN c.reltuples::float8 END,
                          'pages', greatest(c.relpages, 0), 'all_visible_pages', greatest(c.relallvisible, 0));
COMMENT ON FUNCTION statkeeper._catalog_size IS 'Internal: the counts in pg_class, as a document gives them.';

CREATE FUNCTION statkeeper._layout(table_id oid) RETURNS jsonb
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    RETURN (SELECT jsonb_build_object(
        'format_version', 1,
        'server_version', current_setting('server_version_num')::int / 10000,
        'table', relname,
        'bound', pg_get_expr(relpartbound, oid),
        'size', statkeeper._catalog_size(c),
        'columns', ARRAY(
            SELECT jsonb_build_object('id', statkeeper._column_id(a), 'name', attname)
                   || statkeeper._type_names(atttypid, attcollation)
            FROM pg_attribute a WHERE attrelid = table_id AND attnum > 0 AND NOT attisdropped ORDER BY attnum),
        'indexes', ARRAY(
            SELECT statkeeper._index_names(i.oid)
                   || jsonb_build_object('size', statkeeper._catalog_size(i), 'expressions', '[]'::jsonb, 'counts', ARRAY(
                          SELECT jsonb_build_object('stat_name', stat_name, 'stat_value', stat_value,
                                                    'sample_size', sample_size)
                          FROM statkeeper._index_counts(c.oid) s
                          WHERE indexid = i.oid ORDER BY stat_name COLLATE "C"))
            FROM pg_index JOIN pg_class i ON i.oid = indexrelid
            WHERE indrelid = table_id AND indisvalid AND i.relkind = 'i' ORDER BY i.relname),
        'extended', ARRAY(
            SELECT names || '{"expressions": []}' FROM pg_statistic_ext e, statkeeper._extended_names(e.oid) names
            WHERE stxrelid = table_id AND names IS NOT NULL ORDER BY stxname, e.oid),
        'partitions', '[]'::jsonb)
    FROM pg_class c WHERE oid = table_id);
END $$;
COMMENT ON FUNCTION statkeeper._layout IS 'Internal: a table''s document without its columns'' statistics.';

-- An index that is gone keeps its entry, because REINDEX CONCURRENTLY and a restore make the same index anew.
-- So do extended statistics, which a change of type makes anew.
CREATE FUNCTION statkeeper._renamed(relid oid, document jsonb) RETURNS jsonb
LANGUAGE sql STABLE
RETURN document || jsonb_build_object(
    'columns', ARRAY(
        SELECT entry || jsonb_strip_nulls(jsonb_build_object('name', attname))
               || CASE WHEN statkeeper._keeps_values(split_part(entry ->> 'id', ' ', 2)::oid, atttypid)
                       THEN statkeeper._type_names(atttypid, attcollation) - 'collation' ELSE '{}' END
        FROM jsonb_array_elements(document -> 'columns') WITH ORDINALITY entries (entry, n)
        LEFT JOIN pg_attribute a ON attrelid = relid AND attnum = split_part(entry ->> 'id', ' ', 1)::smallint
        WHERE NOT entry ? 'id' OR NOT attisdropped
        ORDER BY n),
    'indexes', ARRAY(
        SELECT entry || coalesce((SELECT statkeeper._index_names(indexrelid) FROM pg_index
                                  WHERE indexrelid = (entry ->> 'id')::oid AND indrelid = relid), '{}')
        FROM jsonb_array_elements(document -> 'indexes') entry),
    'extended', ARRAY(
        SELECT entry || coalesce((SELECT names FROM pg_statistic_ext e, statkeeper._extended_names(e.oid) names
                                  WHERE stxrelid = relid AND e.oid = split_part(entry ->> 'id', ' ', 1)::oid
                                    AND names -> 'id' = entry -> 'id'),
                                 jsonb_build_object('keys', ARRAY(
            SELECT coalesce(attname::text, key)
            FROM jsonb_array_elements_text(entry -> 'keys') WITH ORDINALITY keys (key, n)
            LEFT JOIN jsonb_array_elements(document -> 'columns') saved ON saved ->> 'name' = key
            LEFT JOIN pg_attribute ON attrelid = relid AND attnum = split_part(saved ->> 'id', ' ', 1)::smallint
            ORDER BY n)))
        FROM jsonb_array_elements(document -> 'extended') entry));
COMMENT ON FUNCTION statkeeper._renamed IS
    'Internal: a stored document under today''s names, without the columns that were dropped.';
