-- What pg_dump keeps: options, column usage, locks and pins.
--
-- Our tables name things by OID and number, which a restore changes, and only a superuser may read them. So pg_dump is
-- pointed at a table that is always empty, with a condition that adds one row for each table, by name. On the way back
-- a trigger takes each row apart.

CREATE TABLE statkeeper._dumped (
    schema_name text,
    table_name text,
    content jsonb NOT NULL,
    PRIMARY KEY (schema_name, table_name),
    -- Everyone can read this table, so a row that got past a disabled trigger must not stay.
    CONSTRAINT restore_needs_triggers_enabled CHECK (false)
);

CREATE VIEW statkeeper._usage_to_dump WITH (security_barrier) AS
SELECT relid, jsonb_agg(jsonb_build_object('column_name', attname, 'uses', uses, 'child_uses', child_uses,
                                           'last_used_at', extract(epoch FROM last_used_at)) ORDER BY a.attnum) AS usage
FROM statkeeper._usage u JOIN pg_attribute a ON (a.attrelid, a.attnum) = (u.relid, u.attnum)
WHERE NOT attisdropped AND statkeeper._sees(relid)
GROUP BY relid;

-- The real size and the indexes' definitions take the table's lock. Waiting for it behind DDL that waits for a parallel
-- dump is a deadlock that the server cannot see, so the last known size and the stored definitions then have to do.
CREATE FUNCTION statkeeper._lock_to_dump(relid oid, known_pages bigint, document jsonb) RETURNS jsonb
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp SET lock_timeout = '1ms' AS $$
BEGIN
    RETURN jsonb_build_object('real_pages', pg_relation_size(relid) / current_setting('block_size')::int,
                              'document', statkeeper._renamed(relid, document));
EXCEPTION WHEN lock_not_available THEN
    SET LOCAL lock_timeout = 0;
    RETURN jsonb_build_object('real_pages', known_pages, 'document', jsonb_set(
        document, '{columns}', statkeeper._renamed(relid, jsonb_build_object('columns', document -> 'columns')) -> 'columns'));
END $$;
COMMENT ON FUNCTION statkeeper._lock_to_dump IS
    'Internal: a locked table''s real size, and its document under today''s names. It never waits for the table.';

CREATE VIEW statkeeper._to_dump WITH (security_barrier) AS
SELECT nspname::text AS schema_name, relname::text AS table_name, jsonb_build_object(
    'format_version', 1,
    'options', (SELECT to_jsonb(o) - 'relid' || jsonb_build_object('column_list', (
                    SELECT coalesce(jsonb_agg(attname ORDER BY array_position(column_list, attnum)), '[]')
                    FROM pg_attribute WHERE attrelid = c.oid AND attnum = ANY (column_list) AND NOT attisdropped
                    HAVING column_list IS NOT NULL))
                FROM statkeeper._options o WHERE relid = c.oid),
    'usage', coalesce(u.usage, '[]'),
    'lock', (SELECT jsonb_build_object('own', own, 'threshold', threshold) || statkeeper._lock_to_dump(
                 c.oid, greatest(c.relpages, coalesce(sizes #>> '{table,real_pages}', sizes #>> '{table,pages}')::bigint),
                 CASE WHEN statkeeper._reads_extended(c.oid) THEN document
                      WHEN statkeeper._reads(c.oid) THEN document - 'extended' END)
             FROM statkeeper._locks WHERE relid = c.oid)) AS content
FROM pg_class c JOIN pg_namespace n ON n.oid = relnamespace
LEFT JOIN statkeeper._on_primary(NULL::statkeeper._usage_to_dump) u ON u.relid = c.oid
WHERE (u.relid IS NOT NULL OR c.oid IN (SELECT relid FROM statkeeper._options UNION SELECT relid FROM statkeeper._locks))
  AND statkeeper._looks_after(c.oid, c.relkind, c.relpersistence, c.relnamespace)
  AND statkeeper._sees(c.oid);

CALL statkeeper._describe('statkeeper._to_dump', 'Internal: what pg_dump keeps of each table that the caller sees.',
    'schema_name', 'The table''s schema.',
    'table_name', 'The table.',
    'content', 'Its options, column usage and lock. The locked statistics only if the caller may read the table.');

-- It needs no library, so that a dump works on a server that has stopped preloading it.
CREATE FUNCTION statkeeper._dump() RETURNS SETOF statkeeper._dumped
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    -- pg_dump turns off all views but the system's. Older servers lack the setting.
    restricted text := current_setting('restrict_nonsystem_relation_kind', true);
BEGIN
    PERFORM set_config('restrict_nonsystem_relation_kind', '', true) WHERE restricted <> '';
    RETURN QUERY SELECT * FROM statkeeper._to_dump ORDER BY 1, 2;
    RETURN QUERY SELECT 'statkeeper', id::text, content FROM statkeeper._pins_to_dump ORDER BY id;
    PERFORM set_config('restrict_nonsystem_relation_kind', restricted, true) WHERE restricted <> '';
END $$;
COMMENT ON FUNCTION statkeeper._dump IS 'Internal: the rows that pg_dump writes for the extension.';

SELECT pg_extension_config_dump('statkeeper._dumped', 'WHERE false UNION ALL SELECT * FROM statkeeper._dump()');

CREATE FUNCTION statkeeper._restore() RETURNS trigger LANGUAGE c AS 'MODULE_PATHNAME', 'statkeeper_restore_dumped';
COMMENT ON FUNCTION statkeeper._restore IS 'Internal: takes in one row of a dump.';

CREATE TRIGGER restore BEFORE INSERT ON statkeeper._dumped FOR EACH ROW EXECUTE FUNCTION statkeeper._restore();
ALTER TABLE statkeeper._dumped ENABLE ALWAYS TRIGGER restore;
