//! `merge_stats`. Anyone may call it, so it reads no table, and runs the type's functions as the caller.

use serde_json::Value as Json;

use crate::pg::value::{Value, ValueType, with_canonical_formats};
use crate::pg::{self, Call, Code, Error, security, sql};
use crate::{sql_function, stats};

const MAX_MEGABYTES: usize = 8;

/// Why a type cannot serve, if so. A domain's own checks are skipped when a bound is read, but those of a domain inside
/// an array, a row or a range would run its author's code with the caller's rights.
const UNFIT: &str = "
    WITH RECURSIVE part (oid, nested) AS (
        SELECT $1, false
        UNION
        SELECT inside.oid, part.nested OR t.typtype <> 'd'
        FROM part JOIN pg_type t USING (oid), LATERAL (
            VALUES (t.typbasetype), (t.typelem)
            UNION ALL SELECT atttypid FROM pg_attribute WHERE attrelid = t.typrelid AND attnum > 0
            UNION ALL SELECT rngsubtype FROM pg_range WHERE t.oid IN (rngtypid, rngmultitypid)) inside (oid)
        WHERE inside.oid <> 0)
    SELECT CASE WHEN t.oid IS NULL OR t.typtype = 'p' THEN 'No column can have this type.'
                ELSE 'It contains a domain with a check constraint.' END
    FROM part LEFT JOIN pg_type t USING (oid)
    WHERE t.oid IS NULL OR t.typtype = 'p'
       OR part.nested AND EXISTS (SELECT FROM pg_constraint WHERE contypid = t.oid AND contype = 'c')
    LIMIT 1";

sql_function!(statkeeper_merge_stats, |call| {
    let (base, partial) = (document(call, 0, "base"), document(call, 1, "partial"));
    let kind = match (named_type(&base, "base"), named_type(&partial, "partial")) {
        (Some(first), Some(second)) if first.base() != second.base() => {
            let message = format!("cannot merge statistics of types {} and {}", first.name(), second.name());
            Error::new(Code::ERRCODE_DATATYPE_MISMATCH, message).raise()
        }
        (first, second) => first.or(second),
    };
    let parse = |text: &str| {
        pg::check_for_interrupts!();
        kind.as_ref().map(|kind| kind.parse(text)).ok_or_else(|| "a bound needs \"type\" to be given".to_string())
    };
    security::as_caller(|| with_canonical_formats(|| stats::merge_documents(&base, &partial, parse, Value::to_string)))
        .unwrap_or_else(|fault| invalid(fault))
});

fn invalid(fault: String) -> ! {
    let form = r#"{"type", "rows", "distinct", "buckets": [{"upper", "equal", "below", "distinct_below"}, ...]}"#;
    Error::new(Code::ERRCODE_INVALID_PARAMETER_VALUE, fault).hint(format!("A statistic has the keys {form}.")).raise()
}

fn document(call: &Call, position: usize, name: &str) -> Json {
    if call.jsonb_size(position) > MAX_MEGABYTES << 20 {
        let message = format!("{name} statistic is larger than {MAX_MEGABYTES} MB");
        Error::new(Code::ERRCODE_PROGRAM_LIMIT_EXCEEDED, message).raise();
    }
    call.required(position, name)
}

fn named_type(document: &Json, role: &str) -> Option<ValueType> {
    let name =
        stats::document_type(document).unwrap_or_else(|fault| invalid(format!("invalid {role} statistic: {fault}")))?;
    let oid = ValueType::look_up(name).unwrap_or_else(|| {
        Error::new(Code::ERRCODE_UNDEFINED_OBJECT, format!("type \"{name}\" does not exist")).raise()
    });
    if let Some(reason) = sql::one::<String>(UNFIT, &[&oid]) {
        let message = format!("cannot merge statistics of type \"{name}\"");
        Error::new(Code::ERRCODE_FEATURE_NOT_SUPPORTED, message).detail(reason).raise();
    }
    let kind = security::as_caller(|| ValueType::in_own_collation(oid));
    if !kind.is_ordered() && document["buckets"].get(0).is_some() {
        Error::new(Code::ERRCODE_UNDEFINED_FUNCTION, format!("type {} has no B-tree order", kind.name()))
            .hint("Leave out \"buckets\" to merge the totals.")
            .raise();
    }
    Some(kind)
}
