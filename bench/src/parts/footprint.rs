//! Shared memory at the default settings, and the WAL that the upkeep of one busy table writes.

use crate::events::{BATCH, Events};
use crate::measure::{each_second, settle};
use crate::options::Scale;
use crate::report::{Findings, progress};
use crate::setup;
use crate::table::{Table, count, figure};

const MEGABYTE: f64 = 1024.0 * 1024.0;

pub fn run(scale: Scale) -> Findings {
    let (rows, seconds) = (scale.of(500_000, 50_000), scale.of(40, 10));
    // The table is unlogged, so that the WAL is the upkeep's alone.
    let original = setup::original(|db| {
        Events::create(db, rows);
        db.run("ALTER TABLE events SET UNLOGGED");
    });
    let cluster = setup::extension_alone().start_from(&original);
    settle(&cluster);
    let db = setup::loader(&cluster);
    let mut events = Events { last: rows };
    progress(&format!("writing for {seconds} s"));
    let before = db.text("SELECT pg_current_wal_insert_lsn()");
    for _ in each_second(seconds) {
        events.append(&db, BATCH);
        db.count(&events.newest(BATCH));
    }
    let wal: f64 = db.one(&format!("SELECT (pg_current_wal_insert_lsn() - '{before}')::float8"));
    let memory: f64 = db.one("SELECT shared_memory_bytes::float8 FROM statkeeper.status");

    let mut table = Table::new(&["What", "MB"]);
    table.row("Shared memory", [figure(memory / MEGABYTE)]);
    let busy = format!("WAL an hour for a table that gains {} rows a second", count(BATCH as f64));
    table.row(&busy, [figure(wal / MEGABYTE * 3600.0 / seconds as f64)]);
    table.to_string().into()
}
