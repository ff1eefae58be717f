
ALTER TABLE statkeeper._tables RENAME hopeless TO unfillable_gaps;
ALTER TABLE statkeeper._misestimates RENAME in_vain_at TO ineffective_at;
