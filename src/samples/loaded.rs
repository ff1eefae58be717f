//! The last rows of a table that this transaction has loaded, which no shared sample may hold.
//!
//! A batch is a small part of its table, and batches of two tables tend to match each other. Even a new sample would
//! have too few of their rows to show that. These are all that they stand for, so a count of them is a lower bound.

use std::cell::RefCell;
use std::rc::Rc;

use super::draw;
use crate::pg::scan::{Heap, Snapshot};
use crate::pg::{Global, Oid, Relation, attempt, counters, xact};
use crate::settings::{DYNAMIC_SAMPLING, DYNAMIC_SAMPLING_PAGES};
use crate::stats::rows::Column;

/// Fewer rows take little harm from a bad plan, and their writing has not paid for reading them.
const LEAST_ROWS: i64 = 500;
const MOST_ROWS: usize = 16_384;
const MOST_BYTES: usize = 1 << 20;
const MOST_TABLES: usize = 6;

pub struct Loaded {
    table: Oid,
    layout: u64,
    /// The rows that the transaction had written, and its latest id then.
    written: i64,
    xid: u32,
    pub rows: usize,
    /// As in the cache, with the last row first.
    pub columns: Vec<Column>,
}

static KEPT: Global<RefCell<Vec<Rc<Loaded>>>> = Global::new(RefCell::new(Vec::new()));

pub fn has_any(table: &Relation) -> bool {
    xact::has_id() && DYNAMIC_SAMPLING.get() && counters::uncommitted(table) >= LEAST_ROWS
}

/// They are read again when the transaction has written a quarter more.
pub fn of(table: &Relation) -> Option<Rc<Loaded>> {
    let (oid, layout, written) = (table.oid(), table.layout(), counters::uncommitted(table));
    let holds = |it: &Loaded| it.layout == layout && (it.written..it.written * 5 / 4).contains(&written);
    KEPT.borrow_mut().retain(|it| xact::is_current(it.xid) && (it.table != oid || holds(it)));
    let known = KEPT.borrow().iter().find(|it| it.table == oid).cloned();
    known.or_else(|| {
        // A table that finds no room is not read, since it would be for each statement.
        let has_room = KEPT.borrow().len() < MOST_TABLES;
        let (xid, rows, columns) = has_room.then(|| attempt(|| read(table, written)))?.ok()??;
        let loaded = Rc::new(Loaded { table: oid, layout, written, xid, rows, columns });
        KEPT.borrow_mut().push(loaded.clone());
        Some(loaded)
    })
}

fn read(table: &Relation, written: i64) -> Option<(u32, usize, Vec<Column>)> {
    let (wanted, mut kept, mut bytes) = ((written as usize).min(MOST_ROWS), Vec::new(), 0);
    let xid = Snapshot::latest(|snapshot| {
        let heap = Heap::open(table, snapshot, &[]);
        for page in (0..heap.pages()).rev().take(DYNAMIC_SAMPLING_PAGES.get() as usize) {
            let first = kept.len();
            heap.read_page(page, |row| kept.push((page, row.image())));
            kept[first..].reverse();
            bytes += kept[first..].iter().map(|(_, image)| image.bytes()).sum::<usize>();
            if kept.len() >= wanted || bytes > MOST_BYTES {
                break;
            }
        }
        snapshot.latest_own_xid()
    })?;
    kept.truncate(wanted);
    Some((xid, kept.len(), draw::columns(table, &kept)))
}
