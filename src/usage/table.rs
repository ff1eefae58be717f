//! `statkeeper._usage` and `statkeeper._analyzed`, which `column_usage` shows.

use pgrx::{PgXactCallbackEvent, register_xact_callback};

use super::memory::{self, GENERATION, Usage};
use crate::pg::extension::{self, State};
use crate::pg::{Oid, Relation, Timestamp, catalog, locks, sql};

/// The worker's flush. Returns the tables with a newly used column, whose children have it too.
///
/// The entries count as written once the transaction commits, so do not roll this back in a subtransaction.
pub fn flush() -> Vec<Oid> {
    let unwritten = memory::collect(catalog::database(), |entry| !entry.is_written());
    if !unwritten.iter().any(|(_, due)| due.now) || !locks::take_flush_turn(false) {
        return Vec::new();
    }
    write(unwritten.iter().map(|(usage, _)| usage));
    let mut gained: Vec<u32> = unwritten.iter().filter(|(_, due)| due.news).map(|(usage, _)| usage.key[1]).collect();
    gained.sort_unstable();
    gained.dedup();
    register_xact_callback(PgXactCallbackEvent::Commit, move || {
        memory::mark_written(unwritten.into_iter().map(|(usage, _)| usage));
    });
    gained.into_iter().map(Oid::from).collect()
}

/// A user's flush. It may be rolled back, and starts no job, so the worker still gets to see every entry.
pub fn flush_all() {
    locks::take_flush_turn(true);
    GENERATION.fetch_add(1, std::sync::atomic::Ordering::Relaxed);
    write(memory::collect(catalog::database(), |_| true).iter().map(|(usage, _)| usage));
}

/// A table that cannot be seen is written all the same, because the transaction that makes it may still be open.
fn write<'a>(entries: impl Iterator<Item = &'a Usage> + Clone) {
    let State::Known { anchor, .. } = extension::state() else { return };
    let entries = entries.filter(|usage| usage.installation == anchor.to_u32());
    let (tables, columns): (Vec<Oid>, Vec<i16>) =
        entries.clone().map(|usage| (Oid::from(usage.key[1]), usage.key[2] as i16)).unzip();
    let (uses, times): (Vec<i32>, Vec<Timestamp>) =
        entries.map(|usage| (i32::from(usage.uses), Timestamp(usage.last_used))).unzip();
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

/// The columns that queries have used lately, on the table itself or through a parent.
pub fn used_columns(table: &Relation) -> Vec<i16> {
    sql::column(
        // As joins, the lookups would read all of pg_attribute, and this runs before every job.
        "SELECT DISTINCT attnum FROM (
             SELECT CASE WHEN u.relid = $1 THEN u.attnum ELSE (
                        SELECT own.attnum FROM pg_attribute own WHERE own.attrelid = $1 AND own.attname = (
                            SELECT attname FROM pg_attribute WHERE (attrelid, attnum) = (u.relid, u.attnum))) END
             FROM statkeeper._usage u
             WHERE u.relid = ANY ($2 || $1) AND (u.relid = $1 OR u.child_uses <> 0)
               AND u.last_used_at > (SELECT statkeeper._usage_horizon())) used (attnum)
         WHERE attnum = ANY ($3) ORDER BY 1",
        &[&table.oid(), &table.ancestors(), &table.columns().iter().map(|column| column.number).collect::<Vec<_>>()],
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
