
ALTER TABLE statkeeper._options ADD inherit boolean;

-- A parent's options were set for itself alone.
UPDATE statkeeper._options SET inherit = false
WHERE relid IN (SELECT oid FROM pg_class WHERE relkind = 'p' UNION SELECT inhparent FROM pg_inherits);

-- The view took any value.
DO $$
DECLARE
    option record;
    rel regclass;
BEGIN
    FOR option IN SELECT * FROM (VALUES
        ('sample_rows', 'sample_rows BETWEEN 1 AND 3000000'),
        ('sample_rate', 'sample_rate BETWEEN 1e-9 AND 1 AND sample_rows IS NULL'),
        ('buckets', 'buckets BETWEEN 1 AND 10000'),
        ('top_values', 'top_values BETWEEN 0 AND 10000'),
        ('index_sample_pages', 'index_sample_pages BETWEEN 1 AND 100000'),
        ('full_ratio', 'full_ratio BETWEEN 0 AND 100'),
        ('full_min_rows', 'full_min_rows >= 0'),
        ('column_choice', $c$lower(column_choice) IN ('all', 'predicate', 'adaptive')
                             OR lower(column_choice) = 'list' AND column_list IS NOT NULL$c$)) options (name, validity)
    LOOP
        FOR rel IN EXECUTE format('UPDATE statkeeper._options SET %1$I = NULL WHERE %1$I IS NOT NULL AND NOT (%2$s) RETURNING relid',
                                  option.name, option.validity)
        LOOP
            RAISE WARNING 'pg_statkeeper''s option "%" of table % was invalid, and has been reset', option.name, rel;
        END LOOP;
    END LOOP;
END $$;

CREATE OR REPLACE VIEW statkeeper.options WITH (security_barrier) AS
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

COMMENT ON FUNCTION statkeeper.reset_options(regclass) IS
    'Removes all options of a table, which then follows its parents and the settings.';

CREATE FUNCTION statkeeper.reset_options(rel regclass, option text) RETURNS void
LANGUAGE c AS 'MODULE_PATHNAME', 'statkeeper_reset_option';
COMMENT ON FUNCTION statkeeper.reset_options(regclass, text) IS 'Removes one option of a table, and keeps the others.';

CREATE FUNCTION statkeeper.inherit_options(rel regclass, inherit boolean) RETURNS void
LANGUAGE c AS 'MODULE_PATHNAME', 'statkeeper_inherit_options';
COMMENT ON FUNCTION statkeeper.inherit_options IS
    'Says whether a table''s partitions and children inherit its options, as they do by default.';
