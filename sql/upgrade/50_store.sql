
CREATE OR REPLACE VIEW statkeeper._kept_history AS
WITH ranked AS (
    SELECT *, row_number() OVER newer AS place, lag(saved_at) OVER newer AS replaced_at,
           lead(saved_at) OVER newer AS previous_at,
           max(version) FILTER (WHERE source IN ('full', 'core', 'partial')) OVER newer AS measured
    FROM statkeeper._history
    WINDOW newer AS (PARTITION BY relid ORDER BY version DESC)
), thinned AS (
    SELECT *, row_number() OVER precedence AS rank, sum(pg_column_size(document)) OVER precedence AS bytes
    FROM ranked,
         LATERAL (SELECT max(until_age) FROM (VALUES (interval '5 min', interval '2 h'), ('1 h', '1 day'),
                                                     ('1 day', '32 days'), ('7 days', '1000 years')) periods (length, until_age)
                  WHERE date_bin(length, previous_at, '2001-01-01 00:00+00')
                        IS DISTINCT FROM date_bin(length, replaced_at, '2001-01-01 00:00+00')) bound (until_age)
    WHERE place = 1 OR version = measured
       OR (place <= 100 OR now() - saved_at < until_age)
          AND replaced_at >= now() - coalesce(current_setting('statkeeper.history_retention', true), '31d')::interval
    WINDOW precedence AS (PARTITION BY relid ORDER BY place > 2, until_age DESC NULLS LAST, version DESC)
)
SELECT relid, version, saved_at, source, stamp, analyzed_at, n_rows, document
FROM thinned
WHERE EXISTS (SELECT FROM pg_class WHERE oid = relid) AND (place <= 2 OR version = measured OR rank <= 300 AND bytes <= 32 << 20);

ALTER TABLE statkeeper._deleted ADD shown boolean NOT NULL DEFAULT false;

CREATE OR REPLACE VIEW statkeeper._hidden AS
SELECT relid, inserted
FROM statkeeper._deleted
WHERE NOT shown AND (statkeeper._analyzed_at(relid) IS NULL OR statkeeper._analyzed_at(relid) = analyzed_at);

CREATE OR REPLACE FUNCTION statkeeper._stamp(relid oid) RETURNS bigint
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    RETURN (SELECT hashtextextended(concat(
                string_agg(concat(s.xmin, s.ctid), '' ORDER BY s.ctid),
                (SELECT string_agg(concat(d.xmin, d.ctid), '' ORDER BY d.ctid)
                 FROM pg_statistic_ext e JOIN pg_statistic_ext_data d ON stxoid = e.oid WHERE stxrelid = relid)), 0)
            FROM pg_statistic s
            WHERE starelid = ANY (relid || ARRAY(SELECT indexrelid FROM pg_index WHERE indrelid = relid)));
END $$;

CREATE OR REPLACE FUNCTION statkeeper._lock_stamp(relid oid) RETURNS bigint
LANGUAGE sql STABLE
RETURN hashtextextended(concat(
    statkeeper._stamp(relid), statkeeper._children(relid), statkeeper._threshold(relid),
    ARRAY(SELECT indexrelid FROM pg_index WHERE indrelid = relid AND indisvalid ORDER BY 1),
    (SELECT array_agg(oid ORDER BY oid) FROM pg_statistic_ext WHERE stxrelid = relid)), 0);

COMMENT ON FUNCTION statkeeper._column_id IS 'Internal: a column''s number and type, which it keeps through a rename.';

CREATE FUNCTION statkeeper._keeps_values(was oid, is_now oid) RETURNS boolean
LANGUAGE sql STABLE
RETURN (SELECT a = b OR a IN ('text'::regtype, 'varchar'::regtype) AND b IN ('text'::regtype, 'varchar'::regtype)
               OR array_position(whole, a) < array_position(whole, b)
        FROM (SELECT coalesce(nullif(typbasetype, 0), oid) FROM pg_type WHERE oid = was) earlier (a),
             (SELECT coalesce(nullif(typbasetype, 0), oid) FROM pg_type WHERE oid = is_now) later (b),
             (SELECT ARRAY['int2'::regtype, 'int4'::regtype, 'int8'::regtype, 'numeric'::regtype]::oid[]) types (whole));
COMMENT ON FUNCTION statkeeper._keeps_values IS 'Internal: whether each value of one type reads the same in another.';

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

CREATE OR REPLACE FUNCTION statkeeper._layout(table_id oid) RETURNS jsonb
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

CREATE OR REPLACE FUNCTION statkeeper._renamed(relid oid, document jsonb) RETURNS jsonb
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

CREATE TYPE statkeeper._named_only AS ENUM ();
COMMENT ON TYPE statkeeper._named_only IS 'Internal: the default of a parameter after which arguments must be named.';

CREATE FUNCTION statkeeper.diff_stats(rel regclass, named_only anyenum DEFAULT NULL::statkeeper._named_only,
                                      from_time timestamptz DEFAULT NULL, to_time timestamptz DEFAULT NULL)
RETURNS TABLE (column_name text, inherited boolean, statistic text, old_value text, new_value text, change float8)
LANGUAGE c AS 'MODULE_PATHNAME', 'statkeeper_diff_as_of';
COMMENT ON FUNCTION statkeeper.diff_stats(regclass, anyenum, timestamptz, timestamptz) IS
    'The same for the last versions saved by those times, which must be named: diff_stats(rel, from_time => ...). Leave named_only out.';

CREATE FUNCTION statkeeper.export_stats(rel regclass, version bigint) RETURNS jsonb
LANGUAGE c AS 'MODULE_PATHNAME', 'statkeeper_export_version';
COMMENT ON FUNCTION statkeeper.export_stats(regclass, bigint) IS
    'The same for a version from stats_history, with the partitions'' versions of that time. For the table''s owner.';

CREATE FUNCTION statkeeper.export_stats(rel regclass, as_of timestamptz) RETURNS jsonb
LANGUAGE c AS 'MODULE_PATHNAME', 'statkeeper_export_as_of';
COMMENT ON FUNCTION statkeeper.export_stats(regclass, timestamptz) IS 'The same for the last version saved by that time.';

CREATE FUNCTION statkeeper.export_stats(rel regclass, as_of text) RETURNS jsonb
LANGUAGE sql RETURN CASE WHEN as_of ~ '^ *[0-9]+ *$' THEN statkeeper.export_stats(rel, as_of::bigint)
                         ELSE statkeeper.export_stats(rel, as_of::timestamptz) END;
COMMENT ON FUNCTION statkeeper.export_stats(regclass, text) IS 'The same for a time or a version in quotes, with no cast.';

DROP FUNCTION statkeeper._dependent_prefixes(oid);
CREATE FUNCTION statkeeper._dependent_prefixes(table_id oid, targets oid[])
RETURNS TABLE (index_name name, keys text, found bigint, expected bigint, target oid, statement text)
LANGUAGE sql STABLE
BEGIN ATOMIC
    WITH prefix AS (
        SELECT i.indexrelid, k, i.indkey[k - 1] AS attnum, s.stat_value AS found, t.reltuples::float8 AS n_rows,
               lag(s.stat_value) OVER shorter AS found_before,
               array_agg(i.indkey[k - 1]) OVER shorter AS attnums,
               array_agg(coalesce(quote_ident(a.attname), '(' || pg_get_indexdef(i.indexrelid, k, true) || ')'))
                   OVER shorter AS keys,
               CASE WHEN c.stadistinct < 0 THEN -c.stadistinct::float8 * t.reltuples ELSE c.stadistinct END AS alone
        FROM pg_index i
        JOIN pg_class t ON t.oid = i.indrelid
        CROSS JOIN generate_series(1, least(i.indnkeyatts, 8)) k
        JOIN statkeeper._index_counts(table_id) s ON (s.indexid, s.stat_name) = (i.indexrelid, 'n_diff_pfx0' || k)
        LEFT JOIN pg_attribute a ON a.attrelid = t.oid AND a.attnum = i.indkey[k - 1]
        LEFT JOIN pg_statistic c
            ON c.starelid = coalesce(a.attrelid, i.indexrelid) AND c.staattnum = coalesce(a.attnum, k)
           AND c.stainherit = (t.relkind = 'p')
        WHERE i.indrelid = table_id AND i.indpred IS NULL AND t.reltuples > 0
        WINDOW shorter AS (PARTITION BY i.indexrelid ORDER BY k)
    ), dependent AS (
        SELECT DISTINCT ON (indexrelid) prefix.*, by_chance,
               ARRAY(SELECT key FROM unnest(keys) WITH ORDINALITY listed (key, n) GROUP BY key ORDER BY min(n)) AS once
        FROM prefix, greatest(found_before * alone, 1) possible,
             round(possible * (1 - exp(-least(n_rows / possible, 50)))) by_chance
        WHERE found > 0 AND by_chance >= 2 * found AND cardinality(keys) = k
        ORDER BY indexrelid, k DESC
    )
    SELECT c.relname, array_to_string(once, ', '), found, by_chance::bigint, t.oid,
           format('CREATE STATISTICS %1$s.%2$I ON %3$s FROM %1$s.%4$I;', t.relnamespace::regnamespace,
                  CASE WHEN t.oid <> table_id OR EXISTS (SELECT FROM pg_statistic_ext WHERE stxname = usual_name)
                       THEN concat_ws('_', 'stats', nullif(t.oid, table_id), indexrelid, k) ELSE usual_name::text END,
                  array_to_string(once, ', '), t.relname)
    FROM dependent d
    JOIN pg_class c ON c.oid = indexrelid
    JOIN pg_class t ON t.oid = ANY (targets) AND (t.oid = table_id OR t.relkind <> 'p'),
         LATERAL (SELECT (c.relname || '_stats')::name) named (usual_name)
    WHERE cardinality(once) > 1
      AND NOT EXISTS (SELECT FROM pg_statistic_ext e
                      WHERE stxrelid = t.oid AND (0 <> ALL (attnums) OR stxexprs IS NOT NULL)
                        AND stxkeys::smallint[] @> ARRAY(
                            SELECT own.attnum FROM pg_attribute own JOIN pg_attribute parent USING (attname)
                            WHERE own.attrelid = t.oid AND parent.attrelid = table_id AND parent.attnum = ANY (attnums)))
    ORDER BY c.relname;
END;
COMMENT ON FUNCTION statkeeper._dependent_prefixes IS
    'Internal: key prefixes whose columns depend on each other, for each of the targets on which no extended statistics cover them.';
