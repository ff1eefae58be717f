//! An open table or index.

use pgrx::pg_sys::{self, Oid};

use super::{FromSql, Raw, list, text};

#[derive(Clone, Copy, PartialEq)]
pub enum Lock {
    /// `AccessShareLock`, as a query takes.
    Read = pg_sys::AccessShareLock as isize,
    /// `RowExclusiveLock`, as a writer of rows takes.
    Write = pg_sys::RowExclusiveLock as isize,
    /// `ShareUpdateExclusiveLock`, as ANALYZE takes. Whoever writes statistics holds it.
    Statistics = pg_sys::ShareUpdateExclusiveLock as isize,
    /// `ShareLock`, which no writer of rows can hold beside us. Only ever tried, and given back at once.
    Still = pg_sys::ShareLock as isize,
    /// `AccessExclusiveLock`, for the extension's own relations only.
    Exclusive = pg_sys::AccessExclusiveLock as isize,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Unavailable {
    Locked,
    Gone,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum RelationKind {
    /// A plain table or a materialized view.
    Table,
    Partitioned,
    Foreign,
    Index,
    PartitionedIndex,
    Other,
}

impl RelationKind {
    pub(super) fn of(class: &pg_sys::FormData_pg_class) -> Self {
        match class.relkind as u8 {
            pg_sys::RELKIND_RELATION | pg_sys::RELKIND_MATVIEW => Self::Table,
            pg_sys::RELKIND_PARTITIONED_TABLE => Self::Partitioned,
            pg_sys::RELKIND_FOREIGN_TABLE => Self::Foreign,
            pg_sys::RELKIND_INDEX => Self::Index,
            pg_sys::RELKIND_PARTITIONED_INDEX => Self::PartitionedIndex,
            _ => Self::Other,
        }
    }

    /// Whether ANALYZE takes it.
    pub fn is_table(self) -> bool {
        matches!(self, Self::Table | Self::Partitioned | Self::Foreign)
    }
}

#[derive(Clone, Debug)]
pub struct Column {
    pub number: i16,
    pub name: String,
    pub sql_type: Oid,
    pub collation: Oid,
}

#[derive(Clone, Debug)]
pub struct IndexShape {
    pub oid: Oid,
    pub table: Oid,
    /// The table's column for each key, or 0 for an expression. INCLUDE columns are no keys.
    pub keys: Vec<i16>,
    pub btree: bool,
    /// Built, and usable by queries.
    pub valid: bool,
    pub unique: bool,
    pub partial: bool,
}

/// Dropping it closes the relation, and keeps the lock until the transaction ends.
pub struct Relation {
    raw: pg_sys::Relation,
    lock: Lock,
}

impl Drop for Relation {
    fn drop(&mut self) {
        if !std::thread::panicking() {
            // SAFETY: opened once, in this transaction.
            unsafe { pg_sys::relation_close(self.raw, pg_sys::NoLock as i32) }
        }
    }
}

impl Relation {
    /// Of a heap: each takes a header and a pointer.
    pub const MOST_ROWS_PER_PAGE: f64 = ((pg_sys::BLCKSZ - 24) / 28) as f64;

    /// Reads it without waiting for its lock, or keeping that.
    pub fn peek<T>(oid: Oid, read: impl FnOnce(&Self) -> T) -> Result<T, Unavailable> {
        let table = Self::try_open(oid, Lock::Read)?;
        let result = read(&table);
        table.release();
        Ok(result)
    }

    /// Frees what this process has cached of a relation, which is some kilobytes and an open file.
    pub fn forget(oid: Oid) {
        // SAFETY: what an invalidation does, which may come whenever a lock is taken.
        unsafe { pg_sys::RelationCacheInvalidateEntry(oid) }
    }

    /// Waits for the lock. None if there is no such relation.
    pub fn open(oid: Oid, lock: Lock) -> Option<Self> {
        // SAFETY: takes any OID.
        let raw = unsafe { pg_sys::try_relation_open(oid, lock as i32) };
        (!raw.is_null()).then(|| Self { raw, lock })
    }

    pub fn try_open(oid: Oid, lock: Lock) -> Result<Self, Unavailable> {
        // SAFETY: takes any OID. Opening takes the lock a second time, at once.
        unsafe {
            if !pg_sys::ConditionalLockRelationOid(oid, lock as i32) {
                return Err(Unavailable::Locked);
            }
            let relation = Self::open(oid, lock);
            pg_sys::UnlockRelationOid(oid, lock as i32);
            relation.ok_or(Unavailable::Gone)
        }
    }

    /// For a hook whose caller holds a lock on the relation. It must be dropped, not released.
    pub fn locked_already(oid: Oid) -> Self {
        // SAFETY: raises an error if there is no such relation.
        Self { raw: unsafe { pg_sys::relation_open(oid, pg_sys::NoLock as i32) }, lock: Lock::Read }
    }

    /// Closes the relation and gives the lock back, for a caller that has written nothing.
    pub fn release(self) {
        let relation = std::mem::ManuallyDrop::new(self);
        // SAFETY: opened once with this lock, and not closed again.
        unsafe { pg_sys::relation_close(relation.raw, relation.lock as i32) }
    }

    pub(super) fn raw(&self) -> pg_sys::Relation {
        self.raw
    }

    /// A copy, since an invalidation may replace the row.
    pub(super) fn class(&self) -> pg_sys::FormData_pg_class {
        // SAFETY: an open relation has its pg_class row.
        unsafe { *(*self.raw).rd_rel }
    }

    /// Any relation's pg_class row, without a lock.
    pub(super) fn class_of(oid: Oid) -> Option<pg_sys::FormData_pg_class> {
        // SAFETY: the row starts with that struct, which is copied before the row is released.
        unsafe { with_cached_row(pg_sys::SysCacheIdentifier::RELOID, oid, |row| *pg_sys::heap_tuple_get_struct(row)) }
    }

    pub fn oid(&self) -> Oid {
        self.class().oid
    }

    pub fn name(&self) -> String {
        // SAFETY: a name is a C string.
        unsafe { text::from_pointer(self.class().relname.data.as_ptr()) }
    }

    /// With its schema, and quoted as SQL needs it.
    pub fn sql_name(&self) -> String {
        // SAFETY: returns null or a palloc'd C string.
        let schema = unsafe { text::take(pg_sys::get_namespace_name(self.class().relnamespace)) };
        format!("{}.{}", text::quote_identifier(&schema.unwrap_or_default()), text::quote_identifier(&self.name()))
    }

    pub fn kind(&self) -> RelationKind {
        RelationKind::of(&self.class())
    }

    /// The pages that it has now. Zero if it has no storage, as an unlogged relation has none on a standby.
    pub fn pages(&self) -> u32 {
        let is_logged = self.class().relpersistence as u8 == pg_sys::RELPERSISTENCE_PERMANENT;
        // SAFETY: reads shared state that always exists.
        let absent = !is_logged && unsafe { pg_sys::RecoveryInProgress() };
        if absent || !matches!(self.kind(), RelationKind::Table | RelationKind::Index) {
            return 0;
        }
        // SAFETY: it is open and has storage.
        unsafe { pg_sys::RelationGetNumberOfBlocksInFork(self.raw, pg_sys::ForkNumber::MAIN_FORKNUM) }
    }

    /// `relpages` and `reltuples`, which is negative if the rows were never counted.
    pub fn recorded_size(&self) -> (u32, f64) {
        let class = self.class();
        (class.relpages.max(0) as u32, class.reltuples.into())
    }

    pub fn is_temporary(&self) -> bool {
        self.class().relpersistence as u8 == pg_sys::RELPERSISTENCE_TEMP
    }

    /// Changes whenever the table is rewritten or truncated.
    pub fn file(&self) -> Oid {
        self.class().relfilenode
    }

    /// The columns that are not dropped, in order.
    pub fn columns(&self) -> Vec<Column> {
        // SAFETY: nothing here accepts invalidations, so the descriptor stays.
        unsafe {
            let descriptor = (*self.raw).rd_att;
            (0..(*descriptor).natts as usize)
                .map(|at| attribute(descriptor, at))
                .filter(|attribute| !attribute.attisdropped)
                .map(|attribute| Column {
                    number: attribute.attnum,
                    name: text::from_pointer(attribute.attname.data.as_ptr()),
                    sql_type: attribute.atttypid,
                    collation: attribute.attcollation,
                })
                .collect()
        }
    }

    /// The number and type of each column that rows hold.
    pub fn column_types(&self) -> Vec<(i16, Oid)> {
        // SAFETY: as above.
        unsafe {
            let descriptor = (*self.raw).rd_att;
            let attributes = (0..(*descriptor).natts as usize).map(|at| attribute(descriptor, at));
            // A virtual column has no values of its own.
            let stored = attributes.filter(|attribute| !attribute.attisdropped && attribute.attgenerated as u8 != b'v');
            stored.map(|attribute| (attribute.attnum, attribute.atttypid)).collect()
        }
    }

    pub fn column(&self, number: i16) -> Option<Column> {
        self.columns().into_iter().find(|column| column.number == number)
    }

    pub fn column_named(&self, name: &str) -> Option<Column> {
        self.columns().into_iter().find(|column| column.name == name)
    }

    /// An index's key column, from 1, as SQL text. The caller must have the index's table open too.
    pub fn key_text(&self, number: i32) -> Option<String> {
        let arguments = [Some(self.oid().into()), Some(number.into()), Some(true.into())];
        // SAFETY: the function takes an OID, any column number and a flag, and returns text or NULL.
        let datum = unsafe { pgrx::direct_function_call_as_datum(pg_sys::pg_get_indexdef_ext, &arguments) };
        FromSql::from_sql(Raw { datum, sql_type: pg_sys::TEXTOID })
    }

    /// Takes no lock on the indexes.
    pub fn indexes(&self) -> Vec<IndexShape> {
        // SAFETY: returns a copy of the list.
        let oids = unsafe { list::take_oids(pg_sys::RelationGetIndexList(self.raw)) };
        oids.into_iter().filter_map(IndexShape::of).collect()
    }
}

impl IndexShape {
    /// None if it is no index.
    pub fn of(oid: Oid) -> Option<Self> {
        let btree = Relation::class_of(oid)?.relam == pg_sys::BTREE_AM_OID;
        // SAFETY: the row starts with that struct, whose vector has an entry for each column.
        unsafe {
            with_cached_row(pg_sys::SysCacheIdentifier::INDEXRELID, oid, |row| {
                let index = pg_sys::heap_tuple_get_struct::<pg_sys::FormData_pg_index>(row);
                let keys = (&raw const (*index).indkey.values).cast::<i16>();
                Self {
                    oid,
                    table: (*index).indrelid,
                    keys: std::slice::from_raw_parts(keys, (*index).indnkeyatts as usize).to_vec(),
                    btree,
                    valid: (*index).indisvalid && (*index).indisready && (*index).indislive,
                    unique: (*index).indisunique,
                    partial: !pg_sys::heap_attisnull(row, pg_sys::Anum_pg_index_indpred as i32, std::ptr::null_mut()),
                }
            })
        }
    }
}

/// # Safety
/// The cache has one key, an OID.
pub(super) unsafe fn with_cached_row<T>(
    cache: pg_sys::SysCacheIdentifier::Type,
    key: Oid,
    read: impl FnOnce(pg_sys::HeapTuple) -> T,
) -> Option<T> {
    // SAFETY: the caller's promise. After an error the abort releases the row.
    unsafe {
        let row = pg_sys::SearchSysCache1(cache as i32, key.into());
        if row.is_null() {
            // The miss has left a negative entry, which nothing would ever remove, since an OID is not used again.
            let hash = pg_sys::GetSysCacheHashValue(cache as i32, key.into(), 0.into(), 0.into(), 0.into());
            pg_sys::SysCacheInvalidate(cache as i32, hash);
            return None;
        }
        let value = read(row);
        pg_sys::ReleaseSysCache(row);
        Some(value)
    }
}

/// The attribute at a position from 0.
///
/// # Safety
/// The descriptor outlives the reference.
pub(super) unsafe fn attribute<'a>(descriptor: pg_sys::TupleDesc, at: usize) -> &'a pg_sys::FormData_pg_attribute {
    // SAFETY: the position is checked. From 18 the full attributes follow the compact ones.
    unsafe {
        let count = (*descriptor).natts as usize;
        assert!(at < count, "there is no column {at}");
        #[cfg(not(feature = "pg18"))]
        let first = (*descriptor).attrs.as_ptr();
        #[cfg(feature = "pg18")]
        let first = (*descriptor).compact_attrs.as_ptr().add(count).cast::<pg_sys::FormData_pg_attribute>();
        &*first.add(at)
    }
}
