//! `analyze_index`.

use super::{access, manual};
use crate::collect::index;
use crate::sql_function;
use crate::store::options;

sql_function!(statkeeper_analyze_index, |call| {
    let shape = access::index(call.required(0, "index"));
    manual::run(shape.table, |table| index::analyze(table, shape.oid, options::of(shape.table).index_sample_pages()));
});
