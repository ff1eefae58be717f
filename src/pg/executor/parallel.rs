//! Adds up what the processes of a parallel plan do: their CPU time, and the rows of a scan that they share.
//!
//! The leader opens an entry before it launches workers, each of them adds its part, and the leader's run ends only
//! after theirs. The server's own instrumentation would do the same, at ten times the cost for each row.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use pgrx::pg_sys::{self, PlanState, QueryDesc};

use crate::pg::{SharedCounters, SharedMap, clock};
use crate::plan::misestimate::Estimate;

/// The leader's process, the plan's node and the table.
pub type Key = [u32; 3];

pub static SHARES: SharedMap<3, Part> = SharedMap::new(c"statkeeper_parallel_scans", || 2048);

/// For each leader, the microseconds of CPU time that its workers have ever used.
pub static WORKERS_TIME: SharedCounters<4096> = SharedCounters::new(c"statkeeper_parallel_time");

/// What one or more processes saw of a scan. It is whole if one saw its end and none stopped before that.
#[derive(Clone, Copy, Default)]
pub struct Part {
    pub rows: i64,
    pub ended: bool,
    pub cut_short: bool,
}

impl std::ops::AddAssign for Part {
    fn add_assign(&mut self, other: Self) {
        self.rows += other.rows;
        self.ended |= other.ended;
        self.cut_short |= other.cut_short;
    }
}

/// Whether this is a worker's piece of its leader's plan, and not a query of a function that the piece calls.
pub fn is_fragment(query: &QueryDesc) -> bool {
    // SAFETY: a running query has a receiver.
    unsafe { (*query.dest).mydest == pg_sys::CommandDest::DestTupleQueue }
}

/// This process, unless it is a worker.
fn leader() -> *mut pg_sys::PGPROC {
    // SAFETY: a process that runs queries has a PGPROC.
    unsafe { Some((*pg_sys::MyProc).lockGroupLeader).filter(|it| !it.is_null()).unwrap_or(pg_sys::MyProc) }
}

fn workers_time() -> &'static AtomicU64 {
    // SAFETY: every PGPROC lies in that array.
    WORKERS_TIME.at(unsafe { leader().offset_from((*pg_sys::ProcGlobal).allProcs) } as u32)
}

/// After a worker's piece of the plan, which is the only one in its life. So its start counts too.
#[cold]
pub fn contribute_time() {
    workers_time().fetch_add((clock::cpu_seconds() * 1e6) as u64, Relaxed);
}

/// Only differences mean anything.
pub fn workers_seconds() -> f64 {
    workers_time().load(Relaxed) as f64 / 1e6
}

unsafe fn key(node: *mut PlanState) -> Key {
    // SAFETY: a leader's PGPROC is kept for its workers, and the node is a scan of an open table.
    unsafe {
        let table = (*(*node.cast::<pg_sys::ScanState>()).ss_currentRelation).rd_id;
        [(*leader()).pid as u32, (*(*node).plan).plan_node_id as u32, table.to_u32()]
    }
}

/// None if there is no room.
///
/// # Safety
/// `node` is a live scan of a table.
#[cold]
pub unsafe fn open(node: *mut PlanState) -> Option<Key> {
    // SAFETY: the caller's promise.
    let key = unsafe { key(node) };
    SHARES.write(|shares| shares.entry(&key, Part::default()).map(|sum| *sum = Part::default())).map(|()| key)
}

/// # Safety
/// `node` is a live scan of a table.
#[cold]
pub unsafe fn contribute(node: *mut PlanState, part: Part) {
    // SAFETY: the caller's promise.
    let key = unsafe { key(node) };
    SHARES.write(|shares| shares.get_mut(&key).map(|sum| *sum += part));
}

/// Returns what the workers saw.
#[cold]
pub fn close(key: &Key) -> Part {
    SHARES.write(|shares| shares.remove(key)).unwrap_or(Part { cut_short: true, ..Part::default() })
}

/// The number of workers by which the planner divided a scan's rows.
#[derive(Clone, Copy)]
pub struct Workers {
    planned: u16,
    /// A plan keeps the number for its Gather alone. A branch of an Append or a join's inner side may have another.
    exact: bool,
}

impl Workers {
    pub const NONE: Self = Self { planned: 0, exact: true };

    pub fn exactly(planned: i32) -> Self {
        Self { planned: planned as u16, exact: true }
    }

    pub fn of_a_branch(self) -> Self {
        Self { exact: false, ..self }
    }

    /// The estimate for all processes, from the plan's for one of them.
    #[cold]
    pub fn total(self, rows: f64) -> Estimate {
        // SAFETY: reads two settings.
        let (leader_helps, most) =
            unsafe { (pg_sys::parallel_leader_participation, pg_sys::max_parallel_workers_per_gather) };
        let total = |workers: i32| {
            let workers = f64::from(workers);
            (rows * (workers + if leader_helps { (1.0 - 0.3 * workers).max(0.0) } else { 0.0 })).round()
        };
        let planned = i32::from(self.planned);
        let (fewest, most) = if self.exact { (planned, planned) } else { (1, planned.max(most)) };
        Estimate { least: total(fewest), most: total(most) }
    }
}
