-- A publication FOR ALL TABLES carries the extension's logged tables too, whose rows name OIDs of one database only.

CREATE FUNCTION statkeeper._discard_replicated() RETURNS trigger
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    -- An ordinary connection can be in the replica role too, and its writes count.
    IF EXISTS (SELECT FROM pg_stat_get_subscription(NULL) WHERE pid = pg_backend_pid()) THEN
        RETURN NULL;
    END IF;
    RETURN CASE TG_OP WHEN 'DELETE' THEN OLD ELSE NEW END;
END $$;
COMMENT ON FUNCTION statkeeper._discard_replicated IS 'Internal: drops the rows that a subscription brings to our tables.';

CREATE FUNCTION statkeeper._warn_of_publication(publication name) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    IF EXISTS (SELECT FROM pg_publication WHERE pubname = publication AND puballtables) THEN
        RAISE WARNING 'publication "%" includes the tables of extension "pg_statkeeper"', publication USING
            DETAIL = 'Storing options, locks or edits stops a subscriber that lacks these tables. One that has them discards their rows.',
            HINT = 'Create the same version of the extension on each subscriber, or publish FOR TABLES IN SCHEMA.';
    END IF;
END $$;
COMMENT ON FUNCTION statkeeper._warn_of_publication IS 'Internal: warns if a publication carries our tables.';

-- An upgrade script that adds a table calls this again.
CREATE FUNCTION statkeeper._guard_tables() RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    rel regclass;
BEGIN
    FOR rel IN SELECT oid FROM pg_class
               WHERE relnamespace = 'statkeeper'::regnamespace AND relkind = 'r' AND relpersistence = 'p'
    LOOP
        EXECUTE format('CREATE OR REPLACE TRIGGER discard_replicated BEFORE INSERT OR UPDATE OR DELETE ON %s '
                       'FOR EACH ROW EXECUTE FUNCTION statkeeper._discard_replicated()', rel);
        EXECUTE format('ALTER TABLE %s ENABLE REPLICA TRIGGER discard_replicated', rel);
    END LOOP;
END $$;
COMMENT ON FUNCTION statkeeper._guard_tables IS 'Internal: makes each of our tables discard replicated rows.';

SELECT statkeeper._guard_tables();
SELECT statkeeper._warn_of_publication(pubname) FROM pg_publication;
