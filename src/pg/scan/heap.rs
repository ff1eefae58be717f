//! Reads the live rows of single heap pages.
//!
//! A page is locked only while visibility is checked. Its pin then keeps the rows in place while their values are
//! read, as in the server's own scans. Pins and memory are given back by the abort after an error.

use pgrx::pg_sys::ffi::pg_guard_ffi_boundary;
use pgrx::pg_sys::{self, Buffer, Oid};
use pgrx::{PgList, check_for_interrupts};

use super::{Birth, Place, Snapshot};
use crate::pg::Relation;
use crate::pg::value::{Value, ValueType};

/// ANALYZE keeps no value that is wider.
pub const WIDEST: usize = 1024;

/// Where a row's value comes from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Field {
    Column(i16),
    /// The expression at a position, from 1, of an index. It is the owner's code.
    Expression {
        index: Oid,
        position: i16,
    },
}

#[derive(Clone)]
pub enum Cell {
    Null,
    Value(Value),
    /// Too wide for statistics, and so never fetched.
    Wide,
}

impl Cell {
    pub fn value(&self) -> Option<&Value> {
        if let Self::Value(value) = self { Some(value) } else { None }
    }
}

enum Source {
    Column(usize),
    Expression(*mut pg_sys::ExprState),
}

pub struct Heap<'a> {
    table: &'a Relation,
    snapshot: &'a Snapshot,
    pages: u32,
    fields: Vec<(Source, ValueType)>,
    executor: *mut pg_sys::EState,
    context: *mut pg_sys::ExprContext,
    slot: *mut pg_sys::TupleTableSlot,
    strategy: pg_sys::BufferAccessStrategy,
}

/// A live row of the page that is being read.
pub struct Row<'a> {
    heap: &'a Heap<'a>,
    tuple: pg_sys::HeapTupleData,
    pub birth: Birth,
    /// Whether an UPDATE wrote this version.
    pub updated: bool,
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
                    let expression = index_expression(index, position);
                    (
                        Source::Expression(pg_sys::ExecPrepareExpr(expression, executor)),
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
            Self { table, snapshot, pages, fields, executor, context, slot, strategy }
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

    /// Visits every live row of a page. Returns whether it also holds rows that may yet be committed.
    pub fn read_page(&self, block: u32, visit: impl FnMut(&mut Row)) -> bool {
        let mut awaited = false;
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
                } else if !awaited && !pg_sys::htup::HeapTupleHeaderXminInvalid(tuple.t_data) {
                    awaited = self.snapshot.awaits(pg_sys::htup::HeapTupleHeaderGetXmin(tuple.t_data));
                }
            }
            live
        };
        self.read(block, find, visit);
        awaited
    }

    /// Visits the live rows to which index entries for these offsets of a page lead.
    pub fn read_entries(&self, block: u32, offsets: impl Iterator<Item = u16>, visit: impl FnMut(&mut Row)) {
        let (table, snapshot) = (self.table.raw(), self.snapshot.raw());
        let follow = |buffer: Buffer, offset: u16| {
            let (mut tuple, mut start) = (pg_sys::HeapTupleData::default(), tid(block, offset));
            // SAFETY: the buffer is pinned and locked. The server checks the offset, and a slot that was reused since
            // the entry was read holds nothing that the snapshot sees.
            unsafe {
                pg_sys::heap_hot_search_buffer(
                    &mut start,
                    table,
                    buffer,
                    snapshot,
                    &mut tuple,
                    std::ptr::null_mut(),
                    true,
                )
            }
            .then_some(tuple)
        };
        self.read(block, |buffer| offsets.filter_map(|offset| follow(buffer, offset)).collect(), visit);
    }

    fn read(
        &self,
        block: u32,
        find: impl FnOnce(Buffer) -> Vec<pg_sys::HeapTupleData>,
        mut visit: impl FnMut(&mut Row),
    ) {
        check_for_interrupts!();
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
                Row { heap: self, tuple, birth: Birth::of(tuple.t_data), updated }
            };
            let mut rows: Vec<Row> = find(buffer).into_iter().map(row).collect();
            pg_sys::LockBuffer(buffer, pg_sys::BUFFER_LOCK_UNLOCK as i32);
            rows.iter_mut().for_each(&mut visit);
            pg_sys::ReleaseBuffer(buffer);
        }
    }
}

impl Drop for Heap<'_> {
    fn drop(&mut self) {
        if !std::thread::panicking() {
            // SAFETY: both were made in `open`. The slot does not own the tuple that it last held, so does not touch it.
            unsafe {
                pg_sys::ExecDropSingleTupleTableSlot(self.slot);
                pg_sys::FreeExecutorState(self.executor);
            }
        }
    }
}

impl Row<'_> {
    pub fn place(&self) -> Place {
        pgrx::itemptr::item_pointer_get_both(self.tuple.t_self)
    }

    /// The row's value of each field that the heap was opened with.
    pub fn cells(&mut self) -> Vec<Cell> {
        self.read(|cells| cells.collect())
    }

    pub fn first_cell(&mut self) -> Cell {
        self.read(|cells| cells.next()).expect("the heap was opened with a field")
    }

    fn read<T>(&mut self, take: impl FnOnce(&mut dyn Iterator<Item = Cell>) -> T) -> T {
        let Heap { slot, context, .. } = *self.heap;
        // SAFETY: the tuple's page is pinned, and the slot has the table's descriptor, to which `open` has matched the
        // fields. Each value is copied before the memory that expressions and decompression used is reset.
        unsafe {
            pg_sys::ExecStoreHeapTuple(&mut self.tuple, slot, false);
            let caller = pg_sys::MemoryContextSwitchTo((*context).ecxt_per_tuple_memory);
            let cell = |(source, kind): &(Source, ValueType)| {
                let (datum, is_null) = match *source {
                    Source::Column(attnum) => {
                        if ((*slot).tts_nvalid as usize) < attnum {
                            pg_sys::slot_getsomeattrs_int(slot, attnum as i32);
                        }
                        (*(*slot).tts_values.add(attnum - 1), *(*slot).tts_isnull.add(attnum - 1))
                    }
                    Source::Expression(state) => {
                        let (evaluate, mut is_null) = ((*state).evalfunc.expect("a prepared expression"), false);
                        (pg_guard_ffi_boundary(|| evaluate(state, context, &mut is_null)), is_null)
                    }
                };
                match is_null {
                    true => Cell::Null,
                    false if kind.length() == -1 && pg_sys::toast_raw_datum_size(datum) > WIDEST => Cell::Wide,
                    false => Cell::Value(Value::from_datum(kind, datum)),
                }
            };
            let cells = take(&mut self.heap.fields.iter().map(cell));
            pg_sys::MemoryContextSwitchTo(caller);
            pg_sys::MemoryContextReset((*context).ecxt_per_tuple_memory);
            cells
        }
    }
}

fn tid(block: u32, offset: u16) -> pg_sys::ItemPointerData {
    let mut tid = pg_sys::ItemPointerData::default();
    pgrx::itemptr::item_pointer_set_all(&mut tid, block, offset);
    tid
}

/// A copy, in the current memory context, of the expression at a position of an index.
pub(in crate::pg) fn index_expression(index: Oid, position: i16) -> *mut pg_sys::Expr {
    let lock = pg_sys::AccessShareLock as pg_sys::LOCKMODE;
    // SAFETY: the index is open while it is read. It lists an expression for each key that names no column.
    unsafe {
        let index = pg_sys::index_open(index, lock);
        let form = (*index).rd_index;
        let keys = (*form).indkey.values.as_slice((*form).indnatts as usize);
        let earlier = keys[..position as usize - 1].iter().filter(|attnum| **attnum == 0).count();
        let expression = PgList::<pg_sys::Expr>::from_pg(pg_sys::RelationGetIndexExpressions(index)).get_ptr(earlier);
        pg_sys::index_close(index, pg_sys::NoLock as pg_sys::LOCKMODE);
        expression.expect("an index has an expression for each key that is no column")
    }
}
