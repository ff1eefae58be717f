//! `_history`: saved versions of each table's statistics. A version is added under its table's statistics lock.
//!
//! It is a materialized view, to be logged and not published. `_kept_history` has the versions that have not expired.

use super::stored_document;
use crate::document::Document;
use crate::pg::{Oid, Timestamp, lookup, matview, sql};

/// What made a version.
#[derive(Clone, Copy)]
pub enum VersionSource {
    /// The extension's own analysis.
    Full,
    /// ANALYZE or autovacuum.
    Core,
    Partial,
    Edit,
    Restore,
    Import,
}

impl VersionSource {
    const ALL: [Self; 6] = [Self::Full, Self::Core, Self::Partial, Self::Edit, Self::Restore, Self::Import];

    /// As it is stored, and shown in `stats_history`.
    fn name(self) -> &'static str {
        match self {
            Self::Full => "full",
            Self::Core => "core",
            Self::Partial => "partial",
            Self::Edit => "edit",
            Self::Restore => "restore",
            Self::Import => "import",
        }
    }

    fn parse(name: &str) -> Option<Self> {
        Self::ALL.into_iter().find(|source| source.name() == name)
    }
}

pub struct Version {
    pub number: i64,
    pub saved_at: Timestamp,
    /// Under today's names.
    pub document: Document,
}

/// Whether the table was analyzed after its last version was saved, or has no version.
pub fn analyzed_since(table: Oid) -> bool {
    sql::one(
        "SELECT statkeeper._analyzed_at(relid) IS NOT NULL AND statkeeper._analyzed_at(relid) IS DISTINCT FROM analyzed_at
         FROM statkeeper._history WHERE relid = $1 ORDER BY version DESC LIMIT 1",
        &[&table],
    )
    .unwrap_or(true)
}

/// Whether the last version still is what the planner has.
pub fn is_current(table: Oid) -> bool {
    let same = "SELECT stamp = statkeeper._stamp(relid) FROM statkeeper._history
                WHERE relid = $1 ORDER BY version DESC LIMIT 1";
    sql::one(same, &[&table]).unwrap_or(false)
}

pub fn insert(table: Oid, source: VersionSource, document: &Document) {
    sql::query(
        "SELECT $1, nextval('statkeeper._versions'), clock_timestamp(), $2, statkeeper._stamp($1),
                statkeeper._analyzed_at($1), $3::bigint, $4",
        &[&table, &source.name(), &document.size.n_rows, &document.to_json()],
        |row| matview::insert(c"_history", row),
    );
}

/// Rewrites the history once a third of it has expired, so that each version is copied only a few times.
pub fn prune() {
    let statement = "SELECT 3 * (SELECT coalesce(sum(pg_column_size(document)), 0) FROM statkeeper._kept_history)
                            <= 2 * sum(pg_column_size(document))
                     FROM statkeeper._history";
    if sql::one(statement, &[]) == Some(true) {
        matview::refresh_if_idle(c"_history");
    }
}

pub fn version(table: Oid, number: i64) -> Option<Version> {
    let read = |row: &sql::Row| (row.get(0), row.get(1));
    let found = sql::query(
        "SELECT saved_at, statkeeper._renamed(relid, document) FROM statkeeper._kept_history WHERE relid = $1 AND version = $2",
        &[&table, &number],
        read,
    );
    found.into_iter().next().map(|(saved_at, json)| Version { number, saved_at, document: stored_document(&json) })
}

pub fn as_of(table: Oid, time: Timestamp) -> Option<Version> {
    let last = "SELECT max(version) FROM statkeeper._kept_history WHERE relid = $1 AND saved_at <= $2";
    version(table, sql::one(last, &[&table, &time])?)
}

/// The last version that came from the table's data.
pub fn last_measured(table: Oid) -> Option<Version> {
    let last =
        "SELECT max(version) FROM statkeeper._history WHERE relid = $1 AND source IN ('full', 'core', 'partial')";
    version(table, sql::one(last, &[&table])?)
}

/// A version that came from a person, and not from the table's data.
#[derive(Clone, Copy)]
pub struct Alteration {
    /// `edited`, `restored` or `imported`.
    pub verb: &'static str,
    pub at: Timestamp,
}

/// The table's last alteration, unless an analysis has followed it: one that was saved, or one at `analyzed_at`.
pub fn alteration(table: Oid, analyzed_at: Option<Timestamp>) -> Option<Alteration> {
    let read = |row: &sql::Row| {
        let verb = match VersionSource::parse(&row.named::<String>(c"source")) {
            // A refresh keeps most of what it starts from.
            Some(VersionSource::Partial) => return None,
            Some(VersionSource::Edit) => Some("edited"),
            Some(VersionSource::Restore) => Some("restored"),
            Some(VersionSource::Import) => Some("imported"),
            Some(VersionSource::Full | VersionSource::Core) | None => None,
        };
        Some(verb.map(|verb| Alteration { verb, at: row.named(c"saved_at") }))
    };
    lookup::last(c"_history", c"_history_of_table", table, read)?.filter(|it| analyzed_at.is_none_or(|at| at <= it.at))
}

/// When the extension made the statistics that the catalogs have now, if it did.
pub fn made_here_at(table: Oid) -> Option<Timestamp> {
    let made =
        "SELECT saved_at FROM (SELECT * FROM statkeeper._history WHERE relid = $1 ORDER BY version DESC LIMIT 1) h
                WHERE source IN ('full', 'partial') AND stamp = statkeeper._stamp(relid)";
    sql::one(made, &[&table])
}

pub fn last_saved_at(table: Oid) -> Option<Timestamp> {
    sql::one("SELECT saved_at FROM statkeeper._history WHERE relid = $1 ORDER BY version DESC LIMIT 1", &[&table])
}

/// The time of the last analysis that was saved, and the rows that it found.
pub fn last_analysis(table: Oid) -> Option<(Timestamp, Option<f64>)> {
    let last = "SELECT coalesce(analyzed_at, saved_at), n_rows::float8 FROM statkeeper._history
                WHERE relid = $1 AND (source IN ('full', 'core') OR analyzed_at IS NOT NULL)
                ORDER BY 1 DESC, version LIMIT 1";
    sql::query(last, &[&table], |row| (row.get(0), row.get(1))).pop()
}
