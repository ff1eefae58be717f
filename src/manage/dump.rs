//! Takes in what a dump holds for one table. sql/90_dump.sql writes it, and every later version must read it.
//!
//! All rows arrive in one transaction, beside the other connections of a parallel restore. Those may wait for us while
//! they hold a table, so nothing here queues for a lock stronger than a query's.

use std::time::Duration;

use serde::Deserialize;

use super::{history, locks};
use crate::document::{self, Document, Size};
use crate::pg::{Lock, Oid, Relation, RelationKind, catalog, clock, sql};
use crate::store::history::VersionSource;
use crate::store::options::{ColumnChoice, Options};
use crate::{publish, store};

const POLL: Duration = Duration::from_millis(20);
const POLLS: usize = 100;

/// Each part is read on its own, so that a damaged one costs only itself.
#[derive(Deserialize)]
pub struct Content {
    options: Option<serde_json::Value>,
    usage: serde_json::Value,
    lock: Option<serde_json::Value>,
}

#[derive(Deserialize)]
struct DumpedOptions {
    column_choice: Option<String>,
    column_list: Option<Vec<String>>,
    sample_rows: Option<i32>,
    sample_rate: Option<f64>,
    buckets: Option<i32>,
    top_values: Option<i32>,
    index_sample_pages: Option<i32>,
    full_ratio: Option<f64>,
    full_min_rows: Option<i32>,
    auto: Option<bool>,
    inherit: Option<bool>,
}

#[derive(Deserialize)]
struct DumpedUse {
    column_name: String,
    uses: u8,
    child_uses: u8,
    /// Seconds since 1970.
    last_used_at: f64,
}

#[derive(Deserialize)]
pub struct DumpedLock {
    own: bool,
    threshold: Option<String>,
    real_pages: u32,
    /// None if whoever made the dump could not read the table.
    document: Option<serde_json::Value>,
}

impl Content {
    pub fn read(json: &serde_json::Value) -> Result<Self, String> {
        document::read_versioned(json)
    }

    /// Columns that the table lacks are left out.
    pub fn options(&self, table: Oid) -> Result<Option<Options>, String> {
        let Some(json) = &self.options else { return Ok(None) };
        let dumped: DumpedOptions = document::read_part(json)?;
        // Before 0.3.0 a parent's options held for itself alone.
        let is_parent = || {
            catalog::entry(table).is_some_and(|it| it.kind == RelationKind::Partitioned)
                || catalog::family(table).len() > 1
        };
        let inherit = if json.get("inherit").is_none() && is_parent() { Some(false) } else { dumped.inherit };
        let number = |name: &String| {
            let statement = "SELECT attnum FROM pg_attribute WHERE attrelid = $1 AND attname = $2 AND attnum > 0";
            sql::one(statement, &[&table, name])
        };
        Ok(Some(Options {
            column_choice: dumped.column_choice.as_deref().and_then(ColumnChoice::parse).flatten(),
            column_list: dumped.column_list.as_ref().map(|names| names.iter().filter_map(number).collect()),
            sample_rows: dumped.sample_rows,
            sample_rate: dumped.sample_rate,
            buckets: dumped.buckets,
            top_values: dumped.top_values,
            index_sample_pages: dumped.index_sample_pages,
            full_ratio: dumped.full_ratio,
            full_min_rows: dumped.full_min_rows,
            auto: dumped.auto,
            inherit,
        }))
    }

    pub fn restore_usage(&self, table: Oid) -> Result<(), String> {
        for used in document::read_part::<Vec<DumpedUse>>(&self.usage)? {
            store::usage::restore(table, &used.column_name, [used.uses, used.child_uses], used.last_used_at);
        }
        Ok(())
    }

    pub fn lock(&self) -> Result<Option<DumpedLock>, String> {
        let Some(mut lock) = self.lock.as_ref().map(document::read_part::<DumpedLock>).transpose()? else {
            return Ok(None);
        };
        // The threshold goes to `pg_class` unparsed.
        let is_valid = |text: &str| text.trim().parse().is_ok_and(|it: f64| (0.0..=i32::MAX.into()).contains(&it));
        lock.threshold.take_if(|text| !is_valid(text));
        Ok(Some(lock))
    }
}

impl DumpedLock {
    pub fn document(&self) -> Result<Document, String> {
        let json = self.document.as_ref().ok_or("the role that made the dump could not read the table")?;
        Document::read(json).and_then(|document| document.check().map(|()| document))
    }

    /// If the table stays in use, the statistics reach it with its next DDL, or through the worker.
    pub fn restore(&self, table: &Relation, mut document: Document) {
        document.forget_ids();
        document.size = self.size_for(table, &document.size);

        store::locks::restore(table.oid(), &document, self.own, self.threshold.as_deref());
        publish::invalidate(table);
        if let Some(table) = open_soon(table.oid()) {
            locks::repair(&table);
            history::save(&table, VersionSource::Import);
        }
    }

    /// The planner goes on with the size that it had at the dump, however much tighter the restored table is.
    fn size_for(&self, table: &Relation, size: &Size) -> Size {
        if size.n_rows.is_none() || table.kind() != RelationKind::Table {
            return size.clone();
        }
        // While its rows are still arriving, the table counts as empty.
        let settled = Relation::try_open(table.oid(), Lock::Still).map(Relation::release).is_ok();
        let real_pages = Some(if settled { table.pages() } else { 0 });
        Size { real_pages, ..size.restated(self.real_pages, || table.rows_per_page()) }
    }
}

/// For a lock that cannot be restored: the table came with the lock's option, and would never be analyzed.
pub fn discard(table: Oid, lock: Option<DumpedLock>) {
    if let Some(table) = open_soon(table).filter(|table| !store::locks::is_locked(table.oid())) {
        locks::put_threshold_back(&table, lock.and_then(|lock| lock.threshold).as_deref());
    }
}

fn open_soon(table: Oid) -> Option<Relation> {
    (0..POLLS).find_map(|_| Relation::try_open(table, Lock::Statistics).inspect_err(|_| clock::sleep(POLL)).ok())
}
