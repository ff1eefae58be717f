\echo Use "CREATE EXTENSION pg_statkeeper" or "ALTER EXTENSION pg_statkeeper UPDATE" to load this file. \quit

-- Every script begins with this file. It runs as a superuser, and so does the worker, so nobody else may have left
-- anything where it could be called: an overload in the schema, or a trigger on a table.
SET LOCAL search_path = pg_catalog, pg_temp;

DO $$
DECLARE
    ours CONSTANT oid := 'statkeeper'::regnamespace;
    stray record;
BEGIN
    IF NOT (SELECT rolsuper FROM pg_namespace n JOIN pg_roles r ON r.oid = nspowner WHERE n.oid = ours) THEN
        RAISE EXCEPTION 'schema "statkeeper" must be owned by a superuser'
            USING ERRCODE = 'object_not_in_prerequisite_state', HINT = 'Drop or rename the schema, and try again.';
    END IF;

    SELECT string_agg(pg_describe_object(class, o.oid, 0), ', ' ORDER BY o.oid) AS objects INTO stray
    FROM (SELECT tableoid, oid, proowner FROM pg_proc WHERE pronamespace = ours
          UNION ALL SELECT tableoid, oid, oprowner FROM pg_operator WHERE oprnamespace = ours
          UNION ALL SELECT tableoid, oid, relowner FROM pg_class WHERE relnamespace = ours
          UNION ALL SELECT tableoid, oid, typowner FROM pg_type WHERE typnamespace = ours AND typrelid = 0 AND typelem = 0
         ) o (class, oid, owner)
    JOIN pg_roles r ON r.oid = owner AND NOT rolsuper
    WHERE NOT EXISTS (SELECT FROM pg_depend WHERE (classid, objid, deptype) = (class, o.oid, 'e'));
    IF stray.objects IS NOT NULL THEN
        RAISE EXCEPTION 'schema "statkeeper" holds objects that no superuser owns'
            USING ERRCODE = 'object_not_in_prerequisite_state', DETAIL = format('They are: %s.', stray.objects),
                  HINT = 'Move them to another schema or drop them, and try again.';
    END IF;

    FOR stray IN
        WITH member AS (SELECT classid, objid FROM pg_depend d JOIN pg_extension e ON e.oid = refobjid
                        WHERE refclassid = e.tableoid AND deptype = 'e' AND extname = 'pg_statkeeper')
        SELECT pg_describe_object(tableoid, oid, 0) AS name, pg_get_triggerdef(oid) AS definition,
               format('DROP TRIGGER %I ON %s', tgname, tgrelid::regclass) AS removal
        FROM pg_trigger
        WHERE ('pg_class'::regclass, tgrelid) IN (TABLE member) AND NOT tgisinternal
          AND (('pg_proc'::regclass, tgfoid) NOT IN (TABLE member) OR tgqual IS NOT NULL)
        UNION ALL
        SELECT pg_describe_object(tableoid, oid, 0), pg_get_constraintdef(oid),
               format('ALTER TABLE %s DROP CONSTRAINT %I', conrelid::regclass, conname)
        FROM pg_constraint
        WHERE ('pg_class'::regclass, confrelid) IN (TABLE member) AND conparentid = 0
          AND ('pg_class'::regclass, conrelid) NOT IN (TABLE member)
    LOOP
        EXECUTE stray.removal;
        RAISE WARNING 'dropped %, which is no part of pg_statkeeper', stray.name
            USING DETAIL = format('It was: %s.', stray.definition);
    END LOOP;
END $$;
