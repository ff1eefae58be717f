
-- Options. Columns are kept by number, so that renames are followed.

CREATE TABLE statkeeper._options (
    relid oid PRIMARY KEY,
    column_choice text,
    column_list smallint[],
    sample_rows int,
    sample_rate float8,
    buckets int,
    top_values int,
    index_sample_pages int,
    full_ratio float8,
    full_min_rows int,
    auto boolean,
    inherit boolean
);

CREATE VIEW statkeeper.options WITH (security_barrier) AS
SELECT relid::regclass AS rel, column_choice,
       CASE WHEN column_list IS NOT NULL THEN ARRAY(
           SELECT a.attname::text FROM unnest(column_list) WITH ORDINALITY l (attnum, place)
           JOIN pg_attribute a ON a.attrelid = relid AND a.attnum = l.attnum AND NOT a.attisdropped
           ORDER BY l.place) END AS column_list,
       sample_rows, sample_rate, buckets, top_values, index_sample_pages, full_ratio, full_min_rows, auto, inherit
FROM statkeeper._options
WHERE statkeeper._sees(relid);

CALL statkeeper._describe('statkeeper.options', 'Tables with options of their own. NULL follows the parents'' options, and then the settings.',
    'rel', 'The table.',
    'column_choice', 'all, predicate, list or adaptive.',
    'column_list', 'The columns that the choice "list" analyzes, beside the indexed ones.',
    'sample_rows', 'Rows that a full analysis samples, 1 to 3,000,000.',
    'sample_rate', 'The same as a share of the table, above 0 and up to 1.',
    'buckets', 'Most histogram buckets for a column, 1 to 10,000.',
    'top_values', 'Most common values for a column, 0 to 10,000.',
    'index_sample_pages', 'Replaces statkeeper.index_sample_pages.',
    'full_ratio', 'Replaces statkeeper.full_ratio.',
    'full_min_rows', 'Replaces statkeeper.full_min_rows.',
    'auto', 'Whether automatic jobs run. They do by default, except on foreign tables.',
    'inherit', 'Whether its partitions and children inherit these options. They do by default.');

CREATE FUNCTION statkeeper._edit_options() RETURNS trigger LANGUAGE c AS 'MODULE_PATHNAME', 'statkeeper_edit_options';
COMMENT ON FUNCTION statkeeper._edit_options IS 'Internal: checks and carries out a change to a row of options.';

CREATE TRIGGER edit INSTEAD OF UPDATE OR DELETE ON statkeeper.options
FOR EACH ROW EXECUTE FUNCTION statkeeper._edit_options();

CREATE FUNCTION statkeeper.set_options(
    rel regclass, column_choice text DEFAULT NULL, column_list text[] DEFAULT NULL, sample_rows int DEFAULT NULL,
    sample_rate float8 DEFAULT NULL, buckets int DEFAULT NULL, top_values int DEFAULT NULL,
    index_sample_pages int DEFAULT NULL, full_ratio float8 DEFAULT NULL, full_min_rows int DEFAULT NULL,
    auto boolean DEFAULT NULL)
RETURNS void LANGUAGE c AS 'MODULE_PATHNAME', 'statkeeper_set_options';
COMMENT ON FUNCTION statkeeper.set_options IS 'Sets the options named for a table, and keeps the others.';

CREATE FUNCTION statkeeper.reset_options(rel regclass) RETURNS void
LANGUAGE c AS 'MODULE_PATHNAME', 'statkeeper_reset_options';
COMMENT ON FUNCTION statkeeper.reset_options(regclass) IS
    'Removes all options of a table, which then follows its parents and the settings.';

CREATE FUNCTION statkeeper.reset_options(rel regclass, option text) RETURNS void
LANGUAGE c AS 'MODULE_PATHNAME', 'statkeeper_reset_option';
COMMENT ON FUNCTION statkeeper.reset_options(regclass, text) IS 'Removes one option of a table, and keeps the others.';

CREATE FUNCTION statkeeper.inherit_options(rel regclass, inherit boolean) RETURNS void
LANGUAGE c AS 'MODULE_PATHNAME', 'statkeeper_inherit_options';
COMMENT ON FUNCTION statkeeper.inherit_options IS
    'Says whether a table''s partitions and children inherit its options, as they do by default.';
