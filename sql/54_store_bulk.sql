
-- The statistics of a whole schema, or without one of the database.

CREATE PROCEDURE statkeeper.lock_all_stats(
    schema regnamespace DEFAULT NULL,
    INOUT done int DEFAULT NULL, INOUT skipped int DEFAULT NULL, INOUT problems text[] DEFAULT NULL)
LANGUAGE c AS 'MODULE_PATHNAME', 'statkeeper_lock_all_stats';
COMMENT ON PROCEDURE statkeeper.lock_all_stats IS
    'Locks the statistics of every table, and says how many it did and skipped, and why. Commits as it goes if it may.';

CREATE PROCEDURE statkeeper.unlock_all_stats(
    schema regnamespace DEFAULT NULL,
    INOUT done int DEFAULT NULL, INOUT skipped int DEFAULT NULL, INOUT problems text[] DEFAULT NULL)
LANGUAGE c AS 'MODULE_PATHNAME', 'statkeeper_unlock_all_stats';
COMMENT ON PROCEDURE statkeeper.unlock_all_stats IS
    'Unlocks the statistics of every locked table, and says how many it did and skipped, and why. Commits as it goes if it may.';

-- A jsonb could not hold a large database.
CREATE FUNCTION statkeeper.export_all_stats(schema regnamespace DEFAULT NULL) RETURNS json
LANGUAGE c AS 'MODULE_PATHNAME', 'statkeeper_export_all_stats';
COMMENT ON FUNCTION statkeeper.export_all_stats IS
    'An array with the document of every table that the caller may export (at most 512 MB), for import_all_stats.';

CREATE PROCEDURE statkeeper.import_all_stats(
    stats json, into_schema regnamespace DEFAULT NULL, lock boolean DEFAULT true,
    INOUT done int DEFAULT NULL, INOUT skipped int DEFAULT NULL, INOUT problems text[] DEFAULT NULL)
LANGUAGE c AS 'MODULE_PATHNAME', 'statkeeper_import_all_stats';
COMMENT ON PROCEDURE statkeeper.import_all_stats IS
    'Gives each table its document from export_all_stats, and leaves out what does not fit. Commits as it goes if it may.';
