//! Gives the B-tree sampler its pages and answers its questions about rows.
//!
//! A page is locked only while it is copied, and no pin outlives a call. The active snapshot keeps a page that is
//! deleted meanwhile from being reused, so a link that was read earlier still leads to the right level.

mod order;
mod page;
mod tuple;

use std::rc::Rc;

use pgrx::pg_sys::panic::ErrorReport;
use pgrx::{PgLogLevel, PgSqlErrorCode, check_for_interrupts, pg_sys};

use super::Relation;
use crate::collect::btree::{Comparison, Page, Root, Row, Tree};
use order::KeyOrder;
use page::{Block, PAGE_SIZE};
use tuple::{Layout, Tuple};

const METAPAGE: u32 = 0;

pub struct BtreeReader<'a> {
    index: File<'a>,
    heap: File<'a>,
    layout: Layout,
    order: KeyOrder,
    /// A standby inherits LP_DEAD marks for rows that its own snapshots may still see.
    trust_dead_marks: bool,
}

/// A relation and its length when last asked. Under our lock it can only grow.
struct File<'a> {
    relation: &'a Relation,
    pages: u32,
}

impl<'a> File<'a> {
    fn new(relation: &'a Relation) -> Self {
        // SAFETY: the relation is open and has storage.
        let pages =
            unsafe { pg_sys::RelationGetNumberOfBlocksInFork(relation.raw(), pg_sys::ForkNumber::MAIN_FORKNUM) };
        Self { relation, pages }
    }

    /// Must be asked before each read: reading the invalid block number would extend the relation.
    fn has(&mut self, block: u32) -> bool {
        if block >= self.pages {
            *self = Self::new(self.relation);
        }
        block < self.pages
    }
}

impl<'a> BtreeReader<'a> {
    /// `index` must be a valid, non-partitioned B-tree on `heap`, and a snapshot must be active during the sample.
    pub fn new(index: &'a Relation, heap: &'a Relation) -> Self {
        // SAFETY: the reader borrows the open index.
        let (order, columns) = unsafe { KeyOrder::of(index.raw()) };
        // SAFETY: only reads the server's state.
        let trust_dead_marks = !unsafe { pg_sys::RecoveryInProgress() };
        let layout = Layout { columns, truncates_pivots: false };
        Self { index: File::new(index), heap: File::new(heap), layout, order, trust_dead_marks }
    }

    fn copy(&mut self, block: u32) -> Rc<Block> {
        check_for_interrupts!();
        if !self.index.has(block) {
            self.corrupt(block, "is linked to but lies beyond the end of the index");
        }
        let mut copy = Block([0; PAGE_SIZE]);
        // SAFETY: the block exists, and its buffer is pinned and locked while a page's worth of bytes is copied.
        unsafe {
            let buffer = pg_sys::ReadBuffer(self.index.relation.raw(), block);
            pg_sys::LockBuffer(buffer, pg_sys::BUFFER_LOCK_SHARE as i32);
            std::ptr::copy_nonoverlapping(pg_sys::BufferGetPage(buffer).cast(), copy.0.as_mut_ptr(), PAGE_SIZE);
            pg_sys::UnlockReleaseBuffer(buffer);
        }
        Rc::new(copy)
    }

    fn fail(&self, detail: String) -> ! {
        // SAFETY: an open relation has its pg_class row.
        let name = unsafe { pg_sys::name_data_to_str(&(*(*self.index.relation.raw()).rd_rel).relname) };
        let message = format!("index \"{name}\" is corrupted");
        ErrorReport::new(PgSqlErrorCode::ERRCODE_INDEX_CORRUPTED, message, pgrx::function_name!())
            .set_detail(detail)
            .set_hint("Rebuild it with REINDEX.")
            .report(PgLogLevel::ERROR);
        unreachable!("an error does not return")
    }
}

impl Tree for BtreeReader<'_> {
    type Key = Tuple;

    fn pages(&self) -> u32 {
        self.index.pages
    }

    fn key_columns(&self) -> usize {
        self.layout.columns.len()
    }

    fn nulls_first(&self) -> bool {
        self.order.nulls_first()
    }

    fn root(&mut self) -> Option<Root> {
        let meta = self.copy(METAPAGE).meta().unwrap_or_else(|problem| self.corrupt(METAPAGE, problem));
        self.layout.truncates_pivots = meta.truncates_pivots;
        // The index may have got its root since the reader was made.
        self.index = File::new(self.index.relation);
        meta.root
    }

    fn read(&mut self, block: u32) -> Page<Tuple> {
        let page = self.copy(block).decode(&self.layout, self.trust_dead_marks);
        page.unwrap_or_else(|problem| self.corrupt(block, problem))
    }

    fn compare(&mut self, a: &Tuple, b: &Tuple) -> Comparison {
        self.order.compare(a, b, &self.layout)
    }

    fn all_visible(&mut self, heap_block: u32) -> bool {
        let mut buffer = pg_sys::InvalidBuffer as pg_sys::Buffer;
        // SAFETY: the table is open. The map may be asked about any block, and pins a buffer only if it covers it.
        unsafe {
            let status = pg_sys::visibilitymap_get_status(self.heap.relation.raw(), heap_block, &mut buffer);
            if buffer != pg_sys::InvalidBuffer as pg_sys::Buffer {
                pg_sys::ReleaseBuffer(buffer);
            }
            u32::from(status) & pg_sys::VISIBILITYMAP_ALL_VISIBLE != 0
        }
    }

    fn is_live(&mut self, row: Row) -> bool {
        check_for_interrupts!();
        if row.offset == 0 || !self.heap.has(row.block) {
            self.fail(format!("An entry points to row ({},{}), which the table cannot hold.", row.block, row.offset));
        }
        let mut tid = pg_sys::ItemPointerData::default();
        pgrx::itemptr::item_pointer_set_all(&mut tid, row.block, row.offset);
        // SAFETY: the table is open, has the block, and a snapshot is active. The server checks the offset.
        unsafe {
            let snapshot = pg_sys::GetActiveSnapshot();
            pg_sys::table_index_fetch_tuple_check(self.heap.relation.raw(), &mut tid, snapshot, std::ptr::null_mut())
        }
    }

    fn corrupt(&self, block: u32, problem: &str) -> ! {
        self.fail(format!("Page {block} {problem}."))
    }
}
