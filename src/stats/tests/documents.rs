//! The JSON merge: worked examples, its invariants on random documents, and damaged input.

use fastrand::Rng;
use serde_json::{Value as Json, json};

use crate::stats::merge_documents;

fn merge(base: &Json, partial: &Json) -> Result<Json, String> {
    merge_documents(base, partial, |text| text.parse::<i64>().map_err(|error| error.to_string()), i64::to_string)
}

/// Each bucket is its upper, equal, below and distinct_below.
fn document(buckets: &[[i64; 4]]) -> Json {
    let write = |b: &[i64; 4]| json!({"upper": b[0], "equal": b[1], "below": b[2], "distinct_below": b[3]});
    json!({
        "type": "bigint",
        "rows": buckets.iter().map(|b| b[1] + b[2]).sum::<i64>(),
        "distinct": buckets.iter().map(|b| b[1].min(1) + b[3]).sum::<i64>(),
        "buckets": buckets.iter().map(write).collect::<Json>(),
    })
}

fn random_document(rng: &mut Rng, most: usize) -> Json {
    let mut upper = rng.i64(-500..5000);
    let mut buckets = vec![[upper, 0, 0, 0]];
    for _ in 0..rng.usize(1..most) {
        let width = rng.i64(1..100);
        let distinct = rng.i64(0..width);
        upper += width;
        buckets.push([upper, rng.i64(0..50), distinct * 10i64.pow(rng.u32(..4)), distinct]);
    }
    document(&buckets)
}

fn totals(document: &Json) -> (f64, f64) {
    (document["rows"].as_f64().unwrap(), document["distinct"].as_f64().unwrap())
}

#[test]
fn a_month_replaces_its_bucket() {
    let [july, august, october] = [[0, 0, 0, 0], [31, 10, 340, 44], [92, 10, 340, 44]];
    let base = document(&[july, august, [61, 10, 290, 29], october]);
    let merged = merge(&base, &document(&[[31, 0, 0, 0], [61, 40, 300, 27]])).unwrap();
    assert_eq!((totals(&base), totals(&merged)), ((1000.0, 120.0), (1040.0, 118.0)));
    assert_eq!(merged, document(&[july, august, [61, 40, 300, 27], october]));
}

#[test]
fn bounds_that_do_not_line_up_cut_a_bucket_evenly() {
    let merged = merge(&document(&[[0, 0, 0, 0], [100, 10, 990, 99]]), &document(&[[20, 0, 0, 0], [50, 1, 4, 2]]));
    assert_eq!(merged.unwrap(), document(&[[0, 0, 0, 0], [20, 10, 190, 19], [50, 1, 4, 2], [100, 10, 490, 49]]));
}

#[test]
fn a_deep_bucket_is_split() {
    let merged = merge(&document(&[[0, 0, 0, 0], [100, 1, 99, 99]]), &document(&[[100, 0, 0, 0], [1100, 1, 999, 999]]));
    let parts: Vec<[i64; 4]> = (0..=11).map(|i| if i == 0 { [0; 4] } else { [i * 100, 1, 99, 99] }).collect();
    assert_eq!(merged.unwrap(), document(&parts));
}

#[test]
fn without_buckets_extremes_add_and_a_range_only_raises() {
    let base = json!({"rows": 1000, "distinct": 20});
    let merged = |partial: Json| merge(&base, &partial).unwrap();
    assert_eq!(merged(json!({"rows": 300, "distinct": 30, "extremes": true})), json!({"rows": 1300, "distinct": 50}));
    assert_eq!(merged(json!({"rows": 300, "distinct": 30})), json!({"rows": 1000, "distinct": 30}));

    let (first, second) = (document(&[[0, 0, 0, 0], [9, 1, 599, 4]]), document(&[[20, 0, 0, 0], [29, 1, 499, 4]]));
    let once = merged(first.clone());
    assert_eq!((totals(&once), &once["buckets"]), ((1000.0, 20.0), &first["buckets"]));
    assert_eq!(merge(&once, &first).unwrap(), once);
    assert_eq!(totals(&merge(&once, &second).unwrap()), (1100.0, 20.0));
}

#[test]
fn random_merges_conserve_rows_keep_to_the_limit_and_can_be_repeated() {
    let mut rng = Rng::with_seed(1);
    for _ in 0..15 {
        let mut base = random_document(&mut rng, 190);
        for _ in 0..10 {
            let partial = random_document(&mut rng, 40);
            base = merge(&base, &partial).unwrap();
            let buckets = base["buckets"].as_array().unwrap();
            let rows: f64 = buckets.iter().map(|b| b["equal"].as_f64().unwrap() + b["below"].as_f64().unwrap()).sum();
            let again = totals(&merge(&base, &partial).expect("the result is a valid base"));
            assert!(buckets.len() <= 200 && (rows - totals(&base).0).abs() < 0.01);
            assert!((again.0 - rows).abs() < 0.01 && (again.1 - totals(&base).1).abs() < 0.01);
        }
    }
}

fn damage(json: &mut Json, rng: &mut Rng) {
    let child = match json {
        Json::Array(items) if rng.u8(..6) > 0 => rng.choice(items.iter_mut()),
        Json::Object(fields) if rng.u8(..12) > 0 => rng.choice(fields.values_mut()),
        _ => None,
    };
    if let Some(child) = child {
        return damage(child, rng);
    }
    let odd = json!([
        null,
        true,
        -1,
        0,
        0.5,
        1e-300,
        1e18,
        1e308,
        i64::MIN,
        i64::MAX,
        u64::MAX,
        "",
        "7",
        "NaN",
        [],
        {},
        [[]]
    ]);
    *json = odd[rng.usize(..17)].clone();
}

#[test]
fn a_damaged_document_is_refused_or_gives_a_valid_result() {
    let mut rng = Rng::with_seed(2);
    let (mut refused, mut merged) = (0, 0);
    for _ in 0..4000 {
        let mut pair = [random_document(&mut rng, 5), random_document(&mut rng, 5)];
        for _ in 0..rng.u8(1..3) {
            damage(&mut pair[rng.usize(..2)], &mut rng);
        }
        match merge(&pair[0], &pair[1]) {
            Ok(result) => {
                merge(&result, &pair[1]).unwrap_or_else(|fault| panic!("{fault}: {result} from {pair:?}"));
                merged += 1;
            }
            Err(_) => refused += 1,
        }
    }
    assert!(refused > 500 && merged > 500, "{refused} refused, {merged} merged");
}

#[test]
fn an_error_names_the_place() {
    let good = document(&[[0, 0, 0, 0], [9, 1, 8, 8]]);
    let fault = |partial: Json| merge(&good, &partial).unwrap_err().replace("invalid partial statistic: ", "");
    assert_eq!(fault(json!({"distinct": 1})), "\"rows\" is missing");
    assert_eq!(fault(document(&[[0, 9, 0, 0], [1, 0, -1, 0]])), "bucket 2: \"below\" must be a number from 0 to 1e18");
    assert!(fault(document(&[[5, 0, 0, 0], [5, 1, 0, 0]])).starts_with("bucket 2: \"upper\" must be greater"));
    assert_eq!(
        fault(json!({"rows": 0, "distinct": 0, "buckets": vec![0; 25_001]})),
        "25001 buckets are more than 25000"
    );
}
