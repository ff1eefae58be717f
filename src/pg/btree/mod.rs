//! Gives the B-tree sampler its pages and answers its questions about rows.
//!
//! A page is locked only while it is copied, and no index page stays pinned. The active snapshot keeps a page that is
//! deleted meanwhile from being reused, so a link that was read earlier still leads to the right level.

mod block;
mod order;
mod page;
mod tuple;

use std::rc::Rc;

use pgrx::pg_sys;

use super::{Code, Error, Relation};
use crate::stats::btree::{Comparison, HeapTid, Page, Root, Tree};
use block::{Block, PAGE_SIZE};
use order::KeyOrder;
use tuple::{Layout, Tuple};

const METAPAGE: u32 = 0;
const NO_BUFFER: pg_sys::Buffer = pg_sys::InvalidBuffer as pg_sys::Buffer;

pub struct BtreeReader<'a> {
    index: File<'a>,
    heap: File<'a>,
    layout: Layout,
    order: KeyOrder,
    /// The page of the visibility map that was asked last, which stays pinned.
    map_page: pg_sys::Buffer,
    /// Keeps the sample from pushing other pages out of the shared buffers.
    ring: pg_sys::BufferAccessStrategy,
}

impl Drop for BtreeReader<'_> {
    fn drop(&mut self) {
        if self.map_page != NO_BUFFER && !std::thread::panicking() {
            // SAFETY: pinned once, by the last question to the map.
            unsafe { pg_sys::ReleaseBuffer(self.map_page) }
        }
    }
}

/// A relation and its length when last asked. Under our lock it can only grow.
struct File<'a> {
    relation: &'a Relation,
    pages: u32,
}

impl<'a> File<'a> {
    fn new(relation: &'a Relation) -> Self {
        Self { relation, pages: relation.pages() }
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
        let (order, columns) = unsafe { KeyOrder::of(index.raw(), heap.owner()) };
        let layout = Layout { columns, truncates_pivots: false };
        // SAFETY: allocates in the current context, which outlasts the reader.
        let ring = unsafe { pg_sys::GetAccessStrategy(pg_sys::BufferAccessStrategyType::BAS_BULKREAD) };
        Self { index: File::new(index), heap: File::new(heap), layout, order, map_page: NO_BUFFER, ring }
    }

    /// # Safety
    /// The file has the block.
    unsafe fn pin(&self, file: &File, block: u32) -> pg_sys::Buffer {
        let (fork, mode) = (pg_sys::ForkNumber::MAIN_FORKNUM, pg_sys::ReadBufferMode::RBM_NORMAL);
        // SAFETY: the caller's promise, and the relation is open.
        unsafe { pg_sys::ReadBufferExtended(file.relation.raw(), fork, block, mode, self.ring) }
    }

    fn copy(&mut self, block: u32) -> Rc<Block> {
        crate::pg::autovacuum::delay_point();
        if !self.index.has(block) {
            self.corrupt(block, "is linked to but lies beyond the end of the index");
        }
        let mut copy = Block([0; PAGE_SIZE]);
        // SAFETY: the block exists, and its buffer is pinned and locked while a page's worth of bytes is copied.
        unsafe {
            let buffer = self.pin(&self.index, block);
            pg_sys::LockBuffer(buffer, pg_sys::BUFFER_LOCK_SHARE as i32);
            std::ptr::copy_nonoverlapping(pg_sys::BufferGetPage(buffer).cast(), copy.0.as_mut_ptr(), PAGE_SIZE);
            pg_sys::UnlockReleaseBuffer(buffer);
        }
        Rc::new(copy)
    }

    fn fail(&self, detail: String) -> ! {
        Error::new(Code::ERRCODE_INDEX_CORRUPTED, format!("index \"{}\" is corrupted", self.index.relation.name()))
            .detail(detail)
            .hint("Rebuild it with REINDEX.")
            .raise()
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
        let page = self.copy(block).decode(&self.layout);
        page.unwrap_or_else(|problem| self.corrupt(block, problem))
    }

    fn compare(&mut self, a: &Tuple, b: &Tuple) -> Comparison {
        self.order.compare(a, b, &self.layout)
    }

    fn all_visible(&mut self, heap_block: u32) -> bool {
        // SAFETY: the table is open. The map may be asked about any block, and swaps the pin as it needs.
        let status =
            unsafe { pg_sys::visibilitymap_get_status(self.heap.relation.raw(), heap_block, &mut self.map_page) };
        u32::from(status) & pg_sys::VISIBILITYMAP_ALL_VISIBLE != 0
    }

    fn is_live(&mut self, row: HeapTid) -> bool {
        crate::pg::autovacuum::delay_point();
        if row.offset == 0 || !self.heap.has(row.block) {
            self.fail(format!("An entry points to row ({},{}), which the table cannot hold.", row.block, row.offset));
        }
        let mut tid = pg_sys::ItemPointerData::default();
        pgrx::itemptr::item_pointer_set_all(&mut tid, row.block, row.offset);
        // SAFETY: the table is open, has the block, and a snapshot is active. The server checks the offset.
        unsafe {
            // What is committed now, whatever the isolation level, and with no predicate locks.
            let snapshot = &raw mut pg_sys::SnapshotSelfData;
            // The server's fetch takes no ring, so the page is brought in first.
            let page = crate::pg::scan::Heap::holds(self.heap.relation).then(|| self.pin(&self.heap, row.block));
            let table = self.heap.relation.raw();
            let is_live = pg_sys::table_index_fetch_tuple_check(table, &mut tid, snapshot, std::ptr::null_mut());
            page.inspect(|page| pg_sys::ReleaseBuffer(*page));
            is_live
        }
    }

    fn corrupt(&self, block: u32, problem: &str) -> ! {
        self.fail(format!("Page {block} {problem}."))
    }
}
