//! Reads the state of partial refreshes as 0.2.0 wrote it. In postcard a struct is the tuple of its fields.

use super::heap::Mark;
use crate::pg::Oid;
use crate::pg::scan::Horizon;
use crate::pg::statistic::Stamp;
use crate::pg::value::RawValue;
use crate::stats::{Distribution, Region};
use crate::store::partial;

const FORMAT_OF_0_2_0: i16 = 2;

type Tuning = (Option<i32>, Option<i32>, bool);
type BeforeCovered = ((u32, i16), (u32, u32), Stamp, Tuning, Option<Distribution<RawValue>>, f64, Horizon);
type AfterCovered = (Vec<(Region<RawValue>, f64)>, bool, Vec<(i16, Vec<Region<RawValue>>, bool)>);
type Column = (BeforeCovered, Vec<(Region<RawValue>, Horizon)>, AfterCovered);
type State = ((Option<i64>, Horizon, f64, f64, Vec<Mark>), Vec<Column>);

/// The table's state in today's format, if it was written in that of 0.2.0, whose covered regions lack `is_scaled`.
pub fn state(table: Oid, inherited: bool) -> Option<Vec<u8>> {
    let (head, columns): State = postcard::from_bytes(&partial::state(table, inherited, FORMAT_OF_0_2_0)?).ok()?;
    let column = |(before, covered, after): Column| {
        (before, Vec::from_iter(covered.into_iter().map(|region| (region, false))), after)
    };
    postcard::to_stdvec(&(head, Vec::from_iter(columns.into_iter().map(column)))).ok()
}
