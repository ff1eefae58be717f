-- Locking, restoring, comparing and moving statistics.

CREATE FUNCTION statkeeper.lock_stats(rel regclass) RETURNS void
LANGUAGE c AS 'MODULE_PATHNAME', 'statkeeper_lock_stats';
COMMENT ON FUNCTION statkeeper.lock_stats IS
    'Holds what the planner believes about a table and its partitions, through jobs, autovacuum, ANALYZE and VACUUM.';

CREATE FUNCTION statkeeper.unlock_stats(rel regclass) RETURNS void
LANGUAGE c AS 'MODULE_PATHNAME', 'statkeeper_unlock_stats';
COMMENT ON FUNCTION statkeeper.unlock_stats IS
    'Lets a table and its partitions be analyzed again. Column statistics stay as they are until then.';

CREATE FUNCTION statkeeper.restore_stats(rel regclass, version bigint, lock boolean DEFAULT true) RETURNS bigint
LANGUAGE c AS 'MODULE_PATHNAME', 'statkeeper_restore_version';
COMMENT ON FUNCTION statkeeper.restore_stats(regclass, bigint, boolean) IS
    'Puts back a version from stats_history, and the partitions'' versions of that time. Locks them unless lock is false. Returns the version.';

CREATE FUNCTION statkeeper.restore_stats(rel regclass, as_of timestamptz, lock boolean DEFAULT true) RETURNS bigint
LANGUAGE c AS 'MODULE_PATHNAME', 'statkeeper_restore_as_of';
COMMENT ON FUNCTION statkeeper.restore_stats(regclass, timestamptz, boolean) IS
    'Puts back the last version saved by that time, for a table and its partitions. Locks them unless lock is false. Returns the version.';

CREATE FUNCTION statkeeper.restore_stats(rel regclass, as_of text, lock boolean DEFAULT true) RETURNS bigint
LANGUAGE sql RETURN statkeeper.restore_stats(rel, as_of::timestamptz, lock);
COMMENT ON FUNCTION statkeeper.restore_stats(regclass, text, boolean) IS 'The same for a time in quotes, with no cast.';

CREATE FUNCTION statkeeper.diff_stats(rel regclass, from_version bigint, to_version bigint DEFAULT NULL)
RETURNS TABLE (column_name text, inherited boolean, statistic text, old_value text, new_value text, change float8)
LANGUAGE c AS 'MODULE_PATHNAME', 'statkeeper_diff_stats';
COMMENT ON FUNCTION statkeeper.diff_stats(regclass, bigint, bigint) IS
    'What differs between two versions of a table''s statistics, largest change (0 to 1) first. A NULL to_version is the present.';

-- Any other overload that took two or three arguments by position would change what diff_stats(rel, $1) means to a
-- driver that leaves types to the server. Neither a number nor an untyped argument matches anyenum, so only a call that
-- skips named_only, by naming its times, reaches this one.
CREATE TYPE statkeeper._named_only AS ENUM ();
COMMENT ON TYPE statkeeper._named_only IS 'Internal: the default of a parameter after which arguments must be named.';

CREATE FUNCTION statkeeper.diff_stats(rel regclass, named_only anyenum DEFAULT NULL::statkeeper._named_only,
                                      from_time timestamptz DEFAULT NULL, to_time timestamptz DEFAULT NULL)
RETURNS TABLE (column_name text, inherited boolean, statistic text, old_value text, new_value text, change float8)
LANGUAGE c AS 'MODULE_PATHNAME', 'statkeeper_diff_as_of';
COMMENT ON FUNCTION statkeeper.diff_stats(regclass, anyenum, timestamptz, timestamptz) IS
    'The same for the last versions saved by those times, which must be named: diff_stats(rel, from_time => ...). Leave named_only out.';

CREATE FUNCTION statkeeper.export_stats(rel regclass) RETURNS jsonb
LANGUAGE c AS 'MODULE_PATHNAME', 'statkeeper_export_stats';
COMMENT ON FUNCTION statkeeper.export_stats(regclass) IS
    'The statistics of a table, its indexes and its partitions as one document for import_stats. The caller must be able to read every column.';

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

CREATE FUNCTION statkeeper.import_stats(rel regclass, stats jsonb, lock boolean DEFAULT true) RETURNS void
LANGUAGE c AS 'MODULE_PATHNAME', 'statkeeper_import_stats';
COMMENT ON FUNCTION statkeeper.import_stats IS
    'Gives a table the statistics in a document from export_stats (at most 64 MB), matched by name. Locks them unless lock is false.';
