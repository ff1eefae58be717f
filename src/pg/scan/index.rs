//! Finds the rows of a region through a B-tree. Their values and their visibility come from the heap.

use std::ops::Bound;

use pgrx::pg_sys::ffi::pg_guard_ffi_boundary;
use pgrx::pg_sys::{self, Oid};

use super::row::index_expression;
use super::{Field, Place, Snapshot};
use crate::pg::value::{Value, ValueType};
use crate::pg::{IndexShape, Relation, autovacuum};
use crate::stats::Region;

/// A valid B-tree over all rows of a table, whose first key has the equality of its type's default order.
pub struct Btree {
    index: Relation,
    keys: Vec<(Field, ValueType)>,
    family: Oid,
    input_type: Oid,
    collation: Oid,
    descending: bool,
    ordered: bool,
}

impl Field {
    /// The key at a position, from 1, of an index.
    pub fn of_key(index: &IndexShape, position: i16) -> Self {
        match index.keys[position as usize - 1] {
            0 => Self::Expression { index: index.oid, position },
            attnum => Self::Column(attnum),
        }
    }

    /// The index expressions that can be refreshed. The planner takes no statistics from a partial index, and other
    /// kinds of index rarely hold ordered values.
    pub fn expressions(table: &Relation) -> Vec<Self> {
        let indexes = table.indexes();
        let usable = indexes.iter().filter(|index| index.btree && index.valid && !index.partial);
        let keys = usable.flat_map(|index| (1..=index.keys.len() as i16).map(|position| Self::of_key(index, position)));
        keys.filter(|key| matches!(key, Self::Expression { .. })).collect()
    }

    /// The type and collation in which ANALYZE describes the field.
    pub fn kind(self, table: &Relation) -> ValueType {
        let (mut oid, mut modifier, mut collation) = (Oid::INVALID, 0, Oid::INVALID);
        // SAFETY: catalog lookups, which raise an error if there is no such attribute.
        unsafe {
            match self {
                Self::Column(attnum) => {
                    pg_sys::get_atttypetypmodcoll(table.oid(), attnum, &mut oid, &mut modifier, &mut collation);
                }
                Self::Expression { index, position } => {
                    pg_sys::get_atttypetypmodcoll(index, position, &mut oid, &mut modifier, &mut collation);
                    // The index's attribute has the type that it stores, which may be another.
                    oid = pg_sys::exprType(index_expression(table, index, position).cast());
                }
            }
        }
        ValueType::owned_by(Some(table.owner()), oid, collation)
    }
}

impl Btree {
    /// None if the index, which must be one of `table`, is not such a B-tree.
    pub fn new(table: &Relation, index: Relation) -> Option<Self> {
        let shape = IndexShape::of(index.oid()).filter(|shape| shape.btree && shape.valid && !shape.partial)?;
        let fields = (1..=shape.keys.len() as i16).map(|position| Field::of_key(&shape, position));
        let keys: Vec<_> =
            fields.map(|field| (field, field.kind(table))).take_while(|key| key.1.is_ordered()).collect();
        let kind = &keys.first()?.1;
        // SAFETY: an open index has these for each key. The rest are catalog lookups.
        unsafe {
            let raw = index.raw();
            let (family, input_type, collation) = (*(*raw).rd_opfamily, *(*raw).rd_opcintype, *(*raw).rd_indcollation);
            let has = |operator, strategy: u32| pg_sys::get_op_opfamily_strategy(operator, family) == strategy as i32;
            let bytewise = |collation| collation == Oid::INVALID || pg_sys::get_collation_isdeterministic(collation);
            let same_collation = collation == kind.collation();
            let ordered = same_collation && has(kind.less_operator(), pg_sys::BTLessStrategyNumber);
            let usable = has(kind.equal_operator(), pg_sys::BTEqualStrategyNumber)
                && (same_collation || bytewise(collation) && bytewise(kind.collation()));
            let descending = *(*raw).rd_indoption as u32 & pg_sys::INDOPTION_DESC != 0;
            usable.then_some(Self { index, keys, family, input_type, collation, descending, ordered })
        }
    }

    pub fn oid(&self) -> Oid {
        self.index.oid()
    }

    /// The keys, up to the first whose type has no default order.
    pub fn keys(&self) -> &[(Field, ValueType)] {
        &self.keys
    }

    /// An index in another collation, or for patterns, finds single values and NULLs but no ranges.
    pub fn finds(&self, region: &Region<Value>) -> bool {
        let unbounded = matches!(region, Region::Nulls | Region::Range(Bound::Unbounded, Bound::Unbounded));
        self.ordered || unbounded || region.as_point().is_some()
    }

    pub fn is_ordered(&self) -> bool {
        self.ordered
    }

    /// Hands `visit` the place of each entry in the region, dead rows' too, for as long as it returns true.
    pub fn entries(
        &self,
        table: &Relation,
        snapshot: &Snapshot,
        region: &Region<Value>,
        mut visit: impl FnMut(Place) -> bool,
    ) {
        // SAFETY: the scan is open, and the place that it returns is valid until the next call.
        self.scan(table, snapshot, region, |scan| unsafe {
            while let Some(tid) = pg_sys::index_getnext_tid(scan, pg_sys::ScanDirection::ForwardScanDirection).as_ref()
            {
                autovacuum::delay_point();
                if !visit(pgrx::itemptr::item_pointer_get_both(*tid)) {
                    break;
                }
            }
        });
    }

    /// The place of the entry for the lowest or highest live value. It marks the dead entries on the way, as a query
    /// would, so that the next search passes them quickly.
    pub fn end(&self, table: &Relation, snapshot: &Snapshot, highest: bool) -> Option<Place> {
        use pg_sys::ScanDirection::{BackwardScanDirection, ForwardScanDirection};
        let direction = if highest == self.descending { ForwardScanDirection } else { BackwardScanDirection };
        // SAFETY: the scan is open, and the slot is of the table's kind. After an error the abort releases its pin.
        self.scan(table, snapshot, &Region::not_null(), |scan| unsafe {
            let slot = pg_sys::table_slot_create(table.raw(), std::ptr::null_mut());
            let sees = (*(*table.raw()).rd_tableam).tuple_satisfies_snapshot.expect("every access method has it");
            let leads_to_live_row = || {
                while pg_sys::index_fetch_heap(scan, slot) {
                    let (table, snapshot) = (table.raw(), snapshot.raw());
                    if pg_guard_ffi_boundary(|| sees(table, slot, snapshot)) {
                        return true;
                    }
                    if !(*scan).xs_heap_continue {
                        break;
                    }
                }
                false
            };
            let mut found = None;
            while let Some(&tid) = pg_sys::index_getnext_tid(scan, direction).as_ref() {
                autovacuum::delay_point();
                if leads_to_live_row() {
                    found = Some(pgrx::itemptr::item_pointer_get_both(tid));
                    break;
                }
            }
            pg_sys::ExecDropSingleTupleTableSlot(slot);
            found
        })
    }

    fn scan<T>(
        &self,
        table: &Relation,
        snapshot: &Snapshot,
        region: &Region<Value>,
        read: impl FnOnce(pg_sys::IndexScanDesc) -> T,
    ) -> T {
        assert!(self.finds(region), "the index cannot find that region");
        let mut keys = self.conditions(region);
        let count = keys.len() as i32;
        // The scan calls the index's operator class, and a partition may have an owner of its own.
        // SAFETY: both relations are open and a snapshot is active. The keys point into `region`, which outlives the
        // scan, as `unremovable` does. After an error the abort gives back its pins.
        table.owner().run(|| unsafe {
            assert!((*(*self.index.raw()).rd_index).indrelid == table.oid(), "the index is another table's");
            // As in the planner's own probes. An MVCC snapshot would take predicate locks in a serializable transaction.
            let mut unremovable = pg_sys::SnapshotData {
                snapshot_type: pg_sys::SnapshotType::SNAPSHOT_NON_VACUUMABLE,
                vistest: pg_sys::GlobalVisTestFor(table.raw()),
                ..Default::default()
            };
            let scan = pg_sys::index_beginscan(
                table.raw(),
                self.index.raw(),
                &raw mut unremovable,
                #[cfg(feature = "pg18")]
                std::ptr::null_mut(),
                count,
                0,
            );
            pg_sys::index_rescan(scan, keys.as_mut_ptr(), count, std::ptr::null_mut(), 0);
            let touched = || pg_sys::pgBufferUsage.shared_blks_hit + pg_sys::pgBufferUsage.shared_blks_read;
            let before = touched();
            let result = crate::pg::counters::uncounted(&self.index, || read(scan));
            snapshot.count_pages((touched() - before) as u64);
            pg_sys::index_endscan(scan);
            result
        })
    }

    fn conditions(&self, region: &Region<Value>) -> Vec<pg_sys::ScanKeyData> {
        use pg_sys::{BTEqualStrategyNumber as EQUAL, BTGreaterEqualStrategyNumber as FROM};
        use pg_sys::{
            BTGreaterStrategyNumber as ABOVE, BTLessEqualStrategyNumber as UP_TO, BTLessStrategyNumber as BELOW,
        };
        let null_test = |flag: u32| pg_sys::ScanKeyData {
            sk_flags: (pg_sys::SK_ISNULL | flag) as i32,
            sk_attno: 1,
            ..Default::default()
        };
        let bound = |bound: &Bound<Value>, included, excluded| match bound {
            Bound::Included(value) => Some(self.comparison(included, value)),
            Bound::Excluded(value) => Some(self.comparison(excluded, value)),
            Bound::Unbounded => None,
        };
        match (region, region.as_point()) {
            (_, Some(value)) => vec![self.comparison(EQUAL, value)],
            (Region::Nulls, _) => vec![null_test(pg_sys::SK_SEARCHNULL)],
            (Region::Range(Bound::Unbounded, Bound::Unbounded), _) => vec![null_test(pg_sys::SK_SEARCHNOTNULL)],
            (Region::Range(lower, upper), _) => {
                bound(lower, FROM, ABOVE).into_iter().chain(bound(upper, UP_TO, BELOW)).collect()
            }
        }
    }

    fn comparison(&self, strategy: u32, value: &Value) -> pg_sys::ScanKeyData {
        assert!(value.kind().base() == self.keys[0].1.base(), "the value is not of the key's type");
        let mut key = pg_sys::ScanKeyData::default();
        // SAFETY: the operator class takes the key's type as its input type. A missing operator raises an error.
        unsafe {
            let operator = pg_sys::get_opfamily_member(self.family, self.input_type, self.input_type, strategy as i16);
            let function = pg_sys::get_opcode(operator);
            assert!(function != Oid::INVALID, "the index's operator family is incomplete");
            pg_sys::ScanKeyEntryInitialize(
                &mut key,
                0,
                1,
                strategy as u16,
                Oid::INVALID,
                self.collation,
                function,
                value.datum(),
            );
        }
        key
    }
}
