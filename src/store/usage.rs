//! `_usage` and `_analyzed`, which `column_usage` shows. Whoever writes `_usage` has the flush turn.

use crate::pg::{Oid, Relation, Timestamp, locks, sql};
use crate::settings;

/// One element for each used column. The high byte of `uses` has those that count for the table's children too.
pub fn write(tables: &[Oid], columns: &[i16], uses: &[i32], times: &[Timestamp]) {
    sql::execute(
        "WITH new (relid, attnum, uses, at) AS (
             SELECT relid, coalesce(input, attnum), bit_or(uses), max(at)
             FROM unnest($1, $2, $3, $4) seen (relid, attnum, uses, at)
             LEFT JOIN statkeeper._virtual_column_inputs(relid, attnum) input ON true
             WHERE at > statkeeper._usage_horizon() GROUP BY 1, 2)
         INSERT INTO statkeeper._usage (relid, attnum, uses, child_uses, last_used_at)
         SELECT new.relid, new.attnum, merged.*, new.at
         FROM new LEFT JOIN statkeeper._usage old
             ON (old.relid, old.attnum) = (new.relid, new.attnum) AND old.last_used_at > statkeeper._usage_horizon(),
         LATERAL (VALUES (coalesce(old.uses, 0) | (new.uses & 255), coalesce(old.child_uses, 0) | (new.uses >> 8)))
             merged (uses, child_uses)
         WHERE (old.uses, old.child_uses, old.last_used_at) IS DISTINCT FROM (merged.uses, merged.child_uses, new.at)
         ON CONFLICT (relid, attnum) DO UPDATE
         SET (uses, child_uses, last_used_at) = (excluded.uses, excluded.child_uses, excluded.last_used_at)",
        &[&tables, &columns, &uses, &times],
    );
}

/// Takes in a use from a dump. The time is in seconds since 1970.
pub fn restore(table: Oid, column_name: &str, [uses, child_uses]: [u8; 2], last_used_at: f64) {
    sql::execute(
        "INSERT INTO statkeeper._usage AS old (relid, attnum, uses, child_uses, last_used_at)
                 SELECT $1, attnum, $3, $4, least(to_timestamp($5), clock_timestamp())
                 FROM pg_attribute WHERE attrelid = $1 AND attname = $2 AND attnum > 0
                 ON CONFLICT (relid, attnum) DO UPDATE
                 SET uses = old.uses | $3, child_uses = old.child_uses | $4,
                     last_used_at = greatest(old.last_used_at, excluded.last_used_at)",
        &[&table, &column_name, &i16::from(uses), &i16::from(child_uses), &last_used_at],
    );
}

/// The columns that queries have used lately, on the table itself or through a parent.
pub fn used_columns(table: &Relation) -> Vec<i16> {
    let (ancestors, own) = (table.ancestors(), table.columns().iter().map(|column| column.number).collect::<Vec<_>>());
    // Merely starting the query takes longer than a small refresh.
    if ancestors.is_empty() {
        let horizon = Timestamp::statement_start().seconds() - f64::from(settings::USAGE_RETENTION.get());
        let uses: Vec<(i16, Timestamp)> =
            super::unlogged_rows(c"_usage", table.oid(), |row| (row.named(c"attnum"), row.named(c"last_used_at")));
        let is_used = |column: &i16| uses.iter().any(|(used, at)| used == column && at.seconds() > horizon);
        return own.into_iter().filter(is_used).collect();
    }
    super::query_unlogged(
        // As joins, the lookups would read all of pg_attribute, and this runs before every job.
        "SELECT DISTINCT attnum FROM (
             SELECT CASE WHEN u.relid = $1 THEN u.attnum ELSE (
                        SELECT own.attnum FROM pg_attribute own WHERE own.attrelid = $1 AND own.attname = (
                            SELECT attname FROM pg_attribute WHERE (attrelid, attnum) = (u.relid, u.attnum))) END
             FROM statkeeper._usage u
             WHERE u.relid = ANY ($2 || $1) AND (u.relid = $1 OR u.child_uses <> 0)
               AND u.last_used_at > (SELECT statkeeper._usage_horizon())) used (attnum)
         WHERE attnum = ANY ($3) ORDER BY 1",
        &[&table.oid(), &ancestors, &own],
        |row| row.get(0),
    )
}

/// Notes that these columns were analyzed just now.
pub fn mark_analyzed(table: &Relation, columns: &[i16]) {
    sql::execute(
        "INSERT INTO statkeeper._analyzed AS old (relid, times)
         SELECT $1, array_agg(CASE WHEN n = ANY ($2) THEN $3 END ORDER BY n)
         FROM pg_class c, generate_series(1, c.relnatts) n WHERE c.oid = $1 HAVING count(*) > 0
         ON CONFLICT (relid) DO UPDATE
         SET times = ARRAY(SELECT coalesce(new, kept) FROM unnest(excluded.times, old.times) pair (new, kept))",
        &[&table.oid(), &columns, &Timestamp::now()],
    );
}

/// Removes what has expired, and the rows of dropped tables and columns.
pub fn prune() {
    if !locks::take_flush_turn(false) {
        return;
    }
    // What an open transaction is creating cannot be seen yet, but its lock can.
    sql::execute(
        "DELETE FROM statkeeper._usage u
         WHERE last_used_at <= statkeeper._usage_horizon()
            OR NOT EXISTS (SELECT FROM pg_attribute a
                           WHERE (a.attrelid, a.attnum) = (u.relid, u.attnum) AND NOT a.attisdropped)
               AND relid NOT IN (SELECT relation FROM pg_locks
                                 WHERE locktype = 'relation' AND mode = 'AccessExclusiveLock')",
        &[],
    );
    sql::execute("DELETE FROM statkeeper._analyzed WHERE NOT EXISTS (SELECT FROM pg_class WHERE oid = relid)", &[]);
}
