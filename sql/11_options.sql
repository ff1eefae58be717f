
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
    auto boolean
);
