//! `analyze_extremes`, `analyze_range`, `analyze_index_range` and `analyze_appended`.

use std::ops::Bound::{Excluded, Included, Unbounded};
use std::time::Duration;

use super::{access, manual};
use crate::collect::reader::{Effort, Reader};
use crate::pg::scan::{Field, WIDEST};
use crate::pg::value::{Value, ValueType};
use crate::pg::{Call, Code, Error, IndexShape, Lock, Oid, Relation, catalog, clock, locks, security};
use crate::refresh::partial::{self, Outcomes, Refusal, Request};
use crate::sql_function;
use crate::stats::Region;
use crate::store::locks::is_locked;

sql_function!(statkeeper_analyze_extremes, |call| {
    let table = access::changeable(call.required(0, "rel"));
    let column = call.arg::<Option<String>>(1).map(|name| access::column(&table, &name).name);
    run(call, &table, &Request::Extremes(column), 2);
});

sql_function!(statkeeper_analyze_range, |call| {
    let table = access::changeable(call.required(0, "rel"));
    let column = access::column(&table, &call.required::<String>(1, "column_name"));
    let region = table.as_owner(|| region(call, 2, &Field::Column(column.number).kind(&table)));
    run(call, &table, &Request::Range { column: Some(column.name), indexes: None, region }, 5);
});

sql_function!(statkeeper_analyze_index_range, |call| {
    let oid = call.required(0, "index");
    let table = access::changeable(access::index(oid).table);
    let (index, shape) = crate::refresh::index::open(&table, oid);
    let region = table.as_owner(|| region(call, 1, &Field::of_key(&shape, 1).kind(&table)));
    let column = table.column(shape.keys[0]).map(|column| column.name);
    if shape.partial {
        Refusal::NoIndex.raise(&table, column.as_deref());
    }
    let indexes = [oid].into_iter().chain(index.descendants()).filter(|oid| IndexShape::of(*oid).is_some()).collect();
    run(call, &table, &Request::Range { column, indexes: Some(indexes), region }, 4);
});

sql_function!(statkeeper_analyze_appended, |call| {
    run(call, &access::changeable(call.required(0, "rel")), &Request::Appended, 1);
});

fn invalid(message: impl Into<String>) -> Error {
    Error::new(Code::ERRCODE_INVALID_PARAMETER_VALUE, message)
}

/// Reads the arguments `lower`, `upper` and `bounds`, which start at `first`.
fn region(call: &Call, first: usize, kind: &ValueType) -> Region<Value> {
    let bounds: String = call.required(first + 2, "bounds");
    let &[open @ (b'[' | b'('), close @ (b']' | b')')] = bounds.as_bytes() else {
        invalid("invalid value for argument \"bounds\"")
            .hint("Valid values are \"[]\", \"[)\", \"(]\" and \"()\".")
            .raise()
    };
    let parse = |at: usize| {
        let text = call.arg::<Option<String>>(at)?;
        let value = (text.len() <= 4 * WIDEST).then(|| kind.parse(&text)).filter(|value| value.width() <= WIDEST);
        Some(value.unwrap_or_else(|| {
            Error::new(Code::ERRCODE_PROGRAM_LIMIT_EXCEEDED, "bound is too long")
                .detail(format!("Statistics hold no value of more than {WIDEST} bytes."))
                .raise()
        }))
    };
    let bound = |end: Option<Value>, included: bool| end.map_or(Unbounded, if included { Included } else { Excluded });
    match (parse(first), parse(first + 1)) {
        (Some(lower), Some(upper)) if lower > upper => invalid("lower bound is above upper bound")
            .hint("Give the lesser value first, also for a descending index.")
            .raise(),
        (Some(lower), Some(upper)) if lower == upper => Region::point(lower),
        (lower, upper) => Region::Range(bound(lower, open == b'['), bound(upper, close == b']')),
    }
}

/// Queueing for a parent while holding its partition could deadlock. The worker brings one that stays busy up to date.
fn open_ancestor(oid: Oid) -> Option<Relation> {
    (0..8).find_map(|tries| {
        clock::sleep(Duration::from_millis(15 * tries));
        Relation::try_open(oid, Lock::Statistics).ok()
    })
}

/// Refreshes the table, and those of its descendants and ancestors that the caller may analyze. Returns, to SQL, the
/// rows of `partial_stats` that it wrote.
fn run(call: &Call, table: &Relation, request: &Request, throttle_at: usize) {
    let throttle: f64 = call.required(throttle_at, "throttle");
    if !(0.0..1.0).contains(&throttle) {
        invalid("throttle must be at least 0 and below 1").hint("It is the share of the time to spend idle.").raise();
    }
    let allowed = |oid: &Oid| catalog::entry(*oid).is_some_and(|it| !it.temporary) && security::may_analyze(*oid);
    let descendants = table.descendants().into_iter().filter(allowed).filter_map(locks::open_after_autovacuum);
    let ancestors = table.ancestors().into_iter().filter(allowed);
    let ancestors = ancestors.filter_map(open_ancestor);
    let [descendants, ancestors] = [descendants.collect::<Vec<_>>(), ancestors.collect()]
        .map(|tables| tables.into_iter().filter(|table| !is_locked(table.oid())).collect::<Vec<_>>());

    let (mut rows, mut shown) = (call.rows(), Vec::new());
    manual::run(table.oid(), request.kind(), |table| {
        Reader::run(Effort::manual(throttle), |reader| {
            let mut outcomes = Outcomes::new(reader);
            let mut perform = |request: &Request, table: &Relation| {
                table.as_owner(|| partial::refresh(table, request, &mut outcomes))
            };
            let own = perform(request, table);
            let below: Vec<_> = descendants.iter().map(|table| perform(request, table).map(|()| table.oid())).collect();
            let tables = match own {
                Ok(()) => vec![table.oid()],
                // Only partitions have statistics on index expressions, and autovacuum analyzes no parent.
                Err(_) if below.iter().any(Result::is_ok) => below.into_iter().flatten().collect(),
                Err(refusal) => {
                    let refusals = below.into_iter().filter_map(Result::err);
                    refusals.fold(refusal, Refusal::max).raise(table, request.column())
                }
            };
            shown.extend(tables.into_iter().map(|oid| (oid, reader.started)));
            let above = match request {
                Request::Range { column, region, .. } => {
                    Request::Range { column: column.clone(), indexes: None, region: region.clone() }
                }
                other => other.clone(),
            };
            // An ancestor that has no statistics yet, or a sibling without an index, is not the caller's concern.
            ancestors.iter().for_each(|table| _ = perform(&above, table));
            outcomes.finish(request.kind()).remove(0)
        })
    });
    let written = "SELECT * FROM statkeeper._partial_rows
                   WHERE rel OPERATOR(pg_catalog.=) $1 AND collected_at OPERATOR(pg_catalog.=) $2
                   ORDER BY column_name, inherited";
    shown.iter().for_each(|(oid, at)| rows.push_query(written, &[oid, at]));
}
