
ALTER TABLE statkeeper._tables RENAME hopeless TO unfillable_gaps;
-- From 18 on NOT NULL is a constraint, which is named after its column.
DO $$ BEGIN
    IF EXISTS (SELECT FROM pg_constraint WHERE (conrelid, conname) = ('statkeeper._tables'::regclass, '_tables_hopeless_not_null')) THEN
        ALTER TABLE statkeeper._tables RENAME CONSTRAINT _tables_hopeless_not_null TO _tables_unfillable_gaps_not_null;
    END IF;
END $$;
ALTER TABLE statkeeper._misestimates RENAME in_vain_at TO ineffective_at;
