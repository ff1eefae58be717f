
-- The worker acts on our tables' rows as a superuser, and pg_write_all_data may write any table. Row security would not
-- keep it from writing through a view, and would stop a subscription whose owner is no superuser.
CREATE OR REPLACE FUNCTION statkeeper._check_writer() RETURNS trigger
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    -- Only an owner has the grant option.
    IF has_table_privilege(TG_RELID, 'INSERT WITH GRANT OPTION') THEN
        RETURN NULL;
    END IF;
    -- A subscription copies the logged tables, which discard its rows.
    IF NOT EXISTS (SELECT FROM pg_stat_get_subscription(NULL) s, pg_class c
                   WHERE s.pid = pg_backend_pid() AND c.oid = TG_RELID AND c.relpersistence = 'p') THEN
        RAISE EXCEPTION 'permission denied for table %', TG_TABLE_NAME USING ERRCODE = 'insufficient_privilege',
            DETAIL = 'Only pg_statkeeper itself writes its internal tables.',
            HINT = 'Use the extension''s functions and views.';
    END IF;
    RETURN NULL;
END $$;
COMMENT ON FUNCTION statkeeper._check_writer IS 'Internal: refuses a write to one of our tables by anyone but its owner.';

-- Both scripts include this file. The trigger of _dumped checks the caller's rights for each row.
DO $$
DECLARE
    rel regclass;
BEGIN
    FOR rel IN SELECT c.oid FROM pg_class c JOIN pg_depend ON (classid, objid, deptype) = (c.tableoid, c.oid, 'e')
               WHERE relnamespace = 'statkeeper'::regnamespace AND relkind = 'r' AND relname <> '_dumped'
    LOOP
        EXECUTE format('CREATE OR REPLACE TRIGGER check_writer BEFORE INSERT OR UPDATE OR DELETE ON %s '
                       'EXECUTE FUNCTION statkeeper._check_writer()', rel);
        EXECUTE format('ALTER TABLE %s ENABLE ALWAYS TRIGGER check_writer', rel);
    END LOOP;
END $$;
