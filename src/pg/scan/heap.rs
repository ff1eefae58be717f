//! Reads the live rows of single heap pages.
//!
//! A page is locked only while visibility is checked. Its pin then keeps the rows in place while their values are
//! read, as in the server's own scans. Pins and memory are given back by the abort after an error.

use pgrx::check_for_interrupts;
use pgrx::pg_sys::{self, Buffer};

use super::row::{Projection, Source, index_expression};
use super::{Birth, Field, Row, Snapshot};
use crate::pg::value::ValueType;
use crate::pg::{Relation, autovacuum, clock};

pub struct Heap<'a> {
    table: &'a Relation,
    snapshot: &'a Snapshot,
    pages: u32,
    projection: Projection,
    executor: *mut pg_sys::EState,
    strategy: pg_sys::BufferAccessStrategy,
}

impl<'a> Heap<'a> {
    /// Whether the relation's rows lie in heap pages, rather than on another server or in another access method.
    pub fn holds(table: &Relation) -> bool {
        // SAFETY: the relation is open.
        unsafe { (*table.raw()).rd_tableam == pg_sys::GetHeapamTableAmRoutine() }
    }

    /// Each field must exist in `table` and be of the type beside it.
    pub fn open(table: &'a Relation, snapshot: &'a Snapshot, fields: &[(Field, ValueType)]) -> Self {
        assert!(Self::holds(table), "only a heap has heap pages");
        // SAFETY: the table is an open heap. All that is allocated here lives in the executor's context, and an index
        // cannot go away under the lock on its table.
        unsafe {
            let descriptor = (*table.raw()).rd_att;
            let executor = pg_sys::CreateExecutorState();
            let caller = pg_sys::MemoryContextSwitchTo((*executor).es_query_cxt);
            let slot = pg_sys::MakeSingleTupleTableSlot(descriptor, &raw const pg_sys::TTSOpsHeapTuple);
            let context = pg_sys::MakePerTupleExprContext(executor);
            (*context).ecxt_scantuple = slot;
            let strategy = pg_sys::GetAccessStrategy(pg_sys::BufferAccessStrategyType::BAS_BULKREAD);
            let source = |field: Field| match field {
                Field::Column(attnum) => (Source::Column(attnum as usize), pg_sys::get_atttype(table.oid(), attnum)),
                Field::Expression { index, position } => {
                    let (expression, owner) = (index_expression(table, index, position), table.owner());
                    (
                        Source::Expression(owner.run(|| pg_sys::ExecPrepareExpr(expression, executor)), owner),
                        pg_sys::exprType(expression.cast()),
                    )
                }
            };
            let fields = fields.iter().map(|(field, kind)| {
                let (source, found) = source(*field);
                assert!(found == kind.oid(), "a column is not of the type of its statistics");
                (source, kind.clone())
            });
            let fields = fields.collect();
            pg_sys::MemoryContextSwitchTo(caller);
            // Counted after the snapshot was taken, so no row that it sees lies beyond.
            let pages = pg_sys::RelationGetNumberOfBlocksInFork(table.raw(), pg_sys::ForkNumber::MAIN_FORKNUM);
            let projection = Projection { fields, context, slot, passes_toast_over: snapshot.passes_toast_over.get() };
            Self { table, snapshot, pages, projection, executor, strategy }
        }
    }

    pub fn pages(&self) -> u32 {
        self.pages
    }

    /// The pages below `end` that were written to since they were last vacuumed.
    pub fn written_pages(&self, end: u32) -> Vec<std::ops::Range<u32>> {
        let mut runs: Vec<std::ops::Range<u32>> = Vec::new();
        let mut map = pg_sys::InvalidBuffer as Buffer;
        for block in 0..end {
            check_for_interrupts!();
            clock::check_deadline(1);
            // SAFETY: the map may be asked about any block. It keeps one of its pages pinned in `map`.
            let status = unsafe { pg_sys::visibilitymap_get_status(self.table.raw(), block, &mut map) };
            if u32::from(status) & pg_sys::VISIBILITYMAP_ALL_VISIBLE == 0 {
                match runs.last_mut() {
                    Some(run) if run.end == block => run.end += 1,
                    _ => runs.push(block..block + 1),
                }
            }
        }
        if map != pg_sys::InvalidBuffer as Buffer {
            // SAFETY: pinned above.
            unsafe { pg_sys::ReleaseBuffer(map) };
        }
        runs
    }

    /// Visits every live row of a page. Returns the number of its other rows that may yet be committed.
    pub fn read_page(&self, block: u32, visit: impl FnMut(&mut Row)) -> u32 {
        let mut awaited = 0;
        // SAFETY: the buffer is pinned and locked, and each normal line pointer leads to a tuple on the page.
        let find = |buffer: Buffer| unsafe {
            let page = pg_sys::BufferGetPage(buffer);
            let all_visible =
                u32::from((*page.cast::<pg_sys::PageHeaderData>()).pd_flags) & pg_sys::PD_ALL_VISIBLE != 0;
            let last = pg_sys::PageGetMaxOffsetNumber(page);
            let mut live = Vec::with_capacity(last.into());
            for offset in 1..=last {
                let item = pg_sys::PageGetItemId(page, offset);
                if (*item).lp_flags() != pg_sys::LP_NORMAL {
                    continue;
                }
                let mut tuple = pg_sys::HeapTupleData {
                    t_len: (*item).lp_len(),
                    t_self: tid(block, offset),
                    t_tableOid: (*self.table.raw()).rd_id,
                    t_data: page.add((*item).lp_off() as usize).cast(),
                };
                if all_visible || pg_sys::HeapTupleSatisfiesVisibility(&mut tuple, self.snapshot.raw(), buffer) {
                    live.push(tuple);
                } else if !pg_sys::htup::HeapTupleHeaderXminInvalid(tuple.t_data) {
                    awaited += u32::from(self.snapshot.awaits(pg_sys::htup::HeapTupleHeaderGetXmin(tuple.t_data)));
                }
            }
            live
        };
        self.read(block, find, visit);
        self.snapshot.rows_in_progress.update(|rows| rows + u64::from(awaited));
        awaited
    }

    /// Visits the live rows to which index entries for these offsets of a page lead.
    pub fn read_entries(&self, block: u32, offsets: impl Iterator<Item = u16>, visit: impl FnMut(&mut Row)) {
        let (table, snapshot) = (self.table.raw(), self.snapshot.raw());
        let follow = |buffer: Buffer, offset: u16| {
            let (mut tuple, mut place, mut first) = (pg_sys::HeapTupleData::default(), tid(block, offset), true);
            // SAFETY: the buffer is pinned and locked. The server checks the offset, and a slot that was reused since
            // the entry was read holds nothing that the snapshot sees.
            unsafe {
                // Given our snapshot, the search would take predicate locks in a serializable transaction.
                let (any, all_dead) = (&raw mut pg_sys::SnapshotAnyData, std::ptr::null_mut());
                while pg_sys::heap_hot_search_buffer(&mut place, table, buffer, any, &mut tuple, all_dead, first) {
                    if pg_sys::HeapTupleSatisfiesVisibility(&mut tuple, snapshot, buffer) {
                        return Some(tuple);
                    }
                    first = false;
                }
            }
            None
        };
        self.read(block, |buffer| offsets.filter_map(|offset| follow(buffer, offset)).collect(), visit);
    }

    fn read(
        &self,
        block: u32,
        find: impl FnOnce(Buffer) -> Vec<pg_sys::HeapTupleData>,
        mut visit: impl FnMut(&mut Row),
    ) {
        autovacuum::delay_point();
        clock::check_deadline(clock::STEPS_PER_CHECK);
        if block >= self.pages {
            return;
        }
        self.snapshot.count_pages(1);
        let (fork, mode) = (pg_sys::ForkNumber::MAIN_FORKNUM, pg_sys::ReadBufferMode::RBM_NORMAL);
        // SAFETY: the block exists, since truncation needs an exclusive lock on the table. Headers are read under the
        // page's lock, and the rows' data under its pin.
        unsafe {
            let buffer = pg_sys::ReadBufferExtended(self.table.raw(), fork, block, mode, self.strategy);
            pg_sys::LockBuffer(buffer, pg_sys::BUFFER_LOCK_SHARE as i32);
            let row = |tuple: pg_sys::HeapTupleData| {
                let updated = u32::from((*tuple.t_data).t_infomask) & pg_sys::HEAP_UPDATED != 0;
                Row { projection: &self.projection, tuple, birth: Birth::of(tuple.t_data), updated }
            };
            let mut rows: Vec<Row> = find(buffer).into_iter().map(row).collect();
            pg_sys::LockBuffer(buffer, pg_sys::BUFFER_LOCK_UNLOCK as i32);
            rows.iter_mut().for_each(&mut visit);
            pg_sys::ReleaseBuffer(buffer);
        }
    }
}

impl Relation {
    /// Those of the counted rows that its pages have room for. An extension that moves a table's rows elsewhere may
    /// empty it without a word to the counters.
    pub fn at_most(&self, rows: i64) -> i64 {
        let most = || f64::from(self.pages()) * Self::MOST_ROWS_PER_PAGE;
        if Heap::holds(self) { rows.min(most() as i64) } else { rows }
    }
}

impl Drop for Heap<'_> {
    fn drop(&mut self) {
        if !std::thread::panicking() {
            // SAFETY: both were made in `open`. The slot does not own the tuple that it last held, so does not touch it.
            unsafe {
                pg_sys::ExecDropSingleTupleTableSlot(self.projection.slot);
                pg_sys::FreeExecutorState(self.executor);
            }
        }
    }
}

fn tid(block: u32, offset: u16) -> pg_sys::ItemPointerData {
    let mut tid = pg_sys::ItemPointerData::default();
    pgrx::itemptr::item_pointer_set_all(&mut tid, block, offset);
    tid
}
