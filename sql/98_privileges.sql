
-- All of the extension's privileges. Both scripts end with this file, and no other has a GRANT or a REVOKE.
--
-- Everyone may use:
-- - the schema and its types;
-- - views and functions whose names have no leading underscore, except the import functions;
-- - internal views that are security barriers, each of which must hide what the caller may not see;
-- - internal functions that a view or another open function depends on, which must do the same. The server knows no
--   dependencies of PL/pgSQL, so what only such code or pg_dump calls is listed here;
-- - the functions that say what the caller sees and reads.
-- Everything else is for the owner alone, whatever default privileges say.
CREATE OR REPLACE FUNCTION statkeeper._shipped_privileges()
RETURNS TABLE (class oid, object oid, target text, is_internal boolean, owner oid, kind "char", acl aclitem[],
               shipped aclitem[])
LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp SET jit = off
BEGIN ATOMIC
    WITH RECURSIVE member AS (
        SELECT classid, objid FROM pg_depend d JOIN pg_extension e ON e.oid = refobjid
        WHERE refclassid = e.tableoid AND deptype = 'e' AND extname = 'pg_statkeeper'
    ), open (classid, objid) AS (
        SELECT classid, objid FROM member JOIN pg_proc p ON (p.tableoid, p.oid) = (classid, objid)
        WHERE proname !~ '^(_|import)' OR proname ~ '^_(sees|reads)' OR proname IN ('_dump', '_renamed')
        UNION
        SELECT r.tableoid, r.oid FROM member JOIN pg_class c ON (c.tableoid, c.oid) = (classid, objid)
        JOIN pg_rewrite r ON ev_class = c.oid AND relkind = 'v'
        UNION
        SELECT refclassid, refobjid FROM open JOIN pg_depend USING (classid, objid) WHERE refclassid = 'pg_proc'::regclass
    ), object (class, object, target, name, owner, kind, acl, for_public) AS (
        SELECT tableoid, oid, 'SCHEMA statkeeper', '_', nspowner, 'n'::"char", nspacl, 'USAGE'
        FROM pg_namespace WHERE nspname = 'statkeeper'
        UNION ALL
        SELECT classid, objid, 'TABLE ' || oid::regclass, relname, relowner,
               CASE relkind WHEN 'S' THEN 's' ELSE 'r' END::"char", relacl,
               CASE WHEN relname = '_dumped' OR relkind = 'v' AND (relname !~ '^_' OR 'security_barrier=true' = ANY (reloptions))
                    THEN 'SELECT' END
        FROM member JOIN pg_class c ON (c.tableoid, c.oid) = (classid, objid) WHERE relkind <> 'c'
        UNION ALL
        SELECT classid, objid, 'ROUTINE ' || oid::regprocedure, proname, proowner, 'f', proacl,
               CASE WHEN (classid, objid) IN (TABLE open) THEN 'EXECUTE' END
        FROM member JOIN pg_proc p ON (p.tableoid, p.oid) = (classid, objid)
        UNION ALL
        SELECT classid, objid, 'TYPE ' || t.oid::regtype, typname, typowner, 'T', typacl, 'USAGE'
        FROM member JOIN pg_type t ON (t.tableoid, t.oid) = (classid, objid) LEFT JOIN pg_class c ON c.oid = typrelid
        WHERE typelem = 0 AND coalesce(relkind, 'c') = 'c'
    )
    SELECT class, object, target, name ~ '^_', owner, kind, coalesce(acl, acldefault(kind, owner)),
           ARRAY(SELECT makeaclitem(grantee, owner, privilege, false)
                 FROM (VALUES (0::oid, for_public),
                              (to_regrole('pg_database_owner'), CASE name WHEN '_dumped' THEN 'INSERT' END)) g (grantee, privilege)
                 WHERE privilege IS NOT NULL)
    FROM object;
END;
COMMENT ON FUNCTION statkeeper._shipped_privileges IS
    'Internal: each of our objects, with its privileges and with those that it is meant to give to others than its owner.';

CREATE OR REPLACE FUNCTION statkeeper._grants(acl aclitem[], owner oid)
RETURNS TABLE (grantee text, privilege text) LANGUAGE sql STABLE
BEGIN ATOMIC
    SELECT CASE grantee WHEN 0 THEN 'PUBLIC' ELSE grantee::regrole::text END, privilege_type
    FROM aclexplode(nullif(acl, '{}')) WHERE grantor = owner AND grantee <> owner;
END;
COMMENT ON FUNCTION statkeeper._grants IS 'Internal: what an object''s owner has granted to others.';

-- The library calls this after a GRANT, since the dump of an earlier version may carry any.
CREATE OR REPLACE FUNCTION statkeeper._close_internals() RETURNS SETOF text
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp SET jit = off AS $$
DECLARE
    excess record;
BEGIN
    FOR excess IN
        SELECT target, grantee, string_agg(DISTINCT privilege, ', ') AS privileges
        FROM statkeeper._shipped_privileges() o,
             LATERAL (SELECT acl UNION ALL SELECT attacl FROM pg_attribute WHERE attrelid = object AND kind = 'r') a (list),
             statkeeper._grants(list, owner)
        WHERE is_internal AND privilege NOT IN (SELECT privilege FROM statkeeper._grants(shipped, owner))
        GROUP BY 1, 2
    LOOP
        EXECUTE format('REVOKE %s ON %s FROM %s CASCADE', excess.privileges, excess.target, excess.grantee);
        RETURN NEXT excess.grantee;
    END LOOP;
END $$;
COMMENT ON FUNCTION statkeeper._close_internals IS
    'Internal: revokes the privileges on internal objects that nobody is meant to have, and returns who had them.';

-- What an object began with came from default privileges or from an earlier script, and gives way to what is shipped.
-- Whatever was granted or revoked since then is the DBA's choice, and stays.
DO $$
DECLARE
    o record;
    g record;
    losers text[] := '{}';
BEGIN
    FOR o IN
        SELECT s.*, coalesce(initprivs, coalesce(everywhere.defaclacl, acldefault(kind, owner)) || here.defaclacl) AS initial
        FROM statkeeper._shipped_privileges() s
        CROSS JOIN translate(kind::text, 's', 'S') type
        LEFT JOIN pg_init_privs ON (classoid, objoid, objsubid) = (class, object, 0)
        LEFT JOIN pg_default_acl everywhere
            ON (everywhere.defaclrole, everywhere.defaclobjtype::text, everywhere.defaclnamespace) = (owner, type, 0)
        LEFT JOIN pg_default_acl here
            ON (here.defaclrole, here.defaclobjtype::text, here.defaclnamespace) = (owner, type, 'statkeeper'::regnamespace)
    LOOP
        FOR g IN
            SELECT * FROM statkeeper._grants(o.acl, o.owner) INTERSECT SELECT * FROM statkeeper._grants(o.initial, o.owner)
            EXCEPT SELECT * FROM statkeeper._grants(o.shipped, o.owner)
        LOOP
            EXECUTE format('REVOKE %s ON %s FROM %s CASCADE', g.privilege, o.target, g.grantee);
            losers := losers || g.grantee;
        END LOOP;
        FOR g IN
            SELECT * FROM statkeeper._grants(o.shipped, o.owner)
            EXCEPT (SELECT * FROM statkeeper._grants(o.initial, o.owner) EXCEPT SELECT * FROM statkeeper._grants(o.acl, o.owner))
            ORDER BY privilege DESC
        LOOP
            EXECUTE format('GRANT %s ON %s TO %s', g.privilege, o.target, g.grantee);
        END LOOP;
    END LOOP;
    losers := array_remove(losers || ARRAY(SELECT statkeeper._close_internals()), 'PUBLIC');
    -- In a new installation, whose tables are as old as this file's functions, nobody has relied on them.
    IF losers <> '{}' AND (SELECT t.xmin <> p.xmin FROM pg_type t, pg_proc p
                           WHERE t.oid = 'statkeeper._locks'::regtype AND p.oid = 'statkeeper._grants'::regproc) THEN
        RAISE WARNING 'revoked privileges on objects of pg_statkeeper from %',
                      (SELECT string_agg(DISTINCT loser, ', ') FROM unnest(losers) loser)
            USING DETAIL = 'They came from default privileges, or were on internal objects.',
                  HINT = 'If one of these roles is meant to edit or import statistics, grant that again.';
    END IF;

    -- The server takes all privileges of an object that a script has touched for the extension's own, and pg_dump would
    -- then leave out the DBA's. No command records some without the others.
    FOR o IN
        SELECT s.*, ARRAY(SELECT item FROM unnest(acldefault(kind, owner)) item, aclexplode(ARRAY[item])
                          WHERE grantee = owner GROUP BY item) || shipped AS recorded
        FROM statkeeper._shipped_privileges() s
        WHERE EXISTS (SELECT FROM pg_init_privs, aclexplode(initprivs)
                      WHERE (classoid, objoid) = (class, object) AND grantee <> owner
                        AND (objsubid > 0 OR NOT makeaclitem(grantee, grantor, privilege_type, is_grantable) = ANY (shipped)))
           OR EXISTS (SELECT FROM pg_init_privs
                      WHERE (classoid, objoid, objsubid) = (class, object, 0) AND NOT shipped <@ initprivs)
    LOOP
        UPDATE pg_init_privs SET initprivs = o.recorded WHERE (classoid, objoid, objsubid) = (o.class, o.object, 0);
        DELETE FROM pg_init_privs WHERE (classoid, objoid) = (o.class, o.object) AND objsubid > 0;
        DELETE FROM pg_shdepend
        WHERE (classid, objid, deptype) = (o.class, o.object, 'i') AND refobjid <> o.owner
          AND dbid = (SELECT oid FROM pg_database WHERE datname = current_database());
    END LOOP;
END $$;
