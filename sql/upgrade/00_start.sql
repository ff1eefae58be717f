
-- Running backends notice the new version by this table's invalidation.
ALTER TABLE statkeeper._jobs RESET (fillfactor);

-- Comments on a view's columns, as pairs of a name and a text. Dropped at the end of this script.
CREATE PROCEDURE statkeeper._describe(view regclass, summary text, VARIADIC pairs text[]) LANGUAGE plpgsql AS $$
BEGIN
    EXECUTE format('COMMENT ON VIEW %s IS %L', view, summary);
    FOR i IN 1 .. cardinality(pairs) BY 2 LOOP
        EXECUTE format('COMMENT ON COLUMN %s.%I IS %L', view, pairs[i], pairs[i + 1]);
    END LOOP;
END $$;
