//! An analysis during someone's bulk load.
//!
//! ANALYZE counts the load's pages but not its rows, and the planner multiplies rows per page by the pages. The loading
//! transaction, and everyone after its commit, would then expect no more rows than there were before.

use crate::collect::pages::{self, Pages};
use crate::pg::scan::{Heap, Snapshot};
use crate::pg::{Relation, locks, statistic};
use crate::publish;

const SAMPLED_PAGES: u64 = 200;
/// A load that has a smaller share of the pages is within the error of any estimate.
const NOTICEABLE: f64 = 0.02;

/// Runs an analysis, and then records only the pages that hold the rows which it could count.
pub fn keeping_density(table: &Relation, analyze: impl FnOnce()) {
    let (density, (old_pages, old_rows)) = (density_beside_load(table), table.recorded_size());
    analyze();
    let Some(density) = density else { return };
    match table.recorded_size() {
        (pages, rows) if density > 0.0 && rows > 0.0 => {
            statistic::set_size(table, ((rows / density).ceil() as u32).min(pages), rows)
        }
        _ => statistic::set_size(table, old_pages, old_rows),
    }
    publish::invalidate(table);
}

/// The rows on a page once the load has committed, if some pages hold nothing but uncommitted rows.
fn density_beside_load(table: &Relation) -> Option<f64> {
    if !Heap::holds(table) || !locks::has_writers(table.oid()) {
        return None;
    }
    Snapshot::latest(|snapshot| {
        let heap = Heap::open(table, snapshot, &[]);
        let (mut rows, mut read, mut loading) = (0.0, 0.0, 0.0);
        for (_, block) in pages::spread(&[Pages::run(0..heap.pages())], SAMPLED_PAGES).0 {
            let before = rows;
            let awaited = heap.read_page(block, |_| rows += 1.0);
            loading += f64::from(awaited > 0 && rows == before);
            (rows, read) = (rows + f64::from(awaited), read + 1.0);
        }
        (loading > NOTICEABLE * read).then(|| rows / read)
    })
}
