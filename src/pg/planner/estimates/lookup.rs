//! Finds a table's rows through a B-tree while a query is planned, for its own constants or for the keys of a join.
//!
//! Only the server's own operator classes are used, so nobody's code runs. Rows come from the heap, under a snapshot.

use std::ptr::null_mut;

use pgrx::pg_sys::ffi::pg_guard_ffi_boundary;
use pgrx::pg_sys::{self, IndexOptInfo, Node, NodeTag, Oid, ScanKeyData};

use super::{Condition, Scan};
use crate::pg::planner::harmless::is_built_in;
use crate::pg::scan::{Form, Heap, Image, Place, Snapshot};
use crate::pg::{Relation, attempt, counters, nodes};

unsafe extern "C-unwind" {
    /// Declared again to spare each entry pgrx's guard.
    fn index_getnext_tid(scan: pg_sys::IndexScanDesc, direction: pg_sys::ScanDirection::Type) -> pg_sys::ItemPointer;
}

/// A way to search one index.
#[derive(Default)]
pub struct Lookup {
    index: Oid,
    keys: Vec<ScanKeyData>,
    /// The keys that take a value for each search: their positions, those of the values, and the values' forms.
    open: Vec<(usize, usize, Form)>,
    /// The planner's, for the conditions that it uses.
    pub selectivity: f64,
    /// How often one search descends the tree.
    pub descents: usize,
    /// Whether one search finds one row at most.
    pub is_unique: bool,
}

pub struct Search<'a> {
    lookup: &'a Lookup,
    scan: pg_sys::IndexScanDesc,
    heap: Heap<'a>,
    pages_read: i64,
}

impl Scan {
    /// The best way to find the rows that meet the conditions and have given values in `columns`. It uses at least one
    /// of those columns, if there are any. They must be of kinds that are compared by their bytes.
    pub fn lookup(&self, conditions: &[Condition], columns: &[i16]) -> Option<Lookup> {
        // SAFETY: the list holds index entries.
        let indexes = unsafe { nodes::items::<IndexOptInfo>(self.rel().indexlist).iter().map(|index| &**index) };
        let usable = indexes.filter(|it| it.relam == pg_sys::BTREE_AM_OID && it.indpred.is_null() && !it.hypothetical);
        // SAFETY: the index is the table's.
        let all =
            usable.filter(|_| !self.is_parent()).map(|index| unsafe { self.lookup_in(index, conditions, columns) });
        let rank = |it: &Lookup| (!it.is_unique, std::cmp::Reverse(it.open.len()), it.selectivity.to_bits());
        all.filter(|it| if columns.is_empty() { !it.keys.is_empty() } else { !it.open.is_empty() }).min_by_key(rank)
    }

    unsafe fn lookup_in(&self, index: &IndexOptInfo, conditions: &[Condition], columns: &[i16]) -> Lookup {
        let (mut lookup, mut used) = (Lookup { index: index.indexoid, descents: 1, ..Lookup::default() }, Vec::new());
        // SAFETY: the index's arrays have an element for each of its keys.
        unsafe {
            for at in (0..index.nkeycolumns as usize).take_while(|at| is_built_in(*index.opfamily.add(*at))) {
                let before = lookup.keys.len();
                if let Some(value) = columns.iter().position(|column| i32::from(*column) == *index.indexkeys.add(at)) {
                    // Integers of all widths are joined, and a sample keeps each as a wide one.
                    let own = *index.opcintype.add(at);
                    let other = if [pg_sys::INT2OID, pg_sys::INT4OID].contains(&own) { pg_sys::INT8OID } else { own };
                    let equal = pg_sys::BTEqualStrategyNumber as i16;
                    let operator = pg_sys::get_opfamily_member(*index.opfamily.add(at), own, other, equal);
                    let Some(key) = key(index, at, operator, 0, pg_sys::Datum::null()) else { break };
                    lookup.keys.push(key);
                    lookup.open.push((before, value, self.table.forms()[columns[value] as usize - 1]));
                } else {
                    for condition in conditions.iter().filter(|it| columns.is_empty() || it.clause.list_length() == 0) {
                        let Some(key) = constant_key(index, at, condition.clause.expression) else { continue };
                        lookup.keys.push(key);
                        lookup.descents = lookup.descents.saturating_mul(condition.clause.list_length().max(1));
                        used.push(condition.clone());
                    }
                }
                if lookup.keys[before..].iter().all(|key| u32::from(key.sk_strategy) != pg_sys::BTEqualStrategyNumber) {
                    break;
                }
                lookup.is_unique = index.unique && at + 1 == index.nkeycolumns as usize && lookup.descents == 1;
            }
        }
        Lookup { selectivity: if used.is_empty() { 1.0 } else { self.selectivity(&used) }, ..lookup }
    }
}

/// None unless the operator is of the family of the index's key at this position.
unsafe fn key(index: &IndexOptInfo, at: usize, operator: Oid, flags: u32, value: pg_sys::Datum) -> Option<ScanKeyData> {
    // SAFETY: catalog lookups, and what `ExecIndexBuildScanKeys` does with their results.
    unsafe {
        let (family, collation) = (*index.opfamily.add(at), *index.indexcollations.add(at));
        (is_built_in(operator) && pg_sys::op_in_opfamily(operator, family)).then_some(())?;
        let (mut strategy, mut left, mut right, mut key) = (0, Oid::INVALID, Oid::INVALID, ScanKeyData::default());
        pg_sys::get_op_opfamily_properties(operator, family, false, &mut strategy, &mut left, &mut right);
        let (number, function) = (at as i16 + 1, pg_sys::get_opcode(operator));
        pg_sys::ScanKeyEntryInitialize(
            &mut key,
            flags as i32,
            number,
            strategy as u16,
            right,
            collation,
            function,
            value,
        );
        Some(key)
    }
}

/// For a clause that compares the index's key at this position with a constant, or with a list of them.
unsafe fn constant_key(index: &IndexOptInfo, at: usize, clause: *mut Node) -> Option<ScanKeyData> {
    // SAFETY: each cast follows the node's tag. The server only reads the index's entry.
    unsafe {
        let (operator, collation, operands, flags) = match nodes::tag(clause) {
            NodeTag::T_OpExpr => {
                let call = &*clause.cast::<pg_sys::OpExpr>();
                (call.opno, call.inputcollid, call.args, 0)
            }
            NodeTag::T_ScalarArrayOpExpr => {
                let call = Some(&*clause.cast::<pg_sys::ScalarArrayOpExpr>()).filter(|call| call.useOr)?;
                (call.opno, call.inputcollid, call.args, pg_sys::SK_SEARCHARRAY)
            }
            _ => return None,
        };
        let (operator, own, other) = match *nodes::items::<Node>(operands) {
            [left, right] if nodes::tag(right) == NodeTag::T_Const => (operator, left, right),
            [left, right] if nodes::tag(left) == NodeTag::T_Const && flags == 0 => {
                (pg_sys::get_commutator(operator), right, left)
            }
            _ => return None,
        };
        let constant = &*other.cast::<pg_sys::Const>();
        let fits = !constant.constisnull
            && [Oid::INVALID, collation].contains(&*index.indexcollations.add(at))
            && pg_sys::match_index_to_operand(own, at as i32, std::ptr::from_ref(index).cast_mut());
        fits.then(|| key(index, at, operator, flags, constant.constvalue))?
    }
}

impl Lookup {
    /// Runs `work` with the index open. None after an error, which is dropped. The table must be the index's.
    pub fn search<T>(&self, table: &Relation, work: impl FnOnce(&mut Search) -> Option<T>) -> Option<T> {
        // SAFETY: the planner has locked the index. The snapshots outlive the scan, whose pins an abort gives back.
        let search = |snapshot: &Snapshot| unsafe {
            let index = Relation::locked_already(self.index);
            // As in the planner's own probes. An MVCC snapshot would take predicate locks in a serializable transaction.
            let mut unremovable = pg_sys::SnapshotData {
                snapshot_type: pg_sys::SnapshotType::SNAPSHOT_NON_VACUUMABLE,
                vistest: pg_sys::GlobalVisTestFor(table.raw()),
                ..Default::default()
            };
            let scan = pg_sys::index_beginscan(
                table.raw(),
                index.raw(),
                &raw mut unremovable,
                #[cfg(feature = "pg18")]
                null_mut(),
                self.keys.len() as i32,
                0,
            );
            // Or one call could pass over any number of dead entries, and none would be counted.
            (*scan).ignore_killed_tuples = false;
            let (heap, pages_read) = (Heap::open(table, snapshot, &[]), pg_sys::pgBufferUsage.shared_blks_read);
            let result = counters::uncounted(&index, || work(&mut Search { lookup: self, scan, heap, pages_read }));
            pg_sys::index_endscan(scan);
            result
        };
        attempt(|| Snapshot::latest_without_horizon(search)).ok()?
    }
}

impl Search<'_> {
    /// The places of the first entries for these values of the lookup's columns, those of dead rows too.
    pub fn entries(&mut self, values: &[&[u64]], most: usize) -> Vec<Place> {
        let (mut keys, mut places) = (self.lookup.keys.clone(), Vec::new());
        self.lookup.open.iter().for_each(|(key, value, form)| keys[*key].sk_argument = form.datum(values[*value]));
        pgrx::check_for_interrupts!();
        // SAFETY: the scan is open, and the values are of the columns' kinds and outlast this search. An error jumps
        // over the closure, which owns nothing.
        unsafe {
            pg_sys::index_rescan(self.scan, keys.as_mut_ptr(), keys.len() as i32, null_mut(), 0);
            pg_guard_ffi_boundary(|| {
                while places.len() < most
                    && let Some(tid) =
                        index_getnext_tid(self.scan, pg_sys::ScanDirection::ForwardScanDirection).as_ref()
                {
                    places.push((u32::from(tid.ip_blkid.bi_hi) << 16 | u32::from(tid.ip_blkid.bi_lo), tid.ip_posid));
                }
            });
        }
        places
    }

    /// The row that an entry leads to, if that is live.
    pub fn row(&self, (page, offset): Place) -> Option<Image> {
        let mut image = None;
        self.heap.read_entries(page, [offset].into_iter(), |row| image = Some(row.image()));
        image
    }

    /// Whether a page has not been in the server's buffers.
    pub fn has_waited(&self) -> bool {
        // SAFETY: reads the process's own counter.
        unsafe { pg_sys::pgBufferUsage.shared_blks_read > self.pages_read }
    }
}
