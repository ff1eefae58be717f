
-- Who is shown what. A role learns from us nothing that it could not learn from a stock server.
--
-- This file alone decides that, for the current user. Views call these functions, and so does the library, through
-- pg/visibility.rs. They are SQL because a dump must work without the library. Both scripts include the file.

-- The server shows every table's size and activity to anyone. Only an owner always has the grant option.
CREATE OR REPLACE FUNCTION statkeeper._sees(relid oid) RETURNS boolean LANGUAGE sql STABLE PARALLEL SAFE
RETURN CASE has_any_column_privilege(relid, 'SELECT, INSERT, UPDATE')
       WHEN true THEN true
       WHEN false THEN pg_has_role('pg_monitor', 'USAGE') OR pg_has_role('pg_database_owner', 'USAGE')
           OR has_table_privilege(relid, CASE WHEN current_setting('server_version_num')::int >= 170000
                                              THEN 'SELECT WITH GRANT OPTION, DELETE, MAINTAIN'
                                              ELSE 'SELECT WITH GRANT OPTION, DELETE' END)
       ELSE false END;
COMMENT ON FUNCTION statkeeper._sees(oid) IS 'Internal: whether the caller sees a table''s size and activity.';

CREATE OR REPLACE FUNCTION statkeeper._reads(relid oid, attnum smallint DEFAULT NULL) RETURNS boolean
LANGUAGE sql STABLE PARALLEL SAFE
RETURN coalesce(CASE WHEN attnum IS NULL THEN has_table_privilege(relid, 'SELECT')
                     ELSE has_column_privilege(relid, attnum, 'SELECT') END
                AND NOT row_security_active(relid), false);
COMMENT ON FUNCTION statkeeper._reads IS
    'Internal: whether the caller may see the values of a column, or of all columns, by the rule of pg_stats.';

CREATE OR REPLACE FUNCTION statkeeper._owns(relid oid) RETURNS boolean LANGUAGE sql STABLE PARALLEL SAFE
RETURN EXISTS (SELECT FROM pg_class WHERE oid = relid AND pg_has_role(relowner, 'USAGE'));
COMMENT ON FUNCTION statkeeper._owns IS 'Internal: whether the caller has the rights of a table''s owner.';

-- Extended statistics may hold the results of functions that only the table's owner can call.
CREATE OR REPLACE FUNCTION statkeeper._reads_extended(relid oid) RETURNS boolean LANGUAGE sql STABLE PARALLEL SAFE
RETURN statkeeper._reads(relid)
       AND (statkeeper._owns(relid) OR has_table_privilege('pg_catalog.pg_statistic_ext_data', 'SELECT'));
COMMENT ON FUNCTION statkeeper._reads_extended IS
    'Internal: whether the caller may see a table''s extended statistics, by the rule of pg_stats_ext or in the catalog.';

-- A count or a verdict tells whether a value exists. An owner could lift row security and look.
CREATE OR REPLACE FUNCTION statkeeper._sees_findings(relid oid, attnum smallint DEFAULT NULL) RETURNS boolean
LANGUAGE sql STABLE PARALLEL SAFE
RETURN statkeeper._reads(relid, attnum) OR statkeeper._owns(relid);
COMMENT ON FUNCTION statkeeper._sees_findings IS
    'Internal: whether the caller may see the counts and verdicts that come from reading a column, or all columns.';

-- Alerts need this one word for each table. It tells nothing of a value to a role that cannot search for one.
CREATE OR REPLACE FUNCTION statkeeper._sees_repairs(relid oid) RETURNS boolean LANGUAGE sql STABLE PARALLEL SAFE
RETURN statkeeper._sees_findings(relid)
       OR pg_has_role('pg_monitor', 'USAGE') AND NOT (row_security_active(relid) AND has_any_column_privilege(relid, 'SELECT'));
COMMENT ON FUNCTION statkeeper._sees_repairs IS
    'Internal: whether the outcomes of misestimates count in what the caller is told of a table''s trust.';

-- On a stock server, values that were deleted and analyzed away are gone for a role that gets its grant later.
CREATE OR REPLACE FUNCTION statkeeper._reads_past(relid oid, attnum smallint DEFAULT NULL) RETURNS boolean
LANGUAGE sql STABLE PARALLEL SAFE
RETURN statkeeper._reads(relid, attnum) AND (statkeeper._owns(relid) OR pg_has_role('pg_database_owner', 'USAGE'));
COMMENT ON FUNCTION statkeeper._reads_past IS
    'Internal: whether the caller may see the values that a column, or all columns, had earlier.';

-- The rule of pg_stat_activity.
CREATE OR REPLACE FUNCTION statkeeper._reads_searches(role oid) RETURNS boolean LANGUAGE sql STABLE PARALLEL SAFE
RETURN pg_has_role('pg_read_all_stats', 'USAGE') OR coalesce(pg_has_role(role, 'USAGE'), false);
COMMENT ON FUNCTION statkeeper._reads_searches IS
    'Internal: whether the caller may see a role''s queries, or with NULL anyone''s.';

-- `private` says that the text may quote what a query searched for.
CREATE OR REPLACE FUNCTION statkeeper._reads_condition(relid oid, attnum smallint, private boolean, searcher oid)
RETURNS boolean LANGUAGE sql STABLE PARALLEL SAFE
RETURN statkeeper._reads(relid, attnum) AND (NOT private OR statkeeper._reads_searches(searcher));
COMMENT ON FUNCTION statkeeper._reads_condition IS 'Internal: whether the caller may see a condition on a column.';

-- An error may quote any value that the table had then.
CREATE OR REPLACE FUNCTION statkeeper._reads_error(relid oid, private boolean) RETURNS boolean
LANGUAGE sql STABLE PARALLEL SAFE
RETURN statkeeper._reads(relid) AND statkeeper._reads_searches(NULL) OR NOT private AND statkeeper._reads_past(relid);
COMMENT ON FUNCTION statkeeper._reads_error IS 'Internal: whether the caller may see the error of a job on a table.';

CREATE OR REPLACE FUNCTION statkeeper._sees_index_figure(relid oid, stat_name text) RETURNS boolean
LANGUAGE sql STABLE PARALLEL SAFE
RETURN stat_name IN ('size', 'n_leaf_pages') OR statkeeper._sees_findings(relid);
COMMENT ON FUNCTION statkeeper._sees_index_figure IS
    'Internal: whether a caller who sees a table may see a figure of one of its indexes.';
