\echo Use "ALTER EXTENSION pg_statkeeper UPDATE" to load this file. \quit

-- Running backends and workers notice the new version when this table is altered.
ALTER TABLE statkeeper._jobs RESET (fillfactor);
