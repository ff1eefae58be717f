use serde_json::json;

use super::diff::{self, Subject};
use super::*;

const FIRST_FORMAT: &str = include_str!("../../pg_test/tests/server/stored/format-1.json");

fn example() -> Document {
    Document::read(&FIRST_FORMAT.parse().unwrap()).unwrap()
}

fn size(n_rows: Option<f64>, pages: u32, real_pages: Option<u32>) -> Size {
    Size { n_rows, pages, real_pages, ..Size::default() }
}

#[test]
fn a_document_comes_back_from_its_json_with_short_numbers() {
    let document = example();
    assert_eq!((document.check(), Document::read(&document.to_json())), (Ok(()), Ok(document.clone())));
    assert_eq!(document.to_json()["columns"][1]["stats"]["most_common_freqs"], json!([0.9, 0.1]));
}

#[test]
fn whole_numbers_may_have_a_point() {
    let read = |width: &str| {
        let mut json = FIRST_FORMAT.replace("\"avg_width\": 8", &format!("\"avg_width\": {width}")).parse().unwrap();
        make_whole(&mut json);
        Document::read(&json)
    };
    assert_eq!(read("8.0"), Ok(example()));
    assert!(read("8.5").unwrap_err().contains("avg_width"));
}

#[test]
fn a_missing_or_unknown_field_is_named() {
    for field in ["server_version", "table", "size", "columns", "indexes", "partitions"] {
        let mut json = example().to_json();
        json.as_object_mut().unwrap().remove(field);
        assert!(Document::read(&json).unwrap_err().contains(field));
    }
    let mut json = example().to_json();
    json["columns"][0]["stats"]["n_distnict"] = json!(1);
    assert!(Document::read(&json).unwrap_err().starts_with("columns[0].stats.n_distnict: unknown field"));
}

#[test]
fn lists_that_the_planner_reads_together_must_fit() {
    let texts = |count: usize| vec![String::new(); count];
    let ranges = Stats { range_bounds_histogram: texts(2), range_length_histogram: texts(2), ..Stats::default() };
    let cases = [
        (Stats { most_common_elems: texts(2), most_common_elem_freqs: vec![0.1; 4], ..Stats::default() }, true),
        (Stats { most_common_elems: texts(2), most_common_elem_freqs: vec![0.1; 3], ..Stats::default() }, false),
        (Stats { most_common_elem_freqs: vec![0.1; 2], ..Stats::default() }, false),
        (Stats { elem_count_histogram: vec![1.0, 3.0, 2.0], ..Stats::default() }, true),
        (Stats { elem_count_histogram: vec![3.0, 1.0, 2.0], ..Stats::default() }, false),
        (Stats { range_empty_frac: Some(0.0), ..ranges.clone() }, true),
        (Stats { range_empty_frac: Some(0.0), range_length_histogram: texts(0), ..ranges.clone() }, false),
        (ranges, false),
    ];
    cases.iter().for_each(|(stats, sound)| assert_eq!(stats.check().is_ok(), *sound, "{stats:?}"));
}

#[test]
fn sizes_follow_the_real_pages() {
    let cases = [
        (size(Some(1000.0), 10, None), 25, (25, 2500.0)),
        (size(None, 0, None), 4, (4, 200.0)),
        (size(Some(0.0), 0, None), 4, (4, 200.0)),
        (size(Some(1e6), 5000, Some(10)), 20, (10000, 2e6)),
        (size(Some(1e6), 5000, Some(0)), 20, (5000, 1e6)),
        (size(Some(1e6), 5000, Some(0)), 10000, (10000, 2e6)),
        (size(Some(777.0), 0, Some(0)), 0, (0, 777.0)),
        (size(Some(777.0), 0, Some(0)), 100, (100, 5000.0)),
        (size(Some(9.0), 0, Some(3)), 3, (0, 9.0)),
    ];
    for (size, real, expected) in cases {
        assert_eq!((size.pages_at(real), size.rows_at(real, || 50.0)), expected, "{size:?} at {real}");
    }
}

#[test]
fn any_valid_size_gives_finite_figures_that_restating_keeps() {
    let mut random = fastrand::Rng::with_seed(6);
    for _ in 0..5000 {
        let [pages, then, real] = [(); 3].map(|()| random.choice([0, 1, 7, 5000, MAX_PAGES]).unwrap());
        let n_rows = random.choice([None, Some(0.0), Some(1.0), Some(12345.0), Some(MAX_ROWS)]).unwrap();
        let size = size(n_rows, pages, random.bool().then_some(then));
        let (rows, restated) = (size.rows_at(real, || 50.0), size.restated(real, || 50.0));
        assert!(rows.is_finite() && rows >= 0.0 && restated.check().is_ok(), "{size:?} at {real}");
        assert_eq!(restated.pages_at(real), size.pages_at(real), "{size:?} at {real}");
        let again = restated.rows_at(real, || 50.0);
        assert!(n_rows.is_none() || (again - rows.min(MAX_ROWS)).abs() <= rows * 1e-12, "{size:?} at {real}");
    }
}

#[test]
fn counted_rows_tell_bloat_from_growth() {
    // The real pages and the counted rows of a table that had 1,000 rows in 10 pages.
    for (real, counted, growth) in [
        (20, 1000.0, Some(1.0)),
        (20, 1050.0, Some(1.0)),
        (20, 0.0, Some(1.0)),
        (20, 1500.0, Some(1.5)),
        (20, 1900.0, None),
        (20, 9000.0, None),
        (10, 5.0, None),
        (5, 1000.0, Some(1.0)),
        (5, 500.0, None),
        (0, 1000.0, None),
    ] {
        assert_eq!(size(Some(1000.0), 10, None).growth_despite_pages(real, counted), growth, "{real}, {counted}");
    }
    assert_eq!(size(Some(1e6), 10, Some(10)).growth_despite_pages(20, 1000.0), None, "an edited size is no count");
}

#[test]
fn a_total_is_split_without_loss() {
    assert_eq!(apportion(100.0, &[1.0, 0.0, 3.0]), [25.0, 0.0, 75.0]);
    assert_eq!(apportion(10.0, &[0.0; 3]), [3.0, 4.0, 3.0]);
}

#[test]
fn an_index_is_found_by_its_keys_and_across_versions_by_its_name() {
    let document = example();
    let index = &document.indexes[0];
    let renamed = Index { name: "other".into(), ..index.clone() };
    let reprinted = Index { definition: "btree (LOWER(status))".into(), ..index.clone() };
    let retyped = Index { expressions: vec![document.columns[0].clone()], ..reprinted.clone() };
    let found = [(&renamed, 15), (&reprinted, 15), (&reprinted, 18), (&retyped, 18)];
    assert_eq!(found.map(|(index, version)| document.entry_for(index, version).is_some()), [true, false, true, false]);
}

#[test]
fn partitions_pair_by_name_and_then_by_a_bound_that_only_one_has() {
    let part = |(table, bound): (&str, &str)| Document { table: table.into(), bound: Some(bound.into()), ..example() };
    let partitions = [("a", "1"), ("b", "2"), ("c", "3"), ("d", "3")].map(part).into();
    let here = [("x", "2"), ("a", "9"), ("y", "3"), ("z", "1")].map(part);
    assert_eq!(Document { partitions, ..example() }.pair_partitions(&here), [Some(1), Some(0), None, None]);
}

#[test]
fn changes_are_ranked_on_one_scale() {
    let (from, mut to) = (example(), example());
    assert_eq!(diff::changes(&from, &to, &|_, _, _| None), []);
    to.size.n_rows = Some(2e6);
    to.columns[0].stats = None;
    to.columns[1].stats.as_mut().unwrap().most_common_freqs = vec![0.2, 0.8];
    to.columns[2].stats.as_mut().unwrap().histogram_bounds.pop();
    let changes = diff::changes(&from, &to, &|_, old, new| Some(diff::distance(old, new)));
    let expected = [
        (Subject::Column("id"), "all", 1.0),
        (Subject::Column("status"), "most_common_vals", 0.7),
        (Subject::Table, "n_rows", 0.5),
        (Subject::Column("placed"), "histogram_bounds", 0.25),
    ];
    assert_eq!(changes.iter().map(|it| (it.subject, it.statistic, it.amount)).collect::<Vec<_>>(), expected);
}
