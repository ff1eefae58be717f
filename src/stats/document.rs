//! The JSON form of a statistic, which `merge_stats` reads and returns.

use serde_json::{Map, Value as Json, json};

use super::{Bucket, Distribution, Totals, Value, merge_totals};

/// The most buckets that a document may have.
pub const MAX_INPUT_BUCKETS: usize = 25_000;
/// The result is joined down to this many buckets, or to as many as the base had.
const MAX_MERGED_BUCKETS: usize = 200;
/// More rows than a table can hold, and few enough that no sum overflows.
const MAX_COUNT: f64 = 1e18;

struct Document<V> {
    totals: Totals,
    buckets: Vec<Bucket<V>>,
    extremes: bool,
    /// The buckets describe only the ranges that were measured, and the other rows may lie anywhere.
    sparse: bool,
}

/// The name of the type that the documents' bounds have. One of them may leave it out, and both if neither has buckets.
pub fn document_type(document: &Json) -> Result<Option<&str>, String> {
    match field(object(document, "a statistic")?, "type") {
        None => Ok(None),
        Some(Json::String(name)) => Ok(Some(name)),
        Some(_) => Err("\"type\" must be a string".into()),
    }
}

/// Merges `partial` into `base`. `parse` and `print` convert bounds from and to their text form.
pub fn merge_documents<V: Value>(
    base: &Json,
    partial: &Json,
    mut parse: impl FnMut(&str) -> Result<V, String>,
    print: impl Fn(&V) -> String,
) -> Result<Json, String> {
    let mut result = Map::new();
    if let Some(name) = document_type(base)?.or(document_type(partial)?) {
        result.insert("type".into(), name.into());
    }
    let numeric_bounds =
        [base, partial].iter().find_map(|d| d["buckets"].get(0)).is_some_and(|b| b["upper"].is_number());
    let base = read(base, &mut parse).map_err(|fault| format!("invalid base statistic: {fault}"))?;
    let partial = read(partial, &mut parse).map_err(|fault| format!("invalid partial statistic: {fault}"))?;
    if partial.buckets.len() == 1 && partial.totals.rows > 0.0 {
        return Err(
            "invalid partial statistic: it covers its first \"upper\" to its last, so it needs two buckets".into()
        );
    }

    let sparse = base.sparse || base.buckets.is_empty();
    let limit = MAX_MERGED_BUCKETS.max(base.buckets.len());
    let mut merged = Distribution {
        nulls: 0.0,
        buckets: base.buckets,
        unplaced: Totals::default(),
        base_buckets: 0,
        base_common: 0,
        witnesses: None,
    };
    let before = merged.placed();
    merged.splice(&partial.buckets, limit);
    let after = merged.placed();
    let totals = if partial.buckets.is_empty() || (sparse && before.rows == 0.0) {
        merge_totals(base.totals, partial.totals, partial.extremes)
    } else if sparse && !partial.extremes {
        merge_totals(base.totals, after, false)
    } else {
        [base.totals, after].into_iter().sum::<Totals>().less(before)
    };

    result.insert("rows".into(), number(totals.rows));
    result.insert("distinct".into(), number(totals.distinct.min(totals.rows)));
    if !merged.buckets.is_empty() {
        let write = |bucket: &Bucket<V>| {
            let text = print(&bucket.upper);
            // A bound stays a JSON number where that loses no digit.
            let as_number = text.parse::<serde_json::Number>().ok().filter(|n| numeric_bounds && n.to_string() == text);
            json!({
                "upper": as_number.map_or(Json::String(text), Json::Number),
                "equal": number(bucket.equal),
                "below": number(bucket.below),
                "distinct_below": number(bucket.distinct_below),
            })
        };
        result.insert("buckets".into(), merged.buckets.iter().map(write).collect());
        if sparse && totals.rows > after.rows {
            result.insert("sparse".into(), true.into());
        }
    }
    Ok(result.into())
}

fn read<V: Value>(document: &Json, parse: &mut impl FnMut(&str) -> Result<V, String>) -> Result<Document<V>, String> {
    let fields = object(document, "a statistic")?;
    let totals = Totals { rows: count(fields, "rows")?, distinct: count(fields, "distinct")? };
    let listed = match field(fields, "buckets") {
        None => &[][..],
        Some(Json::Array(listed)) if listed.len() <= MAX_INPUT_BUCKETS => listed,
        Some(Json::Array(listed)) => return Err(format!("{} buckets are more than {MAX_INPUT_BUCKETS}", listed.len())),
        Some(_) => return Err("\"buckets\" must be an array".into()),
    };
    let mut buckets: Vec<Bucket<V>> = Vec::with_capacity(listed.len());
    for (position, bucket) in (1..).zip(listed) {
        let bucket = read_bucket(bucket, parse).map_err(|fault| format!("bucket {position}: {fault}"))?;
        if buckets.last().is_some_and(|before| before.upper >= bucket.upper) {
            return Err(format!("bucket {position}: \"upper\" must be greater than that of the bucket before"));
        }
        buckets.push(bucket);
    }
    Ok(Document { totals, buckets, extremes: flag(fields, "extremes")?, sparse: flag(fields, "sparse")? })
}

fn read_bucket<V>(bucket: &Json, parse: &mut impl FnMut(&str) -> Result<V, String>) -> Result<Bucket<V>, String> {
    let fields = object(bucket, "a bucket")?;
    let (equal, below) = (count(fields, "equal")?, count(fields, "below")?);
    let distinct_below = count(fields, "distinct_below")?;
    let upper = match field(fields, "upper") {
        Some(Json::String(text)) => parse(text)?,
        Some(plain @ (Json::Number(_) | Json::Bool(_))) => parse(&plain.to_string())?,
        Some(_) => return Err("\"upper\" must be a string, a number or a boolean".into()),
        None => return Err("\"upper\" is missing".into()),
    };
    Ok(Bucket { equal, below, distinct_below, ..Bucket::empty(upper) })
}

fn object<'a>(json: &'a Json, what: &str) -> Result<&'a Map<String, Json>, String> {
    json.as_object().ok_or_else(|| format!("{what} must be a JSON object"))
}

fn field<'a>(fields: &'a Map<String, Json>, name: &str) -> Option<&'a Json> {
    fields.get(name).filter(|value| !value.is_null())
}

fn count(fields: &Map<String, Json>, name: &str) -> Result<f64, String> {
    let number = field(fields, name).ok_or_else(|| format!("\"{name}\" is missing"))?.as_f64();
    number
        .filter(|n| (0.0..=MAX_COUNT).contains(n))
        .ok_or_else(|| format!("\"{name}\" must be a number from 0 to 1e18"))
}

fn flag(fields: &Map<String, Json>, name: &str) -> Result<bool, String> {
    field(fields, name).map_or(Some(false), Json::as_bool).ok_or_else(|| format!("\"{name}\" must be true or false"))
}

/// A count without the noise of binary fractions, and without a decimal point if it is whole.
fn number(count: f64) -> Json {
    let count = if count < 1e9 { (count * 1e6).round() / 1e6 } else { count.min(MAX_COUNT) };
    if count.fract() == 0.0 { (count as u64).into() } else { count.into() }
}
